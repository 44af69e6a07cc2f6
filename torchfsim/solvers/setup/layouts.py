"""The search for layouts that suit a scenario, before any drop is solved.

A layout that is good for a scenario is good for nearly all its drops, but steps on positions are
local. So many coarse layouts compete here on drops of their own, which share each layout and the
phases of all layers but the last.

The best layout depends on the SNR mostly through the number of users that are worth serving. The
search therefore fits one for each number, at a fixed SNR, and every drop picks by its own channel.
Neither the powers nor the units of the settings enter.

A *layout* is the positions of all atoms: ``points`` [L, N, 3] in wavelengths. The *portfolio* has
the winning layout and phases for each number of streams. An ``order`` names the blocks that may
change: P positions, B beamforming and T phases. A *kernel* is the N×N matrix between two layers.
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
from torchfsim.solvers.setup.coarse_layouts import coarse_layouts
from torchfsim.solvers.setup.parts import SetupPart, setup_workers
from torchfsim.solvers.setup.portfolio import Portfolio

_SEEDS = 2**65  # added to run.seed; no setting reaches these, so no run scores the search's drops
_SNR = 10**4.5  # high enough that every stream counts, and low enough for float32
_WAVES = 16  # scattered waves in those drops; their number hardly changes the statistics
_FULL_SIZE = 2 * 36**2  # kernel entries of the paper's stack; larger ones get fewer layouts
_COUPLED_COST = 10  # of a step with reflections, over one through a plain cascade
_LARGEST = 2**21  # kernel entries beyond which the search would take longer than most runs
_SECONDS_PER_STEP = 1.5e-5  # of one drop on one layout, at the paper's size
_KINDS = {True: "layouts", False: "phases"}  # of search in the cache, by whether the atoms move
LONG_STEPS: StepSizes = StepSizes(1.0, 0.07, 0.85, 8)
SHORT_STEPS: StepSizes = StepSizes(0.4, 0.03, 0.85, 8)
_LAST_STEPS = StepSizes(0.8, 0.06, 0.85, 8)
_PAPERS_CHOICES = 4  # numbers of streams at the paper's size; with more, each gets fewer layouts
_FEWEST_DROPS = 3  # on a layout
# A stack whose step costs c times the paper's gets c^−0.75 of the layouts and c^−0.35 of the drops,
# so the search takes about as long. From 64 times on, it takes fewer steps too.
_LAYOUTS_EXPONENT = 0.75
_DROPS_EXPONENT = 0.35
_COST_WITH_ALL_STEPS = 64


@dataclass(frozen=True)
class Round:
    """Layouts take some steps of Adam on drops of their own, and the best ones go on."""

    layouts: int  # for each number of streams, at the paper's size
    drops: int  # few are enough to rank layouts; many keep the winner from fitting their fading
    steps: int
    sizes: StepSizes = LONG_STEPS


ROUNDS = (Round(80, 3, 60), Round(14, 8, 90), Round(2, 64, 110, _LAST_STEPS))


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
    """Return the scenario whose drops the search draws, with only the settings that affect it."""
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
    # The compiled loops round differently, which can change the outcome, so the cache must know.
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
    """Return the numbers of streams for which a design is fitted."""
    system = config.system
    most = min(system.users * system.user_streams, system.antennas, config.surface.atoms)
    return stream_counts(most)


def _size(config: Config) -> int:
    """Return a step's cost, in entries of the kernel: of the hops, or else of the precoder."""
    surface = config.surface
    system = config.system
    streams = min(system.users * system.user_streams, system.antennas)
    for_each_atom = max((surface.layers - 1) * surface.atoms, 4 * streams * system.antennas)
    entries = surface.atoms * for_each_atom
    return entries if surface.plain else _COUPLED_COST * entries


def budget_scale(config: Config, factor: float = 1) -> float:
    """Return a step's cost at the paper's size over ``factor`` times its cost here; at most 1."""
    return min(1, _FULL_SIZE / (factor * _size(config)))


def _rounds(config: Config) -> list[Round]:
    """Return ``ROUNDS``, scaled to the size of the stack."""
    scale = budget_scale(config)
    layouts_share = min(1, _PAPERS_CHOICES / len(stream_choices(config))) * scale**_LAYOUTS_EXPONENT
    steps_share = min(1, _COST_WITH_ALL_STEPS * scale) ** 0.5
    return [
        Round(
            layouts=max(round(each.layouts * layouts_share), 1),
            drops=max(round(each.drops * scale**_DROPS_EXPONENT), _FEWEST_DROPS),
            steps=math.ceil(each.steps * steps_share),
            sizes=each.sizes,
        )
        for each in ROUNDS
    ]


def largest_round(config: Config) -> tuple[int, int]:
    """Return the layouts and the drops on each, in the round that holds most."""
    largest = max(_rounds(config), key=lambda each: each.layouts * each.drops)
    return largest.layouts * len(stream_choices(config)), largest.drops


def _moves(config: Config, order: str) -> bool:
    return "P" in order and layout_set(config).moves


def search_seconds(config: Config) -> float:
    """Return a rough estimate of the search's time on one core."""
    steps = sum(each.steps * each.layouts * each.drops for each in _rounds(config))
    return _SECONDS_PER_STEP * steps * len(stream_choices(config)) * _size(config) / _FULL_SIZE


