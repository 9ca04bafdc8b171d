"""Keeping the Ray that Hydra's launcher starts on this machine from asking the clouds where it runs."""

from __future__ import annotations

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from catalyst_lit.runtime import LOCAL_RAY, environment

USERS_OWN = "CATALYST_BEFORE_RAY"  # what the guard has replaced, for the trials
_guard = contextlib.ExitStack()


class GuardRay(Callback):
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        launcher = config.hydra.launcher
        address = OmegaConf.select(launcher, "ray.init.address") or os.environ.get("RAY_ADDRESS")
        if not launcher._target_.endswith(".RayLauncher") or address not in (None, "", "local"):
            return
        variables = dict(LOCAL_RAY)
        if not address and _cluster_is_noted():  # Ray will join that, and must be reachable
            del variables["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"]
        before = {name: os.environ.get(name) for name in ("http_proxy", "no_proxy")}
        _guard.enter_context(environment(variables | {USERS_OWN: json.dumps(before)}))

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        lift_guard()


def _cluster_is_noted() -> bool:
    """Tell whether `ray start` has left its file that names a cluster."""
    folders = filter(None, (os.environ.get("RAY_TMPDIR"), tempfile.gettempdir(), "/tmp"))
    return any(Path(folder, "ray", "ray_current_cluster").exists() for folder in folders)


def lift_guard() -> None:
    _guard.close()


@contextlib.contextmanager
def users_proxy() -> Iterator[None]:
    """Restore the user's proxy inside the block. A trial inherits the guard's broken one, but must download."""
    with environment(json.loads(os.environ.get(USERS_OWN, "{}"))):
        yield
