"""The commands of catalyst-index. Only `build` imports torch, and only to train a network."""

from __future__ import annotations

import contextlib
import json
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.cli import building
from catalyst_lit.cli.inputs import FILES, Inputs, id_kind_of, parsed_json, report, writer
from catalyst_lit.cli.stores import CollectionStore, DocumentStore, IndexStore, for_reading
from catalyst_lit.collection.collection import Collection
from catalyst_lit.console import progress, table_text
from catalyst_lit.errors import CatalystError, warn, whole_number
from catalyst_lit.evaluation.comparison import check_same_rows, compare
from catalyst_lit.evaluation.tables import csv_text, results_table
from catalyst_lit.files import check_writable, existing, expanded, locked
from catalyst_lit.multivector.documents import is_multi_vector
from catalyst_lit.multivector.index import MultiVectorIndex
from catalyst_lit.search import merging
from catalyst_lit.search.index import Index
from catalyst_lit.search.io import folder
from catalyst_lit.search.io.index_file import signature_of
from catalyst_lit.search.model import MODEL_FILE
from catalyst_lit.spec import (
    COLLECTION_AS_INDEX,
    COLLECTION_WITH_CODE,
    TOKENS_AS_INDEX,
    TOKENS_WITH_CODE,
    refusal,
)
from catalyst_lit.vectors.arrays import check_finite
from catalyst_lit.vectors.formats.cell import SeveralVectors

# For each command, the flags that a collection refuses.
FOR_AN_INDEX = {
    "build": "rows bits pooling method queries dout epochs seed run ivf cells sharded shards take-ids "
    "ray-address workers no-decoder no-refine",
    "search": "radius nprobe rerank rerank-ids shortlist no-decoder ray-address workers",
}
FOR_A_COLLECTION = (  # the commands and flags that only a collection takes
    "optimize update find backup export --where --types --text-fields --text --max-distance --group-by"
)
FOR_SINGLE_VECTORS = {  # likewise for a multi-vector index
    "build": "metric recall rows method dout epochs run ivf cells no-decoder no-refine",
    "search": "recall radius rerank rerank-ids no-decoder ray-address workers",
}


def run(args: Namespace) -> None:
    if getattr(args, "rerank", None) is True:  # eval's, without a file
        args.rerank = args.base
    for name in ("index", "output", *FILES):  # a shell leaves the ~ of --output=~/my.index
        if (path := getattr(args, name, None)) and path.startswith("~"):
            whole = expanded(path) if name == "output" else existing(path)
            setattr(args, name, str(whole) + os.sep * path.endswith(os.sep))
    index, action = getattr(args, "index", None), args.action
    on_collection = getattr(args, "collection", False) or (index and folder.is_collection(index))
    given = {action, *(f"--{n.replace('_', '-')}" for n, v in vars(args).items() if v is not None)}
    for wanted in (own for own in FOR_A_COLLECTION.split() if own in given and not on_collection):
        raise CatalystError(
            f"{wanted} needs a collection, and {index or args.output} is none. Make one with `build --collection`."
        )
    for name in (own for own in ("where", "payload") if f"--{own}" in given):
        setattr(args, name, parsed_json(f"--{name}", getattr(args, name)))
    if getattr(args, "output", None) and not getattr(args, "collection", action == "backup"):
        _check_output(args)
    on_documents = index and is_multi_vector(index)
    if on_collection:
        _refuse(args, FOR_AN_INDEX, COLLECTION_WITH_CODE)
    elif on_documents:
        _refuse(args, FOR_SINGLE_VECTORS, TOKENS_WITH_CODE)
    if on_collection and action == "eval":
        raise refusal(COLLECTION_AS_INDEX, f"eval {index}")
    changes = {"build": build, "add": add, "upsert": add, "remove": change, "update": change}
    others = {"merge": merge, "plan": plan, "search": search, "info": info, "eval": evaluate}
    others |= {"optimize": optimize, "find": find, "backup": copy, "export": copy}
    store = CollectionStore if on_collection else DocumentStore if on_documents else IndexStore
    (changes | others)[action](args, store(args))


def _refuse(args: Namespace, flags: dict[str, str], combination: str) -> None:
    for flag in flags.get(args.action, "").split():
        name = "expected_rows" if flag == "rows" else flag.removeprefix("no-").replace("-", "_")
        value = getattr(args, name)
        if value is not None and (value is not False or flag.startswith("no-")):
            raise refusal(combination, f"--{flag}")


