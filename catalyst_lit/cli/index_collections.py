"""The commands of catalyst-index on a collection."""

from __future__ import annotations

import json
from argparse import Namespace
from typing import Any

from catalyst_lit.cli.index_inputs import Inputs, writer
from catalyst_lit.cli.index_searching import COLUMNS, DEFAULT_K
from catalyst_lit.collection import where
from catalyst_lit.collection.collection import Collection
from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.evaluation.tables import csv_text
from catalyst_lit.search.folder import is_collection
from catalyst_lit.spec import COLLECTION_AS_INDEX, COLLECTION_WITH_CODE, refusal
from catalyst_lit.vectors.arrays import as_matrix

# For each command, the arguments that only an index takes, with their flags.
FOR_AN_INDEX = {
    "build": {
        "expected_rows": "--rows", "bits": "--bits", "method": "--method", "queries": "--queries",
        "dout": "--dout", "epochs": "--epochs", "seed": "--seed", "run": "--run", "ivf": "--ivf",
        "cells": "--cells", "sharded": "--sharded", "shards": "--shards", "own_ids": "--take-ids",
        "ray_address": "--ray-address", "workers": "--workers", "decoder": "--no-decoder",
        "refine": "--no-refine",
    },
    "search": {
        "radius": "--radius", "ids": "--ids", "nprobe": "--nprobe", "rerank": "--rerank",
        "rerank_ids": "--rerank-ids", "shortlist": "--shortlist", "decoder": "--no-decoder",
        "ray_address": "--ray-address", "workers": "--workers",
    },
}  # fmt: skip


def run(args: Namespace) -> None:
    for name, flag in FOR_AN_INDEX.get(args.action, {}).items():
        value = getattr(args, name)
        if value is not None and value is not flag.startswith("--no-"):
            raise refusal(COLLECTION_WITH_CODE, flag)
    changes = {"build": build, "add": add, "upsert": add, "remove": remove, "optimize": optimize}
    if not (action := (changes | {"search": search, "info": info}).get(args.action)):
        raise refusal(COLLECTION_AS_INDEX, f"{args.action} {args.index}")
    action(args)


def _where(args: Namespace) -> Any:
    try:
        wanted = None if args.where is None else json.loads(args.where)
    except (ValueError, RecursionError) as error:
        example = """'{"year": {"$gte": 2020}}'"""
        raise CatalystError(
            f"--where is not JSON ({error}). Put it in single quotes, as in {example}."
        ) from None
    where.parse("null" if wanted is None and args.where else wanted)
    return wanted


def _report(args: Namespace, rows: Collection, sentence: str, **counts: int) -> None:
    print(json.dumps(rows.info() | counts, indent=2) if args.json else sentence)


def build(args: Namespace) -> None:
    if is_collection(args.output):
        with Collection(args.output, background=False) as rows:
            if len(rows):
                raise CatalystError(
                    f"{args.output} has rows already. Use `catalyst-index upsert`, or another folder."
                )
    with Inputs(args) as inputs:
        table = inputs.table(args.vectors, args.ids)
    with Collection(args.output, args.metric, args.recall, background=False) as rows:
        with progress("Storing the rows"):
            rows.add(*table)
        rows.optimize(verbose=not args.quiet)
        _report(args, rows, f"Wrote {args.output}: {len(rows):,} rows.")


def add(args: Namespace) -> None:
    """And upsert."""
    with Collection(args.index) as rows:
        with Inputs(args) as inputs:
            vectors, ids, payloads = inputs.table(args.vectors, args.ids, rows)
        if args.action == "upsert" and ids is None:
            raise CatalystError(
                f"{args.vectors} has no ids, so it replaces nothing. Give --ids or --id-column."
            )
        try:
            if args.action == "upsert":
                replaced = rows.upsert(vectors, ids, payloads)
                counts = {"added": len(vectors) - replaced, "replaced": replaced}
            else:
                counts = {"added": len(rows.add(vectors, ids, payloads))}
        except CatalystError as error:
            raise CatalystError(
                f"Cannot {args.action} {args.vectors}; {args.index} is unchanged. {error}"
            ) from None
        done = " and ".join(f"{name} {count:,} rows" for name, count in counts.items())
        _report(args, rows, f"{done.capitalize()}; {args.index} has {len(rows):,}.", **counts)


def remove(args: Namespace) -> None:
    if bool(wanted := _where(args)) == bool(args.id or args.ids):
        raise CatalystError("Say what to remove: either ids, or a --where that has a condition.")
    with Collection(args.index) as rows:
        with Inputs(args) as inputs:
            ids = None if wanted else inputs.ids_for(rows, args.ids, args.id)
        removed = rows.remove(ids, where=wanted)
        absent = len(set(ids)) - removed if ids else 0
        sentence = f"Removed {removed:,} rows; {args.index} has {len(rows):,}."
        sentence += f" It did not hold {absent:,} of the ids." * bool(absent)
        _report(args, rows, sentence, removed=removed, absent=absent)


def optimize(args: Namespace) -> None:
    with Collection(args.index, background=False) as rows:
        rows.optimize(recall=args.recall, verbose=not args.quiet)
        _report(args, rows, f"Optimized {args.index}: {len(rows):,} rows.")


def search(args: Namespace) -> None:
    k, wanted = DEFAULT_K if args.k is None else whole_number("-k", args.k, 1), _where(args)
    with Inputs(args) as inputs:
        queries = inputs.queries()
    with Collection(args.index, background=False) as rows:
        as_matrix(queries, args.queries, rows.info()["dim"])
        rows.search(queries[0], 1, recall=args.recall)  # a bad setting fails before any output
        with (
            writer(args.output, spreadsheet=not args.json) as write,
            progress("Searching", len(queries)) as advance,
        ):
            columns, separator = (*COLUMNS, "payload"), "\n"
            write("[" if args.json else csv_text([columns]))
            for number, query in enumerate(queries):
                for rank, hit in enumerate(
                    rows.search(query, k, where=wanted, recall=args.recall), 1
                ):
                    line = number, rank, hit.id, float(f"{hit.distance:.8g}")
                    if args.json:
                        write(
                            separator
                            + json.dumps(dict(zip(columns, (*line, hit.payload), strict=True)))
                        )
                        separator = ",\n"
                    else:
                        write(csv_text([(*line, json.dumps(hit.payload, ensure_ascii=False))]))
                advance(1)
            write("\n]\n" if args.json else "")


def info(args: Namespace) -> None:
    with Collection(args.index, background=False) as rows:
        facts = rows.info(verify=True)
    codes = facts["codes"]
    how = codes and f"{codes['method']}, {codes['bits'] // 8} bytes, {codes['cells']:,} cells"
    shown = facts | {"codes": how or "none, so searches are exact"}
    lines = [f"{name}: {value}" for name, value in shown.items() if value is not None]
    with writer(args.output) as write:
        write((json.dumps(facts, indent=2) if args.json else "\n".join(lines)) + "\n")
