"""An index that changes: against a dictionary, from several threads, and at what cost."""

import itertools
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Index, ShardedIndex, fit
from catalyst_lit.search import snapshot
from catalyst_lit.search.io import folder, index_file
from catalyst_lit.search.kinds import kind_of
from catalyst_lit.search.model import LinearModel
from catalyst_lit.workers import Workers

POOL = 300
KINDS = {"auto": int, "int": lambda n: (n - 40) * 7, "wide": lambda n: n << 28, "str": "é{}".format}
rows = st.integers(0, POOL - 1)
numbers = st.lists(st.integers(0, 150), unique=True, max_size=8) | st.builds(
    lambda first, count: list(range(first, first + count)), st.integers(0, 100), st.integers(1, 90)
)


@pytest.fixture(scope="module")
def models(model, residual_model, sift):
    return {
        "lattice": replace(model, decoder=None),
        "trellis": fit(sift, 96, method="pca+trellis", verbose=False).model,
        "residuals": replace(residual_model, decoder=None),
        "stages": fit(
            sift[:1500], 400, method="pca+trellis@2stages", cells=24, verbose=False
        ).model,
        "flat stages": fit(sift[:1500], 600, method="pca+trellis", verbose=False).model,
    }


@pytest.fixture(params=["lattice", "trellis", "residuals", "stages", "flat stages"])
def each(request, models):
    return models[request.param]


def exact_distances(model, vectors):
    """From each to each, as docs/index.md defines them."""
    points, queries = model.quantizer.reconstruct(model.encode(vectors)), vectors
    if isinstance(model, LinearModel):
        own = model.catalyzer
        points = own.mean + own.scale * points @ own.layers[0].weight
    else:
        queries = model.embed_queries(vectors)
    return np.square(queries[:, None] - points, dtype=np.float64).sum(axis=2)


class Machine(RuleBasedStateMachine):
    path = "my.index"

    def __init__(self, model, vectors, exact):
        super().__init__()
        self.vectors, self.exact, self.index = vectors, exact, Index(model)
        self.held, self.saved, self.filters, self.next_id = {}, None, [], 0

    @initialize(kind=st.sampled_from(list(KINDS)))
    def start(self, kind):
        self.kind = kind
        self.add(list(range(50, 110)), 0)

    def opened(self):
        return Index.load(self.path)

    def ids(self, some):
        return [KINDS[self.kind](number) for number in some]

    def put(self, method, ids, first, *given):
        chosen = (first + np.arange(len(ids))) % POOL
        result = method(self.vectors[chosen], *given)
        self.held |= zip(ids, chosen.tolist(), strict=True)
        return result

    @rule(some=numbers, first=rows)
    def add(self, some, first):
        if self.kind == "auto":
            self.put(self.index.add, range(self.next_id, self.next_id + len(some)), first)
            self.next_id += len(some)
        elif self.held.keys() & (ids := self.ids(some)):
            with pytest.raises(CatalystError, match="twice"):
                self.put(self.index.add, ids, first, ids)
        else:
            self.put(self.index.add, ids, first, ids)

    @rule(some=numbers, first=rows)
    def upsert(self, some, first):
        there = len(self.held.keys() & (ids := self.ids(some)))
        assert self.put(self.index.upsert, ids, first, ids) == there
        self.next_id = max([self.next_id, *(number + 1 for number in some)])

    @rule(some=numbers)
    def remove(self, some):
        gone = [self.held.pop(one) for one in self.ids(some) if one in self.held]
        assert self.index.remove(self.ids(some)) == len(gone)

    @precondition(lambda self: len(self.held) >= 8)
    @rule(cells=st.integers(1, 8))
    def partition(self, cells):
        self.index.partition(None if self.index.model.cells else cells)

    @rule()
    def save(self):
        self.index.save(self.path)
        self.saved = dict(self.held), self.next_id

    @precondition(lambda self: self.saved)
    @rule()
    def load(self):
        self.index, self.held, self.next_id = self.opened(), *self.saved
        self.held = dict(self.held)

    @rule(some=numbers)
    def prepare_filter(self, some):
        self.filters = [*self.filters[-1:], (self.index.filter(self.ids(some)), self.ids(some))]

    @rule(query=rows, k=st.integers(1, 70), some=st.none() | numbers)
    def search(self, query, k, some):
        ids = None if some is None else self.ids(some)
        self.check(query, k, ids, ids, nprobe=99)

    @precondition(lambda self: self.held)
    @rule(query=rows, share=st.floats(0, 1))
    def search_a_range_and_read_back(self, query, share):
        ids, own = list(self.held), self.exact[query, list(self.held.values())]
        radius, margin = float(np.quantile(own, share)), 1e-3 * self.exact.mean()
        found = self.index.range_search(self.vectors[query], radius, nprobe=99)[2].tolist()
        inside, near = (
            {ids[n] for n in np.flatnonzero(own < radius + m)} for m in (-margin, margin)
        )
        assert len(found) == len(set(found)) and inside <= set(found) <= near
        if self.index.model.front.keeps_distances:
            codes = self.index.encode(self.vectors[[self.held[one] for one in ids[:3]]])
            assert_allclose(self.index.reconstruct(ids[:3]), self.index.decode(codes), atol=1e-3)

    @invariant()
    def agrees(self):
        assert len(self.index) == len(self.held)
        assert sorted(self.index.ids.tolist()) == sorted(self.held)
        self.check(len(self.held) % POOL, 5, None, None, nprobe=99)
        if self.index.info()["stages"] == 2:
            self.check(11, 5, None, None, nprobe=None)
        for prepared, ids in self.filters:
            self.check(7, 5, prepared, ids, nprobe=99)
            self.check(7, 5, prepared, ids, nprobe=1)

    def check(self, query, k, given, ids, nprobe):
        passing = self.held.keys() if ids is None else self.held.keys() & ids
        distances, found = self.index.search(self.vectors[query], k, ids=given, nprobe=nprobe)
        count, found = min(k, len(passing)), found[0].tolist()
        assert len(passing & set(found[:count])) == count and set(found[count:]) <= {-1}
        own = self.exact[query, [self.held[one] for one in found[:count]]]
        # Two stages take the query in 16 bits.
        tolerance = (3e-4 if kind_of(self.index.model).stages == 2 else 1e-5) * self.exact.mean()
        assert_allclose(distances[0, :count], own, atol=tolerance)
        if nprobe == 99:
            best = np.sort(self.exact[query, [self.held[one] for one in passing]])[:k]
            assert_allclose(own, best, atol=tolerance)


