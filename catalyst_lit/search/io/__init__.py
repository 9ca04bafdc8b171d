"""The stored forms of models, indexes, folders of shards and runs (docs/formats.md)."""
