"""method="auto", sample queries, and `catalyst-index plan`."""

import json

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index, RetrievalSet, fit
from catalyst_lit.building import auto, heads
from catalyst_lit.building.choosing import CloseSet
from catalyst_lit.building.forecast import candidates_needed
from catalyst_lit.cli.index import main
from catalyst_lit.model.space import Space
from tests.helpers import python, refused


def gaussian(count, dim, seed=0):
    rows = np.random.default_rng(seed).standard_normal((count, dim), np.float32)
    return rows / np.sqrt(np.arange(4, dim + 4, dtype=np.float32))


def overlap(index, base, queries):
    index.add(base)
    task = RetrievalSet.of(index.model.space.stored(base), index.model.space.query(queries))
    return task.overlaps(index.search(queries)[1]).mean()


def tried(index):
    return {each["method"]: each["overlap@10"] for each in index.report["tried"]}


@pytest.fixture
def short_trials(monkeypatch):
    """Smaller heads, and no catalyzer unless it is asked for."""
    monkeypatch.setattr(heads, "ROWS_PER_CODEBOOK", 3000)
    monkeypatch.setattr(auto, "CATALYZER_BITS", 0)


@pytest.mark.slow
def test_a_few_hundred_wide_rows_need_no_torch_and_serve_new_rows():
    np.save("rows.npy", rows := gaussian(1400, 400))
    np.save("few.npy", rows[:300])
    command = "build few.npy -o my.index --bits 800 --metric cosine"  # only a trellis is so long
    code = f"import sys; from catalyst_lit.cli.index import main; main({command.split()})"
    done = python("-c", f"{code}; assert 'torch' not in sys.modules")
    assert done.returncode == 0 and "Chose pca+trellis" in done.stderr, done.stderr
    assert "top-10 overlap" in done.stderr
    assert overlap(Index(Index.load("my.index").model), rows[300:1300], rows[1300:]) > 0.8


def test_gaussian_rows_get_the_linear_code_without_a_long_fit(short_trials):
    index = fit(gaussian(7500, 24), 48, method="auto", verbose=False)
    assert index.model.method == "pca+trellis" and tried(index)["lsq+trellis"] is None


def test_near_copies_alone_do_not_bring_local_axes(short_trials):
    rows = gaussian(2500, 64).repeat(3, axis=0) + gaussian(7500, 64, 1) / 10
    assert "kmeans+trellis" not in tried(fit(rows, 48, method="auto", verbose=False))


def test_tight_clusters_get_a_head_and_beat_pq(short_trials, capsys):
    random = np.random.default_rng(0)
    rows = random.standard_normal((300, 48))[random.integers(300, size=12_000)]
    index = fit(rows + 0.2 * random.standard_normal(rows.shape), 64, method="auto")
    ours, pq = index.report["results"]
    assert index.model.method == "kmeans+trellis" and index.bits == 64
    assert ours["overlap@10"] > pq["overlap@10"] + 0.05 and ours["recall@1"] > pq["recall@1"]
    assert "times pca+trellis's" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "trained"), [(0.0, False), (1.0, True)])
def test_after_local_axes_a_network_trains_only_if_its_trial_promises_more(
    gain, trained, sift, monkeypatch
):
    monkeypatch.setattr(heads, "ROWS_PER_CODEBOOK", 10**6)
    monkeypatch.setattr(auto, "FEW_ROWS", 0)
    monkeypatch.setattr(auto, "LATER_GAIN", gain)
    monkeypatch.setattr(auto, "NEAR", 0.9)  # so few rows lie farther apart
    found = tried(fit(sift, 64, method="auto", epochs=1, hidden=16, verbose=False))
    assert set(found) == {"pca+trellis", "kmeans+trellis", "catalyst+kmeans+trellis"}
    assert found["kmeans+trellis"] > found["pca+trellis"]
    assert (found["catalyst+kmeans+trellis"] is not None) == trained


@pytest.mark.slow
def test_a_head_alone_is_named_as_faisss_lsq(sift, short_trials, monkeypatch, capsys):
    monkeypatch.setattr(heads, "ROWS_PER_CODEBOOK", 1000)
    index = fit(sift[:, :32], 32, method="auto")
    assert tried(index)["lsq+trellis"] > tried(index)["pca+trellis"]
    assert index.model.method == "lsq" and "Faiss's LSQ" in capsys.readouterr().err


@pytest.mark.slow
def test_a_catalyzer_that_promises_but_gains_nothing_is_not_kept(monkeypatch):
    monkeypatch.setattr(auto, "LATER_GAIN", 1.0)
    monkeypatch.setattr(auto, "FEW_ROWS", 0)
    index = fit(gaussian(1500, 16), 48, method="auto", epochs=1, hidden=16, verbose=False)
    assert tried(index)["catalyst+trellis"] is not None and index.model.method == "pca+trellis"


@pytest.mark.parametrize(("lead", "chosen"), [(0.01, "catalyst+lattice"), (0.001, "pca+trellis")])
def test_a_slower_method_is_kept_only_for_a_real_lead(monkeypatch, lead, chosen):
    scores, real = {"catalyst+lattice": 0.5 + lead}, auto.MethodSearch._score
    monkeypatch.setattr(
        auto.MethodSearch,
        "_score",
        lambda self, spec: real(self, spec) and scores.get(spec.method, 0.5),
    )
    brief = {"epochs": 1, "hidden": 16, "decoder": False, "verbose": False}
    index = fit(gaussian(600, 16), 48, method="auto", **brief)
    assert index.model.method == chosen
    assert set(tried(index)) == {"pca+trellis", "catalyst+trellis", "catalyst+lattice"}


