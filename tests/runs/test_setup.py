"""A run's set-up: kept on disk, made ahead of the solving, made once, or skipped."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim import disk_cache
from torchfsim.runs import preparing
from torchfsim.runs.execution import sizing, task
from torchfsim.solvers.setup import cache, effort, layouts, preparation
from torchfsim.studies.sweeps.sweep import solving_order


@pytest.fixture
def counted(monkeypatch):
    """``counted(module, name)`` gives the list of that function's calls."""

    def watch(module, name):
        calls, function = [], getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
        return calls

    return watch


def sweep(grid, out, **settings):
    base = {"surface.columns": 3, "surface.rows": 3, "surface.layers": 2, "run.drops": 4}
    Path("sweep.toml").write_text(f"[grid]\n{grid}")
    rows = fs.sweep("sweep.toml", out, base | {"solver.method": "joint"} | settings)
    return [fs.load_run(Path(out, row["folder"]))[1] for row in rows]


def test_the_setup_is_read_from_disk_until_what_it_depends_on_changes(
    own_cache, counted, monkeypatch
):
    monkeypatch.setattr(layouts, "_remembered", layouts._remembered.__wrapped__)
    searches, measurements = counted(layouts, "_search"), counted(preparation, "calibrate")
    first = fs.solve(small())
    for change, counts in (
        ({"run.drops": 5}, (1, 1)),
        ({"system.power_dbm": 3}, (1, 2)),
        ({"surface.width_m": 0.1}, (2, 3)),
        ({"run.seed": 1}, (3, 4)),
        ({"run.compile": "never"}, (4, 5)),
    ):
        fs.solve(small().replace(change))
        assert (len(searches), len(measurements)) == counts
    fs.solve(small(), fs.draw_channels(small(), seed=9))
    assert (len(searches), len(measurements)) == (4, 6)
    assert torch.equal(fs.solve(small()).phases, first.phases)
    for path in own_cache.glob("*.setup"):
        path.write_bytes(path.read_bytes()[:-1])
    assert torch.equal(fs.solve(small()).phases, first.phases) and len(searches) == 5


def test_the_cache_drops_what_was_used_longest_ago(own_cache, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3 * 2**15 + 200)
    for age, name in enumerate("abc"):
        disk_cache.write(f"{name}.setup", bytes(2**15))
        os.utime(own_cache / f"{name}.setup", (age, age))
    disk_cache.read("a.setup")
    cache._kept(small(), b"", lambda: bytes(2**15))
    kept = {path.stem for path in own_cache.glob("*.setup")}
    assert len(kept) == 3 and {"a", "c"} < kept


def test_a_given_work_is_not_measured_and_the_output_says_so(cli, counted):
    measurements = counted(preparation, "calibrate")
    flags = ["--surface.columns", 3, "--surface.rows", 3, "--solver.method", "joint", "--drops", 2]
    for work in (2, 8):
        code, out, _ = cli("solve", *flags, "--solver.work", work, "--out", work)
        summary = json.loads(Path(f"{work}/summary.json").read_text())
        assert code == 0 and "search gap     none" in out and not measurements
        assert (summary["work"], summary["search_gap"]) == (work, None)
    assert fs.load_run("2")[1].history.shape[1] < fs.load_run("8")[1].history.shape[1]
    with pytest.warns(fs.FsimWarning, match="no search gap"):
        sweep("system.power_dbm = [0]", "sweep", **{"solver.work": 2})


def test_a_point_that_recurs_is_solved_once(counted):
    solves = counted(task, "solve_batch")
    first, same, other = sweep('solver.order = ["PBT", "TBP", "BT"]', "out")
    assert len(solves) == 2 and torch.equal(first.phases, same.phases)
    assert not torch.equal(first.phases, other.phases)
    assert len(list(Path("out").glob("points/*/tensorboard/*convergence"))) == 3


def test_points_that_differ_in_their_chunk_are_each_solved_and_timed(counted):
    solves = counted(task, "solve_batch")
    sweep("run.chunk = [2, 4]", "out")
    assert sorted(len(channels) for _, channels, *_ in solves) == [2, 2, 4]


@pytest.mark.full_preparation
@pytest.mark.slow
def test_points_are_prepared_ahead_and_alike_on_any_number_of_processes(counted, monkeypatch):
    grid, results = "system.power_dbm = [0, 10, 20]", []
    settings = {"run.chunk": 2, "surface.mobility": "fixed", "surface.layers": 1}
    for processes in (1, 2):
        monkeypatch.setattr(sizing.Load, "processes", processes)
        events = counted(task, "prepare")
        monkeypatch.setattr(
            task, "solve_batch", lambda *a, f=task.solve_batch, e=events: e.append(0) or f(*a)
        )
        results.append(sweep(grid, str(processes), **settings))
        assert processes > 1 or [bool(event) for event in events] == [True] * 3 + [False] * 6
    assert all(torch.equal(one.phases, two.phases) for one, two in zip(*results, strict=True))


