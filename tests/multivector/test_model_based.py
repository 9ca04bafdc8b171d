"""Random updates, filters and reloads, beside a dictionary of documents and brute-force MaxSim."""

import functools

import numpy as np
import pytest

from catalyst_lit import MultiVectorIndex
from catalyst_lit.search import snapshot
from tests.multivector.topics import brute_force, documents, queries

POOL, ASKED = documents(600), queries(40)


@functools.cache
def fitted():
    """Return a model, and what each document decodes to when it is coded alone."""
    model = MultiVectorIndex.fit(POOL, verbose=False).model
    return model, [model.vectors_of(model.encode(own)) for own in POOL]


def check(results, asked, held, complete=True):
    """Every result has its true score. If the search is `complete`, they are the best."""
    for scores, found, query in zip(*results, asked, strict=True):
        true = dict(zip(held, brute_force([query], held.values())[0], strict=True))
        count = min(len(scores), len(held))
        assert len(set(found[:count])) == count and (found[count:] == -1).all()
        np.testing.assert_allclose(scores[:count], [true[i] for i in found[:count]], atol=2e-3)
        if complete:
            np.testing.assert_allclose(
                scores[:count], sorted(true.values())[::-1][:count], atol=2e-3
            )


@pytest.mark.parametrize("name", [int, str, lambda n: 2**40 - n])
@pytest.mark.parametrize("seed", range(3))
def test_against_brute_force(seed, name, monkeypatch):
    monkeypatch.setattr(snapshot, "SMALL_SEGMENT", 4)
    monkeypatch.setattr(snapshot, "MOST_RECENT", 6)
    monkeypatch.setattr("catalyst_lit.multivector.documents.TOKENS_AT_ONCE", 100)
    (model, decoded), random = fitted(), np.random.default_rng(seed)
    index, held, most_segments = MultiVectorIndex(model), {}, 0

    def some_ids(most):
        return [name(n) for n in random.choice(400, random.integers(most + 1), False).tolist()]

    lasting = index.filter(allowed := some_ids(200))
    for _ in range(60):
        action = random.choice(["add", "upsert", "upsert", "remove", "remove", "reload"])
        ids = some_ids(random.choice([2, 10, 200]))
        ids = [i for i in ids if i not in held] if action == "add" else ids
        rows, known = random.integers(len(POOL), size=len(ids)), len(held.keys() & ids)
        if action == "remove":
            assert index.remove(ids) == known
            held = {i: own for i, own in held.items() if i not in ids}
        elif action == "reload":
            index.save("my.index")
            index = MultiVectorIndex.load("my.index", mmap=bool(random.integers(2)))
        else:
            assert (getattr(index, action)((POOL[row] for row in rows), ids) or 0) == known
            held |= {i: decoded[row] for i, row in zip(ids, rows, strict=True)}

        assert sorted(index.ids) == sorted(held) and len(index) == len(held)
        assert index.info()["tokens"] == sum(map(len, held.values()))
        most_segments = max(most_segments, len(index._documents._snapshot.segments))
        asked, k, wanted = [ASKED[random.integers(40)]], int(random.integers(1, 12)), some_ids(150)
        passing = [{i: held[i] for i in own if i in held} for own in (wanted, allowed)]
        check(index.search(asked, k, shortlist=400), asked, held)
        check(index.search(asked, k, ids=wanted, shortlist=400), asked, passing[0])
        check(index.search(asked, k, ids=lasting, shortlist=400), asked, passing[1])
        check(index.rerank(asked, [wanted], k), asked, passing[0])
        check(index.search(asked, k, nprobe=1, shortlist=k), asked, held, complete=False)
        check(index.search(asked, k, ids=wanted, nprobe=1, shortlist=k), asked, passing[0], False)
        for i in list(held)[-2:]:  # the lists lead to the newest documents too
            np.testing.assert_allclose(index.reconstruct([i])[0], held[i], atol=1e-6)
            if len(held[i]) > 10:
                best = index.search(held[i], 1, nprobe=2, shortlist=4)[0][0, 0]
                assert best == pytest.approx(len(held[i]), abs=0.2)
    assert most_segments > 1
