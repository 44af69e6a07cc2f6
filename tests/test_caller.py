"""A solve gives the same results whatever state the caller's process is in."""

import contextlib
import subprocess
import sys
import types

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from truth import QUICK_FLAGS, small

import torchfsim as fs
from torchfsim import disk_cache
from torchfsim.kernels import cache, loop
from torchfsim.runs.reporting import report

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
PAPER = {"surface": {"layers": 3, "columns": 6, "rows": 6}, "system": {"users": 4, "antennas": 4}}
SCENARIOS = {
    "joint": {"solver.effort": "thorough", "solver.iterations": 20, "run.seed": 77},
    "ao": {"solver.method": "ao", "solver.iterations": 1},
    "ao-refit": {"solver.method": "ao-refit", "solver.iterations": 1, "system.user_antennas": 2},
    "ga": {"solver.method": "ga", "solver.iterations": 1, "surface.mobility": "grouped"},
    "learned": PAPER | {"solver.init": "learned"},
    "dipoles": {"surface.atom": "dipole", "surface.phase_bits": 2, "channel.scattering": "frozen"},
    "nulls": {"system.precoding": "per-antenna", "surface.mobility": "ports"},
    "robust": {
        "solver.csi": "robust",
        "channel.estimation_nmse": 0.1,
        "solver.objective": "max-min",
    },
    "band": {"system.subcarriers": 2, "system.listeners": 1, "solver.objective": "secrecy"},
    "shared": {"solver.shared": "PT", "solver.effort": "quick", "solver.order": "PT"},
}


def scenario(name):
    return small(solver__iterations=12, run__drops=2, channel__waves=4).replace(SCENARIOS[name])


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


MODES = {
    "float64": lambda: default_dtype(torch.float64),
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "no_grad": torch.no_grad,
    "meta": lambda: torch.device("meta"),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["joint", "ao", "ao-refit", "learned", "band"])
@pytest.mark.sampled(5)
def test_solve_and_run_are_the_same_under_the_callers_modes(name, mode):
    config = scenario(name)
    with MODES[mode]():
        solved, folder = fs.solve(config, fs.draw_channels(config).copy()), fs.run(config)["folder"]
    expected = fs.solve(config).sum_rate
    assert torch.equal(solved.sum_rate, expected)
    assert torch.equal(fs.load_run(folder)[1].sum_rate, expected)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "shared")) for n in SCENARIOS]
)
def test_nothing_is_computed_in_the_default_precision(name):
    class NoHalves(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            given = (x for x in tree_leaves(args) if isinstance(x, torch.Tensor) and x.dim())
            converts = func in (torch.ops.aten._to_copy.default, torch.ops.aten.detach.default)
            makes = name == "learned" and func in (
                torch.ops.aten.fill_.Scalar,
                torch.ops.aten.zero_.default,
            )
            assert converts or makes or all(x.dtype != torch.bfloat16 for x in given), func
            return func(*args, **(kwargs or {}))

    with default_dtype(torch.bfloat16), NoHalves():
        assert fs.solve(scenario(name)).ok.all()


def test_the_median_snr_is_drawn_a_chunk_at_a_time(monkeypatch):
    sizes, draw = [], report.draw_channels
    monkeypatch.setattr(
        report, "draw_channels", lambda c, n, **k: sizes.append(n) or draw(c, n, **k)
    )
    config = small(solver__method="mrt", system__user_antennas=64, run__drops=7)
    medians = [fs.run(config.replace({"run.chunk": n}), f"{n}")["problem"] for n in (3, 7)]
    assert sizes == [3, 3, 1, 7] and medians[0] == pytest.approx(medians[1])


@pytest.mark.parametrize(
    "name", ["_len_torch_dispatch_stack", "_are_functorch_transforms_active", "_is_tracing"]
)
def test_the_twins_run_if_a_private_function_of_torch_is_gone(monkeypatch, name):
    class Without:
        def __getattr__(self, attribute):
            if attribute == name:
                raise AttributeError(attribute)
            return (
                self
                if attribute == "_C"
                else getattr(torch._C if attribute[0] == "_" else torch, attribute)
            )

    config = scenario("joint").replace({"solver.precision": "float64", "solver.start": "home"})
    expected = fs.solve(config).sum_rate
    for module in ("torchfsim.kernels.loop", "torchfsim.records"):
        monkeypatch.setattr(f"{module}.torch", Without())
    assert not loop.can_fuse()
    torch.testing.assert_close(fs.solve(config).sum_rate, expected, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_where_executable_memory_is_denied_the_twins_run():
    deny = (
        "import ctypes, sys; denied = ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) == 0"  # PR_SET_MDWE
    )
    if (
        sys.platform != "linux"
        or subprocess.run([sys.executable, "-c", f"{deny}; assert denied"]).returncode
    ):
        pytest.skip("this system cannot deny executable memory")
    code = f"from torchfsim.cli import main; {deny}; sys.exit(main(sys.argv[1:]))"
    words = ["solve", *map(str, QUICK_FLAGS), "--solver.iterations", "2", "--solver.start", "home"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert done.returncode == 0 and "loops are not used" in done.stderr


def test_cached_code_is_tied_to_its_name_and_to_numbas_settings(monkeypatch, tmp_path):
    def name():
        cache.fingerprint.cache_clear()
        return cache._file_name("hop.forward", "real[B]", "float32")

    with monkeypatch.context() as patch:
        usual = name()
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
        assert name() == usual
        patch.setenv("NUMBA_BOUNDSCHECK", "1")
        assert name() != usual
        disk_cache.write("one", b"code")
        (tmp_path / "torchfsim/other").write_bytes((tmp_path / "torchfsim/one").read_bytes())
        assert disk_cache.read("one") == b"code" and disk_cache.read("other") is None
    assert name() == usual


TURNS_TF32_ON = {
    "allow_tf32": "torch.backends.cuda.matmul.allow_tf32 = True",
    "precision": "torch.set_float32_matmul_precision('medium')",
    "fp32_precision": "torch.backends.cuda.matmul.fp32_precision = 'tf32'",
}


@pytest.mark.parametrize("way", TURNS_TF32_ON)
def test_tf32_is_off_within_a_solve_and_restored_after_it(fresh_registry, way):
    products = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    seen = []

    def method(config, channels, start):
        seen.append(torch.backends.cuda.matmul.allow_tf32)
        return start

    fs.register_method("watching", method)
    try:
        exec(TURNS_TF32_ON[way])
        before = [each.fp32_precision for each in products]
        fs.solve(small(solver__method="watching"))
        assert seen == [False] and before[0] == "tf32"
        assert [each.fp32_precision for each in products] == before
        assert way == "fp32_precision" or torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
        for each in products:
            each.fp32_precision = "none"


def test_a_cuda_build_prefers_cusolver_only_within_a_solve(monkeypatch):
    chosen = ["Default"]

    def choose(name=None):
        if name:
            chosen.append(name.capitalize())
        return types.SimpleNamespace(name=chosen[-1])

    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.backends.cuda, "preferred_linalg_library", choose)
    fs.solve(small(solver__method="zf"))
    assert chosen == ["Default", "Cusolver", "Default"]
