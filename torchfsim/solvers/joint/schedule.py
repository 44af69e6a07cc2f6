"""How ``joint`` spends its steps at each effort."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

from torchfsim.config import Config
from torchfsim.solvers.joint.stages import (
    OptimisePhases,
    OptimisePositions,
    QuantisePhases,
    ReduceNoise,
    SearchLevels,
    SearchPorts,
    Stage,
)


@dataclass(frozen=True)
class Effort:
    starts: int
    race: tuple[Stage, ...]
    moves: tuple[Stage, ...]
    polish: int
    reduce_noise: int
    quantise: int
    passes: int  # of each discrete search


EFFORTS = {
    "quick": Effort(1, (OptimisePhases(90),), (), 0, 120, 40, 1),
    "normal": Effort(1, (OptimisePhases(60),), (OptimisePositions(30),), 30, 480, 120, 2),
    "thorough": Effort(
        32,
        (OptimisePhases(40, 12), OptimisePhases(60, 4)),
        (OptimisePositions(150), OptimisePositions(700)),
        150,
        2000,
        400,
        3,
    ),
}
_LOW_SNR_DB = 25
_TRAVEL = 240  # moving steps that atoms starting on a spread grid need to get anywhere


def schedule(config: Config, movable: bool) -> tuple[int, list[Stage]]:
    """The number of starts per drop, and the stages in order."""
    solver, surface = config.solver, config.surface
    effort = EFFORTS[solver.effort]
    starts, stages = effort.starts, list(effort.race)
    moves = effort.moves if movable and "P" in solver.order else ()
    if starts == 1 and _users_compete(config):
        starts = 3 if solver.effort == "quick" else 8
        stages.insert(0, OptimisePhases(40))
    elif starts == 1 and effort.moves and not moves:  # the time that moving would take
        starts = 4
        stages.insert(0, OptimisePhases(40))

    if moves and surface.mobility == "ports":
        stages[-1] = replace(stages[-1], keep=1)
        stages += [SearchPorts(1), OptimisePhases(effort.polish)] * effort.passes
    elif moves:
        if solver.start == "home" and surface.layout == "spread":
            moves = (*moves[:-1], OptimisePositions(max(moves[-1].steps, _TRAVEL)))
        stages += [*moves, OptimisePhases(effort.polish)]
    elif effort.moves:
        stages.append(
            OptimisePhases(effort.polish + 2 * sum(stage.steps for stage in effort.moves))
        )

    if "T" not in solver.order:  # L-BFGS then has only the powers to fit
        stages = [
            replace(s, steps=min(s.steps, 15)) if isinstance(s, OptimisePhases) else s
            for s in stages
        ]
    if softened(config):
        stages.append(ReduceNoise(effort.reduce_noise))
    if surface.phase_bits and "T" in solver.order:
        stages += [QuantisePhases(effort.quantise), SearchLevels(effort.passes)]
        if moves and surface.mobility != "ports" and not surface.position_step_m:
            stages.append(OptimisePositions(moves[0].steps))
        stages.append(OptimisePhases(5))  # the phases are locked by now, so this refits the powers
    if solver.iterations is not None:
        stages = _rescaled(stages, solver.iterations)
    return starts if "T" in solver.order else 1, stages


def softened(config: Config) -> bool:
    """Whether the phases alone must null the interference, which is stiff at a high SNR."""
    order = config.solver.order
    return "T" in order and (config.system.precoding == "per-antenna" or "B" not in order)


def _users_compete(config: Config) -> bool:
    """Whether some users should be off, which gives each choice of users its own local optimum.

    The SNR is the settings' nominal one: a drop's search must not depend on the other drops.
    """
    system, channel = config.system, config.channel
    spans = [channel.user_distance_m] + [channel.feed_distance_m] * (channel.link == "far")
    gain = sum(
        channel.reference_gain_db - 10 * channel.path_loss_exponent * math.log10(d) for d in spans
    )
    return (
        system.users > system.antennas or system.power_dbm + gain - system.noise_dbm < _LOW_SNR_DB
    )


def _rescaled(stages: list[Stage], iterations: int) -> list[Stage]:
    """The same stages in the same proportions, with ``iterations`` steps in all."""
    total = sum(stage.steps for stage in stages)
    ends = [-(-end * iterations // total) for end in accumulate(stage.steps for stage in stages)]
    return [
        replace(stage, steps=end - begin)
        for stage, begin, end in zip(stages, [0, *ends], ends, strict=False)
    ]
