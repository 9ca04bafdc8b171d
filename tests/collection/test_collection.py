import contextlib
import datetime
import pickle
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from catalyst_lit import CatalystError, Collection, Hit, Index
from catalyst_lit.collection import searching, upkeep
from tests.collection.oracle import checked_overlap
from tests.helpers import DATA, clusters, copies_of, overlap, told


@pytest.fixture
def small():
    with Collection("small") as rows:
        rows.upsert(np.eye(3), ["a", "b", "c"], [{"n": 1}, {"n": 2}, None])
        yield rows


def filled(vectors, metric="l2", payloads=None):
    rows = Collection("rows", metric, background=False)
    rows.add(vectors, payloads=payloads)
    rows.optimize()
    return rows


def ids_of(found):
    return np.array([[hit.id for hit in hits] for hits in found])


def test_it_starts_empty():
    with Collection("a/b ?#%é/", "cosine") as rows:
        assert (len(rows), rows.search([1, 2]), rows.get([1]), rows.find()) == (0, [], [None], [])
        assert rows.remove(["x"]) == rows.upsert([], []) == 0 and rows.info()["dim"] is None
        rows.optimize()
        rows.upsert([3, 4], "one", {"year": np.int64(2020), "tags": ("a", np.float32(0.5))})
        payload = {"year": 2020, "tags": ["a", 0.5]}
        assert rows.search([6, 8]) == [Hit("one", pytest.approx(0, abs=1e-6), payload)]
        assert len(rows.search([[6, 8]])[0]) == 1 and rows.search(np.empty((0, 2))) == []
        assert pickle.loads(pickle.dumps(rows)).get("one")[0].vector.tolist() == [3, 4]
    assert Collection("a/b ?#%é").metric == "cosine"
    with pytest.raises(CatalystError, match="is closed"):
        len(rows)


def test_add_numbers_on_and_never_uses_a_number_again():
    rows = Collection("rows")
    assert rows.add(np.eye(2)) == [0, 1] and rows.id_kind == "auto"
    assert rows.add([1, 1], [7]) == [7] and rows.remove(7) == 1 and rows.add([1, 2]) == [8]


def test_close_rows_far_from_the_origin_are_told_apart():
    vectors = (5000 + np.random.default_rng(0).random((900, 2))).astype("f")
    (rows := Collection("rows")).add(vectors)
    assert overlap(ids_of(rows.search(vectors[:30])), vectors - 5000, vectors[:30] - 5000) == 1


