"""Where the candidates of ``joint`` begin: on which layout, with which phases, for which users."""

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
_DISCOUNT = 0.08  # of a design's promise, for each doubling of the starts that it has had
_FRESH = 3  # one in so many starts on a design leaves its phases and its layout


def _places(promise: Tensor, count: int, trusted: bool) -> tuple[Tensor, Tensor]:
    """Return each candidate's design [count, B], and how many began on that design before it.

    Unless the ``promise`` is ``trusted``, every design has a start before any has two.
    """
    repeats = torch.arange(count, device=promise.device)
    worth = promise - _DISCOUNT * (1 + repeats).float().log2()[:, None, None]
    worth[0] += not trusted
    best = worth.flatten(0, 1).argsort(dim=0, descending=True, stable=True)[:count]
    return best % len(promise), best // len(promise)


def starting_layouts(portfolio: Portfolio | None, start: State) -> Tensor:
    """Return the layouts that candidates begin on: the layout search's, or else the start's."""
    several = portfolio is not None and len(portfolio.points) > 1
    return portfolio.points.to(start.points.device) if portfolio and several else start.points


def _perturbed(problem: Problem, points: Tensor, fresh: Tensor, layouts: LayoutSet) -> Tensor:
    """Return ``points`` [count, B, L, N, 3] as rows, the ``fresh`` ones stretched and displaced."""
    count, shape = len(fresh), points.shape[-3:]
    stretch = problem.uniform("stretch", count, shape[0], 1, 3).transpose(0, 1).to(points.dtype)
    shake = problem.uniform("shake", count, *shape).transpose(0, 1).to(points.dtype)
    other = points * (1.5 * (stretch - 0.45)).exp() + 0.75 * (shake - 0.5)
    return layouts.project(other.where(fresh[..., None, None, None], points).flatten(0, 1))


def initial_designs(problem: Problem, start: State, plan: SearchPlan) -> Designs:
    """Return the candidates to start from. The most promising designs get the most.

    The first one on a design serves the greedy choice of users, and later ones make ever more
    random choices. Each has its own phases in the last layer.
    """
    problem, link = problem.to(plan.dtype), plan.link.to(dtype=plan.dtype)
    count, objective = plan.candidates, link.objective
    points, most = start.points.to(plan.dtype), min(start.precoder.shape[-2:])
    portfolio = plan.portfolio
    measured = portfolio is not None and portfolio.designs > 0 and problem.channels.direct is None
    if portfolio is None or not portfolio.designs:
        portfolio = Portfolio.without_phases(points[:1], selection.stream_counts(most))
    portfolio = portfolio.to(problem.device, plan.dtype)

    rows, weights = problem.reachable(points)
    drops, streams = weights.shape
    turns, gains = selection.greedy_order(rows, weights, most)
    design, repeat = _places(portfolio.promise(objective, turns, gains), count, measured)
    if count > 1:
        luck = problem.uniform("users on", count, streams).transpose(0, 1).to(plan.dtype)
        luck = luck ** (0.25 * repeat.float()).clamp_max(2)[..., None]
        shaken = (rows * luck[..., None]).flatten(0, 1)
        turns = selection.greedy_order(shaken, weights.repeat(count, 1), most)[0].view(
            count, drops, -1
        )
    served, each = turns < portfolio.streams[design][..., None], problem.receivers.streams
    if not objective.is_sum_rate:  # It may need more users than there are antennas.
        served[:: 2 - objective.serves_all, :, ::each] = True
    counted = problem.for_streams(objective.counted)
    parameters = (served & counted).to(plan.dtype)
    if plan.warm:  # A user at exactly zero would have no gradient to come back by.
        parameters[0] = power(start.precoder).flatten(1, -2).sum(1).sqrt().clamp_min(0.02)
    parameters = parameters * (1 + _JITTER * problem.uniform("ties", streams)).to(plan.dtype)

    phases = start.phases.to(plan.dtype).repeat(count, 1, 1, 1)
    if count > 1 and not plan.locked:
        draws = problem.uniform("phases/further", count - 1, *phases.shape[2:])
        phases[1:] = TURN * draws.transpose(0, 1)
    inner = portfolio.phases[:, :-1][design]
    own = phases[:, :, : inner.shape[2]]
    fresh = repeat % _FRESH == _FRESH - 1
    own.copy_(own.where(fresh[..., None, None], inner))
    # The layout search gives a layout for each design, and a start one for all drops or for each.
    points, layout = starting_layouts(plan.portfolio, start).to(plan.dtype), design
    if len(portfolio.points) == 1:
        layout = (torch.arange(drops, device=design.device) % len(points)).expand_as(design)
    perturbs = plan.layouts and count > _FRESH
    designs = Designs(
        with_probes(problem),
        link,
        _perturbed(problem, points[layout], fresh, plan.layouts)
        if plan.layouts and perturbs
        else points,
        phases.flatten(0, 1),
        link.initial(parameters).flatten(0, 1),
        None if perturbs else layout.flatten(),
        locked=plan.locked,
    )
    designs.has_moved = bool(perturbs)
    return designs
