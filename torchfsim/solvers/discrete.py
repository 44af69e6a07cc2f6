"""Coordinate searches over discrete phases and ports.

Without reflections, one atom changes H by a rank-one term, so each candidate is scored exactly and
cheaply. Atoms are visited in turn; all B drops and all of an atom's C candidates go at once.

The term is after · shift · before: ``before`` leads from the M antennas to the atom, its shift is
e^jθ, and ``after`` leads on to the K users. *Ports* are the grid of places where atoms may stand.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.model.band import AnyStack, narrowband
from torchfsim.records import broadcast
from torchfsim.search.sets.open_places import OpenPlaces
from torchfsim.solvers.problem import Problem

Score = Callable[[Tensor], Tensor]  # from H [C, B, K, M] to scores [C, B]

_TIE_BREAK = 1e-9  # of the score, by which the present state is favoured
_PORT_DISTANCES = (1, 2, 4)  # in ports


@dataclass(frozen=True, eq=False)
class _Choice:
    """Each drop's best of C candidates, of which the first is the present state."""

    winner: Tensor  # [B]
    drops: Tensor  # [B], counting up

    @staticmethod
    def among(score: Score, channels: Tensor, allowed: Tensor | None = None) -> "_Choice":
        scores = score(channels).nan_to_num(-torch.inf)
        scores[0] += _TIE_BREAK * scores[0].abs().clamp_max(1)
        if allowed is not None:
            scores = scores.masked_fill(~allowed, -torch.inf)
        return _Choice(scores.argmax(0), torch.arange(scores.shape[1], device=scores.device))

    def of(self, candidates: Tensor) -> Tensor:
        """Return the winners' entries of any array [C, B, ...]."""
        return candidates[self.winner, self.drops]


def search_phases(
    stack: AnyStack, phases: Tensor, bits: int, score: Score, layers: range
) -> Tensor:
    """Return the phases after one pass, in which each atom of ``layers`` tries other levels."""
    count = min(2**bits, 4)
    level_changes = (torch.arange(count, device=phases.device) + 1) % 4 - 1  # 0, 1, 2 and −1
    turns = (level_changes * (TURN / 2**bits)).to(phases.dtype)
    for layer in layers:
        phases = _search_layer(stack, phases, turns, score, layer)
    return phases


def _search_layer(
    stack: AnyStack, phases: Tensor, turns: Tensor, score: Score, layer: int
) -> Tensor:
    """Let each atom of the ``layer`` add the best of the angles ``turns`` [C] to its phase."""
    # [B, L, ways, K or M, N]. A wave passes an atom one way, or with reflections two.
    first_channel, after, before = stack.sensitivity(phases)
    present = phases[:, layer]
    # The share by which a turn changes an atom's term in H, [C, B, 1, …, N]
    change = stack.shifts(present + turns[:, None, None]) / stack.shifts(present) - 1
    axes_of_a_channel = [1] * (first_channel.dim() - 1)
    change = change.view(len(turns), len(phases), *axes_of_a_channel, -1)
    turns_by_drop = turns[:, None].expand(-1, len(phases))

    channel = first_channel
    turned = phases.clone()
    for atom in range(phases.shape[2]):
        to_users = after[:, layer, ..., atom, None]
        from_antennas = before[:, layer, ..., None, :, atom]
        candidates = channel + change[..., atom] * (to_users * from_antennas).sum(1)
        choice = _Choice.among(score, candidates)
        channel = choice.of(candidates)
        turned[:, layer, atom] += choice.of(turns_by_drop)

    # With reflections the terms hold only to first order, so the pass is kept only if it gains.
    choice = _Choice.among(score, torch.stack([first_channel, stack.channel(turned)]))
    return choice.of(torch.stack([phases, turned]))


