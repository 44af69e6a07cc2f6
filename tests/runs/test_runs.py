import csv
import json
import os
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import QUICK_FLAGS, small, wait_for

import torchfsim as fs

LONG = [*QUICK_FLAGS, "--drops", 160, "--chunk", 4]


def table(folder):
    return Path(folder, "results.csv").read_text()


def chunks(folder):
    return sorted(Path(folder).glob("chunks/*.npz"))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    from torchfsim.cli import main

    folder = tmp_path_factory.mktemp("unbroken")
    assert main(["solve", *map(str, LONG), "--out", str(folder)]) == 0
    return table(folder)


def test_a_run_reports_its_mean_and_its_config_repeats_it(cli):
    code, out, _ = cli("solve", *QUICK_FLAGS, "--drops", 7, "--seed", 3, "--chunk", 3, "--out", "a")
    rows = list(csv.DictReader(table("a").splitlines()))
    rates, summary = (
        [float(row["sum_rate"]) for row in rows],
        json.loads(Path("a/summary.json").read_text()),
    )
    assert code == 0 and [int(row["drop"]) for row in rows] == list(range(7))
    assert summary["ci95"] == pytest.approx(
        scipy.stats.t.interval(0.95, 6, np.mean(rates), scipy.stats.sem(rates))
    )
    assert f"{np.mean(rates):.2f} bit/s/Hz" in out
    assert cli("solve", "a/config.toml", "--out", "b")[0] == 0 and table("b") == table("a")
    config, result = fs.load_run("a")
    assert result.sum_rate.tolist() == rates == fs.solve(config).sum_rate.tolist()


def test_without_out_the_same_command_finds_the_same_folder(cli):
    for seed in (0, 0, 1):
        assert cli("solve", *QUICK_FLAGS, "--drops", 2, "--seed", seed)[0] == 0
    assert len(list(Path("runs").iterdir())) == 2


def test_default_folders_name_what_differs_and_an_older_one_is_still_resumed(cli):
    words = ["solve", "--solver.method", "zf", "--drops", 2, "--system.power_dbm", 20]
    cli(*words)
    (folder,) = Path("runs").iterdir()
    assert folder.name == "zf-power_dbm=20-0526ed1c"
    folder.rename("runs/zf-0526ed1c")  # what 0.1.0 calls this run
    assert "runs/zf-0526ed1c" in cli(*words)[1] and len(list(Path("runs").iterdir())) == 1


def test_a_default_folder_names_its_start_and_is_found_under_its_former_name(cli):
    words = ["solve", *QUICK_FLAGS, "--drops", 2]
    cli(*words, "--out", "first")
    fs.export("first", "design.npz")
    cli(*words)
    (random,) = Path("runs").iterdir()
    cli(*words, "--solver.init", "design.npz")
    (folder,) = set(Path("runs").iterdir()) - {random}
    assert folder.name.split("-")[1] == "init=design" and "init" not in random.name
    Path("design.npz").rename("moved.npz")
    assert str(folder) in cli(*words, "--solver.init", "moved.npz")[1]
    former = folder.rename(str(random)[:-8] + folder.name[-8:])  # what 0.3.0 calls this run
    assert str(former) in cli(*words, "--solver.init", "moved.npz")[1]
    assert len(list(Path("runs").iterdir())) == 2


def test_chunk_size_changes_neither_the_drops_nor_their_starts():
    one, other = (
        fs.solve(small(solver__iterations=0, run__drops=9, run__chunk=size)) for size in (9, 2)
    )
    assert torch.equal(one.phases, other.phases)
    torch.testing.assert_close(one.sum_rate, other.sum_rate)


