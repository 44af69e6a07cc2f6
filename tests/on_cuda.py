"""Whole jobs on CUDA against the CPU. ``test_cuda.py`` runs these in a process of their own."""

import json
import pickle
import re
import runpy
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import stand_in
import torch
from torchfsim.train.built_in import train
from torchfsim.train.settings import BuiltInTraining
from truth import SMALL_FLAGS, small

import torchfsim as fs
from torchfsim import algebra
from torchfsim.files.formats.checkpoints import read_checkpoint
from torchfsim.kernels import switch
from torchfsim.runs import refining
from torchfsim.runs.execution.sizing import Load
from torchfsim.search.effort import Calibration
from torchfsim.solvers.setup import effort, layouts, preparation, shared
from torchfsim.studies import doctor
from torchfsim.studies.gpu_report import agreement, measurements, report
from torchfsim.train import validation

pytestmark = pytest.mark.filterwarnings("ignore::torchfsim.FsimWarning")
DEVICES = ("cpu", "cuda")


@pytest.mark.parametrize(("method", "iterations"), [("ao", 2), ("ao-refit", 2), ("joint", 12)])
def test_a_run_and_its_export_agree_with_the_cpu(cli, monkeypatch, method, iterations):
    """So few steps in double precision cannot turn the rounding into another design."""
    flags = [*SMALL_FLAGS, "--solver.method", method, "--solver.iterations", iterations]
    flags += ["--solver.precision", "float64"] if method == "joint" else []
    for device in DEVICES:
        assert cli("solve", *flags, "--drops", 3, "--device", device, "--out", device)[0] == 0
        assert cli("export", device, f"{device}.npz")[0] == 0
        assert json.loads(Path(device, "summary.json").read_text())["device"].startswith(device)
        assert next(Path(device).glob("tensorboard/*convergence")).stat().st_size > 1000
    cpu, cuda = (np.load(f"{device}.npz") for device in DEVICES)
    assert (cuda["history"][:, -1] > cuda["history"][:, 0] + 1).all()
    np.testing.assert_allclose(cuda["gains"], cpu["gains"], rtol=1e-9)
    np.testing.assert_allclose(cuda["sum_rate"], cpu["sum_rate"], atol=1e-3)
    launched = []
    monkeypatch.setattr(stand_in, "WATCHERS", [lambda *call: launched.append(call[0])])
    found = fs.evaluate(fs.load_config("cuda/config.toml"), "cuda.npz")
    assert found.sum_rate.is_cpu and (launched or torch.version.cuda)
    np.testing.assert_allclose(found.sum_rate, cuda["sum_rate"])
    assert not found.violations


def test_training_agrees_with_the_cpu(cli):
    flags = ["--train.steps", 3, "--train.width", 8, "--train.depth", 1, "--train.batch", 4]
    flags += ["--train.validation_drops", 4, *SMALL_FLAGS]
    for device in DEVICES:
        assert cli("train", *flags, "--device", device, "--out", device)[0] == 0
    cpu, cuda = (read_checkpoint(f"{device}/last.safetensors")[1] for device in DEVICES)
    assert cuda["step"] == 3
    assert cuda["validation_rate"] == pytest.approx(cpu["validation_rate"], abs=0.05)


@pytest.mark.parametrize("kind", ["start", "rates", "link", "shared"])
@pytest.mark.slow
def test_a_users_code_may_hold_tensors_on_the_gpu(fresh_registry, monkeypatch, kind):
    def solved(device):
        held = torch.tensor([1.0, 2.0], dtype=torch.float64, device=device)
        fs.register_objective("rates", lambda rates: rates @ held)
        fs.register_objective("link", lambda link: link.rates @ held, of="link")
        fs.register_start(
            "own", lambda _, channels: fs.Design(held[:, None] * channels.gains[:, :, :9].angle())
        )
        settings = {
            "start": {"solver.init": "own"},
            "shared": {"solver.objective": "rates", "solver.shared": "PT", "solver.order": "PT"},
        }.get(kind, {"solver.objective": kind})
        config = small(run__device=device, run__drops=2, solver__effort="quick")
        return fs.solve(config.replace(settings)).objective

    for name, value in {"_SAMPLE": 4, "_REFERENCE_WORK": 1}.items():
        monkeypatch.setattr(effort, name, value)
    monkeypatch.setattr(preparation, "calibrate", effort.calibrate)
    monkeypatch.setattr(shared, "_ROUNDS", {"PT": [shared.SharedRound(4, 3, layouts.SHORT_STEPS)]})
    cpu, cuda = map(solved, DEVICES)
    assert cuda.is_cuda
    torch.testing.assert_close(cuda.cpu(), cpu, rtol=0.02, atol=0)


