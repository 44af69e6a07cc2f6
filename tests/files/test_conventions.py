"""Files as researchers save them: each loads as its problem, or says what is in doubt."""

import json
import re
import shlex
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from savers import append_string, element, matrix, save_hdf5, save_mat, save_v73
from truth import export_rates, gaussian, ris

import torchfsim as fs

RNG = np.random.default_rng(0)
OURS = {
    "user_channel": gaussian(RNG, 3, 4, 16),
    "feed": gaussian(RNG, 3, 16, 4),
    "direct": gaussian(RNG, 3, 4, 4),
}
# Hd' + Hr'·Θ·G, with the drops last
PAPER = {
    "Hr": OURS["user_channel"].T.conj(),
    "G": OURS["feed"].transpose(1, 2, 0),
    "Hd": OURS["direct"].T.conj(),
}
MAP = "user_channel=Hr^H,feed=G,direct=Hd^H"
RIS = "--system.noise_dbm 30 --surface.layers 1 --surface.mobility fixed --solver.method joint"
RIS = [*RIS.split(), "--surface.columns", 4, "--surface.rows", 4, "--solver.effort", "quick"]
MATLAB = {
    "v5": save_mat,
    "v7": lambda path, variables: save_mat(path, variables, do_compression=True),
    "v73": save_v73,
}
pytestmark = pytest.mark.filterwarnings("error::torchfsim.FsimWarning")


def load(path, text, **more):
    return fs.load_channels(ris(run__map=text, **more), path)


def holds(channels, expected):
    found = channels.tensors()
    return found.keys() == expected.keys() and all(
        np.array_equal(*np.broadcast_arrays(found[name], value)) for name, value in expected.items()
    )


def hints(message):
    return [shlex.split(text)[0] for text in re.findall(r'--map ("[^"]*"|\S+)', str(message))]


def said(path, text, **more):
    """The one error or warning that loading gives."""
    with pytest.raises((fs.InputError, fs.FsimWarning)) as caught:
        load(path, text, **more)
    return str(caught.value)


def by_drop(array):
    return list(np.moveaxis(array, -1, 0))


@pytest.mark.parametrize("version", MATLAB)
@pytest.mark.parametrize(
    ("variables", "text"),
    [
        (PAPER, MAP),
        (PAPER, "user_channel=Hr',feed=G,direct=conj(Hd):MKB"),
        (PAPER | {"Hr": PAPER["Hr"].conj()}, MAP.replace("Hr^H", "Hr^T")),
        (PAPER | {"G": PAPER["G"].conj()}, MAP.replace("=G", "=conj(G)")),
        ({name: by_drop(value) for name, value in PAPER.items()}, MAP),
        (PAPER | {"Hr": list(PAPER["Hr"].swapaxes(0, 1))}, MAP),
        (PAPER | {"Hr": [[h[:, None] for h in drop.T] for drop in by_drop(PAPER["Hr"])]}, MAP),
        ({"chan": PAPER | {"note": "text"}}, MAP.replace("=", "=chan.")),
        (
            {"c": [{k: v[..., b] for k, v in PAPER.items()} for b in range(3)]},
            MAP.replace("=", "=c."),
        ),
        (
            {"s": {"H": [*PAPER.values(), "text"]}},
            "user_channel=s.H{1}',feed=s.H{2},direct=s.H{3}'",
        ),
        (PAPER | {"weights": np.ones((7, 5)), "feed": "text"}, MAP + ",weights="),
    ],
    ids=[
        "columns",
        "matlab",
        "^T",
        "conj",
        "drops",
        "users",
        "both",
        "struct",
        "structs",
        "one cell",
        "workspace",
    ],
)
def test_the_papers_form_loads_as_exactly_our_arrays(version, variables, text):
    MATLAB[version]("data.mat", variables)
    if version != "v73":
        append_string("data.mat")
    assert holds(load("data.mat", text), OURS)


def test_several_files_are_pooled_on_the_command_line_and_in_a_config(cli, refused):
    save_mat("h.mat", {"Hr": PAPER["Hr"], "Hd": PAPER["Hd"]})
    np.save("G.npy", PAPER["G"])
    code, out, _ = cli(
        "solve", *RIS, "--channels", "h.mat", "--channels", "G.npy", "--map", MAP, "--out", "run"
    )
    assert code == 0 and "Hr^H: 16 × 4 × 3 read as [N, K, B], 3 drops, conjugated" in out
    assert re.search(r"K = 4 users, M = 4 antennas, 1 layer × 16 atoms, median SNR 2\d\.\d dB", out)
    assert holds(fs.load_channels(fs.load_config("run/config.toml")), OURS)
    save_mat("other.mat", {"G": 2 * PAPER["G"]})
    assert "as G/G or other/G" in said(["h.mat", "G.npy", "other.mat"], MAP)
    assert holds(load(["h.mat", "G.npy", "other.mat"], MAP.replace("=G", "=G/G")), OURS)


