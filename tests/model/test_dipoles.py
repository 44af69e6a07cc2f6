import json
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import torch
from hypothesis import given
from hypothesis import strategies as st
from truth import QUICK_FLAGS, WAVELENGTH, antennas, gaussian, keeps_the_rule, small

import torchfsim as fs
from torchfsim.links.digital import Digital
from torchfsim.model.building import system_for
from torchfsim.model.elements import dipoles, impedance
from torchfsim.model.mobility.constraints import violations
from torchfsim.model.scenario import geometry
from torchfsim.plugins.registry import MOBILITIES
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")


def coupled(**settings):
    return small(**{"surface__atom": "dipole", "run__drops": 2} | settings)


def mutual(aside, along, length):
    """The textbook's induced EMF by adaptive quadrature, in ohms at the current's peak."""
    k, h = 2 * np.pi, length / 2

    def integrand(z):
        r = np.hypot(aside, along + z - np.array([h, -h, 0])) + 1e-300
        return (
            -30j * (np.exp(1j * k * r) / r) @ [1, 1, -2 * np.cos(k * h)] * np.sin(k * (h - abs(z)))
        )

    parts = [lambda z: integrand(z).real] + [lambda z: integrand(z).imag] * bool(aside or along)
    return complex(*(scipy.integrate.quad(f, -h, h, points=[0], epsabs=1e-11)[0] for f in parts))


def test_half_wave_dipoles_have_their_textbook_impedances():
    """73.1 Ω alone, and −12.5 − 29.9j side by side at λ/2, conjugated for our waves."""
    points, nodes = torch.tensor([[0, 0, 0], [0.5, 0, 0]]).double(), impedance.rule(0.5, 0.5, 1e-10)
    assert mutual(0, 0, 0.5).real == pytest.approx(73.1, abs=0.05)
    assert 73.13 * impedance.among(points, nodes)[0, 1] == pytest.approx(-12.5 + 29.9j, abs=0.06)


@pytest.mark.parametrize(
    ("aside", "along", "length"), [(0, 0.5, 0.25), (1 / 60, 0.03, 0.25), (0, 0.5, 0.5), (7, 3, 0.9)]
)
def test_impedances_equal_adaptive_quadrature(aside, along, length):
    nodes = impedance.rule(length, aside or along - length, 1e-10)
    ours = impedance.among(torch.tensor([[0, 0, 0], [aside, 0, along]]).double(), nodes)[0, 1]
    assert ours == pytest.approx(mutual(aside, along, length) / mutual(0, 0, length).real, abs=1e-6)


def shaken(config, seed):
    rng, home = np.random.default_rng(seed), torch.from_numpy(geometry.grid(config, "compact"))
    points = home + 0.4 * torch.from_numpy(rng.normal(size=(2, *home.shape)))
    positions = fs.project(config, geometry.to_positions(config, points))
    return positions, torch.from_numpy(rng.uniform(0, 7, positions.shape[:-1]))


def test_the_stack_equals_waves_that_bounce_until_they_fade():
    config = coupled(
        surface__rows=2,
        surface__columns=2,
        surface__layers=3,
        surface__dipole_efficiency=0.8,
        surface__thickness_wavelengths=1,
    )
    (positions, phases), channels = shaken(config, 0), fs.draw_channels(config)
    planes, shifts, resistance = (
        positions[0].numpy() / WAVELENGTH,
        np.exp(1j * phases[0].numpy()),
        mutual(0, 0, 0.25).real,
    )

    def network(*faces):
        points = np.concatenate(faces)
        z = np.array(
            [
                [
                    0.8 * mutual(np.hypot(*(a - b)[:2]), (a - b)[2], 0.25) / resistance
                    if (a != b).any()
                    else 1
                    for b in points
                ]
                for a in points
            ]
        )
        return np.linalg.solve(z + np.eye(len(z)), z - np.eye(len(z)))

    gaps = [
        network(a, b) for a, b in zip([antennas(2) / WAVELENGTH, *planes], planes, strict=False)
    ]
    out, forth, back = (
        network(planes[-1]),
        np.zeros((3, 4, 2), complex),
        np.zeros((3, 4, 2), complex),
    )
    for _ in range(400):
        heard = [
            gap @ np.vstack([a, b])
            for gap, a, b in zip(gaps, [np.eye(2), *forth], back, strict=False)
        ]
        back = shifts[..., None] * np.array([heard[1][:4], heard[2][:4], out @ forth[-1]])
        forth = shifts[..., None] * np.array([wave[-4:] for wave in heard])
    stack = system_for(config).stack(geometry.to_points(config, positions), channels)
    np.testing.assert_allclose(stack.field(phases)[0].T, forth[-1] - out @ forth[-1], atol=1e-8)


