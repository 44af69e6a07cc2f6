import csv
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import QUICK_FLAGS, export_rates, gaussian, keeps_the_rule, ris, small

import torchfsim as fs
from torchfsim import Status
from torchfsim.model.mobility.constraints import violations
from torchfsim.model.scenario.drops import estimate
from torchfsim.solvers.methods.joint.plan import link_of
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.state import starting_state
from torchfsim.solvers.variants import robust

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
OTHERS = ["max-min", "proportional-fair", "min-power"]


def least_power(channel, targets, per_antenna=False):
    """The second-order cone programme of Wiesel, Eldar and Shamai; infinite if infeasible."""
    users, antennas = channel.shape
    precoder = cp.Variable((antennas, users), complex=True)
    heard = channel @ precoder
    rules = [precoder[~np.eye(antennas, users, dtype=bool)] == 0] if per_antenna else []
    for k, target in enumerate(targets):
        rest = cp.hstack([*(heard[k, j] for j in range(users) if j != k), 1])
        rules.append(cp.real(heard[k, k]) >= target**0.5 * cp.norm(rest))
    problem = cp.Problem(cp.Minimize(cp.norm(precoder, "fro")), rules)
    return problem.solve(cp.CLARABEL, canon_backend="SCIPY") ** 2


SHAPES = [(3, 4, "digital"), (4, 4, "digital"), (4, 2, "digital"), (3, 3, "per-antenna")]


def direct_only(users, antennas, precoding, scale, **settings):
    rng = np.random.default_rng(users + antennas)
    channel = scale * (gaussian(rng, 2, users, antennas) + np.eye(users, antennas))
    sizes = {"system__users": users, "system__antennas": antennas, "system__precoding": precoding}
    return ris(**sizes, **settings), channel, rng.uniform(0.5, 2, users)


@pytest.mark.parametrize("scale", [0.3, 8])
@pytest.mark.parametrize(("users", "antennas", "precoding"), SHAPES)
def test_max_min_is_the_optimum_of_the_cone_programme(users, antennas, precoding, scale):
    config, channel, weights = direct_only(
        users, antennas, precoding, scale, solver__objective="max-min"
    )
    result = fs.solve(config, fs.Channels(direct=channel, weights=weights))
    torch.testing.assert_close(
        result.objective, (result.user_rates / torch.from_numpy(weights)).amin(1)
    )
    for drop, level in zip(channel, result.objective.tolist(), strict=True):
        below, above = (
            least_power(drop, 2 ** (weights * level * factor) - 1, precoding != "digital")
            for factor in (1 - 1e-4, 1 + 1e-4)
        )
        assert below < 1 < above


@pytest.mark.parametrize("target", [-6, 4])
@pytest.mark.parametrize(("users", "antennas", "precoding"), SHAPES)
def test_min_power_is_the_optimum_of_the_cone_programme_or_an_outage(
    users, antennas, precoding, target
):
    settings = {"solver__objective": "min-power", "system__sinr_target_db": target}
    config, channel, _ = direct_only(users, antennas, precoding, 5, **settings)
    result = fs.solve(config, fs.Channels(direct=channel))
    for drop, status, dbm, precoder in zip(
        channel, result.status, result.objective, result.precoder, strict=True
    ):
        watts = least_power(drop, [10 ** (target / 10)] * users, precoding != "digital")
        assert (status == Status.OUTAGE) == (watts > 1) == dbm.isnan()
        if watts <= 1:
            assert 10 ** (dbm / 10 - 3) == pytest.approx(watts, rel=1e-4)
            assert precoder.abs().square().sum() == pytest.approx(watts, rel=1e-4)
            assert (fs.sinr(torch.from_numpy(drop), precoder, 1.0) >= 10 ** (target / 10)).all()


@pytest.mark.parametrize("objective", ["sum-rate", *OTHERS])
@pytest.mark.parametrize(
    "settings", [{}, {"system__precoding": "per-antenna", "system__sinr_target_db": -12}], ids=str
)
def test_slopes_match_finite_differences_with_the_estimation_error(objective, settings):
    base = {"solver__objective": objective, "system__sinr_target_db": 0, "system__power_dbm": 10}
    config = small(
        solver__csi="robust", channel__estimation_nmse=0.01, channel__waves=3, **base | settings
    )
    problem, rng = Problem.of(config, fs.draw_channels(config)), np.random.default_rng(0)
    start = starting_state(problem, None)
    channel = robust.with_probes(problem).stack(start.points).channel(start.phases)
    model, amplitudes = (
        link_of(problem, start.precoder),
        torch.from_numpy(rng.uniform(1, 2, (4, 2))),
    )
    change = 1e-6 * channel * torch.from_numpy(gaussian(rng, *channel.shape))
    rise = model.value(channel + change, amplitudes) - model.value(channel - change, amplitudes)
    slope = model.derivatives(channel, amplitudes)[1]
    torch.testing.assert_close(2 * (slope * change).real.sum((1, 2)), rise, rtol=1e-3, atol=1e-11)


