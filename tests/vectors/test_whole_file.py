"""A reading has to account for the whole file. Each case here is after a public bug report."""

import base64
import json
import uuid
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import torch
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, read_vectors
from catalyst_lit.vectors.splits import from_files
from tests.helpers import mutations, read_vectors_and_ids

X = np.random.default_rng(0).normal(size=(12, 8)).round(4).astype(np.float32)
LISTS = X.astype(float).round(4).tolist()
IDS, NUMBERS = [f"doc-{i}" for i in range(12)], list(range(100, 112))
UUIDS = [uuid.UUID(int=977 * i + 1) for i in range(12)]
TOKENS = [[101, 2000 + i, 102] for i in range(12)]
RECORDS = [{"id": name, "embedding": row} for name, row in zip(IDS, LISTS, strict=True)]
WIDE = pd.DataFrame(X).add_prefix("d")


def joined(row, separator=","):
    return separator.join(map(str, row))


def encoded(row):
    return base64.b64encode(np.float32(row).tobytes()).decode()


def lines(line, header="", rows=LISTS):
    """`line` makes one of the number of a row, and that row."""
    text = "".join(f"{line(i, row)}\n" for i, row in enumerate(rows))
    return lambda path: path.write_text(f"{header}\n" * bool(header) + text)


def json_lines(record):
    return lines(lambda i, row: json.dumps(record(i, row)))


def document(value, **settings):
    return lambda path: path.write_text(json.dumps(value, **settings))


def parquet(**columns):
    return lambda path: pq.write_table(pa.table(columns), path)


def hdf5(**arrays):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(arrays)

    return write


def arrow_stream(path, records=RECORDS):
    table = pa.Table.from_pylist(records)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


def saved_dataset(folder, listed=True):
    folder.mkdir(parents=True)
    names = [f"data-0000{n}-of-00002.arrow" for n in (0, 1)]
    arrow_stream(folder / names[0], RECORDS[:5])
    arrow_stream(folder / names[1], RECORDS[5:])
    arrow_stream(folder / "cache-7f.arrow")
    state = {"_data_files": [{"filename": name} for name in names]} if listed else {}
    (folder / "state.json").write_text(json.dumps(state))
    (folder / "dataset_info.json").write_text("{}")


def word2vec(end):
    rows = [f"{name} ".encode() + row.tobytes() + end for name, row in zip(IDS, X, strict=True)]
    return lambda path: path.write_bytes(b"12 8\n" + b"".join(rows))


def batch_reply(i, row):
    body = {"data": [{"index": 0, "embedding": row}], "usage": {"total_tokens": 9}}
    return {"id": f"req-{i}", "custom_id": IDS[i], "response": {"body": body}}


def printed(i, row):
    return f'{IDS[i]},"{np.array2string(np.float32(row), max_line_width=30)}"'


