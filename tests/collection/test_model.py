"""Random writes, searches, refits, copies and restores, beside a dictionary and brute force."""

import random
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Collection
from catalyst_lit.cli.index import main
from catalyst_lit.collection import collection, keywords, searching, tables, upkeep, view, writing
from tests.collection.oracle import (
    bm25,
    checked_overlap,
    distances,
    passes,
    some_filter,
    some_payload,
    some_text,
)
from tests.helpers import clusters, copies_of, restore, topic

# A handle remembers the rows of these from step to step.
LASTING = [{"n": {"$lt": 12}}, {"rare": {"$nin": [*range(30, 400)]}}]


def some_group(chance, step):
    """320 rows of a new topic or of near-duplicates, and 40 queries like them."""
    if chance.random() < 0.5:
        return np.split(topic(step, 360, width=16, rank=5) / 3, [320])
    return np.split(copies_of(clusters(1, 16, step)[0], 360, chance.choice([1e-3, 0.05])), [320])


def some_fields(chance):
    """Fields for an update. None has a dot, so it merges as a dictionary does."""
    fields = some_payload(chance)
    return {key: fields[key] for key in fields if "." not in key and chance.random() < 0.4}


def contents(rows):
    return {row.id: (row.vector.tobytes(), repr(row.payload)) for row in rows.rows()}


def check_lists(rows, expected, where, chance):
    ids = [i for i, (_, payload) in expected.items() if passes(payload, where)]
    assert rows.find(where) == ids and rows.count(where) == len(ids)
    ids, limit, start = sorted(ids), chance.choice([0, 1, 30]), chance.randrange(len(ids) + 2)
    assert rows.find(where, limit, start) == ids[start:][:limit]
    if expected:
        after = chance.choice([*expected])
        assert rows.find(where, limit, after=after) == [i for i in ids if i > after][:limit]
    assert [(row.id, row.payload) for row in rows.rows(where)] == [(i, expected[i][1]) for i in ids]


def check_keywords(rows, expected, metric, query, where, chance):
    text, k = some_text(chance, 5), chance.choice([1, 10, 40])
    scores = {i: s for i, s in bm25(expected, text).items() if passes(expected[i][1], where)}
    hits = rows.search(text=text, k=k, where=where)
    best = sorted(scores.values(), reverse=True)[:k]
    assert [-hit.distance for hit in hits] == pytest.approx(best), (text, where)
    assert [scores[hit.id] for hit in hits] == pytest.approx(best)
    assert [hit.payload for hit in hits] == [expected[hit.id][1] for hit in hits]

    both = rows.search(query, k, text=text, where=where)
    count = sum(passes(payload, where) for _, payload in expected.values())
    assert len({hit.id for hit in both}) == len(both) == min(k, count)
    assert all(hit.payload == expected[hit.id][1] and passes(hit.payload, where) for hit in both)
    true = distances(metric, query, [expected[hit.id][0] for hit in both])
    assert np.allclose([hit.distance for hit in both], true, rtol=1e-4, atol=1e-5)
    if k == 40 and hits:
        assert hits[0].id in [hit.id for hit in both] or -hits[0].distance < 1


