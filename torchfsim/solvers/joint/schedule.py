"""How ``joint`` spends its steps at each effort. Nothing here depends on a channel's values."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import torch

from torchfsim.config import Config
from torchfsim.links.selection import stream_counts
from torchfsim.objectives import objective_for
from torchfsim.registry import OBJECTIVES
from torchfsim.solvers.joint import layouts
from torchfsim.solvers.joint.nulling import NullInterference, RestoreNulls
from torchfsim.solvers.joint.stages import (
    OptimiseJointly,
    OptimisePhases,
    Pace,
    QuantisePhases,
    SearchLevels,
    SearchPorts,
    SelectUsers,
    Stage,
)
from torchfsim.solvers.robust import is_robust

_EXPLORE, _FINAL = Pace(0.7, 0.2, 0.85, 4), Pace(0.55, 0.2, 0.9, 4)
_ADAPT = Pace(0.1, 0.015, 0.85, 4)  # short, to stay near the nulls
_SEPARATE, _LAND = Pace(0.1, 0.08, 0.85, 4), Pace(0.02, 0.002, 0.85, 4)
_COLD = 3  # so many times more L-BFGS steps if no pilot has fitted the inner layers
_NULLING = 4  # and if the phases must null the interference
_TRAVEL = 240  # moving steps that atoms starting on a spread grid need to get anywhere
_SMALL_SHORTFALL = 0.06  # bit/s/Hz for each stream; up to here, the fewest moves are enough
_FEWEST_MOVES, _USUAL_WORK = 7, 2.0
_RESTORING = 5  # Gauss-Newton steps, which converge quadratically


@dataclass(frozen=True)
class Effort:
    entries: int  # of the portfolio's designs, how many a drop tries
    variants: int  # starts on each
    race: tuple[Stage, ...]  # with the atoms still
    moves: tuple[OptimiseJointly, ...]
    polish: int
    quantise: int
    passes: int  # of each discrete search


def _effort(name: str, work: float) -> Effort:
    """``work``, from 1 to 4, is how much the scenario repays steps on each drop's own atoms."""
    if name == "quick":
        return Effort(1, 1, (OptimisePhases(10), OptimisePhases(18)), (), 0, 40, 1)
    if name == "normal":
        moves = (OptimiseJointly(round(_FEWEST_MOVES * work)),)
        return Effort(
            2, 1, (OptimisePhases(9), OptimisePhases(9)), moves, round(3 + 3 * work), 120, 2
        )
    race = OptimisePhases(12, round(5 + 3 * work)), OptimisePhases(20, round(1 + 2 * work))
    explore = OptimiseJointly(round(25 * work), 1 + (work > 3), _EXPLORE)
    final = OptimiseJointly(round(90 * work**0.75), pace=_FINAL)
    return Effort(4, round(1 + 1.5 * work), race, (explore, final), 30, 400, 3)


@dataclass(frozen=True)
class Plan:
    streams: list[int]  # the numbers of users to try, if no portfolio says
    entries: int  # how many of those, or of the portfolio's designs, each drop tries
    variants: int
    given_first: bool  # whether the first candidate keeps the start's powers
    stages: list[Stage]

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)


def _beams_are_fixed(config: Config) -> bool:
    """Whether interference counts, and no precoder can cancel it."""
    fixed = config.system.precoding == "per-antenna" or "B" not in config.solver.blocks
    return fixed and not layouts.ignores_rates(config)


def nulls(config: Config) -> bool:
    """Whether the phases must null the interference."""
    return "T" in config.solver.blocks and _beams_are_fixed(config)