def test_channels_that_stay_on_the_cpu_beside_a_gpu_are_named():
    config = small(run__device="auto", solver__method="mmse")
    with pytest.warns(fs.FsimWarning, match="the GPU is not used"):
        assert fs.solve(config, fs.draw_channels(config)).sum_rate.is_cpu
    with warnings.catch_warnings(action="error"):
        assert fs.solve(config).sum_rate.is_cuda
        assert fs.solve(config, fs.draw_channels(config, device="cuda")).sum_rate.is_cuda
        assert fs.solve(config.replace({"run.device": "cpu"}), fs.draw_channels(config)).ok.all()


def test_paths_on_the_gpu_may_come_with_numpy_arrays():
    zenith, valid = torch.tensor([[1.5, 1.6], [1.4, 1.7]]), np.array([[1, 1], [1, 0]], bool)
    cpu, cuda = (
        fs.plane_waves(
            zenith.to(at), zenith.numpy(), zenith.to(at), valid=valid, delays=valid / 1e9
        )
        for at in DEVICES
    )
    assert cuda.gains.is_cuda and cuda.delays.is_cuda
    torch.testing.assert_close(cuda.gains.cpu(), cpu.gains)


def test_the_eigenvalue_workspace_fits_the_gpus_memory(monkeypatch):
    sizes, eigvalsh = [], torch.linalg.eigvalsh
    monkeypatch.setattr(torch.linalg, "eigvalsh", lambda x: sizes.append(len(x)) or eigvalsh(x))
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (4 << 30, 4 << 30))
    found = algebra.eigenvalues(torch.eye(3, device="cuda").expand(16_000, 3, 3))
    assert sum(sizes) == 16_000 and (found.cpu() == 1).all()
    assert max(sizes) * 4.4e9 / 16_000 < (4 << 30) / 8


@pytest.mark.slow
def test_maximise_and_the_stack_run_on_the_datas_device():
    config = small(surface__columns=2, surface__rows=1, surface__mobility="patch")

    def function(positions, phases, q, share, users):
        channel = users @ fs.transfer(config, positions, phases)
        return (channel @ q[..., None]).abs().square().sum((1, 2)).log() + share

    variables = {"positions": fs.sets.Layout(config), "phases": fs.sets.Phases(2, 2, bits=2)}
    variables |= {"q": fs.sets.PowerLimit(2), "share": fs.sets.Interval(0, 1)}
    users = fs.Random(0, torch.arange(2)).complex_normal("users", 1, 2)
    options = {"constraints": lambda share: 0.5 - share, "shared": ["share"], "work": 1}
    cpu, cuda = (
        fs.maximise(function, variables, {"users": users.to(device)}, **options)
        for device in DEVICES
    )
    assert cuda.objective.is_cuda and cuda.values["positions"].is_cuda
    torch.testing.assert_close(cuda.objective.cpu(), cpu.objective, atol=0.05, rtol=0)

    stack, points = fs.nn.Stack(config), torch.tensor([[0.0, 1.0, 0.0]])
    field = stack(points=points).detach()
    found = stack.to("cuda")(points=points.to("cuda"))
    found.abs().sum().backward()
    stack.project()
    assert found.is_cuda and stack.positions.grad.is_cuda
    torch.testing.assert_close(found.cpu(), field, atol=0, rtol=1e-3)


@pytest.mark.parametrize("kind", [fs.sets.Interval(0, [1, 2], 2), fs.sets.PowerLimit(2, watts=3)])
def test_a_set_uploads_its_limits_once(monkeypatch, kind):
    uploads = []

    def watch(operator, args, kwargs, result):
        if any(isinstance(x, torch.Tensor) and x.is_cpu and x.dim() for x in args):
            uploads.append(operator)

    free = torch.ones(3, *kind.shape, device="cuda")
    monkeypatch.setattr(stand_in, "WATCHERS", [watch])
    first = kind.value(free)
    assert uploads or not isinstance(free, stand_in.OnDevice)  # a real GPU reports none
    uploads.clear()
    kind.free(kind.value(free))
    assert not uploads
    torch.testing.assert_close(pickle.loads(pickle.dumps(kind)).value(free.cpu()), first.cpu())


@pytest.mark.slow
def test_far_moves_and_the_choice_of_streams_run_there(monkeypatch):
    monkeypatch.setattr(preparation, "calibrate", lambda _: [Calibration(2, 0, 0, 1, True, True)])
    band = {"system__subcarriers": 2, "system__bandwidth_mhz": 50, "solver__start": "home"}
    config = small(**band, surface__columns=2, surface__rows=1, run__drops=2)
    cpu, cuda = (fs.solve(config.replace({"run.device": each})).sum_rate for each in DEVICES)
    torch.testing.assert_close(cuda.cpu(), cpu, rtol=0.05, atol=0)


