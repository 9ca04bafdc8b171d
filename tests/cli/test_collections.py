import csv
import datetime
import decimal
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from catalyst_lit import Collection
from catalyst_lit.cli.index import main
from tests.helpers import clusters, refused

VECTORS = clusters(400, 16)
PAYLOADS = [
    {
        "title": f"=é, {n}",
        "year": 2000 + n % 30,
        "zip": f"{n:05}",
        "new": n % 2 == 0,
        "score": n / 8,
    }
    for n in range(400)
]
TABLE = pd.DataFrame(PAYLOADS).assign(id=[f"d{n}" for n in range(400)], embedding=VECTORS.tolist())
WRITERS = {
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.reset_index(drop=True).to_feather(path),
    "csv": lambda table, path: table.to_csv(path),
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "json": lambda table, path: table.to_json(path, orient="records"),
}


def output(capsys, *arguments):
    capsys.readouterr()
    main([*arguments, "-q"])
    return capsys.readouterr().out


def payloads_of(path, *options):
    main(["build", path, "-o", "rows", "--collection", "-q", *options])
    with Collection("rows") as rows:
        return [row.payload for row in rows.get(rows.find())]


@pytest.mark.parametrize("suffix", WRITERS)
def test_the_other_columns_of_several_files_are_payloads(suffix):
    for n, part in enumerate((TABLE[:30], TABLE[30:50])):
        WRITERS[suffix](part, f"part-{n}.{suffix}")
    assert repr(payloads_of(f"part-*.{suffix}")) == repr(PAYLOADS[:50])


def test_a_table_with_a_column_for_each_dimension():
    table = pd.DataFrame(VECTORS[:20]).add_prefix("d").assign(year=2001, note=["a", ""] * 10)
    table.to_csv("rows.csv", index=False, sep=";", decimal=",")
    expected = [{"year": 2001, "note": "a"}, {"year": 2001}] * 10
    assert payloads_of("rows.csv", "--skip-columns", "year") == expected


def test_typed_and_nested_columns():
    day = datetime.datetime(2020, 1, 2, 3)
    columns = {
        "vector": VECTORS[:2].tolist(),
        "meta": [{"tags": ["a"], "price": decimal.Decimal("1.5")}, None],
        "at": pa.array([day, None], pa.timestamp("ns")),
        "raw": [b"\0", None],
        "gap": [float("nan"), 2.0],
    }
    pq.write_table(pa.table(columns), "rows.parquet")
    first = {"meta.tags": ["a"], "meta.price": 1.5, "at": "2020-01-02T03:00:00", "raw": "AA=="}
    assert payloads_of("rows.parquet") == [first, {"gap": 2.0}]


@pytest.mark.parametrize(
    "reply",
    [
        lambda v: {"model": "m", "data": [{"embedding": v[n], "of": {"n": n}} for n in range(3)]},
        lambda v: {"model": "m", "data": {"embedding": v[:3], "of": [{"n": n} for n in range(3)]}},
    ],
)
def test_rows_deep_inside_json(reply):
    Path("rows.json").write_text(json.dumps(reply(VECTORS.tolist())))
    found = payloads_of("rows.json", "--id-column", "none")
    assert found == [{"model": "m", "data.of.n": n} for n in range(3)]


def test_a_collections_whole_life(capsys):
    TABLE[:350].to_parquet("first.parquet")
    TABLE[340:].to_csv("more.csv", index=False)
    np.save("queries.npy", VECTORS[[25, 399]])
    main(["build", "first.parquet", "-o", "docs/", "--collection", "--metric", "cosine"])
    assert "'year' (numbers), 'zip' (text)" in capsys.readouterr().err
    assert "docs is unchanged" in refused(main, ["add", "docs", "more.csv"], capsys)
    assert "Added 50 rows and replaced 10 rows" in output(capsys, "upsert", "docs", "more.csv")
    where = ["--where", '{"year": {"$gte": 2025}}']
    hits = json.loads(output(capsys, "search", "docs", "queries.npy", "-k", "3", "--json", *where))
    assert [hit["query"] for hit in hits] == [0, 0, 0, 1, 1, 1]
    assert (hits[0]["id"], hits[0]["payload"]) == ("d25", PAYLOADS[25])
    assert all(hit["payload"]["year"] >= 2025 for hit in hits)
    output(capsys, "search", "docs", "queries.npy", "-k", "1", "--recall", "0.9", "-o", "hits.csv")
    last = list(csv.DictReader(Path("hits.csv").read_text("utf-8-sig").splitlines()))[-1]
    assert (last["id"], json.loads(last["payload"])) == ("d399", PAYLOADS[399])
    assert "Removed 65 rows" in output(capsys, "remove", "docs", *where)
    assert "did not hold 1" in output(capsys, "remove", "docs", "d0", "d25")
    output(capsys, "optimize", "docs", "--recall", "0.98")
    facts = json.loads(output(capsys, "info", "docs", "--json"))
    assert (facts["count"], facts["codes"]["count"], facts["recall"]) == (334, 334, 0.98)
    assert "codes: pca+trellis" in output(capsys, "info", "docs")


