"""train: one job, from its parts to `trainer.fit`."""

from __future__ import annotations

import torch

from catalyst_lit.training.callbacks.checkpoint import is_finished
from catalyst_lit.training.callbacks.guests import as_guests
from catalyst_lit.training.job import Job, States
from catalyst_lit.training.ranks import all_ranks
from catalyst_lit.training.resuming import saved_state
from catalyst_lit.training.torch_state import seeded
from catalyst_lit.training.trainer import contained, make_trainer, users_callbacks


def train(job: Job) -> States:
    """Train, resume, or just read what is finished. Returns the module's and callbacks' states."""
    with saved_state(job) as saved:
        if saved and is_finished(saved, job.trainer):
            return saved
        with all_ranks(train, job, saved) as environment, contained(job.trainer):
            torch.default_generator.manual_seed(job.seed)
            module, data, callbacks = job.build()
            users = users_callbacks(job)
            trainer = make_trainer(job, callbacks, environment, saved, users)
            with (
                as_guests(users if job.further else [], job.label),
                seeded(trainer.strategy.root_device, job.seed),
            ):
                trainer.fit(module, datamodule=data, ckpt_path=job.checkpoint if saved else None)
    states = {c.state_key: c.state_dict() for c in trainer.callbacks}  # type: ignore[attr-defined]
    return {"state_dict": module.cpu().state_dict(), "callbacks": states}
