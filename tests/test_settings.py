import subprocess
import sys
import warnings

import pytest
from truth import QUICK_FLAGS

import torchfsim as fs
from torchfsim.files.formats.checkpoints import load_network
from torchfsim.solvers.setup import layouts

CLEAN = """[system]
power_dbm = -25
users = 3
precoding = "per-antenna"
[solver]
method = "joint"
order = "BT"
"""
TYPED = """[System]
Power-dBm = "-25"
users = " 3 "
precoding = "Per_Antenna"
[solver]
method = "JOINT"
order = "b-t"
"""


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_means_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "clean.toml").write_text(CLEAN)
    (tmp_path / "typed.toml").write_bytes(TYPED.replace("\n", newline).encode(encoding))
    assert fs.load_config("typed.toml") == fs.load_config("clean.toml") != fs.Config()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--system.power_dmb", 3], "did you mean 'system.power_dbm'"),
        (["--system.layers", 3], "did you mean 'surface.layers'"),
        (["--dorps", 3], "did you mean '--drops'"),
        (["--layers", 3], "did you mean '--surface.layers'"),
        (["--surface.mobility", "hole"], "did you mean 'whole'"),
        (["--system.power_dbm", "nan"], "system.power_dbm"),
        (["--system.power_dbm"], "needs a value"),
        (["--surface.width_m", 0], "surface.width_m"),
        (["--surface.columns", 40], "needs surface.width_m"),
        (["--surface.layers", 10**9], "surface.layers"),
        (["--surface.columns", 3000, "--surface.rows", 3000], "the limit is 4096"),
        (
            [
                "--surface.columns",
                64,
                "--surface.rows",
                64,
                "--surface.layers",
                64,
                "--system.frequency_ghz",
                300,
                "--solver.method",
                "ga",
                "--solver.population",
                4096,
            ],
            "GiB",
        ),
        (["--solver.order", "PP"], "solver.order"),
        (["--solver.init", "lerned"], "random, search, learned or a file"),
        (["--system.precoding", "per-antenna", "--system.users", 3], "cannot exceed"),
        (["--drops", 0], "run.drops"),
        (["--drops", "1.5e0"], "run.drops"),
        (["--device", "cuda:99"], "is missing"),
        (["--device", "gpu"], "not supported"),
        (["--workers", 0], "--workers"),
        (["missing.toml"], "no such file"),
    ],
)
def test_bad_settings_are_refused_by_name_before_any_work(refused, tmp_path, flags, cause):
    assert cause in refused("solve", *QUICK_FLAGS, *flags)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"[system]\nusers = true", "true or false"),
        (b"[system]\nusers = 2.5", "system.users"),
        (b"[system]\nusers = [2, 4]", "system.users"),
        (b"[system]\nusers = 2\nUSERS = 3", "given twice"),
        (b"[system]\nusers = 2,5", "line 2"),
        (b"[run]\nchannels = '\xb5m.npz'\n", "line 2: not UTF-8"),
        (b"users = 2", "did you mean 'system.users'"),
    ],
)
def test_bad_files_are_refused_with_the_cause(refused, tmp_path, content, cause):
    (tmp_path / "bad.toml").write_bytes(content)
    assert cause in refused("solve", "bad.toml")


def test_flags_win_over_the_file_and_paths_count_from_it(cli, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/a.toml").write_text(
        '[system]\npower_dbm = 5\nnoise_dbm = -90\n[run]\nchannels = "c.npz"'
    )
    assert fs.load_config("sub/a.toml").run.channels == str(tmp_path / "sub/c.npz")
    (tmp_path / "a.toml").write_text("[system]\npower_dbm = 5\nnoise_dbm = -90")
    assert (
        cli(
            "solve",
            "a.toml",
            *QUICK_FLAGS,
            "--drops",
            2,
            "--system.power-dbm",
            "-2.5e1",
            "--out",
            "run",
        )[0]
        == 0
    )
    system = fs.load_config("run/config.toml").system
    assert (system.power_dbm, system.noise_dbm) == (-25, -90)


@pytest.mark.slow
def test_joint_never_imports_cvxpy():
    program = (
        "import sys, torchfsim as fs\n"
        "fs.solve(fs.Config(solver={'method': 'joint'}, run={'drops': 1}))\n"
        "sys.exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_every_public_name_resolves():
    assert all(getattr(fs, name).__name__.removeprefix("torchfsim.") == name for name in fs.__all__)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
def test_comments_and_no_break_spaces_do_no_harm_but_strings_keep_theirs(tmp_path, encoding):
    text = "# 5 µm, l'été \"\n[system]\xa0\nusers\xa0=\xa03  # é\n[run]\nmap = 'feed=a#b'\n"
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    assert fs.load_config("a.toml") == fs.Config(system={"users": 3}, run={"map": "feed=a#b"})


def test_counts_may_have_an_exponent():
    assert fs.load_config(None, {"run.drops": "1e6"}).run.drops == 10**6
    assert fs.Config(run={"drops": 2.5e3}).run.drops == 2500


@pytest.mark.parametrize("content", ["", "\ufeff \n", "# only a comment"])
def test_an_empty_config_is_reported(cli, tmp_path, content):
    (tmp_path / "empty.toml").write_text(content, encoding="utf-8")
    assert (
        "empty.toml holds no settings" in cli("solve", "empty.toml", *QUICK_FLAGS, "--drops", 1)[2]
    )


def test_a_setting_that_the_layouts_ignore_leaves_their_search_as_it_is():
    searched = layouts.searched_scenario(fs.Config())
    for key, value in {"surface.atom_power_mw": 3, "system.power_dbm": 0, "run.chunk": 2}.items():
        assert layouts.searched_scenario(fs.Config().replace({key: value})) == searched
    for key, value in {"surface.width_m": 0.1, "solver.start": "home", "run.seed": 2}.items():
        assert layouts.searched_scenario(fs.Config().replace({key: value})) != searched


def test_the_shipped_network_does_not_depend_on_an_sinr_target():
    with warnings.catch_warnings(action="error"):
        load_network(fs.Config(system={"sinr_target_db": 3}, solver={"init": "learned"}))
    with pytest.warns(fs.FsimWarning, match="outside its training range"):
        load_network(fs.Config(system={"power_dbm": 3}, solver={"init": "learned"}))
