import cvxpy as cp
import numpy as np
import pytest
import torch
from sdps import papers_sdp, random_sdp
from truth import gaussian, small

import torchfsim as fs
from torchfsim.algebra import pack
from torchfsim.records import take
from torchfsim.sdp import interface, interior_point, programs, solve_sdp
from torchfsim.sdp.form import Shape, flat
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.state import starting_state
from torchfsim.studies.bench import first_phase_sdp


@pytest.mark.parametrize("power_dbm", [0, 10, 20, 30, 40])
@pytest.mark.parametrize("block", ["phases", "precoder"])
def test_batched_solver_matches_clarabel(block, power_dbm):
    sdp = papers_sdp(block, power_dbm)
    ours, stock = solve_sdp(sdp), solve_sdp(sdp, "clarabel")
    assert (ours.objective - stock.objective).abs().max() < 1e-4
    assert ours.gap.max() < 2e-5
    assert (stock.objective <= ours.objective + ours.gap + 1e-9).all()


@pytest.mark.parametrize("constraint", ["diagonal", "trace"])
def test_layer_states_the_complex_problem(constraint):
    sdp = random_sdp(constraint)
    blocks = [cp.Variable((4, 4), hermitian=True) for _ in sdp.cost[0]]

    def inner(matrices):
        return sum(cp.real(cp.trace(a @ v)) for a, v in zip(matrices, blocks, strict=True))

    factors = sdp.factors[0].permute(2, 0, 1, 3)
    levels = cp.hstack([inner(a) for a in (factors @ factors.mH).numpy()]) + sdp.offsets[0].numpy()
    rule = cp.diag(blocks[0]) == 1 if constraint == "diagonal" else inner([np.eye(4)] * 2) <= 1
    objective = sdp.weights[0].numpy() @ cp.log(levels) - inner(sdp.cost[0].numpy())
    best = cp.Problem(cp.Maximize(objective), [rule, *(v >> 0 for v in blocks)]).solve(
        cp.SCS, eps=1e-9
    )
    assert solve_sdp(sdp).objective[0].item() == pytest.approx(best, abs=2e-5)


@pytest.mark.parametrize(("constraint", "logs"), [("diagonal", 17), ("trace", 3)])
def test_the_program_with_factors_is_the_problem_that_our_back_end_solves(constraint, logs):
    """Our back end only reads the program's data, so a stock solver checks the rest of it."""
    sdp = random_sdp(constraint, logs=logs)  # 17 logs take two cones
    program = programs.with_factors(Shape(constraint, *sdp.factors.shape[1:]))
    factors = torch.view_as_real(sdp.factors.permute(0, 3, 1, 2, 4))
    program.parameters[0].value = flat(factors, sdp.offsets, sdp.weights, sdp.cost)[0].numpy()
    best = program.problem.solve(cp.SCS, eps=1e-8, canon_backend="COO")
    ours = solve_sdp(sdp, tolerance=1e-8)
    assert ours.objective[0].item() == pytest.approx(best, abs=1e-5)
    np.testing.assert_allclose(
        program.variables[0].value, pack(ours.matrix)[0].flatten(), atol=1e-3
    )
    np.testing.assert_allclose(program.variables[1].value, ours.prices[0], atol=1e-3)


@pytest.mark.parametrize("constraint", ["diagonal", "trace"])
@pytest.mark.parametrize("name", ["factors", "offsets", "weights", "cost"])
def test_gradient_through_the_solver_equals_finite_differences(constraint, name):
    sdp, other = random_sdp(constraint), random_sdp(constraint, seed=1)

    def loss(step):
        moved = sdp.replace(**{name: getattr(sdp, name) + step * getattr(other, name)})
        return (solve_sdp(moved, tolerance=1e-10).matrix * other.cost).real.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    loss(step).backward()
    assert abs(step.grad) > 1e-3
    assert step.grad.item() == pytest.approx(((loss(1e-3) - loss(-1e-3)) / 2e-3).item(), rel=0.005)


