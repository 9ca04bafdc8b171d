"""Random writes, filters, refits and reopening, beside a dictionary and brute force."""

import random
from collections import Counter

import numpy as np
import pytest

from catalyst_lit import Collection
from catalyst_lit.collection import searching, tables, upkeep, view
from tests.collection.oracle import checked_overlap, passes, some_filter, some_payload
from tests.helpers import clusters

# A handle remembers the rows of these from step to step.
LASTING = [{"n": {"$lt": 12}}, {"rare": {"$nin": [*range(30, 400)]}}]


@pytest.mark.parametrize(("seed", "metric"), [(0, "l2"), (1, "cosine"), (2, "ip")])
def test_two_handles_follow_a_dictionary(seed, metric, monkeypatch):
    monkeypatch.setattr(upkeep, "FIRST_FIT", 400)
    monkeypatch.setattr(upkeep, "MOST_UNSAVED", 100)
    monkeypatch.setattr(tables, "VALUES_AT_ONCE", 16 * 90)
    monkeypatch.setattr(view, "MOST_HELD", 16 * 150)
    monkeypatch.setattr(searching, "FEW_ROWS", 20)
    monkeypatch.setattr(searching, "RARE", 0.15)
    chance, name = random.Random(seed), str if seed % 2 else int
    pool, expected = iter(clusters(40_000, 16, seed)), {}
    handles = [Collection("rows", metric, background=False) for _ in range(2)]
    overlaps, models, steps = [], set(), Counter()
    actions = {"upsert": 8, "remove": 2, "purge": 1, "due": 3, "optimize": 1, "reopen": 1}
    for step in range(90):
        at, (action,) = chance.randrange(2), chance.choices([*actions], actions.values())
        action = "refit" if step % 25 == 24 else action
        rows, steps[action] = handles[at], steps[action] + 1
        ids = [name(n) for n in chance.sample(range(300 + 30 * step), chance.choice([1, 5, 200]))]
        if action == "upsert":
            new = {row_id: (next(pool), some_payload(chance)) for row_id in ids}
            vectors, payloads = zip(*new.values(), strict=True)
            assert rows.upsert(vectors, ids, payloads) == len(new.keys() & expected.keys())
            expected = {i: row for i, row in expected.items() if i not in new} | new
        elif action == "remove":
            assert rows.remove(ids) == sum(bool(expected.pop(i, None)) for i in ids)
        elif action == "purge":
            where = {"$and": [some_filter(chance), {"n": {"$lt": 30}}]}
            gone = [i for i, (_, payload) in expected.items() if passes(payload, where)]
            assert rows.remove(where=where) == len([expected.pop(i) for i in gone])
        elif action == "due":
            upkeep.keep_up(rows._database)  # what the background runs
        elif action == "optimize":
            rows.optimize()
        elif action == "refit":
            rows.optimize(recall=0.95 + step / 4000)
        else:
            rows.close()
            handles[at] = Collection("rows", background=False)

        rows = chance.choice(handles)
        assert len(rows) == len(expected)
        for row_id, row in zip(ids[:9], rows.get(ids[:9]), strict=True):
            assert (row_id in rows) == (row_id in expected) == (row is not None)
            assert not row or (row.vector == expected[row_id][0]).all()
        where = some_filter(chance)
        assert rows.find(where) == [
            i for i, (_, payload) in expected.items() if passes(payload, where)
        ]
        codes = rows.info()["codes"]
        models.add(codes and codes["report"]["expected_rows"])
        for own in (None, where, some_filter(chance), *LASTING):
            query, k = next(pool), chance.choice([1, 10, 10, 70])
            hits = rows.search(query, k, where=own)
            overlap = checked_overlap(hits, expected, metric, query, k, own)
            assert codes or overlap == 1
            overlaps += [overlap] * bool(codes and hits)
    assert steps.keys() > actions.keys() and len(models) > 2 and len(overlaps) > 100
    assert np.mean(overlaps) >= 0.95