def test_the_score_counts_the_three_nearest_and_not_a_row_itself():
    base = np.arange(20, dtype="f")[:, None] ** 2
    judge = CloseSet.around(RetrievalSet.of(base, np.zeros((1, 1), "f")), Space(), 2)
    found = np.array([[0, 1, 2, 3], [2, 1, 0, 9], [0, 9, 8, 1]])  # for rows 0 and 1, and the query
    expected = [1, (0 + 1 + 2 / 3) / 3, (1 + 1 / 2 + 1 / 3) / 3]
    assert judge.overlaps(found) == pytest.approx(expected)


@pytest.mark.parametrize(
    "settings", [{}, {"cells": 8}, {"method": "lsq+trellis"}, {"method": "kmeans+trellis"}]
)
def test_sample_queries_move_the_bits_to_where_they_point(settings, monkeypatch):
    monkeypatch.setattr(heads, "ROWS_PER_CENTROID", 4)
    rows, queries = gaussian(3500, 64), gaussian(1500, 64, 1)[:, ::-1] ** 3 * 20
    settings = {"method": "pca+trellis", "metric": "ip", "verbose": False} | settings
    plain, told = (fit(rows, 48, queries=q, **settings) for q in (None, queries[:1200]))
    assert told.report["held_out_queries"] == 200 and told.report["sample_queries"] == 800
    assert overlap(told, rows, queries[1200:]) > overlap(plain, rows, queries[1200:]) + 0.1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"queries": np.ones((5, 16))}, "5 queries"),
        ({"queries": np.ones((50, 3))}, "queries has dimension 3"),
        ({"queries": np.full((50, 16), np.nan)}, "queries holds NaN"),
        ({"method": "auto", "dout": 8}, "chooses dout"),
        ({"method": "lsq+trellis"}, "1500 training rows"),
        ({"method": "kmeans+trellis", "cells": 2}, "4096 training rows"),
        ({"method": "lsq+trellis", "epochs": 2}, "takes no epochs"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(CatalystError, match=words):
        fit(gaussian(400, 16), 48, verbose=False, **settings)


def test_build_takes_sample_queries_and_then_means_auto(capsys):
    np.save("rows.npy", gaussian(500, 24))
    np.save("queries.npy", gaussian(120, 24, 1))
    main(["build", "rows.npy", "-o", "my.index", "--queries", "queries.npy", "--ivf", "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert facts["method"] == "pca+trellis" and facts["residuals"]
    assert facts["report"]["held_out_queries"] == 20
    arguments = ["build", "rows.npy", "-o", "a", "--queries", "queries.npy", "--run", "x"]
    assert "queries" in refused(main, arguments, capsys)


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_a_plan_foretells_the_index(capsys, metric):
    np.save("rows.npy", rows := gaussian(3000, 64))
    main(["plan", "rows.npy", "--json", "--metric", metric, "--bytes", "16", "8"])
    plan = json.loads(capsys.readouterr().out)
    found = {(r["method"], r["bytes"]): r for r in plan["results"]}
    assert set(found) == {("rabitq", 16)} | {(m, n) for m in ("pca+trellis", "pq") for n in (8, 16)}
    ours, index = found["pca+trellis", 16], fit(rows, 128, metric, method="pca+trellis")
    real = overlap(index, rows, gaussian(300, 64, 2))
    assert ours["overlap@10"] == pytest.approx(real, abs=0.03)
    space, queries = index.model.space, gaussian(300, 64, 2)
    task = RetrievalSet.of(space.stored(rows), space.query(queries))
    needed = candidates_needed(task, index.search(queries, 100)[1])
    assert ours["candidates"] == pytest.approx(needed, rel=0.2)
    assert found["rabitq", 16]["candidates"] == pytest.approx(160, rel=0.2)  # among all 3,000
    index.add(rows[len(index) :])
    assert ours["index_bytes"] == pytest.approx(len(index.model.to_bytes()) + 48_000, rel=0.05)


def test_a_plan_says_what_it_measured_on_and_refuses_bad_input(capsys):
    np.save("rows.npy", rows := gaussian(600, 32))
    np.save("queries.npy", gaussian(64, 32, 1))
    main(["plan", "rows.npy", "--queries", "queries.npy"])
    assert "20 queries among 225 rows" in capsys.readouterr().out
    assert "60 bytes" in refused(main, ["plan", "rows.npy", "--bytes", 60], capsys)
    rows[77, 3] = np.inf
    np.save("rows.npy", rows)
    assert "row 77" in refused(main, ["plan", "rows.npy"], capsys)


def test_the_candidates_that_a_rescoring_needs():
    task = RetrievalSet.of(np.arange(50, dtype="f")[:, None], np.zeros((1, 1), "f"))
    assert candidates_needed(task, np.array([[*range(9), 30, 31, 9, 32]])) == 12
    assert candidates_needed(task, np.array([[*range(9), 30, 31]])) is None
