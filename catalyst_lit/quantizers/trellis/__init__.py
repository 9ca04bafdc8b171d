"""The trellis: a code of any length that is scanned with byte shuffles.

It is trellis-coded quantization (Marcellin and Fischer, 1990) with the sliding window of QTIP (Tseng
et al., 2024). docs/formats.md defines a code, and scripts/design_trellis.py fits its points.

Encoding is Viterbi's search, which needs a state to start from, while a ring must end where it starts.
So a first pass lets paths start anywhere, and the search is then closed at the most promising states.

A search is exact. Byte tables give each code a cost that is never above its true one, and only a code
that could still reach the top k is scored. To stay below, the costs are rounded down, replace a
length's square root by a line under it, and give two neighbouring points of a 4-bit step the lower
of their costs. A first pass reads only each block's first bytes. With cells, each cell has tables of
its own, because a point's length depends on its centroid. mixture.py gives each cell its own axes too.
"""

from catalyst_lit.quantizers.trellis.code import Trellis

__all__ = ["Trellis"]
