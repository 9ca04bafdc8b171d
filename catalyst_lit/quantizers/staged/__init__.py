"""Codes of two stages: a short one that a scan reads, and a long one for the shortlist.

The first stage is product quantization of the residual, so that one table serves a query in every
list. The second is trellis-coded with Ungerboeck's 32 states, in bit planes, so that one row decodes
with vector instructions at any depth. Each has a gain, which codes large residuals as finely as small
ones. About 70% of the rows are spilled to a secondary list, which halves the scanning for one recall.
The scan writes a key for every listing and selects afterwards, so no branch depends on a score.
Below about 3 bits a dimension, one stage finds more.
"""

from catalyst_lit.quantizers.staged.code import StagedCode

__all__ = ["StagedCode"]
