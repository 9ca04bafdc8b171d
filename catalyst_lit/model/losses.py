"""The losses. Each computes in at least float32 and has finite gradients on duplicate rows."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from catalyst_lit.errors import CatalystError

FLOOR = 1e-12  # on squared distances: the square root and the logarithm have no slope at 0


def _wide(x: Tensor) -> Tensor:
    return x if x.dtype == torch.float64 else x.float()


def distance(a: Tensor, b: Tensor) -> Tensor:
    """Euclidean distance between matching rows."""
    return (_wide(a) - _wide(b)).square().sum(dim=-1).clamp(min=FLOOR).sqrt()


def triplet_violations(anchor: Tensor, positive: Tensor, negative: Tensor) -> Tensor:
    """Return by how much each positive lies farther from its anchor than the negative, or 0, as (batch,)."""
    return (distance(anchor, positive) - distance(anchor, negative)).relu()


def rank_loss(anchor: Tensor, positive: Tensor, negative: Tensor) -> Tensor:
    """Return the paper's triplet loss, which has no margin. All three arguments are (batch, dout)."""
    return triplet_violations(anchor, positive, negative).mean()


def koleo_loss(x: Tensor) -> Tensor:
    """Return KoLeo, which spreads vectors out: minus the mean log distance from each row to its nearest.

    `x` is (batch, dout). Add the result, with a small weight, to a loss that keeps neighbours
    together. It is the Kozachenko-Leonenko estimate of entropy, as used in "Spreading vectors for
    similarity search" (Sablayrolles et al., ICLR 2019), and can be negative.
    """
    if x.ndim != 2 or len(x) < 2:
        raise CatalystError(
            f"KoLeo needs (batch, dout) with two rows or more, not {tuple(x.shape)}."
        )
    x = _wide(x)
    with torch.no_grad(), torch.autocast(x.device.type, enabled=False):
        apart = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")
        nearest = apart.fill_diagonal_(torch.inf).argmin(dim=1)
    # Of torch's ways to gather rows, only this one sums their gradients in a fixed order on both CPU and GPU.
    return -distance(x, torch.nn.functional.embedding(nearest, x)).log().mean()


@torch.no_grad()
def neighbour_targets(
    queries: Tensor, keys: Tensor, ignored: Tensor, temperature: float = 0.1
) -> Tensor:
    """Return how much of each query's attention each key deserves, in input space, as (lists, n, n).

    It is softmax(-d² / (temperature × the query's smallest d²)), so it does not depend on the local
    density. Inputs are (lists, n, din); `ignored`, (lists, n, n), marks the pairs to leave out.
    """
    with torch.autocast(queries.device.type, enabled=False):
        centre = _wide(keys).mean(dim=1, keepdim=True)
        queries, keys = queries - centre, keys - centre
        norms = queries.square().sum(dim=2)[:, :, None] + keys.square().sum(dim=2)[:, None]
        squared = torch.baddbmm(norms, queries, keys.mT, alpha=-2)
        squared = squared.clamp_(min=1e-30).masked_fill_(ignored, 1e38)
        excess = squared.div_(squared.amin(dim=2, keepdim=True)).sub_(1).div_(temperature)
        # The cap keeps denormal numbers, which are slow, out of the softmax.
        return excess.clamp_(max=40).neg_().softmax(dim=2).masked_fill_(ignored, 0)


def listwise_loss(
    queries: Tensor, keys: Tensor, targets: Tensor, ignored: Tensor, sharpness: Tensor | float
) -> Tensor:
    """Return the cross-entropy from `targets` to softmax(sharpness × query · key), over each list's keys.

    `queries` and `keys` are outputs, (lists, n, dout); the others are as in `neighbour_targets`.
    """
    with torch.autocast(queries.device.type, enabled=False):
        logits = (_wide(queries) * sharpness) @ _wide(keys).mT
        return -(targets * logits.masked_fill(ignored, -1e4).log_softmax(dim=2)).sum(dim=2).mean()


def straight_through(x: Tensor, quantize: Callable[[Tensor], Tensor]) -> Tensor:
    """Return quantize(x), through which the gradient passes back unchanged."""
    return quantize(x.detach()) + (x - x.detach())


def signs(x: Tensor) -> Tensor:
    """Unit vectors as the unit vectors of their signs, with the gradient of a tanh.

    Unlike the plain straight-through gradient, it leaves alone the entries that are far from 0.
    """
    root = x.shape[-1] ** 0.5
    return straight_through(torch.tanh(1.5 * root * x), torch.sign) / root
