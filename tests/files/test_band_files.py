"""Files with receive antennas, subcarriers, distances and listeners."""

import re
import shlex
import warnings

import numpy as np
import pytest
import scipy.io
import stated
import torch
from savers import save_hdf5, save_mat, save_v73
from test_inspect import FLAGS, holds, remedies
from truth import gaussian, ris, small

import torchfsim as fs
from torchfsim.files.inspection.proposal import propose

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


def test_axes_may_be_spelled_out_and_a_users_antennas_may_have_their_own():
    rows, weights = MATRICES["user_channel"], MATRICES["weights"]
    apart = rows.reshape(B, F, K, R, N).transpose(0, 2, 3, 4, 1)
    np.savez("data.npz", H=apart, G=MATRICES["feed"].T, w=weights.T, T=rows.swapaxes(1, 2))
    expected = {name: MATRICES[name] for name in ("user_channel", "feed", "weights")}
    for users in ("H:BKRNF", "T:BKFN"):
        config = WIDE.replace({"run.map": f"user_channel={users},feed=G:MNB,weights=w:KB"})
        assert holds(fs.load_channels(config, "data.npz"), expected)
    save_mat("data.mat", FILE)
    for users in ("users", "users:RNFBK"):
        config = WIDE.replace({"run.map": f"user_channel={users}"})
        assert holds(fs.load_channels(config, "data.mat"), {"user_channel": rows})
    (found,) = asked(WIDE.replace({"run.map": "user_channel=H"}), "data.npz")
    assert holds(found, {"user_channel": rows})
    with pytest.raises(fs.InputError, match=r"with or without B$"):
        fs.load_channels(WIDE.replace({"run.map": "weights=w:FK"}), "data.npz")


@pytest.mark.parametrize(
    "unset", [["subcarriers"], ["user_antennas"], ["subcarriers", "user_antennas"]]
)
def test_a_feature_that_is_not_set_is_offered(unset):
    np.savez("data.npz", **MATRICES)
    config = WIDE.replace({f"system.{name}": 1 for name in unset})
    assert any(holds(found, MATRICES) for found in asked(config, "data.npz"))


def test_subcarriers_that_pass_for_drops_are_pointed_out():
    rows = MATRICES["user_channel"][:1]
    np.savez("four.npz", user_channel=rows)
    np.savez("three.npz", user_channel=rows[0], frequencies_hz=np.arange(F))
    save_mat("f.mat", {"H": as_in_matlab(rows[0])})
    narrow = ris(system__users=K, system__user_antennas=R)
    for config, path in (
        (narrow, "four.npz"),
        (narrow.replace({"run.formula": "H(:,:,f) * Theta"}), "f.mat"),
    ):
        band, drops = asked(config, path)
        assert holds(band, {"user_channel": rows}) and holds(drops, {"user_channel": rows[0]})
    with pytest.raises(fs.FsimWarning, match="as many frequencies_hz"):
        fs.load_channels(narrow, "three.npz")


def test_the_listeners_are_counted_in_the_file_unless_the_settings_count_them():
    np.savez("data.npz", **PATHS)
    assert fs.load_channels(WIDE.replace({"system.listeners": E}), "data.npz").listeners == E
    with pytest.raises(fs.InputError, match=re.escape("E = 3 (system.listeners)")):
        fs.load_channels(WIDE.replace({"system.listeners": 3}), "data.npz")


