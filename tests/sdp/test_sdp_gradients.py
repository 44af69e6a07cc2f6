"""The gradients of every back end, and problems at the edge of the form."""

import pytest
import torch
from sdps import papers_sdp, random_sdp

import torchfsim as fs
from torchfsim.records import join, take
from torchfsim.sdp import Sdp, interior_point, solve_sdp

NAMES = ["factors", "offsets", "weights", "cost"]
ROUTES = ["interior point", "low rank", "clarabel", "scs"]
each_route = pytest.mark.parametrize("route", ROUTES)
each_constraint = pytest.mark.parametrize("constraint", ["diagonal", "trace"])


def solved(sdp, route):
    if route == "low rank":
        return solve_sdp(sdp, start=torch.ones(sdp.cost.shape[:3]))
    return solve_sdp(sdp, "batched" if route == "interior point" else route)


def moved(sdp, direction, steps):
    changes = zip(NAMES, steps, strict=True)
    return sdp.replace(**{n: getattr(sdp, n) + x * getattr(direction, n) for n, x in changes})


def slopes(sdp, direction, loss, route):
    steps = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(loss(solved(moved(sdp, direction, steps), route)), steps)[0]


def differences(sdp, direction, loss):
    """They are one-sided, so that a weight of zero stays in the form."""

    def at(steps):
        return loss(solve_sdp(moved(sdp, direction, steps), tolerance=1e-10))

    here = at(torch.zeros(4))
    steps = 1e-3 * torch.eye(4).double()
    return torch.stack([(4 * at(step) - at(2 * step) - 3 * here) / 2e-3 for step in steps])


@each_constraint
@pytest.mark.parametrize("weights", [[1, 1, 1], [1, 0, 1], [0, 0, 0]])
def test_every_back_end_has_the_gradients_of_finite_differences(constraint, weights):
    sdp = random_sdp(constraint, seed=2)
    sdp = sdp.replace(weights=sdp.weights * torch.tensor(weights))
    direction = random_sdp(constraint, seed=1)

    def loss(solution):
        return (solution.matrix * direction.cost).real.sum() + solution.objective.sum() / 10

    right = differences(sdp, direction, loss)
    assert right.norm() > 0.1
    for route in ROUTES:
        torch.testing.assert_close(slopes(sdp, direction, loss, route), right, rtol=0.01, atol=3e-3)


@each_constraint
@pytest.mark.parametrize(("objective", "field"), [(1e6, 1), (1e-6, 1), (1, 1e5), (1, 1e-6)])
def test_units_change_neither_the_solution_nor_its_gradient(constraint, objective, field):
    def in_units(sdp):
        factors = sdp.factors * field
        offsets = sdp.offsets * field**2
        return Sdp(factors, offsets, sdp.weights * objective, sdp.cost * objective, constraint)

    sdp = random_sdp(constraint)
    direction = random_sdp(constraint, seed=1)

    def loss(solution):
        assert solution.gap.max() < 2e-5
        return (solution.matrix * direction.cost).real.sum()

    right = slopes(sdp, direction, loss, "low rank")
    for route in ROUTES[:2]:
        found = slopes(in_units(sdp), in_units(direction), loss, route)
        torch.testing.assert_close(found, right, rtol=0.01, atol=1e-3)


@each_route
@each_constraint
@pytest.mark.parametrize("kept", [1, 0])
def test_a_weight_of_zero_gives_the_problem_without_that_log(route, constraint, kept):
    """With ``kept`` = 0, the log's other data are zero too, as for a user who is only padding."""
    sdp = random_sdp(constraint)
    first_two = sdp.factors[..., :2, :], sdp.offsets[:, :2], sdp.weights[:, :2]
    right = solve_sdp(Sdp(*first_two, sdp.cost, constraint))
    sdp.weights[:, 2] = 0
    sdp.offsets[:, 2] *= kept
    sdp.factors[..., 2, :] *= kept
    found = solved(sdp, route)
    assert found.gap.max() < (0.02 if route == "scs" else 2e-5)
    assert ((found.objective - right.objective).abs() <= found.gap + right.gap).all()


@each_route
@pytest.mark.parametrize("real", [False, True])
def test_single_precision_and_real_data_solve_as_their_doubles(route, real):
    sdp = random_sdp("diagonal")
    if real:
        sdp = sdp.replace(factors=sdp.factors.real, cost=sdp.cost.real)
    single = sdp.to(dtype=torch.float32)
    double = sdp.replace(factors=sdp.factors.cdouble(), cost=sdp.cost.cdouble())
    gradients = []
    for each in (single, double):
        found = solved(each.replace(factors=each.factors.requires_grad_()), route)
        assert found.gap.max() < 0.02 and found.matrix.dtype == torch.complex128
        gradients += torch.autograd.grad(found.objective.sum(), each.factors)
    assert gradients[0].dtype == single.factors.dtype
    torch.testing.assert_close(gradients[0].real.double(), gradients[1].real, atol=0.01, rtol=0)


def test_only_the_hermitian_part_of_the_cost_counts_and_numpy_arrays_are_taken():
    sdp = random_sdp("diagonal")
    right = solve_sdp(sdp)
    skew = 1j * random_sdp("diagonal", seed=1).cost
    arrays = [x.numpy() for x in (sdp.factors, sdp.offsets, sdp.weights, sdp.cost + skew)]
    found = solve_sdp(Sdp(*arrays, "diagonal"), prices=right.prices.float().numpy())
    assert found.gap.max() < 2e-5
    torch.testing.assert_close(found.objective, right.objective, atol=2e-5, rtol=0)
    with pytest.raises(fs.InputError, match="empty"):
        solve_sdp(take(sdp, slice(0, 0)))


@each_route
@each_constraint
def test_broken_problems_add_nothing_to_a_shared_gradient(route, constraint):
    good = random_sdp(constraint)
    broken = []
    for name in NAMES:
        for value in (torch.nan, torch.inf):
            broken.append(take(good, slice(0, 1)).copy())
            getattr(broken[-1], name).flatten()[0] = value
    broken.append(take(good, slice(0, 1)).replace(weights=-good.weights[:1]))
    direction = take(random_sdp(constraint, seed=1), slice(0, 1))

    def loss(solution):
        assert solution.gap[2:].isinf().all()
        return (solution.matrix * direction.cost).real.sum() + solution.objective.sum()

    together = slopes(join([good, *broken]), direction, loss, route)
    torch.testing.assert_close(together, slopes(good, direction, loss, route), rtol=1e-3, atol=0)


def test_a_problem_that_is_left_unsolved_has_no_gradient(monkeypatch):
    monkeypatch.setattr(interior_point, "MAX_STEPS", 1)
    sdp = random_sdp("diagonal")
    found = solve_sdp(sdp.replace(cost=sdp.cost.requires_grad_()))
    found.objective.sum().backward()
    assert found.gap.min() > 0.1 and not sdp.cost.grad.any()
    # The caller's other uses of the same tensor keep their gradient.
    assert torch.autograd.grad(sdp.cost.real.sum(), sdp.cost)[0].all()


def test_the_gradient_is_finite_under_the_stiffest_cost():
    sdp = papers_sdp("phases", 80, drops=8)
    found = solve_sdp(sdp.replace(factors=sdp.factors.requires_grad_()))
    found.matrix.imag[:, 0, 0, 1].sum().backward()
    assert sdp.factors.grad.isfinite().all() and sdp.factors.grad.flatten(1).any(1).all()
