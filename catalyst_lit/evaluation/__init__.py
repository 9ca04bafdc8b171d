"""Recall, uniformity, figures and reports."""
