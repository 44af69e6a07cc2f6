import numpy as np
import pytest
import torch
from truth import gaussian, small

import torchfsim as fs
from torchfsim.links import precoding
from torchfsim.links.beams import FixedBeams
from torchfsim.links.choice import link_for
from torchfsim.links.digital import Digital
from torchfsim.links.nulls import Nulling
from torchfsim.model.rates import weighted_rate
from torchfsim.model.scenario import geometry
from torchfsim.objectives.sum_rate import SumRate
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.problem import Problem


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"surface__layers": 1},
        {"surface__layers": 4, "system__users": 3},
        {"channel__link": "far"},
        {"channel__scattering": "frozen"},
        {"system__precoding": "per-antenna", "system__antennas": 3},
        {"solver__order": "PT"},
    ],
)
@pytest.mark.parametrize("flat", [True, False])
def test_hand_written_gradient_equals_autograd(settings, flat):
    config, rng = small(system__power_dbm=0, **settings), np.random.default_rng(0)
    config = config if flat else config.replace({"surface.mobility": "flexible"})
    users, count = config.system.users, config.system.antennas
    extras = {
        "direct": 1e-5 * gaussian(rng, 3, users, count),
        "weights": rng.uniform(0.5, 2, users),
    }
    problem = Problem.of(config, fs.draw_channels(config, 3).replace(**extras))
    grid, free = geometry.grid(config, "compact"), np.array([1, not flat, 1])
    arrays = (
        grid + 0.1 * rng.normal(size=(3, *grid.shape)) * free,
        rng.uniform(0, 6, (3, *grid.shape[:2])),
    )
    points, phases, amplitudes = (
        torch.tensor(x, requires_grad=True) for x in (*arrays, rng.uniform(1, 2, (3, users)))
    )
    precoder = torch.from_numpy(gaussian(rng, 3, count, users))
    model = link_for(problem.objective, precoder, problem.per_antenna, "B" in config.solver.order)

    rate = model.value(problem.stack(points).channel(phases), amplitudes)
    expected = torch.autograd.grad(rate.sum(), (points, phases, amplitudes), materialize_grads=True)
    with torch.no_grad():
        rows = Designs(problem, model, points.detach(), phases.detach(), amplitudes.detach())
        score, gradient, pull = rows.evaluate_at(rows.points, rows.x)
    torch.testing.assert_close(score, rate)
    torch.testing.assert_close(pull[..., free > 0], expected[0][..., free > 0])
    torch.testing.assert_close(rows.split(gradient), expected[1:])


@pytest.mark.parametrize(("users", "antennas"), [(3, 4), (5, 2)])
def test_the_slope_of_the_nulls_of_a_frozen_precoder_equals_autograd(users, antennas):
    rng, ones = np.random.default_rng(0), torch.ones(3, users).double()
    channel = torch.tensor(5 * gaussian(rng, 3, users, antennas), requires_grad=True)
    beams = torch.from_numpy(gaussian(rng, 3, antennas, users))
    frozen = FixedBeams(SumRate(ones), beams, False, None)
    with torch.no_grad():
        model = Nulling.first_round(frozen, channel, ones, 10).updated(channel, ones, 10)
        slope = model.derivatives(channel, ones)[1]
    (expected,) = torch.autograd.grad(model.value(channel, ones).sum(), channel)
    torch.testing.assert_close(slope, expected.conj())


def test_on_its_nulls_a_user_hears_the_same_through_its_view_of_nearly_parallel_beams():
    rng, ones = np.random.default_rng(0), torch.ones(3, 4).double()
    beams = torch.from_numpy(gaussian(rng, 3, 4, 1) + 0.03 * gaussian(rng, 3, 4, 4))
    channel = 1e3 * torch.linalg.inv(beams)
    model = Nulling.first_round(FixedBeams(SumRate(ones), beams, False, None), channel, ones, 10)
    assert (
        model.received_by(channel, ones) - channel @ beams
    ).abs().max() < 1  # the noise's amplitude
    assert torch.linalg.cond(model.views[..., 0, :, 1:]).max() < 1.01


@pytest.mark.parametrize(("users", "antennas", "scale"), [(3, 4, 1), (4, 4, 300), (5, 2, 10)])
def test_downlink_precoder_achieves_the_uplink_rate(users, antennas, scale):
    rng = np.random.default_rng(0)
    channel = torch.from_numpy(scale * gaussian(rng, 20, users, antennas))
    amplitudes, weights = (torch.from_numpy(rng.uniform(0.1, 2, (20, users))) for _ in range(2))
    amplitudes[::2, 0] = 0
    model = Digital(SumRate(weights))
    precoder = model.precoder(channel, amplitudes)
    torch.testing.assert_close(
        weighted_rate(channel, precoder, weights), model.value(channel, amplitudes)
    )
    assert precoder.abs().square().sum((1, 2)).tolist() == pytest.approx([1] * 20)


def test_zero_forcing_diagonalises_the_channel():
    channel = torch.from_numpy(gaussian(np.random.default_rng(0), 9, 3, 4))
    heard = (channel @ precoding.zero_forcing(channel)).abs()
    assert (heard * (1 - torch.eye(3))).max() < 1e-10 < heard.diagonal(dim1=1, dim2=2).min()


def test_wmmse_water_fills_orthogonal_channels():
    channel = torch.diag(torch.tensor([4.0, 2.0, 0.1])).to(torch.complex128)[None]
    precoder = precoding.wmmse(channel, precoding.regularised(channel), torch.ones(1, 3), 300)
    level = (1 + 1 / 16 + 1 / 4) / 2
    assert precoder.abs().square().sum(1)[0].tolist() == pytest.approx(
        [level - 1 / 16, level - 1 / 4, 0], abs=1e-5
    )


def test_lbfgs_solves_each_rows_own_quadratic_and_a_nan_row_spares_the_rest():
    rng = np.random.default_rng(0)
    curvature, centre = (
        torch.from_numpy(10 ** rng.uniform(-1, 1, (4, 12))),
        torch.from_numpy(rng.normal(size=(4, 12))),
    )
    centre[0, 0] = torch.nan

    def objective(x):
        return -(curvature * (x - centre) ** 2).sum(1), 2 * curvature * (centre - x)

    ascent = Lbfgs(objective, torch.zeros(4, 12).double())
    for _ in range(80):
        ascent.step(objective)
    torch.testing.assert_close(ascent.x[1:], centre[1:], atol=1e-4, rtol=0)


@pytest.mark.parametrize("link", ["near", "far"])
def test_drops_that_share_a_layout_add_their_gradients(link):
    config, rng = small(channel__link=link, surface__layers=3), np.random.default_rng(0)
    problem = Problem.of(config, fs.draw_channels(config, 6))
    points = torch.from_numpy(
        geometry.grid(config, "compact") + 0.1 * rng.normal(size=(2, 3, 9, 3))
    )
    design = torch.from_numpy(rng.uniform(0, 6, (6, 3, 9))), torch.ones(6, 2).double()
    model = Digital(problem.objective)
    rows = Designs(problem, model, points, *design)
    _, shared, pooled = rows.evaluate_at(points, rows.x)
    score, apart, each = rows.evaluate_at(points.repeat_interleave(3, 0), rows.x)
    torch.testing.assert_close(pooled, each.unflatten(0, (2, 3)).sum(1))
    torch.testing.assert_close(shared, apart)
    torch.testing.assert_close(
        model.value(problem.stack(points).channel(design[0]), design[1]), score
    )
