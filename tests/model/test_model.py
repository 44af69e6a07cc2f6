import numpy as np
import pytest
import torch
from truth import WAVELENGTH, antennas, gaussian, hop, small

import torchfsim as fs
from torchfsim.model.bounds.spectra import singular_values
from torchfsim.model.building import paper_chain
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.drops import estimate
from torchfsim.randomness import splitmix


def design(config, drops, seed=0):
    generator = torch.Generator().manual_seed(seed)
    system, surface = config.system, config.surface
    points = torch.from_numpy(geometry.grid(config, "compact")) * 1.6
    points = points + 0.1 * torch.randn(drops, *points.shape, generator=generator) * torch.tensor(
        [1, 0, 1]
    )
    phases = 6 * torch.rand(
        drops, surface.layers, surface.atoms, generator=generator, dtype=torch.float64
    )
    precoder = torch.randn(
        drops, system.antennas, system.users, generator=generator, dtype=torch.complex128
    )
    return geometry.to_positions(config, points), phases, precoder / 3


def test_generator_gives_the_published_splitmix64_sequence():
    words = splitmix(torch.tensor([1234567]), torch.arange(1, 4)).tolist()
    assert [word % 2**64 for word in words] == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
    ]


@pytest.mark.parametrize(
    "settings", [{}, {"channel__scattering": "frozen"}, {"channel__link": "far"}]
)
def test_a_drop_depends_only_on_seed_and_index(settings):
    config = small(**settings)
    many, one = fs.draw_channels(config, 9, seed=3), fs.draw_channels(config, 1, seed=3, first=7)
    for name, value in one.tensors().items():
        torch.testing.assert_close(value[0], many.tensors()[name][7], rtol=1e-12, atol=0)
    assert not torch.allclose(fs.draw_channels(config, 9, seed=4).directions, many.directions)


def test_adding_users_keeps_the_first_ones():
    two, five = (fs.draw_channels(small(system__users=k), 3) for k in (2, 5))
    torch.testing.assert_close(two.directions[:, :2], five.directions[:, :2])
    torch.testing.assert_close(two.gains[..., 2:], five.gains[:, :2, 5:], rtol=1e-12, atol=0)


def test_users_are_uniform_on_the_ground_disc_with_the_papers_path_loss():
    channels = fs.draw_channels(small(system__users=1), 8000)
    direction = channels.directions[:, 0]
    distance = -10 / direction[:, 2]
    area = ((direction[:, :2] * distance[:, None] - torch.tensor([0, 100])).norm(dim=1) / 50) ** 2
    assert (area.sort().values - torch.linspace(0, 1, 8000)).abs().max() < 0.02
    torch.testing.assert_close(
        channels.gains[:, 0, 0].abs() ** 2, 10 / 11 * 1e-3 * distance**-2.5, rtol=1e-9, atol=0
    )


@pytest.mark.parametrize("scattering", ["field", "frozen"])
def test_scattering_covariance_is_sinc(scattering):
    config = small(
        channel__scattering=scattering,
        channel__rician_factor=0,
        channel__user_radius_m=0,
        surface__min_spacing_wavelengths=0.3,
    )
    points = start_layout(config)[:, -1]
    rows = paper_chain(config).paths.matrix(points, fs.draw_channels(config, 6000)).flatten(0, 1)
    covariance = rows.mH @ rows / len(rows) / (1e-3 * np.hypot(100, 10) ** -2.5)
    assert (covariance - torch.sinc(2 * torch.cdist(points, points)[0])).abs().max() < 0.04


def test_far_feed_has_the_path_loss_and_the_rician_factor():
    config = small(channel__link="far")
    feed = paper_chain(config).feed.matrix(
        torch.zeros(1, 1, 3).double(), fs.draw_channels(config, 4000)
    )
    gain = 1e-3 * 50**-2.5
    assert feed.mean().real.item() ** 2 == pytest.approx(gain * 10 / 11, rel=0.03, abs=0)
    assert feed.var().item() == pytest.approx(gain / 11, rel=0.05, abs=0)


def test_estimation_error_has_the_stated_power():
    config = small(channel__estimation_nmse=0.05)
    true, point = fs.draw_channels(config, 4000), torch.ones(1, 1, 3).double()
    truth, guess = (
        paper_chain(config).paths.matrix(point, true),
        paper_chain(config).paths.matrix(point, estimate(config, true)),
    )
    assert (
        (guess - truth).abs().square().mean() / truth.abs().square().mean()
    ).item() == pytest.approx(0.05, rel=0.1)


