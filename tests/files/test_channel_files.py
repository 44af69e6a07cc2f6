import io
import json
import zipfile

import numpy as np
import pytest
import scipy.io
import torch
from savers import save_hdf5, save_v73
from truth import QUICK_FLAGS, SMALL_FLAGS, export_rates, gaussian, small

import torchfsim as fs

RNG = np.random.default_rng(0)
MATRICES = {
    "user_channel": 1e-4 * gaussian(RNG, 5, 2, 9),
    "feed": 0.1 * gaussian(RNG, 5, 9, 2),
    "direct": 1e-6 * gaussian(RNG, 5, 2, 2),
    "weights": np.array([0.3, 0.7]),
}
THEIRS = {"user_channel": "Hr", "feed": "G", "direct": "Hd", "weights": "omega"}
MAP = ",".join(f"{ours}={theirs}" for ours, theirs in THEIRS.items())
FIXED = [*QUICK_FLAGS, "--surface.mobility", "fixed"]


WRITERS = {
    "npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5": lambda path, arrays: scipy.io.savemat(path, arrays, oned_as="column"),
    "v7": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73": save_v73,
}


def write(kind, arrays):
    path = "data.npz" if kind == "npz" else "data.mat"
    WRITERS[kind](path, arrays)
    return path


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("axis", ["first", "last", "none"])
def test_every_format_and_layout_reads_the_same(kind, axis):
    arrange = {
        "first": lambda x: x,
        "last": lambda x: np.moveaxis(x, 0, -1),
        "none": lambda x: x[0],
    }[axis]
    path = write(
        kind, {THEIRS[k]: v if k == "weights" else arrange(v) for k, v in MATRICES.items()}
    )
    channels = fs.load_channels(small(run__map=MAP), path)
    for name, value in MATRICES.items():
        expected = value[None] if name == "weights" else value[: 1 if axis == "none" else 5]
        np.testing.assert_array_equal(getattr(channels, name), expected)


def test_squeezed_real_single_precision_and_shared_arrays():
    rows, feed = MATRICES["user_channel"][:, 0].real.astype("float32"), MATRICES["feed"][0, :, 0]
    path = write(
        "v7",
        {
            "user_channel": rows.T,
            "feed": feed,
            "notes": "anything",
            "cells": np.array([[1], "a"], object),
        },
    )
    channels = fs.load_channels(small(system__users=1, system__antennas=1), path)
    np.testing.assert_array_equal(channels.user_channel, rows[:, None])
    np.testing.assert_array_equal(channels.feed, feed[None, :, None])


def test_ambiguous_axes_need_the_flag_and_stated_axes_transpose():
    cube, square = 1e-4 * gaussian(RNG, 9, 9, 9), {"system__users": 9}
    path = write("npz", {"user_channel": cube})
    with pytest.raises(fs.InputError, match=r"ambiguous.*--drop-axis"):
        fs.load_channels(small(**square), path)
    last = fs.load_channels(small(run__drop_axis="last", **square), path)
    np.testing.assert_array_equal(last.user_channel, cube.transpose(2, 0, 1))
    stated = fs.load_channels(small(run__map="user_channel=user_channel:NKB", **square), path)
    np.testing.assert_array_equal(stated.user_channel, cube.T)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"feed": np.ones((5, 8, 2))}, "'feed' has shape [5, 8, 2]"),
        ({"feed": np.ones((4, 9, 2))}, "do not agree on the number of drops"),
        ({"feed": np.array([{}, 1], dtype=object)}, "object array"),
        ({"feed": np.array(["a"])}, "of type <U1"),
        ({"feed": np.ones((0, 9, 2))}, "is empty"),
        ({"weights": np.array([1, np.nan])}, "weights: non-finite"),
        ({"weights": np.array([1, -1])}, "negative"),
        ({"weights": np.array([1, 1j])}, "must be real"),
        ({"gains": np.ones((5, 2, 7))}, "both directions and gains"),
        ({"gains": np.ones((5, 2, 7)), "directions": np.ones((5, 7, 3))}, "unit vectors"),
    ],
)
def test_bad_arrays_are_refused_before_any_folder_is_made(refused, tmp_path, change, cause):
    assert cause in refused(
        "solve", *FIXED, "--channels", write("npz", MATRICES | change), "--out", "out"
    )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.97])
def test_truncated_files_are_refused(refused, tmp_path, kind, share):
    file = tmp_path / write(kind, MATRICES)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert file.name in refused("solve", *FIXED, "--channels", file)


def test_a_huge_array_is_refused_from_its_header(refused):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**10, 2, 9)}
    )
    with zipfile.ZipFile("huge.npz", "w") as archive:
        archive.writestr("user_channel.npy", header.getvalue())
    assert "the limit is" in refused("solve", *FIXED, "--channels", "huge.npz")


