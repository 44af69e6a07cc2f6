"""What counts as a drop's time. The clock here moves only when a test moves it."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import small

import torchfsim as fs
from torchfsim import stopwatch
from torchfsim.runs.execution import task
from torchfsim.runs.reporting.board import Board
from torchfsim.sdp import layers, programs
from torchfsim.solvers import solve


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    def charge(owner, name, seconds):
        function = getattr(owner, name)

        def slow(*arguments, **options):
            clock.now += seconds
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, slow)

    clock.charge = charge
    return clock


def test_a_one_off_cost_within_another_is_left_out_once(clock):
    watch = stopwatch.Stopwatch()
    with watch.running():
        clock.now += 1
        with stopwatch.one_off():
            clock.now += 10
            with stopwatch.one_off():
                clock.now += 100
    with stopwatch.one_off():
        clock.now += 1000
    assert (watch.seconds, watch.one_off_seconds) == (1001, 110)


def test_building_a_layer_counts_as_set_up_and_logging_as_nothing(clock):
    layers._layer.cache_clear()
    clock.charge(programs, "with_factors", 100)
    clock.charge(task, "prepare", 20)
    clock.charge(task, "solve_batch", 3)
    clock.charge(Board, "image", 5000)
    config = small(solver__order="B", solver__iterations=1, run__drops=4, run__chunk=2)
    fs.run(config.replace({"solver.method": "ao"}), "run")
    timing = json.loads(Path("run/timing.json").read_text())
    assert timing == {"seconds": 6, "drops": 4, "setup_seconds": 120}


def test_the_relative_axis_counts_the_start_and_no_one_off_cost(clock):
    layers._layer.cache_clear()
    clock.charge(programs, "with_factors", 100)
    clock.charge(solve, "starting_state", 7)
    fs.run(small(solver__method="ao", solver__order="B", solver__iterations=2), "run")
    events = EventAccumulator("run/tensorboard").Reload()
    for tag in ("0_overview/1_sum_rate", "first_chunk/sum_rate/mean"):
        first, *others = events.Scalars(tag)
        assert {round(event.wall_time - first.wall_time, 3) for event in others} == {7}
