"""What the phase shifters add to a search, if they are discrete or must stay as they are."""

from dataclasses import dataclass, field, replace
from functools import partial

from torch import Tensor

from torchfsim.search.budget import Budget
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.search.stages import QuasiNewton, Stage, Steps
from torchfsim.solvers.discrete import search_phases
from torchfsim.solvers.joint.atoms import Atoms
from torchfsim.solvers.joint.candidates import Candidates

_ROUND = 10  # L-BFGS steps at one penalty weight
_REFIT = 12  # L-BFGS steps that are enough for the parameters alone


@dataclass(frozen=True)
class HeldPhases:
    atoms: Atoms

    def stages(self, before: list[Stage], budget: Budget) -> list[Stage]:
        brief = [
            stage if stage.moves_points else QuasiNewton(_REFIT, stage.keep, penalty=stage.penalty)
            for stage in before
        ]
        return [*brief, *self.atoms.adaptation(budget, 1), QuasiNewton(budget.still_steps)]


@dataclass(frozen=True)
class DiscretePhases:
    """Levels spoil the ranking of the continuous designs, and the more so the fewer they are.

    So more candidates are put on the levels, and they share the steps of the finalists.
    """

    atoms: Atoms
    bits: int

    def stages(self, before: list[Stage], budget: Budget) -> list[Stage]:
        wide, keep = budget.onto_levels(self.bits), budget.finalists

        def shared(steps: int) -> int:
            return max(steps * keep // wide, min(steps, budget.still_steps))

        stages = [replace(s, steps=shared(s.steps), keep=max(s.keep, wide)) for s in before]
        steps = 6 * budget.still_steps + shared(budget.moves // 2)
        stages.append(Quantise(steps, wide, bits=self.bits, penalty=(30, 100)))
        for survivors in (max(wide // 2, keep), keep):  # An atom that moves turns its wave too.
            if moving := self.atoms.detour(budget, survivors):
                stages += [SearchLevels(-(-budget.passes // 2), wide, bits=self.bits), *moving]
        return [
            *stages,
            SearchLevels(budget.passes, keep, bits=self.bits),
            *self.atoms.adaptation(budget, keep),
            QuasiNewton(_REFIT // 2),
        ]


@dataclass(frozen=True)
class Quantise(Stage):
    """Pull the phases onto their levels with a growing penalty, then lock them there.

    While the penalty is weak, the phases that are still free make up for those caught.
    """

    bits: int = field(kw_only=True)

    def run(self, rows: Candidates) -> Steps:
        levels, steps = 2**self.bits, self.steps
        # Roughly the score's curvature in one phase, which the penalty must come to outweigh.
        channel = rows.channel()
        growth = (
            (rows.link.derivatives(channel, rows.parameters)[1] * channel)
            .real.flatten(1)
            .sum(1)
            .abs()
        )
        scale = growth.maximum(0.1 * rows.score.abs()) / rows.shape[1]
        if rows.link.objective.linear:
            scale = (
                rows.problem.for_streams(rows.problem.weights).sum(1) * 2 / rows.shape[1]
            ).minimum(rows.score.abs())
        for done in range(0, steps, _ROUND):
            weight = (scale * 0.03 * 100 ** (done / steps)).to(rows.x.dtype)
            objective = partial(self._penalised, rows, weight[:, None], levels)
            ascent = Lbfgs(objective, rows.x, first=0.3 / levels)
            for _ in range(min(_ROUND, steps - done)):
                ascent.step(objective)
                rows.x = ascent.x
                yield None
        rows.lock()

    @staticmethod
    def _penalised(
        rows: Candidates, weight: Tensor, levels: int, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        (score, gradient), angles = rows.evaluate(x), levels * x[:, : rows.shape.numel()]
        gradient[:, : angles.shape[1]] -= weight / levels * angles.sin()
        return score + (weight / levels**2 * angles.cos()).sum(1), gradient


@dataclass(frozen=True)
class SearchLevels(Stage):
    """Passes of the discrete search over phase levels."""

    bits: int = field(kw_only=True)
    elastic = False

    def run(self, rows: Candidates) -> Steps:
        bits, layers = self.bits, range(rows.shape[0])
        for _ in range(self.steps):
            phases = search_phases(
                rows.stack, rows.phases, bits, lambda h: rows.by_layout(rows.score_of(h)), layers
            )
            rows.set_phases(phases)
            rows.rescore()
            yield rows.score