def test_plain_vectors_are_numbered_on(capsys):
    np.save("rows.npy", VECTORS[:5])
    assert payloads_of("rows.npy") == [{}] * 5
    output(capsys, "add", "rows", "rows.npy")
    output(capsys, "remove", "rows", "0")
    assert Collection("rows").find() == list(range(1, 10))


def test_keywords_updates_pages_and_copies(capsys):
    TABLE.to_parquet("rows.parquet")
    np.save("queries.npy", VECTORS[[7, 8]])
    Path("ids.txt").write_text("d7\nd37\nd9\n")
    output(capsys, "build", "rows.parquet", "-o", "docs", "--collection", "--text-fields", "zip")

    def found(*flags):
        hits = json.loads(output(capsys, "search", "docs", "--json", *flags))
        return [(hit["query"], hit["id"]) for hit in hits]

    assert found("--text", "00123", "--text", "00005") == [(0, "d123"), (1, "d5")]
    both = found("-k", "2", "queries.npy", "--text", "00123", "--text", "nothing")
    assert both[:3] == [(0, "d123"), (0, "d7"), (1, "d8")]
    assert found("queries.npy", "--max-distance", "0") == [(0, "d7"), (1, "d8")]
    assert len(found("queries.npy", "--ids", "ids.txt", "--group-by", "year")) == 2 * 2

    done = output(capsys, "update", "docs", "d1", "d2", "--payload", '{"title": "=new"}')
    assert done.startswith("Updated 2 rows")
    output(capsys, "update", "docs", "--where", '{"title": "=new"}', "--unset", "zip")
    with pytest.warns(UserWarning, match="No payload has the text field 'titel'"):
        output(capsys, "optimize", "docs", "--text-fields", "titel")
    output(capsys, "optimize", "docs", "--text-fields", "title, zip")
    assert found("--text", "new 00001") == [(0, "d1"), (0, "d2")]
    assert (
        output(capsys, "find", "docs", "--count", "--where", '{"zip": {"$exists": false}}') == "2\n"
    )
    assert output(capsys, "find", "docs", "--limit", "2", "--after", "d1").split() == [
        "id",
        "d10",
        "d100",
    ]

    output(capsys, "backup", "docs", "-o", "copy/")
    output(capsys, "export", "copy", "-o", "export.parquet")
    assert payloads_of("export.parquet") == [
        row.payload for row in Collection("docs").get(TABLE.id)
    ]


def test_refusals(capsys):
    np.save("rows.npy", VECTORS[:5])
    payloads_of("rows.npy")
    for command, fix in {
        "build rows.npy -o new --collection --bits 64": "--bits is not possible",
        "build rows.npy -o new --collection --seed 0": "--seed is not possible",
        "build rows.npy -o new --collection --no-refine": "--no-refine is not possible",
        "build rows.npy -o new --collection --sharded": "--sharded is not possible",
        "build rows.npy -o rows.npy --collection": "not a collection",
        "build rows.npy -o rows --collection": "has rows already",
        "build rows.npy -o rows/ --method pca+trellis": "overwrite a collection",
        "search rows rows.npy -o rows/collection.sqlite": "overwrite a collection",
        "search rows rows.npy --nprobe 3": "--nprobe is not possible",
        "search rows rows.npy --where {year:1}": "single quotes",
        "search rows rows.npy --where null": "give a dictionary",
        'search rows rows.npy --where {"a":{"$like":1}}': "operators among",
        "search rows rows.npy --recall 0.99": "run `optimize` with that recall",
        "search my.index rows.npy --where {}": "needs a collection",
        "search my.index --text word": "--text needs a collection",
        "search rows": "Give a file of queries",
        "search rows --text word": "--text-fields",
        "search rows rows.npy --text word": "once for each",
        "update rows 1 --payload [1]": "give a dictionary",
        "update rows 1": "one `payload`",
        "update rows 1 99 --unset n": "No row has the id 99",
        "update rows --unset n": "Say what to update",
        "find rows --after x": "ids are integers",
        "backup rows -o rows": "exists already",
        "backup my.index -o new": "backup needs a collection",
        "export rows -o rows/collection.sqlite": "overwrite a collection",
        "optimize my.index": "needs a collection",
        "upsert rows rows.npy": "has no ids",
        "remove rows --where {}": "Say what to remove",
        "eval rows rows.npy --base rows.npy": "in the place of an index",
        "merge rows rows -o both": "in the place of an index",
    }.items():
        assert fix in refused(main, command.split(), capsys), command
    assert not Path("new").exists() and len(Collection("rows")) == 5
