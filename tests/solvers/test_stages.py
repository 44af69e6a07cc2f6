"""Stages of ``joint`` that must never lose what a candidate had."""

import pytest
import torch
from truth import small

import torchfsim as fs
from torchfsim.search.stages import QuasiNewton, RevertIfWorse
from torchfsim.solvers.methods.joint.openings import initial_designs
from torchfsim.solvers.methods.joint.plan import plan_for
from torchfsim.solvers.methods.joint.shifters import Quantise
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.starts.state import starting_state


def opened(work, **settings):
    config = small(run__drops=6, solver__work=work, **settings)
    problem = Problem.of(config, fs.draw_channels(config))
    start = starting_state(problem, None)
    plan = plan_for(problem, Request.of(config), start.precoder)
    return initial_designs(problem, start, plan), plan


def test_only_the_rows_that_lost_go_back():
    rows, _ = opened(4)
    QuasiNewton(10).finish(rows)
    rows.revert_if_worse()
    marked, points = rows.score, rows.points
    QuasiNewton(10).finish(rows)
    climbed, spoilt = rows.score, torch.arange(len(marked)) % 2 == 0
    rows.set_points(points * torch.where(spoilt, 4.0, 1.0)[:, None, None, None])
    assert (rows.score[spoilt] < marked[spoilt]).all() and (climbed > marked).all()
    rows.revert_if_worse()
    torch.testing.assert_close(rows.score, marked.where(spoilt, climbed))
    torch.testing.assert_close(rows.points, points.expand_as(rows.points))


@pytest.mark.parametrize(
    "settings",
    [
        {"surface__mobility": "ports"},
        {"surface__position_step_m": 0.002},
        {"system__precoding": "per-antenna", "channel__rician_factor": 1000},
    ],
    ids=str,
)
def test_no_round_ends_below_an_earlier_one(settings):
    rows, plan = opened(32, **settings)
    ends = []
    for stage in plan.stages:
        stage.finish(rows)
        if isinstance(stage, RevertIfWorse):
            ends.append(rows.score.view(-1, rows.drops).amax(0))
        rows.keep(stage.keep)
    assert len(ends) > 2 and (torch.stack(ends).diff(dim=0) > -1e-3).all()


def test_no_retreat_leaves_the_phase_levels():
    rows, _ = opened(4, surface__phase_bits=1)
    QuasiNewton(20).finish(rows)
    rows.revert_if_worse()
    continuous = rows.score
    Quantise(10, bits=1).finish(rows)
    rows.revert_if_worse()
    assert (rows.score < continuous).any() and rows.phases.sin().abs().max() < 1e-5