layouts = st.tuples(
    st.integers(0, 10**6),
    st.integers(1, 4),
    st.sampled_from([0.1, 0.25, 0.5]),
    st.floats(0.2, 6),
    st.sampled_from(["whole", "flexible"]),
)


def random_case(seed, layers, length, thickness, mobility):
    config = coupled(
        surface__layers=layers,
        surface__dipole_length_wavelengths=length,
        surface__thickness_wavelengths=thickness,
        surface__mobility=mobility,
        surface__layout="compact",
    )
    positions, phases = shaken(config, seed)
    return config, geometry.to_points(config, positions), phases


@given(layouts)
def test_no_layout_radiates_more_than_it_is_fed(case):
    config, points, phases = random_case(*case)
    field = system_for(config).stack(points, fs.draw_channels(config)).field(phases).mT
    nodes = impedance.rule(case[2], 0, 1e-10)
    resistances = torch.eye(9) + impedance.among(points[:, -1], nodes).real + 0j
    assert torch.linalg.eigvalsh(field.mH @ resistances @ field).max() <= 1 + 1e-8
    gap = dipoles.scattering(
        impedance.among(torch.cat([points[:, 0], points[:, -1] + 1.1], 1), nodes)
    )
    assert torch.linalg.matrix_norm(gap, 2).max() <= 1 + 1e-8


@given(layouts)
def test_the_stack_turned_round_gives_the_transposed_channel(case):
    config, points, phases = random_case(*case)
    rng = np.random.default_rng(0)
    feed, rows = gaussian(rng, 2, 9, 2), gaussian(rng, 2, 2, 9)
    forth = fs.Channels(user_channel=rows, feed=feed)
    back = fs.Channels(user_channel=feed.swapaxes(1, 2), feed=rows.swapaxes(1, 2))
    mirrored = points.flip(1) * torch.tensor([1, -1, 1])
    torch.testing.assert_close(
        system_for(config).stack(points, forth).channel(phases).mT,
        system_for(config).stack(mirrored, back).channel(phases.flip(1)),
    )


@pytest.mark.parametrize("link", ["near", "far", "wired"])
@pytest.mark.parametrize("layers", [1, 3])
def test_gradients_match_finite_differences(link, layers):
    config = coupled(
        surface__layers=layers,
        channel__link=link,
        system__power_dbm=60,
        **({"system__antennas": 9} if link == "wired" else {}),
    )
    problem, rng = (
        Problem.of(config.replace({"surface.mobility": "flexible"}), fs.draw_channels(config)),
        np.random.default_rng(1),
    )
    positions, phases = shaken(config, 1)
    points, model, amplitudes = (
        geometry.to_points(config, positions),
        Digital(problem.objective),
        problem.weights,
    )
    rows = Designs(problem, model, points, phases, amplitudes)
    (*moved, pull), still = rows.evaluate_at(points, rows.x), rows.evaluate(rows.x)
    step, turn = (1e-6 * torch.from_numpy(rng.normal(size=x.shape)) for x in (points, phases))
    above, below = (
        model.value(problem.stack(points + s * step).channel(phases + s * turn), amplitudes)
        for s in (1, -1)
    )
    expected = (pull * step).sum((1, 2, 3)) + (rows.split(still[1])[0] * turn).sum((1, 2))
    torch.testing.assert_close((above - below) / 2, expected, rtol=1e-5, atol=0)
    torch.testing.assert_close(tuple(moved), still)