def _search(config: Config, start: Tensor, moves: bool) -> Portfolio:
    """Fit the designs for each number of streams. Those of a large stack can use several cores."""
    choices = len(stream_choices(config))
    # Each part pays a step's Python overhead again, so only larger stacks are split: into twice as
    # many parts for four times the cost of a step.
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


@dataclass(frozen=True, eq=False)
class _Contestants:
    """The C designs that are still in the search, sorted by their numbers of streams."""

    points: Tensor  # [C, L, N, 3], or [1, L, N, 3] if the atoms do not move
    phases: Tensor  # [C, L, N]
    streams: Tensor  # [C]


def _fitted(config: Config, start: Tensor, moves: bool, chosen: slice) -> Portfolio:
    """Return the designs for the ``chosen`` ones among the ``stream_choices``."""
    rounds = _rounds(config)
    contestants = _first_contestants(config, start, moves, chosen, rounds[0].layouts)
    first_drop = 0
    for this, following in zip(rounds, [*rounds[1:], rounds[-1]], strict=True):
        problem, turns, gains = _drops(config, start, first_drop, this.drops)
        first_drop += this.drops
        # A user's turn is its place in a greedy choice, so a design serves the first so many.
        served = turns < contestants.streams[:, None, None]  # [C, drops, K]
        rows = _after_round(problem, contestants, served, this, moves)

        rates = rows.score.view(-1, this.drops).mean(1).nan_to_num(-torch.inf)
        best = _best_of_each_choice(rates, this.layouts, following.layouts)
        points = rows.points[best] if moves else contestants.points
        phases = rows.phases[:: this.drops][best]
        contestants = _Contestants(points, phases, contestants.streams[best])

    # The rate if each served user's SINR were its separable gain, which is the power of the part of
    # its channel that is orthogonal to the users before it
    separable_rate = torch.where(served, gains.clamp_min(1).log2(), 0).sum(2).mean(1)
    efficiency = ((rates - separable_rate)[best] / contestants.streams).exp2()
    points = layout_set(config).project(contestants.points.double()) if moves else start
    return Portfolio(points, contestants.phases.double(), contestants.streams, efficiency)


def _first_contestants(
    config: Config, start: Tensor, moves: bool, chosen: slice, count: int
) -> _Contestants:
    """Return ``count`` coarse layouts with random phases, for each chosen number of streams."""
    choices = stream_choices(config)
    streams = torch.tensor(choices[chosen]).repeat_interleave(count)
    # A design's random numbers follow its place among all, however the choices are shared out.
    index = torch.arange(len(choices) * count).view(len(choices), count)[chosen].flatten()
    points = coarse_layouts(config, start, count, len(choices))[index] if moves else start.float()
    draws = uniform(config.run.seed, "layouts/phases", index, *start.shape[1:3])
    return _Contestants(points, TURN * draws.float(), streams)


def _after_round(
    problem: Problem, contestants: _Contestants, served: Tensor, this: Round, moves: bool
) -> Designs:
    """Return a row for each contestant and drop, after the round's steps at equal powers."""
    config = problem.config
    rows = Designs(
        problem,
        Digital(problem.objective, holds_powers=True),
        contestants.points,
        contestants.phases.repeat_interleave(this.drops, 0),
        served.flatten(0, 1).float(),
        shared_layers=config.surface.layers - 1 if shares_phases(config) else 0,
    )
    # The phases are fitted first: under poor ones, the atoms would drift out of a narrow optimum.
    still_steps = this.steps // 4 if moves else 0
    ProjectedAdam(still_steps, sizes=this.sizes).finish(rows)
    feasible = layout_set(config, dtype=torch.float32) if moves else None
    for stage in fitting(feasible, this.steps - still_steps // 2, this.sizes):
        stage.finish(rows)
    return rows


def _best_of_each_choice(rates: Tensor, contestants: int, survivors: int) -> Tensor:
    """Return the indices of the best ``survivors`` in each run of so many ``contestants``."""
    by_choice = rates.view(-1, contestants)
    firsts = contestants * torch.arange(len(by_choice))
    return (by_choice.topk(survivors).indices + firsts[:, None]).flatten()


def fitting(layouts: LayoutSet | None, steps: int, sizes: StepSizes) -> list[ProjectedAdam]:
    """Return Adam on a shared layout. If positions are then rounded, the phases get more steps."""
    stages = [ProjectedAdam(steps, sizes=sizes, feasible_set=layouts)]
    if layouts and layouts.discrete:
        stages.append(ProjectedAdam(steps // 3, sizes=SHORT_STEPS))
    return stages


def _drops(config: Config, start: Tensor, first: int, count: int) -> tuple[Problem, Tensor, Tensor]:
    """Return drops with equally strong users at the search's SNR, and their ``greedy_order``."""
    channels = draw_channels(config, count, seed=_SEEDS + config.run.seed, first=first)
    assert channels.gains is not None
    strengths = power(channels.gains).sum(-1, keepdim=True)
    if channels.user_channel is not None:
        strengths = strengths + power(channels.user_channel).mean(-1, keepdim=True)
    problem = Problem.of(config, channels.scaled(strengths.rsqrt()))

    rows, _ = problem.reachable(start)
    amplitude = math.sqrt(_SNR / float(power(rows).sum(-1).mean()))
    problem = replace(problem, channels=problem.channels.scaled(amplitude))
    most = min(config.system.users, config.system.antennas)
    turns, gains = greedy_order(rows * amplitude, problem.weights, most)
    return problem.to(torch.float32), turns, gains
