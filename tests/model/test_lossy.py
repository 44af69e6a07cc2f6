"""Atoms whose amplitude depends on their phase."""

import itertools

import numpy as np
import pytest
import stated
import torch
from truth import gaussian, ris, small, solved

import torchfsim as fs
from torchfsim.kernels.switch import fusing
from torchfsim.links.digital import Digital
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.state import starting_state

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
LOSSY = {"surface__min_amplitude": 0.2}


def test_an_export_with_moving_atoms_has_the_stated_rates():
    run = stated.exported(small(run__drops=2, surface__layers=3, **LOSSY))
    stated.check(run)
    assert run["torchfsim_format"] == 2
    with pytest.warns(fs.FsimWarning, match="differs from the settings in min_amplitude"):
        fs.evaluate(small(surface__layers=3), "run.npz")


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("least", [0, 0.3])
def test_both_gradients_match_finite_differences(least, fused):
    config, rng = small(surface__min_amplitude=least, surface__layers=3), np.random.default_rng(0)
    problem = Problem.of(config.replace({"surface.mobility": "flexible"}), fs.draw_channels(config))
    start, link = starting_state(problem, None), Digital(problem.objective)
    points, phases = start.points.repeat(4, 1, 1, 1), start.phases
    step, turn = (1e-6 * torch.from_numpy(rng.normal(size=x.shape)) for x in (points, phases))
    with fusing(fused), torch.no_grad():
        rows = Designs(problem, link, points, phases, problem.weights)
        (*moved, pull), still = rows.evaluate_at(points, rows.x), rows.evaluate(rows.x)
    above, below = (
        rows.score_of(problem.stack(points + s * step).channel(phases + s * turn)) for s in (1, -1)
    )
    expected = (pull * step).sum((1, 2, 3)) + (rows.split(still[1])[0] * turn).sum((1, 2))
    torch.testing.assert_close((above - below) / 2, expected, rtol=1e-4, atol=0)
    torch.testing.assert_close(tuple(moved), still)


@pytest.mark.parametrize(("bits", "levels"), [(0, 48), (2, 4)])
def test_three_atoms_reach_the_best_phases_of_a_grid(bits, levels):
    rng = np.random.default_rng(0)
    rows, feed, direct = gaussian(rng, 8, 1, 3), gaussian(rng, 8, 3, 1), gaussian(rng, 8, 1, 1)
    sizes = {"system__users": 1, "system__antennas": 1, "surface__columns": 3, "surface__rows": 1}
    config = ris("thorough", surface__phase_bits=bits, **sizes, **LOSSY)
    result = fs.solve(config, fs.Channels(user_channel=rows, feed=feed, direct=direct))
    grid = np.array(list(itertools.product(np.arange(levels) * 2 * np.pi / levels, repeat=3)))
    shifts = (0.2 + 0.8 * ((np.sin(grid - 1.35) + 1) / 2) ** 1.6) * np.exp(1j * grid)
    gains = np.abs((rows[:, 0] * feed[..., 0]) @ shifts.T + direct[:, 0]).max(1) ** 2
    shares = result.sum_rate.numpy() / np.log2(1 + gains)
    assert shares.mean() > 0.99 and shares.max() < 1.005


@pytest.mark.parametrize(
    "settings",
    [
        {"surface__mobility": "ports"},
        {"system__precoding": "per-antenna"},
        {"solver__method": "pso", "solver__iterations": 2},
    ],
    ids=str,
)
def test_a_search_that_knows_the_loss_beats_a_design_that_ignores_it(settings):
    blind = solved(**settings)
    config, design = small(**settings, **LOSSY), (blind.positions, blind.phases, blind.precoder)
    ignoring = fs.sum_rate(config, fs.draw_channels(config), *design)
    assert solved(**settings, **LOSSY).sum_rate.mean() > ignoring.mean() + 2


@pytest.mark.parametrize("other", [{"solver__method": "ao-refit"}, {"surface__atom": "dipole"}])
def test_what_cannot_be_lossy_is_refused_by_name(other):
    with pytest.raises(fs.InputError, match=r"does not work with surface\.min_amplitude"):
        fs.solve(small(**other, **LOSSY))
