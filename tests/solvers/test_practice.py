"""Pilots, a measured precoder, hardware errors, a travel limit and a margin, around any solver."""

import numpy as np
import pytest
import torch
from truth import SMALL_FLAGS, small

import torchfsim as fs
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.model.scenario import geometry

REAL = {
    "channel.pilot_patterns": 5,
    "channel.pilot_power_dbm": 40,
    "channel.coherence_symbols": 100,
    "system.precoder_csi": "measured",
    "surface.phase_error_deg": 3,
    "surface.position_error_m": 1e-4,
    "surface.max_travel_m": 0.001,
}
pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"solver.method": "ao", "solver.iterations": 1},
        {"solver.method": "ao-refit", "solver.iterations": 1, "surface.mobility": "ports"},
        {"solver.method": "pso", "solver.iterations": 1, "surface.mobility": "grouped"},
        {"solver.method": "zf", "solver.objective": "max-min", "channel.link": "far"},
        {"solver.method": "own", "solver.init": "search"},
        {"solver.objective": "secrecy", "system.listeners": 1},
        {"solver.objective": "min-power", "system.min_rate": 1, "solver.rate_margin": 1},
        {"solver.objective": "travel", "solver.shared": "P", "solver.effort": "quick"},
        {"system.precoding": "per-antenna", "surface.phase_bits": 2},
        {"system.subcarriers": 2, "system.bandwidth_mhz": 50, "system.user_antennas": 2},
        {"system.subcarriers": 2, "system.bandwidth_mhz": 50, "solver.design_for": "carrier"},
        {"channel.link": "wired", "system.antennas": 9, "surface.atom": "dipole"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_all_at_once_the_export_scores_as_the_run(settings, fresh_registry, monkeypatch):
    from torchfsim.solvers.setup import layouts, shared

    monkeypatch.setattr(shared, "_ROUNDS", {"P": [shared.SharedRound(4, 3, layouts.SHORT_STEPS)]})
    fs.register_method("own", lambda config, channels, start: start)
    fs.register_objective("travel", lambda link: link.rates.sum(1), of="link")
    config = small(run__drops=2).replace(REAL | settings)
    fs.run(config, "run")
    result = fs.load_run("run")[1]
    assert result.sum_rate.isfinite().all() and (result.estimation_error > 0).all()
    assert (result.positions - result.rest_positions).abs().max() < 0.001 + 1e-9
    if config.solver.objective in ("sum-rate", "travel"):
        torch.testing.assert_close(result.objective, result.sum_rate)
    for name in ("run.npz", "run.mat"):
        fs.export("run", name)
        found = fs.evaluate(config, name)
        torch.testing.assert_close(found.user_rates, result.user_rates)
        assert not found.violations
    share = 1 - 6 * 2 * config.system.user_antennas / 100
    assert np.load("run.npz")["data_share"] == pytest.approx(share)


def test_the_output_and_the_tables_report_the_pilots(cli):
    flags = ["--channel.pilot_patterns", 3, "--channel.coherence_symbols", 60, "--drops", 3]
    code, out, _ = cli("solve", *SMALL_FLAGS, "--solver.method", "mmse", *flags, "--out", "run")
    error = fs.load_run("run")[1].estimation_error
    assert code == 0 and f"NMSE {10 * error.mean().log10():.1f} dB" in out and "their 10.0 %" in out
    table = np.genfromtxt("run/results.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["estimation_error"], error)


def test_a_measured_precoder_makes_up_for_phase_errors_as_far_as_its_pilots_allow():
    ideal, errors = small(run__drops=8), {"surface.phase_error_deg": 5}
    rates = [
        fs.solve(ideal.replace(errors | change)).sum_rate.mean()
        for change in (
            {"surface.phase_error_deg": 0},
            {"system.precoder_csi": "measured", "channel.pilot_power_dbm": 70},
            {"system.precoder_csi": "measured", "channel.pilot_power_dbm": 10},
            {},
        )
    ]
    assert rates[0] > rates[1] > 0.99 * rates[0] and rates[1] - 3 > rates[2] > rates[3]


def test_pilots_cost_their_share_and_a_minimum_rate_is_net_of_them():
    config = small(system__precoder_csi="measured", channel__pilot_power_dbm=100)
    gross, net = (fs.solve(config.replace({"channel.coherence_symbols": n})) for n in (None, 8))
    for name in ("sum_rate", "user_rates", "objective", "history", "layout_bound"):
        torch.testing.assert_close(getattr(net, name), 0.75 * getattr(gross, name))
    least = {"solver.objective": "min-power", "system.min_rate": 3, "solver.rate_margin": 0.3}
    result = fs.solve(config.replace(least | {"channel.coherence_symbols": 8}))
    assert result.ok.all() and (result.user_rates - 3.3).abs().max() < 0.01


def test_a_margin_keeps_the_rates_above_their_minimum_under_errors():
    least = {"solver.objective": "min-power", "system.min_rate": 3, "surface.phase_error_deg": 1}
    config = small(run__drops=16).replace(least)
    tight, safe = (fs.solve(config.replace({"solver.rate_margin": m})) for m in (0, 0.5))
    assert (tight.status == fs.Status.MISSED_TARGET).sum() > 8 and safe.ok.all()
    huge = fs.solve(small(system__min_rate=1, solver__rate_margin=500))
    assert huge.ok.all() and huge.history.isfinite().all()


@pytest.mark.parametrize("travel", [0.0, 0.002])
def test_atoms_rest_on_their_own_start_and_use_their_travel(travel):
    config = small(surface__max_travel_m=travel)
    compact = geometry.to_positions(config, start_layout(config))
    own = compact.repeat(4, 1, 1, 1)
    own[..., ::2] *= torch.tensor([1.0, 1.5, 2, 3])[:, None, None, None]
    np.savez("start.npz", positions=own.numpy(), phases=np.zeros((4, 2, 9)))
    for init, rest in (("random", compact), ("start.npz", own)):
        result = fs.solve(config.replace({"solver.init": init}))
        longest = (result.positions - rest).abs().amax((1, 2, 3))
        assert (
            result.ok.all() and (longest <= travel + 1e-9).all() and (longest >= 0.4 * travel).all()
        )
    np.savez(
        "far.npz", positions=own.numpy(), phases=np.zeros((4, 2, 9)), precoder=np.zeros((4, 2, 2))
    )
    assert fs.evaluate(config, "far.npz").violations == {"travel": [1, 2, 3]}


def test_a_cost_of_moving_sees_the_rest_and_the_drop(fresh_registry):
    def costly(link):
        moved = (link.positions - link.rest_positions).square().sum((1, 2, 3))
        return link.rates.sum(1) - 1e9 * (link.drop == 6) * moved

    fs.register_objective("costly", costly, of="link")
    config = small(solver__objective="costly")
    result = fs.solve(config, fs.draw_channels(config, 3, first=5))
    moved = (result.positions - geometry.to_positions(config, start_layout(config))).abs()
    assert moved[1].max() < 1e-4 < 1e-3 < min(moved[0].max(), moved[2].max())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--channel.pilot_patterns 9 --channel.coherence_symbols 18", "take 18 symbols"),
        ("--channel.pilot_patterns -1", "pilot_patterns"),
        ("--surface.phase_error_deg -1", "phase_error_deg"),
        ("--surface.position_error_m 0.1", "atoms would collide"),
        ("--surface.max_travel_m -1", "max_travel_m"),
        ("--channel.pilot_patterns 3 --channel.estimation_nmse 0.1", "two models"),
        ("--system.precoder_csi measured --solver.order PT", "needs B"),
        ("--solver.shared PT --surface.max_travel_m 0.001", "share P alone"),
        ("--channel.estimator spars", "did you mean 'sparse'"),
    ],
)
def test_impossible_values_are_refused_before_any_work(refused, flags, message, tmp_path):
    assert message in refused("solve", *SMALL_FLAGS, *flags.split(), "--out", "run")
    assert not list(tmp_path.iterdir())