@pytest.mark.parametrize(
    ("method", "launches", "waits"), [("ao", 11_500, 100), ("ao-refit", 6500, 45)]
)
def test_an_iteration_asks_little_of_a_gpu(monkeypatch, method, launches, waits):
    """The ceilings are about a quarter above the counts."""
    counts = gpu_counts()
    monkeypatch.setattr(stand_in, "WATCHERS", [counts])
    fs.solve(small(solver__method=method, solver__iterations=1, run__device="cuda"))
    assert counts.launches <= launches and counts.waits <= waits


two_gpus = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")


@two_gpus
def test_the_stand_in_keeps_its_two_gpus_apart():
    first, second = torch.ones(2, device="cuda"), torch.ones(2, device="cuda:1")
    with pytest.raises(RuntimeError, match="same device"):
        first + second
    assert (first.to(second) + second).device == torch.device("cuda", 1)
    with torch.cuda.device(1):
        assert torch.ones(1, device="cuda").device.index == 1
        assert pickle.loads(pickle.dumps(first)).device.index == 0


@two_gpus
def test_a_run_on_one_of_several_gpus_says_how_to_use_them_all(cli):
    words = ["solve", *SMALL_FLAGS, "--solver.method", "zf", "--drops", 1, "--device"]
    assert f"--workers {torch.cuda.device_count()}" in cli(*words, "auto")[2]
    assert "--workers" not in cli(*words, "cuda:1")[2]


@two_gpus
@pytest.mark.parametrize("method", ["ao-refit", "joint"])
def test_on_the_second_gpu_a_users_cuda_means_that_gpu(fresh_registry, method):
    def start(config, channels):
        return fs.Design(channels.gains[:, :, :9].angle() * torch.ones(9, device="cuda"))

    fs.register_start("own", start)
    config = small(solver__init="own", solver__method=method, solver__iterations=1)
    found = fs.solve(config.replace({"run.device": "cuda:1"}))
    assert found.ok.all() and found.phases.device.index == 1 and torch.cuda.current_device() == 0


def test_under_a_gpu_the_set_up_of_a_users_code_stays_in_this_process(fresh_registry):
    fs.register_objective("own", lambda rates: rates.sum(1))
    own = small(solver__objective="own")
    assert Load.of_setup(own, on_cpu=True).portable and Load.of_setup(small(), False).portable
    assert not Load.of_setup(own, on_cpu=False).portable


USERS_MODULE = """
import torch, torchfsim as fs
torch.manual_seed(0)
NETWORK = torch.nn.Linear(2, 2, dtype=torch.float64).to("cuda")
GPU = torch.device("cuda:0")

def start(config, channels):
    features = channels.gains[:, :, :9].angle().mT + torch.zeros(2, device=GPU)
    return fs.Design(NETWORK(features).mT + torch.zeros(9, device="cuda"))
"""
USERS_SCRIPT = """
import stand_in; stand_in.pytest_configure()
import torchfsim as fs, mine, truth

if __name__ == "__main__":
    fs.register_start("mine", mine.start)
    config = truth.small(solver__init="mine", solver__method="mmse", run__device="auto")
    config = config.replace({"run.drops": 12, "run.chunk": 1})
    fs.run(config, "both", workers=2)
    fs.run(config, "one")
"""