def test_plain_hdf5_loads_from_its_groups():
    save_hdf5("data.h5", {f"data/{name}": value for name, value in OURS.items()})
    assert holds(load("data.h5", ",".join(f"{name}=data/{name}" for name in OURS)), OURS)
    assert "did you mean 'data/feed'" in said(
        "data.h5", "user_channel=/data/user_channel,feed=feed"
    )


def test_links_within_an_hdf5_file_count_and_links_out_of_it_are_refused():
    save_hdf5("other.h5", OURS)
    save_hdf5("data.h5", {f"a/{name}": value for name, value in OURS.items()})
    with h5py.File("data.h5", "r+") as file:
        file["user_channel"], file["a/loop"] = file["a/user_channel"], file["/"]
        file["b"], file["a/G"] = h5py.SoftLink("/a"), h5py.SoftLink("./feed")
        file["feed"], file["direct"] = h5py.SoftLink("b/G"), h5py.SoftLink("/a/direct")
        file["out"], file["far"] = h5py.ExternalLink("other.h5", "/"), h5py.SoftLink("/out/feed")
        file["lost"], file["circle"] = h5py.SoftLink("/nothing"), h5py.SoftLink("/circle")
    assert holds(load("data.h5", ""), OURS) and holds(load("data.h5", "feed=b/G"), OURS)
    assert "a link to another file" in said("data.h5", "feed=far")
    assert all("a broken link" in said("data.h5", f"feed={name}") for name in ("lost", "circle"))
    save_hdf5("link.h5", OURS | {"direct": h5py.ExternalLink("other.h5", "direct")})
    assert "'direct' is a link to another file" in said("link.h5", "")


@pytest.mark.parametrize("version", ["v4", *MATLAB])
def test_sparse_and_logical_arrays_load(version):
    feed, weights = OURS["feed"][0] * np.tri(16, 4), np.array([[True, False, True, True]])
    variables = {"user_channel": OURS["user_channel"][0], "feed": scipy.sparse.csc_array(feed)}
    save = MATLAB.get(version, lambda path, given: save_mat(path, given, format="4"))
    save("data.mat", variables | {"weights": weights.astype("u1") if version == "v73" else weights})
    assert holds(load("data.mat", ""), variables | {"feed": feed, "weights": weights})


@pytest.mark.parametrize("version", MATLAB)
def test_ragged_path_lists_are_padded_and_other_ragged_cells_are_named(version):
    directions = [np.tile([0.0, 1, 0], (count, 1)) for count in (5, 2, 6)]
    gains = [gaussian(RNG, 4, count) for count in (5, 2, 6)]
    MATLAB[version]("data.mat", {"directions": directions, "gains": gains, "other": gains[::-1]})
    found = load("data.mat", "").gains.numpy()
    assert found.shape == (3, 4, 6) and np.array_equal(found[1], np.pad(gains[1], ((0, 0), (0, 4))))
    assert "ragged path lists differ" in said("data.mat", "gains=other")
    assert "cells of 'other' differ in size" in said("data.mat", "direct=other")


def test_a_transposed_array_is_offered_the_conjugate_transpose_which_solves_the_users_problem(
    cli, refused
):
    save_mat("data.mat", PAPER)
    words = [
        "solve",
        *RIS,
        "--channels",
        "data.mat",
        "--map",
        MAP.replace("^H", ""),
        "--out",
        "run",
    ]
    message = refused(*words)
    assert hints(message) == [MAP] and "write ^T only if" in message
    assert "warning" not in cli(*words, "--map", *hints(message))[2]
    result = fs.load_run("run")[1]
    shifts, precoder = np.exp(1j * result.phases[0, 0].numpy()), result.precoder[0].numpy()
    hr, g, hd = (PAPER[name][..., 0] for name in ("Hr", "G", "Hd"))
    heard = np.abs((hd.conj().T + hr.conj().T @ np.diag(shifts) @ g) @ precoder) ** 2
    rates = np.log2(1 + heard.diagonal() / (heard.sum(1) - heard.diagonal() + 1))
    assert rates.sum() == pytest.approx(result.sum_rate[0].item())