@pytest.mark.parametrize(
    "other", [np.ones((B, K)), np.ones((B + 1, P)), 1j * PATHS["delays"], "far"]
)
def test_namesakes_of_delays_and_distances_are_left_out_unless_they_are_needed(other):
    waves = {name: PATHS[name] for name in ("directions", "gains")}
    np.savez("data.npz", **waves, distances=other, delays=other)
    narrow = WIDE.replace({"system.subcarriers": 1})
    with pytest.warns(fs.FsimWarning, match="is left out"):
        assert holds(fs.load_channels(narrow, "data.npz"), waves)
    spherical = narrow.replace({"channel.wavefront": "spherical", "run.map": "delays="})
    for config in (WIDE.replace({"run.map": "distances="}), spherical):
        (found,) = asked(config, "data.npz")
        assert holds(found, waves)
    np.savez("data.npz", direct=MATRICES["direct"], distances=np.ones(P), delays=np.ones(P))
    with pytest.warns(fs.FsimWarning, match="belongs to paths"):
        assert holds(fs.load_channels(WIDE, "data.npz"), {"direct": MATRICES["direct"]})


def test_distances_bring_no_drops_and_may_be_ragged_like_the_paths():
    one = {name: PATHS[name][:1] for name in ("directions", "gains")}
    np.savez("data.npz", **one, distances=PATHS["distances"])
    with pytest.warns(fs.FsimWarning, match="a real number for each path"):
        assert holds(fs.load_channels(WIDE, "data.npz"), one)
    cut = {k: [v[0][:2] if k == "directions" else v[0][..., :2], *v[1:]] for k, v in PATHS.items()}
    save_mat("data.mat", cut)
    found = fs.load_channels(WIDE, "data.mat")
    for name in ("delays", "distances"):
        np.testing.assert_array_equal(
            getattr(found, name), [[*cut[name][0], *[0] * 6], *cut[name][1:]]
        )


USERS, FEED, LISTENER_ARRAY = (
    MATRICES["user_channel"],
    MATRICES["feed"],
    MATRICES["listener_channel"],
)
BY_USER, LOSS = USERS.reshape(B, F, K, R, N), MATRICES["weights"]
FILE = {"H": as_in_matlab(USERS), "G": as_in_matlab(FEED), "ours": USERS, "pl": LOSS.T}
FILE |= {"users": [as_in_matlab(BY_USER[:, :, k]) for k in range(K)], "five": BY_USER.T}
FILE |= {"bands": [as_in_matlab(USERS[:, f]) for f in range(F)], "tilt": np.arange(1.0, F + 1)}
FILE |= {"He": as_in_matlab(LISTENER_ARRAY).conj().swapaxes(0, 1), "G2": 2 * FILE["G"]}
FILE |= {
    "Hde": as_in_matlab(MATRICES["listener_direct"]),
    "eves": list(LISTENER_ARRAY.transpose(2, 3, 1, 0)),
}
MEANINGS = {
    "H * Theta * G": USERS,
    "H(:,:,f,b) * Theta * G(:,:,b)": USERS,
    "H(:,:,k,n) * Theta * G(:,:,n)": USERS,
    "H(k,:,f,b) * Theta * G": USERS,
    "ours[b] @ Theta @ G": USERS,
    "ours[b, f] @ Theta @ G": USERS,
    "users{k}(:,:,f,b) * Theta * G(:,:,b)": USERS,
    "users{k} * Theta * G": USERS,
    "bands{f}(:,:,b) * Theta * G": USERS,
    "five(:,:,k,f,b).' * Theta * G": USERS,
    "pl(k,b) * users{k}(:,:,f,b) * Theta * G": LOSS.repeat(R, 1)[:, None, :, None] * USERS,
    "tilt(f) * H(:,:,f,b) * Theta * G": FILE["tilt"][:, None, None] * USERS,
}


@pytest.mark.parametrize("formula", MEANINGS)
def test_a_formula_counts_subcarriers_and_users_with_several_antennas(formula):
    save_mat("data.mat", FILE)
    found = fs.load_channels(WIDE, "data.mat", formula=formula)
    assert holds(found, {"user_channel": MEANINGS[formula], "feed": FEED})
    given = {"run.channels": "data.mat", "run.formula": formula, "system.user_antennas": R}
    if not re.search(r"\bf\b", formula):
        given["system.subcarriers"] = F
    system = fs.load_config(None, given).system
    assert (system.users, system.antennas, system.subcarriers) == (K, M, F)