def _check_output(args: Namespace) -> None:
    """Refuse an -o that would take the place of an input, a collection or, for results, an index."""
    output, path = args.output, Path(os.path.realpath(args.output))
    if folder.is_collection(output) or Path(output).name.startswith(folder.COLLECTION_FILE):
        raise CatalystError(f"-o {output} would overwrite a collection. Choose another name.")
    writes_index = args.action in ("build", "merge")
    if writes_index and (args.shards is not None or folder.is_folder(output)):
        args.sharded = True
    if not getattr(args, "sharded", False):
        check_writable(output)
    for name in ("index", *FILES):
        given = getattr(args, name, None)
        if given and Path(os.path.realpath(given.partition("::")[0])) == path:
            raise CatalystError(f"-o {output} would overwrite the {name}. Choose another name.")
    ours = folder.OUR_FILE.fullmatch(path.name) or path.name in (folder.MANIFEST, MODEL_FILE)
    if not writes_index and (signature_of(path) or (ours and path.exists())):
        raise CatalystError(f"-o {output} would overwrite an index. Choose another name.")


def _write(args: Namespace, facts: dict[str, Any], text: str) -> None:
    with writer(args.output) as write:
        write(json.dumps(facts, indent=2) + "\n" if args.json else text)


def plan(args: Namespace, _: IndexStore) -> None:
    from catalyst_lit.building.forecast import Planner, plan_table, recall_plan, recall_table

    with Inputs(args) as inputs:
        vectors = inputs.reader.read(args.vectors).vectors
        queries = inputs.sample_queries(vectors.shape[1])
    seed, metric = whole_number("--seed", args.seed or 0, 0), args.metric or "l2"
    if args.recall is not None and args.bytes:
        raise CatalystError("--recall chooses the bytes. Leave out --bytes, or --recall.")
    if args.recall is None and args.expected_rows is not None:
        raise CatalystError("--rows sizes the index for a recall. Give --recall too, or neither.")
    try:
        if args.recall is None:
            measured = Planner(vectors, metric, queries, seed).measured(args.bytes)
        else:
            measured = recall_plan(vectors, metric, args.recall, args.expected_rows, queries, seed)
    except CatalystError as error:
        check_finite(vectors, args.vectors)  # its message has the row's number in the file
        raise CatalystError(f"{args.vectors}: {error}") from None
    table = (plan_table if args.recall is None else recall_table)(measured)
    _write(args, measured, table_text(*table))


def build(args: Namespace, _: IndexStore) -> None:
    if not args.collection:
        try:
            return building.build(args) if args.pooling is None else _build_for_documents(args)
        except SeveralVectors:
            return _build_for_documents(args)
    if folder.is_collection(args.output):
        with Collection(args.output, background=False) as rows:
            if len(rows):
                raise CatalystError(
                    f"{args.output} has rows already. Use `catalyst-index upsert`, or another folder."
                )
    with Inputs(args) as inputs:
        table = inputs.table(args.vectors, args.ids)
    given = {"metric": args.metric, "recall": args.recall, "text_fields": args.text_fields}
    settings = inputs.settings | {name: own for name, own in given.items() if own is not None}
    with Collection(args.output, **settings, background=False) as rows:
        with progress("Storing the rows"):
            rows.add(*table)
        _optimize(args, rows, f"Wrote {args.output}")


def _build_for_documents(args: Namespace) -> None:
    _refuse(args, FOR_SINGLE_VECTORS, TOKENS_WITH_CODE)
    if args.sharded or args.take_ids:
        raise refusal(TOKENS_AS_INDEX, "A folder of shards")
    with Inputs(args) as inputs:
        documents, ids = inputs.documents(args.vectors, args.ids)
        queries = args.queries and inputs.documents(args.queries).vectors
    given = {n: own for n in ("bits", "pooling", "seed") if (own := getattr(args, n)) is not None}
    with _all_or_nothing(f"index {args.vectors}", args.output):
        index = MultiVectorIndex.fit(documents, queries=queries, verbose=not args.quiet, **given)
        index.add(documents, ids)
    with locked(args.output):
        index.save(args.output)
    report(args, index.info(), f"Wrote {args.output}: {len(index):,} documents.")


def merge(args: Namespace, _: IndexStore) -> None:
    with locked(args.output):  # it may be one of the inputs
        merged = merging.merge(Index.load(path) for path in args.indexes)
        merged.save(args.output, shards=args.shards)
    report(args, merged.info(), f"Wrote {args.output}: {len(merged):,} vectors.")


def find(args: Namespace, _: IndexStore) -> None:
    with for_reading(args.index) as rows:
        if args.count:
            count = rows.count(args.where)
            return _write(args, {"count": count}, f"{count}\n")
        after = None if args.after is None else Inputs(args).ids_for(rows, None, [args.after])
        ids = rows.find(args.where, args.limit, after=after)
    _write(args, {"ids": ids}, csv_text(zip(["id", *ids])))


def copy(args: Namespace, _: IndexStore) -> None:
    with for_reading(args.index) as rows, progress("Copying"):
        (rows.backup if args.action == "backup" else rows.export)(args.output)
    report(args, {"output": args.output}, f"Wrote {args.output}.")


def optimize(args: Namespace, _: IndexStore) -> None:
    with Collection(args.index, text_fields=args.text_fields, background=False) as rows:
        _optimize(args, rows, f"Optimized {args.index}")


