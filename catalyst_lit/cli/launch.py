"""A command's place in a job that torchrun or Slurm has started."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterator, Sequence

from catalyst_lit.console import verbosity

# Without one of these there is no launcher, and no reason to wait for torch to load.
LAUNCHERS = ("TORCHELASTIC_RUN_ID", "SLURM_JOB_ID")


@contextlib.contextmanager
def leading() -> Iterator[bool]:
    """Whether this process is to run the command. If not, it has done its share of the training.

    Every process of a command passes here, so this also lets it import from the working folder.
    """
    if os.getcwd() not in sys.path:  # for a `_target_` in the user's own module
        sys.path.append(os.getcwd())
    if not any(name in os.environ for name in LAUNCHERS):
        yield True
        return
    from catalyst_lit.training import cluster, ranks
    from catalyst_lit.training.train import train

    with cluster.joined() as joined:
        leads = joined is None or joined.environment.global_rank() == 0
        with cluster.requeueing(leads):
            if joined and not leads:
                with verbosity(False):
                    ranks.follow(train, joined)
            yield leads


def run_name(arguments: Sequence[str]) -> dict[str, str]:
    """Under Slurm, the variable that leads a requeued command back to its folder."""
    if "SLURM_JOB_ID" not in os.environ or "CATALYST_RUN_NAME" in os.environ:
        return {}
    command = hashlib.sha256("\0".join(arguments).encode(errors="replace")).hexdigest()[:8]
    return {"CATALYST_RUN_NAME": f"slurm-{os.environ['SLURM_JOB_ID']}-{command}"}
