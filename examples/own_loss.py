"""A rank loss of your own. KoLeo is added to it, weighted by loss.lambda_koleo.

python train.py +loss._target_=examples.own_loss.Contrastive +loss.sharpness=30
"""

import torch
from torch import Tensor, nn

from catalyst_lit import Groups, RankLoss


class Contrastive(RankLoss):
    """Each anchor should pick its one positive out from among its negatives."""

    positives = 1
    negatives = 8

    def __init__(self, sharpness: float = 20.0) -> None:
        super().__init__()
        self.sharpness = sharpness

    def forward(
        self, batch: Groups, queries: Tensor, keys: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        # A group is the anchor, then its positive, then its negatives.
        scores = self.sharpness * torch.einsum("ad,agd->ag", queries[:, 0], keys[:, 1:])
        loss = nn.functional.cross_entropy(scores, torch.zeros_like(batch.ids[:, 0]))
        return loss, {"picked": (scores.argmax(dim=1) == 0).float().mean()}
