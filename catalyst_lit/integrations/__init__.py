"""Thin adapters for LangChain and scikit-learn. Each needs the extra of its name."""
