"""Late interaction: documents and queries are arrays of token vectors, and the score is MaxSim."""
