"""What a sweep shows about the settings that it varied."""

import csv
from pathlib import Path

import pytest

from catalyst_lit.cli import sweep
from catalyst_lit.cli.trial import read_trial
from catalyst_lit.evaluation.sweep_plots import (
    best_lambda_table,
    lines_against,
    sweep_figures,
    swept_values,
)
from catalyst_lit.evaluation.trials import Trial
from tests.helpers import BRIEF, SIZES, wandb_runs

RECALL = "lattice, recall@10"


def trial(weight, dout, recall, *more):
    overrides = ["seed=0", f"loss.lambda_koleo={weight}", f"model.dout={dout}", *more]
    figures = {RECALL: recall, "overlap": 1 - recall}
    return Trial("", "ok", {}, overrides, dout, 100, 3 * dout, (0, recall, 1), figures)


TRIALS = [trial(0.1, 16, 0.7), trial(0, 16, 0.2), trial(0.1, 8, 0.4), trial(0, 8, 0.5)]


def test_a_line_for_each_choice_of_the_other_settings():
    failed = Trial("", "failed", {}, ["seed=1", "model.dout=0"])
    assert swept_values([*TRIALS, failed]) == {"loss.lambda_koleo": [0, 0.1], "model.dout": [8, 16]}
    assert lines_against(TRIALS, "loss.lambda_koleo", RECALL) == {
        "dout 8": {0: 0.5, 0.1: 0.4},
        "dout 16": {0: 0.2, 0.1: 0.7},
    }


def test_the_best_lambda_stands_beside_the_papers():
    assert best_lambda_table(TRIALS).rows == [
        ["8", "24", "50.0", "40.0", "0", "none"],
        ["16", "48", "20.0", "70.0", "0.1", "0.05"],
    ]
    assert best_lambda_table(TRIALS[:2]) is None


def test_a_random_search_and_odd_names_are_drawn():
    trials = [trial(1.5**-n, 16, n / 20, f"+a/b=$\\x{n % 2}$") for n in range(14)]
    assert list(sweep_figures(trials)) == ["by_loss.lambda_koleo", "by_a_b"]


@pytest.mark.slow
def test_table_3(capsys):
    grid = ["loss.lambda_koleo=0.005,0.05", "model.dout=16,40"]
    sweep.main(["sweep=table3", *grid, *SIZES, *BRIEF, "evaluation.quantizers=[sign]"])
    (folder,) = Path("outputs").glob("sweep-table3-*")
    *_, narrow, wide = capsys.readouterr().out.split("\nReproduce")[0].splitlines()
    assert [(row.split()[:2], row.split()[-1]) for row in (narrow, wide)] == [
        (["16", "48"], "0.05"),
        (["40", "103"], "0.005"),
    ]
    (*_, last, whole), report = wandb_runs(folder), (folder / "report.html").read_text()
    assert (last["config"]["loss"]["rank"], last["config"]["quantizer"]["r2"]) == ("triplet", 100)
    assert {"best/val/sign/recall@10", "best/val/overlap"} <= last["summary"].keys()
    logged = {key: value for row in whole["history"] for key, value in row.items()}
    for key in ("loss.lambda_koleo", "model.dout"):
        image = (folder / f"figures/by_{key}.png").read_bytes()
        assert (whole["files"] / logged[f"figures/by_{key}.path"]).read_bytes() == image
        assert f"overlap against {key}" in report
    trials = sweep._trials(folder, read_trial(folder / "0")["stamp"])
    assert list(trials[0].figures) == [RECALL, "sign, recall@10", "overlap"]
    rows = csv.DictReader((folder / "trials.csv").read_text().splitlines())
    assert sorted(row["trial"] for row in rows) == ["0", "1", "2", "3"]
