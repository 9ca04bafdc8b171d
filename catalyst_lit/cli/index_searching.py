"""catalyst-index search and eval."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.cli.index_inputs import Inputs, id_kind_of, writer
from catalyst_lit.console import progress, table_text
from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.evaluation.comparison import check_same_rows, compare
from catalyst_lit.evaluation.tables import csv_text, results_table
from catalyst_lit.search.index import Index
from catalyst_lit.search.serving import ShardedIndex
from catalyst_lit.vectors.arrays import as_matrix, blocks

COLUMNS = ("query", "rank", "id", "distance")
DEFAULT_K, RESULTS_AT_ONCE, QUERIES_AT_ONCE, RANGES_AT_ONCE = 10, 1 << 20, 4096, 64


def _results(
    index: Any, queries: np.ndarray, k: int, radius: float | None, settings: Any
) -> Iterator[Any]:
    """The ids and the distances of each query."""
    if radius is None:
        distances, ids = index.search(queries, k, **settings)
        return zip(ids, distances, strict=True)
    limits, distances, ids = index.range_search(queries, radius, **settings)
    return (
        (ids[start:end][:k], distances[start:end][:k]) for start, end in itertools.pairwise(limits)
    )


def _opened(
    args: Namespace, inputs: Inputs, stack: contextlib.ExitStack
) -> tuple[Any, dict[str, Any]]:
    """The index, and the settings of its searches."""
    settings = {"decoder": args.decoder} | (
        {"shortlist": args.shortlist} if args.radius is None else {}
    )
    if (args.ray_address, args.workers) == (None, None) or not os.path.isdir(args.index):
        index = Index.load(args.index)
    else:
        index = stack.enter_context(
            ShardedIndex(args.index, address=args.ray_address, workers=args.workers)
        )
    settings |= {"nprobe": args.nprobe, "recall": args.recall}
    if args.ids:
        settings["ids"] = index.filter(inputs.ids_for(index, args.ids))
    if args.rerank:
        settings["rerank"], settings["rerank_ids"] = inputs.originals(index)
    return index, settings


def search(args: Namespace) -> None:
    k, radius = None if args.k is None else whole_number("-k", args.k, 1), args.radius
    if args.rerank_ids and not args.rerank:
        raise CatalystError("--rerank-ids names the rows of --rerank. Give both, or neither.")
    if radius is not None and args.shortlist is not None:
        raise CatalystError("--radius grows its own shortlist. Leave out --shortlist.")
    inputs = Inputs(args)
    queries = inputs.queries()
    with contextlib.ExitStack() as stack:
        index, settings = _opened(args, inputs, stack)
        inputs.reader.finish()
        as_matrix(queries, args.queries, index.model.dim)
        _results(index, queries[:0], 1, radius, settings)  # bad settings fail before any output
        foreign = id_kind_of(index) == "str" and not "".join(index.ids).isascii()
        write = stack.enter_context(writer(args.output, foreign and not args.json))
        advance = stack.enter_context(progress("Searching", len(queries)))
        k = max(1, min(k or (DEFAULT_K if radius is None else len(index)), len(index)))
        at_once = (
            min(QUERIES_AT_ONCE, 1 + RESULTS_AT_ONCE // k) if radius is None else RANGES_AT_ONCE
        )
        done, separator = 0, "\n"
        write("[" if args.json else csv_text([COLUMNS]))
        for block in blocks(queries, rows=at_once):
            hits = [
                (query, rank, row_id, float(f"{distance:.8g}"))
                for query, (ids, distances) in enumerate(
                    _results(index, block, k, radius, settings), done
                )
                for rank, (row_id, distance) in enumerate(
                    zip(ids.tolist(), distances.tolist(), strict=True), 1
                )
                if row_id != -1
            ]
            for hit in hits if args.json else ():
                write(separator + json.dumps(dict(zip(COLUMNS, hit, strict=True))))
                separator = ",\n"
            write("" if args.json else csv_text(hits))
            done += len(block)
            advance(len(block))
        write("\n]\n" if args.json else "")


def evaluate(args: Namespace) -> None:
    if args.rerank and os.path.realpath(args.rerank) != os.path.realpath(args.base):
        raise CatalystError(
            "eval orders the results by the vectors of --base. Give --rerank no file."
        )
    index = Index.load(args.index)
    with Inputs(args) as inputs:
        queries = inputs.queries(index.dim)
        base, given = inputs.rows(args.base, args.ids, index)
    ids = (
        np.arange(len(base))
        if given is None
        else np.array(given, object if id_kind_of(index) == "str" else np.int64)
    )
    check_same_rows(index, base, ids, args.base)
    search = {"shortlist": args.shortlist} | (
        {"rerank": base, "rerank_ids": ids} if args.rerank else {}
    )
    results = compare(
        index, base, base, queries, args.peers.split(","), ids, args.nprobe, args.recall, search
    )
    results = [result | {"queries_per_s": len(queries) / result["search_s"]} for result in results]
    title, header, rows = results_table(
        results, f"Recall in %: {len(queries):,} queries among {len(base):,} rows, k = 100"
    )
    rows = [
        [*row, f"{result['queries_per_s']:,.0f}"] for row, result in zip(rows, results, strict=True)
    ]
    with writer(args.output) as write:
        write(
            json.dumps({"results": results}, indent=2) + "\n"
            if args.json
            else table_text(title, [*header, "queries/s"], rows)
        )
