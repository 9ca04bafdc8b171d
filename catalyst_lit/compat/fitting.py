"""Now `catalyst_lit.experiments.fitting`."""

from catalyst_lit.experiments.fit_settings import ANCHORS, default_epochs
from catalyst_lit.experiments.fitting import MIN_ROWS, fit
from catalyst_lit.experiments.held_out import MAX_TRAINING_VALUES
