"""The catalyzer, and the decoder that maps its quantized outputs back to inputs."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from catalyst_lit.errors import whole_number
from catalyst_lit.model.frozen import MAX_DEPTH, MAX_HIDDEN, Layer, Network
from catalyst_lit.runtime import cpu_facts
from catalyst_lit.vectors.spanning import is_wide


@functools.cache
def has_fast_bfloat16(device_type: str) -> bool:
    """Tell whether the device has hardware for bfloat16, without which it is slower than float32."""
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    flags = cpu_facts().get("flags", "").split()
    return device_type == "cpu" and ("avx512_bf16" in flags or "amx_bf16" in flags)


class Perceptron(nn.Module):
    """A network of `depth` times Linear, BatchNorm and ReLU, and then a Linear.

    `skip` adds a linear path around it all.

    Inputs are centred and scaled by the buffers `mean` and `scale`, which start as 0 and 1.
    With `bfloat16`, training runs the hidden layers in that type where the hardware has it.
    """

    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        din: int,
        dout: int,
        hidden: int = 512,
        depth: int = 2,
        skip: bool = True,
        bfloat16: bool = False,
    ) -> None:
        super().__init__()
        self.din, self.dout = whole_number("din", din, 1), whole_number("dout", dout, 1)
        whole_number("hidden", hidden, 1, MAX_HIDDEN)
        self.mixed_precision = bfloat16
        self.register_buffer("mean", torch.zeros(din))
        self.register_buffer("scale", torch.ones(()))
        dims = [din] + [hidden] * whole_number("depth", depth, 1, MAX_DEPTH)
        self.linears = nn.ModuleList(nn.Linear(dim, hidden) for dim in dims[:-1])
        self.norms = nn.ModuleList(nn.BatchNorm1d(hidden) for _ in range(depth))
        self.last = nn.Linear(hidden, dout)
        self.skip = nn.Linear(din, dout, bias=False) if skip else None

    def forward(self, x: Tensor) -> Tensor:
        """Map (batch, din) inputs to (batch, dout) outputs."""
        x = hidden = (x - self.mean) / self.scale
        fast = self.mixed_precision and self.training and has_fast_bfloat16(x.device.type)
        if fast:
            with torch.autocast(x.device.type, torch.bfloat16):
                hidden = self._layers(x)
        else:
            hidden = self._layers(x)
        return hidden if self.skip is None else hidden + self.skip(x)

    def _layers(self, x: Tensor) -> Tensor:
        for linear, norm in zip(self.linears, self.norms, strict=True):
            x = norm(linear(x)).relu_()
        return self.last(x).to(self.mean.dtype)

    @torch.no_grad()
    def start_linear(self, weight: Tensor) -> None:
        """Start close to the linear map `weight`, (dout, din), on the skip path."""
        if self.skip is not None:
            self.skip.weight.copy_(weight)
            self.last.weight.mul_(0.1)

    @torch.no_grad()
    def freeze(self) -> Network:
        """Return the same function as in eval mode, in NumPy, with BatchNorm folded into the weights."""
        layers = []
        for linear, norm in zip(self.linears, self.norms, strict=True):
            assert isinstance(linear, nn.Linear) and isinstance(norm, nn.BatchNorm1d)
            assert norm.running_mean is not None and norm.running_var is not None
            gain = norm.weight / (norm.running_var + norm.eps).sqrt()
            bias = (linear.bias - norm.running_mean) * gain + norm.bias
            layers.append((linear.weight * gain[:, None], bias))
        layers.append((self.last.weight, self.last.bias))
        return Network(
            mean=self.mean.cpu().float().numpy().copy(),
            scale=float(self.scale),
            layers=[
                Layer(*(t.detach().cpu().float().numpy().copy() for t in pair)) for pair in layers
            ],
            skip=None
            if self.skip is None
            else self.skip.weight.detach().cpu().float().numpy().copy(),
        )


class Catalyzer(Perceptron):
    """A Catalyzer maps (batch, din) inputs to the unit sphere in `dout` dimensions.

    It has `depth` hidden layers of width `hidden`, and with `skip` a linear path around them.
    The paper's is `Catalyzer(din, dout, hidden=1024, skip=False)`, without `adapt`.
    """

    @property
    def is_fresh(self) -> bool:
        """Tell whether the network has yet to be adapted or trained."""
        trained = any(norm.num_batches_tracked for norm in self.norms)
        return not (trained or self.mean.any() or self.scale != 1)

    def settings(self) -> dict[str, int | bool]:
        """Return the arguments that build a catalyzer of this shape."""
        return {
            "din": self.din,
            "dout": self.dout,
            "hidden": self.last.in_features,
            "depth": len(self.linears),
            "skip": self.skip is not None,
            "bfloat16": self.mixed_precision,
        }

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.normalize(super().forward(x), dim=1)

    @torch.no_grad()
    def adapt(self, rows: Tensor, groups: Sequence[int] = ()) -> None:
        """Standardise inputs like `rows`, and start the skip path as a randomly rotated PCA.

        With `groups`, runs of outputs of those widths are rotated apart, and the first run gets
        the axes of most variance.
        """
        self.mean.copy_(rows.mean(dim=0))
        centred = rows - self.mean
        self.scale.copy_(centred.double().square().mean().sqrt().clamp(min=1e-30))
        centred /= self.scale
        if is_wide(*rows.shape):
            axes = (
                torch.linalg.svd(centred.double(), full_matrices=False)[2][: self.dout]
                .T.flip(1)
                .float()
            )
        else:
            axes = torch.linalg.eigh((centred.T @ centred).double())[1][:, -self.dout :].float()
        turns = [torch.linalg.qr(torch.randn(dim, dim))[0] for dim in groups or [self.dout]]
        rotation = torch.block_diag(*turns)
        axes = axes.flip(1) if len(turns) > 1 else axes  # eigh gives the smallest first
        self.start_linear(rotation[:, : axes.shape[1]].to(axes) @ axes.T)
