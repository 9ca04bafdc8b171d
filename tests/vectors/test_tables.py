from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, read_vectors
from tests.helpers import read_vectors_and_ids

X = np.random.default_rng(0).normal(size=(9, 4)).astype(np.float32)
NAMES = [f"doc é{i}" for i in range(9)]
FRAME = pd.DataFrame(X)
NAMED = FRAME.add_prefix("dim_")
LISTS = pd.DataFrame({"id": NAMES, "text": 'a; "b", 1\nc', "stars": 4, "embedding": X.tolist()})
TABLES = {
    "bare": lambda **k: FRAME.to_csv(index=False, header=False, **k),
    "numbered header": lambda **k: FRAME.to_csv(index=False, **k),
    "pandas index": lambda **k: FRAME.to_csv(**k),
    "index and no header": lambda **k: FRAME.to_csv(header=False, **k),
    "index twice": lambda **k: NAMED.reset_index(names="Unnamed: 0").to_csv(**k),
    "names": lambda **k: NAMED.to_csv(index=False, **k),
    "shuffled names": lambda **k: NAMED.iloc[:, [2, 0, 3, 1]].to_csv(index=False, **k),
    "numeric id": lambda **k: NAMED.assign(id=range(50, 59)).to_csv(index=False, **k),
    "text first": lambda **k: FRAME.set_axis(NAMES).to_csv(header=False, **k),
    "text around": lambda **k: NAMED.set_axis(NAMES).assign(note="a, b").to_csv(**k),
    "quoted": lambda **k: NAMED.to_csv(index=False, quoting=1, **k),
    "lists": lambda **k: LISTS.to_csv(**k),
    "lists, no header": lambda **k: LISTS.to_csv(index=False, header=False, **k),
    "lists alone": lambda **k: LISTS[["embedding"]].to_csv(index=False, **k),
}
DIALECTS = {
    "comma": {},
    "tab": {"sep": "\t"},
    "semicolon": {"sep": ";"},
    "decimal comma": {"sep": ";", "decimal": ","},
}
SAVED = {
    "plain": lambda text, sep: text.encode(),
    "bom": lambda text, sep: text.encode("utf-8-sig"),
    "utf-16": lambda text, sep: text.encode("utf-16"),
    "utf-16 without a mark": lambda text, sep: text.encode("utf-16-be"),
    "cp1252": lambda text, sep: text.encode("cp1252"),
    "crlf": lambda text, sep: text.replace("\n", "\r\n").encode(),
    "title": lambda text, sep: f"Embeddings, May 2024\n\n{text}".encode(),
    "padded title": lambda text, sep: f"Export{sep * 3}\n{text}".encode(),
    "empty rows": lambda text, sep: f"\n{text}\n{sep * 3}\n\n".encode(),
    "hint": lambda text, sep: f"sep={sep}\n{text}".encode(),
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("table", TABLES)
def test_tables_as_people_save_them(table, dialect):
    text = TABLES[table](**DIALECTS[dialect])
    for name, save in SAVED.items():
        Path(f"{name}.csv").write_bytes(save(text, DIALECTS[dialect].get("sep", ",")))
        assert_array_equal(read_vectors(f"{name}.csv"), X, err_msg=name)


def test_ids_and_their_encoding():
    Path("a.csv").write_bytes(TABLES["lists"]().encode("cp1252"))
    with pytest.raises(CatalystError, match="--encoding"):
        read_vectors_and_ids("a.csv")
    assert read_vectors_and_ids("a.csv", encoding="cp1252").ids == NAMES
    assert read_vectors_and_ids("a.csv", id_column="none").ids is None


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("0,1,2\n5,6,7\n", "--header", {"header": True}, [[5, 6, 7]]),
        ("0,1,2\n5,6,7\n", "--header", {"header": False}, [[0, 1, 2], [5, 6, 7]]),
        ("1,234\t2,500\n3,000\t4,125\n", "--decimal", {"decimal": ","}, [[1.234, 2.5], [3, 4.125]]),
        ("d0,d1,year\n.5,.25,2020\n", "--skip-columns", {"skip_columns": "year"}, [[0.5, 0.25]]),
        (
            "d0,d1,year\n.5,.25,2020\n",
            "--skip-columns",
            {"skip_columns": "none"},
            [[0.5, 0.25, 2020]],
        ),
        (
            "17,.5,1.5\n4,.5,2.5\n90,.5,3.5\n",
            "--id-column",
            {"id_column": 0},
            [[0.5, 1.5], [0.5, 2.5], [0.5, 3.5]],
        ),
        ('a,b\n"[1, 2]","[3, 4]"\n', "--key", {"key": "b"}, [[3, 4]]),
    ],
)
def test_an_option_settles_what_is_ambiguous(text, message, options, expected):
    Path("a.csv").write_text(text)
    with pytest.raises(CatalystError, match=message):
        read_vectors("a.csv")
    assert_array_equal(read_vectors("a.csv", **options), np.float32(expected))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,NA,0.1\n0.5,0.2,0.1\n", "line 1"),
        ("NA,0.3,0.1\n0.5,0.2,0.1\n", "line 1"),
        ("0.5,0.2,0.1\n0.5,,0.1\n", "line 2"),
        ("0.5,0.2\n0.5,0.2,0.1\n0.5,0.2,0.1\n", "line 1"),
        ("0.5,0.2\n0.5,0.2\n0.5,0.2,0.1\n", "line 3"),
        ("0,5;0,2\n0,5;1.5\n", "line 2"),
        ("0.5,5%\n0.25,7%\n", "line 1"),
        ('v\n"[0.1 0.2 ... 0.3]"\n', "cut off"),
        ("a,b\n", "no numbers"),
        ("a,0.5,1.5\nb,0.25,1.5\nTotal,0.75,3.0\n", "total of the others"),
    ],
)
def test_broken_tables_are_never_misread(text, message):
    Path("a.csv").write_text(text)
    with pytest.raises(CatalystError, match=message):
        read_vectors("a.csv")
