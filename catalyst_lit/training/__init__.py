"""Training the catalyzer with Lightning, and whole runs built on that."""
