"""What the commands of catalyst-index do. Only `build` imports torch, and only to train a network."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.cli.index_inputs import FILES, Inputs, id_kind_of
from catalyst_lit.console import note, progress, table_text
from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.evaluation.comparison import (
    check_same_rows,
    compare,
    describe,
    overlap_among_itself,
)
from catalyst_lit.evaluation.tables import csv_text, results_table
from catalyst_lit.files import atomic_write, check_writable, existing, expanded, locked
from catalyst_lit.search import shards
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import MODEL_FILE, Model
from catalyst_lit.search.runs import model_of_run
from catalyst_lit.spec import AUTO, MAX_CELLS, TRELLIS, Spec, parts_of, refusal
from catalyst_lit.vectors.arrays import as_matrix, blocks, check_finite, collect, sample
from catalyst_lit.vectors.reading import find_shards, read_vectors

TRAINING_FLAGS = (
    "bits",
    "metric",
    "recall",
    "expected_rows",
    "method",
    "queries",
    "dout",
    "epochs",
    "seed",
    "decoder",
    "refine",
)
SAMPLED_SHARDS, SAMPLED_ROWS = 16, 200_000


def run(args: Namespace) -> None:
    for name in ("index", "output", *FILES):  # a shell leaves the ~ of --output=~/my.index
        if (path := getattr(args, name, None)) and path.startswith("~"):
            setattr(args, name, str(expanded(path) if name == "output" else existing(path)))
    if output := getattr(args, "output", None):
        if not getattr(args, "sharded", False):
            check_writable(output)
        for name in ("index", *FILES):
            if (given := getattr(args, name, None)) and os.path.realpath(
                given.partition("::")[0]
            ) == os.path.realpath(output):
                raise CatalystError(f"-o {output} would overwrite the {name}. Choose another name.")
    actions = {"plan": plan, "build": build, "add": add, "search": search, "info": info}
    (actions | {"eval": evaluate})[args.action](args)


@contextlib.contextmanager
def _writer(path: str | None, spreadsheet: bool = False) -> Iterator[Callable[[str], Any]]:
    """To the file, or to stdout. Excel reads UTF-8 only after a byte-order mark."""
    if path is None:
        yield sys.stdout.write
        return
    with atomic_write(path) as file:
        if spreadsheet:
            file.write(b"\xef\xbb\xbf")
        yield lambda text: file.write(text.encode())


def plan(args: Namespace) -> None:
    from catalyst_lit.building.forecast import Planner, plan_table, recall_plan, recall_table

    with Inputs(args) as inputs:
        vectors = inputs.reader.read(args.vectors).vectors
        queries = inputs.sample_queries(vectors.shape[1])
    seed = whole_number("--seed", args.seed, 0)
    if args.recall is not None and args.bytes:
        raise CatalystError("--recall chooses the bytes. Leave out --bytes, or --recall.")
    if args.recall is None and args.expected_rows is not None:
        raise CatalystError("--rows sizes the index for a recall. Give --recall too, or neither.")
    try:
        if args.recall is None:
            measured = Planner(vectors, args.metric, queries, seed).measured(args.bytes)
        else:
            measured = recall_plan(
                vectors, args.metric, args.recall, args.expected_rows, queries, seed
            )
    except CatalystError as error:
        check_finite(vectors, args.vectors)  # its message has the row's number in the file
        raise CatalystError(f"{args.vectors}: {error}") from None
    with _writer(args.output) as write:
        write(
            json.dumps(measured, indent=2) + "\n"
            if args.json
            else table_text(*(plan_table if args.recall is None else recall_table)(measured))
        )


def _model(args: Namespace, rows: Callable[[], np.ndarray], queries: Any) -> Model:
    settings = {
        name: value for name in TRAINING_FLAGS if (value := getattr(args, name)) is not None
    }
    if args.run:
        if unused := [name for name in settings if name != "method"]:
            raise CatalystError(
                f"--run brings a trained model. Leave out its setting for {', '.join(unused)}."
            )
        return model_of_run(args.run, args.method)
    vectors, settings["queries"] = rows(), queries
    from catalyst_lit.building.fitting import cells_for, default_method, fit

    try:
        spec = Spec.parse(
            args.method or default_method(args.bits, args.queries, args.recall), args.bits
        )
        if args.recall is not None:
            settings["cells"] = args.cells
        elif spec.code == TRELLIS and (args.ivf or args.cells):
            settings["cells"] = args.cells or spec.cells or cells_for(vectors)
        elif args.ivf or args.cells:
            note(f"{spec.method} gets plain lists. With --method auto, cells also add recall.")
        return fit(vectors, **settings, verbose=not args.quiet).model
    except CatalystError as error:
        raise CatalystError(f"Cannot train on {args.vectors}. {error}") from None


def build(args: Namespace) -> None:
    if args.sharded:
        return _build_sharded(args)
    with Inputs(args) as inputs:
        vectors, ids = inputs.rows(args.vectors, args.ids)
        queries = inputs.sample_queries(vectors.shape[1])
    if args.cells is not None:
        whole_number("--cells", args.cells, 1, min(MAX_CELLS, len(vectors)))
    index = Index(_model(args, lambda: vectors, queries))
    if index.model.cells:
        index.partition(args.cells)  # refuses other cells than the model's
    index.add(as_matrix(vectors, args.vectors, index.dim), ids)
    if (args.ivf or args.cells) and not index.model.cells:
        with progress("Grouping the codes into inverted lists"):
            index.partition(args.cells)
        overlap, asked = overlap_among_itself(index, vectors, ids)
        note(
            f"With those lists and a search's defaults, {asked} of the rows find their neighbours "
            f"among all {len(index):,} with a top-10 overlap of {overlap:.1%}."
        )
    check_writable(args.output)
    Path(args.output).absolute().parent.mkdir(parents=True, exist_ok=True)
    with locked(args.output):
        index.save(args.output)
    _report(
        args, index.info(), f"Wrote {args.output}: {len(index):,} vectors of {index.bits} bits."
    )


def _build_sharded(args: Namespace) -> None:
    cells = args.ivf or args.cells or "cells" in (parts_of(args.method) or {})
    if args.ids or cells or args.recall is not None:
        raise refusal(
            "shards with cells or ids", "--sharded with --ids, --ivf, --cells or --recall"
        )
    paths, earlier = find_shards(args.vectors), Path(args.output, MODEL_FILE)
    check_writable(earlier)
    with Inputs(args) as inputs:
        first = inputs.reader.read(paths[0])
        note(first.summary(paths[0], "the numbers of the rows, counted through all shards"))
        width = first.vectors.shape[1]
        queries = inputs.sample_queries(width)
    paths, options = paths[:: -(-len(paths) // SAMPLED_SHARDS)], inputs.options_of(first)

    def rows() -> np.ndarray:
        others = (as_matrix(read_vectors(p, **options), str(p), width) for p in paths[1:])
        shards = itertools.chain([first.vectors], others)
        return collect(
            sample(shard, SAMPLED_ROWS // len(paths)).astype(np.float32) for shard in shards
        )

    if earlier.exists() and not args.run:
        note(f"Going on with the model in {earlier}; delete it to train again.")
        model = Model.load(earlier)
        spec = Spec.parse(args.method or AUTO)
        bits = args.bits or (parts_of(args.method) or {}).get("bits", model.quantizer.bits)
        # A short code's head stands alone, and its model's name then lacks the trellis.
        same_method = spec.method in (AUTO, model.method, f"{model.method}+{TRELLIS}")
        if not same_method or (args.metric or model.space.metric, -(-bits // 8)) != (
            model.space.metric,
            model.code_size,
        ):
            raise CatalystError(
                f"{earlier} has other bits, another metric or another method. "
                "Choose another folder with -o."
            )
    else:
        model = _model(args, rows, queries)
    count = shards.build_shards(
        model,
        args.vectors,
        args.output,
        address=args.ray_address,
        workers=args.workers,
        **options,
    )
    _report(
        args, Index(model).info() | {"count": count}, f"Wrote {args.output}: {count:,} vectors."
    )


def _report(args: Namespace, facts: dict[str, Any], sentence: str) -> None:
    print(json.dumps(facts, indent=2) if args.json else sentence)


def add(args: Namespace) -> None:
    index = Index.load(args.index, verify=False)
    with Inputs(args) as inputs:
        vectors, ids = inputs.rows(args.vectors, args.ids, index)
    with locked(args.index):  # held from reading to writing, so that no other `add` is lost
        index = Index.load(args.index)
        try:
            index.add(vectors, ids)
        except CatalystError as error:
            raise CatalystError(f"Cannot add {args.vectors} to {args.index}. {error}") from None
        index.save(args.index)
    _report(
        args,
        index.info() | {"added": len(vectors)},
        f"Added {len(vectors):,} vectors; {args.index} has {len(index):,}.",
    )


def search(args: Namespace) -> None:
    k = whole_number("-k", args.k, 1)
    settings = {"decoder": args.decoder, "shortlist": args.shortlist}
    if args.rerank_ids and not args.rerank:
        raise CatalystError("--rerank-ids names the rows of --rerank. Give both, or neither.")
    inputs = Inputs(args)
    queries = inputs.queries()
    with contextlib.ExitStack() as stack:
        index: Any
        if os.path.isdir(args.index):
            if args.rerank or args.nprobe or args.recall is not None:
                raise CatalystError(
                    "--rerank, --nprobe and --recall are for a single index file. Leave them out."
                )
            index = stack.enter_context(
                shards.ShardedIndex(args.index, address=args.ray_address, workers=args.workers)
            )
        else:
            index = Index.load(args.index)
            settings |= {"nprobe": args.nprobe, "recall": args.recall}
        if args.rerank:
            settings["rerank"], settings["rerank_ids"] = inputs.originals(index)
        inputs.reader.finish()
        as_matrix(queries, args.queries, index.model.dim)
        index.search(queries[:0], 1, **settings)  # bad settings fail before any output
        foreign = (
            isinstance(index, Index)
            and id_kind_of(index) == "str"
            and not "".join(index.ids).isascii()
        )
        write = stack.enter_context(_writer(args.output, foreign and not args.json))
        advance = stack.enter_context(progress("Searching", len(queries)))
        k, done = max(1, min(k, len(index))), 0
        separator = "\n"
        write("[" if args.json else "query,rank,id,distance\n")
        for block in blocks(queries, rows=max(1, min(4096, (1 << 20) // k))):
            distances, ids = (a.tolist() for a in index.search(block, k, **settings))
            hits = [
                (done + q, rank + 1, ids[q][rank], float(f"{distances[q][rank]:.8g}"))
                for q in range(len(block))
                for rank in range(k)
                if ids[q][rank] != -1
            ]
            for hit in hits if args.json else ():
                write(
                    separator
                    + json.dumps(dict(zip(("query", "rank", "id", "distance"), hit, strict=True)))
                )
                separator = ",\n"
            write("" if args.json else csv_text(hits))
            done += len(block)
            advance(len(block))
        write("\n]\n" if args.json else "")


def info(args: Namespace) -> None:
    files = (
        [path for path, _ in shards.read_manifest(args.index)]
        if os.path.isdir(args.index)
        else [Path(args.index)]
    )
    each = [Index.load(path).info() for path in files]
    facts = each[0] | {
        "count": sum(f["count"] for f in each),
        "shards": len(files),
        "bytes": sum(p.stat().st_size for p in files),
    }
    lines = [
        f"{name}: {value}"
        for name, value in facts.items()
        if name != "report" and value is not None
    ]
    if results := (report := each[0]["report"]).get("results"):
        lines += [
            f"at the fit, for {report.get('held_out_queries')} held-out queries among "
            f"{report.get('held_out_base')} rows:",
            *(f"  {describe(result)}" for result in results),
        ]
    with _writer(args.output) as write:
        write((json.dumps(facts, indent=2) if args.json else "\n".join(lines)) + "\n")


def evaluate(args: Namespace) -> None:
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
    results = compare(
        index, base, base, queries, args.peers.split(","), ids, args.nprobe, args.recall
    )
    results = [result | {"queries_per_s": len(queries) / result["search_s"]} for result in results]
    title, header, rows = results_table(
        results, f"Recall in %: {len(queries):,} queries among {len(base):,} rows, k = 100"
    )
    rows = [
        [*row, f"{result['queries_per_s']:,.0f}"] for row, result in zip(rows, results, strict=True)
    ]
    with _writer(args.output) as write:
        write(
            json.dumps({"results": results}, indent=2) + "\n"
            if args.json
            else table_text(title, [*header, "queries/s"], rows)
        )
