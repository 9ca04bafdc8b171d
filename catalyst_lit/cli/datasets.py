"""From the config's `dataset` to its splits."""

from __future__ import annotations

import dataclasses
from typing import Any

from catalyst_lit.cli import targets
from catalyst_lit.cli.hydra_app import Config
from catalyst_lit.cli.keys import field_names, refuse_unread
from catalyst_lit.spec import LABELS_WITHOUT_ROWS, refusal
from catalyst_lit.vectors.arrays import as_matrix, check_finite
from catalyst_lit.vectors.formats.common import ReadOptions
from catalyst_lit.vectors.labelling import with_labels
from catalyst_lit.vectors.published import ann_benchmarks, big_ann_streamed
from catalyst_lit.vectors.reading import Reader
from catalyst_lit.vectors.splits import Sizes, Splits, from_files


def splits_of(config: Config) -> Any:
    """Load the config's data set, with any ground truth, sample queries and labels that it names."""
    node = dict(config["dataset"])
    # Any data set may have these, so no loader reads them.
    queries, *labels = (node.pop(key, None) for key in ("train_queries", "qrels", "train_pairs"))
    load, further = targets.target_of("dataset", node), None
    takes_truth = "ground_truth" in targets.arguments_of(load)[0]  # a user's own loader may
    truth = None if takes_truth else node.pop("ground_truth", None)
    if getattr(load, "__module__", "").startswith("catalyst_lit."):
        further = field_names(Sizes) if targets.arguments_of(load)[1] else []
        further += targets.arguments_of(from_files)[0] if load.__name__ == "from_folder" else []
        refuse_unread("dataset.read", node.get("read") or {}, field_names(ReadOptions), config)
    targets.check_keys("dataset", node, config, further)
    unordered = node.get("path") or load is ann_benchmarks or load is big_ann_streamed
    if any(labels) and unordered and further is not None:
        raise refusal(LABELS_WITHOUT_ROWS, "dataset.qrels" if labels[0] else "dataset.train_pairs")
    splits = load(**{key: value for key, value in node.items() if key != "_target_"})
    splits = splits.with_truth(truth) if isinstance(splits, Splits) or truth else splits
    if queries is not None:
        rows = Reader(node.get("read") or {}, several=True).read(queries).vectors
        check_finite(as_matrix(rows, queries, splits.dim), queries)
        splits = dataclasses.replace(splits, train_queries=rows)
    if not any(labels):
        return splits
    cut = [part for part in ("query", "base") if node.get(f"n_{part}") == splits.sizes()[part]]
    return with_labels(splits, labels[0], labels[1], cut)
