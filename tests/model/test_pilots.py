"""Pilots and estimators, against the LMMSE formula."""

import math

import numpy as np
import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.model.knowledge import estimators
from torchfsim.model.knowledge.known import known_channels
from torchfsim.model.knowledge.lmmse import Lmmse, SharedLmmse
from torchfsim.model.knowledge.pilots import sound
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.drops import with_far_feed


@pytest.mark.parametrize("way", [Lmmse, SharedLmmse])
def test_the_estimate_is_that_of_the_lmmse_formula(way):
    """With 2 drops, 3 users, 4 subcarriers, 5 observations, 6 antennas and 8 unknowns."""
    random = fs.Random(0, torch.arange(2))
    matrix = random.complex_normal("A", 4, 5, 8)[:1]
    observed = random.complex_normal("y", 3, 4, 5, 6)
    prior = random.uniform("prior", 3, 8)
    noise = random.uniform("noise", 3)
    lmmse = way(matrix)
    root = lmmse.cholesky(prior, noise)
    found = prior[1, 2] * lmmse.matched(root, observed)[1, 2]

    A = matrix[0].numpy()
    A_H = A.conj().mT
    variances = np.diag(prior[1, 2].numpy())
    variance = float(noise[1, 2])
    precision = A_H @ A / variance + np.linalg.inv(variances)
    mean = np.linalg.solve(precision, A_H @ observed[1, 2].numpy() / variance)
    np.testing.assert_allclose(found, mean.mT)
    covariance = A @ variances @ A_H + variance * np.eye(5)
    expected = (A_H @ np.linalg.solve(covariance, A)).mean(0).diagonal().real
    np.testing.assert_allclose(lmmse.expected_power(root)[1, 2], expected)


@pytest.mark.parametrize("link", ["near", "far"])
def test_a_drops_estimate_does_not_depend_on_its_batch(monkeypatch, link):
    config = small(channel__pilot_patterns=8, channel__link=link)
    channels = with_far_feed(config, fs.draw_channels(config), 0)
    whole = known_channels(config, channels, start_layout(config)).gains
    alone = known_channels(config, channels[2:3], start_layout(config)).gains
    monkeypatch.setattr(estimators, "_CPU_BYTES", 1)
    in_steps = known_channels(config, channels, start_layout(config)).gains
    assert (alone - whole[2]).norm() < 1e-6 * alone.norm()
    assert (in_steps - whole).norm() < 1e-6 * whole.norm()


@pytest.mark.parametrize(("patterns", "power_dbm"), [(2, 20), (8, 0), (30, 10)])
def test_the_reported_error_of_a_white_matrix_is_the_lmmse_error(patterns, power_dbm):
    sizes = {"surface__layers": 1, "surface__mobility": "fixed", "system__noise_dbm": 10}
    config = small(**sizes, solver__method="mmse", run__drops=400)
    config = config.replace(
        {"channel.pilot_patterns": patterns, "channel.pilot_power_dbm": power_dbm}
    )
    random = fs.Random(1, torch.arange(400))
    feed = random.complex_normal("feed", 9, 2)[:1] / 3
    channels = fs.Channels(user_channel=random.complex_normal("users", 2, 9), feed=feed)
    error = fs.solve(config, channels).estimation_error
    reported = (error * channels.user_channel.abs().square().sum((1, 2))).mean() / 18

    transfer = sound(config, channels[:1], start_layout(config)).transfer[0, :, 0]
    A, noise = transfer.mT.flatten(0, 1).numpy(), 10 ** ((10 - power_dbm) / 10) / 2
    formula = np.trace(np.linalg.inv(np.eye(9) + A.conj().T @ A / noise)).real / 9
    # The formula knows the power, which the estimator has to learn. That costs most at a low SNR.
    assert 0.96 * formula < reported < (1.2 if power_dbm < 10 else 1.1) * formula


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"channel__link": "far", "surface__insertion_loss_db": 1},
        {"channel__link": "wired", "system__antennas": 9, "surface__phase_bits": 1},
        {"system__subcarriers": 3, "system__bandwidth_mhz": 2000, "system__listeners": 1},
        {"system__user_antennas": 2, "surface__min_amplitude": 0.5},
        {"surface__atom": "dipole"},
        {
            "channel__scattering": "frozen",
            "channel__wavefront": "spherical",
            "system__listeners": 1,
        },
    ],
    ids=str,
)
def test_strong_pilots_give_the_channel_under_any_other_phases(settings):
    config = small(**settings, channel__pilot_patterns=12, channel__pilot_power_dbm=120)
    channels, points = with_far_feed(config, fs.draw_channels(config), 0), start_layout(config)
    if not settings:
        channels = channels.replace(
            direct=1e-5 * fs.Random(0, torch.arange(4)).complex_normal("d", 2, 2)
        )
    seen, positions = (
        known_channels(config, channels, points),
        geometry.to_positions(config, points),
    )
    phases = 6 * fs.Random(5, torch.arange(4)).uniform("phases", 2, 9)
    for listeners in {False, bool(config.listeners)}:
        truth, found = (
            fs.effective_channel(config, x, positions, phases, listeners=listeners)
            for x in (channels, seen)
        )
        assert (found - truth).norm() < 1e-3 * truth.norm()


