"""Cores, code pages, locks and installations."""

import errno
import importlib.metadata
import json
import os
import signal
import subprocess
import sys
import threading
import time
import tomllib
import zipfile
from pathlib import Path
from unittest.mock import Mock

import filelock
import psutil
import pytest
import torch
from packaging.requirements import Requirement
from truth import QUICK_FLAGS, SMALL_FLAGS, small, wait_for

import torchfsim as fs
from torchfsim import machine
from torchfsim.errors import is_out_of_memory
from torchfsim.files import disk
from torchfsim.runs.execution import cores, sizing, task
from torchfsim.sdp import layers
from torchfsim.studies import doctor

ROOT = Path(__file__).parents[2]
TWO_CORES = os.environ | {"OMP_NUM_THREADS": "2"}
LONG = [*SMALL_FLAGS, "--solver.method", "ga", "--drops", 320, "--chunk", 8]
needs_two = pytest.mark.skipif(len(psutil.Process().cpu_affinity()) < 2, reason="needs two cores")


def helpers(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "LokyProcess" in " ".join(child.cmdline())]


def test_the_cores_follow_the_affinity_and_the_thread_setting(monkeypatch):
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: [0, 4, 5])
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    assert [cores.process_count(seconds, 0) for seconds in (1, 9, 1000)] == [1, 2, 3]
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert cores.process_count(1000, 0) == 2


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"cpu.max": "200000 100000", "memory.max": 2**40}),
        (
            "0::/slurm/job",
            {"slurm/job/cpu.max": "max 100000", "slurm/job/memory.max": "max"}
            | {"slurm/cpu.max": "150000 100000", "slurm/memory.max": 2**40},
        ),
        (
            "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a",
            {"cpu,cpuacct/cpu.cfs_quota_us": 200000, "cpu,cpuacct/cpu.cfs_period_us": 100000}
            | {"memory/memory.limit_in_bytes": 2**40},
        ),
    ],
)
def test_a_container_gets_only_its_own_cores_and_memory(monkeypatch, tmp_path, membership, files):
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: list(range(64)))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 32)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: Mock(total=2**45, available=2**45))
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "member")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    assert cores.process_count(1e6, 0) == 32
    for name, text in (files | {"member": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    assert cores.process_count(1e6, 0) == 2 and cores.process_count(1e6, 2**36) == 1
    assert machine.total_memory(torch.device("cpu")) == 2**40


def test_helpers_change_no_result_and_leave_the_threads_as_they_were(monkeypatch):
    config, here, solve = small(run__drops=12, run__chunk=2), [], task.Task.solve
    alone, threads = fs.solve(config), torch.get_num_threads()
    monkeypatch.setattr(sizing, "process_count", lambda *_: 2)
    monkeypatch.setattr(task.Task, "solve", lambda *given: here.append(1) or solve(*given))
    assert torch.equal(fs.solve(config).sum_rate, alone.sum_rate) and 0 < len(here) < 6
    assert torch.get_num_threads() == threads


class Hoard:
    """Work that leaves its process 200 MB larger, as freed memory that glibc keeps does."""

    def solve_remotely(self):
        sys.__dict__.setdefault("hoard", []).append(b"x" * 200_000_000)
        time.sleep(1.1)  # loky looks at the memory once a second
        return os.getpid()


@pytest.mark.slow
def test_a_helper_that_grows_is_not_taken_for_leaking():
    with cores.Cores(2) as pool:
        pool.start()
        seen = {pool._helpers.submit(cores._solve, Hoard()).result() for _ in range(3)}
    assert len(seen) == 1


@needs_two
def test_a_helper_takes_item_after_item_while_this_process_is_busy(tmp_path):
    class Mark:
        def __init__(self, number):
            self.path = tmp_path / str(number)

        def solve_remotely(self):
            self.path.touch()
            return os.getpid()

    def here(_):
        began = time.monotonic()
        while not marks[-1].path.exists() and time.monotonic() < began + 60:
            time.sleep(0.02)
        return "here"

    marks = [Mark(number) for number in range(4)]
    with cores.Cores(2) as pool:
        answers = dict(pool.map(marks, here))
    assert [answers[mark] == "here" for mark in marks] == [True, False, False, False]


@pytest.mark.parametrize("victim", ["helper", "parent", "ctrl-c"])
@pytest.mark.slow
def test_no_death_loses_a_drop_or_leaves_a_helper_behind(spawn, victim):
    words = ["solve", *LONG, "--solver.iterations", 8, "--out", "run"]
    process = spawn(*words, env=TWO_CORES, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL))
    wait_for(lambda: any(Path("run").glob("chunks/*.npz")), process)
    (helper,) = helpers(process)
    if victim == "ctrl-c":
        os.killpg(process.pid, signal.SIGINT)
    else:
        os.kill(helper.pid if victim == "helper" else process.pid, signal.SIGKILL)
    err = process.communicate()[1]
    wait_for(lambda: not helper.is_running() or helper.status() == psutil.STATUS_ZOMBIE)
    assert "Traceback" not in err
    if victim == "helper":
        assert "a helper process died" in err and len(fs.load_run("run")[1]) == 320
    assert victim != "ctrl-c" or err.endswith("interrupted; the same command resumes\n")


def test_the_chunk_can_change_for_the_drops_that_remain_and_the_device_is_named(cli):
    words = ["solve", *QUICK_FLAGS, "--drops", 12, "--out", "run"]
    assert "device         cpu" in cli(*words, "--chunk", 4)[1]
    whole, kept = fs.load_run("run")[1], Path("run/chunks/000000008.npz").read_bytes()
    Path("run/chunks/000000004.npz").unlink()
    assert cli(*words, "--chunk", 3)[0] == 0
    assert [int(path.stem) for path in sorted(Path("run").glob("chunks/*"))] == [0, 4, 7, 8]
    assert Path("run/chunks/000000008.npz").read_bytes() == kept
    torch.testing.assert_close(fs.load_run("run")[1].sum_rate, whole.sum_rate, atol=1e-3, rtol=0)
    assert json.loads(Path("run/run.json").read_text())["devices"] == ["cpu"]
    assert json.loads(Path("run/summary.json").read_text())["device"] == "cpu"


def test_solve_draws_a_chunk_at_a_time(monkeypatch):
    sizes, draw = [], task.draw_channels
    monkeypatch.setattr(task, "draw_channels", lambda c, n, **k: sizes.append(n) or draw(c, n, **k))
    assert len(fs.solve(small(solver__iterations=0, run__drops=7, run__chunk=3))) == 7
    assert sizes == [3, 3, 1]


def test_settings_can_be_piped_under_a_windows_code_page():
    words, env = [sys.executable, "-m", "torchfsim", "settings"], {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(words, capture_output=True, env=os.environ | env, check=True)
    assert "Area of an atom, in lambda²" in done.stdout.decode("cp1252")


def test_windows_words_for_no_memory_are_understood():
    assert is_out_of_memory(RuntimeError("[enforce fail] DefaultCPUAllocator: not enough memory"))
    assert not is_out_of_memory(RuntimeError("shapes do not match"))


def test_without_flock_a_stale_lock_is_named(cli, refused, monkeypatch):
    class NoFlock(filelock.SoftFileLock):
        def acquire(self, **_):
            raise NotImplementedError

    monkeypatch.setattr(disk, "FileLock", NoFlock)
    words = ["solve", *QUICK_FLAGS, "--drops", 1, "--out", "run"]
    held = disk.lock_folder(Path("run"), "run.json", "run")
    assert refused(*words).endswith(".soft-lock")
    held.release()
    assert cli(*words)[0] == 0


def test_on_nfs_without_a_lock_daemon_a_folder_is_still_locked(cli, refused, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", flock)
    words = ["solve", *SMALL_FLAGS, "--solver.method", "zf", "--drops", 1, "--out", "run"]
    held = disk.lock_folder(Path("run"), "run.json", "run")
    assert "another process is writing" in refused(*words)
    held.release()
    assert cli(*words)[0] == 0


def test_a_reader_that_holds_a_file_as_on_windows_only_delays_its_writing(monkeypatch):
    replace, refusals = os.replace, [3]

    def held(source, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    Path("file").write_text("old")
    monkeypatch.setattr(os, "replace", held)
    disk.write_text(Path("file"), "new")
    assert Path("file").read_text() == "new"
    monkeypatch.setattr(disk, "_REPLACE_PATIENCE_S", 0.1)
    refusals[0] = 1000
    with pytest.raises(PermissionError):
        disk.write_text(Path("file"), "newer")
    assert os.listdir() == ["file"] and Path("file").read_text() == "new"


def test_without_its_wheel_diffcp_is_left_out_and_ao_says_what_to_add(cli, refused, monkeypatch):
    needs = map(
        Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    )
    for need in needs:
        assert need.name != "numpy" or "2.1.0" in need.specifier  # Colab has loaded its own
        for place in ({"sys_platform": "win32"}, {"python_version": "3.14"}):
            needed = not need.marker or need.marker.evaluate(place)
            assert need.name == "numba" or needed != (need.name in ("diffcp", "cvxpylayers"))
    monkeypatch.setattr(layers, "find_spec", lambda name: None)
    remedy = '/my env/bin/python" -m pip install --no-deps "cvxpylayers'
    monkeypatch.setattr(sys, "executable", "/my env/bin/python")
    assert remedy in refused("solve", "--out", "run")
    assert not Path("run").exists() and cli("solve", *QUICK_FLAGS, "--drops", 1)[0] == 0
    monkeypatch.setattr(layers, "find_spec", lambda name: name != "diffcp")
    assert 'pip install "diffcp' in refused("solve", "--solver.sdp", "scs")


def test_an_unpacked_wheel_trains_and_runs_ao_without_diffcp(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall("site")
    assert sorted(os.listdir("site"))[0] == "torchfsim" and len(os.listdir("site")) == 2
    flags = [*map(str, SMALL_FLAGS), "--run.compile", "never", "--solver.start", "home"]
    training = ["--train.steps", "2", "--train.width", "4", "--train.validation_drops", "4"]
    training += ["--solver.work", "1"]
    program = (
        "import sys; sys.path.insert(0, 'site'); sys.modules['diffcp'] = None\n"
        "import torchfsim.cli as cli; assert 'site' in cli.__file__\n"
        f"assert not cli.main(['train', *{training}, *{flags}])\n"
        f"assert not cli.main(['solve', '--solver.iterations', '1', '--drops', '1', *{flags},\n"
        "    '--solver.init', 'runs/train/best.safetensors'])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_doctor_passes_here_and_tells_what_to_do_about_a_failure(cli, monkeypatch):
    monkeypatch.setattr(doctor, "METHODS", ["ao", "zf"])
    code, out, _ = cli("doctor", "--device", "cpu")
    assert code == 0 and "All checks passed" in out and torch.__version__ in out
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setattr(doctor, "_nvidia_card", lambda: "Some GPU")
    monkeypatch.setattr(doctor, "_check_helper_process", lambda: "")
    monkeypatch.setitem(doctor._ROUTINES, "inverses", lambda x: x * len(x))
    code, out, err = cli("doctor")
    assert code == 1 and "2 checks failed" in err
    assert "Some GPU, but this PyTorch is a CPU build" in out and "inverses is wrong" in out


def test_without_a_gpu_a_report_is_refused(refused, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(doctor, "_nvidia_card", lambda: "")
    assert "checks a GPU, and PyTorch sees none" in refused("doctor", "--report", "report.txt")
    assert not Path("report.txt").exists()


def test_no_queue_thread_outlives_the_helpers(monkeypatch):
    from loky.backend.queues import Queue

    feed, before = Queue._feed, set(threading.enumerate())
    monkeypatch.setattr(Queue, "_feed", staticmethod(lambda *x: (feed(*x), time.sleep(0.3))))

    def feeding():
        return "QueueFeederThread" in {t.name for t in set(threading.enumerate()) - before}

    with cores.Cores(2) as pool:
        pool.start()
        wait_for(feeding)
    assert not feeding()


def test_the_version_is_that_of_the_package_and_the_citation(cli):
    assert importlib.metadata.version("torchfsim") == fs.__version__
    assert f"version: {fs.__version__}" in (Path(__file__).parents[2] / "CITATION.cff").read_text()
    assert cli("--version")[1] == f"torchfsim {fs.__version__}\n"
