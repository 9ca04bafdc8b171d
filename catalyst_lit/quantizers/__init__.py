"""Quantizers: vectors to short codes, and search among the codes."""
