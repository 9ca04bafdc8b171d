"""catalyst-sweep, or python sweep.py: a Hydra multirun that validates all and tests the winner."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from catalyst_lit.cli.environment import resolved
from catalyst_lit.cli.errors import command
from catalyst_lit.cli.hydra_app import (
    CONF,
    command_line,
    config_errors,
    launcher_cluster,
)
from catalyst_lit.cli.invocation import Invocation, is_swept, key_of, noting_keys, with_overrides
from catalyst_lit.cli.reproducing import train_command
from catalyst_lit.cli.trial import (
    TRIAL_FILE,
    TRIAL_VERSION,
    read_trial,
    run_once,
    short_digest,
    trial,
)
from catalyst_lit.console import note, print_table
from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.files import write_json, write_text
from catalyst_lit.migrations import CSV_LOGGER

if TYPE_CHECKING:
    from catalyst_lit.evaluation.trials import Trial


class FindFolder(Callback):
    """A FindFolder tells `main` where Hydra puts the sweep."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        FindFolder.folder = Path(config.hydra.sweep.dir).absolute()


def _trials(sweep: Path, stamp: str) -> list[Trial]:
    """Return the trials that this invocation of the sweep has been through, best first."""
    from catalyst_lit.evaluation.trials import ranked

    found = {p.parent: read_trial(p.parent) for p in sweep.rglob(TRIAL_FILE)}
    return ranked(
        {str(p.relative_to(sweep)): t for p, t in found.items() if t.get("stamp") == stamp}
    )


def _log_sweep(
    folder: Path, trials: Sequence[Trial], tested: dict[str, Any], images: dict[str, Path]
) -> None:
    """Log the trials' table and the winner's test as one W&B run in the trials' group, unless that is done."""
    from catalyst_lit.cli.assembly import loggers_of
    from catalyst_lit.evaluation.sweep_plots import swept_values
    from catalyst_lit.evaluation.tables import over_seeds
    from catalyst_lit.evaluation.trials import trial_rows
    from catalyst_lit.experiments.summary import dashboard_summary
    from catalyst_lit.training.loggers import is_wandb, opened_loggers, publish

    run_id = short_digest([str(folder), [[t.config, t.recalls] for t in trials]])
    if any(folder.glob(f"wandb/*-{run_id}*")):
        return
    shown = {"swept": swept_values(trials), "winner": trials[0].overrides}
    named = {"name": folder.name, "job_type": "sweep"}
    config = resolved(OmegaConf.create(trials[0].config))
    makers = [partial(m.func, **m.keywords | named) for m in loggers_of(config) if is_wandb(m.func)]
    with opened_loggers(makers, folder, run_id, shown, {}) as dashboards:
        tables = {"trials": trial_rows(trials), "results": over_seeds(tested["results"])}
        publish(dashboards, dashboard_summary(tested), tables, images)


