"""Coordinate searches over discrete phases and ports.

In a plain cascade, one atom changes H by a rank-one term, so each candidate is scored exactly and
cheaply. Atoms are visited in turn; all drops and all of an atom's candidates go at once.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.model.band import AnyStack, narrowband
from torchfsim.records import broadcast
from torchfsim.search.sets.room import Room
from torchfsim.solvers.problem import Problem

Score = Callable[[Tensor], Tensor]  # H [C, B, K, M] to rates [C, B]


def _best(
    score: Score, channels: Tensor, allowed: Tensor | None = None
) -> Callable[[Tensor], Tensor]:
    """A function that takes each drop's best candidate from any [C, B, ...] array."""
    rates = score(channels).nan_to_num(-torch.inf)
    rates[0] += 1e-9 * rates[0].abs().clamp_max(
        1
    )  # candidate 0 is the present state, and wins ties
    if allowed is not None:
        rates = rates.masked_fill(~allowed, -torch.inf)
    winner, drop = rates.argmax(0), torch.arange(rates.shape[1], device=rates.device)
    return lambda candidates: candidates[winner, drop]


def search_phases(
    stack: AnyStack, phases: Tensor, bits: int, score: Score, layers: range
) -> Tensor:
    """One pass in which each atom of ``layers`` tries the phase levels next to its own."""
    levels = torch.arange(min(2**bits, 4), device=phases.device)
    turns = (((levels + 1) % 4 - 1) * (TURN / 2**bits)).to(phases.dtype)  # 0, 1, 2, −1 levels
    for layer in layers:
        channel, after, before = stack.sensitivity(phases)
        turned, opening, own = phases.clone(), channel, phases[:, layer]
        change = stack.shifts(own + turns[:, None, None]) / stack.shifts(own) - 1
        change = change.view(*change.shape[:2], *[1] * (channel.dim() - 1), -1)
        for atom in range(phases.shape[2]):
            term = (after[:, layer, ..., atom, None] * before[:, layer, ..., None, :, atom]).sum(1)
            candidates = channel + change[..., atom] * term
            choose = _best(score, candidates)
            channel = choose(candidates)
            turned[:, layer, atom] += choose(turns[:, None].expand(-1, len(phases)))
        # With reflections the terms hold only to first order, so the pass must prove itself.
        choose = _best(score, torch.stack([opening, stack.channel(turned)]))
        phases = choose(torch.stack([phases, turned]))
    return phases


def _port_moves(pitch: float, like: Tensor) -> Tensor:
    """Staying put, then one, two and four ports away in each of eight directions, [25, 3]."""
    compass = [(x, 0, z) for x in (-1, 0, 1) for z in (-1, 0, 1) if x or z]
    moves = [(0, 0, 0)] + [(x * far, 0, z * far) for far in (1, 2, 4) for x, _, z in compass]
    return torch.tensor(moves, dtype=like.dtype).to(like.device) * pitch


def search_ports(
    problem: Problem, points: Tensor, phases: Tensor, score: Score, rephase: bool
) -> tuple[Tensor, Tensor]:
    """One pass in which each atom tries the free ports around it.

    With ``rephase``, an atom that moves also turns, so that its term in H changes least.
    """
    chain, channels = problem.system.paper_chain, problem.channels
    assert chain is not None
    points, phases = broadcast(points, len(phases)).clone(), phases.clone()
    moves = _port_moves(problem.layouts().step, points)
    room, last = (
        Room(problem.layouts(points.dtype), points.device, points.dtype),
        phases.shape[1] - 1,
    )
    atoms = torch.arange(phases.shape[2], device=points.device).split(1)
    for layer in range(last + 1):
        stack = narrowband(problem.system.stack(points, channels))
        channel = stack.channel(phases)
        if layer > 0:
            source = stack.around_layer(phases, layer - 1)[1] * stack.shifts(
                phases[:, layer - 1, :, None]
            )
        if layer < last:
            sink = stack.around_layer(phases, layer + 1)[0] * stack.shifts(
                phases[:, layer + 1, None]
            )
        for atom in range(phases.shape[2]):
            places = points[:, layer, atom, None] + moves
            if layer > 0:
                before = chain.hop.matrix(places, points[:, layer - 1]) @ source
            else:
                before = chain.feed.matrix(places, channels)
                if chain.feed.wired:  # its antenna goes with it
                    before = before[:, atom, None].expand(-1, len(moves), -1)
            if layer < last:
                after = sink @ chain.hop.matrix(points[:, layer + 1], places)
            else:
                after = chain.paths.matrix(places, channels, slice(atom, atom + 1))
            terms = (after.mT[..., None] * before[..., None, :]).transpose(0, 1)
            angles = phases[:, layer, atom].expand(len(moves), -1)
            if rephase:
                angles = angles + problem.snap((terms[0] * terms.conj()).sum((-2, -1)).angle())
            terms = terms * stack.shifts(angles)[..., None, None]
            candidates = channel - terms[0] + terms
            every = places.transpose(0, 1)[:, :, None].expand(-1, -1, phases.shape[2], -1)
            choose = _best(score, candidates, room.allows(points, layer, atoms[atom], every))
            channel = choose(candidates)
            points[:, layer, atom] = choose(places.transpose(0, 1))
            phases[:, layer, atom] = choose(angles)
    return points, phases