@pytest.mark.parametrize("form", ["paths", "matrices"])
def test_currents_give_the_channel_and_gradients_of_the_scattering_matrices(form):
    """For two layouts with two drops each, and with the channels' gradients too."""
    config = coupled(surface__layers=3, surface__dipole_efficiency=0.8)
    random = fs.Random(0, torch.arange(4))
    channels = fs.draw_channels(config, 4).replace(direct=1e-6 * random.complex_normal("d", 2, 2))
    if form == "matrices":
        matrices = random.complex_normal("users", 2, 9), random.complex_normal("feed", 9, 2)
        channels = fs.Channels(user_channel=matrices[0], feed=matrices[1])
    points = geometry.to_points(config, shaken(config, 1)[0])
    phases = 6 * random.uniform("phases", 3, 9)
    arrays = [value for value in channels.tensors().values() if value.is_complex()]
    leaves = [each.requires_grad_() for each in (points, phases, *arrays)]
    system = system_for(config)
    by_currents = system({"points": points, "phases": phases}, channels)
    by_scattering = system.stack(points, channels).channel(phases)
    weights = random.complex_normal("weights", 2, 2)
    found, right = (
        [channel, *torch.autograd.grad((weights * channel).real.sum(), leaves)]
        for channel in (by_currents, by_scattering)
    )
    for value, truth in zip(found, right, strict=True):
        assert (value - truth).norm() < 1e-9 * truth.norm()


@pytest.mark.parametrize(
    "settings",
    [
        *({"surface__mobility": name} for name in MOBILITIES),
        *({"solver__method": name, "solver__iterations": 2} for name in ("ga", "pso", "wmmse")),
        *({"solver__objective": name} for name in ("max-min", "proportional-fair", "min-power")),
        {"channel__link": "far"},
        {"channel__link": "wired", "system__antennas": 9},
        {"surface__phase_bits": 2},
        {"system__precoding": "per-antenna", "solver__iterations": 60},
        {"solver__csi": "robust", "channel__estimation_nmse": 0.01},
        {"solver__start": "gathered", "solver__effort": "quick", "solver__shared": "P"},
    ],
    ids=str,
)
def test_everything_that_serves_dipoles_improves_feasibly(settings):
    base = {"solver__start": "home", "solver__iterations": 24, "system__sinr_target_db": 5}
    config = coupled(solver__population=8, **base | settings)
    result = fs.solve(config)
    design = result.positions, result.phases, result.precoder
    assert result.ok.all() and keeps_the_rule(config, result.positions)
    assert [name for name, mask in violations(config, *design).items() if mask.any()] == []
    torch.testing.assert_close(
        fs.sum_rate(config, fs.draw_channels(config), *design), result.sum_rate
    )
    assert (result.history[:, -1] - result.history[:, 0]).abs().mean() > 0.1
    assert result.upper_bound.isnan().all() and result.layer_gain.max() <= 1


def test_a_run_exports_plots_and_is_scored_under_either_model(cli):
    code, out, _ = cli(
        "solve", *QUICK_FLAGS, "--surface.atom", "dipole", "--drops", 2, "--out", "run"
    )
    assert code == 0 and "none is proven" in out and cli("plot", "run")[0] == 0
    assert json.loads(Path("run/summary.json").read_text())["mean_upper_bound"] is None
    fs.export("run", "out.npz")
    arrays, config = np.load("out.npz"), fs.load_run("run")[0]
    assert arrays["dipole_length_m"] == pytest.approx(WAVELENGTH / 4)
    np.testing.assert_allclose(fs.evaluate(config, "out.npz").sum_rate, arrays["sum_rate"])
    with pytest.warns(fs.FsimWarning, match="which are dipoles"):
        other = fs.evaluate(config.replace({"surface.atom": "aperture"}), "out.npz")
    assert (other.sum_rate.numpy() != arrays["sum_rate"]).all() and not other.violations


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "solver.method = ao does not work"),
        ([*QUICK_FLAGS, "--surface.dipole_length_wavelengths", 0.6], "could overlap"),
        ([*QUICK_FLAGS, "--surface.thickness_wavelengths", 1e-9], "thickness_wavelengths leaves"),
        ([*QUICK_FLAGS, "--system.antenna_spacing_wavelengths", 1e-9], "so they overlap"),
        ([*QUICK_FLAGS, "--surface.feed_gap_m", 1e-9], "feed_gap_m leaves"),
    ],
)
def test_what_needs_a_plain_cascade_or_overlaps_is_refused(refused, flags, cause):
    assert cause in refused("solve", "--surface.atom", "dipole", *flags)


