"""Our collection and its baselines, each used as its manual shows. The rows have length 1."""

from __future__ import annotations

import itertools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.stores.task import FIELDS, K, Search, Setting, Store, bytes_in

Payloads = list[dict[str, Any]]
BATCH = 5000


@dataclass
class Ours:
    unsaved: int = 0  # the last rows, which get no codes
    remembers: bool = True  # otherwise each filter also names a new value, which no row has

    def build(self, folder: Path, vectors: np.ndarray, payloads: Payloads) -> None:
        from catalyst_lit import Collection

        coded = len(vectors) - self.unsaved
        with Collection(folder, "cosine", 0.95, background=False) as rows:
            rows.upsert(vectors[:coded], range(coded), payloads[:coded])
            rows.optimize()
            rows.upsert(vectors[coded:], range(coded, len(vectors)), payloads[coded:])

    def settings(self, field: str | None) -> list[list[Setting]]:
        return [[{}]]

    def open(self, folder: Path, setting: Setting) -> Search:
        from catalyst_lit import Collection

        rows, unused = Collection(folder), itertools.count(-1, -1)

        def search(query: np.ndarray, field: str | None, value: int) -> Any:
            wanted = value if self.remembers else {"$in": [value, next(unused)]}
            hits = rows.search(query, K, where=field and {field: wanted})
            return [(hit.id, hit.payload) for hit in hits]

        return search

    def disk(self, folder: Path, setting: Setting) -> int:
        return bytes_in(folder)


class Chroma:
    GRAPHS: Any = {"default": {}, "dense": {"max_neighbors": 32, "ef_construction": 200}}  # noqa: RUF012
    DEFAULT_EF = 100

    def _client(self, folder: Path) -> Any:
        import chromadb

        return chromadb.PersistentClient(folder, chromadb.Settings(anonymized_telemetry=False))

    def build(self, folder: Path, vectors: np.ndarray, payloads: Payloads) -> None:
        for name, graph in self.GRAPHS.items():
            rows = self._client(folder / name).create_collection(
                "rows", configuration={"hnsw": graph}, embedding_function=None
            )
            for start in range(0, len(vectors), BATCH):
                own = [dict(payload) for payload in payloads[start : start + BATCH]]
                texts = [payload.pop("text") for payload in own]
                ids = list(map(str, range(start, start + len(own))))
                rows.add(ids, np.array(vectors[start : start + BATCH]), own, texts)

    def settings(self, field: str | None) -> list[list[Setting]]:
        efs = 10, 20, 30, 40, 60, 80, 120, 160, 240
        return [[{}], *([{"graph": name, "ef": ef} for ef in efs] for name in self.GRAPHS)]

    def open(self, folder: Path, setting: Setting) -> Search:
        """A graph that is loaded keeps its `ef_search`, so the client starts anew."""
        from chromadb.api.client import SharedSystemClient

        SharedSystemClient.clear_system_cache()
        client = self._client(folder / setting.get("graph", "default"))
        rows = client.get_collection("rows", embedding_function=None)
        rows.modify(configuration={"hnsw": {"ef_search": setting.get("ef", self.DEFAULT_EF)}})

        def search(query: np.ndarray, field: str | None, value: int) -> Any:
            found = rows.query(query[None], n_results=K, where=field and {field: value})
            parts = (found[name][0] for name in ("ids", "metadatas", "documents"))
            return [(int(n), own | {"text": text}) for n, own, text in zip(*parts, strict=True)]

        return search

    def disk(self, folder: Path, setting: Setting) -> int:
        return bytes_in(folder / setting.get("graph", "default"))


class Lance:
    """By default a table has no index. The other tables have one on the vectors, and one on each field."""

    INDEXES = ("IvfPq", "IvfRq", "IvfSq", "IvfFlat", "HnswSq", "HnswFlat")

    def build(self, folder: Path, vectors: np.ndarray, payloads: Payloads) -> None:
        import lancedb
        import pyarrow as pa

        lists = pa.FixedSizeListArray.from_arrays(np.ravel(vectors), vectors.shape[1])
        rows = pa.Table.from_pylist(payloads).append_column("vector", lists)
        rows, database = rows.append_column("id", [range(len(rows))]), lancedb.connect(folder)
        database.create_table("plain", rows)
        for name in self.INDEXES:
            table = database.create_table(name, rows)
            cells = {"num_partitions": round(len(rows) ** 0.5)} if name.startswith("Ivf") else {}
            table.create_index("vector", config=getattr(lancedb.index, name)(**cells))
            for field, size in FIELDS.items():
                kind = lancedb.index.Bitmap if size < 1000 else lancedb.index.BTree
                table.create_index(field, config=kind())

    def settings(self, field: str | None) -> list[list[Setting]]:
        series: list[list[Setting]] = [[{}]]
        if field:
            series.append([{"table": "IvfPq", "exact": True}])
        for after in (False, True)[: 1 + (field == "half")]:
            for name in self.INDEXES:
                for refine in {"IvfPq": (5, 15), "IvfRq": (0, 3, 6)}.get(name, (0,)):
                    common = {"table": name, "refine": refine, "after": after}
                    efforts = (
                        [{"nprobes": n} for n in (8, 12, 16, 24, 32, 48, 64, 96, 160, 320)]
                        if name.startswith("Ivf")
                        else [{"ef": n} for n in (30, 40, 60, 80, 120, 160, 240)]
                    )
                    series.append([common | effort for effort in efforts])
        return series

    def open(self, folder: Path, setting: Setting) -> Search:
        import lancedb

        table, after = (
            lancedb.connect(folder).open_table(setting.get("table", "plain")),
            setting.get("after"),
        )
        columns = ["id", "text", "word", *FIELDS, "_distance"]

        def search(query: np.ndarray, field: str | None, value: int) -> Any:
            asked = table.search(query).select(columns).limit(3 * K if after else K)
            if field:
                asked = asked.where(f"{field} = {value}", prefilter=not after)
            if setting.get("exact"):
                asked = asked.bypass_vector_index()
            for name, method in {
                "nprobes": "nprobes",
                "ef": "ef",
                "refine": "refine_factor",
            }.items():
                if setting.get(name):
                    asked = getattr(asked, method)(setting[name])
            return [(row["id"], row) for row in asked.to_list()[:K]]

        return search

    def disk(self, folder: Path, setting: Setting) -> int:
        return bytes_in(folder / f"{setting.get('table', 'plain')}.lance")


