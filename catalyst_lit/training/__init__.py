"""Lightning: the modules, data modules, callbacks and loggers, and `train`, which calls `fit`."""

from pathlib import Path

# Earlier import paths, such as catalyst_lit.training.recipe, are served from compat/.
__path__.append(str(Path(__file__).parents[1] / "compat"))