def _port_moves(pitch: float, like: Tensor) -> Tensor:
    """Return no move, and then one to each distance in each of eight directions, [25, 3]."""
    directions = [(x, z) for x in (-1, 0, 1) for z in (-1, 0, 1) if x or z]
    moves = [(0, 0, 0)]
    for distance in _PORT_DISTANCES:
        moves += [(x * distance, 0, z * distance) for x, z in directions]
    return torch.tensor(moves, dtype=like.dtype).to(like.device) * pitch


class _AtomTerms:
    """The term in H of one atom of a ``layer``, at other places. The other layers stay."""

    def __init__(self, problem: Problem, points: Tensor, phases: Tensor, layer: int) -> None:
        assert problem.system.paper_chain is not None
        self._chain = problem.system.paper_chain
        self._channels = problem.channels
        self._points = points
        self._layer = layer
        self.stack = narrowband(problem.system.stack(points, problem.channels))
        self._incoming: Tensor | None = None  # [B, N, M], the field that leaves the layer before
        self._outgoing: Tensor | None = None  # [B, K, N], to the users from the layer after
        if layer > 0:
            _, before = self.stack.around_layer(phases, layer - 1)
            self._incoming = before * self.stack.shifts(phases[:, layer - 1, :, None])
        if layer < phases.shape[1] - 1:
            after, _ = self.stack.around_layer(phases, layer + 1)
            self._outgoing = after * self.stack.shifts(phases[:, layer + 1, None])

    def at(self, atom: int, places: Tensor) -> Tensor:
        """Return the terms [C, B, K, M] at ``places`` [B, C, 3], without the atom's own shift."""
        chain = self._chain
        if self._incoming is not None:
            before = chain.hop.matrix(places, self._points[:, self._layer - 1]) @ self._incoming
        else:
            before = chain.feed.matrix(places, self._channels)
            if chain.feed.wired:  # An atom keeps its wire to the antennas, wherever it goes.
                before = before[:, atom, None].expand(-1, places.shape[1], -1)
        if self._outgoing is not None:
            after = self._outgoing @ chain.hop.matrix(self._points[:, self._layer + 1], places)
        else:
            after = chain.paths.matrix(places, self._channels, slice(atom, atom + 1))
        return (after.mT[..., None] * before[..., None, :]).transpose(0, 1)


def search_ports(
    problem: Problem, points: Tensor, phases: Tensor, score: Score, rephase: bool
) -> tuple[Tensor, Tensor]:
    """Return the points and phases after one pass, in which each atom tries the ports around it.

    With ``rephase``, an atom that moves also changes its phase, to keep its term in H nearest.
    """
    drops, layers, atoms = phases.shape
    points = broadcast(points, drops).clone()
    phases = phases.clone()
    moves = _port_moves(problem.layouts().step, points)
    open_places = OpenPlaces(problem.layouts(points.dtype), points.device, points.dtype)
    groups_of_one = torch.arange(atoms, device=points.device).split(1)
    for layer in range(layers):
        atom_terms = _AtomTerms(problem, points, phases, layer)
        stack = atom_terms.stack
        channel = stack.channel(phases)
        for atom in range(atoms):
            places = points[:, layer, atom, None] + moves  # [B, C, 3]
            terms = atom_terms.at(atom, places)
            angles = phases[:, layer, atom].expand(len(moves), -1)
            if rephase:
                overlap = (terms[0] * terms.conj()).sum((-2, -1))
                angles = angles + problem.snap(overlap.angle())
            terms = terms * stack.shifts(angles)[..., None, None]
            candidates = channel - terms[0] + terms

            places = places.transpose(0, 1)
            for_each_atom = places[:, :, None].expand(-1, -1, atoms, -1)
            allowed = open_places.allows(points, layer, groups_of_one[atom], for_each_atom)
            choice = _Choice.among(score, candidates, allowed)
            channel = choice.of(candidates)
            points[:, layer, atom] = choice.of(places)
            phases[:, layer, atom] = choice.of(angles)
    return points, phases
