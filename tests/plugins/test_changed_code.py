"""A run notices that registered code has changed, and only then."""

import json
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest
from truth import small

import torchfsim as fs
from torchfsim.plugins import fingerprint as module
from torchfsim.plugins.fingerprint import fingerprint

pytestmark = [
    pytest.mark.filterwarnings("ignore:the model is not passive"),
    pytest.mark.usefixtures("fresh_registry"),
]
IMPORTS = "import dataclasses, functools, threading, types, numpy as np, torch, torchfsim as fs\n"
# In each, X stands for a number that a user edits.
CELLS = [
    "def f(a): return a * X",
    "def f(a, b=X): return a * b",
    "def f(a): return [b * X for b in a if b in {'p', 'q', 'r'}]",
    "RATE = X\ndef f(a): return a * RATE",
    "def g(a): return g(a - X) if a else f(a)\ndef f(a): return g(a)",
    "f = (lambda b: lambda a: a * b)(X)",
    "f = functools.partial(lambda a, b: a * b, b=X)",
    "@functools.cache\ndef g(a): return X\n@torch.no_grad()\ndef f(a): return g(a)",
    "class F:\n    def __call__(self, a): return self.g(a)\n"
    "    @staticmethod\n    def g(a): return X\nf = F()",
    "class F:\n    __slots__ = 'b',\n    def g(self, a): return self.b\no = F(); o.b = X; f = o.g",
    "@dataclasses.dataclass\nclass F:\n    b: int\n    def __call__(self): return self.b\nf = F(X)",
    "class F(torch.nn.Module):\n    def forward(self, a): return X\nf = F()",
    "net = torch.nn.Linear(1, 1, False); net.weight.data[:] = X\ndef f(a): return net(a)",
    "table = {'a': [np.arange(4)[::2] * X, threading.Lock()]}\ndef f(a): return table[a]",
    "table = (1j * X * torch.ones(2, 2)).conj().T\ndef f(a): return table[a]",
    "table = fs.Channels(direct=X * np.ones((2, 2)))\ndef f(a): return table",
    "base = fs.Config(system={'users': X})\ndef f(a): return base",
    "m = types.ModuleType('mine'); exec('def g(): return X', vars(m))\ndef f(a): return m.g()",
    "g = [torch.sin, torch.cos, torch.tan][X]\ndef f(a): return g(a)",
]


def defined(cell, number=1):
    """As in a notebook, whose code has no file."""
    names = {"__name__": "__main__"}
    exec(IMPORTS + cell.replace("X", str(number)), names)
    return names["f"]


@pytest.mark.parametrize("cell", CELLS)
def test_an_edit_changes_the_fingerprint_and_running_the_cell_again_does_not(cell):
    assert fingerprint(defined(cell)) == fingerprint(defined(cell)) != fingerprint(defined(cell, 2))


def test_comments_docstrings_and_unused_names_do_not_count():
    wordy = 'other = 3\n\ndef f(a):\n    """Scales."""\n    # by X\n    return a * X'
    assert fingerprint(defined(wordy)) == fingerprint(defined(CELLS[0]))


@pytest.mark.slow
def test_another_process_finds_the_same_fingerprints():
    script = f"""from {module.__name__} import fingerprint
for cell in {CELLS!r}:
    names = dict(__name__="__main__")
    exec({IMPORTS!r} + cell.replace("X", "1"), names)
    print(fingerprint(names["f"]))"""
    env = os.environ | {"PYTHONHASHSEED": "123"}
    said = subprocess.check_output([sys.executable, "-c", script], text=True, env=env)
    assert said.split() == [fingerprint(defined(cell)) for cell in CELLS]


def test_an_installed_package_counts_only_if_it_is_the_functions_own(monkeypatch):
    def prints(number):
        theirs = types.ModuleType("theirs")
        theirs.__file__ = "/lib/site-packages/theirs.py"
        monkeypatch.setitem(sys.modules, "theirs", theirs)
        exec(f"def g(): return {number}\ndef f(): return g()", vars(theirs))
        return fingerprint(theirs.f), fingerprint(lambda: theirs.f())

    assert [a == b for a, b in zip(prints(1), prints(2), strict=True)] == [False, True]