class SqliteVec:
    """By default a `vec0` table with the fields as columns. It also has sign bits that floats re-rank,
    a partition for each value, and its distance function on a plain table with indexes."""

    def _connect(self, folder: Path) -> Any:
        import apsw
        import sqlite_vec

        sql = apsw.Connection(str(folder / "rows.sqlite"))
        sql.enable_load_extension(True)
        sql.load_extension(sqlite_vec.loadable_path())
        return sql

    def build(self, folder: Path, vectors: np.ndarray, payloads: Payloads) -> None:
        sql, dim, names = self._connect(folder), vectors.shape[1], ", ".join(FIELDS)
        columns = ", ".join(f"{field} integer" for field in FIELDS)
        rows = (
            (row, vector.tobytes(), json.dumps(own), *(own[field] for field in FIELDS))
            for row, (vector, own) in enumerate(zip(vectors, payloads, strict=True))
        )
        with sql:
            sql.execute(f"CREATE TABLE plain (id INTEGER PRIMARY KEY, v, payload, {columns})")
            sql.executemany("INSERT INTO plain VALUES (?, ?, ?, ?, ?, ?)", rows)
            sql.execute(
                f"CREATE VIRTUAL TABLE floats USING vec0(v float[{dim}], {columns}, +payload text);"
                f"INSERT INTO floats (rowid, v, payload, {names}) SELECT * FROM plain;"
                f"CREATE VIRTUAL TABLE bits USING vec0(v bit[{dim}], {columns});"
                f"INSERT INTO bits (rowid, v, {names})"
                f" SELECT id, vec_quantize_binary(v), {names} FROM plain"
            )
            for field, size in FIELDS.items():
                chunk = min(1024, 8 * -(-len(vectors) // (8 * size)))
                sql.execute(
                    f"CREATE INDEX of_{field} ON plain ({field});"
                    f"CREATE VIRTUAL TABLE by_{field} USING vec0({field} integer partition key,"
                    f" v float[{dim}], +payload text, chunk_size={chunk});"
                    f"INSERT INTO by_{field} (rowid, {field}, v, payload)"
                    f" SELECT id, {field}, v, payload FROM plain"
                )

    def settings(self, field: str | None) -> list[list[Setting]]:
        ways = ["plain", "partitions"][: 1 + bool(field)]
        bits = [{"way": "bits", "shortlist": n} for n in (20, 40, 60, 80, 120, 160, 240, 320)]
        return [
            [{}],
            *([{"way": way, "mmap": True}] for way in [*ways, "floats"]),
            [each | {"mmap": True} for each in bits],
        ]

    def open(self, folder: Path, setting: Setting) -> Search:
        sql, way = self._connect(folder), setting.get("way", "floats")
        if setting.get("mmap"):
            sql.pragma("mmap_size", 1 << 40)
        nearest = f"ORDER BY vec_distance_l2(plain.v, ?1) LIMIT {K}"

        def statement(field: str | None) -> str:
            test = f"{field} = ?2" if field else "?2 = ?2"
            if way == "plain":
                return f"SELECT id, payload FROM plain WHERE {test} {nearest}"
            if way == "bits":
                return (
                    f"WITH rough AS (SELECT rowid FROM bits WHERE v MATCH vec_quantize_binary(?1)"
                    f" AND k = {setting['shortlist']} AND {test})"
                    f" SELECT id, payload FROM rough CROSS JOIN plain ON id = rough.rowid {nearest}"
                )
            table = "floats" if way == "floats" else f"by_{field}"
            return f"SELECT rowid, payload FROM {table} WHERE v MATCH ?1 AND k = {K} AND {test}"

        statements = {field: statement(field) for field in (None, *FIELDS)}
        return lambda query, field, value: [
            (row, json.loads(text))
            for row, text in sql.execute(statements[field], (query.tobytes(), value))
        ]

    def disk(self, folder: Path, setting: Setting) -> int:
        way = setting.get("way", "floats")
        used = ("floats",) if way == "floats" else ("plain", "of_", way)
        sizes = self._connect(folder).execute("SELECT name, sum(pgsize) FROM dbstat GROUP BY name")
        return sum(size for name, size in sizes if name.startswith(used))


OURS, CHROMA = "Collection", "Chroma"
STORES: dict[str, Store] = {
    OURS: Ours(),
    f"{OURS}, each filter new": Ours(remembers=False),
    f"{OURS}, 999 rows without codes": Ours(unsaved=999),
    CHROMA: Chroma(),
    "LanceDB": Lance(),
    "sqlite-vec": SqliteVec(),
}
PACKAGES = {
    CHROMA: ("chromadb",),
    "LanceDB": ("lancedb",),
    "sqlite-vec": ("sqlite-vec", "apsw"),
}
