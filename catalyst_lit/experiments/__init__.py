"""Whole runs: the networks that a list of methods needs, their scores, figures and sweeps."""
