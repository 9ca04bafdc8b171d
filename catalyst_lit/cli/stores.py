"""An index and a collection behind one interface, so that each command is written once."""

from __future__ import annotations

import contextlib
import itertools
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.cli.inputs import Inputs, id_kind_of
from catalyst_lit.collection.collection import Collection
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.comparison import describe
from catalyst_lit.files import locked
from catalyst_lit.multivector.index import MultiVectorIndex
from catalyst_lit.multivector.tokens import checked
from catalyst_lit.search.index import Index
from catalyst_lit.search.io.folder import Manifest
from catalyst_lit.search.serving import ShardedIndex
from catalyst_lit.vectors.arrays import as_matrix, blocks

DEFAULT_K, RESULTS_AT_ONCE, QUERIES_AT_ONCE, RANGES_AT_ONCE = 10, 1 << 20, 4096, 64

Hits = Iterator[list[tuple[Any, ...]]]  # for each query: id, distance and any further columns


class IndexStore:
    """An index file, or a folder of shards."""

    kind: Any = Index
    noun = "vectors"
    columns: tuple[str, ...] = ("query", "rank", "id", "distance")

    def __init__(self, args: Namespace) -> None:
        self.args = args

    def opened(self) -> contextlib.AbstractContextManager[Any]:
        """Open it to check the command's files against it."""
        return contextlib.nullcontext(self.kind.load(self.args.index, verify=False))

    def read_rows(self, inputs: Inputs, index: Any) -> tuple[Any, ...]:
        return inputs.rows(self.args.vectors, self.args.ids, index)

    def read_queries(self, inputs: Inputs) -> Any:
        return inputs.queries()

    @contextlib.contextmanager
    def changing(self, opened: Any) -> Iterator[Any]:
        """Hold the lock from reading to writing, so that no other command's change is lost."""
        with locked(self.args.index):
            yield (index := self.kind.load(self.args.index))
            index.save(self.args.index)

    def facts(self) -> tuple[dict[str, Any], list[str]]:
        """Verify every file, and return the facts and the lines that show them."""
        path = self.args.index
        facts = self.kind.load(path).info()
        files = Manifest.of(path).files if os.path.isdir(path) else [path]
        facts["bytes"] = sum(map(os.path.getsize, files))
        lines, fit = _lines(facts | {"report": None}), facts.get("report", {})
        if results := fit.get("results"):
            rows = fit.get("rows", fit.get("held_out_base"))
            lines.append(
                f"at the fit, for {fit.get('held_out_queries')} held-out queries among {rows} rows:"
            )
            lines += [f"  {describe(result)}" for result in results]
        return facts, lines

    @contextlib.contextmanager
    def searching(
        self, inputs: Inputs, queries: np.ndarray, k: int | None
    ) -> Iterator[tuple[Hits, bool]]:
        """Check the settings. Then yield the hits, and whether they may hold other text than ASCII."""
        args, stack = self.args, contextlib.ExitStack()
        if args.rerank_ids and not args.rerank:
            raise CatalystError("--rerank-ids names the rows of --rerank. Give both, or neither.")
        if args.radius is not None and args.shortlist is not None:
            raise CatalystError("--radius grows its own shortlist. Leave out --shortlist.")
        with stack:
            if (args.ray_address, args.workers) == (None, None) or not os.path.isdir(args.index):
                index = Index.load(args.index)
            else:
                served = ShardedIndex(args.index, address=args.ray_address, workers=args.workers)
                index = stack.enter_context(served)
            settings = {
                "decoder": args.decoder is None,
                "nprobe": args.nprobe,
                "recall": args.recall,
            }
            if args.ids:
                settings["ids"] = index.filter(inputs.ids_for(index, args.ids))
            if args.rerank:
                settings["rerank"], settings["rerank_ids"] = inputs.originals(index)
            as_matrix(queries, args.queries, index.dim)
            self._hits(index, queries[:0], 1, settings)
            k = max(1, min(k or (DEFAULT_K if args.radius is None else len(index)), len(index)))
            at_once = min(QUERIES_AT_ONCE, 1 + RESULTS_AT_ONCE // k)
            batches = blocks(queries, rows=at_once if args.radius is None else RANGES_AT_ONCE)
            hits = (own for batch in batches for own in self._hits(index, batch, k, settings))
            yield hits, _beyond_ascii(index)

    def _hits(self, index: Index, queries: np.ndarray, k: int, settings: Any) -> Hits:
        if self.args.radius is None:
            distances, ids = index.search(queries, k, shortlist=self.args.shortlist, **settings)
            limits = np.arange(len(queries) + 1) * k
        else:
            limits, distances, ids = index.range_search(queries, self.args.radius, **settings)
        pairs = list(zip(ids.ravel().tolist(), distances.ravel().tolist(), strict=True))
        spans = itertools.pairwise(limits)
        return ([hit for hit in pairs[start:end][:k] if hit[0] != -1] for start, end in spans)


class CollectionStore(IndexStore):
    """A collection, whose hits have payloads."""

    noun, columns = "rows", (*IndexStore.columns, "payload")

    def opened(self) -> Collection:
        return Collection(self.args.index)

    def read_rows(self, inputs: Inputs, index: Any) -> tuple[Any, ...]:
        return inputs.table(self.args.vectors, self.args.ids, index)

    def read_queries(self, inputs: Inputs) -> Any:
        return inputs.queries() if self.args.queries else [None] * len(self.args.text)

    def changing(self, opened: Any) -> Any:
        return contextlib.nullcontext(opened)

    def facts(self) -> tuple[dict[str, Any], list[str]]:
        with for_reading(self.args.index) as rows:
            codes = (facts := rows.info(verify=True))["codes"]
        how = codes and f"{codes['method']}, {codes['bits'] // 8} bytes, {codes['cells']:,} cells"
        return facts, _lines(facts | {"codes": how or "none, so searches are exact"})

    @contextlib.contextmanager
    def searching(
        self, inputs: Inputs, queries: np.ndarray, k: int | None
    ) -> Iterator[tuple[Hits, bool]]:
        args = self.args
        if len(texts := args.text or [None] * len(queries)) != len(queries):
            raise CatalystError(f"There are {len(queries)} queries. Give --text once for each.")
        settings = {n: getattr(args, n) for n in ("where", "recall", "max_distance", "group_by")}
        with for_reading(self.args.index) as rows:
            if args.queries:
                as_matrix(queries, args.queries, rows.info()["dim"])
            settings["ids"] = inputs.ids_for(rows, args.ids) if args.ids else None
            settings["k"] = k or DEFAULT_K
            hits = (rows.search(q, text=t, **settings) for q, t in zip(queries, texts, strict=True))
            yield itertools.chain([next(hits)], hits), True


class DocumentStore(IndexStore):
    """A multi-vector index, whose documents and queries are lists of vectors in Parquet files."""

    kind: Any = MultiVectorIndex
    noun, columns = "documents", ("query", "rank", "id", "score")

    def read_rows(self, inputs: Inputs, index: Any) -> tuple[Any, ...]:
        return inputs.documents(self.args.vectors, self.args.ids, index)

    def read_queries(self, inputs: Inputs) -> Any:
        return list(checked(inputs.documents(self.args.queries).vectors, "query"))

    @contextlib.contextmanager
    def searching(self, inputs: Inputs, queries: Any, k: int | None) -> Iterator[tuple[Hits, bool]]:
        args, index = self.args, self.kind.load(self.args.index)
        wanted = index.filter(inputs.ids_for(index, args.ids)) if args.ids else None
        settings = {"ids": wanted, "nprobe": args.nprobe, "shortlist": args.shortlist}
        index.search(queries[:1], 1, **settings)
        k, step = max(1, min(k or DEFAULT_K, len(index))), RANGES_AT_ONCE
        starts = range(0, len(queries), step)
        results = (index.search(queries[n : n + step], k, **settings) for n in starts)
        rows = (own for scores, ids in results for own in map(zip, ids.tolist(), scores.tolist()))
        yield ([hit for hit in own if hit[0] != -1] for own in rows), _beyond_ascii(index)


def _beyond_ascii(index: Any) -> bool:
    return id_kind_of(index) == "str" and not "".join(index.ids).isascii()


def _lines(facts: dict[str, Any]) -> list[str]:
    return [f"{name}: {value}" for name, value in facts.items() if value is not None]


def for_reading(path: str) -> Collection:
    return Collection(path, read_only=not os.access(path, os.W_OK), background=False)
