"""Shards, their merge, and raising the drops of a run."""

import functools
import json
import os
import shlex
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from sweeps import SMALL, rows
from truth import QUICK_FLAGS, small, wait_for

import torchfsim as fs
from torchfsim.runs.computation import Computation
from torchfsim.runs.execution import task
from torchfsim.runs.storage.shards import Shard
from torchfsim.runs.storage.store import Store

CASES = {
    "joint": {},
    "ao-refit": {"solver__method": "ao-refit", "solver__iterations": 2},
    "pilots": {"channel__pilot_patterns": 5, "surface__phase_error_deg": 3},
    "file": {"run__channels": "drops.npz"},
}
SLOW = functools.partial(pytest.param, marks=pytest.mark.slow)
ZF = small(solver__method="zf", run__drops=6, run__chunk=2)
STUDY = """
solver = { method = "joint", effort = "quick" }
system.users = 2
[grid]
system.power_dbm = [20, 30]
"""


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_same_run(first, second):
    ours, theirs = (fs.load_run(folder)[1].tensors() for folder in (first, second))
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], name)
    assert Path(first, "results.csv").read_bytes() == Path(second, "results.csv").read_bytes()
    ours, theirs = (json.loads(Path(at, "summary.json").read_text()) for at in (first, second))
    assert ours | {"seconds": 0} == theirs | {"seconds": 0}


def solve_shards(config, out, total, **given):
    for number in range(1, total + 1):
        fs.run(config, out, shard=(number, total), **given)


@pytest.fixture
def solved_spans(monkeypatch):
    spans = []

    def solve(self, *arguments, original=task.Task.solve):
        spans.append(self.span)
        return original(self, *arguments)

    monkeypatch.setattr(task.Task, "solve", solve)
    return spans


@pytest.mark.parametrize("drops", [7, 8, 1000])
def test_shards_divide_the_drops_evenly(drops):
    parts = [Shard(number, 7).part_of(range(5, 5 + drops)) for number in range(1, 8)]
    assert [drop for part in parts for drop in part] == list(range(5, 5 + drops))
    assert max(map(len, parts)) - min(map(len, parts)) <= 1


@pytest.mark.parametrize("case", ["joint", "ao-refit", *map(SLOW, ["pilots", "file"])])
def test_a_merge_equals_the_unbroken_run(case, solved_spans):
    np.savez("drops.npz", **fs.draw_channels(small(), 9, seed=5).tensors())
    config = small(run__drops=8, run__chunk=2, solver__effort="quick", **CASES[case])
    fs.run(config, "whole")
    solve_shards(config, "array", 2)
    before = files("array")
    solved_spans.clear()
    fs.merge("array", "merged")
    assert not solved_spans and files("array") == before
    assert_same_run("merged", "whole")
    assert fs.RunDataset("merged")[5]["drop"] == 5
    assert json.loads(Path("merged/timing.json").read_text())["drops"] == 8
    fs.run(config, "merged")
    assert not solved_spans


def test_channels_and_starts_in_memory_are_sharded_from_a_later_first_drop():
    channels = fs.draw_channels(ZF, 6, first=10, seed=3)
    given = {
        "channels": channels,
        "init": fs.Design(fs.Random(0, torch.arange(6)).uniform("start", 2, 9)),
    }
    fs.run(ZF, "whole", **given)
    solve_shards(ZF, "array", 3, **given)
    with pytest.warns(fs.FsimWarning, match="shard 2/3, with only drops 12 to 13"):
        fs.load_run("array/shard-2-of-3")
    fs.merge(sorted(Path("array").iterdir(), reverse=True), "array")
    assert_same_run("array", "whole")


def test_a_shard_fuses_as_the_whole_run_does():
    config = fs.Config(run={"drops": 64, "device": "cpu"})
    shard = Computation(config, shard=Shard(1, 64))
    alone = Computation(config.replace({"run.drops": 1}))
    for each in (shard, alone):
        each.size_chunks()
    assert shard.fuse and not alone.fuse


