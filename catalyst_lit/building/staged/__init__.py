"""Fitting codes of two stages, and measuring what their searches must read."""
