"""The k nearest rows, from Faiss or torch."""
