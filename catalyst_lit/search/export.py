"""Handing the catalyzer to other tools: as a torch module, a torch.export program or ONNX."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from catalyst_lit.errors import CatalystError, flag, import_extra
from catalyst_lit.files import PathLike, atomic_write
from catalyst_lit.forking import leave_parents_threads
from catalyst_lit.search.model import Model, check_model

TOLERANCE = 1e-3  # on the entries of outputs


class FrozenCatalyzer(nn.Module):
    """A model's transform in torch, from (batch, dim) original vectors to (batch, dout) outputs."""

    mean: Tensor

    def __init__(self, model: Model, queries: bool = False) -> None:
        super().__init__()
        check_model(model)
        leave_parents_threads()
        network = model.catalyzer
        self.metric, self.max_norm = model.space.metric, model.space.max_norm
        self.queries, self.scale = flag("queries", queries), network.scale
        self.unit_outputs = not model.front.keeps_distances
        self.register_buffer("mean", torch.tensor(network.mean))
        layers = [
            m for weight, bias in network.layers for m in (self._linear(weight, bias), nn.ReLU())
        ]
        self.layers = nn.Sequential(*layers[:-1])
        self.skip = None if network.skip is None else self._linear(network.skip, None)
        self.eval()

    @staticmethod
    def _linear(weight: np.ndarray, bias: np.ndarray | None) -> nn.Linear:
        linear = nn.Linear(weight.shape[1], weight.shape[0], bias is not None, device="meta")
        linear.weight = nn.Parameter(torch.tensor(weight))
        if bias is not None:
            linear.bias = nn.Parameter(torch.tensor(bias))
        return linear

    def forward(self, x: Tensor) -> Tensor:
        if self.metric == "ip" and not self.queries:
            x = x / self.max_norm
            x = torch.cat([x, (1 - x.square().sum(dim=1, keepdim=True)).relu().sqrt()], dim=1)
        elif self.metric != "l2":
            x = nn.functional.normalize(x, dim=1)
            x = nn.functional.pad(x, (0, 1)) if self.metric == "ip" else x
        x = (x - self.mean) / self.scale
        y = self.layers(x) if self.skip is None else self.layers(x) + self.skip(x)
        return nn.functional.normalize(y, dim=1) if self.unit_outputs else y


def _examples(model: Model) -> np.ndarray:
    """Make rows around the training mean, at the training scale."""
    network = model.catalyzer
    noise = np.random.default_rng(0).standard_normal((17, network.din), np.float32)
    rows = (network.mean + network.scale * noise)[:, : model.dim]
    return rows * np.float32(model.space.max_norm / 2 if model.space.metric == "ip" else 1)


def _program(model: Model, queries: bool) -> torch.export.ExportedProgram:
    module, example = FrozenCatalyzer(model, queries), (torch.tensor(_examples(model)[:4]),)
    return torch.export.export(module, example, dynamic_shapes=({0: torch.export.Dim("batch")},))


def _write_checked(
    model: Model,
    queries: bool,
    run: Callable[[np.ndarray], np.ndarray],
    data: bytes,
    path: PathLike,
) -> float:
    rows = _examples(model)
    difference = float(np.abs(run(rows) - model.transform(rows, queries=queries)).max())
    if not difference <= TOLERANCE:
        raise CatalystError(
            f"The export differs from the model by {difference:g}; {path} was not written. Upgrade torch."
        )
    with atomic_write(path) as file:
        file.write(data)
    return difference


def export_torch(model: Model, path: PathLike, *, queries: bool = False) -> float:
    """Write a .pt2 file for torch.export.load; return its largest difference from the model."""
    program, buffer = _program(model, queries), io.BytesIO()
    torch.export.save(program, buffer)
    module = program.module()
    return _write_checked(
        model, queries, lambda x: module(torch.tensor(x)).detach().numpy(), buffer.getvalue(), path
    )


def export_onnx(model: Model, path: PathLike, *, queries: bool = False) -> float:
    """Write an ONNX file with input "vectors" and output "outputs"; return the largest difference."""
    import_extra("onnxscript", "onnx", "ONNX export")
    runtime = import_extra("onnxruntime", "onnx", "Checking an ONNX export")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        program = torch.onnx.export(
            _program(model, queries),
            input_names=["vectors"],
            output_names=["outputs"],
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    data = program.model_proto.SerializeToString()
    session = runtime.InferenceSession(data, providers=["CPUExecutionProvider"])
    return _write_checked(
        model, queries, lambda x: session.run(None, {"vectors": x})[0], data, path
    )
