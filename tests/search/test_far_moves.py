"""Far moves: the open places, the stages on a plain function, and when they are chosen."""

import math

import pytest
import torch
from plain_candidates import PlainCandidates
from truth import small

from torchfsim.model.mobility.layouts import layout_set, start_layout
from torchfsim.plugins.registry import MOBILITIES
from torchfsim.randomness import uniform
from torchfsim.search.budget import Budget
from torchfsim.search.effort import measure_work
from torchfsim.search.far_moves import Draws, far_stages
from torchfsim.search.schedule import Schedule, search
from torchfsim.search.sets.open_places import OpenPlaces
from torchfsim.search.units import Unit

CPU = torch.device("cpu")
SETS = [{"surface__mobility": name} for name in MOBILITIES if name != "fixed"]


@pytest.mark.parametrize("settings", [*SETS, {"surface__position_step_m": 0.001}], ids=str)
def test_a_place_is_allowed_exactly_if_the_layout_stays_feasible(settings):
    config, index = small(**settings), torch.arange(6)
    layouts = layout_set(config)
    open_places, start = (
        OpenPlaces(layouts, CPU, torch.float64),
        start_layout(config).repeat(6, 1, 1, 1),
    )
    points = open_places.redrawn(start, uniform(0, "layout", index, 2, 9, 3), torch.tensor(True))
    places = open_places.places(points, 1, uniform(0, "places", index, 8, 9, 3).transpose(0, 1))
    further = points[:, 1] + 2 * (places - points[:, 1])
    refused = 0
    for group in open_places.groups[1]:
        for trial in (places, further):
            moved = points.repeat(8, 1, 1, 1, 1)
            moved[:, :, 1, group] = trial[:, :, group]
            moved = moved.flatten(0, 1)
            feasible = (layouts.project(moved) - moved).abs().flatten(1).amax(1) < 1e-4
            assert torch.equal(open_places.allows(points, 1, group, trial).flatten(), feasible)
            assert trial is further or feasible.all()
            refused += int((~feasible).sum())
    assert refused > 0


def test_far_moves_find_a_narrow_peak_that_gradients_do_not():
    config = small(
        surface__layers=1, surface__columns=2, surface__rows=1, surface__mobility="patch"
    )
    config = config.replace({"surface.width_m": 0.1, "surface.height_m": 0.05})
    layouts, home = layout_set(config), start_layout(config)
    open_places, index = OpenPlaces(layouts, CPU, torch.float64), torch.arange(4)
    lower, upper = (torch.from_numpy(x) for x in (layouts.limits.lower, layouts.limits.upper))
    peaks = lower + uniform(1, "peaks", index, 1, 2, 3) * (upper - lower)

    def ripples(x, points, drop):
        distance = ((points - peaks[drop]).square().sum(-1) + 1e-9).sqrt()
        return ((2 * math.pi * distance).cos() / (1 + distance)).sum((1, 2)) - x.square().sum(1)

    budget, found = Budget.of(32), []
    for first in ([], far_stages(open_places, budget, Draws(0, index))):
        rows = PlainCandidates(ripples, torch.ones(4 * budget.candidates, 1).double(), home, 4)
        list(search(rows, [*first, *Schedule(layouts).stages(budget)]))
        found.append(rows.score)
    assert found[0].max() < 1.6 and found[1].min() > 1.95


@pytest.mark.parametrize(("gain", "pays"), [(1.0, False), (1.005, False), (1.1, True)])
def test_far_moves_are_made_only_where_they_clearly_pay(gain, pays):
    calls = []

    def score_at(work, far_moves, count):
        calls.append((work, far_moves))
        return torch.tensor([10.0, 30.0]).double() * (gain if far_moves else 1)

    found = measure_work(score_at, Unit(), 0.02, (4, 128), 256, can_move=True)
    assert (found.far_moves, found.work, found.met) == (pays, 4, True)
    assert len(set(calls)) == len(calls) and (pays or max(w for w, far in calls if far) == 4)


def test_far_moves_that_only_a_short_search_needs_are_left_out():
    def score_at(work, far_moves, count):
        return torch.tensor([10.0, 30.0]).double() / (1 + (0.5 if far_moves else 1) / work)

    found = measure_work(score_at, Unit(), 0.02, (4, 128), 256, can_move=True)
    assert (found.far_moves, found.work) == (False, 64)
