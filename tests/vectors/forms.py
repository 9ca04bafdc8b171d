"""Writes vectors and ids in a random mix of the forms that people save them in."""

import base64
import csv
import json
import sys
import uuid
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import torch


def joined(separator, around="{}"):
    return lambda row: around.format(separator.join(map(str, row)))


def printed(show):
    def text(row):
        with np.printoptions(floatmode="unique", threshold=sys.maxsize):
            return show(row)

    return text


TEXTS = {
    "list": joined(", ", "[{}]"),
    "tight list": joined(",", "[{}]"),
    "nested": joined(", ", "[[{}]]"),
    "braces": joined(",", "{{{}}}"),
    "tuple": joined(", ", "({})"),
    "commas": joined(","),
    "spaces": joined(" "),
    "bars": joined("|"),
    "semicolons": joined(";"),
    "scalars": lambda row: str(list(row)),
    "numpy's str": printed(str),
    "numpy's repr": printed(repr),
    "nested repr": printed(lambda row: repr(row[None])),
    "base64": lambda row: base64.b64encode(row.astype("<f4").tobytes()).decode(),
}
VALUES = {"list": lambda row: row.tolist(), "nested": lambda row: [row.tolist()]}
WORDS = ["tea", "a, b", "route 66", 'say "hi"', "5; 6", "x|y", "one\ntwo", "1.5 litres", "[1] Ibid"]
BESIDE = {
    "text": lambda random: " ".join(random.choice(WORDS, random.integers(1, 5))),
    "title": lambda random: str(random.choice(["Tea", '"Oolong', 'green"', "No. 5"])),
    "n_tokens": lambda random: int(random.integers(5, 500)),
    "year": lambda random: int(random.integers(1990, 2030)),
    "score": lambda random: round(random.random(), 3),
    "input_ids": lambda random: random.integers(100, 30_000, 12).tolist(),
    "place": lambda random: f"{random.uniform(-90, 90):.4f},{random.uniform(0, 180):.4f}",
    "sha": lambda random: random.bytes(32).hex(),
    "date": lambda random: f"2024-05-{random.integers(10, 29)}",
}
IDS = {
    "text": lambda random, n: [f"doc-{i}" for i in random.permutation(n)],
    "spaced": lambda random, n: [f"page {i}" for i in range(n)],
    "numbers": lambda random, n: (100 + 7 * random.permutation(n)).tolist(),
    "uuids": lambda random, n: [str(uuid.UUID(bytes=random.bytes(16))) for _ in range(n)],
}


class Case(NamedTuple):
    path: Path
    vectors: np.ndarray
    ids: list | None
    options: dict


def pick(random, choices):
    return list(choices)[random.integers(len(choices))]


def random_file(seed):
    random = np.random.default_rng(seed)
    count, width = int(random.integers(4, 14)), pick(random, [3, 4, 8, 9, 32])
    vectors = random.normal(size=(count, width)) * pick(random, [1, 0.05, 30])
    vectors = pick(random, [vectors, vectors.round(4), np.abs(vectors)]).astype(np.float32)
    ids = IDS[pick(random, IDS)](random, count) if random.random() < 0.8 else None
    beside = {
        str(name): [BESIDE[name](random) for _ in range(count)]
        for name in random.choice(list(BESIDE), random.integers(4), replace=False)
    }
    name = pick(random, ["embedding", "embedding", "vector", "v", "data"])
    write = pick(random, [table, table, table, records, records, arrow, arrays])
    path, options = write(random, Path(str(seed)), vectors, ids, beside, name)
    return Case(path, vectors, ids, options)


def frame_of(random, vectors, ids, beside, name, forms, shuffle=True):
    """The vector is in one column, in one of `forms`, or else in a column for each number."""
    if random.random() < 0.25:
        stem = pick(random, ["d{}", "dim_{}", "{}", "embedding_{}"])
        own = {stem.format(i): column for i, column in enumerate(vectors.T)}
    else:
        own = {name: list(map(pick(random, forms), vectors))}
    groups = [own, *({key: cells} for key, cells in beside.items())]
    groups = [groups[i] for i in random.permutation(len(groups))]
    if ids is not None:
        groups.insert(random.integers(len(groups)) if shuffle else 0, {"id": ids})
    frame = pd.DataFrame({key: cells for group in groups for key, cells in group.items()})
    return frame, {"key": name} if name in own and random.random() < 0.2 else {}