def test_each_objective_wins_on_its_own_measure():
    settings = {
        "system__users": 3,
        "system__antennas": 3,
        "system__power_dbm": -5,
        "run__drops": 12,
    }
    config = small(system__sinr_target_db=-5, solver__effort="thorough", **settings)
    found = {
        name: fs.solve(config.replace({"solver.objective": name})) for name in ["sum-rate", *OTHERS]
    }
    for name, measure in {
        "sum-rate": lambda r: r.sum_rate,
        "max-min": lambda r: r.user_rates.amin(1),
        "proportional-fair": lambda r: r.user_rates.prod(1) ** (1 / 3),
        "min-power": lambda r: 10 * r.precoder.abs().square().sum((1, 2)).log10() + 30,
    }.items():
        torch.testing.assert_close(found[name].objective, measure(found[name]))
        torch.testing.assert_close(found[name].history[:, -1], found[name].objective)
        means = {other: float(measure(result).mean()) for other, result in found.items()}
        best = (min if name == "min-power" else max)(means.values())
        assert means[name] == pytest.approx(best, rel=0.02)  # two local searches may tie


@pytest.mark.parametrize("objective", OTHERS)
@pytest.mark.parametrize(
    "settings",
    [
        {"surface__mobility": "ports", "surface__phase_bits": 2},
        {"surface__mobility": "grouped", "system__users": 3, "system__sinr_target_db": -3},
        {
            "system__precoding": "per-antenna",
            "channel__link": "far",
            "system__power_dbm": 80,
            "solver__iterations": None,
        },
        {"surface__phase_bits": 3, "solver__quantise": "round"},
        {"solver__shared": "P", "solver__effort": "quick", "surface__mobility": "flexible"},
        {"solver__shared": "PT", "solver__effort": "quick", "solver__iterations": None},
        {"solver__method": "ga", "solver__iterations": 3},
        {"solver__method": "pso", "solver__iterations": 3},
    ],
    ids=str,
)
@pytest.mark.sampled(2)
def test_every_objective_improves_feasibly_everywhere(objective, settings):
    base = {"solver__objective": objective, "system__sinr_target_db": 8, "solver__iterations": 50}
    config = small(solver__population=8, **base | settings)
    result, sign = fs.solve(config), -1 if objective == "min-power" else 1
    assert result.ok.all() and keeps_the_rule(config, result.positions)
    broken = violations(config, result.positions, result.phases, result.precoder)
    assert [name for name, mask in broken.items() if mask.any()] == []
    assert (sign * result.history.diff() >= 0).all() and (result.user_rates > 0.1).all()
    assert (sign * (result.objective - result.history[:, 0])).mean() > 0


@pytest.mark.parametrize("objective", OTHERS)
def test_a_bad_drop_fails_alone_under_every_objective(objective):
    config = small(solver__objective=objective, system__sinr_target_db=5, solver__iterations=20)
    clean = fs.draw_channels(config)
    gains = clean.gains.clone()
    gains[1, 0, 3], gains[2] = torch.nan, 0
    result = fs.solve(config, clean.replace(gains=gains))
    assert result.status[1] == Status.FAILED_CHANNEL
    assert (
        result.status[2] == Status.OUTAGE
        if objective == "min-power"
        else result.objective[2] < 1e-9
    )
    torch.testing.assert_close(result.objective[::3], fs.solve(config, clean).objective[::3])