def test_a_square_array_beside_a_transposed_one_is_in_doubt():
    save_mat("data.mat", PAPER)
    for text in ("user_channel=Hr^H,feed=G,direct=Hd", "user_channel=Hr:NKB,feed=G,direct=Hd"):
        message = said("data.mat", text)
        assert "'Hd' is square" in message
        turned, kept = (load("data.mat", hint).direct for hint in hints(message))
        assert np.array_equal(turned, OURS["direct"]) and np.array_equal(kept, by_drop(PAPER["Hd"]))


def test_a_mixture_of_drops_first_and_last_is_in_doubt():
    ours = {"user_channel": gaussian(RNG, 16, 4, 16), "feed": gaussian(RNG, 16, 16, 4)}
    save_mat(
        "data.mat", {"Hr": ours["user_channel"].T.conj(), "G": ours["feed"].transpose(1, 2, 0)}
    )
    message = said("data.mat", "user_channel=Hr,feed=G")
    assert "'Hr' is read with its drops first, but 'G' with them last" in message
    assert [holds(load("data.mat", hint), ours) for hint in hints(message)] == [True, False]


@pytest.mark.parametrize("drops", [1, 3])
def test_real_and_imaginary_parts_are_not_taken_for_two_drops(drops):
    rows = OURS["user_channel"][:drops]
    np.savez("data.npz", H=np.stack([rows.real, rows.imag], -1).squeeze())
    message = said("data.npz", "user_channel=H")
    assert "real and imaginary parts" in message
    assert holds(load("data.npz", hints(message)[0]), {"user_channel": rows})
    assert drops > 1 or len(load("data.npz", hints(message)[1])) == 2


def test_one_users_column_and_an_unrelated_variable_get_hints_that_work():
    one = {"user_channel": OURS["user_channel"][:, :1]}
    save_mat("one.mat", {"h": PAPER["Hr"][:, :1]})
    hint = hints(said("one.mat", "user_channel=h", system__users=1))[0]
    assert holds(load("one.mat", hint, system__users=1), one)
    for weights in (np.ones((7, 5)), "text"):
        save_mat("data.mat", PAPER | {"weights": weights})
        assert holds(load("data.mat", *hints(said("data.mat", MAP))), OURS)


def test_a_feed_with_the_default_layers_is_in_doubt(cli):
    np.savez("data.npz", **OURS)
    words = ["solve", *RIS[:2], *RIS[4:], "--channels", "data.npz", "--solver.iterations", 0]
    assert "passes 3 layers" in cli(*words)[2]
    assert "passes" not in cli(*words, "--surface.layers", 3)[2]


@pytest.mark.parametrize("method", ["joint", "ao", "wmmse"])
def test_a_direct_link_alone_is_solved_as_no_surface(cli, method):
    direct = np.diag([4.0, 2.0, 0.1, 0.1]) @ np.linalg.qr(gaussian(RNG, 4, 4))[0]
    np.savez("data.npz", direct=direct)
    flags = ["--system.noise_dbm", 30, "--solver.method", method, "--solver.tolerance", 1e-7]
    code, out, err = cli("solve", *flags, "--channels", "data.npz", "--out", "run")
    level = (1 + 1 / 16 + 1 / 4) / 2
    assert code == 0 and "no surface" in out and "warning" not in err
    mean = json.loads(Path("run/summary.json").read_text())["mean_sum_rate"]
    assert mean == pytest.approx(np.log2(16 * level) + np.log2(4 * level), abs=1e-3)
    fs.export("run", "out.npz")
    assert export_rates(dict(np.load("out.npz"))) == pytest.approx([mean])
    assert cli("solve", *flags, "--channels", "out.npz")[0] == 0


def test_a_direct_link_beside_unread_channels_is_in_doubt():
    np.savez("data.npz", direct=OURS["direct"], Hr=OURS["user_channel"])
    message = said("data.npz", "")
    assert "and not Hr" in message and not load("data.npz", *hints(message)).has_surface


def huge_v5(kind):
    huge = matrix(6, [2**20, 2**20], b"")
    return {
        "struct": matrix(2, [1, 1], b"s", element(5, b"\2\0\0\0") + element(1, b"H\0") + huge),
        "cells": matrix(1, [1, 4], b"s", matrix(6, [2**14, 2**14], b"") * 4),
        "many": matrix(1, [2**15, 2**15], b"s"),
        "sparse": matrix(5, [2**20, 2**20], b"s"),
    }[kind]