def conclude(folder: Path, stamp: str, arguments: Sequence[str]) -> None:
    """Rank this sweep's trials, test the best, and write the tables, the plots and the report."""
    from catalyst_lit.evaluation import plots
    from catalyst_lit.evaluation import trials as ranking
    from catalyst_lit.evaluation.report import write_report
    from catalyst_lit.evaluation.sweep_plots import best_lambda_table, sweep_figures
    from catalyst_lit.evaluation.tables import csv_text
    from catalyst_lit.experiments.run import tables_of
    from catalyst_lit.search.model import WINNER_FOLDER

    if not (trials := _trials(folder, stamp)):
        raise CatalystError(
            f"No trial has left its results in {folder}. All must share that folder."
        )
    table, rows = ranking.trials_table(trials), ranking.trial_rows(trials)
    write_text(folder / "trials.csv", csv_text([list(rows[0]), *(list(r.values()) for r in rows)]))
    if trials[0].status != ranking.OK:
        print_table(*table)
        raise CatalystError(
            f"No trial finished within quantizer.bits. Mend the causes above, and run again. See {folder}."
        )
    winner = trials[0]
    note(f"\nTesting the winner, trial {winner.name}")
    lengths = sorted(t.bits for t in trials if t.bits)
    tested = run_once(
        resolved(OmegaConf.create(winner.config)) | {"logger": CSV_LOGGER},
        folder / WINNER_FOLDER,
        folder,
        Invocation(winner.overrides, []),
        [lengths[0], winner.bits, lengths[-1]],
    )
    write_json(folder / WINNER_FOLDER / TRIAL_FILE, {"format_version": TRIAL_VERSION, **tested})
    again = train_command(read_trial(folder / winner.name)["train_overrides"], arguments)
    write_text(folder / "winner.sh", again + "\n")
    figures = sweep_figures(trials)
    figures |= {"bits": plots.recall_against_bits(ranking.recall_curves(trials) | tested["peers"])}
    figures |= {
        p.stem: p.read_bytes()
        for p in sorted((folder / WINNER_FOLDER / "figures").glob("*.png"))
        if p.stem != "bits"
    }
    of_sweep = [table, *filter(None, [best_lambda_table(trials)])]
    tables = [*of_sweep, *tables_of(tested["metrics"])]
    doubt = ranking.within_noise(trials, tested["metrics"]["dataset"]["val_query"])
    facts = {
        **({"The winner may be chance": doubt} if doubt else {}),
        "Reproduce the winner": again,
        "Machine": tested["metrics"]["machine"],
        "The winner's config": winner.config,
    }
    images = write_report(
        folder,
        f"catalyst-lit sweep on {tested['metrics']['dataset']['name']}",
        tables,
        figures,
        facts,
    )
    _log_sweep(folder, trials, tested["metrics"], images)
    if doubt:
        print(f"\n{doubt}")
    for each in of_sweep:
        print_table(*each)
    print(f"Reproduce the winner:\n  {again}\nSweep folder: {folder}")


def _seeds_as_repeats(arguments: Sequence[str]) -> list[str]:
    """Turn seed=0,1 into repeats of each trial. As trials of their own, the luckiest would win."""
    with config_errors():
        swept = [a for a in arguments if "=" in a and key_of(a) == "seed" and is_swept(a)]
    if not swept:
        return list(arguments)
    parsed = OverridesParser.create().parse_override(swept[-1])
    if not parsed.is_discrete_sweep() or "repeat.seeds" in map(key_of, arguments):
        raise CatalystError(
            f"{swept[-1]} is not possible here. Give only repeat.seeds, as a count or a list."
        )
    seeds = list(parsed.sweep_string_iterator())
    repeats = [f"seed={seeds[0]}", f"repeat.seeds=[{','.join(seeds)}]"]
    return [own for a in arguments for own in (repeats if a == swept[-1] else [a])]


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # The same settings lead to the same folder, wherever the trials run and log.
    settings = sorted(
        a for a in arguments if "=" in a and not a.lstrip("+").startswith(("hydra", "logger", "-"))
    )
    stamp, FindFolder.folder = f"s{secrets.token_hex(8)}", None
    with command():
        if (cluster := launcher_cluster()) and cluster.world_size() > 1:
            raise CatalystError(
                "A sweep starts as one process. For trials on several machines, give it "
                "hydra/launcher=submitit_slurm, with that launcher's nodes and tasks_per_node."
            )
        try:
            marks = [f"sweep.id='{short_digest(settings)}'", f"sweep.stamp={stamp}"]
            with command_line(with_overrides(_seeds_as_repeats(arguments), marks), noting_keys):
                hydra.main(str(CONF), "sweep", version_base="1.3")(trial)()
            if FindFolder.folder is not None:  # not after --help or --cfg
                conclude(FindFolder.folder, stamp, arguments)
        except (KeyboardInterrupt, Stopped):
            print("\nStopped. The same command goes on from here.", file=sys.stderr)
            raise
