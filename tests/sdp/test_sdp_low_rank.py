"""The low-rank method, which ``solve_sdp`` tries when it is given a start."""

import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from sdps import random_sdp, with_start
from truth import small

import torchfsim as fs
from torchfsim.records import take
from torchfsim.sdp import Sdp, interior_point, low_rank, solve_sdp
from torchfsim.solvers.methods.ao import sca


@pytest.fixture
def passed_on(monkeypatch):
    """The size of each batch that reaches the interior-point method."""
    sizes, solve = [], interior_point.solve
    monkeypatch.setattr(
        interior_point, "solve", lambda sdp, *rest: sizes.append(len(sdp.cost)) or solve(sdp, *rest)
    )
    return sizes


def ones(sdp):
    return torch.ones(sdp.cost.shape[:3], dtype=torch.complex128)


@pytest.mark.parametrize("power_dbm", [-30, 10, 40])
@pytest.mark.parametrize("block", ["phases", "uplink", "precoder"])
def test_it_finds_the_interior_point_methods_optimum(block, power_dbm, passed_on):
    sdp, start = with_start(block, power_dbm, drops=6)
    # The prices of a problem with other weights. Without interference none are needed.
    near = solve_sdp(sdp.replace(weights=1.2 * sdp.weights)).prices
    best = solve_sdp(sdp, tolerance=1e-7)
    passed_on.clear()
    found = solve_sdp(sdp, start=start, prices=None if block == "uplink" else near)
    assert sum(passed_on) <= 3 and found.gap.max() < 2e-5
    assert (found.objective <= best.objective + best.gap + 1e-8).all()
    assert (best.objective <= found.objective + found.gap + 1e-8).all()


def test_a_single_log_gives_the_closed_form_by_ascent_alone(passed_on, monkeypatch):
    monkeypatch.setattr(low_rank, "MAX_STEPS", 0)
    generator, one = torch.Generator().manual_seed(0), torch.ones(3, 1).double()
    factors = torch.randn(3, 1, 7, 1, 1, dtype=torch.complex128, generator=generator)
    sdp = Sdp(factors, one, one, factors.new_zeros(3, 1, 7, 7), "diagonal")
    best = factors.abs().flatten(1).sum(1).square().log1p()
    torch.testing.assert_close(solve_sdp(sdp, start=ones(sdp)).objective, best, atol=1e-6, rtol=0)
    assert passed_on == []


def test_only_a_problem_of_a_higher_rank_is_passed_on(passed_on):
    """Many logs pull V in all directions, and copies of one log in a single direction."""
    generator, one = torch.Generator().manual_seed(0), torch.ones(2, 200).double()
    factors = torch.randn(2, 1, 6, 200, 1, dtype=torch.complex128, generator=generator)
    factors[0] = factors[0, :, :, :1].clone()
    sdp = Sdp(factors, one / 100, one / 200, factors.new_zeros(2, 1, 6, 6), "diagonal")
    found = solve_sdp(sdp, start=ones(sdp))
    ranks = (torch.linalg.eigvalsh(found.matrix[:, 0]) > 0.01).sum(1)
    assert ranks[0] == 1 and ranks[1] > low_rank.RANK
    assert passed_on == [1] and found.gap.max() < 2e-5


def test_a_trace_bound_that_is_not_worth_reaching_is_not_forced():
    """log(v + 1) − 0.8·v is largest at v = 1/4."""
    one = torch.ones(1, 1, dtype=torch.float64)
    sdp = Sdp(one.view(1, 1, 1, 1, 1) + 0j, one, one, 0.8 * one.view(1, 1, 1, 1) + 0j, "trace")
    found = solve_sdp(sdp, start=ones(sdp))
    assert found.matrix.real.item() == pytest.approx(0.25, abs=0.01) and found.gap < 2e-5


@pytest.mark.parametrize("constraint", ["diagonal", "trace"])
@pytest.mark.parametrize("value", [0, 1e200, torch.nan])
def test_useless_hints_cost_only_time(constraint, value):
    sdp = random_sdp(constraint)
    best = solve_sdp(sdp)
    for prices in (None, -100 * best.prices):
        found = solve_sdp(sdp, start=value * ones(sdp), prices=prices)
        torch.testing.assert_close(found.objective, best.objective, atol=2e-5, rtol=0)
        assert found.gap.max() < 2e-5
    with pytest.raises(fs.InputError, match="start has shape"):
        solve_sdp(sdp, start=ones(sdp)[0])


def test_broken_and_empty_problems_spare_the_rest():
    sdp, start = with_start("uplink", 10)
    sdp.cost[0, 0, 1, 1] = torch.nan
    sdp.cost[1], sdp.factors[1] = 0, 0
    together, alone = (
        solve_sdp(sdp, start=start),
        solve_sdp(take(sdp, slice(2, 3)), start=start[2:]),
    )
    assert together.gap[0] == torch.inf and together.gap[1:].max() < 2e-5
    torch.testing.assert_close(together.matrix[2:], alone.matrix, atol=1e-5, rtol=0)


@pytest.mark.parametrize("constraint", ["diagonal", "trace"])
def test_its_answers_have_the_gradients_of_finite_differences(constraint, passed_on):
    sdp, other = random_sdp(constraint), random_sdp(constraint, seed=1)
    names = ["factors", "offsets", "weights", "cost"]

    def loss(steps):
        moved = {
            name: getattr(sdp, name) + step * getattr(other, name)
            for name, step in zip(names, steps, strict=True)
        }
        found = solve_sdp(sdp.replace(**moved), tolerance=1e-11, start=ones(sdp))
        return (found.matrix * other.cost).real.sum()

    steps = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    value = loss(steps)
    assert passed_on == []
    value.backward()
    differences = [(loss(step) - loss(-step)) / 2e-3 for step in 1e-3 * torch.eye(4).double()]
    assert steps.grad.abs().min() > 1e-3
    torch.testing.assert_close(steps.grad, torch.stack(differences), atol=0, rtol=0.005)


@pytest.mark.parametrize("method", ["ao", "ao-refit"])
def test_every_sdp_of_a_run_goes_through_a_layer_and_few_go_further(method, passed_on, monkeypatch):
    asked, layered, forward = [], [], CvxpyLayer.forward
    monkeypatch.setattr(
        sca,
        "solve_sdp",
        lambda sdp, *a, **k: asked.append(len(sdp.cost)) or solve_sdp(sdp, *a, **k),
    )
    monkeypatch.setattr(
        CvxpyLayer, "forward", lambda s, *a, **k: layered.append(len(a[0])) or forward(s, *a, **k)
    )
    result = fs.solve(small(solver__method=method, solver__iterations=4))
    assert layered == asked and sum(passed_on) < 0.1 * sum(asked)
    assert not result.rejected_steps.any()