@two_gpus
def test_a_users_network_works_on_the_gpu_of_each_worker():
    Path("mine.py").write_text(USERS_MODULE)
    Path("script.py").write_text(USERS_SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    devices = json.loads(Path("both/summary.json").read_text())["device"]
    assert "cuda:0" in devices and "cuda:1" in devices
    torch.testing.assert_close(fs.load_run("both")[1].sum_rate, fs.load_run("one")[1].sum_rate)


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_report_runs_its_steps_at_a_tiny_size(monkeypatch, whole):
    tiny = {"surface.columns": 2, "surface.rows": 1, "surface.layers": 1, "system.users": 2}
    for key, value in (tiny | {"run.drops": 2, "channel.waves": 2}).items():
        monkeypatch.setitem(doctor.SMALL, key, value)
    monkeypatch.setattr(doctor, "chunk_size", lambda *_: 4)
    monkeypatch.setitem(doctor._SHORT, "solver.iterations", 1)
    monkeypatch.setitem(agreement._BRIEF, "solver.iterations", 2)
    monkeypatch.setattr(switch, "_FAILURES", ["the stand-in has no compiler"])
    if not whole:  # ao-refit stands for ao, and mmse for the other baselines
        monkeypatch.setattr(report, "METHODS", ["mmse"])
        for module in (report, measurements):
            monkeypatch.setattr(module, "TUNED_METHODS", ["joint", "ao-refit"])
    config = fs.Config(**tiny, solver={"iterations": 1, "work": 1}, run={"device": "cuda"})
    sizes = measurements.Sizes(batches=(2, 3), profiled_drops=2, recipe_steps=2, iterations=1)
    for finding in report.write_report(config, Path("report.txt"), sizes):
        assert Path("report.txt").read_text().splitlines()[-1] == str(finding)
    text = Path("report.txt").read_text()
    assert "FAILED" not in text, text
    for part in (*agreement.FEATURES, "maximise", "training", "bit for bit", "profile ao-refit"):
        assert part in text
    assert re.search(r"3 drops: .* the recipe's speed; peak 0\.\d*[1-9]", text)


def test_a_step_of_the_report_that_fails_or_hangs_does_not_stop_the_others(cli, monkeypatch):
    def failing(seconds):
        yield "before"
        raise RuntimeError("CUDA error: something")

    def hanging(seconds):
        time.sleep(60)
        yield "too late"

    steps = [report.ReportStep("first", failing, 1), report.ReportStep("second", hanging, 1)]
    steps.append(report.ReportStep("third", lambda seconds: ["fine"], 1000))
    monkeypatch.setattr(report, "_steps", lambda *_: steps)
    monkeypatch.setattr(report.write_report, "__defaults__", (None, 2.0))
    code, out, err = cli("doctor", "--report", "report.txt")
    text = Path("report.txt").read_text()
    assert code == 1 and "2 checks failed" in err and "send it in" in out
    assert re.search(r"before\nFAILED first .*something.*\n.*on_cuda.py:\d+\nFAILED second", text)
    assert "cut off" in text and "fine" in text and "too late" not in text
    Path("thesis.tex").write_text("mine")
    assert cli("doctor", "--report", "thesis.tex")[0] == 2
    assert Path("thesis.tex").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:.*a larger share")
@pytest.mark.slow
def test_shards_are_merged_and_refined(monkeypatch):
    monkeypatch.setattr(refining, "_MOST_WORK", 2)
    config = small(solver__work=1, run__device="cuda")
    for number in (1, 2):
        fs.run(config, "array", shard=(number, 2))
    before = fs.merge("array", "merged")
    after = fs.refine("merged", "refined", worst=0.5)
    assert after["device"].startswith("cuda") and after["mean_sum_rate"] > before["mean_sum_rate"]


def gpu_counts():
    script = Path(__file__).parents[1] / "scripts/benchmarks/gpu_counts.py"
    return runpy.run_path(script)["Counts"]()


class Turn(torch.nn.Module):
    """Each atom of the last layer turns by a learnt mix of the users' channels."""

    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.tensor([[1.0, 0.2], [0.2, 1]]))

    def forward(self, config, channels):
        grid = fs.project(config, self.mix.new_zeros(1, 2, 9, 3))
        users = fs.last_layer_channel(config, channels, grid).sgn().sum(1)
        x, y = (torch.view_as_real(users) @ self.mix).unbind(-1)
        return fs.Design(torch.stack([torch.zeros_like(x), y.atan2(x)], 1), grid)


@pytest.mark.skipif(torch.version.cuda is not None, reason="the stand-in counts the waits")
@pytest.mark.parametrize("built_in", [False, True])
def test_training_waits_for_the_host_only_to_log_and_to_validate(monkeypatch, built_in):
    counts = gpu_counts()
    waits = []

    def progress(step, _):
        waits.append(counts.waits)

    monkeypatch.setattr(stand_in, "WATCHERS", [counts])
    monkeypatch.setattr(
        validation, "solve", lambda c, h: fs.solve(c.replace({"run.device": "cpu"}), h)
    )
    config = small(run__device="cuda", solver__work=1, channel__waves=4)
    settings = {"steps": 4, "batch": 4, "validation_drops": 4}
    if built_in:
        train(config, BuiltInTraining(width=4, depth=1, **settings), Path("out"), "", progress)
    else:
        network = Turn()
        fs.train.fit(config, network, "out", progress=progress, **settings)
        assert network.mix.is_cuda
    assert waits[0] == waits[1] == waits[2] < waits[3]


def test_the_blocks_have_the_gradient_that_they_have_on_the_cpu():
    def gradient(device):
        config = small(system__power_dbm=0, system__antennas=3, surface__layers=1)
        channels = fs.draw_channels(config, 2, device=device)
        size = torch.ones((), dtype=torch.float64, device=device, requires_grad=True)
        design = fs.Design(torch.zeros(1, 1, 9))
        design = fs.ao.move_atoms(config, channels, design, 0.1 * size.expand(1, 1), refit=True)
        design = fs.ao.update_precoder(config, channels, design, size)
        design = fs.ao.update_phases(config, channels, design, 1, size, refit=True)
        rate = fs.sum_rate(config, channels, design.positions, design.phases, design.precoder)
        assert rate.device.type == device
        return torch.autograd.grad(rate.sum(), size)[0].item()

    assert gradient("cuda") == pytest.approx(gradient("cpu"), rel=1e-3)