def schedule(
    config: Config, movable: bool, designs: int = 0, direct: bool = False, shortfall: float = 0.0
) -> Plan:
    """The plan for a portfolio of ``designs``, if any, and channels with a ``direct`` link.

    ``shortfall`` is the portfolio's, if the pilot has measured it.
    """
    system, solver, work = config.system, config.solver, _USUAL_WORK
    cold = not designs or not layouts.shares_phases(config)
    plain = solver.objective == "sum-rate" and not is_robust(config)
    # Our objectives get the same steps, or one could win on another's measure by effort alone.
    cold = cold or is_robust(config) or solver.objective not in OBJECTIVES
    if (
        shortfall > 0
        and solver.objective in OBJECTIVES
        and not is_robust(config)
        and not nulls(config)
        and not config.surface.phase_bits
    ):
        # What is left to gain falls about as the root of the steps. Cold starts take twice as many.
        work = min(max((shortfall / _SMALL_SHORTFALL) ** 2 / (1 + cold), 1), 4 / (1 + cold))
    effort = _effort(solver.effort, work)
    most = min(system.users, system.antennas)
    if nulls(config):  # s users need 2·s·(s − 1) real zeros, and no more than there are phases
        most = min(most, math.isqrt(config.surface.layers * config.surface.atoms // 2) + 1)
    streams, given = stream_counts(most), solver.init != "random"
    entries, variants = designs or len(streams), effort.variants
    if objective_for(config, torch.zeros(0)).serves_all:
        entries = max(1, designs // len(layouts.stream_choices(config)))
        variants *= 1 + bool(effort.moves)
    elif designs and plain and not nulls(config) and not direct:  # the pilot's forecast holds
        entries = min(entries, effort.entries)
    elif given and not effort.moves:
        entries = 1
    moving = movable and "P" in solver.blocks
    if effort.moves:  # The time that moving would take goes into starts.
        variants *= 1 + (not moving) + (system.users > most)
    variants = variants if "T" in solver.blocks else 1
    stages = _stages(config, effort, moving, cold)
    stages = [stage for stage in stages if stage.steps]
    if solver.iterations is not None:
        stages = _rescaled(stages, solver.iterations)
    return Plan(streams, entries, variants, given, stages)


def _stages(config: Config, effort: Effort, moving: bool, cold: bool) -> list[Stage]:
    solver, surface = config.solver, config.surface
    turning, factor = "T" in solver.blocks, _NULLING if nulls(config) else _COLD if cold else 1
    streams = min(config.system.users, config.system.antennas)
    factor = (
        factor * (1 + (streams > 6)) if turning else 1
    )  # L-BFGS then has only the powers to fit
    polish = OptimisePhases(factor * effort.polish)
    slides = moving and bool(effort.moves) and surface.mobility != "ports"
    if slides and not turning and _beams_are_fixed(config):
        return _nulled_by_moves(config, effort, polish)
    stages: list[Stage] = [replace(stage, steps=factor * stage.steps) for stage in effort.race]
    if "B" in solver.blocks and not nulls(config) and (effort.moves or cold):
        place = len(stages) - cold  # it costs L-BFGS its memory, which a short race cannot spare
        stages.insert(place, SelectUsers(1, stages[place - 1].keep))
    if moving and effort.moves and surface.mobility == "ports":
        stages[-1] = replace(stages[-1], keep=1)
        stages += [SearchPorts(1), replace(polish, steps=3 * polish.steps)] * effort.passes
    elif slides:
        moves = [
            replace(stage, steps=stage.steps * (1 + cold + 3 * (not turning)))
            for stage in effort.moves
        ]
        if solver.start == "home" and surface.layout == "spread":
            moves[-1] = OptimiseJointly(max(moves[-1].steps, _TRAVEL), pace=_EXPLORE)
        stages += [*moves, polish]
    elif effort.moves:
        steps, keep = sum(stage.steps for stage in effort.moves) * 2, effort.race[-1].keep
        still = OptimiseJointly(steps, keep, replace(_EXPLORE, points=0))
        stages += [still, replace(polish, steps=2 * polish.steps)] if turning else [polish]
    if nulls(config):
        # Whether the nulls' model is only near the true objective.
        inexact = is_robust(config) or solver.objective == "min-power" or "B" not in solver.blocks
        stages = _nulled(stages) + [OptimisePhases(2 * polish.steps)] * inexact
    if "B" in solver.blocks and (nulls(config) or (cold and effort.moves)):
        stages += [SelectUsers(1), OptimisePhases(5)]
    if surface.phase_bits and turning:
        stages = _quantised(stages, effort, config, slides and not surface.position_step_m)
    return stages


def _nulled_by_moves(config: Config, effort: Effort, polish: Stage) -> list[Stage]:
    """Only the positions can cancel the interference. Short steps on the true rate end the way."""
    steps, keep = max(3 * sum(stage.steps for stage in effort.moves), _TRAVEL), len(effort.moves)
    return [
        NullInterference(steps, 1 + keep, (5, 60), inner=OptimiseJointly(0, pace=_SEPARATE)),
        OptimiseJointly(steps // 3, pace=_LAND),
        *[SelectUsers(1), polish] * ("B" in config.solver.blocks),
    ]


def _quantised(stages: list[Stage], effort: Effort, config: Config, sliding: bool) -> list[Stage]:
    """``stages``, then the way onto the phase levels, to which ``sliding`` atoms adapt."""
    quantise, refit = QuantisePhases(effort.quantise), OptimisePhases(5)  # refits only the powers
    steps = 2 * effort.moves[0].steps if sliding else 0
    if not nulls(config):
        return [*stages, quantise, SearchLevels(effort.passes), OptimiseJointly(steps), refit]
    # Levels spoil the nulls, and with them the ranking. So the race goes on to the end.
    keep, adapt = 2 if sliding else 3, OptimiseJointly(0, pace=_ADAPT)
    return [
        *(replace(stage, keep=max(stage.keep, keep)) for stage in stages),
        NullInterference(quantise.steps, keep, (30, 100), inner=quantise),
        SearchLevels(effort.passes, keep),
        NullInterference(2 * steps, keep, (100, 1000), inner=adapt),
        SelectUsers(int("B" in config.solver.blocks)),
        refit,
    ]


def _nulled(stages: list[Stage]) -> list[Stage]:
    """The same stages under the constraints. Nulls are restored before rates are compared."""
    wrapped: list[Stage] = []
    before = 10**6
    for number, stage in enumerate(stages, 1):
        last = number == len(stages)
        stiffness = (10, 60) if last else (10, 15)
        if isinstance(stage, OptimiseJointly):
            stiffness = (5, 8)
            stage = replace(stage, steps=2 * stage.steps, pace=stage.pace.gentler())
        wrapped.append(NullInterference(stage.steps, before, stiffness, inner=stage))
        if last or stage.keep < before:
            wrapped.append(RestoreNulls(_RESTORING + 2 * last, stage.keep))
        before = stage.keep
    return wrapped


def _rescaled(stages: list[Stage], iterations: int) -> list[Stage]:
    """The same stages with ``iterations`` steps in all, in proportion.

    Stages that are not elastic keep their steps, if those fit.
    """
    kept = [stage.steps * (not stage.elastic) for stage in stages]
    if 2 * sum(kept) > iterations:
        kept = [0] * len(stages)
    shares = [stage.steps - steps for stage, steps in zip(stages, kept, strict=True)]
    ends = [-(-end * (iterations - sum(kept)) // sum(shares)) for end in accumulate(shares)]
    return [
        replace(stage, steps=steps + end - begin)
        for stage, steps, begin, end in zip(stages, kept, [0, *ends], ends, strict=False)
    ]