def test_unknown_names_and_moving_given_matrices_are_explained(refused):
    path = write("v7", {THEIRS[k]: v for k, v in MATRICES.items()})
    assert "it holds Hr, G, Hd, omega" in refused("solve", *FIXED, "--channels", path)
    assert "our name comes first" in refused(
        "solve", *FIXED, "--channels", path, "--map", "Hr=user_channel"
    )
    assert "no variable 'H'" in refused(
        "solve", *FIXED, "--channels", path, "--map", "user_channel=H"
    )
    assert "surface.mobility = fixed" in refused(
        "solve", *QUICK_FLAGS, "--channels", path, "--map", MAP
    )


@pytest.mark.parametrize(("scale", "word"), [(1e-8, "weak"), (1e6, "strong")])
def test_doubtful_units_get_a_warning(scale, word):
    with pytest.warns(fs.FsimWarning, match=f"so {word}"):
        fs.load_channels(small(), write("npz", {"user_channel": scale * MATRICES["user_channel"]}))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--channel.link", "far", "--surface.layers", 1, "--drops", 1],
        [
            "--channel.scattering",
            "frozen",
            "--surface.insertion-loss-db",
            2,
            "--channel.estimation_nmse",
            0.01,
        ],
        [
            "--channels",
            "data.npz",
            "--surface.mobility",
            "fixed",
            "--drops",
            5,
            "--system.precoding",
            "per-antenna",
        ],
        ["--surface.mobility", "flexible", "--surface.phase_bits", 2],
    ],
    ids=str,
)
@pytest.mark.sampled(3)
def test_an_export_scores_the_same_by_hand_and_by_evaluate(cli, suffix, flags):
    write("npz", MATRICES)
    assert (
        cli(
            "solve",
            *SMALL_FLAGS,
            "--solver.method",
            "joint",
            "--drops",
            3,
            "--chunk",
            2,
            *flags,
            "--out",
            "run",
        )[0]
        == 0
    )
    for kind in {"npz", suffix}:
        assert cli("export", "run", f"out.{kind}")[0] == 0
    arrays = dict(np.load("out.npz"))
    np.testing.assert_allclose(export_rates(arrays), arrays["sum_rate"], atol=1e-7)
    code, out, err = cli("evaluate", "run/config.toml", f"out.{suffix}", "--json")
    assert (code, err, json.loads(out)["violations"]) == (0, "", {})
    np.testing.assert_allclose(json.loads(out)["sum_rate"], arrays["sum_rate"], atol=1e-7)
    if suffix == "mat":
        assert scipy.io.loadmat("out.mat")["positions"].shape == arrays["positions"].shape


def test_evaluate_names_each_broken_constraint_with_its_drop():
    config = small(
        run__drops=8, surface__mobility="horizontal", surface__phase_bits=3, solver__effort="quick"
    )
    result = fs.solve(config)
    positions, phases, precoder = (
        x.numpy().copy() for x in (result.positions, result.phases, result.precoder)
    )
    precoder[0] *= 1.01
    phases[1, 0, 0], phases[2, 0, 0], phases[7, 1, 1] = 0.1, -np.pi, np.nan
    positions[3, 0, 2, 0], positions[4, 1, 0, 0] = 0.11, positions[4, 1, 4, 0]
    positions[5, 0, 0, 1] += 1e-3
    positions[6, 0, 0, 2] -= 1e-3
    np.savez("design.npz", positions=positions, phases=phases, precoder=precoder)
    with pytest.warns(fs.FsimWarning, match="holds no channels"):
        found = fs.evaluate(config, "design.npz")
    names = [
        "transmit power",
        "phase bits",
        "phase range",
        "x boundary",
        "x spacing",
        "layer plane",
        "mobility",
        "finite values",
    ]
    assert found.violations == {name: [drop] for drop, name in enumerate(names)}
    assert found.sum_rate.isnan().tolist() == [False] * 7 + [True]


@pytest.mark.parametrize("method", ["ao", "joint"])
def test_a_warm_start_begins_at_the_stored_design(method):
    fs.run(small(), "first")
    fs.export("first", "first.mat")
    stored = fs.load_run("first")[1].sum_rate
    warm = fs.solve(
        small(solver__method=method, solver__init="first.mat", solver__iterations=2, run__chunk=3)
    )
    torch.testing.assert_close(warm.history[:, 0], stored, atol=1e-6, rtol=0)
    assert (warm.sum_rate >= stored - 1e-9).all()
    with pytest.raises(fs.InputError, match="4 designs, too few for 9 drops"):
        fs.solve(small(solver__init="first.mat", run__drops=9))


def test_a_file_that_another_program_writes_is_called_locked_and_not_damaged():
    fcntl = pytest.importorskip("fcntl")
    save_hdf5("held.h5", MATRICES)
    with open("held.h5") as held:
        fcntl.flock(held, fcntl.LOCK_SH)  # as a reader does
        assert len(fs.load_channels(small(), "held.h5")) == 5
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(fs.InputError, match=r"held\.h5 is locked\. Close it in the notebook"):
            fs.load_channels(small(), "held.h5")
