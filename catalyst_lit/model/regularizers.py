"""Regularizers: the part of the objective that spreads outputs over the sphere."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from catalyst_lit.errors import real_number
from catalyst_lit.model.losses import koleo_loss


class KoLeo(nn.Module):
    """The paper's regularizer, and the default: `koleo_loss` as a module."""

    def forward(self, outputs: Tensor) -> Tensor:
        return koleo_loss(outputs)


class Uniformity(nn.Module):
    """Wang and Isola's regularizer (ICML 2020): the log of the mean of exp(-t · d²) over all pairs of outputs.

    KoLeo pushes each output away from its nearest one alone. This pushes it away from all others.
    """

    def __init__(self, t: float = 2.0) -> None:
        super().__init__()
        self.t = real_number("loss.regularizer.t", t, 1e-6)

    def forward(self, outputs: Tensor) -> Tensor:
        count, outputs = len(outputs), outputs.float()
        squared = (outputs[:, None] - outputs).square().sum(dim=2)
        itself = torch.eye(count, dtype=torch.bool, device=outputs.device)
        potentials = (-self.t * squared).masked_fill(itself, -torch.inf)
        return potentials.flatten().logsumexp(dim=0) - math.log(count * (count - 1))
