"""Now beside the classes that they set up, and in `catalyst_lit.experiments.recipe`."""

from catalyst_lit.experiments.recipe import (
    DecoderSettings,
    EvaluationSettings,
    ModelSettings,
    Recipe,
    SignSettings,
)
from catalyst_lit.model.rank_losses import MAX_MINED, LossSettings
from catalyst_lit.training.datamodule import MiningSettings
from catalyst_lit.training.optimizing import OptimSettings