def table(random, stem, vectors, ids, beside, name):
    header = random.random() < 0.7
    if not header:  # nothing then tells a score from a value, or says which column has the ids
        beside = {} if ids is None else {k: v for k, v in beside.items() if k != "score"}
    frame, options = frame_of(random, vectors, ids, beside, name, TEXTS.values(), header)
    path, separator = stem.with_suffix(".csv"), pick(random, ",,\t\t;|")
    if index := header and ids is not None and random.random() < 0.2:
        frame = frame.set_index("id").rename_axis(None)
    index = index or (header and random.random() < 0.2)
    if separator == "\t" and random.random() < 0.4:  # as a program writes it by hand
        rows = [frame.columns] * header + [
            list(map(str, row)) for row in frame.astype(object).values
        ]
        rows = (
            [[i, *row] for i, row in zip(["", *frame.index], rows, strict=True)] if index else rows
        )
        lines = ["\t".join(str(cell).replace("\n", " ") for cell in row) for row in rows]
        path.write_text("\n".join(lines) + "\n")
    else:
        quoting = pick(random, [csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        frame.to_csv(path, sep=separator, header=header, index=index, quoting=quoting)
    return path, options if header else {}


def records(random, stem, vectors, ids, beside, name):
    forms = [*VALUES.values()] * 6 + [*TEXTS.values()]
    frame, options = frame_of(random, vectors, ids, beside, name, forms)
    rows, path = frame.to_dict("records"), stem.with_suffix(".json")
    shape = pick(random, ["lines", "array", "columns", "reply", "batch", "nested", "pandas"])
    if shape == "pandas":
        frame.to_json(path, orient=pick(random, ["columns", "index", "split"]), double_precision=15)
        return path, options
    if name not in frame or shape == "lines":
        path.write_text("\n".join(map(json.dumps, rows)))
        return path, options
    if shape in ("batch", "nested"):
        for row in rows:
            inner = {name: row.pop(name)}
            row["response"] = {"body": {"data": [inner]}} if shape == "batch" else inner
            if shape == "batch" and "id" in row:
                row |= {"custom_id": row["id"], "id": f"request-{row['id']}"}
        path.write_text("\n".join(map(json.dumps, rows)))
        return path, {
            "key": f"response.{'body.data.' * (shape == 'batch')}{name}"
        } if options else {}
    document = {
        "array": rows,
        "columns": frame.to_dict("list"),
        "reply": {"id": "request-1", "data": rows, "usage": {"total_tokens": 5}},
    }[shape]
    path.write_text(json.dumps(document, indent=pick(random, [None, 2])))
    return path, {} if shape == "reply" else options


def arrow(random, stem, vectors, ids, beside, name):
    forms = [*VALUES.values(), lambda row: {"type": 1, "values": row.tolist()}] * 4
    frame, options = frame_of(random, vectors, ids, beside, name, [*forms, *TEXTS.values()])
    if ids is not None and random.random() < 0.3:
        frame = frame.set_index("id").rename_axis(pick(random, [None, "name"]))
    data = pa.Table.from_pandas(frame)
    if name in frame and random.random() < 0.2:
        tensor = pa.FixedShapeTensorArray.from_numpy_ndarray(vectors)
        data = data.set_column(data.column_names.index(name), name, tensor)
    path = stem.with_suffix(pick(random, [".parquet", ".arrow"]))
    if path.suffix == ".parquet":
        pq.write_table(data, path, row_group_size=3)
        return path, options
    with pick(random, [pa.ipc.new_file, pa.ipc.new_stream])(path, data.schema) as writer:
        writer.write_table(data, max_chunksize=5)
    return path, options


def arrays(random, stem, vectors, ids, beside, name):
    named = {name: pick(random, [vectors, vectors[:, None]])}
    named |= {key: np.array(cells) for key, cells in beside.items()}
    path = stem.with_suffix(pick(random, [".npz", ".pt"]))
    if path.suffix == ".npz":
        np.savez(path, **named, **({} if ids is None else {"ids": np.array(ids)}))
    else:
        tensors = {k: torch.tensor(v) for k, v in named.items() if v.dtype.kind in "if"}
        torch.save(tensors | {"ids": ids}, path)
    return path, {}
