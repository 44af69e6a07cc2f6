"""The kinds of candidates: where they start, and what they hold still at first.

Nothing tells which kind suits a function, so each search has several, and the best one wins.

*Candidates* are designs that compete for one drop, each with the free reals x. One that *holds* a
variable does not optimise it in the first stage, so that the other variables must adapt to it.
*Streams* are the slices of a variable along one axis, such as a precoder's columns. That stage goes
in rounds of 16 steps, between which ``HeldNorms.balanced`` shifts power to the weakest streams.

A variable's *amplitude* is a share of its size in a random start. Its *knee* is the least amplitude
that gives half of the change in score between the amplitudes 0 and 1.

For example, with phases and a precoder W, six candidates are: a free random start; W held at 4 and
at 2 times its knee; a free start at a small amplitude; and W held at 6 and at 3 times its knee.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.function_search.candidates import FunctionCandidates
from torchfsim.function_search.variables import Variables
from torchfsim.randomness import uniform
from torchfsim.search.holding import HeldNorms, Holds
from torchfsim.sets import Interval, PowerLimit

# A variable is held at these multiples of its ``knee``, of which few candidates get only the first.
# The amplitude is at most 1. At the knee itself, the weakest user is often not worth serving.
_HELD_AMPLITUDES = (4.0, 2.0, 6.0, 3.0, 8.0, 5.0, 100.0)
_KNEE_AMPLITUDES = [2.0**-n for n in range(17)]  # that are tried, down to −96 dB
# If only a precoder's powers are held, its amplitude grows by this factor in each round. That is
# slow enough for its nulls to deepen, and users with like channels pay only at a high power.
_GROWTH = 1.4
# The largest root mean square of held streams' free numbers. A ``PowerLimit`` is reached at 1. Near
# that, raising one stream lowers the others, which would hide what that stream adds to the score.
_LARGEST_UNDER_A_LIMIT = 0.3
_LARGEST_IN_AN_INTERVAL = 0.5  # of the π from its low end to its high one
_SMALL = 1e-2  # the amplitude of a small start, as a share of a random one
_TINY = 1e-4
_NEAR_CENTRE = 0.1  # the share of its free numbers that a start near the centre keeps


@dataclass(frozen=True)
class Kind:
    """The default is a random start that holds nothing."""

    held: tuple[str, ...] = ()  # the names of variables
    # A variable, and an axis whose indices may be streams. Their powers are held and balanced, and
    # in a ``PowerLimit`` start equal. Their directions are free, unless the variable is ``held``.
    streams: tuple[str, int] | None = None
    # A variable, and the multiple of its ``knee`` at which it starts
    at_knee: tuple[str, float] | None = None
    amplitude: float = 1.0  # of every variable that has one, as a share of a random one
    holds_random_half: bool = False  # of all entries
    near_centre: bool = False  # as with nearly equal phases, or in the middle of each interval


def kinds_for(variables: Variables, count: int, varied: bool) -> list[Kind]:
    """Return the kinds of ``count`` candidates. A ``varied`` search has further kinds.

    Two candidates in three hold a variable other than the largest, which leaves the most freedom to
    adapt to what is held. If the only variable is a precoder, they hold its streams' powers.
    """
    sizes = dict(zip(variables.sets, variables.sizes, strict=True))
    by_size = sorted(sizes, key=sizes.__getitem__)
    has_amplitudes = any(isinstance(s, Interval | PowerLimit) for s in variables.sets.values())
    holding_smaller = [
        _holding(variables, name, multiple)
        for multiple in _HELD_AMPLITUDES
        for name in by_size[:-1]
    ]
    holding_powers = [
        Kind(streams=(name, axis), at_knee=(name, _HELD_AMPLITUDES[0]))
        for name, each in variables.sets.items()
        if isinstance(each, PowerLimit) and len(_long_axes(each)) > 1
        for axis in reversed(_long_axes(each))
    ]

    others = [Kind()]
    if varied:
        others += [Kind(holds_random_half=True), Kind(near_centre=True)]
        if has_amplitudes:
            others.append(Kind(amplitude=_TINY))
        if len(by_size) > 2:  # Each of these holds all variables but one.
            others += [Kind(held=tuple(k for k in by_size if k != free)) for free in by_size]
    if has_amplitudes:
        others.append(Kind(amplitude=_SMALL))
    if holding_smaller:
        others += [_holding(variables, by_size[-1], multiple=1.0), *holding_powers]
    others.append(Kind())

    other_turns = itertools.cycle(others)
    holding = holding_smaller or holding_powers
    holding_turns = itertools.cycle(holding) if holding else other_turns
    return [next(holding_turns if number % 3 else other_turns) for number in range(count)]


def _long_axes(limit: PowerLimit) -> list[int]:
    """Return the axes of the complex array that have more than one index."""
    return [axis for axis, length in enumerate(limit.shape[:-1]) if length > 1]


def _may_be_powers(interval: Interval) -> bool:
    """Return whether it is a vector of several numbers, none of which can be negative."""
    is_vector = len(interval.shape) == 1 and interval.shape[0] > 1
    return is_vector and bool((interval.low >= 0).all())


def _holding(variables: Variables, name: str, multiple: float) -> Kind:
    """Return the kind that holds a variable, and balances the streams that it may have."""
    each = variables.sets[name]
    if isinstance(each, PowerLimit) and _long_axes(each):
        return Kind(held=(name,), streams=(name, _long_axes(each)[-1]), at_knee=(name, multiple))
    if isinstance(each, Interval) and _may_be_powers(each):
        return Kind(held=(name,), streams=(name, 0), at_knee=(name, multiple))
    if isinstance(each, Interval | PowerLimit):
        return Kind(held=(name,), at_knee=(name, multiple))
    return Kind(held=(name,))


def knee(random_rows: FunctionCandidates, name: str) -> Tensor:
    """Return [drops]: the least share of a variable's random amplitude with half its effect.

    With random beams, the rate rises with the power only until the interference passes the noise.
    So the knee of a transmit power lies about there. A little above it, a search gives up fewer
    users than at full power, and finds their nulls in fewer steps.
    """
    variables = random_rows.problem.variables
    x = random_rows.x
    trials = [
        variables.shrunk(x, each).where(variables.mask([name]), x) for each in _KNEE_AMPLITUDES
    ]
    scores = random_rows.value(torch.cat(trials))
    scores = scores.view(len(trials), -1, random_rows.drops).mean(1)
    effect = (scores - scores[-1]).abs()  # [amplitudes, drops], against the smallest amplitude
    has_half = effect >= effect[0] / 2
    amplitudes = x.new_tensor(_KNEE_AMPLITUDES)[:, None]
    return amplitudes.where(has_half & (effect > 0), 1).amin(0)


def starts_of(kinds: list[Kind], x: Tensor, random_rows: FunctionCandidates) -> Tensor:
    """Turn random ``x`` [starts, candidates, drops, D] into starts of the candidates' ``kinds``.

    ``random_rows`` are a few random candidates of the same drops, on which a knee is measured.
    """
    variables = random_rows.problem.variables
    at_knee = dict.fromkeys(kind.at_knee[0] for kind in kinds if kind.at_knee)
    knees = {name: knee(random_rows, name).repeat(len(x))[:, None] for name in at_knee}
    starts = []
    for kind, own in zip(kinds, x.unbind(1), strict=True):
        own = own.flatten(0, 1)  # [starts·drops, D], the x of this kind
        if kind.streams and isinstance(variables.sets[kind.streams[0]], PowerLimit):
            # Give all streams the same power.
            parts = variables.slices(*kind.streams)  # [streams, entries], indices in x
            root_mean_square = own[:, parts].square().mean(2, keepdim=True).sqrt()
            own = own.index_copy(1, parts.flatten(), (own[:, parts] / root_mean_square).flatten(1))
        if kind.at_knee:
            name, multiple = kind.at_knee
            amplitude = (multiple * knees[name]).clamp_max(1)
            own = variables.shrunk(own, amplitude).where(variables.mask([name]), own)
        if kind.amplitude < 1:
            own = variables.shrunk(own, kind.amplitude)
        if kind.near_centre:
            own = _NEAR_CENTRE * own
        starts.append(own.view_as(x[:, 0]))
    return torch.stack(starts, 1)


def holds_of(kinds: list[Kind], variables: Variables, seed: int) -> Holds | None:
    """Return what the candidates hold at first, or None if none holds anything."""
    if not any(kind.held or kind.streams or kind.holds_random_half for kind in kinds):
        return None
    numbers = torch.arange(len(kinds), device=variables.device)
    random_halves = uniform(seed, "held entries", numbers, variables.size) < 0.5
    entries = [
        half if kind.holds_random_half else variables.mask(kind.held)
        for kind, half in zip(kinds, random_halves, strict=True)
    ]
    norms = []
    for streams, held in dict.fromkeys((kind.streams, kind.held) for kind in kinds if kind.streams):
        assert streams
        holders = [(kind.streams, kind.held) == (streams, held) for kind in kinds]
        growth = 1.0 if held else _GROWTH
        norms.append(_held_norms(variables, *streams, holders, growth))
    return Holds(torch.stack(entries), tuple(norms))


def _held_norms(
    variables: Variables, name: str, axis: int, holders: list[bool], growth: float
) -> HeldNorms:
    """Return the streams along an ``axis`` of a variable, for the candidates in ``holders``."""
    parts = variables.slices(name, axis)
    any_x = torch.zeros(1, variables.size, device=variables.device, dtype=variables.dtype)
    smallest = variables.shrunk(any_x, amplitude=0)[0]
    is_limit = isinstance(variables.sets[name], PowerLimit)
    return HeldNorms(
        parts,
        holders=torch.tensor(holders).to(variables.device),
        zero=smallest[parts],
        largest_size=_LARGEST_UNDER_A_LIMIT if is_limit else _LARGEST_IN_AN_INTERVAL,
        growth=growth,
    )
