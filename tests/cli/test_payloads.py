"""A table's other columns keep their meaning as payloads."""

import datetime
import json
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from catalyst_lit import Collection
from catalyst_lit.cli.index import main
from tests.helpers import refused

VECTORS = [[0.1, 0.2, 0.7], [0.9, -0.3, 0.4], [-0.5, 0.6, 0.8]]
BUILD = ["-o", "rows", "--collection", "-q"]


def csv(name, cells, ids="abc", mark=","):
    rows = zip(ids, (f'"{vector}"' for vector in VECTORS), cells, strict=True)
    Path(name).write_text(
        "".join(mark.join(row) + "\n" for row in [("id", "embedding", "x"), *rows])
    )
    return name


def parquet(name, cells, ids="abc"):
    pq.write_table(pa.table({"id": list(ids), "embedding": VECTORS, "x": cells}), name)
    return name


def stored(key="x"):
    rows = Collection("rows")
    return [row.payload.get(key) for row in rows.get(rows.find())]


def built(path, *options, key="x"):
    main(["build", path, *BUILD, *options])
    return stored(key)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["NA", "2.5", "3"], [None, 2.5, 3]),
        (["NaN", "null", "1e-7"], [None, None, 1e-7]),
        (["1E-5", "-1e+3", ".5"], [1e-5, -1000.0, 0.5]),
        (["3", "3.0", "inf"], [3, 3.0, sys.float_info.max]),
        (["0.5", "1700000000000000001", "-4"], [0.5, 1700000000000000001, -4]),
        (["TRUE", "NA", "false"], [True, None, False]),
        (["2024-01-01 08:00:00", "NA", ""], ["2024-01-01 08:00:00", None, None]),
        (["US", "NA", "DE"], ["US", "NA", "DE"]),
        (["007", "7", "8"], ["007", "7", "8"]),
        (["+4930123456", "5", "6"], ["+4930123456", "5", "6"]),
        (["1" * 20, "1" * 19 + "2", "3"], ["1" * 20, "1" * 19 + "2", "3"]),
        (['"    return x"', " b", '"1,5"'], ["    return x", " b", "1,5"]),
    ],
)
def test_the_cells_of_a_csv_file(cells, values):
    assert repr(built(csv("t.csv", cells))) == repr(values)


def test_a_padded_file_keeps_only_quoted_spaces():
    assert built(csv("t.csv", ['" a "', "b ", "c"], mark=", ")) == [" a ", "b", "c"]


@pytest.mark.parametrize("options", [[], ["--decimal", ","]])
def test_decimal_commas_beside_a_list_of_numbers(options):
    assert built(csv("t.csv", ["0,5", "19", "42,25"], mark=";"), *options) == [0.5, 19, 42.25]


def test_cells_that_one_reading_would_merge_need_their_type(capsys):
    path = csv("t.csv", ["3.1", "3.10", "3.2"])
    assert "both 3.1 and 3.10" in refused(main, ["build", path, *BUILD], capsys)
    assert "no column" in refused(main, ["build", path, *BUILD, "--types", "y=text"], capsys)
    assert "no boolean" in refused(main, ["build", path, *BUILD, "--types", "x=boolean"], capsys)
    assert not Path("rows").exists()
    assert built(path, "--types", "x=text") == ["3.1", "3.10", "3.2"]
    main(["upsert", "rows", csv("more.csv", ["3.9", "3.20", "4"]), "-q"])
    assert stored() == ["3.9", "3.20", "4"]


def test_a_column_has_one_type_in_all_files():
    csv("part-1.csv", ["55401", "60601", "73301"])
    csv("part-2.csv", ["04101", "55401", "73301"], "def")
    assert built("part-*.csv") == ["55401", "60601", "73301", "04101", "55401", "73301"]


def test_typed_files_that_disagree_need_the_type(capsys):
    parquet("part-1.parquet", [1, 2, 3])
    parquet("part-2.parquet", ["3", "4", None], "def")
    assert "number and text" in refused(main, ["build", "part-*.parquet", *BUILD], capsys)
    assert built("part-*.parquet", "--types", "x=number") == [1, 2, 3, 3, 4, None]


