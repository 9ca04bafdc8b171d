"""Finding out where a job stands from its checkpoint."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import locked, write_error
from catalyst_lit.training.callbacks.checkpoint import STAMP, is_finished, read_checkpoint
from catalyst_lit.training.job import Job, States
from catalyst_lit.training.settings import limits_of


@contextlib.contextmanager
def saved_state(job: Job) -> Iterator[States | None]:
    """The checkpoint to go on from, if there is one. A shared one is locked inside the block."""
    if job.follower or job.checkpoint is None:
        yield job.follower.resumed if job.follower else None
        return
    folder = job.checkpoint.absolute().parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error
    with locked(folder) if job.shared else contextlib.nullcontext():
        yield _read(job, job.checkpoint) if job.checkpoint.exists() else None


def _read(job: Job, path: Path) -> States | None:
    checkpoint = read_checkpoint(path)
    if (key := checkpoint[STAMP].get("key")) != job.key:
        if not job.replaceable:
            raise CatalystError(
                f"{path} was trained on other data or with other settings. "
                "Restore them, or start a new run without resume=."
            )
        aside = path.replace(path.with_name(f"earlier-{str(key)[:8].replace('/', '')}.ckpt"))
        note(f"Training {job.label} again, as what it depends on has changed. See {aside}.")
        return None
    epochs = limits_of(job.trainer)["max_epochs"]
    if epochs and checkpoint["epoch"] >= epochs and not is_finished(checkpoint, job.trainer):
        raise CatalystError(f"{path} is already past trainer.max_epochs={epochs}. Raise it.")
    if job.shared:
        _log_past_epochs(job, checkpoint)
    return checkpoint


def _log_past_epochs(job: Job, checkpoint: States) -> None:
    steps_an_epoch = checkpoint["global_step"] / (checkpoint["epoch"] + 1)
    for record in checkpoint["callbacks"]["History"]["records"]:
        if job.log:
            job.log(record)
        for logger in job.loggers:
            logger.log_metrics(record, round((record["epoch"] + 1) * steps_an_epoch) - 1)
            logger.save()