class InShards(Machine):
    path = "shards/"

    @initialize(kind=st.sampled_from(list(KINDS)), lists=st.booleans())
    def start(self, kind, lists):
        self.kind = kind
        self.add([*range(80, 110), *range(50, 80)], 0)
        if lists and not self.index.model.cells:
            self.partition(5)
        self.cut(3)
        self.load()

    @rule(count=st.integers(1, 5))
    def cut(self, count):
        self.index.save(self.path, shards=count)
        self.save()


class OnRay(InShards):
    """To start actors takes seconds, so one ShardedIndex gets the rows of each load."""

    served = None

    def opened(self):
        OnRay.served = self.served if self.served is not None else ShardedIndex(self.path)
        loaded = Index.load(self.path)
        self.served._snapshot, self.served._seen = loaded._snapshot, loaded._seen
        return self.served


def run_machine(machine, model, sift, monkeypatch, examples):
    for name, value in (("SMALL_SEGMENT", 2), ("GROWTH", 2), ("MOST_RECENT", 4)):
        monkeypatch.setattr(snapshot, name, value)  # so that small indexes take every path
    monkeypatch.setattr(folder, "MOST_CHANGED", 1)
    exact = exact_distances(model, sift[:POOL])
    run_state_machine_as_test(
        lambda: machine(model, sift[:POOL], exact),
        settings=settings(
            max_examples=examples // kind_of(model).stages, stateful_step_count=30,
            derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck),
        ),
    )  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(("machine", "examples"), [(Machine, 30), (InShards, 16)])
def test_any_sequence_of_calls_agrees_with_a_dictionary_and_an_exact_scan(
    each, sift, monkeypatch, machine, examples
):
    run_machine(machine, each, sift, monkeypatch, examples)


@pytest.mark.slow
def test_any_sequence_of_calls_agrees_on_ray_too(models, sift, monkeypatch):
    with Workers(count=2).connected():
        try:
            for model in models.values():
                run_machine(OnRay, model, sift, monkeypatch, 4)
        finally:
            served, OnRay.served = OnRay.served, None
        assert len(served.process_ids()) == 3
        served.close()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["int", "str"])