KINDS = {
    "method": ("solver.method", "lambda c, h, s: s.replace(precoder=s.precoder / X)"),
    "objective": ("solver.objective", "lambda rates: X * rates.sum(1)"),
    "start": ("solver.init", "lambda c, h: fs.Design(torch.full((1, 2, 9), X))"),
    "channel_model": (
        "channel.model",
        "lambda c, d: fs.Channels(direct=X * 1e-5 * torch.eye(2))",
    ),
}


def register(kind, number):
    getattr(fs, f"register_{kind}")("mine", defined(f"f = {KINDS[kind][1]}", number))


@pytest.mark.parametrize("kind", KINDS)
def test_changed_code_is_refused_in_its_folder_and_gets_a_new_default_one(kind):
    register(kind, 1)
    config = small(solver__method="zf").replace({KINDS[kind][0]: "mine"})
    folder = fs.run(config)["folder"]
    register(kind, 2)
    with pytest.raises(fs.InputError, match=r"'mine', or data that it refers to, has changed"):
        fs.run(config, folder)
    assert fs.run(config)["folder"] != folder
    register(kind, 1)
    assert fs.run(config)["folder"] == folder


def test_a_run_with_a_start_is_not_the_run_without():
    register("start", 1)
    plain = small(solver__method="zf")
    configs = plain, plain.replace({"solver.init": "mine"})
    folders = [fs.run(config)["folder"] for config in configs]
    for config, folder in zip(configs, reversed(folders), strict=True):
        with pytest.raises(fs.InputError, match="the start is"):
            fs.run(config, folder)


def test_a_sweep_takes_a_methods_own_notes_for_no_change_and_refuses_a_real_one():
    cell = "notes = []\ndef f(c, h, s):\n    notes.append(X)\n    return s"
    fs.register_method("mine", defined(cell))
    Path("s.toml").write_text("[grid]\nsystem.power_dbm = [0, 10]")
    base = {"solver.method": "mine", "surface.layers": 1, "run.drops": 2}
    rows = fs.sweep("s.toml", "out", base)
    fs.solve(small(solver__method="mine"))
    assert fs.run(fs.load_run(Path("out", rows[1]["folder"]))[0], Path("out", rows[1]["folder"]))
    fs.register_method("mine", defined(cell))  # as a new process would
    assert fs.sweep("s.toml", "out", base)[1]["mean"] == rows[1]["mean"]
    fs.register_method("mine", defined(cell, 2))
    with pytest.raises(fs.InputError, match=r"at system\.power_dbm = 0: the method 'mine'"):
        fs.sweep("s.toml", "out", base)


@pytest.mark.parametrize("code", [{}, {"solver.method": "cpython-399:0123"}])
def test_a_run_whose_code_cannot_be_compared_resumes_with_a_warning(code):
    register("method", 1)
    config = small(solver__method="mine", run__chunk=2)
    first = fs.run(config, "run")
    manifest = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(manifest | {"code": code}))
    Path("run/chunks/000000002.npz").unlink()
    with pytest.warns(fs.FsimWarning, match="would go unnoticed"):
        assert fs.run(config, "run")["mean_sum_rate"] == first["mean_sum_rate"]


@pytest.mark.filterwarnings("ignore:the run holds results", "ignore:the means mix")
def test_a_run_of_release_0_2_resumes_in_its_default_folder():
    folder = Path("runs/half-antennas=2-users=2-layers=1-columns=2-rows=2-objective=-4d9b91b4")
    shutil.copytree(Path(__file__).parents[1] / "stored/unfinished-plugin-run-2", folder)
    kept = (folder / "chunks/000000000.npz").read_bytes()
    fs.register_method("half", lambda c, h, start: start.replace(precoder=start.precoder / 2))
    fs.register_objective("worst", lambda rates: rates.amin(1), unit="bit/s/Hz")
    config = fs.load_config(folder / "config.toml")
    with pytest.warns(fs.FsimWarning, match="begun by an earlier torchfsim"):
        assert fs.run(config)["folder"] == str(folder)
    assert (folder / "chunks/000000000.npz").read_bytes() == kept
    assert fs.load_run(folder)[1].objective.tolist() == pytest.approx(
        fs.solve(config).objective.tolist()
    )