ONE = [[1, 1, 1]]
REFUSALS = [
    (lambda r: r.upsert([[1, 1]], ["x"]), "dimension 2, not 3"),
    (lambda r: r.upsert([[1, 1, np.nan]], ["a"]), "NaN"),
    (lambda r: r.upsert(ONE, [1]), "ids are strings"),
    (lambda r: r.upsert(ONE, None), "id None"),
    (lambda r: r.upsert(ONE * 2, ["x", "x"]), r"'x' is used twice. Give each vector its own\.$"),
    (lambda r: r.upsert(ONE * 2, ["x"]), "1 ids for 2"),
    (lambda r: r.add(ONE * 2, ["x", "a"]), "'a' is there already"),
    (lambda r: r.upsert(ONE * 2, ["a", "x"], [{}]), "1 payloads for 2"),
    (lambda r: r.upsert(ONE * 2, ["a", "x"], {"n": [1, 2]}), "a dictionary for each"),
    (lambda r: r.upsert(ONE, ["a"], pd.DataFrame({"n": [1]})), "to_dict"),
    (lambda r: r.upsert(ONE * 2, ["a", "x"], [{}, "text"]), "payload of 'x': it is a str"),
    (lambda r: r.upsert(ONE, ["a"], [{1: 2}]), "key 1 is not text"),
    (lambda r: r.upsert(ONE, ["a"], [{"n": float("nan")}]), "JSON has no nan"),
    (lambda r: r.upsert(ONE, ["a"], [{"n": 2**64}]), "64 bits"),
    (lambda r: r.upsert(ONE, ["a"], [{"n": "\ud800"}]), "not Unicode"),
    (lambda r: r.upsert(ONE, ["a"], [{"n": datetime.date.today()}]), "isoformat"),
    (lambda r: r.remove(), "either ids"),
    (lambda r: r.remove(where={}), "either ids"),
    (lambda r: r.remove(["a"], where={"n": 1}), "either ids"),
    (lambda r: r.remove([1]), "ids are strings"),
    (lambda r: r.get(["\ud800"]), "not Unicode"),
    (lambda r: r.search([1, 1]), "dimension 2, not 3"),
    (lambda r: r.search([1, 1, np.inf]), "infinite"),
    (lambda r: r.search("text"), "give numbers"),
    (lambda r: r.search(ONE, 0), "k=0"),
    (lambda r: r.search(ONE, recall=0.99), r"`optimize` with that recall"),
    (lambda r: r.search(), "needs a query vector"),
    (lambda r: r.search(ONE, text=["a"]), "one string as `text`"),
    (lambda r: r.search(text="a"), "no text fields.*text_fields="),
    (lambda r: r.search(text="a", max_distance=1), "Give a query too"),
    (lambda r: r.search(ONE, max_distance="near"), "give a number"),
    (lambda r: r.search(ONE, max_distance=np.nan), "give a number"),
    (lambda r: r.search(ONE, group_by=["n"]), "one key"),
    (lambda r: r.search(ONE, ids=[1]), "ids are strings"),
    (lambda r: r.update(["a", "x"], [{"n": 5}, {"n": 6}]), "No row has the id 'x'"),
    (lambda r: r.update(["a", "b"], [{"n": 5}, {"n": np.nan}]), "payload of 'b'"),
    (lambda r: r.update(["a", "a"], [{"n": 5}, {"n": 6}]), "used twice"),
    (lambda r: r.update(["a", "b"], [{"n": 5}]), "1 payloads for 2"),
    (lambda r: r.update(["a"]), "takes `payloads`"),
    (lambda r: r.update(["a"], [{"n": 5}], payload={"n": 6}), "takes `payloads`"),
    (lambda r: r.update(where={"n": 1}, payloads=[{"n": 5}]), "takes `payloads`"),
    (lambda r: r.update(where={}, payload={"n": 5}), "either ids"),
    (lambda r: r.update(["a"], unset=[1]), "keys of the payloads"),
    (lambda r: r.find(limit=-1), "limit=-1"),
    (lambda r: r.find(after=1), "ids are strings"),
    (lambda r: r.find(after=["a", "b"]), "takes one id"),
    (lambda r: r.backup("small"), "exists already"),
    (lambda r: r.export("small/collection.sqlite"), "would overwrite a collection"),
    (lambda r: Collection("other", create=False), "no collection at other"),
    (lambda r: Collection("other", read_only=True), "no collection at other"),
    (lambda r: Collection("other", text_fields=[None]), "keys of the payloads"),
    (lambda r: Collection("small", "ip"), "has metric='l2'"),
    (lambda r: Collection("small", recall=0.9), "has recall=0.95"),
    (lambda r: Collection("other", "dot"), "metric='dot' is unknown"),
    (lambda r: Collection("small/collection.sqlite"), "not a collection"),
    (lambda r: Collection(DATA / "v11" / "shards"), "Index.load"),
    (lambda r: Index.load("small"), "Open it with Collection"),
]


def test_a_refused_call_names_the_fix_and_changes_nothing(small):
    for call, fix in REFUSALS:
        with pytest.raises(CatalystError, match=fix):
            call(small)
        assert [(hit.id, hit.payload) for hit in small.search([3, 2, 1])] == [
            ("a", {"n": 1}), ("b", {"n": 2}), ("c", {}),
        ]  # fmt: skip
    assert not Path("other").exists()