def test_a_design_is_scored_whatever_the_method_of_the_settings():
    np.savez("design.npz", phases=np.zeros((1, 3, 36)), precoder=np.eye(4)[None] / 2)
    config = fs.Config(surface={"atom": "dipole"}, run={"drops": 1})
    assert config.solver.method == "ao" and fs.evaluate(config, "design.npz").sum_rate > 0


def sphere(rings=24):
    """Directions, and weights that average over the sphere."""
    cos, weights = np.polynomial.legendre.leggauss(rings)
    ring = np.sqrt(1 - cos**2)[:, None] * np.exp(1j * np.pi * np.arange(2 * rings) / rings)
    directions = np.stack([ring.real, ring.imag, cos[:, None] + 0 * ring.real], -1)
    return directions.reshape(-1, 3), weights.repeat(2 * rings) / (4 * rings)


def test_half_wave_and_short_dipoles_have_their_textbook_directivity():
    broadside, along = torch.eye(3).double()[1:]
    assert impedance.pattern(broadside, 0.5, 1).square() == pytest.approx(1.641, abs=1e-3)
    assert impedance.pattern(broadside, 0.01, 0.6).square() == pytest.approx(0.6 * 1.5, abs=1e-3)
    assert impedance.pattern(along, 0.5, 1) < 1e-12


@given(layouts, st.sampled_from([1, 0.5]))
@pytest.mark.slow
def test_the_power_over_the_sphere_never_exceeds_the_incident_power(case, efficiency):
    """Whatever arrives at the first layer. A single atom, which nothing couples to, loses none."""
    config, points, phases = random_case(*case)
    config = config.replace({"surface.dipole_efficiency": efficiency})
    directions, weights = sphere()
    everywhere = fs.Channels(directions, np.diag(weights**0.5), feed=np.eye(9))
    far_field = system_for(config).stack(points[:1], everywhere).channel(phases[:1])
    assert torch.linalg.matrix_norm(far_field, 2) <= 1 + 1e-6
    alone = everywhere.replace(feed=np.eye(1))
    far_field = system_for(config).stack(points[:1, :1, :1], alone).channel(phases[:1, :1, :1])
    assert far_field.abs().square().sum() == pytest.approx(efficiency)


def test_a_far_feed_arrives_through_the_pattern_and_is_exported_so():
    config = coupled(channel__link="far", solver__iterations=0, system__power_dbm=80)
    fs.run(config, "run")
    fs.export("run", "out.npz")
    result, channels = fs.load_run("run")[1], fs.draw_channels(config)
    torch.testing.assert_close(fs.evaluate(config, "out.npz").sum_rate, result.sum_rate)
    from_above = channels.replace(feed_directions=torch.eye(3)[2].expand(1, 65, 3))
    design = result.positions, result.phases, result.precoder
    assert fs.sum_rate(config, from_above, *design).max() < 1e-9 < result.sum_rate.min()


def test_a_frozen_draw_has_the_covariance_of_plane_waves_through_the_pattern():
    config = coupled(channel__rician_factor=0, channel__user_radius_m=0, run__drops=3000)
    points = torch.from_numpy(geometry.grid(config, "compact"))[None]
    rows = (
        system_for(each).stack(points, fs.draw_channels(each)).users.flatten(0, 1)
        for each in (config, config.replace({"channel.scattering": "frozen"}))
    )
    field, frozen = (x.mH @ x for x in rows)
    assert (field - frozen).abs().max() < 0.07 * field.abs().max()
