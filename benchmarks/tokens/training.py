"""Train and score codes for late interaction through train.py, on the folder of scripts/build_tokens.py.

    python train.py --config-dir benchmarks/tokens/conf experiment=maxsim
    python train.py --config-dir benchmarks/tokens/conf experiment=maxsim dataset.with_queries=true
    python train.py --config-dir benchmarks/tokens/conf experiment=maxsim_loss model.dout=96

The column `maxsim_overlap` is measured on the dev questions. The loss and the weights use the training ones.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from catalyst_lit import SearchResults
from catalyst_lit.multivector.tokens import checked, maxsim
from catalyst_lit.vectors.arrays import sample
from catalyst_lit.vectors.splits import Sizes, Splits, split_learn


@functools.cache
def read(folder: str, part: str) -> list[np.ndarray]:
    return list(checked(Path(folder, f"{part}.parquet")))


@functools.cache
def ranked(folder: str, part: str, count: int) -> np.ndarray:
    """Return the 50 best documents by exact MaxSim for the first queries of a part."""
    return np.argsort(-maxsim(read(folder, part)[:count], read(folder, "base")), axis=1)[:, :50]


def tokens(folder: str, with_queries: bool = False, **sizes: int) -> Splits:
    """A data set of single tokens. `with_queries`, query tokens validate and weight the axes."""
    base, asked, dev = (np.vstack(read(folder, part)) for part in ("base", "train", "dev"))
    splits = split_learn("tokens", base, sample(base, 20_000), sample(dev, 500), Sizes(**sizes), 0)
    return replace(splits, train_queries=asked if with_queries else None).under("cosine")


def overlap(results: SearchResults, folder: str, queries: int = 500) -> float | None:
    """A metric: how many of the dev queries' ten best documents stay so when the codes rank their best 50."""
    if not (model := results.model):
        return None

    @functools.cache
    def points(document: int) -> np.ndarray:
        return model.quantizer.reconstruct(model.encode(read(folder, "base")[document]))

    shares = []
    for query, best in zip(read(folder, "dev"), ranked(folder, "dev", queries), strict=False):
        (scores,) = maxsim([model.transform(query)], map(points, best.tolist()))
        shares.append(np.mean(np.argsort(-scores)[:10] < 10))
    return float(np.mean(shares))


class ListwiseMaxSim(pl.Callback):
    """Adds a loss on documents: MaxSim among the coded outputs should rank them as exact MaxSim does."""

    def __init__(self, folder: str, weight: float = 1.0, queries: int = 1000) -> None:
        self.folder, self.weight, self.queries = folder, weight, queries

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: torch.Tensor) -> None:
        random = np.random.default_rng(trainer.global_step)
        best = ranked(self.folder, "train", self.queries)
        for number in random.choice(len(best), 2):
            query = read(self.folder, "train")[number]
            documents = [
                read(self.folder, "base")[d] for d in random.choice(best[number], 16, False)
            ]
            target = torch.from_numpy(maxsim([query], documents)[0]).to(loss.device).softmax(0)
            pl_module.eval()  # one query's tokens must not move BatchNorm's statistics
            outputs = pl_module(torch.from_numpy(np.vstack([query, *documents])).to(loss.device))
            pl_module.train()
            keys = pl_module.quantizer.straight_through(outputs[len(query) :])
            products = (keys @ outputs[: len(query)].T).split(list(map(len, documents)))
            scores = torch.stack([own.amax(0).sum() for own in products])
            own = torch.nn.functional.kl_div(scores.log_softmax(0), target, reduction="sum")
            (self.weight * own / 2).backward()
        pl_module.log("train/maxsim_loss", own.detach(), on_step=False, on_epoch=True, batch_size=1)
