"""Chunks are written, and the report grows, while the next chunk is solved."""

import csv
import errno
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.runs.execution.task import Task
from torchfsim.runs.reporting.aggregator import Aggregator
from torchfsim.runs.storage.store import Store

CONFIG = small(solver__method="zf", run__drops=12, run__chunk=2)


def names(folder):
    return sorted(path.name for path in Path(folder).rglob("*") if path.is_file())


def test_solving_runs_ahead_of_a_slow_disk_but_only_so_far(monkeypatch, tmp_path):
    solved, written, leads = [], [], []
    ahead, solve, write = threading.Event(), Task.solve, Store.write

    def counted(task, *given):
        solved.append(task.span)
        leads.append(len(solved) - len(written))
        if len(solved) == 3:
            threading.Timer(0.2, ahead.set).start()  # time enough to run further, if it could
        return solve(task, *given)

    def slow(store, span, arrays):
        assert ahead.wait(60)
        write(store, span, arrays)
        written.append(span)

    monkeypatch.setattr(Task, "solve", counted)
    monkeypatch.setattr(Store, "write", slow)
    assert fs.run(CONFIG, tmp_path)["solved"] == 12
    assert max(leads) == 3 and written == solved


@pytest.mark.parametrize("first", [4, 10])
def test_a_failed_write_ends_the_run_and_leaves_no_table(monkeypatch, tmp_path, first):
    def failing(store, span, arrays, write=Store.write):
        if span.start == first:
            raise OSError(errno.ENOSPC, "full")
        write(store, span, arrays)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(Store, "write", failing)
        fs.run(CONFIG, tmp_path / "broken")
    assert not [name for name in names(tmp_path) if "results" in name or "summary" in name]
    resumed, whole = (fs.run(CONFIG, tmp_path / name) for name in ("broken", "whole"))
    assert resumed | {"seconds": 0, "folder": ""} == whole | {"seconds": 0, "folder": ""}
    assert len({path.read_bytes() for path in tmp_path.glob("*/results.csv")}) == 1


def test_an_interruption_keeps_every_solved_chunk(tmp_path):
    def interrupt(done, total):
        if done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fs.run(CONFIG, tmp_path, progress=interrupt)
    assert names(tmp_path / "chunks") == [f"{start:09d}.npz" for start in (0, 2, 4)]


def test_the_table_has_exact_numbers_in_order_however_the_chunks_arrive(tmp_path):
    fs.run(CONFIG, tmp_path)
    store, rng = Store.open(tmp_path), np.random.default_rng(0)
    odd = [np.nan, np.inf, -np.inf, 5e-324, 1e-5, 1e22, -0.0]
    bounds = np.concatenate([odd, rng.normal(size=5) * 10.0 ** rng.integers(-300, 300, 5)])
    spans = list(store.spans())
    totals = Aggregator(store, spans)
    for span in (spans[n] for n in (3, 5, 0, 2, 1, 4)):
        changed = {"upper_bound": torch.tensor(bounds[span.start : span.stop])}
        with np.errstate(invalid="ignore"):
            totals.add(span, store.chunk(span) | changed)
    totals.finish()
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    result = fs.load_run(tmp_path)[1]
    np.testing.assert_array_equal([float(row["upper_bound"]) for row in rows], bounds)
    assert [float(row["user_rate_1"]) for row in rows] == result.user_rates[:, 1].tolist()
    assert [int(row["drop"]) for row in rows] == list(range(12))
    np.testing.assert_allclose(totals.convergence.mean_curve, result.history.mean(0))
