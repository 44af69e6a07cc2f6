"""Channels and starts that are given in Python count like those in files."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.runs.execution import sizing

CONFIG = small(solver__iterations=6, run__chunk=2)


@pytest.fixture(scope="module")
def start():
    return fs.solve(small(solver__method="pso", solver__iterations=1, solver__start="home"))


@pytest.mark.parametrize("method", ["joint", "ao-refit", "wmmse"])
def test_a_start_in_memory_gives_what_the_same_start_in_a_file_gives(start, method):
    config = CONFIG.replace({"solver.method": method, "solver.iterations": 2})
    np.savez("start.npz", phases=start.phases, positions=start.positions, precoder=start.precoder)
    from_file = fs.solve(config.replace({"solver.init": "start.npz", "run.drop_axis": "first"}))
    assert torch.equal(fs.solve(config, init=start).history, from_file.history)
    fs.run(config, "run", init=start)
    assert torch.equal(fs.load_run("run")[1].history, from_file.history)


def test_each_design_meets_its_own_drop_in_a_later_range(start):
    still = CONFIG.replace({"solver.iterations": 0})
    later = fs.draw_channels(still, 3, first=1)
    own = fs.Design(start.phases[1:], start.positions[1:])
    for init in (start, own):
        torch.testing.assert_close(fs.solve(still, later, init=init).phases, start.phases[1:])
    one = fs.solve(still, later, init=fs.Design(start.phases[:1].float()))
    torch.testing.assert_close(one.phases, start.phases[:1].expand(3, -1, -1), atol=1e-6, rtol=0)
    with pytest.raises(fs.InputError, match="init holds 2 designs, too few for drops 1 to 3"):
        fs.solve(still, later, init=fs.Design(start.phases[:2]))


@pytest.mark.parametrize("processes", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_run_stores_its_channels_and_resumes_only_with_the_same(monkeypatch, refused, processes):
    monkeypatch.setattr(sizing.Load, "processes", processes)
    config = CONFIG.replace({"solver.method": "wmmse"})
    channels = fs.draw_channels(config, 5, seed=7, first=100)
    solved = fs.solve(config, channels)
    folder = Path(fs.run(config, channels=channels)["folder"])
    (folder / "chunks/000000102.npz").unlink()
    with pytest.raises(fs.InputError, match="in Python, with the same channels"):
        fs.load_run(folder)
    assert "given its channels in Python" in refused(
        "solve", folder / "config.toml", "--out", folder
    )
    with pytest.raises(fs.InputError, match=r"the content of run\.channels"):
        fs.run(config, folder, channels=channels.scaled(2.0))
    assert Path(fs.run(config, channels=channels.copy())["folder"]) == folder
    assert torch.equal(fs.load_run(folder)[1].sum_rate, solved.sum_rate)
    dataset = fs.RunDataset(folder).arrays
    assert dataset["drop"].tolist() == [100, 101, 102, 103, 104]
    assert torch.equal(dataset["gains"], channels.gains)
    fs.export(folder, "run.npz")
    torch.testing.assert_close(fs.evaluate(config, "run.npz").sum_rate, solved.sum_rate)
    assert fs.plot(folder, "layout", drop=104).axes
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["mean_sum_rate"] == pytest.approx(float(solved.sum_rate.mean()))


def test_another_start_is_another_run(start):
    config = CONFIG.replace({"solver.method": "mmse"})
    folder = fs.run(config, init=start)["folder"]
    other = fs.Design(start.phases + 1, start.positions)
    assert len({folder, fs.run(config, init=other)["folder"], fs.run(config)["folder"]}) == 3
    with pytest.raises(fs.InputError, match=r"the content of solver\.init"):
        fs.run(config, folder, init=other)


def test_two_sources_and_other_types_are_refused(start):
    with pytest.raises(fs.InputError, match="both give the start"):
        fs.solve(CONFIG.replace({"solver.init": "search"}), init=start)
    with pytest.raises(fs.InputError, match="both give the drops"):
        fs.run(CONFIG.replace({"run.channels": "mine.npz"}), channels=fs.draw_channels(CONFIG))
    with pytest.raises(fs.InputError, match="Design or Result, not Tensor"):
        fs.solve(CONFIG, init=start.phases)


def test_a_gradient_is_not_cut_without_a_word(start):
    config = CONFIG.replace({"solver.method": "mmse"})
    learnt = fs.Design(start.phases.clone().requires_grad_())
    with pytest.warns(fs.FsimWarning, match="no gradient flows .* to init"):
        assert not fs.solve(config, init=learnt).sum_rate.requires_grad
    channels = fs.draw_channels(config)
    with pytest.warns(fs.FsimWarning, match="no gradient flows .* to channels"):
        fs.solve(config, channels.replace(gains=channels.gains.requires_grad_()))


def test_a_registered_start_gets_its_drops_indices(start, fresh_registry):
    fs.register_start("table", lambda _, known: fs.Design(start.phases[known.indices()]))
    config = CONFIG.replace({"solver.init": "table", "solver.method": "mmse"})
    later = fs.draw_channels(config, 3, first=1)
    found = fs.solve(config.replace({"channel.pilot_patterns": 2}), later)
    torch.testing.assert_close(found.phases, start.phases[1:])
