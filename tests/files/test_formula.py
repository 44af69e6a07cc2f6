"""A channel formula gives the arrays that NumPy computes from it, or an error that points at it."""

import json
import random
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
from savers import save_hdf5, save_mat, save_v73
from truth import gaussian, ris

import torchfsim as fs
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formulas.formula import Formula

RNG = np.random.default_rng(0)
B, K, M, N = 5, 3, 4, 16
USERS, FEED, DIRECT = gaussian(RNG, B, K, N), gaussian(RNG, B, N, M), gaussian(RNG, B, K, M)
LOSS = RNG.uniform(0.5, 2, (B, K))
HR, G, HD = USERS.T.conj(), FEED.transpose(1, 2, 0), DIRECT.T.conj()
FILE = {"Hr": HR, "G": G, "Hd": HD, "Rows": USERS.transpose(1, 2, 0), "Re": HR.real, "Im": HR.imag}
FILE |= {"Pairs": np.stack([G.real, G.imag], -1), "G0": FEED[0], "theta0": np.ones((N, 1))}
FILE |= {"a": 0.25, "db": 20.0, "each": LOSS[:1].T, "pl": LOSS.T, "fading": LOSS[:, 0]}
FILE |= {"s": {"H": [HD, HR, G], "T": G}, "users": list(HR.swapaxes(0, 1))}
FILE |= {"grid": [[h[:, None] for h in drop] for drop in USERS.conj()]}
FILE |= {"runs": [{"H": [HR[..., b], G[..., b]]} for b in range(B)]}
USUAL = "Hd' + Hr' * Theta * G"
CONFIG = ris(system__users=K)
pytestmark = pytest.mark.filterwarnings("error::torchfsim.FsimWarning")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("formula") / "data.mat"
    save_mat(path, FILE)
    return path


def assert_reads(channels, users, feed, direct):
    expected = {"user_channel": users, "feed": feed, "direct": direct}
    expected = {name: value for name, value in expected.items() if value is not None}
    assert channels.tensors().keys() == expected.keys()
    for name, value in channels.tensors().items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-13)


ALL, CASCADE = (USERS, FEED, DIRECT), (USERS, FEED, None)
EACH, EVERY = LOSS[0][:, None], LOSS[..., None]
MEANINGS = {
    USUAL: ALL,
    "H = Hr'*diag(theta0)*G+Hd';  % as in the paper": ALL,
    "Hd′ + Hr^H·Θ·G": ALL,
    "Hd(:,:,n)' + Hr(:,:,n)' * diag(exp(1i * phi(:,n))) * G(:,:,n)": ALL,
    "Hd(:,k,i)' + Hr(:,k,i)' * Phi * G(:,:,i)": ALL,
    "Hd.conj().T + np.conj(Hr).T @ np.diag(v) @ G": ALL,
    "(Hd + G' * Theta' * Hr)'": ALL,
    "s.H{1}' + s.H{2}' * Theta * s.H{3}": ALL,
    "Hr.' * Theta * conj(G) - Hd.'": (USERS.conj(), FEED.conj(), -DIRECT.conj()),
    "Hd'": (None, None, DIRECT),
    "Rows * Theta": (USERS, None, None),
    "(Re + 1i*Im)' * Theta * complex(Pairs)": CASCADE,
    "(Re.' - 1j * Im.') * Theta * s.T": CASCADE,
    "ctranspose(complex(Re, Im)) * Theta * G0": (USERS, FEED[:1], None),
    "users{k}' * Theta * G": CASCADE,
    "grid{b}{k}' * Theta * G": CASCADE,
    "runs(b).H{1}' * Theta * runs(b).H{2}": CASCADE,
    "1e-1*Hd' + sqrt(a) * Hr' * Theta * G / 2": (USERS / 2, FEED / 2, DIRECT / 10),
    "10^(-db/20) * (Hd' + Hr' * (0.5*Theta) * G)": (USERS / 20, FEED, DIRECT / 10),
    "Hr' * Theta * (a^-1 * G + db2mag(db) * G0)": (USERS, 4 * FEED + 10 * FEED[:1], None),
    "a/(4*pi*db) * Hr' * Theta * G": (USERS / (320 * np.pi), FEED, None),
    "Hr' * Theta * G * exp(-1i*np.pi*a*2) * cos(π/3)": (USERS, -0.5j * FEED, None),
    "10^(-log10(db)) * abs(-a) * Hd'": (None, None, DIRECT / 80),
    "(2i * Hd)' + Hr' * Theta * 3": (3 * USERS, None, -2j * DIRECT),
    "diag(each) * Hr' * diag(theta0) * G": (EACH * USERS, FEED, None),
    "(Hd * diag(sqrt(each)))' + each .* Rows * Theta * G": (EACH * USERS, FEED, EACH**0.5 * DIRECT),
    "(Hd' + Hr' * Theta * G) ./ each": (USERS / EACH, FEED, DIRECT / EACH),
    "each ** 2 * Rows @ Theta @ G": (EACH**2 * USERS, FEED, None),
    "pl .* Hr' * Theta * G": (EVERY * USERS, FEED, None),
    "pl(k,b) * Hr(:,k,b)' * Theta * G(:,:,b)": (EVERY * USERS, FEED, None),
    "Hr' * Theta * G * fading": (USERS, EVERY[:, :1] * FEED, None),
}


