"""Receive antennas and subcarriers."""

import numpy as np
import pytest
import stated
import torch
from truth import gaussian, ris, small

import torchfsim as fs
from torchfsim.kernels.switch import fusing
from torchfsim.links.dual import Dual
from torchfsim.model.mobility.constraints import violations
from torchfsim.model.scenario.subcarriers import frequencies_hz
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.setup import layouts, shared
from torchfsim.solvers.starts.state import starting_state

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
BAND = {"system__subcarriers": 3, "system__bandwidth_mhz": 4000}
ANTENNAS = {"system__user_antennas": 2, "system__antennas": 3}
NEAR = {"channel__wavefront": "spherical", "channel__user_positions_m": "0,0.3,0; 0.1,0.2,-0.1"}
EVERYTHING = BAND | ANTENNAS | NEAR | {"surface__min_amplitude": 0.3}
FEW_ROUNDS = [shared.SharedRound(16, 60, layouts.LONG_STEPS)]


def water_filling(gains):
    """max Σ log2(1 + p·gain) at Σ p = 1, by bisection on the level."""
    low, high = 0, 1 + 1 / gains.max()
    for _ in range(200):
        level = (low + high) / 2
        low, high = (level, high) if (level - 1 / gains).clip(0).sum() < 1 else (low, level)
    return np.log2((low * gains).clip(1)).sum()


def rates_of(config, channels=None):
    """Solve, and check what must hold for every result."""
    result = fs.solve(config, channels)
    design = result.positions, result.phases, result.precoder
    assert result.ok.all() and not any(map(torch.any, violations(config, *design).values()))
    again = fs.sum_rate(config, channels or fs.draw_channels(config), *design)
    torch.testing.assert_close(result.sum_rate, again, atol=1e-6, rtol=0)
    return result.sum_rate


@pytest.mark.parametrize("method", ["joint", "ao-refit", "wmmse"])
@pytest.mark.parametrize("streams", [1, 3])
def test_one_user_gets_the_svd_with_water_filling(method, streams):
    direct = gaussian(np.random.default_rng(0), 6, 3, 4) * np.geomspace(0.1, 30, 6)[:, None, None]
    config = ris(system__users=1, system__user_antennas=3, system__streams=streams)
    config = config.replace({"solver.method": method, "solver.tolerance": 1e-6})
    modes = np.linalg.svd(direct, compute_uv=False)[:, :streams] ** 2
    found = rates_of(config, fs.Channels(direct=direct))
    np.testing.assert_allclose(found, list(map(water_filling, modes)), rtol=1e-3)


@pytest.mark.parametrize("method", ["joint", "ao-refit", "wmmse"])
def test_one_antenna_gets_water_filling_over_the_subcarriers(method):
    direct = gaussian(np.random.default_rng(1), 4, 16) * np.geomspace(0.3, 30, 4)[:, None]
    config = ris(system__users=1, system__antennas=1, system__subcarriers=16)
    config = config.replace({"solver.method": method, "solver.tolerance": 1e-6})
    found = rates_of(config, fs.Channels(direct=direct[..., None, None]))
    best = [water_filling(16 * np.abs(drop) ** 2) / 16 for drop in direct]
    np.testing.assert_allclose(found, best, rtol=1e-3)


@pytest.mark.parametrize(("method", "within"), [("mmse", 1e-9), ("zf", 1e-9), ("joint", 0.015)])
def test_a_flat_band_has_the_narrowband_rate(method, within):
    narrow = small(solver__method=method, solver__effort="thorough", surface__mobility="fixed")
    flat = narrow.replace({"system.subcarriers": 4, "system.bandwidth_mhz": 0})
    torch.testing.assert_close(rates_of(flat), rates_of(narrow), rtol=within, atol=0)