def test_listeners_have_a_formula_that_shares_the_surface_and_the_feed(cli, refused):
    save_mat("data.mat", FILE)
    config = WIDE.replace({"run.channels": "data.mat", "run.formula": "H(k,:,f,b) * Theta * G"})
    expected = {k: v for k, v in MATRICES.items() if k not in ("direct", "weights")}
    for heard in (
        {"run.listener_formula": "Hde + He' * Theta * G"},
        {"run.listener_formula": "Hde(k,:,b) + eves{k}(:,f,b).' * Theta * G(:,:,b)"},
        {"run.map": "listener_channel=He^H,listener_direct=Hde"},
    ):
        assert holds(fs.load_channels(config.replace(heard)), expected)
    for text, cause in {
        "He' * Theta * G2": 'listener formula, at character 15, "G2": listeners share',
        "He' * Theta * conj(G)": "the users' has G there",
        "He' * Theta": "the users' has G there",
        "He' * Phi * G": "must be that of the users' formula",
        "He * Theta * G": "listener formula, at character 1, .* must be E × N",
    }.items():
        with pytest.raises(fs.InputError, match=cause):
            fs.load_channels(config.replace({"run.listener_formula": text}))

    words = ["inspect", "data.mat", "--listener-formula", "Hde + He' * Theta * G"]
    assert "add --formula" in refused(*words)
    words += ["--formula", "H(:,:,f,b) * Theta * G", "--system.user_antennas", R]
    assert cli(*words, "--out", "found.toml")[0] == 0
    assert holds(fs.load_channels(fs.load_config("found.toml")), expected)


