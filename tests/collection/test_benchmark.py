"""The benchmark's own measures, without the baselines."""

import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.stores import growing, recall, serving
from benchmarks.stores.kinds import OURS, STORES
from benchmarks.stores.task import FILTERS, Queries
from catalyst_lit import Collection
from catalyst_lit.vectors.arrays import unit_rows

ROWS = 250  # too few for codes, so every search is exact


@pytest.fixture
def data(sift):
    for name, rows in {"base": sift[:ROWS], "learn": sift[300:400]}.items():  # with no tie
        np.save(f"{name}.npy", unit_rows(rows))
    Path("base.json").write_text(json.dumps([{"text": f"text {n}"} for n in range(ROWS)]))
    return Path.cwd()


@pytest.mark.parametrize("field", FILTERS.values())
def test_an_exact_search_has_all_the_overlap_and_a_wrong_one_little(data, field):
    serving.build(OURS, data / "rows", data, ROWS)
    search = STORES[OURS].open(data / "rows.unfinished", {})
    queries = Queries.of(np.load("base.npy"), np.load("learn.npy"), field)
    assert serving.measured(search, queries).overlap == 1
    wrong = serving.measured(lambda query, _, value: search(-query, None, value), queries)
    assert wrong.overlap < 0.2


def test_the_recall_is_counted_against_all_rows(data):
    base, queries = np.load("base.npy"), np.load("learn.npy")
    with Collection("rows", "cosine") as rows:
        rows.add(base[::2], range(0, ROWS, 2))
        assert 0.4 < recall.overlap(rows, base, queries) < 0.6
        rows.add(base[1::2], range(1, ROWS, 2))
        assert recall.overlap(rows, base, queries) == 1


def test_every_second_timed_write_replaces_a_row(data):
    growing.build(data / "rows", data, ROWS - 50, ROWS)
    assert (data / "rows.floats").stat().st_size == np.load("base.npy").nbytes
    growing.writes(data / "rows", data, ROWS, 20, turn=0)
    with Collection(data / "rows") as rows:
        assert len(rows) == ROWS + 10