def test_a_run_and_a_sweep_show_the_power_and_the_outage(cli):
    arrays = {k: v.numpy() for k, v in fs.draw_channels(small()).tensors().items()}
    arrays["gains"][3] *= 1e-6
    np.savez("c.npz", **arrays)
    flags = [*QUICK_FLAGS, "--solver.objective", "min-power", "--channels", "c.npz"]
    code, out, _ = cli("solve", *flags, "--system.sinr_target_db", 10, "--out", "run")
    summary, result = json.loads(Path("run/summary.json").read_text()), fs.load_run("run")[1]
    assert code == 0 and f"{result.objective[:3].mean():.2f} dBm" in out and "25.0 %" in out
    assert (summary["outage_share"], summary["failed"], summary["objective_unit"]) == (
        0.25,
        0,
        "dBm",
    )
    assert summary["mean_sum_rate"] == pytest.approx(2 * np.log2(11))
    curve = EventAccumulator("run/tensorboard").Reload().Scalars("0_overview/1_min-power_in_dBm")
    assert curve[-1].value == pytest.approx(summary["mean_objective"], abs=1e-2)
    assert cli("plot", "run")[0] == cli("export", "run", "out.npz")[0] == 0
    np.testing.assert_allclose(export_rates(dict(np.load("out.npz"))), result.sum_rate, atol=1e-7)

    Path("s.toml").write_text("[grid]\nsystem.sinr_target_db = [10, 20, 140]")
    assert cli("sweep", "s.toml", *flags, "--out", "sweep")[0] == 0
    rows = list(csv.DictReader(Path("sweep/summary.csv").read_text().splitlines()))
    assert [row["outages"] for row in rows] == ["1", "1", "4"]
    assert float(rows[1]["objective_difference"]) == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--solver.objective", "maxmin"], "did you mean 'max-min'"),
        ([*QUICK_FLAGS, "--solver.objective", "min-power"], "needs system.sinr_target_db"),
        (["--solver.csi", "robust", "--solver.method", "zf"], "solver.method = zf has no"),
        (["--channel.link", "wired", "--system.antennas", 4], "each of the 36 first-layer atoms"),
    ],
)
def test_what_cannot_be_served_is_refused_before_any_work(refused, tmp_path, flags, cause):
    assert cause in refused("solve", *flags) and not list(tmp_path.iterdir())


def test_the_probes_give_the_mean_power_of_the_error_that_is_drawn():
    config = small(
        solver__csi="robust", channel__estimation_nmse=0.1, channel__waves=5, system__noise_dbm=30
    )
    rng = np.random.default_rng(0)
    one = fs.draw_channels(config, 1).replace(
        user_channel=1e-4 * gaussian(rng, 1, 2, 9), direct=1e-4 * gaussian(rng, 1, 2, 2)
    )
    many = fs.Channels(**{k: v.expand(4000, *v.shape[1:]) for k, v in one.tensors().items()})
    truth, seen = Problem.of(config, many), Problem.of(config, estimate(config, many))
    start = starting_state(Problem.of(config, one), None)
    true, believed, probed = (
        p.stack(start.points).channel(start.phases) @ start.precoder
        for p in (truth, seen, robust.with_probes(seen))
    )
    expected = robust.variances(seen) @ probed[:, 2:].abs().square()
    torch.testing.assert_close(
        (believed - true).abs().square().mean(0), expected.mean(0), rtol=0.07, atol=0
    )


@pytest.mark.parametrize(
    "settings",
    [{}, {"system__precoding": "per-antenna"}, {"solver__objective": "max-min"}],
    ids=str,
)
def test_robust_gains_on_the_true_channel_and_is_trusted_without_an_error(settings):
    config = small(run__drops=48, system__users=3, system__antennas=3, **settings)
    noisy = config.replace({"channel.estimation_nmse": 0.01})
    trusted, careful = (
        fs.solve(noisy.replace({"solver.csi": csi})) for csi in ("trusted", "robust")
    )
    assert careful.objective.mean() > 1.03 * trusted.objective.mean()
    exact = config.replace({"run.drops": 2})
    assert torch.equal(
        fs.solve(exact).phases, fs.solve(exact.replace({"solver.csi": "robust"})).phases
    )


@pytest.mark.parametrize("method", ["joint", "ao-refit"])
@pytest.mark.parametrize("mobility", ["fixed", "whole", "ports"])
def test_a_wired_layer_is_a_movable_array(cli, method, mobility):
    """One user gets maximum-ratio transmission from the antennas, wherever they end."""
    config = fs.Config(
        system={"users": 1},
        surface={"layers": 1, "columns": 2, "rows": 2, "mobility": mobility},
        channel={"link": "wired", "rician_factor": 0},
        solver={"method": method},
        run={"drops": 4},
    )
    assert config.system.antennas == 4 and config.replace({"surface.rows": 3}).system.antennas == 6
    fs.run(config, "run")
    fs.export("run", "out.npz")
    arrays = dict(np.load("out.npz"))
    local = (arrays["positions"][:, 0] - [0, 0.01, 0]) / arrays["wavelength_m"]
    field = arrays["gains"] @ np.exp(2j * np.pi * arrays["directions"] @ local.swapaxes(1, 2))
    best = np.log2(1 + (np.abs(field) ** 2).sum((1, 2)) / arrays["noise_w"])
    np.testing.assert_allclose([arrays["sum_rate"], export_rates(arrays)], [best] * 2, atol=1e-3)
    assert (arrays["feed"] == np.eye(4)).all() and (arrays["upper_bound"] >= best - 1e-9).all()
    assert mobility == "fixed" or (arrays["sum_rate"] - arrays["history"][:, 0]).mean() > 0.3
    assert cli("evaluate", "run/config.toml", "out.npz")[1].endswith("no constraint is broken\n")