def nested(depth):
    return {"n": 1, "$or": [{"m": 1}, nested(depth - 1)]} if depth else {"n": {"$nin": [2, 3]}}


def test_bad_filters_are_refused(small):
    for where, fix in [
        ("n = 1", "give a dictionary"),
        ({"n": {"gte": 1}}, "operators among"),
        ({"n": {}}, "operators among"),
        ({"$not": {"n": 1}}, "stands where"),
        ({"n": [1, 2]}, r"\$in takes a list"),
        ({"n": {"$in": "ab"}}, r"give \$in a list"),
        ({"n": {"$gt": None}}, "numbers or texts"),
        ({"n": {"$gt": 1, "$lt": "b"}}, "numbers or texts"),
        ({"n": {"$gt": "x" * 101}}, "100 characters"),
        ({"n": {"$contains": 1}}, r"give \$contains a text"),
        ({"n": {"$exists": "no"}}, "True or False"),
        ({"$or": []}, "one or more"),
        ({"$and": [{}]}, "give a dictionary"),
        ({"n": {"$in": range(30_001)}}, "30,000 values"),
        ({"$or": [{"n": n} for n in range(501)]}, "500 comparisons"),
        (nested(11), "10 deep"),
    ]:
        with pytest.raises(CatalystError, match=fix):
            small.search(ONE, where=where)


def test_the_largest_filters_work():
    rows = Collection("rows")
    rows.add(np.arange(900)[:, None], payloads=[{"n": n % 3} for n in range(900)])
    wide = {"$or": [{"n": 1 - n} for n in range(0, 1000, 2)]}
    for where in (nested(10), wide, {"n": {"$in": np.arange(1, -29_000, -2)}}):
        assert [hit.id for hit in rows.search([0], 2, where=where)] == [1, 4]
        assert len(rows.find(where)) == 300


def test_keys_and_values_stay_data(small):
    texts = ["'; DROP TABLE rows; --", '" OR 1=1', "?", "%", "$.n", "a\0", "1"]
    small.upsert(ONE * 7, [f"'{n}" for n in range(7)], [{f" {t}": t} for t in texts])
    for n, text in enumerate(texts):
        assert small.find({f" {text}": text}) == [f"'{n}"] and not small.find({"n": text})


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_k_rows_are_found_however_few_pass_and_wherever_they_lie(metric):
    vectors, queries = clusters(6000), clusters(12, seed=1)
    ranks = vectors[:, 0].argsort().argsort().tolist()
    payloads = [{"far": rank, "n": n} for n, rank in enumerate(ranks)]
    rows, expected = (
        filled(vectors, metric, payloads),
        dict(enumerate(zip(vectors, payloads, strict=True))),
    )
    queries[:, 0] = vectors[:, 0].max()
    for key in ("far", "n"):
        for where in ({key: {"$lt": count}} for count in (3, 60, 300, 3000)):
            found = zip(rows.search(queries, where=where), queries, strict=True)
            shares = [checked_overlap(h, expected, metric, q, 10, where) for h, q in found]
            assert np.mean(shares) >= 0.93, where


def test_rows_behind_many_removed_ones_are_found():
    vectors = clusters(3000)
    rows, order = filled(vectors), np.square(vectors - vectors[0]).sum(axis=1).argsort()
    for gone in (20, 1200):
        rows.remove(order[:gone])
        found = set(ids_of([rows.search(vectors[0])])[0])
        assert len(found) == 10 and found <= set(order[gone:][:20])
    before = rows.info()["bytes"]
    rows.optimize()
    assert rows.info()["codes"]["count"] == 1800 and rows.info()["bytes"] < before
    rows.remove(rows.find())
    assert rows.search(vectors[0]) == []
    rows.optimize()
    assert rows.info()["codes"] is None and not list(rows.path.glob("codes-*"))


