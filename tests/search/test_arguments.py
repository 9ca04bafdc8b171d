"""Each plausible form of an argument works, or is refused with the form that would."""

import io
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from numpy.testing import assert_array_equal

from catalyst_lit import (
    CatalystError,
    FrozenCatalyzer,
    Index,
    Recipe,
    Run,
    build,
    build_shards,
    fit,
)
from tests.helpers import assert_same, clusters, linear

ROWS = clusters(400)
MASK, NAMES = np.arange(400) < 100, [f"doc-{n}" for n in range(400)]


@pytest.fixture(scope="module")
def model():
    return linear(ROWS).model


@pytest.fixture
def index(model):
    (numbered := Index(model)).add(ROWS)
    return numbered


@pytest.fixture
def named(model):
    (index := Index(model)).add(ROWS, NAMES)
    return index


NOT_IDS = {
    "mask": [
        MASK, MASK.tolist(), list(MASK), MASK.astype(np.uint8), MASK.astype(np.int8), MASK.astype(int),
        MASK.astype(int).tolist(), 255 * MASK.astype(np.uint8), np.packbits(MASK), MASK.tobytes(),
        bytearray(MASK), memoryview(MASK.tobytes()), torch.tensor(MASK), torch.tensor(MASK).byte(),
        pd.Series(MASK), pa.array(MASK),
    ],
    "dictionary": [{1: True, 2: False}, {"year": 2020}],
    "function or a slice": [slice(5), lambda row_id: True],
    "nested": [[[1, 2], [3, 4]], [np.arange(2), np.arange(3)], [{1}, {2}]],
    "times, or have gaps": [np.array([1, 2], "M8[ns]"), np.ma.array([1, 2], mask=[0, 1])],
    "1.5 is not possible": [[1, 1.5]],
}  # fmt: skip


@pytest.mark.parametrize(("said", "ids"), [(k, v) for k, forms in NOT_IDS.items() for v in forms])
def test_what_is_no_set_of_ids_is_refused(index, said, ids):
    calls = (
        lambda: index.search(ROWS[:2], ids=ids),
        lambda: index.range_search(ROWS[:2], 1.0, ids=ids),
        lambda: index.filter(ids),
        lambda: index.remove(ids),
    )
    for call in calls:
        with pytest.raises(CatalystError, match=said):
            call()
    assert len(index) == 400


@pytest.mark.parametrize("ids", [np.array([[1, 2, 3], [10, 11, 12]]), np.array([[1], [10]])])
def test_a_row_of_ids_for_each_query_is_refused(index, ids):
    for form in (ids, torch.tensor(ids)):
        with pytest.raises(CatalystError, match="one set for all its queries"):
            index.search(ROWS[:2], ids=form)


def test_forms_of_a_set_of_ids(index):
    expected, ids = index.search(ROWS[:2], 3, ids=[5, 6, 7]), np.arange(5, 8)
    once = map(int, ids)
    forms = (
        range(5, 8),
        {5, 6, 7},
        dict.fromkeys(ids).keys(),
        ids[None],
        ids[:, None],
        ids.astype("u1"),
    )
    for form in (*forms, index.filter(index.filter(ids)), once, once, (n for n in ids)):
        assert_same(index.search(ROWS[:2], 3, ids=form), expected)
    list(used := (n for n in ids))
    with pytest.raises(CatalystError, match="used up"):
        index.remove(used)


def test_a_searchs_results_can_be_removed_with_their_padding(index, named):
    for each in (index, named):
        found = each.search(ROWS[:2], 5, ids=each.ids[:3])[1]
        assert len(each.search(ROWS[0], 5, ids=found[0])[1][0]) == 5
        with pytest.raises(CatalystError, match="-1"):
            each.reconstruct(found)
        assert each.remove(found) == 3 and each.remove(found[:, -1]) == 0


@pytest.mark.parametrize(
    ("ids", "said"),
    [
        ({"a", "b", "c", "d"}, "no order"),
        (np.arange(4).reshape(2, 2), "flat list"),
        (dict(enumerate("abcd")), "dictionary"),
    ],
)
def test_ids_that_go_with_rows_need_an_order(model, index, ids, said):
    for call in (Index(model).add, Index(model).upsert):
        with pytest.raises(CatalystError, match=said):
            call(ROWS[:4], ids)
    with pytest.raises(CatalystError, match=said):
        index.search(ROWS[0], rerank=ROWS[:4], rerank_ids=ids)