@pytest.mark.parametrize(("users", "antennas", "streams"), [(2, 2, 2), (3, 3, 2), (4, 2, 1)])
def test_the_downlink_has_the_rates_of_its_dual_uplink(users, antennas, streams):
    rng, sizes = np.random.default_rng(2), {"users": users, "user_antennas": antennas}
    config = fs.Config(system=sizes | {"streams": streams, "subcarriers": 2})
    channel = torch.from_numpy(30 * gaussian(rng, 5, 2, users * antennas, 4))
    link = Dual(Problem.of(config, fs.Channels(direct=channel)).objective)
    amplitudes = link.parameters_of(torch.from_numpy(gaussian(rng, 5, 2, users, streams, antennas)))
    precoder = link.precoder(channel, amplitudes)
    downlink, uplink = link.objective.signals(channel, precoder), link.signals(channel, amplitudes)
    torch.testing.assert_close(downlink.spent, torch.ones(5).double())
    assert (downlink.rates > uplink.rates - 1e-8).all()  # better filters may add to them
    back = link.signals(channel, link.matching(channel, precoder))
    assert (back.rates > downlink.rates - 1e-8).all()


@pytest.mark.parametrize(
    "settings",
    [
        ANTENNAS | {"system__streams": 1},
        BAND | {"surface__layers": 3, "surface__mobility": "flexible"},
        BAND | {"channel__link": "far", "system__power_dbm": 70},
        BAND | {"channel__link": "wired", "system__antennas": 9},
        NEAR,
        EVERYTHING | {"surface__insertion_loss_db": 1},
    ],
    ids=str,
)
def test_an_export_with_moving_atoms_has_the_stated_rates(settings):
    stated.check(stated.exported(small(run__drops=2, solver__iterations=12, **settings)))


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("settings", [BAND, BAND | {"channel__link": "far"}, EVERYTHING], ids=str)
def test_both_gradients_match_finite_differences(settings, fused):
    config, rng = (
        small(surface__layers=3, system__power_dbm=0, **settings),
        np.random.default_rng(0),
    )
    problem = Problem.of(config.replace({"surface.mobility": "flexible"}), fs.draw_channels(config))
    start, link = starting_state(problem, None), Dual(problem.objective)
    points, phases = start.points.repeat(2, 1, 1, 1), start.phases  # two drops on each layout
    step, turn = (1e-6 * torch.from_numpy(rng.normal(size=x.shape)) for x in (points, phases))
    with fusing(fused), torch.no_grad():
        amplitudes = link.initial(problem.for_streams(problem.weights))
        rows = Designs(problem, link, points, phases, amplitudes)
        (*moved, pull), still = rows.evaluate_at(points, rows.x), rows.evaluate(rows.x)
    above, below = (
        rows.score_of(problem.stack(points + s * step).channel(phases + s * turn)) for s in (1, -1)
    )
    expected = (pull * step).sum() + (rows.split(still[1])[0] * turn).sum()
    torch.testing.assert_close((above - below).sum() / 2, expected, rtol=1e-3, atol=0)
    torch.testing.assert_close(tuple(moved), still, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"surface__mobility": "ports", "solver__effort": "quick", "solver__iterations": 30},
        {"surface__phase_bits": 2, "surface__mobility": "grouped"},
        {"surface__phase_bits": 2, "solver__quantise": "round"},
        {"solver__shared": "PT", "solver__effort": "quick"},
        {"solver__design_for": "carrier"},
        {"solver__method": "ao-refit", "solver__iterations": 3},
        {"solver__method": "ga", "solver__iterations": 2, "solver__population": 8},
        {"channel__estimation_nmse": 1e-6},
    ],
    ids=str,
)
def test_antennas_and_subcarriers_work_with_the_other_settings(settings, monkeypatch):
    monkeypatch.setattr("torchfsim.solvers.setup.shared._ROUNDS", {"PT": FEW_ROUNDS})
    config = small(**BAND | ANTENNAS | settings)
    plain = {"solver.method": "mmse", "solver.shared": None}
    assert rates_of(config).mean() > rates_of(config.replace(plain)).mean() + 1


def test_a_design_for_the_band_beats_one_for_the_carrier():
    config = small(system__subcarriers=4, system__bandwidth_mhz=8000, channel__delay_spread_ns=0)
    config = config.replace({"surface.mobility": "fixed"})  # a wide aperture squints
    carrier = rates_of(config.replace({"solver.design_for": "carrier"}))
    assert rates_of(config).mean() > carrier.mean() + 0.3


