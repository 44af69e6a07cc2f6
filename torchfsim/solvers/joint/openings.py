"""Where the candidates of ``joint`` begin: on which layout, with which phases, for which users."""

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.links import selection
from torchfsim.links.base import Link
from torchfsim.links.uplink import unit
from torchfsim.model.propagation import TURN
from torchfsim.solvers.joint.candidates import AMPLITUDE, Candidates
from torchfsim.solvers.joint.schedule import Plan
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.problem import Problem, State
from torchfsim.solvers.robust import with_probes

_JITTER = 0.02  # of the amplitudes; equal users would otherwise stay on the saddle between them
_HOPELESS = 0.92  # of the best forecast; a design below it will not win the race


def forecast(portfolio: Portfolio, weights: Tensor, turns: Tensor, gains: Tensor) -> Tensor:
    """Roughly each drop's rate under each design, [E, B], from ``selection.greedy_order``."""
    rates = (portfolio.efficiency[:, None, None] * gains).log1p() * weights
    return (rates * (turns < portfolio.streams[:, None, None])).sum(2).nan_to_num(0)


def open_candidates(problem: Problem, link: Link, start: State, plan: Plan) -> Candidates:
    """``plan.variants`` rounds of candidates, each over ``plan.entries`` numbers of streams.

    The first round serves the greedy choice of users, the second doubts its favourite, and later
    ones make ever more random choices.
    ``problem`` and ``model`` are in the precision of the search.
    """
    portfolio, weights, dtype = problem.portfolio, problem.weights, problem.weights.dtype
    portfolio = portfolio if portfolio and portfolio.designs else None
    drops, count = weights.shape
    points = start.points.to(dtype)
    rows = selection.reachable(problem.stack(points))
    most = min(count, problem.config.system.antennas)
    turns, gains = selection.greedy_order(rows, weights, most)
    if portfolio is None:
        streams = torch.tensor(plan.streams).to(problem.device)
    else:
        portfolio, streams = (
            portfolio.to(problem.device, dtype),
            portfolio.streams.to(problem.device),
        )
    everyone = link.objective.serves_all  # The first designs are those for the most users.
    entries = torch.arange(plan.entries, device=problem.device)[:, None].expand(-1, drops)
    again = torch.zeros_like(entries, dtype=torch.bool)
    if portfolio is not None and plan.entries < len(streams) and not everyone:
        expected, entries = forecast(portfolio, weights, turns, gains).topk(plan.entries, 0)
        if plan.variants == 1:  # Its place then goes to a second start on the best design.
            again = expected < _HOPELESS * expected[:1].clamp_min(0)
            entries = entries[:1].where(again, entries)

    first, phases, amplitudes = turns, [], []
    for variant in range(plan.variants):
        if variant:
            luck = problem.uniform(f"users on/{variant}", count) ** min(0.25 * variant, 2.0)
            luck = luck.where((first > 0) | (variant > 1), 0.3)
            turns = selection.greedy_order(rows * luck.to(dtype)[..., None], weights, most)[0]
        served = (turns < streams[entries][..., None]) | everyone
        if not link.objective.linear:  # It may need more users than antennas.
            served[0] |= variant % 2 == 0
        amplitudes.append((served & link.objective.counted).to(dtype))
        own = start.phases
        if variant and "T" in problem.config.solver.blocks:
            own = TURN * problem.uniform(f"phases/{variant}", *own.shape[1:])
        own = own.to(dtype).expand(plan.entries, -1, -1, -1)
        if portfolio is not None and plan.variants == 1 < plan.entries:
            other = TURN * problem.uniform("phases/1", *own.shape[2:])
            own = other.to(dtype).where(again[..., None, None], own)
        # Every third round leaves the pilot's phases, whose optimum need not be the drop's best.
        if portfolio is not None and variant % 3 < 2:
            own = torch.cat([portfolio.phases[entries][:, :, :-1], own[:, :, -1:]], 2)
        phases.append(own)
    if plan.given_first:  # A user at exactly zero would have no gradient to come back by.
        amplitudes[0][0] = power(start.precoder).sum(1).sqrt().clamp_min(0.02)
    shaken = torch.cat(amplitudes) * (1 + _JITTER * problem.uniform("ties", count)).to(dtype)
    return Candidates(
        with_probes(problem),
        link,
        points if portfolio is None or len(portfolio.points) == 1 else portfolio.points,
        torch.cat(phases).flatten(0, 1),
        unit(shaken.flatten(0, 1))[0] * (AMPLITUDE * count**0.5),
        None if portfolio is None else entries.flatten().repeat(plan.variants),
    )
