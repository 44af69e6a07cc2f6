"""Solvers that share no stage with ``joint``'s search, and so none of its blind spots.

Each gets the problem that the base station knows, and the design that ``thorough`` found. It
returns points, phases and a precoder, or None if it does not apply.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.links import streams
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.solvers.checks import can_solve
from torchfsim.solvers.methods.ao.loop import alternate, refit_obstacle
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.starts.state import starting_state

Design = tuple[Tensor, Tensor, Tensor]
_SCREENING = ((256, 10), (8, 150))  # layouts for each drop, and Adam steps on them


def screened_layouts(problem: Problem, _: Design) -> Design:
    """Random layouts with MMSE precoding. The best few get more steps of ``torch.optim.Adam``."""
    layouts, drops, count = layout_set(problem.config), len(problem), _SCREENING[0][0]
    limits, generator = layouts.limits, torch.Generator().manual_seed(0)
    lower, upper = torch.from_numpy(limits.lower), torch.from_numpy(limits.upper)

    def draw(*shape: int) -> Tensor:
        return torch.rand(count, *shape, generator=generator, dtype=torch.float64)

    table = (lower + draw(*lower.shape) * (upper - lower)).unflatten(2, limits.grid)
    table[..., 0], table[..., 2] = table[..., 0].sort(3).values, table[..., 2].sort(2).values
    drawn = layouts.project(table.flatten(2, 3) * draw(1, 1, 1).sqrt())
    found = []
    for drop in range(drops):
        points, phases = drawn, TURN * draw(*lower.shape[:2])
        rates = torch.zeros(count)
        for kept, steps in _SCREENING:
            best, rows = rates.topk(kept).indices, problem.take(torch.full((kept,), drop))
            points, phases = points[best].requires_grad_(), phases[best].requires_grad_()
            adam = torch.optim.Adam([{"params": phases, "lr": 0.3}, {"params": points, "lr": 0.02}])
            for _step in range(steps):
                adam.zero_grad()
                (-_sum_rate(rows, points, phases).sum()).backward()
                adam.step()
                points.data = layouts.relaxed.project(points.data.nan_to_num(0))
            points, phases = layouts.project(points.detach()), rows.snap(phases.detach())
            rates = _sum_rate(rows, points, phases).nan_to_num(0)
        found.append((points[rates.argmax()], phases[rates.argmax()]))
    points, phases = map(torch.stack, zip(*found, strict=True))
    return points, phases, problem.default_precoder(problem.channel(points, phases))


def _sum_rate(problem: Problem, points: Tensor, phases: Tensor) -> Tensor:
    channel = problem.channel(points, phases)
    return problem.receivers.rates(channel @ problem.default_precoder(channel)).sum(1)


def zero_forcing(problem: Problem, design: Design) -> Design | None:
    """On the same channel, the best set of streams on each subcarrier, under one water level."""
    if problem.per_antenna:
        return None
    rows = streams.eigenchannels(problem.receivers, problem.channel(*design[:2]))
    count, antennas = rows.shape[-2:]
    sizes = range(1, min(count, antennas) + 1)
    sets = [list(s) for size in sizes for s in itertools.combinations(range(count), size)]
    if len(sets) > 1000:
        return None
    beams = rows.new_zeros(len(sets), *rows.mT.shape)
    for beam, members in zip(beams, sets, strict=True):
        beam[..., members] = torch.linalg.pinv(rows[..., members, :])
    floors = beams.abs().square().sum(-2)
    floors = floors.where(floors > 0, torch.inf)
    low, high = torch.zeros(2, len(rows), 1, 1, dtype=torch.float64).unbind()
    low, high = low - 40, high + 60
    for _ in range(60):
        level = ((low + high) / 2).exp()
        powers = (level - floors).clamp_min(0)
        best = ((powers / floors).log1p() - powers / level).sum(-1).argmax(0)[None, ..., None]
        over = powers.take_along_dim(best, 0)[0].sum((1, 2), keepdim=True) > 1
        low, high = low.where(over, level.log()), level.log().where(over, high)
    precoder = (beams * (powers / floors).sqrt()[..., None, :]).take_along_dim(best[..., None], 0)
    full = streams.full_power(problem.receivers, problem.receivers.unbanded(precoder[0]))
    return *design[:2], full


def wmmse(problem: Problem, design: Design) -> Design:
    """On the same channel, from the MMSE precoder."""
    channel = problem.channel(*design[:2])[..., : problem.receivers.rows, :]
    start, weights = problem.default_precoder(channel), problem.weights
    found = streams.wmmse(problem.receivers, channel, start, weights, 300, problem.per_antenna)
    return *design[:2], found


def ao_refit(problem: Problem, _: Design) -> Design | None:
    """From its own random start, for the sum rate."""
    change = {"solver.method": "ao-refit", "solver.csi": "trusted", "solver.iterations": 15}
    if not can_solve(problem.config, change):
        return None
    request = Request.of(problem.config.replace(change))
    if refit_obstacle(problem.per_antenna, request.blocks):
        return None
    own = replace(problem.for_sum_rate(), error_ratio=0.0)
    with torch.no_grad():
        state = alternate(own, starting_state(own, None), request, None, refit=True).state
    return state.points, state.phases, state.precoder


RIVALS: dict[str, Callable[[Problem, Design], Design | None]] = {
    "screened layouts": screened_layouts,
    "zero forcing": zero_forcing,
    "`wmmse`": wmmse,
    "`ao-refit`": ao_refit,
}
