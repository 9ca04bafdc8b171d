"""What the light install lacks, and the error that names the command which adds it."""

from __future__ import annotations

import contextlib
import importlib.util
import sys
from collections.abc import Iterator

from catalyst_lit.errors import NotInstalled

DISTRIBUTION = "catalyst-lit-light"
# The modules of its extra `train`, and their names for pip.
TRAINING = {
    "torch": "torch",
    "pytorch_lightning": "pytorch-lightning",
    "hydra": "hydra-core",
    "omegaconf": "omegaconf",
    "yaml": "pyyaml",
    "wandb": "wandb",
    "wandb_workspaces": "wandb-workspaces",
    "ir_measures": "ir-measures",
    "matplotlib": "matplotlib",
    "pyarrow": "pyarrow",
    "platformdirs": "platformdirs",
    "requests": "requests",
    "urllib3": "urllib3",
}
NETWORKS = ("torch", "pytorch_lightning")


def lacking(*modules: str) -> str | None:
    """Return the first training package that is not installed. Nothing is imported."""
    unloaded = (name for name in modules if not sys.modules.get(name))
    return next((name for name in unloaded if not importlib.util.find_spec(name)), None)


def adding_command() -> str:
    from importlib import metadata

    try:
        metadata.distribution(DISTRIBUTION)
    except metadata.PackageNotFoundError:
        return f"pip install {' '.join(TRAINING.values())}"
    return f'pip install "{DISTRIBUTION}[train]"'


def _not_installed(purpose: str, module: str, instead: str = "") -> NotInstalled:
    return NotInstalled(
        f"{purpose} needs {TRAINING[module]}, which is not installed. Run `{adding_command()}`"
        f"{instead and f', or {instead}'}."
    )


def require(purpose: str, *modules: str, instead: str = "") -> None:
    if module := lacking(*modules):
        raise _not_installed(purpose, module, instead)


@contextlib.contextmanager
def importing(purpose: str) -> Iterator[None]:
    """Inside the block, turn a failed import of a training package into an error that names the fix."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (module := (error.name or "").partition(".")[0]) not in TRAINING or not lacking(module):
            raise
        raise _not_installed(purpose, module) from None
