"""The commands of catalyst-index that make, change and describe one.

Only `build` imports torch, and only to train a network.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.cli import index_collections
from catalyst_lit.cli.index_inputs import FILES, FileSample, Inputs, writer
from catalyst_lit.cli.index_searching import evaluate, search
from catalyst_lit.console import note, progress, table_text
from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.evaluation.comparison import (
    describe,
    overlap_among_itself,
)
from catalyst_lit.files import check_writable, existing, expanded, locked
from catalyst_lit.search import folder, merging, shards
from catalyst_lit.search.cells import ROWS_PER_CELL, default_cells
from catalyst_lit.search.fallback import promised_recall
from catalyst_lit.search.ids import typed_ids
from catalyst_lit.search.index import Index
from catalyst_lit.search.index_file import signature_of
from catalyst_lit.search.model import MODEL_FILE, Model
from catalyst_lit.search.runs import model_of_run
from catalyst_lit.spec import AUTO, DEFAULT_RECALL, MAX_CELLS, TRELLIS, Spec, parts_of
from catalyst_lit.vectors.arrays import as_matrix, check_finite
from catalyst_lit.vectors.reading import find_shards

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
NETWORK_FLAGS = ("dout", "epochs", "decoder", "refine")


def run(args: Namespace) -> None:
    if getattr(args, "rerank", None) is True:  # eval's, without a file
        args.rerank = args.base
    for name in ("index", "output", *FILES):  # a shell leaves the ~ of --output=~/my.index
        if (path := getattr(args, name, None)) and path.startswith("~"):
            whole = expanded(path) if name == "output" else existing(path)
            setattr(args, name, str(whole) + os.sep * path.endswith(os.sep))
    index = getattr(args, "index", None)
    on_collection = getattr(args, "collection", False) or (index and folder.is_collection(index))
    flags = (f"--{name}" for name in ("where", "types") if getattr(args, name, None) is not None)
    wanted = "optimize" if args.action == "optimize" else next(flags, None)
    if wanted and not on_collection:
        raise CatalystError(
            f"{wanted} needs a collection, and {index or args.output} is none. Make one with `build --collection`."
        )
    if (output := getattr(args, "output", None)) and not getattr(args, "collection", False):
        if folder.is_collection(output) or Path(output).name.startswith(folder.COLLECTION_FILE):
            raise CatalystError(f"-o {output} would overwrite a collection. Choose another name.")
        as_folder = args.action in ("build", "merge") and (
            args.shards is not None or folder.is_folder(output)
        )
        if as_folder and args.action == "build":
            args.sharded = True
        elif not (as_folder or getattr(args, "sharded", False)):
            check_writable(output)
        for name in ("index", *FILES):
            if (given := getattr(args, name, None)) and os.path.realpath(
                given.partition("::")[0]
            ) == os.path.realpath(output):
                raise CatalystError(f"-o {output} would overwrite the {name}. Choose another name.")
    if output and args.action not in ("build", "merge"):
        _check_holds_no_index(output)
    if on_collection:
        return index_collections.run(args)
    changes = {"build": build, "add": add, "upsert": add, "remove": remove, "merge": merge}
    (changes | {"plan": plan, "search": search, "info": info, "eval": evaluate})[args.action](args)


def _check_holds_no_index(output: str) -> None:
    """Results must not take the place of an index, of a model or of a folder's file."""
    path = Path(os.path.realpath(output))
    ours = folder.OUR_FILE.fullmatch(path.name) or path.name in (folder.MANIFEST, MODEL_FILE)
    if signature_of(path) or (ours and path.exists()):
        raise CatalystError(f"-o {output} would overwrite an index. Choose another name.")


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
    with writer(args.output) as write:
        write(
            json.dumps(measured, indent=2) + "\n"
            if args.json
            else table_text(*(plan_table if args.recall is None else recall_table)(measured))
        )


def _model(
    args: Namespace, rows: Callable[[], np.ndarray], queries: Any, expected_rows: int | None = None
) -> Model:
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
    from catalyst_lit.building.fitting import default_method, fit

    network = any(name in settings for name in NETWORK_FLAGS)
    if (args.bits, args.recall, args.method) == (None, None, None) and not network:
        settings["recall"] = DEFAULT_RECALL
    others = args.queries, settings.get("recall"), args.expected_rows
    settings["total_rows"] = expected_rows
    try:
        method = args.method or default_method(args.bits, vectors.shape[1], network, *others)
        spec = Spec.parse(method, args.bits)
        if "recall" in settings or (spec.code == TRELLIS and (args.cells or spec.cells)):
            settings["cells"] = args.cells
        elif spec.code == TRELLIS and args.ivf:
            settings.setdefault("expected_rows", expected_rows or len(vectors))
        elif args.ivf or args.cells:
            note(f"{spec.method} gets plain lists. With --method auto, cells also add recall.")
        return fit(vectors, **settings, verbose=not args.quiet).model
    except CatalystError as error:
        raise CatalystError(f"Cannot train on {args.vectors}. {error}") from None