COUNTED = "id,n_tokens,embedding"
SPEECH = {4: '"A speech starts', 9: 'and it ends."'}
READ = {
    "tab then commas.tsv": (lines(lambda i, r: f"{IDS[i]}\t{joined(r)}"), IDS),
    "tab then spaces.tsv": (lines(lambda i, r: f"{IDS[i]}\t{joined(r, ' ')}"), IDS),
    "comma then spaces.txt": (lines(lambda i, r: f"{IDS[i]},{joined(r, ' ')}"), IDS),
    "space then commas.txt": (lines(lambda i, r: f"{IDS[i]} {joined(r)}"), IDS),
    "number then bars.csv": (lines(lambda i, r: f"{100 + i},{joined(r, '|')}"), list(map(str, NUMBERS))),
    "stray quotes.tsv": (lines(lambda i, r: f"{IDS[i]}\t{SPEECH.get(i, 'plain')}\t{r}"), IDS),
    "stray quotes last.tsv": (lines(lambda i, r: f"{IDS[i]}\t{r}\t{SPEECH.get(i, 'plain')}"), IDS),
    "scalars.csv": (lines(lambda i, r: f'{IDS[i]},{11 + i},"{list(np.float32(r))}"', COUNTED), IDS),
    "tensors.csv": (lines(lambda i, r: f'{IDS[i]},9,"{torch.tensor(r, requires_grad=True)}"', COUNTED), IDS),
    "no brackets.csv": (lines(lambda i, r: f'{IDS[i]},{11 + i},"{joined(r)}"', COUNTED), IDS),
    "no quotes.csv": (lines(lambda i, r: f"{IDS[i]},{11 + i},{r}", COUNTED), IDS),
    "nested.csv": (lines(lambda i, r: f'{IDS[i]},"{[r]}"', "id,embedding"), IDS),
    "printed.csv": (lines(printed, "id,embedding"), IDS),
    "long text.csv": (lines(lambda i, r: '"{}","{}"'.format("Tea, 2 cups.\n" * 500, r), "text,embeddings"), None),
    "row numbers.csv": (lambda p: np.savetxt(p, np.c_[np.arange(12), X], delimiter=","), None),
    "savetxt.csv": (lambda p: np.savetxt(p, X, delimiter=",", header=joined(WIDE)), None),
    "savetxt.txt": (lambda p: np.savetxt(p, X, header=f"Run 12, 8 wide\n{joined(WIDE, ' ')}"), None),
    "arxiv.csv": (lines(lambda i, r: f"arXiv:2101.{i:05},{joined(r)}"), [f"arXiv:2101.{i:05}" for i in range(12)]),
    "index.csv": (lambda p: WIDE.set_axis(NUMBERS).to_csv(p), list(map(str, NUMBERS))),
    "named index.csv": (lambda p: WIDE.set_axis(IDS).rename_axis("doc_id").to_csv(p), IDS),
    "repeated index.csv": (lambda p: WIDE.set_axis([0, 1, 2] * 4).to_csv(p), None),
    "columns.json": (document({"ids": NUMBERS, "embeddings": LISTS}), NUMBERS),
    "more columns.json": (document({"ids": IDS, "embeddings": LISTS, "included": ["embeddings"]}), IDS),
    "records.json": (document(RECORDS, indent=2), IDS),
    "matrix.json": (document(LISTS), None),
    "reply.json": (document({"id": "request", "embeddings": {"float": LISTS}, "texts": IDS}), None),
    "batch.jsonl": (json_lines(batch_reply), IDS),
    "base64.jsonl": (json_lines(lambda i, r: {"id": IDS[i], "embedding": encoded(r)}), IDS),
    "quoted numbers.jsonl": (json_lines(lambda i, r: {"v": list(map(str, r))}), None),
    "mongo.jsonl": (json_lines(lambda i, r: {"_id": {"$oid": IDS[i]}, "v": r}), IDS),
    "strings.jsonl": (json_lines(lambda i, r: {"input_ids": TOKENS[i], "vector": str(r)}), None),
    "tokens.parquet": (parquet(id=IDS, input_ids=TOKENS, embedding=[[r] for r in LISTS]), IDS),
    "spark.parquet": (parquet(id=IDS, features=[{"type": 1, "values": r} for r in LISTS]), IDS),
    "tensor.parquet": (parquet(v=pa.FixedShapeTensorArray.from_numpy_ndarray(X[:, None])), None),
    "wide.parquet": (WIDE.to_parquet, None),
    "index.parquet": (WIDE.set_axis(IDS).to_parquet, IDS),
    "range.parquet": (WIDE.set_axis(range(100, 112)).to_parquet, NUMBERS),
    "uuids.parquet": (parquet(id=pa.array([u.bytes for u in UUIDS], pa.uuid()), v=LISTS), list(map(str, UUIDS))),
    "a.feather": (pd.DataFrame(RECORDS).to_feather, IDS),
    "a.arrow": (arrow_stream, IDS),
    "dataset": (saved_dataset, IDS),
    "unlisted dataset": (lambda p: saved_dataset(p, listed=False), IDS),
    "ids.h5": (hdf5(embeddings=X[:, None], ids=IDS), IDS),
    "bytes.npz": (lambda p: np.savez(p, embeddings=X, input_ids=TOKENS, ids=np.array(IDS, "S")), IDS),
    "stacked.npy": (lambda p: np.save(p, X[:, None]), None),
    "ids.safetensors": (lambda p: safetensors.numpy.save_file({"x": X, "id": np.array(NUMBERS)}, p), NUMBERS),
    "word2vec.bin": (word2vec(b"\n"), IDS),
    "gensim.bin": (word2vec(b""), IDS),
    "text.bin": (lines(lambda i, r: f"{IDS[i]} {joined(r, ' ')}", "12 8"), IDS),
}  # fmt: skip


@pytest.mark.parametrize("name", READ)
def test_it_is_read_right(name):
    write, ids = READ[name]
    write(Path(name))
    found = read_vectors_and_ids(name)
    assert_array_equal(np.float32(found.vectors), X)
    assert found.ids == ids
    first = read_vectors_and_ids(name, rows=3)
    assert_array_equal(np.float32(first.vectors), X[:3])
    assert first.ids == (ids and ids[:3]) or name.startswith("repeated")


