"""Files with receive antennas, subcarriers, distances and listeners."""

import numpy as np
import pytest
from savers import save_hdf5, save_mat, save_v73
from test_inspect import holds, remedies
from truth import gaussian, ris

import torchfsim as fs

RNG = np.random.default_rng(0)
B, F, K, R, M, N, E, P = 5, 7, 3, 2, 4, 16, 2, 8
WIDE = ris(system__users=K, system__user_antennas=R, system__subcarriers=F)
MATRICES = {
    "user_channel": gaussian(RNG, B, F, K * R, N),
    "feed": gaussian(RNG, B, N, M),
    "direct": gaussian(RNG, B, F, K * R, M),
    "weights": RNG.uniform(1, 2, (B, K)),
    "listener_channel": gaussian(RNG, B, F, E, N),
    "listener_direct": gaussian(RNG, B, E, M),
}
PATHS = {
    "directions": np.tile([0.0, 1, 0], (B, P, 1)),
    "gains": gaussian(RNG, B, K * R, P),
    "delays": RNG.uniform(0, 1e-7, (B, P)),
    "distances": np.where(RNG.random((B, P)) < 0.5, np.inf, 20),
    "listener_gains": gaussian(RNG, B, E, P),
}
pytestmark = pytest.mark.filterwarnings("error::torchfsim.FsimWarning")


def as_in_matlab(value):
    """With the subcarriers and then the drops last."""
    return value.transpose(2, 3, 1, 0) if value.ndim == 4 else np.moveaxis(value, 0, -1)


def asked(config, path):
    """What each remedy of the error or warning loads."""
    with pytest.raises((fs.InputError, fs.FsimWarning)) as caught:
        fs.load_channels(config, path)
    return [fs.load_channels(config.replace(each), path) for each in remedies(caught.value)]


@pytest.mark.parametrize("arrays", [MATRICES, PATHS], ids=["matrices", "paths"])
def test_our_names_load_from_every_container(arrays):
    turned = {name: as_in_matlab(value) for name, value in arrays.items()}
    np.savez("a.npz", **arrays)
    np.savez("b.npz", **turned)
    save_hdf5("c.h5", arrays)
    save_mat("d.mat", turned)
    save_mat("e.mat", arrays)
    save_v73("f.mat", turned)
    save_mat(
        "g.mat",
        {k: [np.moveaxis(x, 0, -1) if x.ndim == 3 else x for x in v] for k, v in arrays.items()},
    )
    for path in ("a.npz", "b.npz", "c.h5", "d.mat", "e.mat", "f.mat", "g.mat"):
        assert holds(fs.load_channels(WIDE, path), arrays), path


def test_as_many_subcarriers_as_drops_need_a_choice_unless_the_file_is_ours():
    config = WIDE.replace({"system.subcarriers": B})
    arrays = {name: MATRICES[name][:, :B] for name in ("user_channel", "direct")}
    np.savez("ours.npz", **arrays)
    assert holds(fs.load_channels(config, "ours.npz"), arrays)
    save_mat("theirs.mat", {name: as_in_matlab(value) for name, value in arrays.items()})
    swapped = {name: value.swapaxes(0, 1) for name, value in arrays.items()}
    found = asked(config, "theirs.mat")
    assert [holds(each, arrays) for each in found] == [True, False, True]
    assert holds(found[1], swapped)

    rows = arrays["user_channel"][0]
    np.savez("three.npz", user_channel=rows)
    shapes = {each.user_channel.shape for each in asked(config, "three.npz")}
    assert shapes == {rows.shape, (1, *rows.shape)}