def test_iterators_are_read_once(model, named):
    codes, other = named.encode(ROWS[:5]), Index(model)
    assert_array_equal(named.decode(map(bytes, codes)), named.decode(codes))
    assert_array_equal(named.distances(iter(ROWS[0]), iter(codes)), named.distances(ROWS[0], codes))
    other.add(iter(ROWS), iter(NAMES))
    ids = iter(NAMES)
    for _ in range(2):
        found = other.search(iter(ROWS[:3]), rerank=ROWS, rerank_ids=ids)
        assert_same(found, named.search(ROWS[:3], rerank=ROWS))


@pytest.mark.parametrize(
    ("vectors", "said"),
    [
        ("vectors.npy", "read_vectors"),
        (ROWS[0, :8].tobytes(), "frombuffer"),
        ([memoryview(row.tobytes()) for row in ROWS[:, :8]], "frombuffer"),
        (dict(zip(NAMES, ROWS, strict=True)), "is a dict"),
        (np.ma.masked_less(ROWS, -2), "masked"),
        (pd.DataFrame(ROWS[:, 1:]).assign(key=range(7, 407)), "'key' of vectors counts the rows"),
        (iter(()), "used up"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_matrix_is_refused(index, vectors, said):
    with pytest.raises(CatalystError, match=said):
        index.add(vectors)


REFUSED = {
    "decoder='false'": lambda index: index.search(ROWS[0], decoder="false"),
    "decoder='no'": lambda index: index.range_search(ROWS[0], 1.0, decoder="no"),
    "verify='no'": lambda index: Index.load("a.index", verify="no"),
    "cache_decoded='off'": lambda index: setattr(index, "cache_decoded", "off"),
    "refine='false'": lambda index: fit(ROWS, refine="false"),
    "(?s)queries=.* give True or False": lambda index: index.model.transform(ROWS, queries=ROWS),
    "rerank=True": lambda index: index.search(ROWS[0], rerank=True),
    "Give both, or neither": lambda index: index.search(ROWS[0], rerank_ids=range(400)),
    "codes have 8 bytes": lambda index: index.decode({bytes(8), b"12345678"}),
    "model cannot be of the type str": lambda index: Index("a.index"),
    "Give index.model": lambda index: FrozenCatalyzer(index),
    "This index has rows": lambda index: build_shards(index, "parts", "shards"),
    "path cannot be of the type BytesIO": lambda index: index.save(io.BytesIO()),
    "Give a Recipe": lambda index: fit(ROWS, recipe={"seed": 1}),
    "Give a Run": lambda index: fit(ROWS, run="outputs/run"),
    "TrainingData.of": lambda index: build("pca+trellis", ROWS),
    "Give Lightning's": lambda index: Run(loggers="csv"),
    "it takes dout": lambda index: Recipe(model={"width": 3}),
    "look like a mask": lambda index: index.reconstruct(MASK.view(np.uint8)),
    "takes one id": lambda index: [1, 2] in index,
}


@pytest.mark.parametrize("said", REFUSED)
def test_other_arguments(index, said):
    with pytest.raises(CatalystError, match=said):
        REFUSED[said](index)


def test_a_recipe_takes_its_groups_as_dicts_and_keeps_an_iterator_of_callbacks():
    recipe = Recipe(model={"hidden": 8}, trainer={"max_epochs": 1, "callbacks": iter([1, 2])})
    assert recipe.model.hidden == 8 and recipe.trainer["callbacks"] == [1, 2]


def test_in(index, named):
    index.remove(3)
    named.remove("doc-3")
    named.add(ROWS[0], [key := uuid.uuid4()])
    assert all(each in index for each in (0, np.int32(399), torch.tensor(7)))
    assert all(each in named for each in ("doc-0", np.str_("doc-4"), key))
    assert not any(each in index for each in (3, 400, -1, "0"))
    assert not any(each in named for each in ("doc-3", "", 0))
    assert 0 not in Index(index.model)