def narrowed_overlaps(rows, expected, metric, query, where, ids, chance):
    """Search among some ids, within a distance and by groups. Each must serve the overlap."""
    among = {i: expected[i] for i in ids if i in expected}
    hits = rows.search(query, where=where, ids=ids)
    overlaps = [checked_overlap(hits, among, metric, query, 10, where)]
    if hits:
        hits, limit = rows.search(query, where=where, ids=ids), chance.choice(hits).distance
        within = rows.search(query, where=where, ids=ids, max_distance=limit)
        assert within == [hit for hit in hits if hit.distance <= limit]

    key, firsts = chance.choice(["tag", "n", "rare"]), {}
    own = [i for i, (_, payload) in expected.items() if passes(payload, where)]
    for at in distances(metric, query, [expected[i][0] for i in own]).argsort():
        firsts.setdefault(expected[own[at]][1].get(key, ("alone", at)), own[at])
    hits = rows.search(query, where=where, group_by=key)
    groups = {hit.payload.get(key, ("alone", hit.id)) for hit in hits}
    assert len(groups) == len(hits) == min(10, len(firsts))
    assert all(hit.id in own for hit in hits) and hits == sorted(hits, key=lambda h: h.distance)
    best = [*firsts.values()][:10]
    return [*overlaps, np.mean([hit.id in best for hit in hits] or [1])]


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
    monkeypatch.setattr(writing, "EDITS_KEPT", 30)
    monkeypatch.setattr(keywords, "RARE_ROWS", 20)
    monkeypatch.setattr(collection, "PAGE", 150)
    chance, name = random.Random(seed), str if seed % 2 else int
    pool, expected = iter(clusters(40_000, 16, seed)), {}
    handles = [Collection("rows", metric, text_fields="text", background=False) for _ in range(2)]
    reader = Collection("rows", read_only=True)
    overlaps, models, steps = [], set(), Counter()
    actions = {"upsert": 16, "remove": 2, "purge": 1, "due": 3, "optimize": 1, "reopen": 1}
    actions |= {"copy": 1, "restore": 1, "swap": 1}
    actions |= {"update": 3, "update some": 2, "same vectors": 2, "backup": 1, "export": 0}
    fixed = {8: "group", 24: "refit", 30: "copy", 33: "group", 41: "restore", 49: "refit"}
    fixed |= {55: "swap", 62: "group", 74: "refit"}
    fixed |= {20: "backup", 64: "export", 36: "same vectors", 45: "update some", 58: "purge"}
    fixed |= {66: "reopen", 70: "optimize", 80: "remove", 84: "due", 86: "update"}
    groups, group_overlaps, narrowed, copied = [], [], [], None
    for step in range(110):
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
        elif action in ("update", "same vectors"):
            new = {i: some_fields(chance) for i in ids if i in expected}
            unsaved, vectors = rows.info()["unsaved_rows"], [expected[i][0] for i in new]
            if action == "update":
                assert rows.update([*new], [*new.values()]) == len(new)
                new = {i: expected[i][1] | fields for i, fields in new.items()}
            else:
                assert rows.upsert(vectors, [*new], [*new.values()]) == len(new)
            assert rows.info()["unsaved_rows"] == unsaved
            expected |= {i: (expected[i][0], payload) for i, payload in new.items()}
        elif action == "update some":
            where = {"$and": [some_filter(chance), {"n": {"$lt": chance.choice([2, 30])}}]}
            fields, key = some_fields(chance), chance.choice(["tag", "text", "absent"])
            new = {
                i: (vector, {n: own for n, own in payload.items() if n != key} | fields)
                for i, (vector, payload) in expected.items()
                if passes(payload, where)
            }
            assert rows.update(where=where, payload=fields, unset=key) == len(new)
            expected |= new
        elif action == "backup":
            shutil.rmtree("copy", ignore_errors=True)
            reader.backup("copy")
            copied = [dict(expected)]
        elif action == "export":
            rows.export("rows.parquet")
            main(["build", "rows.parquet", "-o", "built", "--collection", "-q"])
            with Collection("built", metric, read_only=True) as built:
                assert contents(built) == contents(rows) and built.find() == rows.find()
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

        rows = chance.choice([*handles, reader])
        assert len(rows) == len(expected)
        for row_id, row in zip(ids[:9], rows.get(ids[:9]), strict=True):
            assert (row_id in rows) == (row_id in expected) == (row is not None)
            assert not row or (row.vector == expected[row_id][0]).all()
        where = some_filter(chance)
        check_lists(rows, expected, where, chance)
        check_lists(rows, expected, None, chance)
        check_keywords(rows, expected, metric, next(pool), chance.choice([None, where]), chance)
        codes = rows.info()["codes"]
        models.add(codes and codes["report"]["expected_rows"])
        for own in (None, where, some_filter(chance), *LASTING):
            query, k = next(pool), chance.choice([1, 10, 10, 70])
            hits = rows.search(query, k, where=own)
            overlap = checked_overlap(hits, expected, metric, query, k, own)
            assert codes or overlap == 1
            overlaps += [overlap] * bool(codes and hits)
        own = chance.choice([None, where])
        shares = narrowed_overlaps(rows, expected, metric, next(pool), own, ids, chance)
        assert codes or shares == [1, 1]
        narrowed += [shares] * bool(codes)
        if action in ("due", "optimize", "refit", "restore", "swap"):
            for members, queries in groups:
                if len(members & expected.keys()) >= 200:
                    found = zip(rows.search(queries), queries, strict=True)
                    shares = [checked_overlap(h, expected, metric, q, 10) for h, q in found]
                    group_overlaps += [np.mean(shares)] * bool(codes)
    assert len(group_overlaps) > 5 and min(group_overlaps) >= 0.93
    assert steps.keys() > actions.keys() and len(models) > 2 and len(overlaps) > 100
    assert np.mean(overlaps) >= 0.95 and (np.mean(narrowed, axis=0) >= 0.95).all()