@pytest.mark.parametrize("arrays", [MATRICES, PATHS], ids=["matrices", "paths"])
def test_inspect_proposes_the_features_that_a_file_states(cli, arrays):
    band = 3e9 + 1e6 * (np.arange(F) - F // 2)
    np.savez("data.npz", **arrays, user_antennas=R, frequencies_hz=band)
    assert cli("inspect", "data.npz", "--out", "found.toml")[::2] == (0, "")
    config = fs.load_config("found.toml")
    assert (config.system.frequency_ghz, config.system.bandwidth_mhz) == (3, F)
    assert config.system.users == K and holds(fs.load_channels(config), arrays)


def test_inspect_takes_a_fourth_axis_for_subcarriers_or_asks(cli, refused):
    def found(path, *words):
        assert cli("inspect", path, *words, "--out", f"{path}.toml")[0] == 0
        return fs.load_channels(fs.load_config(f"{path}.toml"))

    one_user = {"user_channel": USERS[:, :, :1]}
    np.savez("ours.npz", **one_user)
    assert holds(found("ours.npz"), one_user)
    both = {"user_channel": USERS, "feed": FEED}
    save_mat("both.mat", {name: as_in_matlab(value) for name, value in both.items()})
    assert holds(found("both.mat"), both)
    save_mat("lone.mat", {"user_channel": as_in_matlab(one_user["user_channel"])})
    choices = [shlex.split(run) for run in re.findall(FLAGS, refused("inspect", "lone.mat"))]
    assert [words[1] for words in choices] == [str(N), str(F), "1"]
    save_mat("theirs.mat", {"A": as_in_matlab(USERS)})
    assert "counts subcarriers" in refused("inspect", "theirs.mat")


def test_inspect_maps_a_structs_distances_only_if_they_are_its_paths():
    waves = {name: PATHS[name] for name in ("directions", "gains")}
    for distances, kept in ((PATHS["distances"], True), (np.ones((B, K)), False)):
        save_mat("data.mat", {"s": waves | {"distances": distances}})
        assert ("distances" in propose({"run.channels": "data.mat"}).settings["run.map"]) == kept


def saved_band(rng):
    """Small sizes, often 1 or equal. Returns the settings, the truth, a formula and a map."""
    sizes = dict(zip("BKRMNE", rng.integers(1, 4, 6).tolist(), strict=True))
    sizes["F"], sizes["R"] = int(rng.integers(2, 4)), min(sizes["R"], 2)
    shapes = sizes | {"K": sizes["K"] * sizes["R"]}
    axes = {"user_channel": "KN", "feed": "NM", "listener_channel": "EN"}
    form = rng.choice(["first", "last", "cells", "users"])
    truth, variables, terms = {}, {}, {}
    for name in [list(axes)[:1], list(axes)[:2], list(axes)[::2]][rng.integers(3)]:
        order = "B" + "F" * (name == "user_channel" or rng.random() < 0.5) + axes[name]
        truth[name] = value = gaussian(rng, *(shapes[axis] for axis in order))
        turned = rng.random() < 0.5
        value = value.conj().swapaxes(-1, -2) if turned else value
        value = value if form == "first" else as_in_matlab(value)
        if form == "cells":
            value = list(np.moveaxis(value, -1, 0))
        elif form == "users" and name == "user_channel":
            value = np.split(value, sizes["K"], int(turned))
        variables[name[0]], terms[name] = value, name[0] + "'" * turned
    path = "data.npz" if form == "first" else "data.mat"
    np.savez(path, **variables) if form == "first" else save_mat(path, variables)
    settings = {"run.channels": path, "surface.columns": sizes["N"], "surface.rows": 1}
    for axis, key in zip(
        "KRMF", ("users", "user_antennas", "antennas", "subcarriers"), strict=True
    ):
        settings[f"system.{key}"] = sizes[axis]
    surface = " * ".join(filter(None, ["Theta", terms.get("feed")]))
    formulas = {"run.formula": "user_channel", "run.listener_formula": "listener_channel"}
    formulas = {
        key: f"{terms[name]} * {surface}" for key, name in formulas.items() if name in terms
    }
    text = ",".join(f"{name}={term}" for name, term in terms.items())
    return settings, truth, {"formula": formulas, "map": {"run.map": text}}


@pytest.mark.parametrize("front", ["formula", "map"])
def test_in_a_band_nothing_is_misread_and_one_remedy_is_the_problem(front):
    questions = 0
    for seed in range(70):
        settings, truth, fronts = saved_band(np.random.default_rng(seed))
        config = ris().replace(settings | fronts[front])
        try:
            found = [fs.load_channels(config)]
        except (fs.InputError, fs.FsimWarning) as question:
            questions, found = questions + 1, []
            for remedy in remedies(question):
                # Saying where the drops are may leave a question about a square array.
                action = "ignore" if "run.drop_axis" in remedy else "error"
                with warnings.catch_warnings(action=action):
                    found.append(fs.load_channels(config.replace(remedy)))
        assert any(holds(channels, truth) for channels in found), (seed, settings)
    assert 14 < questions < 56


def test_in_a_band_inspect_finds_the_problem_or_lists_it():
    for seed in range(30):
        settings, truth, fronts = saved_band(np.random.default_rng(seed))
        given = {
            k: v
            for k, v in settings.items()
            if k.endswith(("channels", "_antennas", "subcarriers"))
        }
        given |= fronts["formula"]
        found = [first := propose(given)]
        if first.choices:
            found = [propose(given | choice) for _, choice in first.choices]
        with warnings.catch_warnings(action="ignore"):
            loaded = [fs.load_channels(fs.Config(**each.settings)) for each in found]
        assert any(holds(channels, truth) for channels in loaded), (seed, given)


ALL = {"system.user_antennas": 2, "system.subcarriers": 3, "system.bandwidth_mhz": 2000}
ALL |= {"system.listeners": 1, "channel.wavefront": "spherical", "surface.min_amplitude": 0.5}
ONE = {"system.users": 1, "system.antennas": 1, "system.user_antennas": 1}


def as_saved_by_matlab(path):
    """Without trailing axes of 1."""
    arrays = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    for name in arrays:
        while arrays[name].ndim > 2 and arrays[name].shape[-1] == 1:
            arrays[name] = arrays[name][..., 0]
    scipy.io.savemat(path, arrays)


@pytest.mark.parametrize(
    ("more", "given"),
    [
        ({}, ()),
        (ONE | {"channel.link": "far", "surface.mobility": "fixed"}, ()),
        (ONE | {"surface.mobility": "fixed"}, ("user_channel", "direct", "listener_direct")),
        ({}, ("direct", "listener_direct")),
    ],
    ids=["paths", "far", "matrices", "no surface"],
)
def test_an_export_loads_back_as_channels_as_a_start_and_for_scoring(more, given):
    config = small(solver__method="mmse", solver__iterations=0, run__drops=3)
    config = config.replace(ALL | {"surface.insertion_loss_db": 2} | more)
    rows, antennas = config.system.users * config.system.user_antennas, config.system.antennas
    shapes = {
        "user_channel": (rows, 9),
        "direct": (rows, antennas),
        "listener_direct": (1, antennas),
    }
    channels = (
        fs.Channels(**{k: 1e-5 * gaussian(RNG, 3, 3, *shapes[k]) for k in given}) if given else None
    )
    arrays = stated.exported(config, channels)
    stated.check(arrays)
    fs.export("run", "run.mat")
    as_saved_by_matlab("run.mat")
    truth = (channels or fs.draw_channels(config)).tensors()
    for path in ("run.npz", "run.mat"):
        with warnings.catch_warnings(action="error", category=fs.FsimWarning):
            found, scored = fs.load_channels(config, path).tensors(), fs.evaluate(config, path)
        for name in truth.keys() - {"feed_directions", "feed_gains"}:
            torch.testing.assert_close(
                found[name], truth[name].expand_as(found[name]), atol=0, rtol=1e-12
            )
        np.testing.assert_allclose(scored.sum_rate, arrays["sum_rate"], atol=1e-7)
        assert not scored.violations
    again = config.replace({"run.channels": "run.mat", "solver.init": "run.mat", "run.seed": 1})
    np.testing.assert_allclose(fs.solve(again).sum_rate, arrays["sum_rate"], atol=1e-6)


def test_an_export_under_other_features_says_what_it_was_made_for(cli):
    config = small(solver__method="mmse", solver__iterations=0, run__drops=2).replace(ALL)
    arrays = stated.exported(config.replace({"channel.link": "far"}))
    narrow = config.replace({"system.subcarriers": 1, "system.bandwidth_mhz": 0})
    for read in (fs.evaluate, fs.load_channels):
        with pytest.raises(fs.InputError, match=r"use --system\.subcarriers 3"):
            read(narrow, "run.npz")
    with (
        pytest.warns(fs.FsimWarning, match="differs from the settings|precoder is left out"),
        pytest.warns(fs.FsimWarning, match="layer plane"),  # the export is of a far link
    ):
        start = fs.solve(narrow.replace({"solver.init": "run.npz"}))
    np.testing.assert_allclose(start.phases, arrays["phases"])
    with pytest.warns(fs.FsimWarning, match=r"made with --system\.user_antennas 2"):
        fs.load_channels(config.replace({"system.users": 4, "system.user_antennas": 1}), "run.npz")
    assert (
        "--system.subcarriers 3 --system.frequency_ghz 28.0 --system.bandwidth_mhz 2000"
        in cli("inspect", "run.npz")[1]
    )
    with pytest.raises(fs.InputError, match="needs the distances"):
        fs.evaluate(config.replace({"run.map": "distances=", "channel.link": "far"}), "run.npz")
    np.savez("flat.npz", phases=arrays["phases"], precoder=arrays["precoder"][:, 0])
    with pytest.raises(fs.InputError, match=re.escape("precoder must be [B, F, M, K·D]")):
        fs.evaluate(config, "flat.npz")
