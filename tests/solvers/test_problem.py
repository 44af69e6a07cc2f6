"""Each transformation of a problem equals the problem of the settings that describe it."""

import re
from pathlib import Path

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.plugins.registry import METHODS
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.setup import preparation
from torchfsim.solvers.starts.state import starting_state

PACKAGE = Path(fs.__file__).parent


def problem_of(config):
    return Problem.of(config, fs.draw_channels(config))


def assert_same_scores(problem, other):
    start = starting_state(other, None)
    score = problem.score_at(start.points, start.phases, start.precoder)
    torch.testing.assert_close(score, start.score)


def test_for_the_sum_rate_the_objective_and_the_listeners_are_gone():
    secrecy = problem_of(small(solver__objective="secrecy", system__listeners=1))
    plain = secrecy.for_sum_rate()
    assert (secrecy.listeners, plain.listeners) == (1, 0)
    assert plain.config.solver.objective == "sum-rate"
    assert_same_scores(plain, Problem.of(small(), fs.draw_channels(secrecy.config)))


def test_at_the_carrier_it_is_the_narrowband_problem():
    band = problem_of(small(system__subcarriers=4, system__bandwidth_mhz=500))
    narrow = Problem.of(small(), fs.draw_channels(band.config))
    assert_same_scores(band.at_carrier(), narrow)


def test_with_continuous_phases_nothing_is_rounded():
    discrete = problem_of(small(surface__phase_bits=1))
    phases = torch.tensor([0.4, 2.0])
    assert discrete.snap(phases).tolist() == pytest.approx([0, torch.pi])
    assert torch.equal(discrete.with_continuous_phases().snap(phases), phases)
    assert discrete.with_continuous_phases().config.surface.phase_bits == 0


def test_the_aimed_rate_allows_for_the_margin_and_the_pilots():
    pilots = {"channel__pilot_patterns": 5, "channel__coherence_symbols": 20}
    problem = problem_of(small(system__min_rate=1, **pilots))
    aimed = problem.with_aimed_rates(0.5)
    assert aimed.objective.min_rate == pytest.approx((1 + 0.5) / (1 - 10 / 20))


def test_for_a_measured_channel_the_objective_still_sees_the_whole_stack():
    problem = problem_of(small(solver__objective="energy-efficiency", surface__atom_power_mw=100))
    start = starting_state(problem, None)
    measured = problem.for_channel(problem.channel(start.points, start.phases), start.points)
    score = measured.score_at(measured.feasible_set.rest, start.phases[:, :1, :1], start.precoder)
    torch.testing.assert_close(score, start.score)


def test_a_shared_design_aims_at_the_rates_that_each_drop_aims_at():
    config = small(solver__shared="PT", system__min_rate=1, solver__rate_margin=2)
    training, _ = preparation._training(config, fs.draw_channels(config), None)
    assert training.objective.min_rate == 3


def test_no_built_in_method_reads_the_settings_and_nothing_compares_its_name():
    for path in (PACKAGE / "solvers/methods").glob("*/*.py"):
        assert not re.search(r"problem\.config|config\.replace", path.read_text("utf-8")), path
    names = "|".join(METHODS)
    for path in PACKAGE.rglob("*.py"):
        if "studies" not in path.parts:  # which name the methods that they compare
            assert not re.search(rf"\.method (==|!=|in) \(?\"({names})", path.read_text("utf-8"))
