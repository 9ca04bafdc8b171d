"""Rank losses: the part of the objective that keeps neighbours close. The regularizer is added to any."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from catalyst_lit.model import losses

# Where the logarithm of the listwise loss's sharpness starts. Codes that are compared with codes
# give coarser dot products, which suit a softer start.
LOG_SHARPNESS, LOG_SHARPNESS_BETWEEN_CODES = 3.5, 2.0

Figures = dict[str, Tensor]


class Groups(NamedTuple):
    """A training batch, with a group for each anchor: the anchor, then its positives, then its negatives.

    With labelled pairs, an anchor is a query, and its positives are documents that are relevant to it.
    """

    ids: Tensor  # (anchors, group)
    rows: Tensor  # (anchors, group, din)
    queries: Tensor | None  # the same rows in the form of queries, where that differs
    n_positives: int
    relevance: Tensor | None = (
        None  # with pairs: of each row to each anchor, (anchors, anchors, group)
    )


class RankLoss(nn.Module):
    """The base of a rank loss. Its attributes say which rows it needs with each anchor.

    Its own parameters are trained with the network's, without weight decay.
    """

    positives = 1  # drawn from the anchor's mining.k_pos nearest rows in input space
    negatives = 1  # drawn from its mining.k_neg nearest rows in output space
    last_negative = False  # true: the one negative is always the last of those rows

    def forward(self, batch: Groups, queries: Tensor, keys: Tensor) -> tuple[Tensor, Figures]:
        """Return the loss, and any metrics to log as train/NAME.

        `queries` and `keys` are the outputs for `batch.rows`, (anchors, group, dout). In
        end-to-end training the keys are quantized, as stored vectors are.
        """
        raise NotImplementedError


def _first_triplets(batch: Groups, queries: Tensor, keys: Tensor) -> tuple[Tensor, Figures]:
    violations = losses.triplet_violations(
        queries[:, 0], keys[:, 1], keys[:, 1 + batch.n_positives]
    )
    return violations.mean(), {"active_triplets": (violations > 0).float().mean()}


class TripletLoss(RankLoss):
    """The paper's loss: by how much a positive lies farther from its anchor than a negative."""

    last_negative = True

    def forward(self, batch: Groups, queries: Tensor, keys: Tensor) -> tuple[Tensor, Figures]:
        return _first_triplets(batch, queries, keys)


class ListwiseLoss(RankLoss):
    """The default rank loss: each row should rank a list of others in output space as it does in input space.

    Args:
        temperature: of the target ranking, relative to a row's smallest squared distance.
        positives: near rows in input space, for each anchor.
        negatives: near rows in output space, for each anchor.
        anchors_per_list: the groups of this many anchors form one list.
        log_sharpness: where the learned sharpness of the outputs' ranking starts.
    """

    def __init__(
        self,
        temperature: float = 0.08,
        positives: int = 3,
        negatives: int = 4,
        anchors_per_list: int = 16,
        log_sharpness: float = LOG_SHARPNESS,
    ) -> None:
        super().__init__()
        self.temperature, self.anchors_per_list = temperature, anchors_per_list
        self.positives, self.negatives = positives, negatives
        self.log_sharpness = nn.Parameter(torch.tensor(float(log_sharpness)))

    def forward(self, batch: Groups, queries: Tensor, keys: Tensor) -> tuple[Tensor, Figures]:
        _, figures = _first_triplets(batch, queries, keys)
        if batch.relevance is not None:
            return self._by_labels(batch.relevance, batch.ids, queries[:, 0], keys), figures
        anchors = len(batch.ids)
        lists = next(
            n for n in range(max(1, anchors // self.anchors_per_list), 0, -1) if anchors % n == 0
        )

        def listed(x: Tensor) -> Tensor:
            return x.reshape(lists, -1, *x.shape[2:])

        ids = listed(batch.ids)
        same = ids[:, :, None] == ids[:, None]
        inputs = batch.rows if batch.queries is None else batch.queries
        targets = losses.neighbour_targets(
            listed(inputs), listed(batch.rows), same, self.temperature
        )
        sharpness = self.log_sharpness.exp()
        loss = losses.listwise_loss(listed(queries), listed(keys), targets, same, sharpness)
        return loss, figures

    def _by_labels(self, relevance: Tensor, ids: Tensor, queries: Tensor, keys: Tensor) -> Tensor:
        """Let each query rank all the documents of the batch, with the relevant ones as its target."""
        relevance, ids, keys = relevance[:, :, 1:].flatten(1), ids[:, 1:].flatten(), keys[:, 1:]
        repeated = (ids[:, None] == ids).tril(-1).any(dim=1).expand_as(relevance)
        targets = nn.functional.normalize(relevance.masked_fill(repeated, 0), p=1, dim=1)
        documents, sharpness = keys.flatten(end_dim=1)[None], self.log_sharpness.exp()
        return losses.listwise_loss(
            queries[None], documents, targets[None], repeated[None], sharpness
        )
