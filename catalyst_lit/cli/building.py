"""catalyst-index build, for one index file or a folder of shards."""

from __future__ import annotations

import functools
import itertools
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.cli.inputs import Inputs, report
from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.evaluation.comparison import overlap_among_itself
from catalyst_lit.files import check_writable, locked
from catalyst_lit.search import shards
from catalyst_lit.search.cells import ROWS_PER_CELL, default_cells
from catalyst_lit.search.ids import typed_ids
from catalyst_lit.search.index import Index
from catalyst_lit.search.io.runs import model_of_run
from catalyst_lit.search.kinds import kind_of
from catalyst_lit.search.model import MODEL_FILE, Model
from catalyst_lit.spec import AUTO, MAX_CELLS, TRELLIS, Spec, parts_of
from catalyst_lit.vectors.arrays import as_matrix, collect, raw_blocks, sample
from catalyst_lit.vectors.reading import find_shards, read_vectors

SAMPLED_FILES, SAMPLED_ROWS, SAMPLED_ROWS_PER_CELL = 16, 200_000, 32
NETWORK_FLAGS = ("dout", "epochs", "decoder", "refine")
TRAINING_FLAGS = (
    *NETWORK_FLAGS,
    "bits",
    "metric",
    "recall",
    "expected_rows",
    "method",
    "queries",
    "seed",
)


class FileSample:
    """Rows to fit on, from files that are too many or too large to read whole."""

    def __init__(self, paths: list[Path], first: np.ndarray, options: dict[str, Any]) -> None:
        """Plan a sample of `paths`, given the rows of the first file."""
        self.paths, self.first, self.options = paths, first, options
        sizes = [path.stat().st_size for path in paths]
        self.estimated_rows = max(1, round(len(first) * sum(sizes) / max(1, sizes[0])))

    def rows(self, cells: int) -> np.ndarray:
        """Draw enough rows for a model and for so many cells, evenly from some of the files."""
        wanted, paths = SAMPLED_ROWS + SAMPLED_ROWS_PER_CELL * cells, self.paths
        enough = math.ceil(len(paths) * wanted / self.estimated_rows)
        paths = paths[:: max(1, len(paths) // max(SAMPLED_FILES, enough))]
        others = (
            as_matrix(read_vectors(path, **self.options), str(path), self.first.shape[1])
            for path in paths[1:]
        )
        parts = (sample(own, wanted // len(paths)) for own in itertools.chain([self.first], others))
        return collect(block.astype(np.float32) for part in parts for block in raw_blocks(part))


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
    from catalyst_lit.building.fitting import fit, spec_for

    network = any(name in settings for name in NETWORK_FLAGS)
    needs_trellis = (args.queries, args.expected_rows) != (None, None)
    try:
        spec = spec_for(
            args.method, args.bits, args.recall, vectors.shape[1], network, needs_trellis
        )
        settings |= {"method": spec, "total_rows": expected_rows}
        if spec.recall or (spec.code == TRELLIS and (args.cells or spec.cells)):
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
    if args.take_ids:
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
    with locked(args.output):
        index.save(args.output)
    report(args, index.info(), f"Wrote {args.output}: {len(index):,} vectors of {index.bits} bits.")


def _build_sharded(args: Namespace) -> None:
    paths, earlier = find_shards(args.vectors), Path(args.output, MODEL_FILE)
    check_writable(earlier)
    if args.ids and args.take_ids:
        raise CatalystError(
            "--ids takes the place of the files' own. Leave out --take-ids, or --ids."
        )
    if args.cells is not None:
        whole_number("--cells", args.cells, 1, MAX_CELLS)
    if args.shards is not None:
        whole_number("--shards", args.shards, 1)
    with Inputs(args) as inputs:
        first = inputs.reader.read(paths[0], ids=args.take_ids)
        numbers = "" if args.take_ids else "the numbers of the rows, counted through all shards"
        note(first.summary(paths[0], f"from {args.ids}" if args.ids else numbers))
        queries = inputs.sample_queries(first.vectors.shape[1])
        ids = typed_ids(inputs.reader.read_ids(args.ids), None) if args.ids else args.take_ids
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
    with locked(args.output):
        count = shards.build_shards(
            empty,
            args.vectors,
            args.output,
            address=args.ray_address,
            workers=args.workers,
            ids=ids,
            shards=args.shards,
            **files.options,
        )
    facts = Index.load(args.output, verify=False).info()
    report(args, facts, f"Wrote {args.output}: {count:,} vectors.")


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
        and (kind_of(model).promised_recall or 0) >= (args.recall or 0)
    ):
        raise CatalystError(
            f"{path} has other bits, other cells, another metric, recall or method. "
            "Choose another folder with -o."
        )
