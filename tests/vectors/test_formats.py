import gzip
import json
import pickle
import struct
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, read_vectors
from catalyst_lit.vectors import arrays
from tests.helpers import mutations, read_vectors_and_ids

X = (np.random.default_rng(0).integers(-60, 60, (12, 5)) / 16).astype(np.float32)
BYTES = (X * 16 + 60).astype(np.uint8)
WORDS = ["the", "new york", "2024", "route 66", "é\xa0x", ",", *"abcdef"]


def vecs(rows):
    return b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in rows)


def bins(rows):
    return struct.pack("<II", *rows.shape) + rows.tobytes()


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["train"], file["test"], file["neighbors"] = X, X[:2], np.zeros((2, 3), int)


def word_lines():
    return "".join(
        f"{word} {' '.join(map(str, row))} \n" for word, row in zip(WORDS, X, strict=True)
    )


def raw(data):
    return lambda path: path.write_bytes(data)


FILES = {
    "a.npy": (lambda p: np.save(p, X), X),
    "fortran.npy": (lambda p: np.save(p, np.asfortranarray(X.astype(">f8"))), X),
    "a.npz": (lambda p: np.savez_compressed(p, vectors=X, labels=np.arange(12)), X),
    "a.fvecs": (raw(vecs(X)), X),
    "UPPER.BVECS": (raw(vecs(BYTES)), BYTES),
    "a.ivecs": (raw(vecs(BYTES.astype("<i4"))), BYTES),
    "a.fbin": (raw(bins(X)), X),
    "a.u8bin": (raw(bins(BYTES)), BYTES),
    "a.i8bin": (raw(bins((X * 16).astype(np.int8))), X * 16),
    "truth.ibin": (raw(bins(BYTES.astype("<i4")) + X.tobytes()), BYTES),
    "a.hdf5": (hdf5, X),
    "a.parquet": (lambda p: pd.DataFrame({"text": WORDS, "embedding": list(X)}).to_parquet(p), X),
    "a.safetensors": (lambda p: safetensors.torch.save_file({"x": torch.tensor(X)}, p), X),
    "bf16.safetensors": (
        lambda p: safetensors.torch.save_file({"x": torch.tensor(X).bfloat16()}, p),
        X,
    ),
    "a.pt": (lambda p: torch.save(torch.tensor(X).half(), p), X),
    "dict.pt": (lambda p: torch.save({"x": torch.tensor(X), "step": 3}, p), X),
    "lists.jsonl": (raw("\n".join(map(json.dumps, X.tolist())).encode()), X),
    "objects.jsonl": (
        raw(
            "\n\n".join(
                json.dumps({"id": w, "v": r}) for w, r in zip(WORDS, X.tolist(), strict=True)
            ).encode()
        ),
        X,
    ),
    "a.vec": (raw(f"12 5\n{word_lines()}".encode()), X),
    "word2vec.txt": (raw(f"12 5\n{word_lines()}".encode()), X),
    "glove.txt": (raw(word_lines().encode()), X),
    "plain.txt": (lambda p: np.savetxt(p, X), X),
    "commas.txt": (lambda p: np.savetxt(p, X, delimiter=", "), X),
    "a.csv": (lambda p: pd.DataFrame(X).to_csv(p), X),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_plain_and_gzipped(name):
    write, expected = FILES[name]
    write(Path(name))
    Path(f"{name}.GZ").write_bytes(gzip.compress(Path(name).read_bytes()))
    assert_array_equal(read_vectors(name), expected)
    assert_array_equal(read_vectors(f"{name}.GZ"), expected)
    assert_array_equal(read_vectors(name, rows=3), expected[:3])


@pytest.mark.parametrize(
    "name", ["a.npy", "a.fvecs", "UPPER.BVECS", "a.fbin", "a.u8bin", "a.safetensors"]
)
def test_memory_mapped(name):
    FILES[name][0](Path(name))
    array = read_vectors(name)
    while not isinstance(array, np.memmap):
        array = array.base
    assert Path(array.filename).name == name


@pytest.mark.parametrize("name", ["a.vec", "word2vec.txt", "glove.txt", "objects.jsonl"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_words_become_ids(name, encoding):
    FILES[name][0](path := Path(name))
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    vectors, ids = read_vectors_and_ids(name)
    assert ids == WORDS
    assert_array_equal(vectors, X)


@pytest.mark.parametrize("name", [name for name in FILES if name != "a.hdf5"])
def test_mutated_files_are_read_or_refused(name):
    FILES[name][0](Path(name))
    refusals = 0
    for number, data in enumerate(mutations(Path(name).read_bytes(), 40)):
        (path := Path(f"{number}-{name}")).write_bytes(data)
        try:
            assert read_vectors(path).ndim == 2
        except CatalystError as error:
            assert path.name in str(error)
            refusals += 1
    assert refusals >= 5


@pytest.mark.parametrize(
    "name",
    [
        "a.npy",
        "a.npz",
        "a.fvecs",
        "a.fbin",
        "a.hdf5",
        "a.parquet",
        "a.safetensors",
        "a.pt",
        "a.vec",
        "lists.jsonl",
        "a.csv",
    ],
)
def test_cut_off_files_are_named(name):
    FILES[name][0](path := Path(name))
    data = path.read_bytes()
    path.write_bytes(data[:-18])
    Path(f"{name}.gz").write_bytes(gzip.compress(data)[:-18])
    for cut in (name, f"{name}.gz"):
        with pytest.raises(CatalystError, match="cut off"):
            read_vectors(cut)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.npy", b"", "empty"),
        (
            "a.fbin",
            b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n",
            "Git LFS",
        ),
        ("a.csv", b"\n<!DOCTYPE html><html>404</html>", "HTML"),
        ("a.fbin", vecs(X), r"laid out as \.fvecs"),
        ("a.fvecs", bins(X), r"laid out as \.fbin"),
        ("a.fbin", bins(BYTES), r"laid out as \.u8bin"),
        ("a.fbin", struct.pack("<II", 2**32 - 1, 60_000), "cut off"),
        ("a.fvecs", vecs(X) + struct.pack("<i", 4) + bytes(20) + vecs(X), "not all rows"),
        ("a.csv", b"PAR1....", r"\.parquet"),
        ("a.xyz", b"1 2", "unknown"),
        ("a.vec", f"13 5\n{word_lines()}".encode(), "cut off"),
        ("a.vec", f"12 4\n{word_lines()}".encode(), "header says 4"),
        ("a.txt", f"{word_lines()}x 0.1234 1 2 3 4 5\n".encode(), "line 13"),
        ("a.jsonl", b'[1, 2]\n[1, "2"]\n', "line 2"),
        ("a.jsonl", b'{"a": [1], "b": [2]}\n', "--key"),
    ],
)
def test_wrong_files_are_named_as_what_they_are(name, data, message):
    Path(name).write_bytes(data)
    with pytest.raises(CatalystError, match=message):
        read_vectors(name)


def test_limits():
    Path("bomb.csv.gz").write_bytes(gzip.compress(bytes(1 << 24)) * 40)
    Path("long.csv").write_text("1" * (1 << 24) + "1\n")
    with h5py.File("sparse.h5", "w") as file:
        file.create_dataset("x", (10**10, 100), "f4")
    for name, message in (
        ("bomb.csv.gz", "times its size"),
        ("long.csv", "a line is over"),
        ("sparse.h5", "times its size"),
    ):
        with pytest.raises(CatalystError, match=message):
            read_vectors(name)


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled():
    np.save("a.npy", np.array([[Trap()]]), allow_pickle=True)
    np.savez("a.npz", x=np.array([[Trap()]]))
    torch.save(Trap(), "a.pt")
    Path("b.pt").write_bytes(pickle.dumps(Trap(), 2))
    for name in ("a.npy", "a.npz", "a.pt", "b.pt"):
        with pytest.raises(CatalystError, match="never loaded"):
            read_vectors(name)
    assert not Path("unpickled").exists()


def test_a_key_settles_several_arrays():
    np.savez("a.npz", first=X, second=X + 1)
    with pytest.raises(CatalystError, match=r"'first', 'second'.*--key"):
        read_vectors("a.npz")
    assert_array_equal(read_vectors("a.npz", key="second"), X + 1)
    assert_array_equal(read_vectors("a.npz::second"), X + 1)


@pytest.mark.parametrize("memory", [1 << 20, 50])
def test_shards_in_natural_order(monkeypatch, memory):
    monkeypatch.setattr(arrays, "MEMORY_BYTES", memory)
    Path("shards").mkdir()
    Path("shards/README.txt").write_text("About")
    for number, row in enumerate(X):
        np.save(f"shards/part-{number}.npy", row[None])
    assert_array_equal(read_vectors("shards"), X)
    assert_array_equal(read_vectors("shards/part-*.npy"), X)
    np.save("shards/part-99.npy", X[:, :3])
    with pytest.raises(CatalystError, match=r"part-99\.npy has dimension 3"):
        read_vectors("shards")
