"""Codes of two stages: a short one that a scan reads, and a long one for the shortlist."""

from catalyst_lit.quantizers.staged.code import StagedCode

__all__ = ["StagedCode"]