def test_a_sweep_measures_its_powers_together_and_keeps_each_points_setup(
    own_cache, counted, monkeypatch
):
    monkeypatch.setattr(layouts, "_remembered", layouts._remembered.__wrapped__)
    monkeypatch.setattr(preparing, "_LARGEST_GROUP", 4)
    searches = counted(layouts, "_search")
    measurements = counted(preparation, "calibrate")
    grid = 'system.power_dbm = [0, 10, 20]\nsurface.mobility = ["whole", "fixed"]'
    first = sweep(grid, "first")
    assert len(searches) == 2 and [len(samples) for (samples,) in measurements] == [4, 2]
    again = sweep(grid, "again")
    alone = fs.solve(small(system__power_dbm=10, system__users=4, system__antennas=4))
    assert len(searches) == 2 and sum(len(samples) for (samples,) in measurements) == 6
    assert torch.equal(first[2].phases, again[2].phases)
    assert torch.equal(first[2].phases, alone.phases)


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_a_helper_shares_that(tmp_path):
    pytest.importorskip("numba")
    code = """if True:
        import logging, sys, time
        from torchfsim import disk_cache
        from torchfsim.kernels import calls, loop
        logging.basicConfig(level=logging.INFO)
        with loop.compiling_ahead(["hop.diffraction/32", "hop.diffraction/64"], 1):
            for _ in range(1200):
                if len(list(disk_cache.folders()[0].glob("*.loop"))) == 2:
                    sys.exit("numba" in sys.modules)
                time.sleep(0.1)
        sys.exit("nothing was compiled")"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "compiling" in done.stderr, done.stderr


def test_every_loop_that_is_compiled_ahead_is_declared_by_then():
    code = """if True:
        from torchfsim.kernels import loop
        from torchfsim.plugins import registry
        from torchfsim.runs import solving
        methods = [registry.load(entry.definition) for entry in registry.METHODS.values()]
        ahead = {name.split("/")[0] for method in methods for name in method.fused_loops}
        assert ahead and ahead <= {*loop._SIGNATURES}
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_sweep_begins_with_each_layout_search_once_and_then_with_the_longest_point():
    fluid = fs.Config(solver={"method": "joint"})
    changes = [{}, {"system.power_dbm": 0}, {"surface.phase_bits": 2}, {"surface.layers": 4}]
    configs = [*map(fluid.replace, changes), fs.Config()]
    assert solving_order(configs, [1, 2, 4, 1.5, 3]) == [3, 0, 2, 4, 1]


def test_nothing_is_cached_once_a_source_file_is_newer_than_the_import(own_cache, monkeypatch):
    source = Path("edited.py")
    source.write_text("")
    monkeypatch.setattr(disk_cache, "source_files", lambda: [source])
    assert cache._kept(small(), b"", lambda: b"of the old code") == b"of the old code"
    monkeypatch.setattr(fs, "_IMPORTED_AT", source.stat().st_ctime + 1)  # as in the next process
    assert cache._kept(small(), b"", lambda: b"of the new code") == b"of the new code"
    assert cache._kept(small(), b"", lambda: b"again") == b"of the new code"


@pytest.mark.parametrize("first_other", [1, 70])
def test_given_drops_count_as_drawn_only_if_all_are(first_other):
    config = small(solver__method="mmse", solver__shared="P", solver__effort="quick")
    channels = fs.draw_channels(config, 72)
    gains = channels.gains.clone()
    gains[first_other:] *= 1j
    with pytest.warns(fs.FsimWarning, match="fitted on the first 72 of the 72 given drops"):
        fs.solve(config, channels.replace(gains=gains))


def test_a_printed_command_can_be_pasted_whatever_the_folders_name(cli):
    out = cli("solve", "--solver.method", "mmse", "--drops", 1, "--out", "my runs")[1]
    assert "my runs" in shlex.split(out[out.index("tensorboard --logdir") :].rstrip(")\n"))


@pytest.mark.slow
def test_a_point_with_as_many_drops_as_its_sample_has_feasible_ones_is_solved_whole(monkeypatch):
    monkeypatch.setattr(preparation, "calibrate", effort.calibrate)
    monkeypatch.setattr(effort, "_REFERENCE_WORK", 16)
    fixed = {"surface.mobility": "fixed", "surface.layers": 1, "solver.effort": "quick"}
    fairest = sweep("solver.objective = ['max-min']", "fair", **fixed, **{"run.drops": 16})[0]
    median = float(fairest.objective.quantile(0.5))
    (half,) = sweep(f"system.min_rate = [{median}]", "half", **fixed, **{"run.drops": 8})
    assert len(half) == 8 and (half.status == fs.Status.OUTAGE).any() and half.ok.any()