@pytest.mark.parametrize("kind", ["struct", "cells", "many", "sparse", "v4", "hdf5", "v73", "npy"])
def test_the_size_limit_holds_in_every_container_from_the_headers_alone(kind):
    if kind in ("hdf5", "v73"):
        (save_hdf5 if kind == "hdf5" else save_v73)("s", {})
        with h5py.File("s", "r+") as file:
            file.create_dataset("s", (2**20, 2**20), "f8", chunks=(8, 8))
    elif kind == "npy":
        with open("s", "wb") as stream:
            header = {"descr": "<c16", "fortran_order": False, "shape": (2**20, 2**20)}
            np.lib.format.write_array_header_1_0(stream, header)
    elif kind == "v4":
        save_mat("s", {"s": scipy.sparse.coo_array((2**20, 2**20))}, format="4", appendmat=False)
    else:
        Path("s").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + huge_v5(kind))
    assert "the limit" in said("s", "user_channel=s.H" if kind == "struct" else "user_channel=s")


@pytest.mark.parametrize("version", ["v5", "v7"])
def test_a_damaged_matlab_file_never_crashes_and_a_compressed_one_is_never_misread(version):
    MATLAB[version]("good.mat", {"c": {name: by_drop(value) for name, value in PAPER.items()}})
    data, rng = Path("good.mat").read_bytes(), np.random.default_rng(1)
    for place in [*range(128, 330, 3), *rng.integers(128, len(data), 40)]:
        Path("bad.mat").write_bytes(data[:place] + bytes([data[place] ^ 0x91]) + data[place + 1 :])
        try:
            assert holds(load("bad.mat", MAP.replace("=", "=c.")), OURS) or version == "v5"
        except (fs.InputError, fs.FsimWarning) as error:
            assert "bad.mat" in str(error) or "the channels are so" in str(error)


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_any_saved_problem_loads_as_itself_or_is_questioned(seed):
    """The user names the variables, and may or may not say which of them are transposed."""
    rng = np.random.default_rng(seed)
    sizes = dict(zip("BKMN", rng.integers(1, 5, 4).tolist(), strict=True))
    kind, last, tells = rng.choice(["npz", "h5", "npy", *MATLAB]), *(rng.random(2) < 0.5)
    users_turned, feed_turned, in_cells = rng.random(3) < [0.5, 0.2, 0.4 * (kind in MATLAB)]
    feed_turned &= tells or users_turned or sizes["N"] != sizes["M"]  # else nothing could show it
    ours, variables, text = {}, {}, []
    for name, axes in (("user_channel", "KN"), ("feed", "NM"), ("direct", "KM")):
        ours[name] = value = gaussian(rng, *(sizes[axis] for axis in "B" + axes))
        turned = feed_turned if name == "feed" else users_turned
        value = value.conj().swapaxes(1, 2) if turned else value
        variables[name[0]] = list(value) if in_cells else np.moveaxis(value, 0, -1 if last else 0)
        text.append(f"{name}={name[0]}{'^H' * bool(turned and tells)}")
    path = "data.mat"
    if kind == "npy":
        path = [f"{name}.npy" for name, value in variables.items() if not np.save(name, value)]
    elif kind == "npz":
        np.savez(path := "data.npz", **variables)
    else:
        MATLAB.get(kind, save_hdf5)(path, variables)
    more = {"system__users": sizes["K"], "system__antennas": sizes["M"]}
    more |= {"surface__columns": sizes["N"], "surface__rows": 1}
    lone = 1 in [sizes[a] * sizes[b] for a, b in ("KN", "NM", "KM", "BK", "BN", "BM")]
    try:
        channels = load(path, ",".join(text), **more)
    except (fs.InputError, fs.FsimWarning) as question:
        assert hints(question), question
        for hint in hints(question):  # each loads, without a further question
            load(path, hint, **more)
    else:  # A conjugated scalar, or a vector between two axes of 1, looks like any other.
        assert holds(channels, ours) or (lone and not tells), (sizes, text)


def test_wrong_facings_and_units_of_ray_tracers_are_in_doubt():
    zenith, azimuth, gains = [[90, 95], [80]], [[0, 170], [10]], [[3, 1], [1j]]
    with pytest.raises(fs.FsimWarning, match=r"^5 % of the users' power leaves behind"):
        fs.plane_waves(zenith, azimuth, gains, degrees=True, facing=0)
    with pytest.raises(fs.FsimWarning, match="look like radians"):
        fs.plane_waves([[1.5]], [[0.3]], [[1]], degrees=True)
    with pytest.raises(fs.FsimWarning, match="looks like degrees"):
        fs.plane_waves([[1.5]], [[0.3]], [[1]], facing=90)
    with warnings.catch_warnings(action="ignore"):
        np.savez(
            "data.npz", **fs.plane_waves(zenith, azimuth, gains, degrees=True, facing=180).tensors()
        )
    assert "95 % of the users' power" in said("data.npz", "", system__users=2)
