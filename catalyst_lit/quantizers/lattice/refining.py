"""An earlier import path of `catalyst_lit.quantizers.refining`."""

from catalyst_lit.quantizers.refining import (
    CANDIDATES,
    ROWS_AT_ONCE,
    SPREAD,
    STEPS,
    Refiner,
    refiner_for,
)

__all__ = ["CANDIDATES", "ROWS_AT_ONCE", "SPREAD", "STEPS", "Refiner", "refiner_for"]