def test_gradient_equals_the_papers_closed_form():
    """The chain of ∂J/∂ξ, ∂W/∂ξ and ∂g/∂ξ, for one atom of every layer."""
    config = small(surface__layers=3, system__users=3, channel__scattering="frozen")
    channels, (positions, phases, precoder) = fs.draw_channels(config, 1), design(config, 1)
    positions.requires_grad_()
    fs.sum_rate(config, channels, positions, phases, precoder).sum().backward()

    planes = [antennas(2), *positions.detach().numpy()[0]]
    shifts = [np.diag(np.exp(1j * row)) for row in phases.numpy()[0]]
    hops = [hop(planes[i + 1], planes[i]) for i in range(3)]
    directions, gains, k = (
        channels.directions[0].numpy(),
        channels.gains[0].numpy(),
        2 * np.pi / WAVELENGTH,
    )
    waves = np.exp(1j * k * directions @ (planes[3] * [1, 0, 1]).T)
    users = np.conj(gains @ waves) + channels.user_channel[0].numpy()

    def slope(own, other, axis):
        d, gap, area = np.linalg.norm(own - other), abs(own[1] - other[1]), WAVELENGTH**2 / 4
        a, b, c = area * gap / d**2, 1 / (2 * np.pi * d) - 1j / WAVELENGTH, np.exp(1j * k * d)
        bracket = -2 * b * c * area * gap / d**3 - a * c / (2 * np.pi * d**2) + a * b * 1j * k * c
        return (own[axis] - other[axis]) / d * bracket

    def heard(g, w):
        return g @ shifts[2] @ w[2] @ shifts[1] @ w[1] @ shifts[0] @ w[0] @ precoder[0].numpy()

    atom, others = 5, 1 - np.eye(3)
    for layer in range(3):
        for axis in (0, 2):
            own, into = planes[layer + 1][atom], np.zeros_like(hops[layer])
            into[atom] = [slope(own, other, axis) for other in planes[layer]]
            change = heard(users, [*hops[:layer], into, *hops[layer + 1 :]])
            out = np.zeros_like(users if layer == 2 else hops[layer + 1])
            if layer == 2:
                out[:, atom] = np.conj(gains @ (1j * k * directions[:, axis] * waves[:, atom]))
                change += heard(out, hops)
            else:
                out[:, atom] = [slope(own, other, axis) for other in planes[layer + 2]]
                change += heard(users, [*hops[: layer + 1], out, *hops[layer + 2 :]])
            j, dj = np.abs(heard(users, hops)) ** 2, 2 * (change.conj() * heard(users, hops)).real
            noise = config.system.noise_w
            terms = dj.sum(1) / (j.sum(1) + noise) - (dj * others).sum(1) / (
                (j * others).sum(1) + noise
            )
            assert positions.grad[0, layer, atom, axis].item() == pytest.approx(
                terms.sum() / np.log(2), rel=1e-8
            )


def test_gradient_equals_finite_differences():
    config = small(surface__columns=2)
    channels, (positions, phases, precoder) = fs.draw_channels(config, 2), design(config, 2)
    inputs = [
        x.requires_grad_() for x in (positions / WAVELENGTH, phases, precoder, channels.gains * 1e4)
    ]

    def rate(positions, phases, precoder, gains):
        return fs.sum_rate(
            config, channels.replace(gains=gains / 1e4), positions * WAVELENGTH, phases, precoder
        )

    assert torch.autograd.gradcheck(rate, inputs, fast_mode=True)


def test_single_precision_agrees_with_double():
    config = small()
    channels, (positions, phases, precoder) = fs.draw_channels(config, 8), design(config, 8)
    single = fs.sum_rate(config, channels, positions.float(), phases.float(), precoder.cfloat())
    assert single.dtype == torch.float32
    torch.testing.assert_close(
        single.double(),
        fs.sum_rate(config, channels, positions, phases, precoder),
        rtol=0,
        atol=1e-3,
    )


def test_tiny_interference_survives_single_precision():
    amplitudes = torch.tensor([[[1e4, 1.0], [2.0, 1e4]]], dtype=torch.complex64)
    sinr = fs.sinr(amplitudes, torch.eye(2, dtype=torch.complex64)[None], 1.0)
    assert sinr[0].tolist() == pytest.approx([1e8 / 2, 1e8 / 5])


