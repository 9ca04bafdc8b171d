"""The trellis: a code of any length that is scanned with byte shuffles."""

from catalyst_lit.quantizers.trellis.code import Trellis

__all__ = ["Trellis"]
