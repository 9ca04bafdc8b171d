"""Files and folders as databases, data lakes and other libraries write them."""

import base64
import hashlib
import json
import string
import struct
import uuid
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, read_vectors
from tests.helpers import clusters, python, read_vectors_and_ids

ROWS = clusters(60, 8)
WHOLE = np.random.default_rng(0).integers(200, size=(60, 8))


def table(rows=ROWS):
    return pa.table({"embedding": list(rows)})


@pytest.mark.parametrize("rows", [ROWS, WHOLE], ids=["fractions", "whole"])
@pytest.mark.parametrize("place", [0, 3, 8])
@pytest.mark.parametrize(
    "numbers", [700_001 + np.arange(60), 7 + 3 * np.arange(60), -np.arange(60)]
)
@pytest.mark.parametrize("name", ["a.tsv", "a.txt", "a.parquet"])
def test_a_counting_column_is_recognised_anywhere(rows, place, numbers, name):
    values = np.insert(rows.astype(float), place, numbers, axis=1)
    if name == "a.parquet":
        pd.DataFrame(values).rename(columns=str).to_parquet(name)
    else:
        np.savetxt(name, values, "%.9g", "\t" if name == "a.tsv" else " ")
    try:
        vectors, ids = read_vectors_and_ids(name)
    except CatalystError as error:
        assert f"column {place} holds numbers but may not be part" in str(error)
        assert read_vectors(name, skip_columns="none").shape == (60, 9)
        vectors, ids = read_vectors_and_ids(name, id_column=place)
    assert_array_equal(vectors, rows)
    assert list(map(int, ids)) == numbers.tolist()


@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary(), pa.binary(32)])
@pytest.mark.parametrize("column", ["embedding", "data"])
def test_blobs_of_float32(kind, column):
    keys = [uuid.UUID(bytes=hashlib.md5(row).digest()) for row in ROWS]
    columns = {
        "id": pa.array([key.bytes for key in keys], pa.binary(16)),
        "hash": [hashlib.sha256(row).digest() for row in ROWS],
        column: pa.array([row.tobytes() for row in ROWS], kind),
    }
    pq.write_table(pa.table(columns), "a.parquet")
    vectors, ids = read_vectors_and_ids("a.parquet")
    assert_array_equal(vectors, ROWS)
    assert ids == list(map(str, keys))


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "<f2"])
def test_blobs_of_other_numbers_are_refused(dtype):
    blobs = [row.astype(dtype).tobytes() for row in clusters(20, 256)]
    pq.write_table(pa.table({"embedding": blobs}), "a.parquet")
    with pytest.raises(CatalystError, match="not little-endian float32"):
        read_vectors("a.parquet")


def delta_table():
    """Its first version is overwritten, and its second has two partitions."""
    write_deltalake(
        "lake", table(ROWS[::-1]).append_column("year", [["0"] * 60]), partition_by="year"
    )
    years = ["1"] * 40 + ["2 b"] * 20
    write_deltalake("lake", table().append_column("year", [years]), mode="overwrite")
    return DeltaTable("lake")


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("path", ["lake", "lake/**/*.parquet", "link"])
def test_a_delta_tables_removed_files_are_not_read(path, checkpoint):
    lake = delta_table()
    Path("link").symlink_to("lake")
    if checkpoint:
        lake.create_checkpoint()
        Path(f"lake/_delta_log/{0:020}.json").unlink()
    assert_array_equal(read_vectors(path), ROWS)
    assert_array_equal(read_vectors("lake/year=2%20b"), ROWS[40:])


