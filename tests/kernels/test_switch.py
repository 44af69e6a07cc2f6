"""The switch between plain PyTorch and fused code."""

import itertools
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from fakes import Syncs
from truth import QUICK_FLAGS, SMALL_FLAGS, small

import torchfsim as fs
from torchfsim import disk_cache
from torchfsim.kernels import calls, loop, switch
from torchfsim.kernels.switch import wants_loops
from torchfsim.runs.execution import sizing
from torchfsim.solvers.setup import layouts

pytest.importorskip("numba")
TO, SOURCE = torch.arange(15.0).sin().view(5, 3), torch.arange(12.0).cos().view(1, 4, 3)


def test_short_runs_stay_plain_on_a_cpu_and_only_long_ones_compile_on_a_gpu():
    def fuses(method, drops, on_cpu, setting="auto"):
        config = fs.Config(solver={"method": method}, run={"compile": setting})
        return sizing.Load.of(config, drops, on_cpu).fuses(config, 2)

    assert fuses("joint", 1, True) and fuses("ao", 32, True) and fuses("zf", 10**6, True)
    assert not fuses("zf", 256, True) and fuses("zf", 1, True, "always")
    assert not fuses("joint", 10**6, True, "never")
    assert fuses("joint", 10**7, False) and not fuses("joint", 10**4, False)


def test_a_loop_steps_aside_for_whatever_follows_the_operators():
    def runs(to=TO):
        return calls.diffraction(to, SOURCE, 1.0, 1.0) is not None

    assert runs() and not runs(TO.to("meta")) and not runs(TO.clone().requires_grad_())
    for context in (Syncs(), switch.fusing(False), torch.autograd.forward_ad.dual_level()):
        with context:
            assert not runs()
    assert not torch.func.vmap(lambda to: torch.tensor(runs(to)))(TO[None]).any()


def test_a_loop_takes_any_strides_but_no_tensor_that_does_not_fit():
    (expected,) = calls.diffraction(TO, SOURCE, 1.0, 1.0)
    spaced = torch.zeros(5, 7, 2)
    spaced[:, :3, 0] = TO
    for to in (TO.T.contiguous().T, spaced[:, :3, 0], (-1j * TO).conj().imag):
        assert torch.equal(calls.diffraction(to, SOURCE, 1.0, 1.0)[0], expected)
    misfits = [(TO[:, :2], SOURCE), (TO, SOURCE.double()), (TO, SOURCE.expand(2, -1, -1))]
    misfits += [(TO[None], SOURCE), (TO, SOURCE[0]), (TO[:0], SOURCE), (TO.half(), SOURCE.half())]
    assert [calls.diffraction(*pair, 1.0, 1.0) for pair in misfits] == [None] * len(misfits)


def test_the_workspace_grows_as_a_loop_needs():
    many = SOURCE.repeat(1, 2000, 1)
    loop._workspace().reserve(128)
    (found,) = calls.diffraction(TO, many, 1.0, 1.0)
    assert torch.equal(found, calls.diffraction(TO, SOURCE, 1.0, 1.0)[0].repeat(1, 2000))


@pytest.fixture
def forgetful(monkeypatch):
    """A call of a loop as a new process would make it. Returns the answer and what was compiled."""
    from torchfsim.kernels import cache, compiler

    calls.diffraction(TO, SOURCE, 1.0, 1.0)
    built, text = [], calls.diffraction._text
    code = disk_cache.read(cache._file_name("hop.diffraction", text, "float32"))
    monkeypatch.setattr(compiler, "compiled", lambda *given: built.append(given) or code)
    monkeypatch.setattr(cache, "load", cache.load.__wrapped__)
    monkeypatch.setattr(loop, "_FAILURES", [])
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def call():
        built.clear()
        return loop.Loop("hop.diffraction", text)(TO, SOURCE, 1.0, 1.0), len(built)

    return call


def test_the_cache_moves_out_of_a_read_only_installation_and_mends_damage(forgetful, monkeypatch):
    (expected,), _ = forgetful()
    Path("blocked").touch()  # no folder can be made below a file
    monkeypatch.setattr(disk_cache, "__file__", os.path.abspath("blocked/disk_cache.py"))
    monkeypatch.setenv("XDG_CACHE_HOME", os.path.abspath("own"))
    assert [forgetful()[1] for _ in range(2)] == [1, 0]
    (file,) = Path("own/torchfsim").glob("*.loop")
    file.write_bytes(file.read_bytes()[:-9])
    assert [forgetful()[1] for _ in range(2)] == [1, 0]
    monkeypatch.setenv("XDG_CACHE_HOME", os.path.abspath("blocked"))
    for found, built in (forgetful(), forgetful()):
        assert built == 1 and torch.equal(found[0], expected)


def test_a_numba_that_fails_costs_one_warning(forgetful, monkeypatch):
    from torchfsim.kernels import compiler

    def broken(*_):
        raise ImportError("Numba needs NumPy 2.5 or less\nand much more")

    monkeypatch.setenv("NUMBA_CACHE_DIR", "empty")
    monkeypatch.setattr(compiler, "compiled", broken)
    with pytest.warns(fs.FsimWarning, match=r"only costs time \(Numba needs .* less\)") as said:
        assert forgetful()[0] is None and forgetful()[0] is None
    assert len(said) == 1