def test_learning_the_directions_predicts_a_line_of_sight_away_from_the_grid():
    config = fs.Config(channel={"pilot_patterns": 9, "rician_factor": 1e3}, surface={"layers": 2})
    channels, points = fs.draw_channels(config, 2), start_layout(config)
    wider, errors = geometry.to_positions(config, 1.3 * points), []
    for name in ("sparse", "isotropic"):
        seen = known_channels(config.replace({"channel.estimator": name}), channels, points)
        truth, found = (
            fs.effective_channel(config, x, wider, torch.zeros(1, 2, 36).double())
            for x in (channels, seen)
        )
        errors.append((found - truth).norm() / truth.norm())
    assert errors[0] < 0.5 * errors[1]


def test_a_users_estimator_gets_only_the_pilots(fresh_registry):
    def least_squares(config, pilots):
        assert set(pilots.tensors()) == {"observed", "variance", "transfer", "positions"}
        A, y = (x[:, :, 0].mT.flatten(1, 2) for x in (pilots.transfer, pilots.observed))
        return fs.Channels(user_channel=(torch.linalg.pinv(A) @ y).mT)

    fs.register_estimator("ls", least_squares)
    fs.register_estimator(
        "bad", lambda config, pilots: fs.Channels(direct=pilots.observed[:, 0, 0, :1])
    )
    ideal = small(surface__mobility="fixed", surface__layout="compact", solver__method="wmmse")
    config = ideal.replace(
        {"channel": {"pilot_patterns": 8, "pilot_power_dbm": 90, "estimator": "ls"}}
    )
    result = fs.solve(config)
    assert result.estimation_error.max() < 1e-6
    torch.testing.assert_close(result.sum_rate, fs.solve(ideal).sum_rate, atol=0.01, rtol=0)
    with pytest.raises(fs.InputError, match="the estimator 'bad': direct has shape"):
        fs.solve(config.replace({"channel.estimator": "bad"}))
    with pytest.warns(fs.FsimWarning, match="does not depend on the atoms' positions"):
        fs.solve(config.replace({"surface.mobility": "whole"}))


def test_errors_have_their_deviation_and_depend_only_on_the_seed_and_the_index():
    errors = {"surface__phase_error_deg": 3, "surface__position_error_m": 1e-4}
    config = small(**errors, solver__method="mmse", run__drops=300)
    result = fs.solve(config)
    assert float(result.phase_errors.std()) == pytest.approx(math.radians(3), rel=0.03)
    assert result.position_errors.std((0, 1, 2)).tolist() == pytest.approx(
        [1e-4, 0, 1e-4], rel=0.03
    )
    part = fs.solve(config, fs.draw_channels(config, 2, first=7))
    assert torch.equal(part.phase_errors, result.phase_errors[7:9])
    built = result.positions + result.position_errors, result.phases + result.phase_errors
    rates = fs.sum_rate(config, fs.draw_channels(config), *built, result.precoder)
    torch.testing.assert_close(rates, result.sum_rate)
    assert result.estimated_sum_rate.mean() > result.sum_rate.mean() + 1


@pytest.mark.parametrize("truth", ["paths", "matrix"])
def test_under_dipoles_an_exact_estimate_of_the_other_form_gives_the_channel(fresh_registry, truth):
    """The last face couples only if there are paths, whichever form the estimator returns."""
    config = small(surface__atom="dipole", surface__mobility="fixed", surface__layout="compact")
    points = start_layout(config)
    positions = geometry.to_positions(config, points)
    paths = fs.draw_channels(config)
    matrix = fs.Channels(user_channel=fs.last_layer_channel(config, paths, positions))
    channels, other_form = (paths, matrix) if truth == "paths" else (matrix, paths)
    fs.register_estimator("exact", lambda config, pilots: other_form)
    config = config.replace({"channel.pilot_patterns": 2, "channel.estimator": "exact"})
    phases = 6 * fs.Random(5, torch.arange(4)).uniform("phases", 2, 9)
    seen = known_channels(config, channels, points)
    found, right, wrong = (
        fs.effective_channel(config, x, positions, phases) for x in (seen, channels, other_form)
    )
    assert (found - right).norm() < 1e-9 * right.norm()
    assert (wrong - right).norm() > 0.05 * right.norm()


@pytest.mark.parametrize("estimator", ["sparse", "isotropic"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"system__users": 1, "channel__rician_factor": 0},
        {"system__subcarriers": 3, "system__bandwidth_mhz": 100, "system__user_antennas": 2},
        {"channel__scattering": "frozen", "surface__phase_error_deg": 10},
    ],
    ids=str,
)
def test_no_estimate_is_clearly_worse_than_zero_however_weak_the_pilots(settings, estimator):
    config = small(**settings, channel__pilot_patterns=6, channel__estimator=estimator)
    channels = fs.draw_channels(config, 8)
    points = start_layout(config)
    positions = geometry.to_positions(config, points)
    truth = fs.last_layer_channel(config, channels, positions)
    errors = []
    for dbm in range(30, -70, -10):
        seen = known_channels(config.replace({"channel.pilot_power_dbm": dbm}), channels, points)
        error = fs.last_layer_channel(config, seen, positions) - truth
        errors.append(20 * math.log10(error.norm() / truth.norm()))
    assert errors[0] < -3 and max(errors) < 1


def test_a_strong_direct_link_does_not_pass_noise_for_the_surface():
    config = small(channel__pilot_patterns=6, channel__pilot_power_dbm=-50, solver__method="mmse")
    direct = 1e-1 * fs.Random(0, torch.arange(4)).complex_normal("direct", 2, 2)
    channels = fs.draw_channels(config).replace(direct=direct)
    seen = known_channels(config, channels, start_layout(config))
    assert (seen.direct - direct).norm() < 0.05 * direct.norm()
    result = fs.solve(config, channels)
    assert result.ok.all() and result.estimation_error.max() < 1.1
