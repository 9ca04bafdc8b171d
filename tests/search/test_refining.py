from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Index, fit, get_kernel, set_kernel
from catalyst_lit.model.catalyzer import Perceptron
from catalyst_lit.quantizers.integer_network import packed
from catalyst_lit.quantizers.lattice import _native


def decoding_errors(model, rows):
    return model.decoder_distances(rows, model.encode(rows)[:, None])[:, 0]


def test_the_8_bit_decoder_is_close_to_torch():
    torch.manual_seed(0)
    network = Perceptron(24, 40, hidden=96).eval()
    decoder = packed(network.freeze())
    points, targets = torch.randint(-4, 5, (50, 24)), torch.randn(50, 40)
    vectors = (points / 2).requires_grad_()
    expected = (network(vectors) - targets).square().mean(dim=1)
    expected.sum().backward()
    errors, gradients = np.empty((50, 1), np.float32), np.empty((50, 24), np.float32)
    decoder.errors(points[:, None].char().numpy(), 0.5, targets.numpy(), errors, "portable", 1)
    decoder.gradients(vectors.detach().numpy(), targets.numpy(), gradients, "portable", 1)
    assert_allclose(errors[:, 0], expected.detach(), rtol=0.01)
    assert np.linalg.norm(gradients - vectors.grad.numpy()) < 0.05 * vectors.grad.norm()


@pytest.mark.parametrize("kernel", _native.kernels())
def test_the_8_bit_network_gives_the_same_outputs_for_any_number_of_rows(kernel):
    torch.manual_seed(0)
    network = packed(Perceptron(24, 70, hidden=96).eval().freeze())
    rows, expected = torch.randn(30, 24).numpy(), np.empty((30, 70), np.float32)
    network.outputs(rows, expected, "portable", 1)
    for count in range(1, len(rows) + 1):
        outputs = np.zeros((count, 70), np.float32)
        network.outputs(rows[-count:], outputs, kernel, 1)
        assert_array_equal(outputs, expected[-count:])


def test_refined_codes_decode_better_than_the_nearest_point(model, sift):
    plain = replace(model, refinement=0)
    assert_array_equal(plain.encode(sift), model.quantizer.encode(model.transform(sift)))
    assert decoding_errors(model, sift).mean() < 0.97 * decoding_errors(plain, sift).mean()


def test_refined_codes_do_not_depend_on_the_kernel_or_the_batch(model, sift):
    rows, default = sift[:300], get_kernel()
    codes = model.encode(rows)
    try:
        for kernel in [*_native.kernels(), "numpy"]:
            set_kernel(kernel)
            assert_array_equal(model.encode(rows), codes)
    finally:
        set_kernel(default)
    singly = np.vstack([model.encode(row[None]) for row in rows])
    assert (singly != codes).any(axis=1).sum() <= 1  # float rounding can move a rare one
    assert model.encode(rows[:0]).shape == (0, 8)


def test_originals_are_accepted_for_nearest_and_refined_codes_alike(model, sift):
    for refinement in (0, 0.5, 1):
        index = Index(replace(model, refinement=refinement))
        index.add(sift[:400])
        for row in range(0, 400, 10):
            assert index.search(sift[row], 1, rerank=sift[:400])[1].item() == row
        with pytest.raises(CatalystError, match="not in their order"):
            index.search(sift[0], 1, rerank=np.roll(sift[:400], 1, axis=0))


def test_refining_is_saved_and_can_be_turned_off(model, sift):
    Index(model).save("my.index")
    assert Index.load("my.index").info()["refinement"] == 1
    assert fit(sift[:3000], epochs=2, hidden=32, refine=False, verbose=False).model.refinement == 0
    with pytest.raises(CatalystError, match="refine"):
        fit(sift, refine="no")
