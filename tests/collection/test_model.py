"""Random writes, filters, refits, copies and restores, beside a dictionary and brute force."""

import random
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Collection
from catalyst_lit.collection import searching, tables, upkeep, view
from tests.collection.oracle import checked_overlap, passes, some_filter, some_payload
from tests.helpers import clusters, copies_of, restore, topic

# A handle remembers the rows of these from step to step.
LASTING = [{"n": {"$lt": 12}}, {"rare": {"$nin": [*range(30, 400)]}}]


def some_group(chance, step):
    """320 rows of a new topic or of near-duplicates, and 40 queries like them."""
    if chance.random() < 0.5:
        return np.split(topic(step, 360, width=16, rank=5) / 3, [320])
    return np.split(copies_of(clusters(1, 16, step)[0], 360, chance.choice([1e-3, 0.05])), [320])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The codes of")  # a backup names codes that are gone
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
    actions |= {"copy": 1, "restore": 1, "swap": 1}
    fixed = {8: "group", 24: "refit", 30: "copy", 33: "group", 41: "restore", 49: "refit"}
    fixed |= {55: "swap", 62: "group", 74: "refit"}
    groups, group_overlaps, copied = [], [], None
    for step in range(90):
        at, (action,) = chance.randrange(2), chance.choices([*actions], actions.values())
        action = fixed.get(step, action)
        action = "copy" if action in ("restore", "swap") and not copied else action
        rows, steps[action] = handles[at], steps[action] + 1
        ids = [name(n) for n in chance.sample(range(300 + 30 * step), chance.choice([1, 5, 200]))]
        if action in ("upsert", "group"):
            vectors = [next(pool) for _ in ids]
            if action == "group":
                ids = [name(n) for n in range(10_000 * step, 10_000 * step + 320)]
                vectors, queries = some_group(chance, step)
                groups.append((set(ids), queries))
            new = {
                i: (vector, some_payload(chance)) for i, vector in zip(ids, vectors, strict=True)
            }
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
        elif action == "copy":
            shutil.rmtree("copy", ignore_errors=True)
            shutil.copytree("rows", "copy")
            copied = [dict(expected)]
        elif action == "restore":
            restore("copy/collection.sqlite", "rows/collection.sqlite")
            expected = dict(copied[0])
        elif action == "swap":
            Path("rows").rename(f"before {step}")
            Path("copy").rename("rows")
            (expected,), copied = copied, None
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
        if action in ("due", "optimize", "refit", "restore", "swap"):
            for members, queries in groups:
                if len(members & expected.keys()) >= 200:
                    found = zip(rows.search(queries), queries, strict=True)
                    shares = [checked_overlap(h, expected, metric, q, 10) for h, q in found]
                    group_overlaps += [np.mean(shares)] * bool(codes)
    assert len(group_overlaps) > 5 and min(group_overlaps) >= 0.93
    assert steps.keys() > actions.keys() and len(models) > 2 and len(overlaps) > 100
    assert np.mean(overlaps) >= 0.95