@pytest.mark.full_preparation
def test_a_high_target_under_per_antenna_precoding_is_no_false_outage():
    config = fs.Config(
        system={"precoding": "per-antenna", "sinr_target_db": 35},
        solver={"method": "joint", "work": 8, "objective": "min-power"},
        run={"drops": 8},
    )
    digital = fs.solve(config.replace({"system.precoding": "digital"})).objective
    assert (fs.solve(config).objective - digital).max() < 8


@pytest.mark.parametrize("precoding", ["digital", "per-antenna"])
@pytest.mark.parametrize(
    ("method", "objective"),
    [
        *(("joint", name) for name in ["sum-rate", *OTHERS]),
        *((name, "sum-rate") for name in ("ao", "ao-refit", "zf", "mmse", "mrt", "wmmse")),
        ("random", "sum-rate"),
        ("ga", "min-power"),
        ("pso", "max-min"),
    ],
)
@pytest.mark.sampled(2)
def test_a_user_of_weight_0_without_a_channel_changes_nothing(method, objective, precoding):
    if precoding != "digital" and method in ("zf", "mmse", "mrt"):
        precoding, antennas = "digital", 2
    else:
        antennas = 3
    rng = np.random.default_rng(0)
    rows, feed = gaussian(rng, 6, 3, 8) * [[1], [1], [0]], gaussian(rng, 6, 8, antennas)
    config = ris(surface__rows=2, system__users=2, system__antennas=antennas).replace(
        {"solver.method": method, "solver.objective": objective, "system.precoding": precoding}
        | {"system.sinr_target_db": 0, "solver.iterations": None if method == "joint" else 3}
    )
    two = fs.solve(config, fs.Channels(user_channel=rows[:, :2], feed=feed))
    padded = fs.Channels(user_channel=rows, feed=feed, weights=[1, 1, 0])
    three = fs.solve(config.replace({"system.users": 3}), padded)
    assert three.ok.all() and three.precoder[..., 2].abs().max() < 1e-2
    if method not in ("random", "ga", "pso"):  # their random numbers depend on K
        assert three.objective.mean() == pytest.approx(two.objective.mean().item(), rel=0.01)


@pytest.mark.parametrize(("csi", "target"), [("trusted", 10), ("robust", 60)])
def test_a_target_missed_through_the_estimation_error_is_no_lack_of_power(cli, csi, target):
    flags = [*QUICK_FLAGS, "--solver.objective", "min-power", "--channel.estimation_nmse", 0.1]
    flags += ["--solver.csi", csi, "--system.sinr_target_db", target, "--drops", 6]
    code, out, err = cli("solve", *flags, "--system.power_dbm", 90, "--out", "rich")
    summary = json.loads(Path("rich/summary.json").read_text())
    assert code == 0 and "missed target" in out and "not for lack of power" in err
    assert summary["missed_target_share"] > 0.5 and not summary["outage_share"] + summary["failed"]
    cli("solve", *flags, "--system.power_dbm", -60, "--out", "poor")
    assert json.loads(Path("poor/summary.json").read_text())["status"] == {"outage": 6}


@pytest.mark.parametrize("method", ["ga", "pso"])
def test_a_populations_history_of_the_least_power_ends_at_its_result(method):
    settings = {"solver.objective": "min-power", "system.min_rate": 2, "system.user_antennas": 2}
    config = small(solver__method=method, solver__iterations=2, solver__generations=2)
    result = fs.solve(config.replace(settings))
    assert result.ok.all() and (result.objective < config.system.power_dbm - 3).all()
    torch.testing.assert_close(result.history[:, -1], result.objective)


@pytest.mark.parametrize(
    ("settings", "robust"),
    [({}, True), ({"system.user_antennas": 2}, False), ({"solver.method": "mmse"}, False)],
)
def test_a_robust_design_is_recommended_only_where_it_is_accepted(settings, robust):
    config = small(solver__objective="min-power", solver__iterations=4, system__min_rate=6)
    with pytest.warns(fs.FsimWarning, match="missed_target") as caught:
        fs.run(config.replace(settings | {"channel.estimation_nmse": 0.3}))
    assert any("csi = robust" in str(each.message) for each in caught) == robust
