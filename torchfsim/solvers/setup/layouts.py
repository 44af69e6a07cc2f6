"""The search for layouts that suit a scenario, before any drop is solved.

A layout that is good for a scenario is good for nearly all its drops, but steps on positions are
local. So many coarse layouts compete here on drops of their own, which share each layout and the
phases of all layers but the last.

The best layout depends on the SNR mostly through the number of users that are worth serving. The
search therefore fits one for each number, at a fixed SNR, and every drop picks by its own channel.
Neither the powers nor the units of the settings enter.
"""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsim.algebra import TURN, power
from torchfsim.config import TAGS, Config, dotted
from torchfsim.config.system import MAX_USERS
from torchfsim.kernels.loop import can_fuse
from torchfsim.links.digital import Digital
from torchfsim.links.selection import greedy_order, stream_counts
from torchfsim.model.mobility.layouts import layout_set, start_layout
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.objectives import objective_class
from torchfsim.objectives.base import Needs
from torchfsim.randomness import uniform
from torchfsim.records import join
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.search.stages import ProjectedAdam, StepSizes
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.setup import cache
from torchfsim.solvers.setup.parts import SetupPart, setup_workers
from torchfsim.solvers.setup.portfolio import Portfolio

_SEEDS = 2**65  # added to run.seed; no setting reaches these, so no such drop is scored
_SNR = 10**4.5  # high enough that every stream counts, and low enough for float32
_WAVES = 16  # scattered waves in such a drop; their number hardly changes the statistics
_FULL_SIZE = 2 * 36**2  # kernel entries of the paper's stack; larger ones get fewer layouts
_COUPLED_COST = 10  # of a step with reflections, over one through a plain cascade
_LARGEST = 2**21  # kernel entries beyond which the search would take longer than most runs
_SECONDS_PER_STEP = 1.5e-5  # of one drop on one layout, at the paper's size
_KINDS = {True: "layouts", False: "phases"}  # of search in the cache, by whether the atoms move
LONG_STEPS, SHORT_STEPS = StepSizes(1.0, 0.07, 0.85, 8), StepSizes(0.4, 0.03, 0.85, 8)
_LAST = StepSizes(0.8, 0.06, 0.85, 8)
# Stretches that are always tried: along x for the first, the inner and the last layer, and along z.
# A wide first layer suits a distant feed, and a wide last one users that stand close together.
_LADDER = (
    (1, 1, 1, 1),
    (1.4, 1.4, 1.4, 1),
    (2.2, 1, 1, 1),
    (1, 1, 1.4, 1),
    (1, 1, 1, 1),
    (1, 1, 1, 1.4),
    (2, 2, 2, 1),
    (2.6, 1.3, 1.3, 1),
    (1.25, 1.25, 1.25, 1),
    (1.55, 1.55, 1.55, 1),
)


@dataclass(frozen=True)
class Round:
    layouts: int  # for each of four numbers of streams
    drops: int  # few are enough to rank layouts; many keep the winner from fitting their fading
    steps: int
    sizes: StepSizes = LONG_STEPS


ROUNDS = (Round(80, 3, 60), Round(14, 8, 90), Round(2, 64, 110, _LAST))


def applies(config: Config, order: str) -> bool:
    """Whether the settings leave anything to search for, if the blocks of ``order`` are free."""
    surface = config.surface
    ignores_rates = objective_class(config).needs == Needs.CHANNEL
    if "T" not in order or _size(config) > _LARGEST or ignores_rates:
        return False
    if config.solver.start == "home" and surface.mobility != "fixed":
        return False
    return surface.layers > 1 or _moves(config, order)


def shares_phases(config: Config) -> bool:
    """Whether every drop has the same feed, so that the inner layers' phases carry over."""
    return config.channel.link != "far"


def search_layouts(config: Config, order: str, points: Tensor | None = None) -> Portfolio:
    """Return the scenario's portfolio. Atoms move only if P is among the blocks of ``order``.

    Given ``points`` [1, L, N, 3], only phases are fitted, there.
    """
    scenario = searched_scenario(config)
    if points is not None:
        return _search(scenario, points, moves=False)
    return _remembered(scenario, _moves(config, order))


def searched_scenario(config: Config) -> Config:
    """Return the scenario whose drops the search draws: without all that leaves it as it is."""
    system = config.system
    settings = dotted(config.model_dump(exclude={"options"}))
    settings = {key: value for key, value in settings.items() if TAGS[key].layouts}
    # Each stream counts as a user of its own, at the carrier.
    users = min(system.users * system.user_streams, MAX_USERS)
    places = config.channel.user_positions_m
    settings["system.users"] = users
    settings["channel.user_positions_m"] = places and (places * system.user_streams)[:users]
    settings["channel.waves"] = min(config.channel.waves, _WAVES)
    settings["solver.method"] = "joint"  # the default one has a lower limit on the atoms
    # The fused loops round otherwise, which can change the outcome.
    settings["run.compile"] = "auto" if can_fuse() else "never"
    return Config(**settings)


