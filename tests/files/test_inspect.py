"""``inspect`` settles a file only if it is sure, and every choice or remedy that we offer works."""

import pickle
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from savers import save_hdf5, save_mat, save_v73
from truth import gaussian

import torchfsim as fs
from torchfsim.files.formats.config_files import read_settings
from torchfsim.files.inspection.proposal import propose

RNG = np.random.default_rng(0)
AXES = {"user_channel": "KN", "feed": "NM", "direct": "KM"}
OURS = {"user_channel": (5, 3, 16), "feed": (5, 16, 4), "direct": (5, 3, 4)}
OURS = {name: gaussian(RNG, *shape) for name, shape in OURS.items()}
HR, G, HD = OURS["user_channel"].T.conj(), OURS["feed"].transpose(1, 2, 0), OURS["direct"].T.conj()
PAPER = {"Hr": HR, "G": G, "Hd": HD}
FLAGS = r"""(?:--[a-z][\w.-]* (?:"[^"]*"|[\w=,:/]+) ?)+"""
pytestmark = pytest.mark.filterwarnings("error::torchfsim.FsimWarning")


def holds(channels, expected):
    found = channels.tensors()
    return found.keys() == expected.keys() and all(
        np.array_equal(found[name], value) for name, value in expected.items()
    )


def remedies(message):
    """Each run of flags in a message, as settings."""
    for run in re.findall(FLAGS, str(message)):
        words = shlex.split(run)
        keys = [word[2:].replace("-", "_") for word in words[::2]]
        yield {k if "." in k else f"run.{k}": v for k, v in zip(keys, words[1::2], strict=True)}


@pytest.mark.parametrize(
    "save",
    [
        lambda: save_mat("data", PAPER | {"note": "text"}, appendmat=False),
        lambda: save_mat(
            "data", {"Hr": HR.conj().T, "G": OURS["feed"], "Hd": HD.conj().T}, appendmat=False
        ),
        lambda: save_v73("data", {"c": {k: list(np.moveaxis(v, -1, 0)) for k, v in PAPER.items()}}),
        lambda: save_hdf5("data", {f"set/{name}": value for name, value in OURS.items()}),
        lambda: save_hdf5("data", OURS),
    ],
)
def test_our_names_and_the_usual_ones_settle_a_file_and_solve_reads_the_same(cli, refused, save):
    save()
    code, out, err = cli("inspect", "data", "--out", "found.toml")
    assert (code, err) == (0, "") and re.search(r"16 × 4( × 5)? +.*complex.* -?0\.\d dB", out)
    config = fs.load_config("found.toml")
    assert holds(fs.load_channels(config), OURS) and Path("found.toml").read_text() in out
    assert (config.surface.layers, config.system.noise_dbm) == (1, 30)
    code, solved, err = cli("solve", "found.toml", "--solver.iterations", 0)
    readings = re.findall(".* read as .*", out)
    assert code == 0 and "warning" not in err
    assert len(readings) == 3 and readings == re.findall(".* read as .*", solved)
    assert "exists" in refused("inspect", "data", "--out", "found.toml")


@pytest.mark.parametrize(
    ("variables", "formula"),
    [
        ({"H_IU": HR, "H_BI": G, "H_BU": HD}, "H_BU' + H_IU' * Theta * H_BI"),
        ({"Hr": HR, "G": G, "hd": HD}, "hd' + Hr' * Theta * G"),
        ({"Hr": HR, "G": G.conj().swapaxes(0, 1), "Hd": HD}, "Hd' + Hr' * Theta * G'"),
        ({"H": [HD, HR, G], "Theta": np.eye(16)}, "H{1}' + H{2}' * diag(Theta) * H{3}"),
        (
            {"A_re": HR.real, "A_im": HR.imag, "B": G, "D": HD, "theta0": np.exp(1j * HR.real)},
            "D' + (A_re + 1i * A_im)' * Theta * B",
        ),
    ],
)
def test_other_files_cannot_be_solved_until_the_user_picks(cli, refused, variables, formula):
    save_mat("data.mat", variables | {"loss": 0.1})
    words = ["inspect", "data.mat", "--out", "found.toml"]
    listed = f'K = 3, M = 4, N = 16, 5 drops +--formula "{re.escape(formula)}"'
    assert re.search(listed, cli(*words)[1]) and re.search(listed, Path("found.toml").read_text())
    assert "in place of formula" in refused("solve", "found.toml", "--out", "run")
    edited = Path("found.toml").read_text().replace('"?"', f'"{formula}"\n[system]\nnoise_dbm = 0')
    Path("edited.toml").write_text(edited)
    assert holds(fs.load_channels(fs.load_config("edited.toml")), OURS)
    assert "exists" in refused("inspect", "data.mat", "--out", "edited.toml")
    assert cli(*words, "--formula", formula)[0] == 0
    assert holds(fs.load_channels(fs.load_config("found.toml")), OURS)
    assert re.search(r"# Left out: (\w+, )?loss\.", Path("found.toml").read_text())