@pytest.mark.parametrize("formula", MEANINGS)
def test_a_formula_gives_its_links(data, formula):
    assert_reads(fs.load_channels(CONFIG, data, formula=formula), *MEANINGS[formula])


def test_groups_files_and_version_73_are_named_as_in_a_map():
    save_hdf5("set-1.h5", {"data/G": FEED, "H": USERS, "two": 2.0})
    save_v73("other.mat", {"H": [HD, HR]})
    formula = "other/H{1}' + set-1/H[b] @ Theta @ data/G[b]/two"
    channels = fs.load_channels(CONFIG, ["set-1.h5", "other.mat"], formula=formula)
    assert_reads(channels, USERS / 2, FEED, DIRECT)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("Hd' + Hr' * Theta * ", "at its end: expected a name"),
        ("Hd' + (Hr' * Theta * G", "expected ')'"),
        ("Hd' + Hr' Theta G", 'character 11, "Theta G": expected + or *'),
        ("Hd' + Hr' * Theta * Gg", "Theta and Gg are not in the file"),
        ("Hr' * inv(G)", '"inv": this is not in the file, nor one of the functions'),
        ("__import__('os').system('ls')", "nor one of the functions"),
        ("Hd(:,:,end)'", "expected ':', or a name"),
        ("Hd(:,each,b)'", "each is an array"),
        ("Hd + Hr' * Theta * G", "'Hd' has shape [4, 3, 5] and must be K × M in each drop, while"),
        ("Hr' * Theta * G'", "character 15, \"G\": 'G' has shape [16, 4, 5] and must be M × N"),
        ("Hr' * G", "Only the phase matrix can stand between two matrices"),
        ("pl * Hr' * Theta * G", "write .* or ./"),
        ("each * Hr' * Theta * G", "'each' has shape [3, 1] and must be one number in each drop"),
        ("Hd' + Theta * G", "must then stand on its left"),
        ("Hr' * (1 + Theta) * G", "must then stand on its left"),
        ("Hr' * sqrt(Theta) * G", "must stand between two links"),
        ("Hr' * diag(0.5 * v) * G", "the phases must be diag(name)"),
        ("Hr' * Theta * G + 1", "needs a matrix of the file here"),
        ("Hd(:,:,1)'", "a subscript must be ':'"),
        ("(" * 60 + "Hd" + ")" * 60, "over 40 brackets"),
        ("Hd'" + "*2" * 60, "more than 40 operations"),
        ("+".join(["Hd'"] * 13), "more than 12 arrays"),
        ("Hd" + "'" * 1000, "the limit is 1,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_is_pointed_at(data, formula, cause):
    with pytest.raises(fs.InputError, match=re.escape(cause)):
        fs.load_channels(CONFIG, data, formula=formula)


@pytest.mark.parametrize("phases", ["Theta'", "diag(conj(v))", "diag(exp(-1i * v))"])
def test_conjugated_phases_are_pointed_out(data, phases):
    with pytest.raises(fs.FsimWarning, match="the negatives of those"):
        fs.load_channels(CONFIG, data, formula=f"Hr' * {phases} * G")


def test_saved_phases_and_a_map_of_the_same_links_get_remedies():
    save_mat("data.mat", {"Hr": HR, "G": G, "Hd": HD, "Theta": np.eye(N)})
    with pytest.raises(fs.InputError) as caught:
        fs.load_channels(CONFIG, "data.mat", formula=USUAL)
    mended = shlex.split(str(caught.value).partition("--formula")[2])[0]
    assert_reads(fs.load_channels(CONFIG, "data.mat", formula=mended), *ALL)
    with pytest.raises(fs.InputError, match="take feed out of the map"):
        fs.load_channels(CONFIG.replace({"run.map": "feed=G"}), "data.mat", formula=mended)


def test_no_text_does_worse_than_an_input_error(data):
    rng, loaded = random.Random(0), 0
    formulas = [re.findall(r"\w+|.", text) for text in MEANINGS]
    pieces = [*{piece for each in formulas for piece in each}, *'\0\n\\"{}[]٣²', "1e999", "..."]
    pieces = sorted(pieces)
    with Workspace(data) as files, warnings.catch_warnings(action="ignore"):
        for _ in range(1500):
            words = list(rng.choice(formulas))
            for _ in range(rng.randint(1, 2)):
                at = rng.randrange(len(words))
                words[at : at + rng.randint(0, 2)] = rng.choices(pieces, k=rng.randint(0, 2))
                words = words or ["Hd"]
            try:
                Formula(text := "".join(words), files)
                if loaded < 100:
                    loaded += 1
                    fs.load_channels(CONFIG, data, formula=text)
            except fs.InputError as error:
                assert "\n" not in str(error), text
    assert loaded == 100


def test_solve_evaluate_and_sweep_take_a_formula_beside_a_map(cli, refused):
    weights = np.array([2.0, 1, 0.5])
    save_mat("data.mat", {"Hr": HR, "G": G, "Hd": HD, "omega": weights, "direct": G})
    given = ["--channels", "data.mat", "--formula", USUAL, "--map", "weights=omega"]
    quick = ["--system.noise_dbm", 30, "--solver.method", "joint", "--solver.iterations", 0]
    code, out, err = cli("solve", *given, *quick, "--out", "run")
    assert code == 0 and "warning" not in err and "K = 3 users, M = 4 antennas, 1 layer × 16" in out
    result = fs.load_run("run")[1]
    phases, precoder = result.phases[:, 0].numpy(), result.precoder.numpy()
    heard = np.abs((DIRECT + USERS * np.exp(1j * phases[:, None]) @ FEED) @ precoder) ** 2
    own = heard.diagonal(0, 1, 2)
    rates = np.log2(1 + own / (heard.sum(2) - own + 1)) @ weights
    np.testing.assert_allclose(result.sum_rate, rates)

    save_mat("design.mat", {"phi": phases.T, "W": precoder.transpose(1, 2, 0)})
    Path("plain.toml").write_text("system.noise_dbm = 30")
    design = ["design.mat", "--map", "phases=phi,precoder=W", "--json"]
    out = cli("evaluate", "plain.toml", *given, *design)[1]
    np.testing.assert_allclose(json.loads(out)["sum_rate"], rates)

    scenario = "system.users = 3\nsurface = {layers = 1, columns = 4, rows = 4, mobility = 'fixed'}"
    Path("sweep.toml").write_text(f"{scenario}\n[grid]\nsystem.power_dbm = [30]")
    assert cli("sweep", "sweep.toml", *given, *quick, "--out", "sweep")[0] == 0
    (point,) = Path("sweep/points").iterdir()
    np.testing.assert_allclose(fs.load_run(point)[1].sum_rate, rates, rtol=1e-5)
    assert "add --channels" in refused("solve", "--formula", USUAL)


def test_a_config_takes_from_the_file_only_what_it_leaves_open(data):
    def loaded(formula, **more):
        return fs.load_config(None, {"run.channels": data, "run.formula": formula, **more})

    surface = loaded(USUAL, **{"surface.rows": 2, "system.frequency_ghz": 1}).surface
    assert (surface.layers, surface.columns, surface.mobility) == (1, 8, "fixed")
    with pytest.raises(fs.FsimWarning, match="does not say where the atoms are"):
        loaded(USUAL, **{"surface.layers": 2})
    with pytest.raises(fs.FsimWarning, match=r"more users \(4\) than antennas \(3\)"):
        loaded("Hd + G' * Theta * Hr")
    with pytest.raises(fs.InputError, match=r"the settings have K = 2.* --system.users 3"):
        loaded(USUAL, **{"system.users": 2})
