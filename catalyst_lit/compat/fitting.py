"""Now `catalyst_lit.experiments.fitting`."""

from catalyst_lit.experiments.fitting import (
    ANCHORS,
    MAX_TRAINING_VALUES,
    MIN_ROWS,
    default_epochs,
    fit,
)