@pytest.mark.slow
def test_it_refits_when_it_has_grown_or_new_rows_fit_badly():
    rows, fits = Collection("rows", background=False), []
    odd = clusters(2100, centroids=1)[:, ::-1]
    for new in (*np.split(clusters(17_000), [3999, 4000, 5500, 15_000]), odd[:2000]):
        rows.add(new)
        upkeep.keep_up(rows._database)
        fits.append((rows.info()["fitted_rows"], rows.info()["unsaved_rows"]))
    assert fits == [(0, 3999), (4000, 0), (4000, 0), (4000, 0), (17_000, 0), (19_000, 0)]
    assert len(list(rows.path.glob("codes-*"))) == 1 and not upkeep.keep_up(rows._database)
    vectors = np.vstack([clusters(17_000), odd[:2000]])
    assert overlap(ids_of(rows.search(odd[2000:])), vectors, odd[2000:]) >= 0.95
    assert overlap(ids_of(rows.search(odd[2000:], recall=0.5)), vectors, odd[2000:]) > 0.4


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_zeros_copies_and_far_rows(metric):
    vectors = clusters(1500)
    vectors[:20], vectors[20:300], vectors[300] = 0, vectors[20], 1e4 * vectors[300]
    rows, expected = filled(vectors, metric), {n: (v, {}) for n, v in enumerate(vectors)}
    queries = [*vectors[[0, 20, 300]], *clusters(20, seed=1)]
    shares = [checked_overlap(rows.search(q), expected, metric, q, 10) for q in queries]
    assert np.mean(shares) >= 0.95 and len(rows.search(queries[3], 10**9)) == 1500


def test_rows_that_no_model_fits_are_searched_exactly():
    (rows := Collection("rows", background=False)).add(np.ones((4000, 4)))
    with pytest.warns(UserWarning, match="the fit failed.*same vector"):
        upkeep.keep_up(rows._database)
    assert len(rows.search([1, 0, 0, 0])) == 10 and not upkeep.keep_up(rows._database)