def test_unrelated_weights_and_a_file_without_channels_are_explained(cli, refused):
    save_mat("data.mat", PAPER | {"weights": np.ones((7, 5))})
    flags = shlex.split(re.search(FLAGS, refused("inspect", "data.mat"))[0])
    assert cli("inspect", "data.mat", *flags, "--out", "found.toml")[0] == 0
    assert holds(fs.load_channels(fs.load_config("found.toml")), OURS)
    np.savez("none.npz", a=3)
    assert "no arrays that fit together" in refused("inspect", "none.npz")


@pytest.mark.parametrize("place", ["auto", "first"])
def test_one_drop_of_plane_waves_loads_as_it_was_saved(place):
    waves = fs.plane_waves([[90], [95]], [[80], [100]], [[1e-4], [2e-4j]], degrees=True).tensors()
    np.savez("data.npz", **waves)
    config = fs.Config(system={"users": 2}, run={"drop_axis": place})
    assert holds(fs.load_channels(config, "data.npz"), waves)


def test_a_formula_must_spell_out_drops_that_are_first_here_and_last_there():
    save_mat("data.mat", {"Hr": HR, "G": OURS["feed"], "Hd": HD})
    given = {"run.channels": "data.mat", "run.formula": "Hd' + Hr' * Theta * G"}
    with pytest.raises(fs.InputError, match=re.escape("* G(b,:,:)")) as caught:
        fs.load_config(None, given)
    (remedy,) = remedies(caught.value)
    assert holds(
        fs.load_channels(fs.load_config(None, given | remedy | {"system.noise_dbm": 0})), OURS
    )


def test_a_slip_in_a_formula_does_not_turn_users_into_drops():
    save_mat("data.mat", {name: value[..., 0] for name, value in PAPER.items()})
    given = {"run.channels": "data.mat"}
    assert propose(given).settings["run.formula"] == "Hd' + Hr' * Theta * G"
    with pytest.raises(fs.InputError, match="for K = 1, M = 4, N = 16, 3 drops"):
        fs.load_config(None, given | {"run.formula": "Hd + Hr * Theta * G"})
    save_mat("data.mat", {"H": HD[..., :3], "loss": np.arange(1.0, 4)})
    with pytest.raises(fs.InputError, match=re.escape("loss(:,b)")):
        fs.load_config(None, given | {"run.formula": "loss * H(:,:,b)'"})


def saved_problem(rng, squeezed):
    """Small sizes, often 1 or equal. Returns them, the truth, and a formula and a map for it."""
    sizes = dict(zip("BKMN", rng.integers(1, 4, 4).tolist(), strict=True))
    names = [list(AXES), list(AXES)[:2], ["direct"], ["user_channel"]][rng.integers(4)]
    form = rng.choice(["first", "last", "cells", "users"])
    truth, variables, terms = {}, {}, {}
    for name in names:
        truth[name] = value = gaussian(rng, *(sizes[axis] for axis in "B" + AXES[name]))
        turned = rng.random() < 0.5
        value = value.conj().swapaxes(1, 2) if turned else value
        if form == "cells":
            value = list(value)
        elif form != "first":
            value = np.moveaxis(value, 0, -1)
        if form == "users" and name != "feed":
            value = np.split(value, sizes["K"], int(turned))
        elif squeezed and form in ("first", "last") and rng.random() < 0.5:
            value = value.squeeze()
        variables[name[0]], terms[name] = value, name[0] + "'" * turned
    path = "data.npz" if form == "first" else "data.mat"
    np.savez(path, **variables) if form == "first" else save_mat(path, variables)
    cascade = " * ".join(filter(None, [terms.get("user_channel"), "Theta", terms.get("feed")]))
    formula = " + ".join(filter(None, [terms.get("direct"), cascade * ("u" in variables)]))
    text = ",".join(f"{name}={term}" for name, term in terms.items())
    return sizes, truth, read_settings(None, {"run.channels": path}), formula, text


