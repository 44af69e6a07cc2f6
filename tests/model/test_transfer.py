"""``transfer`` and ``last_layer_channel``, the two factors of the channel."""

import math

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.model.scenario import geometry

BAND = {"system__subcarriers": 3, "system__bandwidth_mhz": 3000}
DIPOLES = {"surface__atom": "dipole"}
MODELS = [{}, BAND, DIPOLES]


def design(config, layouts=4):
    random = fs.Random(3, torch.arange(4))
    shape = config.surface.layers, config.surface.atoms
    points = 1.2 * start_layout(config) + 0.03 * random.normal("points", *shape, 3)
    return geometry.to_positions(config, points[:layouts]), 6 * random.uniform("phases", *shape)


@pytest.mark.parametrize("layouts", [1, 4])
@pytest.mark.parametrize(
    "settings",
    [
        {"surface__insertion_loss_db": 1, "surface__min_amplitude": 0.4},
        {"surface__layers": 1, "system__listeners": 1},
        {"channel__link": "wired", "system__antennas": 9},
        {"system__user_antennas": 2, "channel__scattering": "frozen"},
        {"surface__insertion_loss_db": 1, "channel__wavefront": "spherical", **BAND},
        {"channel__link": "wired", "system__antennas": 9, "system__user_antennas": 2, **BAND},
        {"surface__insertion_loss_db": 1, "surface__dipole_efficiency": 0.8, **DIPOLES},
        {"surface__layers": 1, "channel__wavefront": "spherical", **DIPOLES},
        {"channel__scattering": "frozen", **DIPOLES},
    ],
    ids=str,
)
def test_the_two_factors_give_the_channel_and_its_gradients(settings, layouts):
    config = small(**settings)
    channels = fs.draw_channels(config)
    shape = channels.gains.shape[1], config.system.antennas
    direct = 1e-5 * fs.Random(0, torch.arange(1)).complex_normal("direct", *shape)
    channels = channels.replace(direct=direct)
    positions, phases = design(config, layouts)
    leaves = [x.requires_grad_() for x in (positions, phases, channels.gains)]

    users = fs.last_layer_channel(config, channels, positions)
    found = direct[0] + users @ fs.transfer(config, positions, phases)
    right = fs.effective_channel(config, channels, positions, phases)
    assert found.shape == right.shape and (found - right).norm() < 1e-9 * right.norm()
    ours, theirs = (torch.autograd.grad(x.abs().sum(), leaves) for x in (found, right))
    for one, other in zip(ours, theirs, strict=True):
        assert (one - other).norm() < 1e-7 * other.norm()


@pytest.mark.parametrize("band", [{}, BAND], ids=str)
def test_a_given_matrix_is_the_last_layers_channel_and_no_surface_gives_zeros(band):
    config = small(**band)
    positions, _ = design(config)
    axes = [3] if band else []
    matrix = fs.Random(0, torch.arange(1)).complex_normal("users", *axes, 2, 9)
    found = fs.last_layer_channel(config, fs.Channels(user_channel=matrix), positions.float())
    assert torch.equal(found, matrix.to(torch.complex64).expand(4, *axes, 2, 9))
    found = fs.last_layer_channel(config, fs.Channels(direct=matrix[..., :2]), positions)
    assert found.shape == (4, *axes, 2, 9) and not found.any()


@pytest.mark.parametrize("settings", MODELS, ids=str)
def test_a_shift_within_the_unit_circle_follows_from_cauchys_integral(settings):
    """The field is holomorphic in an atom's factor, so its values on the circle fix the rest."""
    config = small(**settings)
    positions, phases = (x[:1] for x in design(config))
    angles = torch.arange(64).double() * 2 * math.pi / 64
    turned = phases.repeat(64, 1, 1)
    turned[:, 0, 4] = angles
    inside = 0.3 - 0.2j
    circle = (1j * angles).exp()
    right = fs.transfer(config, positions, turned).movedim(0, -1) @ (circle / (circle - inside))

    shifts = (1j * phases).exp()
    shifts[0, 0, 4] = inside
    torch.testing.assert_close(fs.transfer(config, positions, shifts=shifts)[0], right / 64)


@pytest.mark.parametrize("settings", MODELS, ids=str)
def test_the_gradient_in_the_shifts_is_that_of_finite_differences(settings):
    config = small(**settings)
    positions, _ = design(config, 2)
    shifts = 0.6 * fs.Random(0, torch.arange(1)).complex_normal("shifts", 2, 9)
    assert torch.autograd.gradcheck(
        lambda shifts: fs.transfer(config, positions, shifts=shifts),
        shifts.requires_grad_(),
        fast_mode=True,
    )


def test_each_subcarrier_takes_its_own_shifts():
    config = small(**BAND)
    positions, _ = design(config)
    shifts = fs.Random(0, torch.arange(4)).complex_normal("shifts", 3, 2, 9)
    found = fs.transfer(config, positions, shifts=shifts)
    for subcarrier in range(3):
        alone = fs.transfer(config, positions, shifts=shifts[:, subcarrier])
        torch.testing.assert_close(found[:, subcarrier], alone[:, subcarrier])
    masks = fs.transfer(config, positions, shifts=torch.ones(1, 2, 9))  # real, in single precision
    right = fs.transfer(config, positions, torch.zeros(1, 2, 9))
    assert masks.dtype == torch.complex64 and torch.equal(masks, right)


def test_what_the_factors_cannot_support_is_refused():
    config = small()
    positions, phases = design(config)
    matrix = fs.Channels(user_channel=torch.ones(4, 2, 9))
    for call, message in (
        (lambda: fs.transfer(config, positions), "either phases or shifts"),
        (lambda: fs.transfer(config, positions, phases, shifts=phases), "not both"),
        (lambda: fs.transfer(config, positions, 1j * phases), "phases must be real"),
        (lambda: fs.transfer(config, positions[0], phases), "positions has shape"),
        (lambda: fs.transfer(config, positions, shifts=phases[0]), "shifts has shape"),
        (lambda: fs.transfer(config, positions, shifts=phases[:3]), "shifts 3, positions 4"),
        (lambda: fs.transfer(config, positions, shifts=phases[:, None]), "system.subcarriers"),
        (lambda: fs.transfer(small(**BAND), positions, shifts=phases[:, None]), "F = 3"),
        (lambda: fs.transfer(small(channel__link="far"), positions, phases), "link = far"),
        (lambda: fs.last_layer_channel(config, matrix, positions[:3]), "drops differ"),
        (lambda: fs.last_layer_channel(small(**DIPOLES), matrix, positions), "their last face"),
    ):
        with pytest.raises(fs.InputError, match=message):
            call()
    with pytest.warns(fs.FsimWarning, match="min_amplitude has no effect"):
        fs.transfer(small(surface__min_amplitude=0.5), positions, shifts=1j * phases)