@pytest.mark.parametrize(
    "name", ["printed.csv", "records.json", "batch.jsonl", "tokens.parquet", "word2vec.bin"]
)
def test_mutated_files_are_read_or_refused(name):
    READ[name][0](path := Path(name))
    refusals = 0
    for data in mutations(path.read_bytes(), 60):
        path.write_bytes(data)
        try:
            assert read_vectors(path).ndim == 2
        except CatalystError as error:
            assert name in str(error)
            refusals += 1
    assert refusals >= 10


def first_broken(cell, header):
    return lines(lambda i, r: f"{UUIDS[i]}," + (f'"{r}"' if i else cell), header)


BESIDE_A_BOX = WIDE.assign(box=[[0.5, 1.5]] * 12)
SETTLED = {
    "two.jsonl": (json_lines(lambda i, r: {"a": {"v": r}, "b": {"v": r[::-1]}}), "'a.v', 'b.v'", {"key": "a.v"}),
    "unnamed.parquet": (parquet(data=LISTS, pieces=TOKENS), "'data', 'pieces'", {"key": "data"}),
    "box.csv": (BESIDE_A_BOX.to_csv, "'box', 'd0 to d7'.*--skip-columns", {"skip_columns": "box"}),
    "box.parquet": (BESIDE_A_BOX.to_parquet, "--skip-columns", {"skip_columns": "box"}),
    "counts.csv": (lines(lambda i, r: f"{9 * i},{2000 + i},{joined(r)}"), "column 0,1", {"skip_columns": "0,1"}),
    "short.csv": (lines(lambda i, r: f"a,0.{i},{joined(r)}", "id,score,vector"), "has 3 cells", {"skip_columns": 1}),
    "counts.txt": (lines(lambda i, r: f"{IDS[i]} {9 * i} {joined(r, ' ')}"), "column 1", {"skip_columns": 1}),
    "mapping.json": (document(dict(zip(IDS, LISTS, strict=True))), r"set it to \*", {"key": "*"}),
    "batches.jsonl": (lines(lambda i, r: json.dumps({"v": LISTS[6 * i :][:6]}), rows="ab"), r"v\.\*", {"key": "v.*"}),
    "objects.npz": (lambda p: np.savez(p, x=X, ids=np.array(IDS, object)), r"astype\(str\)", {"id_column": "none"}),
}  # fmt: skip


@pytest.mark.parametrize("name", SETTLED)
def test_the_option_that_an_error_names_settles_it(name):
    write, message, options = SETTLED[name]
    write(Path(name))
    with pytest.raises(CatalystError, match=message):
        read_vectors_and_ids(name)
    assert_array_equal(np.float32(read_vectors_and_ids(name, **options).vectors), X)


HALVES = np.random.default_rng(0).normal(size=384).astype(np.float16)
SPARSE = [{"type": 0, "size": 99, "indices": t, "values": [0.5, 1.5, 2.5]} for t in TOKENS]
REFUSED = {
    "null first.jsonl": (json_lines(lambda i, r: {"embedding": r if i else None}), "line 1 has no"),
    "null value.jsonl": (json_lines(lambda i, r: {"v": [None, *r]}), "line 1 has .* whole list"),
    "float16.jsonl": (json_lines(lambda i, r: {"vector": encoded(HALVES.view("f4"))}), "unknown form"),
    "all null.jsonl": (json_lines(lambda i, r: {"embedding": None, "input_ids": TOKENS[i]}), "token ids"),
    "one lacks it.json": (document({"data": [*RECORDS, {"id": "x"}]}), "row 13, has no vector"),
    "twice.json": (lambda p: p.write_text('{"v": [1.5, 2], "v": [3.5, 4]}'), "'v' twice"),
    "empty first.csv": (first_broken("", "a,b"), "line 2 has no vector"),
    "error first.csv": (first_broken("timed out", "name,embedding"), "line 2 has 'timed out'"),
    "empty first, no header.csv": (lines(lambda i, r: f"{IDS[i]}," + f'"{r}"' * bool(i)), "line 1"),
    "only counts.csv": (lines(lambda i, r: f"{IDS[i]},tea,{9 * i},{2000 + i}", "id,text,n,year"), "n,year"),
    "only facts.parquet": (parquet(text=IDS, price=X[:, 0], rating=X[:, 1]), "price,rating"),
    "unknown form.csv": (lines(lambda i, r: f"{IDS[i]},{9 * i},{joined(r, '/')}", "id,n,data"), "unknown form"),
    "value in the id.csv": (lines(lambda i, r: f"{IDS[i]}={joined(r)}"), "holds? one of the vector's"),
    "stray quotes.csv": (lines(lambda i, r: f"{joined(r)},{SPEECH.get(i, 'plain')}"), "line 5 swallows"),
    "rows in quotes.csv": (lines(lambda i, r: f'"{i},{joined(r)}"', f'",{joined(WIDE)}"'), "quotes"),
    "tokens.csv": (lines(lambda i, r: f'{IDS[i]},"{[r, r]}"', "id,embedding"), "pool them"),
    "tokens.jsonl": (json_lines(lambda i, r: {"id": IDS[i], "embedding": [r, r]}), "pool them"),
    "tokens.parquet": (parquet(input_ids=TOKENS, embedding=[[r, r] for r in LISTS]), "pool them"),
    "tensors.parquet": (parquet(v=pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(12, 2, 4))), "pool them"),
    "tokens.npz": (lambda p: np.savez(p, input_ids=TOKENS, states=X.reshape(12, 2, 4)), "token ids"),
    "sparse.parquet": (parquet(features=SPARSE), "sparse"),
    "null first.parquet": (parquet(v=[None, *LISTS[1:]]), "row 0 of 'v' is missing"),
    "floats.bin": (X.tofile, "not word2vec"),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_with_its_cause(name):
    write, message = REFUSED[name]
    write(Path(name))
    with pytest.raises(CatalystError, match=message):
        read_vectors_and_ids(name)