def test_an_upsert_cannot_change_a_columns_type(capsys):
    built(csv("t.csv", ["1", "2", "3"]))
    for path, problem in [
        (csv("word.csv", ["4", "unknown", "6"]), "also 'unknown'"),
        (csv("zip.csv", ["4", "04101", "6"]), "also '04101'"),
        (parquet("text.parquet", list("456")), "in the collection and in the new rows"),
    ]:
        assert problem in refused(main, ["upsert", "rows", path], capsys)
    assert stored() == [1, 2, 3]


def test_partition_columns():
    table = pa.table(
        {"id": list("abc"), "embedding": VECTORS, "x": [2023, 2024, 2024], "y": ["a/b", "c", None]}
    )
    pq.write_to_dataset(table, "lake", partition_cols=["x", "y"])
    assert built("lake") == [2023, 2024, 2024]
    rows = Collection("rows")
    assert [row.payload.get("y") for row in rows.get(list("abc"))] == ["a/b", "c", None]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (pa.array([0.1, 0.7, None], pa.float32()), [0.1, 0.7, None]),
        (pa.array([[{"s": 0.7}], [], None], pa.list_(pa.struct({"s": pa.float32()}))), [[{"s": 0.7}], [], None]),
        (pa.array([Decimal("19.99"), Decimal("3.00"), None]), [19.99, 3.0, None]),
        (pa.array([Decimal(2**62 + 1), Decimal(1), None]), [2**62 + 1, 1, None]),
        (pa.array([Decimal("0.12345678901234567890"), None, None]), ["0.12345678901234567890", None, None]),
        (pa.array([2**64 - 1, 1, None], pa.uint64()), [str(2**64 - 1), "1", None]),
        (pa.array([1, 1000, None], pa.timestamp("ns", "UTC")),
         ["1970-01-01T00:00:00.000000001+00:00", "1970-01-01T00:00:00.000001+00:00", None]),
    ],
)  # fmt: skip
def test_typed_columns_arrive_whole(cells, values):
    assert repr(built(parquet("t.parquet", cells))) == repr(values)


def test_a_map_gets_dotted_keys():
    cells = pa.array([[("lang", "en")], [("lang", "de")], []], pa.map_(pa.string(), pa.string()))
    assert built(parquet("t.parquet", cells), key="x.lang") == ["en", "de", None]


def test_a_record_is_filtered_alike_from_a_file_and_from_python():
    payload = {"meta": {"year": 2020, "score": 0.7, "by": [{"name": "x"}]}}
    Path("t.jsonl").write_text(json.dumps({"id": "10", "embedding": [1.5, 0]} | payload) + "\n")
    built("t.jsonl")
    payload["meta"]["score"] = np.float32(0.7)
    (rows := Collection("rows")).upsert([1, 0], ["11"], payload)
    for where in ({"meta.year": 2020}, {"meta.score": {"$gte": 0.7}}, {"meta.by.name": "x"}):
        assert rows.find(where) == ["10", "11"]


def test_a_key_that_is_both_dotted_and_nested_is_refused(capsys):
    Path("t.jsonl").write_text('{"embedding": [1.5, 0], "a.b": 1, "a": {"b": 2}}\n')
    assert "two values under the key 'a.b'" in refused(main, ["build", "t.jsonl", *BUILD], capsys)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Denver", None])
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_times_compare_as_instants(form, zone):
    start = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
    times = pd.Series([start + datetime.timedelta(hours=h) for h in (-1, 0, 9.0001)]).dt.tz_convert(
        zone
    )
    built(parquet("t.parquet", times) if form == "parquet" else csv("t.csv", map(str, times)))
    rows = Collection("rows")
    for instant in (
        start.isoformat(),
        "2024-01-01",
        "2024-01-01T09:00+09:00",
        "2023-12-31 19:00:00.0-0500",
    ):
        assert rows.find({"x": {"$gte": instant}}) == ["b", "c"]
        assert rows.find({"x": {"$gt": instant}}) == ["c"] and rows.find({"x": instant}) == ["b"]
    assert rows.find({"x": {"$lt": "2024"}}) == ["a"]
