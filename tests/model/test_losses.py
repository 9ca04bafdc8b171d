import math

import pytest
import torch

from catalyst_lit import CatalystError, SphereLattice
from catalyst_lit.model import losses


@pytest.fixture
def x():
    return torch.randn(3, 7, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def listwise(outputs, inputs):
    same = torch.eye(outputs.shape[1], dtype=torch.bool)[None]
    return losses.listwise_loss(
        outputs, outputs, losses.neighbour_targets(inputs, inputs, same, 0.3), same, 2.0
    )


def test_rank_loss_against_a_loop(x):
    expected = [
        max(0, math.dist(a, p) - math.dist(a, n)) for a, p, n in zip(*x.tolist(), strict=True)
    ]
    assert losses.rank_loss(*x).item() == pytest.approx(sum(expected) / 7)


def test_koleo_against_a_loop_and_a_closed_form(x):
    rows = x[0].tolist()
    expected = [-math.log(min(math.dist(a, b) for b in rows if b is not a)) for a in rows]
    assert losses.koleo_loss(x[0]).item() == pytest.approx(sum(expected) / 7)
    assert losses.koleo_loss(torch.eye(4)).item() == pytest.approx(-math.log(2) / 2)


def test_listwise_against_a_loop(x):
    outputs, inputs, total = x[0], x[1], 0
    for i in range(7):
        others = [j for j in range(7) if j != i]
        squared = torch.stack([(inputs[i] - inputs[j]).square().sum() for j in others])
        target = (-squared / (0.3 * squared.min())).softmax(0)
        total -= (
            target * torch.stack([2 * outputs[i] @ outputs[j] for j in others]).log_softmax(0)
        ).sum()
    assert listwise(x[:1], x[1:2]).item() == pytest.approx(total.item() / 7)


def test_gradients(x):
    inputs = x[1:2].clone()
    assert torch.autograd.gradcheck(
        lambda y: losses.rank_loss(*y) + losses.koleo_loss(y[0]) + listwise(y[:1], inputs),
        x.requires_grad_(),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_duplicates_give_finite_gradients(dtype, value):
    y = torch.full((4, 3), value, dtype=dtype, requires_grad=True)
    loss = (
        losses.rank_loss(y, y, y)
        + losses.koleo_loss(y)
        + listwise(y[None], y[None].detach().float())
    )
    loss.backward()
    assert loss.isfinite() and y.grad.isfinite().all()


def test_koleo_refuses_one_row():
    with pytest.raises(CatalystError, match=r"\(1, 3\)"):
        losses.koleo_loss(torch.ones(1, 3))


def test_straight_through_is_its_definition(x):
    lattice, y = SphereLattice(5, 11), x[0].float().requires_grad_()
    out = losses.straight_through(y, lambda rows: torch.from_numpy(lattice.quantize(rows)))
    out.backward(x[1].float())
    assert torch.equal(out, torch.from_numpy(lattice.quantize(y)))
    assert torch.equal(y.grad, x[1].float())
