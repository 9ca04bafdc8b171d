"""Scoring a run on a base that is read once, part by part."""
