"""Updates, pages, groups and the filters that a handle remembers."""

import numpy as np

from catalyst_lit import Collection
from catalyst_lit.collection import where
from tests.helpers import clusters


def filled(count, payload_of, codes=False):
    rows = Collection("rows", background=False)
    rows.add(clusters(count, 8), payloads=[payload_of(n) for n in range(count)])
    if codes:
        rows.optimize()
    return rows


def steps_of(rows, call):
    """Count hundreds of SQLite's instructions, which no other work on the machine changes."""
    steps = []
    with rows._database.transaction() as (sql, _):
        sql.set_progress_handler(lambda: steps.append(1), 100)
    call()
    sql.set_progress_handler(None, 0)
    return len(steps)


def test_an_update_merges_fields_and_reaches_into_dictionaries():
    rows = filled(2, lambda n: {"n": n, "meta": {"lang": "en", "year": 2020}, "flat.key": 1})
    rows.update([0], [{"meta.lang": "de", "flat.key": 2, "new": None}], unset=["meta.year", "n"])
    rows.update([1], payload={"meta": {"lang": "fr"}})
    assert [row.payload for row in rows.rows()] == [
        {"meta": {"lang": "de"}, "flat.key": 2, "new": None},
        {"n": 1, "meta": {"lang": "fr"}, "flat.key": 1},
    ]
    assert not rows.count({"$or": [{"meta.lang": "en"}, {"meta.year": {"$exists": True}}]})
    assert rows.find({"new": {"$exists": True}}) == rows.find({"n": {"$exists": False}}) == [0]


def test_contains_reads_a_whole_text_as_it_was_written():
    texts = ["x" * 200 + 'say "hi"\n', "2024-01-01T09:00:00+09:00", "100%", "Insulin"]
    rows = filled(4, lambda n: {"text": texts[n], "other": "insulin"})
    for part, found in {'"hi"\n': [0], "+09:00": [1], "%": [2], "insulin": [], "text": []}.items():
        assert rows.find({"text": {"$contains": part}}) == found


def test_writes_between_pages_skip_and_repeat_no_row():
    rows, seen, page = filled(100, lambda n: {}), [], [None]
    while page := rows.find(limit=7, after=page[-1]):
        seen += page
        if len(seen) % 2:
            rows.remove(page)
        else:
            rows.upsert(np.ones((len(page), 8)), page)
    assert seen == [*range(100)]


def test_a_page_costs_the_same_wherever_it_lies():
    rows = filled(20_000, lambda n: {"odd": n % 2, "rare": n % 5000})
    whole = steps_of(rows, rows.find)
    for own in (None, {"odd": 1}, {"rare": 4999}, {"odd": {"$ne": 1}}):
        first, last = (
            steps_of(rows, lambda own=own, n=n: rows.find(own, 20, after=n)) for n in (0, 19_900)
        )
        assert max(first, last) < whole / 20


def test_a_filter_is_worked_out_once_and_follows_updates(monkeypatch):
    rows, query = filled(3000, lambda n: {"a": n % 50, "b": n // 50}, codes=True), np.zeros(8)
    filters = {"a": 1, "b": 1}, {"a": {"$nin": range(1, 50)}, "b": {"$nin": range(1, 60)}}
    assert [[hit.id for hit in rows.search(query, where=own)] for own in filters] == [[51], [0]]
    monkeypatch.setattr(where, "if_few", None)  # to list the rows again would now fail
    rows.update([51, 0, 9], [{"a": 0, "b": 0}, {"a": 7}, {"a": 1, "b": 1}])
    assert [[hit.id for hit in rows.search(query, where=own)] for own in filters] == [[9], [51]]


def test_groups_are_found_behind_one_that_has_most_rows():
    rows = Collection("rows", background=False)
    docs = [0] * 2990 + [1, 1, [2, 3], 3, None, None, True, "1"]
    rows.add(np.arange(3000)[:, None], payloads=[{"doc": doc} for doc in docs] + [{}, {}])
    found = [hit.id for hit in rows.search([0], 20, group_by="doc")]
    assert found == [0, 2990, 2992, 2994, 2996, 2997, 2998, 2999]
    assert [hit.id for hit in rows.search([0], group_by="doc", max_distance=2991**2)] == [0, 2990]


def test_no_ids_find_nothing():
    rows = filled(5, lambda n: {})
    assert rows.search(np.zeros(8), ids=[]) == rows.search(np.zeros(8), ids=[99]) == []