@pytest.mark.parametrize("front", ["formula", "map"])
def test_every_remedy_loads_and_one_of_them_is_the_problem(front):
    asked = 0
    for seed in range(120):
        rng = np.random.default_rng(seed)
        wrong_users = front == "formula" and seed % 4 == 0
        sizes, truth, settings, formula, text = saved_problem(rng, squeezed=not wrong_users)
        settings |= {"run.formula": formula} if front == "formula" else {"run.map": text}
        settings |= {"system.users": sizes["K"], "system.antennas": sizes["M"]}
        settings |= {"surface.columns": sizes["N"], "surface.rows": 1, "surface.layers": 1}
        settings |= {"system.noise_dbm": 30}
        if wrong_users:
            settings["system.users"] = 7
        try:
            found = [fs.load_channels(fs.Config(**settings))]
        except (fs.InputError, fs.FsimWarning) as question:
            asked, found = asked + 1, []
            for remedy in remedies(question):
                # Saying where the drops are may leave a question about a square array.
                with warnings.catch_warnings(
                    action="ignore" if "run.drop_axis" in remedy else "error"
                ):
                    found.append(fs.load_channels(fs.Config(**settings | remedy)))
        assert any(holds(channels, truth) for channels in found), (seed, sizes, settings)
    assert asked > 12


def test_inspect_finds_the_problem_or_lists_it_among_choices_that_load():
    asked = 0
    for seed in range(80):
        sizes, truth, given, formula, _ = saved_problem(np.random.default_rng(seed), squeezed=False)
        found = [propose(given | {"run.formula": formula})]
        if found[0].choices:
            asked, found = asked + 1, [propose(given | choice) for _, choice in found[0].choices]
        with warnings.catch_warnings(action="ignore"):
            loaded = [fs.load_channels(fs.Config(**each.settings)) for each in found]
        assert any(holds(channels, truth) for channels in loaded), (seed, sizes, formula)
    assert 8 < asked < 56


def test_a_lone_array_with_a_middle_axis_of_one_is_one_users_drops_and_says_so(cli):
    csi = gaussian(RNG, 10, 1, 16)
    save_mat("csi.mat", {"csi": csi})
    code, out, _ = cli("inspect", "csi.mat", "--formula", "csi", "--out", "s.toml")
    assert code == 0 and "K = 10, M = 1, 16 drops" in " ".join(out.replace("#", "").split())
    assert holds(fs.load_channels(fs.load_config("s.toml")), {"direct": csi})


def test_a_formula_without_a_file_is_refused_and_a_sweep_takes_its_sizes_from_one(cli, refused):
    save_mat("drops.mat", PAPER)
    text = """[solver]\nmethod="zf"\n[run]\nformula="Hd' + Hr' * Theta * G"\n"""
    grid = "[grid]\nsystem.power_dbm=[0, 10]\n"
    Path("none.toml").write_text(text + grid)
    assert "needs the file" in refused("sweep", "none.toml", "--out", "none")
    with pytest.raises(fs.InputError, match="needs the file"):
        fs.solve(fs.Config(run={"formula": "H"}))
    Path("s.toml").write_text(text + 'channels="drops.mat"\n' + grid)
    assert cli("sweep", "s.toml", "--out", "sweep")[0] == 0
    assert fs.load_run(next(Path("sweep/points").iterdir()))[1].precoder.shape == (5, 4, 3)


def test_pages_of_one_row_may_be_users_or_drops(cli):
    pages = gaussian(np.random.default_rng(0), 1, 8, 4)
    save_mat("pages.mat", {"H": pages})
    out = cli("inspect", "pages.mat", "--formula", "H(:,:,k)")[1]
    assert "K = 4, M = 8, 1 drop" in out and "K = 1, M = 8, 4 drops" in out
    for users, expected in ((4, pages.transpose(0, 2, 1)), (1, pages.transpose(2, 0, 1))):
        config = fs.Config(system={"users": users, "antennas": 8, "noise_dbm": 30})
        found = fs.load_channels(config, "pages.mat", formula="H(:,:,k)")
        np.testing.assert_array_equal(found.direct, expected)


@pytest.mark.parametrize("form", ["zip", "old", "pickle"])
def test_a_file_that_needs_unpickling_is_named_with_a_line_that_converts_it(refused, form):
    arrays = {"direct": torch.ones(3, 2, 2, dtype=torch.complex64)}
    if form == "pickle":
        Path("drops.pt").write_bytes(pickle.dumps(arrays))
    else:
        torch.save(arrays, "drops.pt", _use_new_zipfile_serialization=form == "zip")
    message = refused("inspect", "drops.pt")
    assert "needs unpickling" in message and ("PyTorch" in message) == (form != "pickle")
    exec(message.partition("with: ")[2], {"numpy": np, "torch": torch, "pickle": pickle})
    np.testing.assert_array_equal(np.load("drops.npz")["direct"], arrays["direct"])
