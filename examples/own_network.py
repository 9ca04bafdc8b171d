"""Networks of your own. The first is trained and scored; the second also gives an index.

python train.py +model._target_=examples.own_network.Gated +model.width=256
python train.py +model._target_=examples.own_network.Linear
"""

import torch
from torch import Tensor, nn

from catalyst_lit import Layer, Network


class Gated(nn.Module):
    """A linear map plus one gated hidden layer."""

    def __init__(self, din: int, dout: int, width: int = 512, dropout: float = 0.05) -> None:
        super().__init__()
        self.norm, self.skip = nn.BatchNorm1d(din), nn.Linear(din, dout)
        self.gated = nn.Sequential(
            nn.Linear(din, 2 * width), nn.GLU(), nn.Dropout(dropout), nn.Linear(width, dout)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self.norm(x)
        return nn.functional.normalize(self.skip(x) + self.gated(x), dim=1)


class Linear(nn.Module):
    """One linear layer on standardised inputs."""

    def __init__(self, din: int, dout: int) -> None:
        super().__init__()
        self.norm, self.layer = nn.BatchNorm1d(din, affine=False), nn.Linear(din, dout)

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.normalize(self.layer(self.norm(x)), dim=1)

    @torch.no_grad()
    def freeze(self) -> Network:
        """The same function in NumPy: (x - mean) / scale, then layers with ReLU between them."""
        mean, variance = (self.norm.get_buffer(n).cpu() for n in ("running_mean", "running_var"))
        deviation = (variance + self.norm.eps).sqrt()
        scale = float(deviation.mean())
        weight = self.layer.weight.cpu() * scale / deviation
        bias = self.layer.bias.cpu().clone()
        return Network(mean.numpy().copy(), scale, [Layer(weight.numpy(), bias.numpy())])