def _optimize(args: Namespace, rows: Collection, done: str) -> None:
    for key in (n for n in args.text_fields or () if not rows.find({n: {"$exists": True}}, 1)):
        warn(f"No payload has the text field {key!r}. `optimize --text-fields` can correct it.")
    rows.optimize(recall=args.recall, verbose=not args.quiet)
    report(args, rows.info(), f"{done}: {len(rows):,} rows.")


@contextlib.contextmanager
def _all_or_nothing(change: str, path: str) -> Iterator[None]:
    try:
        yield
    except CatalystError as error:
        raise CatalystError(f"Cannot {change}; {path} is unchanged. {error}") from None


def add(args: Namespace, store: IndexStore) -> None:
    """Add a file's rows. As `upsert`, let each replace the row that has its id."""
    with store.opened() as opened:
        with Inputs(args) as inputs:
            vectors, ids, *payloads = store.read_rows(inputs, opened)
        if args.action == "upsert" and ids is None:
            raise CatalystError(
                f"{args.vectors} has no ids, so it replaces nothing. Give --ids or --id-column."
            )
        change = _all_or_nothing(f"{args.action} {args.vectors}", args.index)
        with store.changing(opened) as target, change:
            if args.action == "upsert":
                replaced = target.upsert(vectors, ids, *payloads)
                counts = {"added": len(vectors) - replaced, "replaced": replaced}
            else:
                target.add(vectors, ids, *payloads)
                counts = {"added": len(vectors)}
        done = " and ".join(f"{name} {count:,} {store.noun}" for name, count in counts.items())
        sentence = f"{done.capitalize()}; {args.index} has {len(target):,}."
        report(args, target.info() | counts, sentence)


def change(args: Namespace, store: IndexStore) -> None:
    """Remove some rows or, as `update`, merge fields into their payloads."""
    if bool(wanted := args.where) == bool(args.id or args.ids):
        raise CatalystError(
            f"Say what to {args.action}: either ids, which may be in a file of --ids, or for a collection "
            "a --where that has a condition."
        )
    with store.opened() as opened:
        with Inputs(args) as inputs:
            ids = [] if wanted else inputs.ids_for(opened, args.ids, args.id)
        with store.changing(opened) as target, _all_or_nothing(f"{args.action} rows", args.index):
            which: Any = {"where": wanted} if wanted else {"ids": list(dict.fromkeys(ids))}
            if args.action == "update":
                which |= {"payload": args.payload, "unset": args.unset}
            count = getattr(target, args.action)(**which)
        done = f"{args.action}d"
        sentence = f"{done.title()} {count:,} {store.noun}; {args.index} has {len(target):,}."
        if absent := max(0, len(set(ids)) - count):
            sentence += f" It did not hold {absent:,} of the ids."
        report(args, target.info() | {done: count, "absent": absent}, sentence)


def info(args: Namespace, store: IndexStore) -> None:
    facts, lines = store.facts()
    _write(args, facts, "\n".join(lines) + "\n")


def search(args: Namespace, store: IndexStore) -> None:
    k, inputs = None if args.k is None else whole_number("-k", args.k, 1), Inputs(args)
    if not (args.queries or args.text):
        raise CatalystError("Give a file of queries or, for a collection, --text.")
    queries, separator = store.read_queries(inputs), "\n"
    with store.searching(inputs, queries, k) as (results, beyond_ascii):
        inputs.reader.finish()
        with (
            writer(args.output, beyond_ascii and not args.json) as write,
            progress("Searching", len(queries)) as advance,
        ):
            write("[" if args.json else csv_text([store.columns]))
            for query, hits in enumerate(results):
                lines = []
                for rank, (row_id, distance, *payload) in enumerate(hits, 1):
                    line = [query, rank, row_id, float(f"{distance:.8g}")]
                    if args.json:
                        write(
                            separator
                            + json.dumps(dict(zip(store.columns, line + payload, strict=True)))
                        )
                        separator = ",\n"
                    else:
                        lines.append(
                            line + [json.dumps(own, ensure_ascii=False) for own in payload]
                        )
                write(csv_text(lines))
                advance(1)
            write("\n]\n" if args.json else "")


def evaluate(args: Namespace, _: IndexStore) -> None:
    if args.rerank and os.path.realpath(args.rerank) != os.path.realpath(args.base):
        raise CatalystError(
            "eval orders the results by the vectors of --base. Give --rerank no file."
        )
    index = Index.load(args.index)
    with Inputs(args) as inputs:
        queries = inputs.queries(index.dim)
        base, given = inputs.rows(args.base, args.ids, index)
    kind = object if id_kind_of(index) == "str" else np.int64
    ids = np.arange(len(base)) if given is None else np.array(given, kind)
    check_same_rows(index, base, ids, args.base)
    search = {"shortlist": args.shortlist}
    search |= {"rerank": base, "rerank_ids": ids} if args.rerank else {}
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
    _write(args, {"results": results}, table_text(title, [*header, "queries/s"], rows))
