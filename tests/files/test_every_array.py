"""Every field of ``Channels`` comes back from a file, or a warning says that it is left out."""

import dataclasses

import numpy as np
import pytest
import scipy.io
import torch
from savers import save_hdf5, save_mat, save_v73
from test_inspect import holds, remedies
from truth import WAVELENGTH, gaussian, ris

import torchfsim as fs
from torchfsim.model.scenario import geometry

pytestmark = pytest.mark.filterwarnings("error::torchfsim.FsimWarning")
RNG = np.random.default_rng(0)
B, F, K, M, N, E, P, Q = 5, 7, 2, 4, 16, 6, 8, 9


def forwards(count):
    vectors = np.abs(RNG.normal(size=(B, count, 3)))
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


EVERY = {
    "directions": forwards(P),
    "gains": gaussian(RNG, B, K, P),
    "user_channel": gaussian(RNG, B, F, K, N),
    "feed": gaussian(RNG, B, F, N, M),
    "direct": gaussian(RNG, B, F, K, M),
    "weights": RNG.uniform(1, 2, (B, K)),
    "feed_directions": forwards(Q),
    "feed_gains": gaussian(RNG, B, M, Q),
    "delays": RNG.uniform(0, 1e-7, (B, P)),
    "distances": RNG.uniform(10, 20, (B, P)),
    "listener_gains": gaussian(RNG, B, E, P),
    "listener_channel": gaussian(RNG, B, F, E, N),
    "listener_direct": gaussian(RNG, B, F, E, M),
}
BAND = 28e9 + 1e6 * np.arange(F) ** 2
NARROW = ris(system__users=K)
WAVES = {name: EVERY[name] for name in ("directions", "gains")}
FEED_PATHS = {name: EVERY[name] for name in ("feed_directions", "feed_gains")}
ROWS = EVERY["user_channel"][:, 0]


def saved(kind, arrays):
    """Return the files that hold ``arrays``."""
    if kind == "npy":
        for name, value in arrays.items():
            np.save(name, value)
        return [f"{name}.npy" for name in arrays]
    if kind == "npz":
        np.savez("data.npz", **arrays)
        return "data.npz"
    {"v5": scipy.io.savemat, "v73": save_v73, "hdf5": save_hdf5}[kind]("data.mat", arrays)
    return "data.mat"


@pytest.mark.parametrize("kind", ["npz", "npy", "v5", "v73", "hdf5"])
def test_every_field_comes_back_from_every_format(kind):
    fields = {field.name for field in dataclasses.fields(fs.Channels)}
    assert fields == {*EVERY, "frequencies_hz", "first"}  # a file's drops are counted from 0
    files = saved(kind, EVERY | {"frequencies_hz": BAND})
    with pytest.warns(fs.FsimWarning, match="feed replaces them"):
        found = fs.load_channels(NARROW.replace({"system.subcarriers": F}), files)
    assert holds(found, EVERY) and found.frequencies_hz == tuple(BAND)


@pytest.mark.parametrize(
    ("variables", "settings", "cause"),
    [
        ({"H": ROWS, "direct": ROWS[..., :M]}, {"run.formula": "H * Theta"}, "'direct'.*formula"),
        (WAVES | {"delays": EVERY["delays"]}, {}, "'delays'.*subcarriers is 1"),
        (WAVES | {"tau": EVERY["delays"]}, {"run.map": "delays=tau"}, "'tau'.*subcarriers is 1"),
        (
            {"s/user_channel": ROWS, "s/weights": EVERY["weights"]},
            {"run.map": "user_channel=s/user_channel"},
            "the map lacks weights=s/weights",
        ),
    ],
)
def test_an_array_with_our_name_is_not_left_out_without_a_word(variables, settings, cause):
    save_hdf5("data.mat", variables)
    config = NARROW.replace(settings)
    with pytest.warns(fs.FsimWarning, match=cause) as caught:
        warned = fs.load_channels(config, "data.mat")
    (remedy,) = remedies(caught[0].message)
    assert holds(fs.load_channels(config.replace(remedy), "data.mat"), warned.tensors())


@pytest.mark.parametrize(
    ("band", "settings", "cause"),
    [
        (BAND, {}, "has 7 frequencies_hz"),
        (BAND, {"system.subcarriers": 3}, "7 entries, but system.subcarriers is 3"),
        (3.5e9, {}, "3.5 GHz, but the carrier"),
    ],
)
def test_frequencies_are_not_left_out_without_a_word(band, settings, cause):
    np.savez("data.npz", **WAVES, frequencies_hz=band)
    with pytest.warns(fs.FsimWarning, match=cause):
        fs.load_channels(NARROW.replace(settings), "data.npz")


def test_feed_paths_may_be_ragged_mapped_or_beside_a_formula():
    directions, gains = FEED_PATHS.values()
    ragged = {"u": [directions[0][:2], *directions[1:]], "a": [gains[0][:, :2], *gains[1:]]}
    save_mat("data.mat", ragged | {"H": ROWS})
    config = NARROW.replace({"run.map": "feed_directions=u,feed_gains=a"})
    found = fs.load_channels(config, "data.mat", formula="H * Theta")
    np.testing.assert_array_equal(found.feed_gains[1:], gains[1:])
    assert found.feed_gains[0].count_nonzero() == 2 * M
    np.savez("data.npz", H=ROWS, **FEED_PATHS)
    found = fs.load_channels(NARROW, "data.npz", formula="H * Theta")
    assert holds(found, {"user_channel": ROWS} | FEED_PATHS)


def test_doubtful_feed_paths_are_named():
    directions = FEED_PATHS["feed_directions"]
    np.savez("data.npz", **(WAVES | FEED_PATHS | {"feed_directions": -directions}))
    with pytest.warns(fs.FsimWarning, match="negate directions of arrival"):
        fs.load_channels(NARROW, "data.npz")
    np.savez("data.npz", **(WAVES | FEED_PATHS | {"feed_directions": 2 * directions}))
    with pytest.raises(fs.InputError, match="feed_directions must be unit vectors"):
        fs.load_channels(NARROW, "data.npz")


def test_the_manuals_recipe_for_a_traced_feed_gives_the_field_of_a_distant_antenna():
    """The tracer's frame is ours, turned by 90°. Its wave has the phase exp(−j·2πd/λ)."""
    config = ris(system__users=1, system__antennas=1, surface__layout="compact")
    x, y, z = antenna = np.array([3e3, -9e3, 2e3])
    distance = np.linalg.norm(antenna)
    zenith, azimuth = np.arccos(z / distance), np.arctan2(-x, y)
    traced = np.exp(-2j * np.pi * distance / WAVELENGTH)
    feed = fs.plane_waves([[np.pi - zenith]], [[azimuth + np.pi]], [[[traced]]], facing=0)
    channels = fs.Channels(
        user_channel=torch.eye(16)[:1],
        feed_directions=feed.directions,
        feed_gains=feed.gains.conj(),
    )
    atom = np.array([0.02, 0, -0.03])
    centre = np.array([0, geometry.layer_y_m(config)[0], 0])
    positions = torch.tensor(centre + atom).expand(1, 1, 16, 3)
    found = fs.effective_channel(config, channels, positions, torch.zeros(1, 1, 16).double())
    expected = np.exp(2j * np.pi * np.linalg.norm(antenna - atom) / WAVELENGTH)
    assert complex(found) == pytest.approx(expected, abs=1e-3)