def test_a_nan_drop_is_counted_and_left_out_of_the_mean(cli):
    arrays = {k: v.numpy() for k, v in fs.draw_channels(small()).tensors().items()}
    np.savez("clean.npz", **arrays)
    arrays["gains"][0, 1, 2] = np.nan
    np.savez("dirty.npz", **arrays)
    for name in ("clean", "dirty"):
        code, out, err = cli("solve", *QUICK_FLAGS, "--channels", f"{name}.npz", "--out", name)
    summary = json.loads(Path("dirty/summary.json").read_text())
    assert code == 0 and "1 failed_channel" in out and "1 of 4 drops" in err
    assert (summary["failed"], summary["solved"]) == (1, 3)
    assert table("dirty").splitlines()[1].startswith("0,nan,failed_channel")
    assert table("dirty").splitlines()[2:] == table("clean").splitlines()[2:]
    assert len(fs.RunDataset("dirty")) == 3 and fs.RunDataset("dirty")[0]["drop"] == 1
    assert np.isfinite(
        EventAccumulator("dirty/tensorboard").Reload().Scalars("sum_rate/mean")[-1].value
    )


def test_a_folder_with_another_run_or_other_files_is_refused(cli, refused):
    cli("solve", *QUICK_FLAGS, "--drops", 2, "--out", "run")
    before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    message = refused("solve", *QUICK_FLAGS, "--drops", 2, "--system.power_dbm", 20, "--out", "run")
    assert "system.power_dbm is 30.0 there and 20.0 here" in message
    assert "holds other files" in refused("solve", *QUICK_FLAGS, "--out", "run/chunks")
    assert before == {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


def test_a_changed_channels_file_is_another_run(cli, refused):
    words = ["solve", *QUICK_FLAGS, "--channels", "c.npz", "--out", "run"]
    for seed in (0, 1):
        np.savez("c.npz", **fs.draw_channels(small(), seed=seed).tensors())
        assert seed or cli(*words)[0] == 0
    assert "the content of run.channels" in refused(*words)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_to_the_same_results(cli, refused, spawn, unbroken, how):
    process = spawn(
        "solve",
        *LONG,
        "--out",
        "run",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(lambda: len(chunks("run")) >= 2, process)
    process.send_signal(signal.SIGSTOP)
    assert "another process" in refused("solve", *LONG, "--out", "run")
    process.send_signal(how)
    process.send_signal(signal.SIGCONT)
    err = process.communicate()[1]
    assert process.returncode in (130, -signal.SIGKILL) and "Traceback" not in err
    assert "not solved yet" in refused("export", "run", "early.npz")
    kept = {path: path.stat().st_mtime_ns for path in chunks("run")}
    assert cli("solve", *LONG, "--out", "run")[0] == 0 and table("run") == unbroken
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.parametrize("room", [4000, 20_000])
@pytest.mark.slow
def test_a_run_that_cannot_write_says_so_and_resumes(cli, spawn, unbroken, room):
    process = spawn(
        "solve",
        *LONG,
        "--out",
        "run",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    err = process.communicate()[1]
    assert process.returncode == 1 and "free some space" in err and "Traceback" not in err
    assert cli("solve", *LONG, "--out", "run")[0] == 0 and table("run") == unbroken


def test_damaged_chunks_are_found_and_solved_again(cli, refused):
    words = ["solve", *QUICK_FLAGS, "--drops", 10, "--chunk", 2, "--out", "run"]
    cli(*words)
    expected, (_, cut, flipped, swapped, last) = table("run"), chunks("run")
    cut.write_bytes(cut.read_bytes()[:900])
    data = bytearray(flipped.read_bytes())
    data[data.index(np.load(flipped)["phases"].tobytes())] ^= 1
    flipped.write_bytes(data)
    swapped.write_bytes(last.read_bytes())
    assert "damaged" in refused("export", "run", "out.npz") and os.listdir() == ["run"]
    code, _, err = cli(*words)
    assert code == 0 and "3 damaged chunks" in err and table("run") == expected


def test_plot_draws_four_figures(cli, refused):
    cli("solve", *QUICK_FLAGS, "--drops", 3, "--chunk", 2, "--out", "run")
    assert cli("plot", "run", "--drop", 2)[0] == 0
    assert sorted(os.listdir("run/plots")) == [
        f"{n}.{k}" for n in ("beams", "cdf", "convergence", "layout") for k in ("pdf", "png")
    ]
    assert "drops 0 to 2" in refused("plot", "run", "--drop", 3)


def test_a_newer_format_is_refused(cli, refused):
    cli("solve", *QUICK_FLAGS, "--drops", 1, "--out", "run")
    manifest = Path("run/run.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    assert "upgrade torchfsim" in refused("export", "run", "out.npz")
