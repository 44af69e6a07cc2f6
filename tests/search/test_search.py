"""The search on functions that have nothing to do with radio, and on an element from outside."""

import math

import pytest
import torch
from plain_candidates import PlainCandidates
from truth import small

import torchfsim as fs
from torchfsim.model.building import paper_chain
from torchfsim.model.mobility.layouts import layout_set, start_layout
from torchfsim.model.system import System
from torchfsim.records import take
from torchfsim.search.budget import Budget
from torchfsim.search.effort import measure_work
from torchfsim.search.schedule import Schedule, rescaled, search
from torchfsim.search.units import Unit


class Box:
    discrete = False
    relaxed = property(lambda self: self)

    def project(self, points, metric=None):
        return points.clamp(-1, 1)


def test_each_drop_reaches_its_own_constrained_maximum():
    centres = torch.tensor([[0.3, -0.2], [2.0, 0.5], [-3.0, -3.0]], dtype=torch.float64)

    def function(x, points, drop):
        return (x - centres[drop]).cos().sum(1) - (points - centres[drop]).square().sum(1)

    budget = Budget.of(64)
    x = 6 * fs.Random(0, torch.arange(3 * budget.candidates)).uniform("x", 2)
    rows = PlainCandidates(function, x, torch.zeros(1, 2).double(), drops=3)
    stages = rescaled(Schedule(Box()).stages(budget), 300)
    assert len(list(search(rows, stages))) == 300 and rows.drop.tolist() == [0, 1, 2]
    torch.testing.assert_close(rows.row_points, centres.clamp(-1, 1), atol=1e-2, rtol=0)
    assert (rows.x - centres).cos().min() > 1 - 1e-9


@pytest.mark.parametrize(("tolerance", "work"), [(0.5, 2), (0.1, 16), (1e-4, 32)])
def test_the_work_doubles_until_the_gap_is_within_the_tolerance(tolerance, work):
    def score_at(work, far_moves, count):
        return torch.tensor([10.0, 30.0, math.nan]).double() / (1 + 1 / work)

    found = measure_work(score_at, Unit(), tolerance, (1, 32), reference=256)
    assert (found.work, found.drops, found.met) == (work, 2, tolerance > 1e-4)
    assert found.gap == pytest.approx((1 + 1 / work) / (1 + 1 / 256) - 1)


def test_a_small_work_is_held_to_the_whole_longer_search_on_a_few_drops():
    calls = []

    def score_at(work, far_moves, count):
        calls.append((work, count))
        return (torch.arange(16.0).double() + 10 - 1 / work)[:count]

    found = measure_work(score_at, Unit(), 0.02, (4, 128), reference=256)
    assert calls == [(4, None), (64, None), (256, 4)]
    assert (found.gain, found.drops) == (pytest.approx(1 / 4 - 1 / 256), 16)


def test_an_element_from_outside_is_optimised_through_the_search():
    config = small(system__users=1, system__antennas=1, system__power_dbm=-10)
    channels, chain = fs.draw_channels(config).scaled(config.system.gain), paper_chain(config)

    def amplifiers(field, variables, channels):
        """A layer of atoms that share a total gain of N: each gains 1 on average."""
        gains = variables["gains"].softmax(1) * field.shape[-1]
        return field * gains.sqrt()[:, None]

    def best_snr(system):
        def snr(x, points, drop):
            variables = {"phases": x[:, :18].view(-1, 2, 9), "gains": x[:, 18:], "points": points}
            return system(variables, take(channels, drop)).abs().flatten().square().log()

        rows = PlainCandidates(snr, torch.zeros(4, 27).double(), start_layout(config), drops=4)
        for _ in search(rows, rescaled(Schedule(layout_set(config)).stages(Budget.of(2)), 150)):
            pass
        return rows

    *before, paths = chain.elements()
    active = System(*before, amplifiers, paths)
    assert active.paper_chain is None and System(*before, paths).paper_chain == chain
    rows, passive = best_snr(active), best_snr(System(*before, paths))
    assert (rows.score > passive.score).all() and rows.has_moved

    # By Cauchy-Schwarz, the best gains give N·Σ|term|² from the last layer's terms.
    stack = chain.stack(rows.row_points, channels, None)
    terms = stack.layer_terms(rows.x[:, :18].view(4, 2, 9), 1)
    best = 9 * terms[0].abs().square().flatten(1).sum(1)
    torch.testing.assert_close(rows.score, best.log(), atol=1e-2, rtol=0)


def test_a_longer_search_of_another_kind_shows_what_more_work_would_not():
    calls = []

    def blind(work, far_moves, count):
        return torch.tensor([9.0, 9.0]).double()

    def other(work, far_moves, count):
        calls.append(work)
        return torch.tensor([9.9, 9.9]).double()

    found = measure_work(blind, Unit(), 0.02, (4, 128), reference=128, longer_at=other)
    assert (found.work, found.met, found.gap) == (128, False, pytest.approx(0.1))
    assert calls == [128, 512]  # 256 is not needed to reject a work of 64