def build(args: Namespace) -> None:
    if args.sharded:
        return _build_sharded(args)
    if args.own_ids:
        raise CatalystError("--take-ids is for --sharded. One file takes the vectors' ids anyway.")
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
    paths, earlier = find_shards(args.vectors), Path(args.output, MODEL_FILE)
    check_writable(earlier)
    if args.ids and args.own_ids:
        raise CatalystError(
            "--ids takes the place of the files' own. Leave out --take-ids, or --ids."
        )
    if args.cells is not None:
        whole_number("--cells", args.cells, 1, MAX_CELLS)
    if args.shards is not None:
        whole_number("--shards", args.shards, 1)
    with Inputs(args) as inputs:
        first = inputs.reader.read(paths[0], ids=args.own_ids)
        numbers = "" if args.own_ids else "the numbers of the rows, counted through all shards"
        note(first.summary(paths[0], f"from {args.ids}" if args.ids else numbers))
        queries = inputs.sample_queries(first.vectors.shape[1])
        ids = typed_ids(inputs.reader.read_ids(args.ids), None) if args.ids else args.own_ids
    files = FileSample(paths, first.vectors, inputs.options_of(first))
    expected = args.expected_rows or files.estimated_rows
    cells = args.cells or (parts_of(args.method) or {}).get("cells")
    rows = functools.cache(
        lambda: files.rows(
            cells or (default_cells(expected) if args.ivf or args.expected_rows else 0)
        )
    )
    if earlier.exists() and not args.run:
        note(f"Going on with the model in {earlier}; delete it to train again.")
        _check_same_model(args, model := Model.load(earlier), earlier)
    else:
        model = _model(args, rows, queries, expected)
    empty = Index(model)
    if model.cells:
        empty.partition(args.cells)  # refuses other cells than the model's
    elif args.ivf or args.cells:
        count = args.cells or min(default_cells(expected), max(1, len(rows()) // ROWS_PER_CELL))
        empty.partition(count, vectors=rows())
    Path(args.output).absolute().parent.mkdir(parents=True, exist_ok=True)
    with locked(args.output):
        count = shards.build_shards(
            empty, args.vectors, args.output, address=args.ray_address, workers=args.workers,
            ids=ids, shards=args.shards, **files.options,
        )  # fmt: skip
    facts = Index.load(args.output, verify=False).info()
    _report(args, facts, f"Wrote {args.output}: {count:,} vectors.")


def _check_same_model(args: Namespace, model: Model, path: Path) -> None:
    spec, stated = Spec.parse(args.method or AUTO), parts_of(args.method) or {}
    bits, cells = args.bits or stated.get("bits", model.quantizer.bits), len(model.cells or ())
    wants_residuals = args.method and spec.code == TRELLIS and (args.ivf or args.cells)
    # A short code's head stands alone, and its model's name then lacks the trellis.
    if not (
        spec.method in (AUTO, model.method, f"{model.method}+{TRELLIS}")
        and (args.metric or model.space.metric, -(-bits // 8))
        == (model.space.metric, model.code_size)
        and stated.get("cells", cells) == cells
        and (cells or not wants_residuals)
        and (promised_recall(model) or 0) >= (args.recall or 0)
    ):
        raise CatalystError(
            f"{path} has other bits, other cells, another metric, recall or method. "
            "Choose another folder with -o."
        )


def merge(args: Namespace) -> None:
    Path(args.output).absolute().parent.mkdir(parents=True, exist_ok=True)
    with locked(args.output):  # it may be one of the inputs
        merged = merging.merge(Index.load(path) for path in args.indexes)
        merged.save(args.output, shards=args.shards)
    _report(args, merged.info(), f"Wrote {args.output}: {len(merged):,} vectors.")


def _report(args: Namespace, facts: dict[str, Any], sentence: str) -> None:
    print(json.dumps(facts, indent=2) if args.json else sentence)


def add(args: Namespace) -> None:
    """And upsert."""
    index, replacing = Index.load(args.index, verify=False), args.action == "upsert"
    with Inputs(args) as inputs:
        vectors, ids = inputs.rows(args.vectors, args.ids, index)
    if replacing and ids is None:
        raise CatalystError(
            f"{args.vectors} has no ids, so it replaces nothing. Give --ids or --id-column."
        )
    with _changed(args.index, f"{args.action} {args.vectors}") as index:
        before = len(index)
        (index.upsert if replacing else index.add)(vectors, ids)
    counts = {"added": len(index) - before}
    counts |= {"replaced": len(vectors) - counts["added"]} if replacing else {}
    done = " and ".join(f"{name} {count:,} vectors" for name, count in counts.items())
    _report(args, index.info() | counts, f"{done.capitalize()}; {args.index} has {len(index):,}.")


def remove(args: Namespace) -> None:
    if not (args.id or args.ids):
        raise CatalystError("There is nothing to remove. Give ids, or a file of them with --ids.")
    with Inputs(args) as inputs:
        ids = inputs.ids_for(Index.load(args.index, verify=False), args.ids, args.id)
    with _changed(args.index, "remove those ids") as index:
        removed = index.remove(ids)
    absent = len(set(ids)) - removed
    _report(
        args,
        index.info() | {"removed": removed, "absent": absent},
        f"Removed {removed:,} vectors; {args.index} has {len(index):,}."
        + f" It did not hold {absent:,} of the ids." * bool(absent),
    )


@contextlib.contextmanager
def _changed(path: str, change: str) -> Iterator[Index]:
    """The lock is held from reading to writing, so that no other command's change is lost."""
    with locked(path):
        index = Index.load(path)
        try:
            yield index
        except CatalystError as error:
            raise CatalystError(f"Cannot {change}; {path} is unchanged. {error}") from None
        index.save(path)


def info(args: Namespace) -> None:
    facts, files = Index.load(args.index).info(), [Path(args.index)]
    if os.path.isdir(args.index):
        files = folder.Manifest.of(args.index).files
    facts["bytes"] = sum(path.stat().st_size for path in files)
    lines = [
        f"{name}: {value}"
        for name, value in facts.items()
        if name != "report" and value is not None
    ]
    if results := (report := facts["report"]).get("results"):
        lines += [
            f"at the fit, for {report.get('held_out_queries')} held-out queries among "
            f"{report.get('rows', report.get('held_out_base'))} rows:",
            *(f"  {describe(result)}" for result in results),
        ]
    with writer(args.output) as write:
        write((json.dumps(facts, indent=2) if args.json else "\n".join(lines)) + "\n")
