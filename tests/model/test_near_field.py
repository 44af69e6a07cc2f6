"""Spherical waves, and users at given places."""

import numpy as np
import pytest
import torch
from truth import WAVELENGTH, small

import torchfsim as fs
from torchfsim.model.building import paper_chain
from torchfsim.model.scenario import geometry

CLEAR = {"channel__rician_factor": 1e18, "channel__wavefront": "spherical"}
POINTS = torch.from_numpy(np.random.default_rng(0).uniform(-9, 9, (1, 7, 3)))


def test_a_placed_user_hears_each_atom_by_its_own_distance():
    places = np.array([[0.1, 0.4, 0], [-0.2, 0.3, 0.1]])
    config = small(channel__user_positions_m=places, **CLEAR)
    away = np.linalg.norm(places[:, None] - POINTS[0].numpy() * WAVELENGTH, axis=2)
    centre = np.linalg.norm(places, axis=1, keepdims=True)
    waves = centre / away * np.exp(2j * np.pi * (away - centre) / WAVELENGTH)
    found = paper_chain(config).paths.matrix(POINTS, fs.draw_channels(config, 1))[0]
    np.testing.assert_allclose(found, np.sqrt(1e-3 * centre**-2.5) * waves, rtol=1e-7)


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_distant_spherical_waves_are_plane_ones(antennas, dtype):
    plane = small(channel__user_distance_m=1e6, system__user_antennas=antennas)
    near, far = (
        paper_chain(config).paths.matrix(POINTS.to(dtype), fs.draw_channels(config).to(dtype=dtype))
        for config in (plane.replace({"channel.wavefront": "spherical"}), plane)
    )
    torch.testing.assert_close(near, far, rtol=0, atol=1e-4 * float(far.abs().max()))


@pytest.mark.filterwarnings("ignore:the atoms span")
def test_only_spherical_waves_separate_two_users_on_one_bearing():
    config = small(channel__user_positions_m="0,0.1,0; 0,0.5,0", system__power_dbm=-30, **CLEAR)
    focused, plane = fs.solve(config), fs.solve(config.replace({"channel.wavefront": "plane"}))
    assert focused.user_rates.min() > 3 and plane.user_rates.amin(1).max() < 1e-3
    assert focused.upper_bound.isnan().all() and (focused.sum_rate < focused.layout_bound).all()


def test_plane_waves_warn_inside_the_rayleigh_distance_of_where_the_atoms_are():
    config = small(channel__user_positions_m="0,2,0; 1,3,0", solver__method="zf")
    assert fs.run(config, "gathered")["warnings"] == []
    spread = config.replace({"surface.mobility": "fixed"})
    with pytest.warns(fs.FsimWarning, match=r"span 0\.19 m.* reaches 6\.64 m.* as near as 2 m"):
        fs.run(spread, "spread")
    with pytest.warns(fs.FsimWarning, match="near field"):
        fs.solve(spread)
    assert fs.run(spread.replace({"channel.wavefront": "spherical"}), "true")["warnings"] == []


@pytest.mark.parametrize(
    "places", ["1,2", "0,1,0", "0,-1,0; 0,1,0", "a,b,c; 1,1,1", "0,inf,0;1,1,1"]
)
def test_places_that_cannot_be_meant_are_refused(refused, places):
    line = refused("solve", "--system.users", 2, "--channel.user_positions_m", places)
    assert "channel.user_positions_m" in line


def test_a_reflected_wave_converges_at_the_users_image():
    """Against the exact way from each atom by a wall at x = 1 m to a user."""
    config = fs.Config(system={"users": 1}, surface={"layers": 1}, solver={"start": "home"})
    image, wavelength = np.array([2 - 0.2, 3.0, -0.5]), config.system.wavelength_m
    length = np.linalg.norm(image)
    angles = [[np.arccos(image[2] / length)]], [[np.arctan2(image[1], image[0])]]
    gain = [[np.exp(-2j * np.pi * length / wavelength) / length]]
    points = torch.from_numpy(geometry.grid(config, "spread"))
    ways = np.linalg.norm(image - wavelength * points[0].numpy(), axis=1)
    exact = np.exp(2j * np.pi * ways / wavelength) / ways

    def error(distance):
        channels = fs.plane_waves(*angles, gain, distances=[[distance]])
        return np.abs(
            paper_chain(config).paths.matrix(points, channels)[0, 0].numpy() / exact - 1
        ).max()

    assert error(length) < 1e-9 and error(length / image[0]) > 0.3  # to the bounce
