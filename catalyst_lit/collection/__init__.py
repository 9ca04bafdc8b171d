"""SQLite over an Index: payloads, filters, durable writes and refitting."""