@functools.lru_cache(maxsize=64)  # a sweep over the power, say, searches once
def _remembered(config: Config, moves: bool) -> Portfolio:
    return cache.portfolio(
        _KINDS[moves], config, lambda: _search(config, start_layout(config), moves)
    )


def is_cached(config: Config, order: str) -> bool:
    """Return whether ``search_layouts`` would find its answer on disk."""
    return cache.holds_portfolio(_KINDS[_moves(config, order)], searched_scenario(config))


def stream_choices(config: Config) -> list[int]:
    system = config.system
    return stream_counts(
        min(system.users * system.user_streams, system.antennas, config.surface.atoms)
    )


def _size(config: Config) -> int:
    surface, system = config.surface, config.system
    streams = min(system.users * system.user_streams, system.antennas)
    return (
        (1 if surface.plain else _COUPLED_COST)
        * surface.atoms
        * max((surface.layers - 1) * surface.atoms, 4 * streams * system.antennas)
    )


def budget_scale(config: Config, factor: float = 1) -> float:
    """A step's cost at the paper's size over its cost here, or 1 if it is cheaper here."""
    return min(1, _FULL_SIZE / (factor * _size(config)))


def _sizes(config: Config) -> tuple[list[int], list[int]]:
    """Return for each round the layouts for each number of streams, and the drops on each."""
    share = min(1, 4 / len(stream_choices(config))) * budget_scale(config) ** 0.75
    widths = [max(round(stage.layouts * share), 1) for stage in ROUNDS]
    return widths, [max(3, round(stage.drops * budget_scale(config) ** 0.35)) for stage in ROUNDS]


def largest_round(config: Config) -> tuple[int, int]:
    """The layouts and the drops on each, in the round that holds most."""
    width, drops = max(zip(*_sizes(config), strict=True), key=math.prod)
    return width * len(stream_choices(config)), drops


def _moves(config: Config, order: str) -> bool:
    return "P" in order and layout_set(config).moves


def search_seconds(config: Config) -> float:
    """Return a rough estimate of the search's time on one core."""
    widths, samples = _sizes(config)
    rounds = zip(ROUNDS, widths, samples, strict=True)
    steps = sum(stage.steps * width * drops for stage, width, drops in rounds)
    return _SECONDS_PER_STEP * steps * len(stream_choices(config)) * _size(config) / _FULL_SIZE


def _search(config: Config, start: Tensor, moves: bool) -> Portfolio:
    """Fit the designs for each number of streams. Those of a large stack can use several cores."""
    choices = len(stream_choices(config))
    # Each part repeats the calls of a step, which only a larger stack's arithmetic outweighs.
    doublings = int(-math.log(budget_scale(config), 4))
    size = math.ceil(choices / 2**doublings)
    slices = [slice(first, first + size) for first in range(0, choices, size)]
    seconds = search_seconds(config)
    workers = setup_workers()
    workers.expect(seconds)
    fits = [functools.partial(_fitted, config, start, moves, chosen) for chosen in slices]
    parts = [SetupPart(config, "the layout search", fit, seconds / len(fits)) for fit in fits]
    portfolio: Portfolio = join(workers.solve(parts))
    return portfolio if moves else portfolio.replace(points=start)