@pytest.mark.parametrize("name", ["records.json", "a.arrow", "a.feather", "word2vec.bin"])
@pytest.mark.parametrize("cut", [3, 12, 40])
def test_cut_off_files_are_named(name, cut):
    READ[name][0](path := Path(name))
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(CatalystError, match="cut off"):
        read_vectors(name)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("savetxt.csv", {"key": "embedding"}),
        ("no brackets.csv", {"key": "n_tokens"}),
        ("no brackets.csv", {"key": "vector"}),
        ("stacked.npy", {"key": "x"}),
        ("stacked.npy", {"id_column": "id"}),
        ("ids.h5", {"id_column": "names"}),
        ("ids.h5", {"skip_columns": "ids"}),
        ("records.json", {"header": True}),
        ("records.json", {"decimal": ","}),
        ("wide.parquet", {"encoding": "cp1252"}),
        ("word2vec.bin", {"id_column": "id"}),
        ("row numbers.csv", {"delimiter": ";"}),
    ],
)
def test_an_option_is_never_ignored(name, options):
    READ[name][0](Path(name))
    with pytest.raises(CatalystError, match=name):
        read_vectors(name, **options)


def test_options_name_the_vectors_and_the_ids():
    hdf5(embeddings=X, names=IDS)(Path("a.h5"))
    assert read_vectors_and_ids("a.h5", id_column="names").ids == IDS
    READ["scalars.csv"][0](Path("a.csv"))
    assert_array_equal(read_vectors("a.csv", key="embedding"), X)
    READ["batch.jsonl"][0](Path("a.jsonl"))
    found = read_vectors_and_ids("a.jsonl::response.body.data.embedding", id_column="id")
    assert found.ids[-1] == "req-11"


def test_an_option_must_serve_one_of_a_data_sets_files():
    rows = np.random.default_rng(0).normal(size=(300, 8))
    np.savez("learn.npz", x=rows, y=-rows)
    np.save("base.npy", rows + 1)
    np.save("query.npy", X)
    files = {"learn": "learn.npz", "base": "base.npy", "query": "query.npy"}
    assert_array_equal(from_files(**files, read={"key": "y"}).query, X)
    with pytest.raises(CatalystError, match="--header"):
        from_files(**files, read={"key": "y", "header": True})


def test_folders():
    Path("parts").mkdir()
    for number, part in enumerate((WIDE[:5], WIDE[5:].reset_index(drop=True))):
        part.to_parquet(f"parts/{number}.parquet")
    Path("parts/model.bin").write_bytes(b"other")
    assert read_vectors_and_ids("parts").ids is None  # each shard counts from 0
    assert_array_equal(read_vectors("parts"), X)
    saved_dataset(Path("splits/train"))
    Path("splits/dataset_dict.json").write_text("{}")
    assert read_vectors_and_ids("splits").ids == IDS
    saved_dataset(Path("splits/test"))
    with pytest.raises(CatalystError, match="splits test, train"):
        read_vectors("splits")
    Path("splits/test/data-00001-of-00002.arrow").unlink()
    with pytest.raises(CatalystError, match="lacks its file"):
        read_vectors("splits/test")