def test_gradient_through_the_solver_holds_at_a_high_snr():
    sdp = papers_sdp("phases", 30, surface__columns=6, surface__rows=6)
    probe = torch.from_numpy(gaussian(np.random.default_rng(0), *sdp.cost.shape))

    def loss(step, tolerance):
        moved = sdp.replace(cost=sdp.cost + step * (probe + probe.mH) / 1e3)
        return (solve_sdp(moved, tolerance=tolerance).matrix * probe.conj()).real.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    loss(step, 1e-5).backward()
    assert step.grad.item() == pytest.approx(
        ((loss(0.02, 1e-7) - loss(-0.02, 1e-7)) / 0.04).item(), rel=0.02
    )


def test_gap_exposes_an_inaccurate_solve():
    sdp = papers_sdp("phases", 40, drops=1, surface__columns=4, surface__rows=4)
    best, rough = solve_sdp(sdp), solve_sdp(sdp, "scs")
    assert best.objective - rough.objective > sca.ACCURATE_GAP
    assert rough.gap >= best.objective - rough.objective


@pytest.mark.parametrize("backend", ["batched", "clarabel"])
def test_a_broken_problem_has_infinite_gap_and_spares_the_rest(backend):
    sdp = random_sdp("diagonal")
    sdp.cost[0, 0, 1, 1] = torch.nan
    both, alone = solve_sdp(sdp, backend), solve_sdp(take(sdp, slice(1, 2)), backend)
    assert both.gap[0] == torch.inf
    torch.testing.assert_close(both.matrix[1:], alone.matrix)


def test_surrogate_touches_the_rate_and_stays_below_it():
    config = small(system__power_dbm=-10, system__users=3)
    channels = fs.draw_channels(config, 5)
    direct = torch.from_numpy(gaussian(np.random.default_rng(0), 5, 3, 2)) * 3e-5
    problem = Problem.of(config, channels.replace(direct=direct))
    start = starting_state(problem, None)
    lifted, v = sca.phase_block(
        problem.stack(start.points), start.phases, start.precoder, problem.weights, 0
    )

    def outer(vector):
        return vector[..., None] * vector[..., None, :].conj()

    sdp = lifted.surrogate(outer(v), v / 10**0.5, torch.zeros(5).double())
    turn = torch.from_numpy(np.random.default_rng(1).normal(size=(5, 9)))
    for size, slack in ((1e-4, 1e-5), (1.0, np.inf)):
        phases, moved = start.phases.clone(), v.clone()
        phases[:, 0] += size * turn
        moved[:, 0, :9] *= torch.exp(1j * size * turn)
        true = (problem.score_at(start.points, phases, start.precoder) - start.score) * np.log(2)
        excess = true - (sdp.objective(outer(moved)) - sdp.objective(outer(v)))
        assert excess.min() > -1e-10 and excess.max() < slack


def test_prices_save_interior_point_steps_and_wrong_ones_do_no_harm(monkeypatch):
    sdp, steps, step = first_phase_sdp(small(), fs.draw_channels(small())), [], interior_point.step
    monkeypatch.setattr(
        interior_point, "step", lambda s, p: steps.append(len(s.cost)) or step(s, p)
    )
    prices, cold = solve_sdp(sdp).prices, sum(steps)
    assert solve_sdp(sdp.replace(weights=1.01 * sdp.weights), prices=prices).gap.max() < 2e-5
    assert sum(steps) - cold < 0.9 * cold
    assert solve_sdp(sdp, prices=-100 * prices).gap.max() < 2e-5


def test_a_cvxpy_that_does_not_call_our_hook_is_named_as_the_cause(monkeypatch):
    monkeypatch.delattr(interface._ParametersOnly, "apply")
    sdp = random_sdp("diagonal", logs=7)  # of a shape that no other test has left a layer for
    with pytest.raises(fs.RunError, match=f"cvxpy {cp.__version__} lays out"):
        solve_sdp(sdp)