def mark_rows_as_deleted(lake):
    """Commit a deletion vector for row 3, as an inline Roaring bitmap."""
    lines = Path(f"lake/_delta_log/{1:020}.json").read_text().splitlines()
    file = next(
        action["add"]
        for action in map(json.loads, lines)
        if "year=1" in action.get("add", {}).get("path", "")
    )
    bitmap = struct.pack("<iqiIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 3)
    text = zmq_z85(bitmap)
    vector = {
        "storageType": "i",
        "pathOrInlineDv": text,
        "sizeInBytes": len(bitmap),
        "cardinality": 1,
    }
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    actions = [
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        {"remove": {"path": file["path"], "dataChange": True}},
        {"add": file | {"deletionVector": vector}},
    ]
    Path(f"lake/_delta_log/{2:020}.json").write_text("\n".join(map(json.dumps, actions)))


def zmq_z85(data):
    """Z85 is base 85 with another alphabet."""
    plain = (
        string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~"
    )
    z85 = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"
    return base64.b85encode(data, pad=True).decode().translate(str.maketrans(plain, z85))


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (mark_rows_as_deleted, "removed rows inside its files"),
        (lambda lake: Path(lake.file_uris()[0]).unlink(), "lacks its file part-"),
        (lambda _: Path(f"lake/_delta_log/{1:020}.json").write_text('{"add": {}}'), "damaged"),
    ],
)
def test_a_delta_table_that_cannot_be_read_whole_is_refused(spoil, said):
    spoil(delta_table())
    with pytest.raises(CatalystError, match=said):
        read_vectors("lake")


@pytest.mark.parametrize("path", ["lake", "lake/data", "lake/data/*.parquet"])
@pytest.mark.parametrize(
    ("kind", "marker"),
    [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_other_lakes_are_refused(kind, marker, path):
    for file in (Path("lake", marker), Path("lake/data/a.parquet")):
        file.parent.mkdir(parents=True)
        pq.write_table(table(), file)
    with pytest.raises(CatalystError, match=f"table of {kind}.*Export"):
        read_vectors(path)


def test_a_folder_with_hives_partitions():
    columns = (
        table()
        .append_column("year", [np.arange(60) // 30])
        .append_column("day", [np.arange(60) // 5])
    )
    pq.write_to_dataset(columns, "hive", ["year", "day"])
    Path("hive/_temporary").mkdir()
    pq.write_table(table(), "hive/_temporary/a.parquet")
    assert_array_equal(read_vectors("hive"), ROWS)


@pytest.mark.parametrize("kind", [pa.list_, pa.list_view, pa.large_list_view])
def test_an_arrow_stream_without_its_end_marker(kind):
    columns = pa.table({"embedding": pa.array(ROWS.tolist(), kind(pa.float32()))})
    with pa.ipc.new_stream("a.arrows", columns.schema) as stream:
        stream.write_table(columns, 25)
    Path("a.arrows").write_bytes(Path("a.arrows").read_bytes()[:-8])
    assert_array_equal(read_vectors("a.arrows"), ROWS)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_the_first_version_of_feather():
    pyarrow.feather.write_feather(pd.DataFrame(ROWS).add_prefix("d"), "a.feather", version=1)
    assert_array_equal(read_vectors("a.feather"), ROWS)


def test_hdf5_with_an_array_type():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("vectors", (60,), np.dtype(("f4", 8)))[:] = ROWS
    assert_array_equal(read_vectors("a.h5"), ROWS)


def test_hdf5_with_a_plugins_filter():
    import hdf5plugin

    with h5py.File("a.h5", "w") as file:
        file.create_dataset("vectors", data=np.tile(ROWS, (9, 1)), **hdf5plugin.Zstd())
    read = "from catalyst_lit import read_vectors; print(read_vectors('a.h5').shape)"
    assert python("-c", read).stdout.strip() == "(540, 8)"
    without = python("-c", f"import sys; sys.modules['hdf5plugin'] = None; {read}")
    assert "pip install hdf5plugin" in without.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "options", [{"header": 0}, {"id_column": True}, {"key": ["a", "b"]}, {"skip_columns": {"a": 1}}]
)
def test_options_of_another_meaning_are_refused(options):
    np.savetxt("a.csv", ROWS, delimiter=",")
    with pytest.raises(CatalystError, match="is not possible"):
        read_vectors("a.csv", **options)


@pytest.mark.parametrize("skipped", [range(2), {0, 1}, np.arange(2), iter("01")])
def test_columns_to_skip_in_any_collection(skipped):
    np.savetxt("a.csv", ROWS, delimiter=",")
    assert_array_equal(read_vectors("a.csv", skip_columns=skipped), ROWS[:, 2:])
