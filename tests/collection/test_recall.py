"""The recall that a collection serves, for every group of its rows and for queries that lie off them."""

from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Collection
from catalyst_lit.collection import checking, upkeep
from catalyst_lit.vectors.arrays import unit_rows
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import clusters, copies_of, overlap, told, topic

ENOUGH = 0.93  # for the 0.95 that is asked for
SIFT = np.load(SAMPLE / "base.npy")[:3400, :48].astype(np.float32)
OLD = SIFT[:3000]
GROUPS = {  # each has 200 or more rows, and then 100 queries
    "a topic": 12 * topic(1, 300, width=48),
    "a far cluster": SIFT[3000:] + 400,
    "near-duplicates": copies_of(SIFT[3000], 500, 1e-3),
    "a tight cluster": copies_of(SIFT[3001], 400, 0.1),
    "short rows": SIFT[3000:] / 30,
}


def served(rows, vectors, queries, **settings):
    found = np.array([[hit.id for hit in hits] for hits in rows.search(queries, **settings)])
    return overlap(found, vectors, queries.astype(float), rows.metric)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("group", GROUPS)
def test_a_group_is_found_before_the_refit_and_after_it(group, metric, monkeypatch):
    new, queries = np.split(GROUPS[group], [-100])
    rows, vectors = Collection("rows", metric, background=False), np.vstack([OLD, new])
    rows.add(OLD)
    rows.optimize()
    rows.add(new)
    with monkeypatch.context() as patch:
        patch.setattr(upkeep, "MISFIT_SHARE", 1.0)
        rows.optimize()
    assert (rows.info()["fitted_rows"], rows.info()["unsaved_rows"]) == (len(OLD), 0)
    assert served(rows, vectors, queries) >= ENOUGH
    rows.optimize(recall=0.951)
    assert rows.info()["fitted_rows"] == len(vectors)
    assert min(served(rows, vectors, own) for own in (queries, SIFT[3100:3200])) >= ENOUGH


@pytest.mark.parametrize("group", ["near-duplicates", "a tight cluster"])
def test_the_quick_probes_of_a_large_collection_find_a_group_too(group, monkeypatch):
    monkeypatch.setattr(checking, "THOROUGH_PROBES", 0)
    new, queries = np.split(GROUPS[group], [-100])
    rows = Collection("rows", background=False)
    rows.add(OLD)
    rows.optimize()
    rows.add(new)
    monkeypatch.setattr(upkeep, "MISFIT_SHARE", 1.0)
    rows.optimize()
    assert rows.info()["float_rows"] < 10 and served(rows, np.vstack([OLD, new]), queries) >= ENOUGH


@pytest.mark.slow
def test_near_duplicates_that_trickle_in_are_found_under_a_filter_too():
    rows, (new, queries) = (
        Collection("rows", background=False),
        np.split(GROUPS["near-duplicates"], [400]),
    )
    rows.add(OLD, payloads=[{"odd": n % 2} for n in range(len(OLD))])
    rows.optimize()
    for some in np.split(new, 8):
        rows.add(some, payloads=[{"odd": n % 2} for n in range(50)])
        rows.optimize()
    vectors = np.vstack([OLD, new])
    assert served(rows, vectors, queries) >= ENOUGH
    vectors[::2] = 1e6
    assert served(rows, vectors, queries, where={"odd": 1}) >= ENOUGH


def test_a_new_topic_is_found_at_every_step_of_a_refit(monkeypatch):
    old, new, queries = topic(1, 4000), topic(2, 1500), topic(2, 50, draw=1)
    rows, shares = Collection("rows", "cosine", background=False), []
    rows.add(old)
    rows.optimize()
    rows.add(new)

    def publish(*arguments, real=upkeep._Round.publish, **facts):
        real(*arguments, **facts)
        shares.append(served(rows, np.vstack([old, new]), queries))

    monkeypatch.setattr(upkeep._Round, "publish", publish)
    upkeep.keep_up(rows._database)
    assert len(shares) == 2 and min(shares) >= ENOUGH
    assert (rows.info()["fitted_rows"], rows.info()["float_rows"]) == (5500, 0)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_queries_that_lie_off_the_data(metric):
    vectors, random = unit_rows(clusters(6000, 96)), np.random.default_rng(1)
    rows, noise = (
        Collection("rows", metric, background=False),
        unit_rows(random.normal(size=(150, 96))),
    )
    rows.add(vectors)
    rows.optimize()
    usual, centre = unit_rows(clusters(150, 96, seed=1)), vectors.mean(axis=0)
    for queries in (noise, unit_rows(usual + 2 * noise), centre + noise / 20, 5 * noise):
        assert served(rows, vectors, queries.astype(np.float32)) >= ENOUGH


@pytest.mark.parametrize("with_codes", [False, True])
def test_nearly_parallel_vectors_keep_their_order(with_codes):
    random = np.random.default_rng(0)
    vectors = random.normal(size=(1050, 16)).astype(np.float32)
    vectors[:, 0] = 30_000 * random.lognormal(0, 0.3, len(vectors))
    rows = Collection("rows", "cosine", background=False)
    rows.add(vectors[:1000])
    if with_codes:
        rows.optimize()
    assert served(rows, vectors[:1000], vectors[1000:]) >= (ENOUGH if with_codes else 0.99)
    assert rows.search(vectors[7], 1) == [(7, 0, {})]


@pytest.mark.parametrize("when", ["closed", "open"])
@pytest.mark.parametrize("file", ["*.shard", "effort.bin"])
def test_a_lost_page_of_the_codes_changes_no_result(file, when):
    rows = Collection("rows", background=False)
    rows.add(OLD)
    rows.optimize()
    if when == "open":
        rows.search(OLD[0])
    with next(Path("rows").glob(f"codes-*/{file}")).open("r+b") as codes:
        codes.seek(codes.seek(0, 2) // 8)
        codes.write(bytes(codes.tell() * 2))
    with told() as warnings:
        assert served(rows, OLD, SIFT[3000:3100]) >= 0.95
    assert len(warnings) == ((file, when) != ("effort.bin", "open"))  # that one is in memory
