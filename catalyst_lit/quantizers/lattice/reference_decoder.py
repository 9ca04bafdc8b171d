"""An earlier import path of `catalyst_lit.quantizers.reference_decoder`."""

from catalyst_lit.quantizers.reference_decoder import LANES, ZERO_LEVEL, Decoder, Dense, Levels

__all__ = ["LANES", "ZERO_LEVEL", "Decoder", "Dense", "Levels"]
