"""The index, its file, inverted lists and shards."""
