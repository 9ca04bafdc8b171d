"""Fitting kmeans+trellis: what it learns, from which rows, and how large it gets."""

import pickle
import tracemalloc

import numpy as np
import pytest

from catalyst_lit import Index, RetrievalSet, fit
from catalyst_lit.building import fitting, mixture
from catalyst_lit.building.components import Moments
from catalyst_lit.building.held_out import HeldOut
from catalyst_lit.model.unusual import Usual
from catalyst_lit.vectors import arrays
from catalyst_lit.vectors.splits import SAMPLE

LOCAL = {"method": "kmeans+trellis", "verbose": False}


def sheets(count, seed=0, dim=48):
    """Twelve clusters, each of which lies near a subspace of its own."""
    fixed, random = np.random.default_rng(99), np.random.default_rng(seed)
    centres, spans = fixed.standard_normal((12, dim)), fixed.standard_normal((12, 12, dim)) / 4
    chosen = random.integers(12, size=count)
    within = np.einsum("nk,nkd->nd", random.standard_normal((count, 12)), spans[chosen])
    return (centres[chosen] + within + 0.02 * random.standard_normal((count, dim))).astype("f")


def error(index, rows):
    return np.square(index.decode(index.encode(rows)) - rows).sum(axis=1).mean()


@pytest.mark.parametrize("cells", [None, 24])
def test_local_axes_leave_a_fraction_of_the_error_of_shared_ones(cells):
    local = fit(sheets(6000), 48, cells=cells, **LOCAL)
    shared = fit(sheets(6000), 48, method="pca+trellis", cells=64, verbose=False)
    assert local.model.code_size == shared.model.code_size == 6
    assert error(local, sheets(1000, 1)) < 0.2 * error(shared, sheets(1000, 1))


def test_on_sift_they_find_more_than_principal_axes(sift):
    base, queries = np.load(SAMPLE / "base.npy")[:5000], np.load(SAMPLE / "query.npy")[:1000]
    task, found = RetrievalSet.of(base, queries), []
    for method in ("pca+trellis", "kmeans+trellis"):
        (index := fit(sift, 64, method=method, verbose=False)).add(base)
        found.append(task.overlaps(index.search(queries)[1]).mean())
    assert found[1] > found[0] + 0.04


@pytest.mark.parametrize("cells", [None, 20])
def test_a_large_offset_costs_no_recall(sift, cells):
    task, found = RetrievalSet.of(sift[:3000], sift[3000:3300]), []
    for offset in (0, 1e5):
        (index := fit(sift + offset, 64, cells=cells, **LOCAL)).add(task.base + offset)
        found.append(task.overlaps(index.search(task.queries + offset, nprobe=cells)[1]).mean())
    assert found[1] > found[0] - 0.04


def test_under_ip_the_bits_go_along_the_mean(sift):
    rows, found = sift + 200, []
    for method in ("pca+trellis", "kmeans+trellis"):
        (index := fit(rows, 64, "ip", method=method, verbose=False)).add(rows[:3000])
        best = (rows[3000:3200] @ rows[:3000].T).argmax(axis=1)
        found.append((index.search(rows[3000:3200])[1] == best[:, None]).any(axis=1).mean())
    assert found[1] > max(found[0], 0.8)


def test_a_component_without_rows_takes_the_axes_of_its_neighbours():
    rows = np.random.default_rng(0).standard_normal((500, 24), np.float32)
    rows[:, :12] /= 100
    moments = Moments(np.array([[0] * 24, [1] * 24], "f"), np.arange(2), None, listed=True)
    moments.add(rows, np.zeros((500, 1), int))
    code = moments.mixture(32, np.ones(1))
    assert np.square(code.bases.projection(1).weight()[:, :12]).sum() < 0.01
    assert code.scales[1] == pytest.approx(code.scales[0], rel=0.05)


def test_a_fit_streams_the_rows_beyond_its_sample_unless_it_is_given_a_limit(monkeypatch):
    monkeypatch.setattr(fitting, "MAX_ROWS", 5000)
    rows = np.vstack([np.load(SAMPLE / "learn.npy")[:25_000, :48], np.full((1, 48), 1e9)])
    with pytest.warns(match="25000"):  # the far row is named, and not learned from
        streamed, limited = (fit(rows, 48, max_rows=n, **LOCAL) for n in (None, 5000))
    assert streamed.report["train_rows"] == limited.report["train_rows"] + 20_001
    new = np.load(SAMPLE / "base.npy")[:3000, :48]
    assert error(streamed, new) < 0.9 * error(limited, new)


def test_the_report_does_not_count_on_training_rows_that_a_larger_index_lacks(sift):
    own, larger = (fit(sift, 64, total_rows=n, **LOCAL).report for n in (None, 600_000))
    assert own["held_out_base"] > 3000 and larger["held_out_base"] < 600


def test_the_other_rows_are_those_outside_the_sample_and_are_read_in_blocks(monkeypatch):
    rows = np.random.default_rng(0).standard_normal((60_000, 64), np.float32)
    rows[:, 0] = np.arange(len(rows)) / len(rows)
    held = HeldOut.of(rows, Usual.of(rows, "l2"), 1000, seed=3, streams=True)
    monkeypatch.setattr("catalyst_lit.training.training_data.BLOCK_VALUES", 1 << 16)
    tracemalloc.start()
    others = np.concatenate([block[:, 0].copy() for block in held.data.others.blocks()])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    sampled = arrays.sample(rows, 1000, 3)[:, 0]
    np.testing.assert_array_equal(np.sort(np.append(others, sampled)), rows[:, 0])
    assert peak < rows.nbytes / 4
    assert len(pickle.dumps(held.data)) < rows.nbytes / 10  # as a spawned rank gets it


@pytest.mark.parametrize(
    ("rows", "index_rows", "dim", "bases"),
    [
        (6000, 6000, 128, 46),
        (10**6, 10**6, 128, 1024),  # more would outweigh the codes
        (10**6, 10**6, 24, 1024),  # more would slow a flat search
        (10**6, 10**8, 128, 4096),
        (10**7, None, 384, 455),
        (5000, 5000, 4096, 1),
    ],
)
def test_the_count_of_bases_follows_the_rows_and_the_size_of_the_index(
    rows, index_rows, dim, bases
):
    assert mixture._most_bases(rows, index_rows, dim, listed=False) == bases


def test_tight_clusters_get_a_mean_each_and_share_their_axes():
    random = np.random.default_rng(0)
    rows = random.standard_normal((300, 96))[random.integers(300, size=8000)]
    index = fit(rows + 0.1 * random.standard_normal(rows.shape), 64, **LOCAL)
    facts = index.model.quantizer.facts()
    assert facts["components"] == 512 and facts["bases"] <= 64
    assert error(index, rows) < 96 * 0.1**2


def test_shards_of_local_axes_take_updates_and_give_the_results_of_one_file():
    rows, queries = sheets(6000), sheets(20, 1)
    (index := fit(rows, 48, cells=16, **LOCAL)).add(rows)
    index.save("folder", shards=3)
    sharded = Index.load("folder")
    for each in (index, sharded):
        each.upsert(sheets(50, 2), range(50))
        each.remove(range(100, 900))
    np.testing.assert_array_equal(sharded.search(queries)[1], index.search(queries)[1])
