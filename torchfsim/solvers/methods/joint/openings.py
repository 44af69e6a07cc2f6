"""Where the candidates of ``joint`` begin: on which layout, with which phases, for which users.

Each of B drops has C *candidates*, which compete. Each begins on one of the E *designs* of the
portfolio: a layout with inner phases, made for a number of streams before the run. A stream's
*turn* is its place in a greedy choice, from 0, so a design for s streams serves the turns below s.
A *fresh* candidate does not take its design's phases, and if the atoms move, its layout is
perturbed. There are L layers of N atoms, and K users with D streams each.

In the ``plan``, ``layouts`` is the feasible set of the atoms, or None if they stay. ``locked``
phases may not change, and a ``warm`` start is one that the user gave.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN, power
from torchfsim.links import selection
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.methods.joint.plan import SearchPlan
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.setup.portfolio import Portfolio
from torchfsim.solvers.variants.robust import with_probes

_JITTER = 0.02  # of the parameters; equal users would otherwise stay on the saddle between them
_LEAST_AMPLITUDE = 0.02  # of a start's user; at zero it would have no gradient to come back by
_DISCOUNT = 0.08  # of a design's forecast rate, for each doubling of the candidates on it
_FRESH = 3  # one in so many candidates on a design leaves its inner phases and its layout
_STRETCH = 1.5  # a fresh layout's stretch spans e to this power, from about a half to twice
_SHAKE = 0.75  # wavelengths, the range over which each of its atoms is displaced


@dataclass(frozen=True, eq=False)
class _Assignment:
    """Which design of the ``portfolio`` each of C candidates of each drop begins on."""

    portfolio: Portfolio
    design: Tensor  # [C, B]
    repeat: Tensor  # [C, B], how many of the drop's candidates began on that design before it

    @property
    def is_fresh(self) -> Tensor:
        return self.repeat % _FRESH == _FRESH - 1


def initial_designs(problem: Problem, start: State, plan: SearchPlan) -> Designs:
    """Return the candidates to start from. The designs with the best forecast get the most.

    The first one on a design serves the greedy choice of users, and later ones make ever more
    random choices. Each has its own phases in the last layer.
    """
    problem = problem.to(plan.dtype)
    link = plan.link.to(dtype=plan.dtype)
    most_streams = min(start.precoder.shape[-2:])
    # A row for each stream, which estimates its channel once the phases focus
    rows, weights = problem.reachable(start.points.to(plan.dtype))
    turns, gains = selection.greedy_order(rows, weights, most_streams)
    assignment = _assigned(problem, start, plan, turns, gains)
    if plan.candidates > 1:
        turns = _shuffled_turns(problem, rows, weights, assignment.repeat, most_streams)

    amplitudes = _amplitudes(problem, start, plan, assignment, turns)
    phases = _phases(problem, start, plan, assignment)
    points, layout_index = _layouts(problem, start, plan, assignment)
    designs = Designs(
        with_probes(problem),  # further rows of H, which only a robust design has
        link,
        points,
        phases.flatten(0, 1),
        link.initial(amplitudes).flatten(0, 1),
        layout_index,
        locked=plan.locked,
    )
    designs.has_moved = layout_index is None  # Then each candidate has points of its own.
    return designs


def _assigned(
    problem: Problem, start: State, plan: SearchPlan, turns: Tensor, gains: Tensor
) -> _Assignment:
    """Give each drop's candidates to the designs, by their forecast rates.

    Without a layout search, a design is only a number of streams. There, and beside a direct link,
    the forecast is poor, so every design gets a candidate before any gets two.
    """
    portfolio = plan.portfolio
    trusts_forecast = problem.channels.direct is None
    if portfolio is None or not portfolio.designs:
        choices = selection.stream_counts(min(start.precoder.shape[-2:]))
        portfolio = Portfolio.without_phases(start.points[:1].to(plan.dtype), choices)
        trusts_forecast = False
    portfolio = portfolio.to(problem.device, plan.dtype)
    forecast = portfolio.relative_rates(problem.objective, turns, gains)  # [E, B]

    # Each pair of a repeat and a design has a worth, and a drop's C best pairs are its candidates.
    repeats = torch.arange(plan.candidates, device=problem.device)
    worth = forecast - _DISCOUNT * (1 + repeats).float().log2()[:, None, None]  # [C, E, B]
    if not trusts_forecast:
        worth[0] += 1
    best = worth.flatten(0, 1).argsort(dim=0, descending=True, stable=True)[: plan.candidates]
    return _Assignment(portfolio, design=best % len(forecast), repeat=best // len(forecast))


def _shuffled_turns(
    problem: Problem, rows: Tensor, weights: Tensor, repeat: Tensor, most_streams: int
) -> Tensor:
    """Return the users' greedy turns [C, B, K·D], after fading each user's row at random.

    The more candidates a design has had, the deeper the fades. Its first has none.
    """
    count, drops = repeat.shape
    draws = problem.uniform("users on", count, weights.shape[1]).transpose(0, 1).to(weights.dtype)
    depth = (0.25 * repeat.float()).clamp_max(2)
    faded = rows * (draws ** depth[..., None])[..., None]
    turns, _ = selection.greedy_order(faded.flatten(0, 1), weights.repeat(count, 1), most_streams)
    return turns.view(count, drops, -1)


def _amplitudes(
    problem: Problem, start: State, plan: SearchPlan, assignment: _Assignment, turns: Tensor
) -> Tensor:
    """Return each stream's amplitude [C, B, K·D]: about 1 if it is served, and else 0."""
    objective = problem.objective
    served = turns < assignment.portfolio.streams[assignment.design][..., None]
    if not objective.is_sum_rate:
        # The objective may need more users than there are antennas. If it needs all, every
        # candidate serves all, and otherwise every second one does.
        candidates = slice(None) if objective.serves_all else slice(None, None, 2)
        first_streams = slice(None, None, problem.receivers.streams)
        served[candidates, :, first_streams] = True
    amplitudes = (served & problem.for_streams(objective.counted)).to(plan.dtype)
    if plan.warm:
        given_powers = power(start.precoder).flatten(1, -2).sum(1)
        amplitudes[0] = given_powers.sqrt().clamp_min(_LEAST_AMPLITUDE)
    jitter = 1 + _JITTER * problem.uniform("ties", amplitudes.shape[-1])
    return amplitudes * jitter.to(plan.dtype)