def test_insertion_loss_costs_its_decibels_in_every_layer():
    clean, lossy = small(), small(surface__insertion_loss_db=1.5)
    channels, (positions, phases, _) = fs.draw_channels(clean, 2), design(clean, 2)
    ratio = fs.effective_channel(lossy, channels, positions, phases) / fs.effective_channel(
        clean, channels, positions, phases
    )
    assert (20 * ratio.abs().log10()).flatten().tolist() == pytest.approx([-3.0] * 8)


@pytest.mark.parametrize(("degrees", "facing"), [(False, None), (True, 0.0), (True, -120.0)])
def test_traced_path_matches_the_diffraction_kernel_towards_a_distant_user(degrees, facing):
    """A tracer gives exp(−jkd), and the kernel has exp(+jkd): the helper must bridge the two."""
    user, k = np.array([300.0, 900.0, -200.0]), 2 * np.pi / WAVELENGTH
    distance = np.linalg.norm(user)
    angles = np.array([np.arccos(user[2] / distance), np.arctan2(user[1], user[0])])
    angles = np.degrees(angles) if degrees else angles
    angles[1] += 0 if facing is None else facing - 90
    padded = [np.array([[value, np.nan, 0.0]]) for value in (*angles, np.exp(-1j * k * distance))]
    channels = fs.plane_waves(*padded, degrees=degrees, facing=facing)
    points = np.random.default_rng(0).uniform(-2, 2, (5, 3))
    expected = np.exp(1j * k * np.linalg.norm(user - points * WAVELENGTH, axis=1))
    np.testing.assert_allclose(
        paper_chain(small()).paths.matrix(torch.from_numpy(points)[None], channels)[0, 0],
        expected,
        atol=1e-3,
    )


def test_paths_stay_with_their_user_and_bad_angles_are_refused():
    ones = np.ones((3, 2, 2))
    channels = fs.plane_waves(ones, ones, ones * [[1, 2], [3, 4]], valid=ones * [[1, 1], [1, 0]])
    assert channels.gains[2].real.tolist() == [[1, 2, 0, 0], [0, 0, 3, 0]]
    with pytest.raises(fs.InputError, match="degrees=True"):
        fs.plane_waves(90 * ones, ones, ones)


@pytest.mark.parametrize("facing", [None, 0, 215])
def test_a_design_taken_back_to_the_tracer_scores_there_what_it_did_here(facing):
    rng, config = np.random.default_rng(0), small(surface__insertion_loss_db=1)
    zenith, aside = rng.uniform(70, 110, (3, 2, 4)), rng.uniform(-60, 60, (3, 2, 4))
    azimuth, gains = aside + (90 if facing is None else facing), 1e-4 * gaussian(rng, 3, 2, 4)
    channels = fs.plane_waves(zenith, azimuth, gains, degrees=True, facing=facing)
    result = fs.solve(config, channels)
    design = fs.tracer_design(config, channels, result, facing=facing, degrees=True)
    theta, phi = np.radians([zenith, azimuth])
    ways = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
    turns = np.einsum("bkpx,bnx->bkpn", ways, design.positions[:, -1].numpy()) / WAVELENGTH
    traced = torch.from_numpy((gains[..., None] * np.exp(2j * np.pi * turns)).sum(2))
    rates = fs.user_rates(traced, design.excitation, config.system.noise_w)
    torch.testing.assert_close(rates, result.user_rates)
    # The tracer's own waves, through the stack turned onto the y axis, give that excitation too.
    angle = np.radians(0 if facing is None else 90 - facing)
    back = np.array(
        [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    )
    planes = [x.numpy() @ back for x in (design.antenna_positions, *design.positions[0])]
    field = design.precoder[0].numpy()
    for source, to, phases in zip(planes, planes[1:], design.phases[0].numpy(), strict=False):
        field = 10**-0.05 * np.exp(1j * phases)[:, None] * (hop(to, source).conj() @ field)
    np.testing.assert_allclose(field, design.excitation[0], atol=1e-9)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_a_large_hops_singular_values_are_bounded_tightly_in_any_unit(scale):
    matrices = scale * gaussian(np.random.default_rng(0), 3, 130, 120)
    matrices[2, 0, 0] = np.nan
    found = singular_values(torch.from_numpy(matrices), 4).numpy()
    shares = found[:2] / np.linalg.svd(matrices[:2], compute_uv=False)[:, :4]
    assert shares.min() >= 1 and shares.max() < 1.0001 and not found[2].any()