def test_each_user_gets_its_share_under_max_min_and_its_target_under_min_power():
    config = small(system__sinr_target_db=10, **BAND | ANTENNAS)
    fair, frugal = (
        fs.solve(config.replace({"solver.objective": name})) for name in ("max-min", "min-power")
    )
    torch.testing.assert_close(fair.user_rates[:, 0], fair.user_rates[:, 1], rtol=2e-3, atol=0)
    assert fair.objective.mean() > fs.solve(config).user_rates.amin(1).mean()
    above = frugal.user_rates / np.log2(11)
    assert above.min() >= 1 and above.max() < 1.005 and frugal.objective.max() < 0


@pytest.mark.parametrize("method", ["joint", "ao-refit", "zf", "wmmse"])
def test_a_bad_drop_harms_no_other(method):
    config = small(solver__method=method, solver__iterations=2, **BAND | ANTENNAS)
    channels = fs.draw_channels(config)
    spoiled = channels.gains.clone()
    spoiled[1], spoiled[2] = np.nan, 1e200
    good, mixed = fs.solve(config, channels), fs.solve(config, channels.replace(gains=spoiled))
    assert mixed.ok.tolist() == [True, False, False, True]
    torch.testing.assert_close(mixed.sum_rate[::3], good.sum_rate[::3])


def test_drawn_antennas_and_delays_have_their_statistics():
    settings = {"user_antennas": 3, "subcarriers": 2}
    config = fs.Config(system=settings, channel={"rician_factor": 0, "delay_spread_ns": 50})
    drawn, single = (
        fs.draw_channels(config, 300),
        fs.draw_channels(fs.Config(channel=config.channel), 300),
    )
    assert torch.equal(drawn.gains[:, ::3], single.gains)
    rows = drawn.gains.view(1200, 3, -1) / drawn.gains.view(1200, 3, -1).norm(dim=2, keepdim=True)
    np.testing.assert_allclose((rows @ rows.mH).mean(0), np.eye(3), atol=0.02)
    assert float(drawn.delays[:, 4:].std()) == pytest.approx(50e-9, rel=0.03)
    assert frequencies_hz(small(**BAND)).tolist() == pytest.approx(
        [28e9 - 4e9 / 3, 28e9, 28e9 + 4e9 / 3]
    )


def test_a_ray_tracers_antennas_and_delays_give_its_frequency_response():
    rng, config = np.random.default_rng(3), small(**BAND | ANTENNAS)
    zenith, azimuth, delays = rng.uniform(0.5, 2.5, (3, 2, 5)) * [[[1]], [[1]], [[1e-9]]]
    gains = gaussian(rng, 2, 2, 5) * 1e-4
    channels = fs.plane_waves(zenith, azimuth, gains, delays=delays)
    result = fs.solve(config.replace({"solver.iterations": 3}), channels)
    design = fs.tracer_design(config, channels, result)
    ways = np.stack(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    )
    ours = fs.effective_channel(config, channels, result.positions, result.phases) @ result.precoder
    for carrier, frequency in enumerate(frequencies_hz(config)):
        ahead = np.einsum("xkp,nx->kpn", ways, design.positions[0, -1]) / stated.LIGHT
        turns = frequency * ahead - (frequency - 28e9) * delays[..., None]
        theirs = (gains @ np.exp(2j * np.pi * turns)).reshape(4, -1)
        heard = theirs @ design.excitation[0, carrier].numpy()
        np.testing.assert_allclose(heard.conj(), ours[0, carrier], rtol=1e-8)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        (BAND | {"solver__method": "ao"}, "solver.method = ao"),
        (BAND | {"surface__atom": "dipole"}, "dipole"),
        (BAND | {"channel__scattering": "frozen"}, "frozen"),
        (ANTENNAS | {"system__precoding": "per-antenna"}, "per-antenna"),
        (ANTENNAS | {"solver__order": "PT"}, "solver.order"),
        (ANTENNAS | {"solver__init": "learned"}, "learned"),
    ],
    ids=str,
)
def test_what_is_not_supported_is_refused_by_name(settings, named):
    with pytest.raises(fs.InputError, match=f"{named}.* does not work with system"):
        fs.run(small(**settings), "run")
