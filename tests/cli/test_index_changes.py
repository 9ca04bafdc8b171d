"""catalyst-index upsert and remove, a filter, a radius, eval --rerank, and the words of its errors."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Index
from catalyst_lit.cli.index import main
from tests.helpers import clusters, linear, python, refused

ROWS = clusters(1000)
NAMES = {
    "auto": None,
    "int": [str(3 * n) for n in range(1000)],
    "str": [f"00{n}" for n in range(1000)],
}


@pytest.fixture(scope="module")
def model():
    return linear(ROWS).model


def made(model, kind="auto"):
    """The ids of a new my.index, as text."""
    model.save("model.safetensors")
    np.save("base.npy", ROWS)
    np.save("some.npy", clusters(3, seed=1))
    names = NAMES[kind] or list(map(str, range(1000)))
    Path("ids.txt").write_text("\n".join(names))
    main(
        f"build base.npy -o my.index --run model.safetensors -q {'--ids ids.txt' * (kind != 'auto')}".split()
    )
    return names


def output(command, capsys):
    capsys.readouterr()
    main(command.split())
    return capsys.readouterr().out


def hits(options, capsys):
    return list(csv.DictReader(output(f"search my.index some.npy {options}", capsys).splitlines()))


@pytest.mark.parametrize("kind", NAMES)
def test_upsert_remove_and_a_filter(model, kind, capsys):
    names = made(model, kind)
    Path("three.txt").write_text("\n".join(three := [names[5], names[9], "5000"]))
    facts = json.loads(output("upsert my.index some.npy --ids three.txt --json", capsys))
    assert (facts["added"], facts["replaced"], facts["count"]) == (1, 2, 1001)
    assert [hit["id"] for hit in hits("-k 1", capsys)] == three
    assert "Removed 2 vectors; my.index has 999. It did not hold 1" in output(
        f"remove my.index {names[5]} {names[0]} 77777", capsys
    )
    assert {hit["id"] for hit in hits("--ids three.txt", capsys)} == set(three[1:])
    assert json.loads(output("remove my.index --ids three.txt --json", capsys))["removed"] == 2
    assert hits("--filter three.txt", capsys) == []


def test_a_radius(model, capsys):
    made(model)
    limits, _, ids = Index.load("my.index").range_search(np.load("some.npy"), 8.0, rerank=ROWS)
    found = hits("--radius 8 --rerank base.npy", capsys)
    assert [int(hit["id"]) for hit in found] == ids.tolist() and np.diff(limits).max() > 10
    assert [hit["rank"] for hit in hits("--radius 100 -k 2", capsys)] == ["1", "2"] * 3


@pytest.mark.parametrize("option", ["--rerank", "--rerank base.npy --shortlist 200"])
def test_eval_with_the_originals(model, option, capsys):
    made(model, "str")
    command = f"eval my.index some.npy --base base.npy --ids ids.txt --peers pq --json {option}"
    codes, originals, _ = json.loads(output(command, capsys))["results"]
    assert originals["method"] == "pca+trellis+originals"
    assert codes["overlap@10"] < originals["overlap@10"] == 1


def test_a_table_says_that_its_baseline_had_too_few_rows(model, capsys):
    made(model)
    table = output("eval my.index some.npy --base base.npy", capsys)
    assert "Too few rows to train pq well: 1,000, where Faiss asks for 9,984" in table


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("add my.index base.npy --ids ids.txt", "with `upsert`"),
        ("upsert my.index some.npy", "Give --ids or --id-column"),
        ("remove my.index", "Say what to remove"),
        ("remove my.index doc-1", "ids are integers"),
        ("search my.index some.npy --ids none.txt", "none.txt"),
        ("search my.index some.npy --radius -1", "radius=-1.0 is not possible"),
        ("search my.index some.npy --radius 1 --shortlist 9", "Leave out --shortlist"),
        ("search my.index some.npy --recall 0.9", "Fit with a recall"),
        ("search my.index some.npy --nprobe 0", "nprobe=0 is not possible"),
        ("search my.index some.npy --rerank some.npy", "(--rerank-ids)"),
        ("eval my.index some.npy --base base.npy --rerank some.npy", "Give --rerank no file"),
        ("build base.npy -o b.index --method pca+lattice@8cells", "--ivf"),
        ("build base.npy -o b.index --method pca+trellis --cells 900", "cells=900 is too many"),
        ("build base.npy -o b.index --method lsq+trellis", 'Use method="auto"'),
        ("info base.npy", "`catalyst-index build` wrote"),
    ],
)
def test_errors_name_the_setting_and_leave_the_index_alone(model, command, said, capsys):
    made(model)
    before, error = Path("my.index").read_bytes(), refused(main, command.split(), capsys)
    assert said in error
    assert Path("my.index").read_bytes() == before


def test_a_warning_is_one_line_and_drift_shows_in_info(model, capsys):
    made(model)
    np.save("shifted.npy", ROWS + 3)
    run = "from catalyst_lit.cli.index import main; main()"
    (line,) = python("-c", run, "add", "my.index", "shifted.npy", "-q").stderr.splitlines()
    assert line.startswith("Warning: The added rows have drifted")
    assert "drifted: True" in output("info my.index", capsys)