def test_two_threads_see_each_update_of_a_third_whole_or_not_at_all(each, sift, kind):
    """Ten rows are replaced by ten copies of another, and groups of five come and go."""
    index, done, searched = Index(each), threading.Event(), [0, 0]

    def ids(first, count):
        return [KINDS[kind](number) for number in range(first, first + count)]

    index.add(sift[:300], ids(0, 300))
    index.upsert(sift[[0] * 10], ids(0, 10))
    groups = [ids(first, 5) for first in range(1000, 1015, 5)]

    def update():
        for turn in itertools.count(1):
            index.upsert(sift[[turn % 300] * 10], ids(0, 10))
            index.add(sift[400:405], groups[turn % 3])
            index.remove(groups[(turn - 1) % 3])
            if turn % 25 == 0:
                index.save("my.index") if turn % 50 or each.cells else index.partition(4)
            if (turn >= 100 and min(searched) >= 100) or done.is_set():
                return

    def search(number):
        seen = set()
        while not done.is_set():
            distances, found = index.search(sift[500], 330, nprobe=99)
            by_id = dict(zip(found[0].tolist(), distances[0].tolist(), strict=True))
            assert len(by_id) - 1 == (found != -1).sum() and by_id.keys() >= set(ids(0, 300))
            assert np.ptp([by_id[one] for one in ids(0, 10)]) == 0
            assert all(len(by_id.keys() & group) in (0, 5) for group in groups)
            seen.add(by_id[ids(0, 1)[0]])
            searched[number] += 1
        assert len(seen) > 3

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            jobs = [pool.submit(search, 0), pool.submit(search, 1), pool.submit(update)]
            for job in jobs:
                job.add_done_callback(lambda _: done.set())
    finally:
        sys.setswitchinterval(interval)
    for job in jobs:
        job.result()


@pytest.mark.parametrize("kind", ["auto", "int", "str"])
def test_updates_and_filtered_searches_copy_nothing_of_a_large_file(models, sift, kind):
    count, index, name = 120_000, Index(models["trellis"]), KINDS[kind]
    index.add(np.tile(sift, (20, 1)), None if kind == "auto" else list(map(name, range(count))))
    index.partition(8)
    index.save("my.index")
    index = Index.load("my.index")
    half = index.filter(list(map(name, range(0, count, 2))))

    def cycle(number):
        index.add(sift[number], None if kind == "auto" else [name(count + number)])
        index.upsert(sift[number], [name(100 + number)])
        index.search(sift[number], ids=half)
        assert index.remove([name(number)]) == 1

    cycle(0)  # the first one makes the table that finds an id's row
    tracemalloc.start()
    for number in range(1, 20):
        cycle(number)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < count  # a byte for each row


@pytest.mark.parametrize("kind", ["int", "str"])
def test_save_wins_back_the_space_of_removed_rows(each, sift, kind):
    whole, small, ids = Index(each), Index(each), list(map(KINDS[kind], range(2000)))
    whole.add(sift[:2000], ids)
    whole.remove(ids[1500:])
    small.add(sift[:1500], ids[:1500])
    whole.save("whole.index")
    small.save("small.index")
    one, other = (
        index_file.open_index_file(f"{name}.index", True, False)[1] for name in ("whole", "small")
    )
    assert {n: own.nbytes for n, own in one.items()} == {n: own.nbytes for n, own in other.items()}
    spare = Path("whole.index").stat().st_size - Path("small.index").stat().st_size
    assert abs(spare) <= index_file.ALIGNMENT  # the header's checksums differ in their digits


@pytest.mark.parametrize(("last", "size"), [(2**31 - 1, 4), (2**31, 8), (-(2**31) - 1, 8)])
def test_an_id_takes_four_bytes_while_all_fit(each, sift, last, size):
    index, ids = Index(each), [*range(5, 104), last]
    index.add(sift[:100], ids)
    index.save("my.index")
    assert (
        len(bytes(index_file.open_index_file("my.index", True, False)[1]["labels"])) == 100 * size
    )
    assert_array_equal(np.sort(Index.load("my.index").ids), sorted(ids))


def test_a_filter_that_few_rows_pass_still_finds_k(each, sift):
    index = Index(each)
    index.add(sift[:3000])
    index.partition(24)
    far = np.square(sift[:3000] - sift[4000]).sum(axis=1).argsort()[-1200:]
    for ids in (far[-10:], far):
        found = index.search(sift[4000], 10, ids=index.filter(ids), nprobe=1)[1]
        assert np.isin(found, ids).all()


def test_a_refused_upsert_changes_nothing(index, sift):
    before = index.search(sift[:5], 3)
    for vectors, ids, message in (
        (sift[8:10], [1, 1], "twice"), (sift[8:10], ["a", "b"], "integers"),
        (sift[8:10] * [[1], [np.nan]], [1, 2], "row 1"), (sift[8:10], None, "ids"),
    ):  # fmt: skip
        with pytest.raises(CatalystError, match=message):
            index.upsert(vectors, ids)
    assert_array_equal(index.search(sift[:5], 3), before)