def _fitted(config: Config, start: Tensor, moves: bool, chosen: slice) -> Portfolio:
    """Return the designs for the ``chosen`` ones among the ``stream_choices``."""
    surface = config.surface
    choices = stream_choices(config)
    counts = choices[chosen]
    feasible = layout_set(config, dtype=torch.float32) if moves else None
    widths, samples = _sizes(config)
    streams = torch.tensor(counts).repeat_interleave(widths[0])
    index = torch.arange(len(choices) * widths[0]).view(len(choices), -1)[chosen].flatten()
    points = start.float()
    if moves:
        points = _coarse_layouts(config, start, widths[0], len(choices))[index]
    phases = uniform(config.run.seed, "layouts/phases", index, *start.shape[1:3])
    phases, first = TURN * phases.float(), 0
    for stage, width, drops, survivors in zip(
        ROUNDS, widths, samples, [*widths[1:], widths[-1]], strict=True
    ):
        problem, turns, gains = _drops(config, start, first, drops)
        served = turns < streams[:, None, None]
        rows = Designs(
            problem,
            Digital(problem.objective, equal_powers=True),
            points,
            phases.repeat_interleave(drops, 0),
            served.flatten(0, 1).float(),
            shared_layers=(surface.layers - 1) * shares_phases(config),
        )
        steps = math.ceil(stage.steps * min(1, 64 * budget_scale(config)) ** 0.5)
        # Under poor phases the atoms would drift out of a narrow optimum that they start in.
        focus = steps // 4 if moves else 0
        for part in (
            ProjectedAdam(focus, sizes=stage.sizes),
            *fitting(feasible, steps - focus // 2, stage.sizes),
        ):
            part.finish(rows)
        rates = rows.score.view(-1, drops).mean(1).nan_to_num(-torch.inf)
        best = rates.view(-1, width).topk(survivors).indices
        best = (best + width * torch.arange(len(counts))[:, None]).flatten()
        points = rows.points[best] if moves else points
        phases, streams, first = rows.phases[::drops][best], streams[best], first + drops
    separable = torch.where(served, gains.clamp_min(1).log2(), 0).sum(2).mean(1)
    efficiency = ((rates - separable)[best] / streams).exp2()
    points = layout_set(config).project(points.double()) if moves else start
    return Portfolio(points, phases.double(), streams, efficiency)


def fitting(layouts: LayoutSet | None, steps: int, sizes: StepSizes) -> list[ProjectedAdam]:
    """Return Adam on a shared layout. After rounding onto a lattice, the phases get more steps."""
    follow = [ProjectedAdam(steps // 3, sizes=SHORT_STEPS)] if layouts and layouts.discrete else []
    return [ProjectedAdam(steps, sizes=sizes, feasible_set=layouts), *follow]


def _drops(config: Config, start: Tensor, first: int, count: int) -> tuple[Problem, Tensor, Tensor]:
    """Drops with equally strong users at the search's SNR, and their users' greedy order."""
    channels = draw_channels(config, count, seed=_SEEDS + config.run.seed, first=first)
    assert channels.gains is not None
    size = power(channels.gains).sum(-1, keepdim=True)
    if channels.user_channel is not None:
        size = size + power(channels.user_channel).mean(-1, keepdim=True)
    problem = Problem.of(config, channels.scaled(size.rsqrt()))
    rows = problem.reachable(start)[0]
    gain = math.sqrt(_SNR / float(power(rows).sum(-1).mean()))
    problem = replace(problem, channels=problem.channels.scaled(gain))
    most = min(config.system.users, config.system.antennas)
    return problem.to(torch.float32), *greedy_order(rows * gain, problem.weights, most)


def _coarse_layouts(config: Config, start: Tensor, count: int, repeats: int) -> Tensor:
    """For each of ``repeats`` searches, the start and ``count`` − 1 stretched and shifted grids.

    Stretches lean to the compact end. Shifts are half a home cell, which brings atoms that are tied
    to a cell or a block in front of the feed.
    """
    surface, seed, index = config.surface, config.run.seed, torch.arange(count * repeats)
    size, stretched, shifted, alike = uniform(seed, "layouts/grids", index, 4, 1, 2).unbind(1)
    by_layer = (2 * uniform(seed, "layouts/layers", index, surface.layers, 2)).clamp_max(1)
    exponent = 0.75 * size.square() * (stretched < 0.7) * by_layer.where(alike[..., :1] < 0.6, 1)
    pitches = [geometry.pitch(config, layout) for layout in ("spread", surface.layout)]
    widest, home = torch.tensor(pitches, dtype=torch.float32)
    stretch = (widest / surface.min_spacing_wavelengths).clamp_min(1) ** exponent
    mobility = layout_set(config)
    points = torch.from_numpy(geometry.grid(config, "compact")).repeat(len(index), 1, 1, 1)
    tied = not torch.allclose(start, points[:1], atol=surface.min_spacing_wavelengths)
    ladder = torch.tensor(_LADDER[: -(-count // 2)], dtype=stretch.dtype)
    rungs = stretch.view(repeats, count, -1, 2)[:, : len(ladder)]
    rungs[..., 0], rungs[..., 1] = ladder[:, 1, None], ladder[:, 3, None]
    rungs[:, :, -1, 0], rungs[:, :, 0, 0] = ladder[:, 2], ladder[:, 0]
    points[..., ::2] *= stretch[:, :, None]
    points[..., ::2] += (home / 2 * (shifted < 0.4) * tied)[:, :, None]
    if surface.mobility == "flexible":
        points[..., 1] = (2 * by_layer[..., :1] - 1.5) * surface.flex_range_wavelengths
    points = mobility.project(points)
    points[::count] = start
    return points.float()
