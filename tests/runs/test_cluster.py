"""Real worker processes, all on 127.0.0.1."""

import logging
import os
import signal
import socket
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import QUICK_FLAGS, SMALL_FLAGS, small, wait_for

import torchfsim as fs
from torchfsim.runs.execution import cluster


@pytest.mark.slow
def test_killing_a_worker_loses_no_drop_and_repeats_none(cli, spawn):
    words = ["solve", *SMALL_FLAGS, "--solver.method", "wmmse", "--drops", 240, "--chunk", 4]
    process = spawn(*words, "--workers", 2, "--out", "many")
    wait_for(lambda: len(list(Path("many").glob("chunks/*.npz"))) >= 3, process)
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    listening = {
        c.laddr.ip for member in family for c in member.net_connections() if c.status == "LISTEN"
    }
    workers = [member for member in family if "spawn_main" in " ".join(member.cmdline())]
    assert listening == {"127.0.0.1"} and len(workers) == 2
    os.kill(workers[0].pid, signal.SIGKILL)
    assert not Path("many/summary.json").exists()
    err = process.communicate()[1]
    assert process.returncode == 0 and "Traceback" not in err, err
    assert cli(*words, "--out", "one")[0] == 0
    many, one = (
        np.loadtxt(f"{name}/results.csv", delimiter=",", skiprows=1, usecols=(0, 1))
        for name in ("many", "one")
    )
    assert many[:, 0].tolist() == list(range(240))
    np.testing.assert_allclose(many[:, 1], one[:, 1], atol=0.05)


@pytest.mark.slow
def test_ctrl_c_ends_the_workers_without_a_traceback(spawn):
    words = ["solve", *SMALL_FLAGS, "--solver.method", "zf", "--drops", 4000, "--chunk", 4]
    words += ["--workers", 1, "--out", "run"]
    process = spawn(*words, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_for(lambda: any(Path("run").glob("chunks/*.npz")), process)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate()[1] == "interrupted; the same command resumes\n"
    assert process.returncode == 130


def forbid(folder):
    """On a worker: make the client's files unreadable, as on a machine that does not share them."""
    import sys

    def hook(event, arguments):
        if event == "open" and str(arguments[0]).startswith(folder):
            raise PermissionError(arguments[0])

    sys.addaudithook(hook)


@pytest.mark.slow
def test_an_existing_cluster_needs_none_of_our_files(tmp_path):
    np.savez("channels.npz", **fs.draw_channels(small(), 6, seed=5).tensors())
    np.savez("start.npz", phases=np.random.default_rng(0).uniform(0, 6, (6, 2, 9)))
    files = {"run__channels": tmp_path / "channels.npz", "solver__init": tmp_path / "start.npz"}
    config = small(run__drops=6, run__chunk=2, solver__iterations=0, **files)
    Path("sweep.toml").write_text("[grid]\nsystem.power_dbm = [0, 10]")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, silence_logs=logging.ERROR, **options
        ) as existing,
        distributed.Client(existing) as client,
    ):
        client.run(forbid, str(tmp_path))
        with pytest.raises(PermissionError):
            client.submit(open, str(tmp_path / "channels.npz")).result()
        fs.run(config, "run", scheduler=existing.scheduler_address)
        settings = {key: value for key, value in config.model_dump().items() if key != "system"}
        rows = fs.sweep(
            "sweep.toml",
            "study",
            settings | {"system": {"users": 2, "antennas": 2}},
            scheduler=existing.scheduler_address,
        )
        assert len(client.nthreads()) == 1
    torch.testing.assert_close(fs.load_run("run")[1].sum_rate, fs.solve(config).sum_rate)
    assert [row["drops"] for row in rows] == [6, 6] and rows[1]["difference_low"] > 0


def test_a_scheduler_that_does_not_answer_is_named(refused, monkeypatch):
    monkeypatch.setitem(cluster._DASK_SETTINGS, "distributed.comm.timeouts.connect", "1s")
    with socket.socket() as closed:  # ours, bound but not listening
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert f"cannot reach the scheduler at {address}" in refused(
            "solve", *QUICK_FLAGS, "--scheduler", address
        )


def test_each_worker_gets_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    specs = cluster._worker_specs(3, "auto", "scratch").values()
    names = [spec["options"]["env"]["TORCHFSIM_DEVICE"] for spec in specs]
    assert names == ["cuda:0", "cuda:1", "cuda:0"]
    monkeypatch.setenv("TORCHFSIM_DEVICE", names[1])
    assert cluster._on_this_worker(fs.Config()).run.device == "cuda:1"


def test_without_its_last_worker_a_run_says_so_and_gives_up_with_its_chunks(monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_S", 0.125)
    monkeypatch.setattr(cluster, "_GIVE_UP_S", 1)
    config = small(solver__method="zf", run__drops=40, run__chunk=2)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as existing:

        def end_the_worker(done, total):
            if done:
                existing.scale(0)
                wait_for(lambda: not existing.scheduler_info["workers"])

        said = pytest.warns(fs.FsimWarning, match="no worker left; waiting")
        with said, pytest.raises(fs.RunError, match="finished chunks are kept"):
            fs.run(config, "run", scheduler=existing.scheduler_address, progress=end_the_worker)
    assert 0 < len(list(Path("run").glob("chunks/*.npz"))) < 20
    assert fs.run(config, "run")["solved"] == 40


def test_a_workers_iterations_reach_tensorboard_while_it_solves(fresh_registry):
    folder = Path("run").absolute()

    def waiting(config, channels, start, report):
        report(start)
        wait_for(lambda: b"first_chunk" in b"".join(map(Path.read_bytes, folder.glob("*/events*"))))
        return start

    fs.register_method("waiting", waiting)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    local |= {"worker_dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as existing:
        fs.run(small(solver__method="waiting"), folder, scheduler=existing.scheduler_address)
    curve = EventAccumulator("run/tensorboard").Reload().Scalars("first_chunk/sum_rate/mean")
    assert [event.step for event in curve] == [-1, 0, 1, 2]
