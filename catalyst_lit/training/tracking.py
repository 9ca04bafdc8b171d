"""Where a run's figures go: W&B or a CSV file. Trouble with W&B never stops a run."""

from __future__ import annotations

import contextlib
import netrc
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from catalyst_lit.console import note
from catalyst_lit.errors import one_of, real_number
from catalyst_lit.evaluation.tables import Table


class Tracker:
    """Takes a run's figures and drops them."""

    def log(self, figures: Mapping[str, float]) -> None:
        """One epoch of one network."""

    def publish(
        self,
        summary: Mapping[str, Any],
        table: Table,
        images: Mapping[str, Path],
        model: Path | None,
    ) -> None:
        """What a finished run has to show."""

    def close(self, failed: bool) -> None:
        """The last call."""


class CsvTracker(Tracker):
    """csv/version_N/metrics.csv in the run's folder; each resumption starts a new N."""

    def __init__(self, folder: Path, **_: Any) -> None:
        from pytorch_lightning.loggers import CSVLogger

        self.logger = CSVLogger(folder, name="csv")

    def log(self, figures: Mapping[str, float]) -> None:
        self.logger.log_metrics(dict(figures))
        self.logger.save()


def has_wandb_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in filter(None, (os.environ.get("NETRC"), "~/.netrc", "~/_netrc")):
        with contextlib.suppress(OSError, netrc.NetrcParseError):
            if host in netrc.netrc(os.path.expanduser(path)).hosts:
                return True
    return False


class WandbTracker(Tracker):
    """One W&B run: online if there is a key and the server answers, else offline and silent."""

    def __init__(
        self,
        folder: Path,
        run_id: str,
        config: dict[str, Any],
        project: str = "catalyst-lit",
        entity: str | None = None,
        group: str | None = None,
        name: str | None = None,
        tags: list[str] | None = None,
        mode: str = "auto",
        timeout: float = 30,
    ) -> None:
        timeout = real_number("logger.timeout", timeout, 1)
        if one_of("logger.mode", mode, ("auto", "online", "offline", "disabled")) == "auto":
            mode = os.environ.get("WANDB_MODE") or "online"
        if mode == "online" and not has_wandb_key():
            mode = "offline"
        if mode != "online":
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self.run: Any = None
        self._charted: set[str] = set()
        for attempt in ["online", "offline"] if mode == "online" else [mode]:
            # W&B keeps the id of a failed start taken for as long as the process lives.
            attempt_id = run_id if attempt == mode else f"{run_id}-offline"
            with self._guarded(f"start {attempt}"):
                settings = wandb.Settings(
                    mode=attempt,  # type: ignore[arg-type]
                    silent=attempt != "online",
                    console="off",
                    init_timeout=timeout,
                    login_timeout=timeout,
                    finish_timeout=4 * timeout,
                )
                self.run = wandb.init(
                    project=project, entity=entity, group=group, name=name or folder.name,
                    tags=tags or None, id=attempt_id, dir=folder.absolute(), config=config, settings=settings,
                    resume="allow" if attempt == "online" else None, reinit="create_new",
                    allow_val_change=True,
                )  # fmt: skip
                break

    @staticmethod
    @contextlib.contextmanager
    def _guarded(action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            note(
                f"W&B could not {action} ({str(error).partition(chr(10))[0][:200]}). The run goes on."
            )

    def log(self, figures: Mapping[str, float]) -> None:
        if self.run is None:
            return
        with self._guarded("log"):
            axis = next(name for name in figures if name.endswith("epoch"))
            for name in figures.keys() - self._charted - {axis}:
                self.run.define_metric(name, step_metric=axis)
            self._charted |= figures.keys()
            self.run.log(dict(figures))

    def publish(
        self,
        summary: Mapping[str, Any],
        table: Table,
        images: Mapping[str, Path],
        model: Path | None,
    ) -> None:
        if self.run is None:
            return
        import wandb

        with self._guarded("store the results"):
            self.run.summary.update(dict(summary))
            self.run.log(
                {f"figures/{name}": wandb.Image(str(path)) for name, path in images.items()}
            )
            self.run.log(
                {"results": wandb.Table(columns=list(table.header), data=list(table.rows))}
            )
            if model:
                artifact = wandb.Artifact(f"model-{self.run.id}", type="model")
                artifact.add_file(str(model))
                self.run.log_artifact(artifact)

    def close(self, failed: bool) -> None:
        if self.run is not None:
            with self._guarded("finish"):
                self.run.finish(exit_code=int(failed))
