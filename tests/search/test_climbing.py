"""Dense BFGS against its textbook update, and holding against autograd."""

import pytest
import torch

import torchfsim as fs
from torchfsim.search.bfgs import Bfgs
from torchfsim.search.holding import HeldNorms, Holds

RANDOM = fs.Random(0, torch.arange(3))


def with_gradient(function):
    def evaluate(x):
        value = function(x := x.detach().requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), x)[0]

    return evaluate


def test_a_step_makes_the_textbook_update():
    factor = RANDOM.normal("factor", 5, 5)
    evaluate = with_gradient(lambda x: -(x[:, None] @ factor).square().sum((1, 2)))
    tried = []

    def recording(x):
        tried.append(x)
        return evaluate(x)

    bfgs = Bfgs(evaluate, RANDOM.normal("x", 5))
    bfgs.step(evaluate)
    x, gradient, before = bfgs.x, bfgs.gradient, bfgs.scale[..., None] * bfgs.matrix
    before = before * 30  # so that it predicts less curvature than there is, and nothing is damped
    bfgs.scale, bfgs.direction = 30 * bfgs.scale, 30 * bfgs.direction
    bfgs.step(recording)

    s, y = (tried[0] - x)[..., None], (gradient - evaluate(tried[0])[1])[..., None]
    left = torch.eye(5) - s @ y.mT / (s.mT @ y)
    expected = left @ before @ left.mT + s @ s.mT / (s.mT @ y)
    torch.testing.assert_close(bfgs.scale[..., None] * bfgs.matrix, expected)
    torch.testing.assert_close(bfgs.direction, (expected @ bfgs.gradient[..., None])[..., 0])


def test_bfgs_follows_a_curved_ridge_in_any_unit_and_beside_a_failed_row():
    units = torch.tensor([1e-9, 1e9, torch.nan]).double()

    def rosenbrock(x):
        return -units * (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)

    evaluate = with_gradient(rosenbrock)
    bfgs = Bfgs(evaluate, torch.zeros(3, 10).double())
    for _ in range(200):
        bfgs.step(evaluate)
    torch.testing.assert_close(bfgs.x[:2], torch.ones(2, 10).double())
    assert not bfgs.x[2].any()


def test_holds_keep_entries_and_norms_and_pass_the_gradient_on():
    parts = torch.tensor([[0, 2], [1, 3]])
    entries = torch.zeros(3, 5, dtype=torch.bool)
    entries[1, 3:] = True
    norms = HeldNorms(parts, torch.tensor([False, False, True]), torch.zeros(2, 2), largest_size=1)
    holds = Holds(entries, (norms,))
    origin, x, weights = (RANDOM.normal(name, 5) for name in "abc")
    restored = holds.restored(x, origin)
    assert torch.equal(restored[0], x[0]) and torch.equal(restored[1, 3:], origin[1, 3:])
    torch.testing.assert_close(restored[2, parts].norm(dim=1), origin[2, parts].norm(dim=1))
    _, expected = with_gradient(lambda x: (weights * holds.restored(x, origin)).sum(1))(x)
    torch.testing.assert_close(holds.gradient(x, origin, weights), expected)


def test_balancing_moves_power_to_the_part_that_adds_least_and_grows_up_to_its_limit():
    zero = torch.full((2, 1), -1.0)
    holders = torch.tensor([True, True, False])
    norms = HeldNorms(torch.tensor([[0], [1]]), holders, zero, largest_size=1, growth=2)
    offsets = torch.tensor([[0.1, 0.1], [0.9, 0.9], [0.1, 0.1]])
    gradient = torch.tensor([[1.0, 0.0]]).expand(3, -1)

    balanced = norms.balanced(offsets - 1, gradient) + 1

    assert (balanced[:2, 1] > 1.2 * balanced[:2, 0]).all()
    assert balanced.square().mean(1).sqrt().tolist() == pytest.approx([0.2, 1, 0.1], rel=1e-5)
    torch.testing.assert_close(balanced[2], offsets[2])

    far_above_the_limit = 5 * offsets[1:2].expand(3, -1) - 1
    assert torch.equal(norms.balanced(far_above_the_limit, gradient), far_above_the_limit)
