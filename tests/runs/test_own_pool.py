"""Helpers start for a user's method when it has been measured to be slow."""

import os
import time
from pathlib import Path

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim import machine
from torchfsim.runs.execution import cores, setup_cores, sizing
from torchfsim.solvers.setup import layouts
from torchfsim.solvers.setup.parts import threads

pytestmark = [
    pytest.mark.filterwarnings("ignore:the model is not passive"),
    pytest.mark.usefixtures("fresh_registry"),
]


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(cores, "free_memory", lambda: 2**40)
    with threads(2):
        if machine.usable_cores() < 2:
            pytest.skip("needs two cores")
        yield


@pytest.mark.parametrize("solve", [fs.solve, fs.run])
def test_a_long_run_of_ours_is_cut_for_all_cores_once_its_work_is_measured(monkeypatch, solve):
    spans = []

    def alone(self, tasks, here):
        for task in tasks:
            spans.append(task.span)
            yield task, here(task)

    monkeypatch.setattr(sizing, "seconds_per_drop", lambda config, work: 100 if work else 0)
    monkeypatch.setattr(cores.Cores, "start", lambda self: None)
    monkeypatch.setattr(cores.Cores, "map", alone)
    solve(small(solver__iterations=2))
    assert spans == [range(2), range(2, 4)]


def test_a_slow_method_gets_a_helper_and_a_fast_one_none_with_the_same_result(monkeypatch):
    folder, parent = Path.cwd(), os.getpid()

    def method(config, channels, start):
        (folder / f"{config.options.slow}-{channels.first}-{os.getpid() == parent}").touch()
        deadline = time.monotonic() + 120 * config.options.slow
        while not any(folder.glob("*-False")) and time.monotonic() < deadline:
            time.sleep(0.05)
        return start.replace(phases=start.phases + channels.gains.angle().mean())  # of the chunk

    fs.register_method("mine", method, options={"slow": False})
    config = small(solver__method="mine", run__drops=16)
    with monkeypatch.context() as patch:
        patch.setattr(sizing, "seconds_per_drop", lambda *_: 1e6)  # the guess does not count
        assert sizing.Load.of(config, 16, True).cores()._lazy
    fast = fs.solve(config)
    monkeypatch.setattr(cores, "_LAZY_DELAY", 0.2)
    slow = fs.solve(config.replace({"options.slow": True}))
    calls = {path.name for path in folder.iterdir()}
    assert calls == {"False-0-True", "False-8-True", "True-0-True", "True-8-False"}
    assert torch.equal(slow.sum_rate, fast.sum_rate)


@pytest.mark.slow
@pytest.mark.full_preparation
def test_the_parts_of_a_setup_give_the_same_on_one_core_and_on_two(monkeypatch):
    """Dipoles make even this stack's layout search large enough to have several parts."""
    config = small(surface__atom="dipole", surface__columns=6, surface__rows=6, run__drops=2)
    config = config.replace({"solver.effort": "quick"})
    monkeypatch.setattr(layouts, "_remembered", layouts._remembered.__wrapped__)
    monkeypatch.setattr(setup_cores, "_WORTH_HELPERS", 0)
    rounds = []
    spread = cores.Cores.map

    def watched(self, tasks, here):
        tasks = list(tasks)
        rounds.append({task.part.task for task in tasks if hasattr(task, "part")})
        return spread(self, tasks, here)

    monkeypatch.setattr(cores.Cores, "map", watched)
    on_two = fs.run(config, "two")
    assert rounds[:2] == [{"the layout search"}, {"measuring the effort"}]
    with threads(1):
        on_one = fs.run(config, "one")
    assert on_one["search_gap"] == on_two["search_gap"] > 0
    assert torch.equal(fs.load_run("one")[1].positions, fs.load_run("two")[1].positions)