@pytest.mark.parametrize("harm", ["deleted", "cut off", "flipped", "from later"])
def test_lost_codes_are_made_again_from_the_originals(harm):
    vectors = clusters(700)
    filled(vectors[:600]).close()
    shard = next(Path("rows").glob("codes-*/*.shard"))
    if harm == "deleted":
        shutil.rmtree(shard.parent)
    elif harm == "from later":
        shutil.copy("rows/collection.sqlite", "earlier")
        filled(vectors[600:]).close()
        shutil.copy("earlier", "rows/collection.sqlite")
    else:
        data = bytearray(shard.read_bytes())
        data[len(data) // 2] ^= 1
        shard.write_bytes(data if harm == "flipped" else data[:-100])
    rows = Collection("rows", background=False)
    with pytest.raises(CatalystError, match=r"`optimize` makes new ones"):
        rows.info(verify=True)
    with told() as warnings:
        assert rows.search(vectors[5])[0].id == 5
    assert len(warnings) == 1
    rows.optimize()
    assert rows.info(verify=True)["codes"]["count"] == 600 and rows.search(vectors[5])[0].id == 5


@pytest.mark.parametrize(
    ("change", "fix"),
    [
        ("PRAGMA user_version = 4", "Upgrade catalyst-lit"),
        ("PRAGMA application_id = 0", "not a catalyst-lit collection"),
        ("UPDATE rows SET vector = x'00'", "damaged"),
        ("UPDATE rows SET payload = '{'", "damaged"),
        ("DROP TABLE rows", "damaged"),
        (None, "damaged"),
    ],
)
def test_another_or_a_damaged_file_is_refused(small, change, fix):
    small.close()
    if change:
        sqlite3.connect("small/collection.sqlite", isolation_level=None).execute(change)
    else:
        Path("small/collection.sqlite").write_bytes(b"junk" * 999)
    with pytest.raises(CatalystError, match=fix):
        Collection("small").search(ONE)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_hits_are_the_same_without_the_extension(metric, monkeypatch):
    vectors = clusters(60, 19)
    vectors[0], vectors[1] = 0, vectors[2] * (1 + 1e-6)
    (rows := Collection("rows", metric)).add(vectors, payloads=[{"n": n} for n in range(60)])
    native = rows.search(vectors[:5], 30)
    monkeypatch.setattr(searching, "native", lambda: None)
    for own, other in zip(native, rows.search(vectors[:5], 30), strict=True):
        assert own == [Hit(i, pytest.approx(d, rel=1e-6, abs=1e-20), p) for i, d, p in other]


def test_a_full_disk_loses_nothing(small):
    with small._database.transaction() as (sql, _):
        sql.execute("PRAGMA max_page_count = 20")
    with pytest.raises(CatalystError, match="Free some space"):
        small.upsert(ONE, ["a"], [{"text": "x" * 200_000}])
    assert small.get("a")[0].payload == {"n": 1}


def test_a_collection_of_version_1_opens_whole():
    """It has codes, a removed row, a replaced one and some that have no codes."""
    shutil.copytree(DATA / "v12/collection", "rows")
    vectors = np.load(DATA.parents[1] / "catalyst_lit/vectors/sample/base.npy")[:330, :16]
    expected = {f"row {n}": (vectors[n], {"n": n, "even": n % 2 == 0}) for n in range(1, 330)}
    expected["row 1"] = vectors[0], {"text": "é" * 120, "tags": ["a", None]}
    with Collection("rows", "cosine", 0.9, background=False) as rows:
        facts = rows.info(verify=True)
        assert (facts["count"], facts["unsaved_rows"], facts["codes"]["count"]) == (329, 11, 320)
        assert {row.id: row.payload for row in rows.get(rows.find())} == {
            row_id: payload for row_id, (_, payload) in expected.items()
        }
        for where in (
            None,
            {"even": True},
            {"text": "é" * 120},
            {"tags": None},
            {"n": {"$gt": 300}},
        ):
            hits = rows.search(vectors[0], where=where)
            assert checked_overlap(hits, expected, "cosine", vectors[0], 10, where) >= 0.9
        rows.upsert(vectors[5], ["new"])
        rows.optimize()
        assert rows.info()["codes"]["count"] == 330


def test_the_migration_of_version_1_files_nested_values_and_times():
    shutil.copytree(DATA / "v12/collection", "rows")
    payload = '{"meta":{"lang":"en"},"at":"2024-01-01T09:00:00+09:00"}'
    with contextlib.closing(sqlite3.connect("rows/collection.sqlite")) as sql, sql:
        sql.execute("UPDATE rows SET payload = ? WHERE id = 'row 7'", (payload,))
    with Collection("rows") as rows:
        assert rows.find({"meta.lang": "en", "at": "2024-01-01T00:00Z"}) == ["row 7"]
        rows.search(np.ones(16))  # which has the background check its codes
    facts = Collection("rows").info(verify=True)
    assert (facts["format_version"], facts["unsaved_rows"], facts["count"]) == (3, 0, 329)


def test_a_collection_of_version_2_opens_whole():
    """Its codes have marks for 200 near-duplicates, and leave two far rows to the exact search."""
    base = np.load(DATA.parents[1] / "catalyst_lit/vectors/sample/base.npy")[:301, :16]
    vectors = np.vstack([base[:300], copies_of(base[300], 200, 1e-3), base[:1] + 9000.0]).astype(
        "f"
    )
    expected = {n: (vector, {"meta": {"n": n}}) for n, vector in enumerate(vectors)}
    with Collection(shutil.copytree(DATA / "v13/collection", "rows"), background=False) as rows:
        facts = rows.info(verify=True)
        assert (facts["count"], facts["unsaved_rows"], facts["float_rows"]) == (501, 0, 2)
        assert rows.find({"meta.n": {"$gte": 0}}) == [*range(501)]
        for query in vectors[[5, 330, 450, 500]]:
            assert checked_overlap(rows.search(query), expected, "l2", query, 10) == 1