def test_without_numba_a_solve_is_plain_and_silent(monkeypatch, recwarn):
    config = small(solver__iterations=6, solver__start="home")
    plain = fs.solve(config.replace({"run.compile": "never"}))
    monkeypatch.setattr(loop, "_has_numba", lambda: False)
    assert torch.equal(fs.solve(config).sum_rate, plain.sum_rate)
    assert not [said for said in recwarn if "Numba" in str(said.message)]


@pytest.mark.parametrize(
    "words",
    [
        ["solve", *QUICK_FLAGS, "--drops", 2, "--seed", 77, "--channel.link", "far"],
        ["solve", *QUICK_FLAGS, "--drops", 2, "--solver.shared", "PT"],
        ["train", *SMALL_FLAGS, "--train.steps", 2, "--train.validation_drops", 4],
    ],
    ids=["layout search", "shared design", "training"],
)
@pytest.mark.slow
def test_never_holds_for_all_of_a_command(cli, monkeypatch, words):
    ran, run = [], loop._Workspace.run
    monkeypatch.setattr(loop._Workspace, "run", lambda *given: ran.append(run(*given)))
    assert cli(*words, "--run.compile", "never", "--out", "plain")[0] == 0
    if words[0] == "solve":
        assert cli("export", "plain", "plain.npz")[0] == cli("plot", "plain")[0] == 0
        assert cli("evaluate", "plain/config.toml", "plain.npz")[0] == 0
    assert not ran
    assert cli(*words, "--out", "fused")[0] == 0 and ran


def test_a_warm_cache_needs_no_numba_and_a_short_run_no_loop():
    calls.diffraction(TO, SOURCE, 1.0, 1.0)
    flags = [*map(str, SMALL_FLAGS), "--solver.method", "zf"]
    program = (
        "import sys, torch, torchfsim.cli\n"
        f"assert not torchfsim.cli.main(['solve', *{flags}]) and 'llvmlite' not in sys.modules\n"
        "from torchfsim.kernels import calls\n"
        "assert calls.diffraction(torch.ones(2, 3), torch.zeros(1, 2, 3), 1.0, 1.0)\n"
        "assert 'numba' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "settings",
    [
        {"surface__layers": 1},
        {"surface__mobility": "flexible", "channel__link": "far"},
        {"solver__method": "ao-refit", "solver__iterations": 1},
    ],
    ids=str,
)
def test_solvers_reach_the_same_rates_with_and_without_loops(settings):
    sizes = {"system__users": 3, "system__antennas": 3, "solver__start": "home"}
    config = small(**{"solver__iterations": 12} | sizes | settings)
    plain, fast = (fs.solve(config.replace({"run.compile": x})) for x in ("never", "always"))
    assert not torch.equal(fast.sum_rate, plain.sum_rate)
    torch.testing.assert_close(fast.sum_rate, plain.sum_rate, atol=0.02, rtol=0)


@pytest.mark.parametrize("fault", [None, "no compiler", "differs"])
def test_a_gpus_compiler_that_fails_or_errs_costs_one_line_and_no_result(cli, monkeypatch, fault):
    compiled = []

    def compiler(function, **_):
        compiled.append(function.__name__)
        if fault == "no compiler":
            raise RuntimeError("no compiler\nand much more")
        return lambda *arguments: function(*(2 * x if fault else x for x in arguments))

    monkeypatch.setattr(torch, "compile", compiler)
    monkeypatch.setattr(loop, "_has_numba", lambda: False)
    monkeypatch.setattr(switch, "_compiles", lambda first: len(first) > 1)
    for name, empty in (("_FAILURES", []), ("_COMPILED", {})):
        monkeypatch.setattr(switch, name, empty)
    words = ["solve", *QUICK_FLAGS, "--drops", 4, "--run.compile"]
    _, out, err = cli(*words, "always", "--out", "a")
    lines = [line for line in err.splitlines() if "% of" not in line]
    assert compiled and len(lines) == bool(fault)
    assert all("torch.compile is not used" in line and fault in line for line in lines)
    assert out.splitlines()[1] in cli(*words, "never", "--out", "b")[1]


def test_more_shapes_than_dynamos_limit_are_all_compiled_and_without_timing(monkeypatch):
    compile_for_real, graphs, asked = torch.compile, [], []

    def counting(function, options, **others):
        asked.append(options)
        return compile_for_real(function, backend=lambda g, _: graphs.append(g) or g, **others)

    monkeypatch.setattr(torch, "compile", counting)
    monkeypatch.setattr(switch, "_compiles", lambda first: True)
    monkeypatch.setattr(switch, "_FAILURES", [])
    monkeypatch.setattr(switch, "_COMPILED", {})
    scaled = switch.fusable(lambda x, factor, shift: x * factor + (0 if shift is None else shift))
    with switch.fusing(), warnings.catch_warnings(action="error", category=fs.FsimWarning):
        for rows, columns in itertools.product((20, 30), range(2, 13)):
            shift = torch.zeros(1, columns) if columns % 2 else None
            assert (scaled(torch.ones(rows, columns), float(columns), shift) == columns).all()
    assert len(graphs) == 11  # one for each width, whatever the rows
    assert all(options == {"deterministic": True} for options in asked)


def test_a_layout_search_without_loops_is_not_one_remembered_with_them(monkeypatch):
    fused, search = [], layouts._search
    monkeypatch.setattr(layouts, "_search", lambda *a: fused.append(wants_loops()) or search(*a))
    for setting in ("auto", "never", "always", "never"):
        fs.solve(small(run__seed=2612, run__compile=setting, solver__iterations=1))
    assert fused == [True, False]