def _phases(problem: Problem, start: State, plan: SearchPlan, assignment: _Assignment) -> Tensor:
    """Return [C, B, L, N]: the start's phases or random ones, with the design's inner layers."""
    phases = start.phases.to(plan.dtype).repeat(plan.candidates, 1, 1, 1)
    if plan.candidates > 1 and not plan.locked:
        draws = problem.uniform("phases/further", plan.candidates - 1, *phases.shape[2:])
        phases[1:] = TURN * draws.transpose(0, 1)
    of_design = assignment.portfolio.phases[:, :-1][assignment.design]
    inner = phases[:, :, : of_design.shape[2]]
    inner.copy_(inner.where(assignment.is_fresh[..., None, None], of_design))
    return phases


def _layouts(
    problem: Problem, start: State, plan: SearchPlan, assignment: _Assignment
) -> tuple[Tensor, Tensor | None]:
    """Return a table of layouts, and each row's index into it, or None if each has its own."""
    points = starting_layouts(plan.portfolio, start).to(plan.dtype)
    layout = assignment.design  # The layout search gives a layout for each design.
    if len(assignment.portfolio.points) == 1:  # A start gives one for all drops, or one for each.
        of_drop = torch.arange(len(problem), device=problem.device) % len(points)
        layout = of_drop.expand_as(layout)
    if plan.layouts is None or plan.candidates <= _FRESH:
        return points, layout.flatten()
    return _perturbed(problem, points[layout], assignment.is_fresh, plan.layouts), None


def starting_layouts(portfolio: Portfolio | None, start: State) -> Tensor:
    """Return the layouts that candidates begin on: the layout search's, or else the start's."""
    if portfolio is None or len(portfolio.points) == 1:
        return start.points
    return portfolio.points.to(start.points.device)


def _perturbed(problem: Problem, points: Tensor, is_fresh: Tensor, layouts: LayoutSet) -> Tensor:
    """Return ``points`` [C, B, L, N, 3] as rows, with the fresh ones stretched and shaken."""
    count, _, layers, atoms, _ = points.shape

    def draws(stream: str, *shape: int) -> Tensor:
        return problem.uniform(stream, count, *shape).transpose(0, 1).to(points.dtype)

    stretch = (_STRETCH * (draws("stretch", layers, 1, 3) - 0.45)).exp()
    shake = _SHAKE * (draws("shake", layers, atoms, 3) - 0.5)
    perturbed = (points * stretch + shake).where(is_fresh[..., None, None, None], points)
    return layouts.project(perturbed.flatten(0, 1))
