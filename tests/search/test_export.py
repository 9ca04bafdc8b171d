import dataclasses

import numpy as np
import onnxruntime
import pytest
import torch

from catalyst_lit.model.space import Space
from catalyst_lit.search.export import FrozenCatalyzer, export_onnx, export_torch


def test_exports_give_the_models_outputs_at_any_batch_size(model, sift):
    export_onnx(model, "c.onnx")
    export_torch(model, "c.pt2")
    session, program = onnxruntime.InferenceSession("c.onnx"), torch.export.load("c.pt2").module()
    for rows in (sift[:1], sift[:33]):
        np.testing.assert_allclose(
            session.run(None, {"vectors": rows})[0], model.transform(rows), atol=1e-5
        )
        np.testing.assert_allclose(
            program(torch.tensor(rows)).detach(), model.transform(rows), atol=1e-5
        )


@pytest.mark.parametrize(("metric", "queries"), [("cosine", False), ("ip", False), ("ip", True)])
def test_the_metrics_mapping_is_part_of_the_module(model, sift, metric, queries):
    catalyzer = dataclasses.replace(model.catalyzer, mean=model.catalyzer.mean / 512, scale=0.05)
    other = dataclasses.replace(model, catalyzer=catalyzer, space=Space(metric, 700))
    rows = sift[:9, : other.dim]
    found = FrozenCatalyzer(other, queries)(torch.tensor(rows)).detach()
    np.testing.assert_allclose(found, other.transform(rows, queries=queries), atol=1e-5)
