"""``sum_rate_precoder`` against closed forms, brute force and the solvers."""

import numpy as np
import pytest
import torch
from truth import gaussian, small

import torchfsim as fs

BAND = {"system__subcarriers": 2, "system__bandwidth_mhz": 500}


def unit(users, antennas):
    """A power and a noise of 1 W."""
    return fs.Config(system={"users": users, "antennas": antennas, "noise_dbm": 30})


def rates(config, channel, precoder):
    system = config.system
    sizes = {"user_antennas": system.user_antennas, "subcarriers": system.subcarriers}
    return fs.user_rates(channel, precoder, system.noise_w, **sizes)


def test_orthogonal_users_get_weighted_water_filling():
    channel = torch.diag(torch.tensor([4.0, 2, 0.1]))[None]
    precoder = fs.sum_rate_precoder(unit(3, 3), channel, [1, 2, 1])
    level = (1 + 1 / 16 + 1 / 4) / 3
    assert precoder.dtype == torch.complex64
    powers = precoder.abs().square().sum(1)[0].tolist()
    assert powers == pytest.approx([level - 1 / 16, 2 * level - 1 / 4, 0], abs=1e-6)


@pytest.mark.parametrize("scale", [1e-4, 0.5, 2, 1e3])
def test_two_users_get_the_best_of_all_uplink_powers(scale):
    channel = torch.from_numpy(scale * gaussian(np.random.default_rng(0), 40, 2, 2))
    found = rates(unit(2, 2), channel, fs.sum_rate_precoder(unit(2, 2), channel)).sum(1)
    share = torch.linspace(0, 1, 501, dtype=torch.float64)[:, None, None]
    rows = torch.cat([share, 1 - share], -1).sqrt()[..., None] * channel
    errors = torch.linalg.inv(torch.eye(2) + rows @ rows.mH).diagonal(dim1=-2, dim2=-1).real
    best = -errors.log2().sum(-1).amin(0)
    assert (found > 0.99 * best).all() and found.mean() > 0.999 * best.mean()


@pytest.mark.parametrize(
    "settings",
    [
        {"system__users": 5},
        {"system__precoding": "per-antenna"},
        {"system__user_antennas": 2},
        BAND,
    ],
    ids=str,
)
@pytest.mark.parametrize("power_dbm", [-10, 30])
@pytest.mark.sampled(2)
def test_it_scores_a_design_as_joint_does_and_gives_the_rate_its_gradient(settings, power_dbm):
    config = small(solver__order="B", solver__work=16, system__power_dbm=power_dbm, **settings)
    solved = fs.solve(config)
    channel = fs.effective_channel(
        config, fs.draw_channels(config), solved.positions, solved.phases
    )

    def fitted_rate(gain):
        return rates(config, gain * channel, fs.sum_rate_precoder(config, gain * channel)).sum()

    gain = torch.ones((), dtype=torch.float64, requires_grad=True)
    rate = fitted_rate(gain)
    assert rate > 0.99 * solved.sum_rate.sum()
    precoder = fs.sum_rate_precoder(config, channel)
    assert not fs.evaluate(config, solved.replace(precoder=precoder)).violations
    # At an optimum, the precoder's own change adds nothing to first order.
    above, below = (rates(config, x * channel, precoder).sum() for x in (1.001, 0.999))
    slope = (above - below) / 0.002
    assert torch.autograd.grad(rate, gain)[0] == pytest.approx(float(slope), rel=0.01)


@pytest.mark.parametrize("scale", [0.3, 3, 100])
def test_the_precoder_itself_has_the_gradient_of_finite_differences(scale):
    channel = torch.from_numpy(scale * gaussian(np.random.default_rng(1), 2, 3, 4))
    assert torch.autograd.gradcheck(
        lambda h: fs.sum_rate_precoder(unit(3, 4), h),
        [channel.requires_grad_()],
        rtol=1e-2,
        fast_mode=True,
    )


def test_a_bad_drop_and_a_silent_user_spoil_nothing():
    channel = torch.from_numpy(gaussian(np.random.default_rng(2), 4, 2, 2))
    channel[0, 0, 0], channel[1, 0], channel[2] = torch.nan, 0, 0
    precoder = fs.sum_rate_precoder(unit(2, 2), channel.requires_grad_())
    assert precoder[0].isnan().all() and not precoder[1, :, 0].any()
    assert torch.equal(precoder[3:], fs.sum_rate_precoder(unit(2, 2), channel[3:]))
    (gradient,) = torch.autograd.grad(precoder.abs().square()[:, 0].nansum(), channel)
    assert gradient.isfinite().all() and gradient[3].any()
