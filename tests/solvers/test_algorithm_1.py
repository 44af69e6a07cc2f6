"""The settings that undo ``ao``'s departures from the printed Algorithm 1."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from truth import gaussian, small

import torchfsim as fs
from torchfsim.solvers.methods.ao import penalty, sca

PRINTED = Path(__file__).parents[2] / "docs/examples/algorithm-1.toml"


@pytest.fixture
def sdps(monkeypatch):
    """The list that gets V before and after each SDP."""
    seen, step = [], sca.step

    def watched(lifted, present, *rest):
        seen.append((present, step(lifted, present, *rest)))
        return seen[-1][1]

    monkeypatch.setattr(penalty.sca, "step", watched)
    return seen


def ao(**settings):
    base = {"system__users": 4, "system__antennas": 4, "surface__columns": 4, "run__drops": 1}
    return small(**base | {"solver__method": "ao", "solver__iterations": 1} | settings)


def test_one_position_step_is_the_gradient_times_its_size():
    config = ao(solver__order="P", solver__start="home", solver__updates="all", run__drops=3)
    start = fs.solve(config.replace({"solver.iterations": 0}))
    positions = start.positions.clone().requires_grad_()
    rate = fs.sum_rate(config, fs.draw_channels(config), positions, start.phases, start.precoder)
    (gradient,) = torch.autograd.grad(rate.sum(), positions)
    step = 1e-3 * config.system.wavelength_m**2 * gradient * torch.tensor([1, 0, 1])
    moved = fs.solve(config.replace({"solver.gradient_step": 1e-3})).positions - start.positions
    torch.testing.assert_close(moved, step, rtol=0.01, atol=0.01 * step.abs().max())


def test_a_step_that_loses_is_kept_only_if_all_updates_are():
    config = ao(solver__order="P", solver__gradient_step=10, run__drops=4)
    better = fs.solve(config)
    every = fs.solve(config.replace({"solver.updates": "all"}))
    assert (every.history.diff() < -1).all() and (better.history.diff() == 0).all()
    assert (every.status == fs.Status.ITERATION_LIMIT).all()
    torch.testing.assert_close(every.history[:, -1], every.sum_rate)


def loop_on_a_relaxation_that_is_not_tight(**settings):
    """Eight receivers that hear a layer in different ways are served best by a V of higher rank."""
    beams = torch.from_numpy(gaussian(np.random.default_rng(0), 1, 1, 6, 8, 1))
    own = torch.ones(1, 1, 1, 1, 1, dtype=torch.bool)
    lifted = sca.Lifted(100 * beams, own, torch.ones(1, 8).double(), "diagonal")
    start = torch.ones(1, 1, 6, dtype=torch.complex128)
    first = torch.tensor([1e-4], dtype=torch.float64)
    penalty.penalty_loop(lifted, start, first, torch.zeros(1, 6), ao(**settings).solver)


def test_the_penalty_grows_as_set_until_the_rank_test_holds(sdps):
    loop_on_a_relaxation_that_is_not_tight(solver__penalty_growth=10)
    penalties = [float(before.penalty) for before, _ in sdps]
    assert len(sdps) > 2 and penalties == pytest.approx([10 ** (n - 4) for n in range(len(sdps))])
    assert [float(after.residual) <= 1e-4 for _, after in sdps][-2:] == [False, True]


@pytest.mark.parametrize(("tolerances", "trace"), [("absolute", 1), ("relative", 6)])
def test_the_rank_test_is_the_papers_or_a_share_of_the_trace(sdps, tolerances, trace):
    loop_on_a_relaxation_that_is_not_tight(
        solver__tolerances=tolerances, solver__rank_tolerance=0.6
    )
    others = [float(torch.linalg.eigvalsh(v.matrix)[..., :-1].sum()) / trace for _, v in sdps]
    assert [x <= 0.6 for x in others] == [False] * (len(sdps) - 1) + [True]
    assert (len(sdps) > 1) == (tolerances == "absolute")


@pytest.mark.parametrize(("memory", "restarts"), [("reset", 3), ("carry", 1)])
def test_a_penalty_that_is_reset_begins_anew_in_each_iteration(sdps, memory, restarts):
    settings = {"solver__iterations": 3, "solver__tolerance": 0, "solver__penalty_memory": memory}
    fs.solve(ao(solver__order="T", surface__layers=1, solver__penalty=0.3, **settings))
    assert memory == "carry" or float(sdps[0][0].penalty) == pytest.approx(0.3 * 20 / 12)
    assert [float(v.penalty) for v, _ in sdps].count(float(sdps[0][0].penalty)) == restarts


def test_the_absolute_stopping_rule_stops_at_once_far_below_the_noise():
    config = ao(system__power_dbm=-70, solver__iterations=3)
    assert fs.solve(config).iterations == 3
    assert fs.solve(config.replace({"solver.tolerances": "absolute"})).iterations == 1


def test_the_shipped_file_gives_feasible_designs_without_a_warning():
    sizes = {"surface.columns": 3, "surface.rows": 3, "run.drops": 3, "solver.iterations": 3}
    config = fs.load_config(PRINTED, sizes)
    with warnings.catch_warnings(action="error", category=fs.FsimWarning):
        result = fs.solve(config)
    assert result.ok.all() and not fs.evaluate(config, result).violations
    assert result.sum_rate.mean() > result.history[:, 0].mean()


@pytest.mark.parametrize(
    "settings",
    [
        {"solver.method": "mmse", "solver.updates": "all"},
        {"solver.order": "P", "solver.penalty": 1},
        {"surface.mobility": "fixed", "solver.gradient_step": 1e-3},
    ],
    ids=str,
)
def test_a_setting_without_an_effect_warns(settings):
    with pytest.warns(fs.FsimWarning, match=f"{list(settings)[-1]} has no effect"):
        fs.solve(ao().replace(settings))
