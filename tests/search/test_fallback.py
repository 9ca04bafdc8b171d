"""An index for a recall keeps it, whatever is added."""

import functools

import numpy as np
import pytest

from catalyst_lit import Index, fit
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import (
    DATA,
    assert_recorded_results,
    assert_same,
    copies_of,
    overlap,
    told,
    topic,
)

SIFT, OTHER = (np.load(SAMPLE / f"{n}.npy")[:4000, :48].astype("f") for n in ("base", "learn"))
GROUPS = {  # each ends in 100 queries
    "a topic": 12 * topic(1, 1600, width=48),
    "a far cluster": OTHER[:1600] + 400,
    "near-duplicates": copies_of(OTHER[0], 500, 1e-3),
    "a tight cluster": copies_of(OTHER[1], 400, 0.1),
}


@functools.cache
def model(metric):
    return fit(SIFT, metric=metric, verbose=False).model


def filled(metric):
    (index := Index(model(metric))).add(SIFT)
    return index


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*as floats")
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("step", [2000, 25])
@pytest.mark.parametrize("group", GROUPS)
def test_a_new_group_is_found(group, step, metric):
    index, (new, queries) = filled(metric), np.split(GROUPS[group], [-100])
    for start in range(0, len(new), step):
        index.add(new[start : start + step])
    found = index.search(queries)[1]
    assert overlap(found, np.vstack([SIFT, new]), queries.astype(float), metric) >= 0.93


def test_near_duplicates_that_come_one_by_one_under_names():
    index, (new, queries) = Index(model("l2")), np.split(GROUPS["near-duplicates"][200:], [-100])
    index.add(SIFT, [str(n) for n in range(4000)])
    index.add(SIFT[:1], ["4000"])  # this original is out of date once it is replaced
    for n, row in enumerate(new, 4000):
        index.upsert(row, [str(n)])
    found = index.search(queries)[1].astype(int)
    assert overlap(found, np.vstack([SIFT, new]), queries.astype(float)) >= 0.93


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_other_photographs_are_taken_in_silence(metric):
    index = filled(metric)
    with told() as warnings:
        for some in np.array_split(OTHER[:3800], 10):
            index.add(some)
    assert not warnings and not index.info()["drifted"] and index.info()["long_rows"] < 40
    rows, queries = np.vstack([SIFT, OTHER[:3800]]), OTHER[3800:]
    assert overlap(index.search(queries)[1], rows, queries, metric) >= 0.93


@pytest.mark.parametrize("path", ["a.index", "shards/"])
def test_many_floats_are_told_and_saved(path):
    index, (new, queries) = filled("cosine"), np.split(GROUPS["a topic"], [-100])
    with pytest.warns(UserWarning, match=r"keeps 1,\d00 of its 5,500 vectors as floats"):
        index.add(new)
    index.save(path)
    assert_same(Index.load(path).search(queries), index.search(queries))
    assert index.remove(range(4000, 5500)) == 1500 and index.info()["long_rows"] == 0


def test_a_stored_index_of_version_7():
    index = Index.load(DATA / "v13/floats.index")
    assert (index.info()["format_version"], index.info()["long_rows"]) == (7, 20)
    assert_recorded_results(index, DATA / "v13", "floats")
    assert index.search(-np.load(SAMPLE / "base.npy")[3, :16].astype("f"), 1)[1].item() == 303
