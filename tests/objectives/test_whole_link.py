"""Objectives of the power and the listeners, minimum rates, and users' objectives of the link."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import stated
import torch
from truth import gaussian, ris, small

import torchfsim as fs
from torchfsim.model.mobility.constraints import violations
from torchfsim.solvers.methods.joint.designs import Designs

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
OBJECTIVES = ["energy-efficiency", "secrecy", "illumination"]
LEVELS = np.geomspace(0.3, 300, 4)[:, None, None]


def efficiency(link):
    system = link.config.system
    drawn = link.power / system.amplifier_efficiency + 10 ** (system.static_power_dbm / 10 - 3)
    return link.rates.sum(1) / drawn


def secrecy(link):
    others = link.overheard.sum(-1, keepdim=True) - link.overheard
    leaked = (1 + link.overheard / (others + link.config.system.noise_w)).log2().amax(1)
    return (link.rates - leaked).clamp_min(0).sum(1)


def illumination(link):
    return 10 * link.overheard.sum(-1).amin(1).log10() + 30


OWN = dict(zip(OBJECTIVES, (efficiency, secrecy, illumination), strict=True))


def solved(config, channels=None):
    result = fs.solve(config, channels)
    design = result.positions, result.phases, result.precoder
    assert result.ok.all() and not any(map(torch.any, violations(config, *design).values()))
    assert (result.user_rates >= config.system.min_rate).all() and result.history.isfinite().all()
    torch.testing.assert_close(result.history[:, -1], result.objective)
    return result


@pytest.mark.parametrize("least", [0, 3])
def test_one_users_efficiency_is_that_of_a_scalar_search(least):
    direct = 10 * LEVELS * gaussian(np.random.default_rng(0), 4, 1, 4)
    config = ris(system__users=1, solver__objective="energy-efficiency", system__min_rate=least)
    config = config.replace({"surface.atom_power_mw": 1, "system.static_power_dbm": 10})
    powers = np.geomspace(1e-9, 1, 100_000)[:, None]
    rates = np.log2(1 + powers * (np.abs(direct) ** 2).sum((1, 2)))
    best = (rates * (rates >= least) / (powers / 0.4 + 0.01 + 0.016)).max(0)
    np.testing.assert_allclose(
        solved(config, fs.Channels(direct=direct)).objective, best, rtol=1e-3
    )


def test_one_users_secrecy_rate_is_a_generalised_eigenvalue():
    user, listener = LEVELS * gaussian(np.random.default_rng(1), 2, 4, 1, 4)
    config = ris(system__users=1, solver__objective="secrecy")
    found = solved(config, fs.Channels(direct=user, listener_direct=listener)).objective
    pairs = (
        [np.eye(4) + x.conj().T @ x for x in drop] for drop in zip(user, listener, strict=True)
    )
    np.testing.assert_allclose(
        found, [np.log2(scipy.linalg.eigvalsh(*p)[-1]) for p in pairs], rtol=1e-3
    )


def best_illumination(users, listeners, sinr):
    """The relaxation, which is tight for up to two listeners. Scaled to channels near 1."""
    scale = np.abs(users).mean()
    users, listeners, count = users / scale, listeners / scale, users.shape[1]
    beams, level = [cp.Variable((count, count), hermitian=True) for _ in users], cp.Variable()
    total = sum(beams)
    rules = [beam >> 0 for beam in beams] + [cp.real(cp.trace(total)) <= 1]
    rules += [cp.real(g @ total @ g.conj()) >= level for g in listeners]
    for h, beam in zip(users, beams, strict=True):
        own, everything = (cp.real(h @ x @ h.conj()) for x in (beam, total))
        rules.append(own >= sinr * (everything - own + scale**-2))
    cp.Problem(cp.Maximize(level), rules).solve(cp.CLARABEL)
    return 10 * np.log10(level.value * scale**2) + 30


@pytest.mark.parametrize(("users", "least"), [(2, 0), (2, 3), (3, 2)])
@pytest.mark.slow
def test_illumination_is_that_of_its_sdp(users, least):
    rng = np.random.default_rng(2)
    direct, listeners = (
        np.geomspace(8, 100, 4)[:, None, None] * gaussian(rng, 4, n, 3) for n in (users, 2)
    )
    config = ris("thorough", system__users=users, system__antennas=3, system__min_rate=least)
    config = config.replace({"solver.objective": "illumination"})
    found = solved(config, fs.Channels(direct=direct, listener_direct=listeners)).objective
    best = [best_illumination(*drop, 2**least - 1) for drop in zip(direct, listeners, strict=True)]
    np.testing.assert_allclose(found, best, atol=0.05)


def test_minimum_rates_lift_the_water_and_what_no_power_meets_is_an_outage():
    gains = np.array([[100, 100, 3], [100, 30, 20], [100, 100, 0.9]])
    direct = np.sqrt(gains)[:, None] * np.eye(3)
    result = fs.solve(
        ris(system__users=3, system__antennas=3, system__min_rate=1), fs.Channels(direct=direct)
    )
    assert result.ok.tolist() == [True, True, False] and result.status[2] == fs.Status.OUTAGE
    assert result.user_rates[:2].min() >= 1 and result.objective[2].isnan()
    powers = cp.Variable((2, 3))
    rates = cp.log1p(cp.multiply(gains[:2], powers)) / np.log(2)
    cp.Problem(cp.Maximize(cp.sum(rates)), [rates >= 1, cp.sum(powers, axis=1) <= 1]).solve()
    np.testing.assert_allclose(result.user_rates[:2], rates.value, atol=5e-3)


@pytest.mark.parametrize("objective", [*OBJECTIVES, "sum-rate", "max-min", "min-power"])
@pytest.mark.parametrize(
    "settings",
    [
        {"surface__phase_bits": 2},
        {"system__precoding": "per-antenna"},
        {"system__subcarriers": 2, "system__bandwidth_mhz": 500, "system__user_antennas": 2},
    ],
    ids=str,
)
@pytest.mark.sampled(2)
def test_a_minimum_rate_is_met_exactly_under_any_objective(objective, settings):
    base = {"system__listeners": 2, "system__min_rate": 3, "system__power_dbm": 10}
    config = small(solver__objective=objective, solver__iterations=80, **base | settings)
    solved(config)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_each_built_in_is_a_few_lines_of_a_users_own_and_beats_the_baselines(objective):
    fs.register_objective("own", OWN[objective], of="link")
    config = small(system__listeners=2, solver__objective=objective, system__antennas=3)
    ours, theirs = solved(config), solved(config.replace({"solver.objective": "own"}))
    assert float(theirs.objective.mean()) == pytest.approx(float(ours.objective.mean()), rel=0.03)
    for method in ("zf", "wmmse", "ao", "pso"):
        baseline = config.replace({"solver.method": method, "solver.iterations": 1})
        plain = solved(baseline).objective
        assert plain.mean() < ours.objective.mean()
        if method != "pso":
            torch.testing.assert_close(
                plain, solved(baseline.replace({"solver.objective": "own"})).objective
            )


@pytest.mark.parametrize("settings", [{}, {"channel__scattering": "frozen"}], ids=str)
def test_an_export_has_the_listeners_that_follow_the_atoms(settings):
    config = small(system__listeners=2, solver__objective="illumination", run__drops=2, **settings)
    run = stated.exported(config.replace({"surface.insertion_loss_db": 1}))
    heard = [stated.channel(run, drop, listeners=True) @ run["precoder"][drop] for drop in range(2)]
    weakest = (np.abs(heard) ** 2).sum(2).min(1)
    np.testing.assert_allclose(run["objective"], 10 * np.log10(weakest) + 30, atol=1e-6)


def test_listeners_stand_at_their_bearings_and_leave_the_users_as_they_were():
    config = small(channel__listener_bearings_deg="30; 0,-45", channel__listener_distance_m=10)
    drawn, alone = fs.draw_channels(config), fs.draw_channels(small())
    assert torch.equal(drawn.gains[..., :-2], alone.gains) and not drawn.gains[..., -2:].any()
    np.testing.assert_allclose(
        drawn.directions[0, -2:], [[0.5, 0.75**0.5, 0], [0, 0.5**0.5, -(0.5**0.5)]], atol=1e-12
    )
    np.testing.assert_allclose(drawn.listener_gains[0].abs().square().sum(1), 1e-3 * 10**-2.5)


def test_an_objective_can_move_the_atoms_directly():
    def aperture(link):
        return link.positions[:, -1, :, 0].std(1)

    fs.register_objective("aperture", aperture, of="link")
    config = small(solver__objective="aperture", solver__effort="thorough", system__min_rate=1)
    assert solved(config).objective.min() > 0.04


def test_a_baseline_spends_only_what_its_targets_need():
    config = small(solver__method="zf", solver__objective="min-power", system__min_rate=2)
    assert solved(config).user_rates.amin(1).tolist() == pytest.approx([2] * 4)


def test_an_objective_of_listeners_is_refused_without_any(refused):
    assert "needs listeners" in refused("solve", "--solver.objective", "secrecy")
    with pytest.raises(fs.InputError, match="needs listeners"):
        fs.solve(small(solver__objective="illumination"), fs.draw_channels(small()))


def test_the_beam_plot_marks_the_listeners_and_peaks_at_the_one_that_is_lit():
    wide = {"system__subcarriers": 2, "system__bandwidth_mhz": 100, "system__user_antennas": 2}
    config = small(solver__objective="illumination", channel__listener_bearings_deg="25,-6", **wide)
    compact = {"surface.columns": 6, "surface.mobility": "fixed", "surface.layout": "compact"}
    fs.run(config.replace({"run.drops": 1, "solver.iterations": 60} | compact), "run")
    lines = {line.get_gid(): line for line in fs.plot("run", "beams").axes[0].lines}
    star = lines["Listener, at the power of all streams"]
    beam = max(lines["User 0"], lines["User 1"], key=lambda line: max(line.get_ydata()))
    assert star.get_xdata()[0] == pytest.approx(25) and star.get_ydata()[0] > -1
    assert beam.get_xdata()[np.argmax(beam.get_ydata())] == pytest.approx(25, abs=4)


def test_outages_under_the_sum_rate_show_in_the_summary_and_in_a_sweeps_table(cli):
    text = "[solver]\nmethod='zf'\n[run]\ndrops=8\n"
    Path("one.toml").write_text(text + "[system]\nmin_rate=8")
    Path("s.toml").write_text(text + "[grid]\nsystem.min_rate=[0, 8]")
    rows = fs.sweep("s.toml", "sweep")
    assert rows[0]["outages"] == 0 < rows[1]["outages"] == 8 - rows[1]["drops"]
    assert f"outage         {100 * rows[1]['outages'] / 8:.1f} %" in cli("solve", "one.toml")[1]


def test_an_objective_of_the_positions_is_rescored_where_the_atoms_are(fresh_registry, monkeypatch):
    def travelling(link):
        return link.rates.sum(1) - 300 * link.positions[..., 0].abs().sum((1, 2))

    def checked(rows, penalty):
        tighten(rows, penalty)
        expected = rows.link.at(rows.row_points).value(rows.channel(), rows.parameters)
        errors.append(float((rows.score - expected).abs().max()))

    errors, tighten = [], Designs.tighten
    monkeypatch.setattr(Designs, "tighten", checked)
    fs.register_objective("travelling", travelling, of="link")
    fs.solve(small(solver__objective="travelling", solver__iterations=150, system__min_rate=1))
    assert len(errors) > 5 and max(errors) < 1e-3