@pytest.mark.slow
@pytest.mark.full_preparation
def test_a_killed_shard_is_named_and_resumes(cli, refused, spawn):
    flags = [*QUICK_FLAGS, "--drops", 320, "--chunk", 4]
    assert cli("solve", *flags, "--out", "whole")[0] == 0
    assert cli("solve", *flags, "--shard", "1/2", "--out", "array")[0] == 0
    process = spawn("solve", *flags, "--shard", "2/2", "--out", "array")
    wait_for(lambda: len(list(Path("array/shard-2-of-2").glob("chunks/*.npz"))) >= 2, process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    message = refused("merge", "array", "--out", "merged")
    assert "shard 2/2 is unfinished" in message
    assert cli(*shlex.split(message.rpartition(": torchfsim ")[2]))[0] == 0
    assert cli("merge", "array", "--out", "merged")[0] == 0
    assert_same_run("merged", "whole")


def test_each_fault_of_a_shard_is_refused_with_a_command_that_mends_it(cli, refused):
    def mend(cause):
        message = refused("merge", "my array", "--out", "merged")
        assert cause in message
        if "another run" in cause:
            shutil.rmtree("my array/shard-1-of-3")
        assert cli(*shlex.split(message.rpartition(": torchfsim ")[2]))[0] == 0

    fs.run(ZF, "whole")
    fs.run(ZF, "my array", shard=(2, 3))
    mend("shard 1/3 is missing, shard 3/3 is missing")
    mend("shard 3/3 is missing")
    chunk = Path("my array/shard-3-of-3/chunks/000000004.npz")
    chunk.unlink()
    mend("shard 3/3 is unfinished")
    shutil.rmtree("my array/shard-1-of-3")
    fs.run(ZF.replace({"run.seed": 1}), "my array", shard=(1, 3))
    mend("shard-1-of-3 belongs to another run")
    assert not Path("merged").exists()
    chunk.write_bytes(chunk.read_bytes()[:900])
    code, _, err = cli("merge", "my array", "--out", "merged")
    assert code == 2 and "shard-3-of-3 are damaged" in err
    assert cli(*shlex.split(err.rpartition(": torchfsim ")[2]))[0] == 0
    assert cli("merge", "my array", "--out", "merged")[0] == 0
    assert_same_run("merged", "whole")


def test_what_is_no_set_of_shards_is_refused(refused):
    solve_shards(ZF, "array", 2)
    fs.run(ZF, "whole")
    shutil.copytree("array/shard-1-of-2", "copy")
    assert "1/2 is given twice" in refused("merge", "array", "copy", "--out", "merged")
    assert "given twice" in refused("merge", "array", "array", "--out", "merged")
    assert "'torchfsim merge' joins" in refused("plot", "array")
    assert "is no shard" in refused("merge", "whole", "--out", "merged")
    assert "holds another run" in refused("merge", "array", "--out", "whole")
    assert "would change the shard" in refused("merge", "array", "--out", "array/shard-1-of-2")
    assert "holds shard 1/2" in refused("solve", "copy/config.toml", "--out", "copy")
    for shard, cause in (("0/2", "counted from 1"), ("3/2", "counted from 1"), ("1/7", "too few")):
        assert cause in refused("solve", "copy/config.toml", "--shard", shard, "--out", "new")
    fs.run(ZF, "array", shard=(1, 3))
    assert "one division" in refused("merge", "array", "--out", "merged")
    assert not {"merged", "new"} & set(os.listdir())


def test_a_set_up_that_was_rounded_differently_is_said_and_kept():
    config = small(solver__effort="quick")
    solve_shards(config, "array", 2)
    store = Store.open("array/shard-2-of-2")
    portfolio = store.portfolio()
    store.write_portfolio(portfolio.replace(phases=portfolio.phases + 1e-6))
    for again in (lambda: fs.merge("array", "merged"), lambda: fs.run(config, "merged")):
        with pytest.warns(fs.FsimWarning, match="set-up of shard 2/2 differs"):
            again()


def test_a_sweep_is_sharded_merged_and_given_more_drops(cli, refused, solved_spans):
    Path("s.toml").write_text(SMALL + STUDY)
    words = ["sweep", "s.toml", "--drops", 4, "--chunk", 2]
    assert cli(*words, "--shard", "2/2", "--out", "array")[0] == 0
    assert [row["drop"] for row in rows("array/shard-2-of-2/results.csv")] == ["2", "3"] * 2
    message = refused("merge", "array", "--out", "merged")
    assert cli(*shlex.split(message.rpartition(": torchfsim ")[2]))[0] == 0
    assert cli("merge", "array", "--out", "merged")[0] == 0
    assert Path("merged/figure.pdf").exists() and len(rows("merged/results.csv")) == 8
    solved_spans.clear()
    assert cli(*words, "--drops", 6, "--out", "merged")[0] == 0
    assert solved_spans == [range(4, 6)] * 2
    assert cli(*words, "--drops", 6, "--out", "whole")[0] == 0
    assert Path("merged/results.csv").read_bytes() == Path("whole/results.csv").read_bytes()


def test_more_drops_solve_only_the_new_ones_in_chunks_that_suit_them(solved_spans):
    config = ZF.replace({"run.chunk": None})
    fs.run(config.replace({"run.drops": 2}), "run")
    fs.run(config.replace({"run.drops": 40}), "run")
    assert solved_spans == [range(2), range(2, 40)]
    assert fs.load_config("run/config.toml").run.drops == len(rows("run/results.csv")) == 40
    with pytest.raises(fs.InputError, match=r"run.drops is 40 there and 6 here"):
        fs.run(config, "run")
    with pytest.raises(fs.InputError, match=r"another run \(run.seed is 0 there and 1 here\)"):
        fs.run(config.replace({"run.drops": 50, "run.seed": 1}), "run")


def test_more_channels_in_memory_must_begin_with_the_former_ones():
    channels, phases = (
        fs.draw_channels(ZF, 6, seed=3),
        fs.Random(0, torch.arange(6)).uniform("start", 2, 9),
    )
    fs.run(ZF, "run", channels=channels[:4], init=fs.Design(phases[:4]))
    with pytest.raises(fs.InputError, match=r"the content of run.channels"):
        fs.run(ZF, "run", channels=fs.draw_channels(ZF, 6, seed=4), init=fs.Design(phases))
    for out in ("run", "whole"):
        fs.run(ZF, out, channels=channels, init=fs.Design(phases))
    assert_same_run("run", "whole")


def test_a_shared_design_still_names_the_drops_that_it_was_fitted_on():
    np.savez("drops.npz", **fs.draw_channels(small(), 4, seed=5).tensors())
    config = small(solver__effort="quick", solver__shared="P", **CASES["file"])
    fs.run(config.replace({"run.drops": 2}), "run")
    assert "the first 2 of the 4 given drops" in fs.run(config, "run")["shared_fitted_on"]
