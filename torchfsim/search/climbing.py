"""A quasi-Newton stage for a function whose scales, and number of steps needed, are unknown.

A *row* is one candidate design for one drop, with the free reals x [D]. The steps come in *rounds*
of ``ROUND``. A row that has converged *rests*: it is left out of the stage's later rounds.
"""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from torchfsim.search.bfgs import Bfgs
from torchfsim.search.candidates import Candidates
from torchfsim.search.holding import Holds
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.search.stages import Stage, Steps

# Steps between two checks, each of which waits for the device. It is also the memory of L-BFGS, so
# that a row which has rested for some rounds still replaces its oldest pair next.
ROUND = 16
_STUCK = 1e-3  # a row whose steps are cut to this share of their length has a wrong curvature


def whole_rounds(steps: float) -> int:
    """Return the nearest number of steps that fills one or more rounds."""
    return ROUND * max(round(steps / ROUND), 1)


class ClimbingCandidates(Candidates):
    """Candidates that know their own scales, and of which some rows can go on while others rest."""

    optimiser: Bfgs | Lbfgs | None = None  # it holds the curvature that earlier stages have learnt

    @abstractmethod
    def step_sizes(self) -> Tensor:
        """Return [rows, D]: how far each entry of x must move to change its variable markedly."""

    @abstractmethod
    def score_unit(self) -> Tensor:
        """Return [rows, 1]: about how much the score changes over such a move."""

    @abstractmethod
    def score_size(self) -> Tensor:
        """Return [rows]: the size against which a gain in the score is large or small."""

    def is_stuck(self) -> Tensor:
        """Return the mask of the rows whose last steps all failed."""
        assert self.optimiser
        return self.optimiser.length[:, 0] < _STUCK

    def forget_curvature(self, rows: Tensor) -> None:
        """Mark the rows in the mask ``rows`` as stuck, so that their next round begins anew."""
        if self.optimiser:
            self.optimiser.length = self.optimiser.length.masked_fill(rows[:, None], 0)

    def select(self, rows: Tensor) -> None:
        super().select(rows)
        if self.optimiser:
            self.optimiser = copy.copy(self.optimiser)
            for name, tensor in _tensors(self.optimiser).items():
                setattr(self.optimiser, name, tensor[rows])

    def subset(self, rows: Tensor) -> Self:
        """Return separate candidates with any of the ``rows``, which a climb can go on with."""
        part = copy.copy(self)
        part.select(rows)
        return part

    def absorb(self, rows: Tensor, part: Self) -> None:
        """Copy the state of ``part``, a ``subset`` of these ``rows``, back into those rows."""
        self.x = self.x.index_copy(0, rows, part.x)
        self.score = self.score.index_copy(0, rows, part.score)
        for name, tensor in _tensors(self.optimiser).items():
            tensor[rows] = getattr(part.optimiser, name)


def _tensors(optimiser: Bfgs | Lbfgs | None) -> dict[str, Tensor]:
    """Return the optimiser's state, in which every tensor has the rows as its first axis."""
    return {name: value for name, value in vars(optimiser).items() if isinstance(value, Tensor)}


@dataclass(frozen=True)
class Climb(Stage):
    """Rounds of BFGS or L-BFGS. A row rests once a round has gained it too little.

    Each round measures the step sizes afresh, so a variable can shrink through many decades. It
    also updates the multipliers of any constraints. The ``steps`` must be ``whole_rounds``.

    ``holds`` are entries or norms of x that some candidates keep fixed. They go by the candidate's
    number, so they can be used only before any candidate is discarded.
    """

    dense: bool = field(kw_only=True)  # BFGS, which keeps D² numbers for each row, or else L-BFGS
    least_gain: float = field(kw_only=True)  # in a round, as a share of the ``score_size``
    weight: float = field(kw_only=True)  # of the penalty, if there are constraints
    holds: Holds | None = field(default=None, kw_only=True)

    def run(self, rows: ClimbingCandidates) -> Steps:
        rows.lbfgs = None
        if isinstance(rows.optimiser, Bfgs) != self.dense:
            rows.optimiser = None
        active = torch.arange(len(rows.x), device=rows.x.device)  # indices of the rows not at rest
        gained_before = torch.zeros_like(active, dtype=torch.bool)
        part = rows  # the active rows
        done = 0
        while done < self.steps and len(active):
            holds = self.holds and self.holds.of(active // rows.drops)
            if done and holds and holds.norms:
                _, gradient = part.evaluate(part.x)
                part.x = holds.balanced(part.x, gradient)
            part.tighten(self.weight)
            scores = self._round(part, holds)
            before = next(scores)
            for score in scores:
                yield rows.score.index_copy(0, active, score)
            done += ROUND

            gained = part.score - before > self.least_gain * part.score_size()
            # A row that has just got stuck has one more round, without its wrong curvature.
            retries = gained_before & part.is_stuck()
            may_gain = gained | retries
            if holds:  # New norms can reward what this round did not.
                may_gain |= holds.holds_norms
            going_on = may_gain.nonzero()[:, 0]
            gained_before = gained[going_on]
            some_rest = len(going_on) < len(active)
            if part is not rows and (some_rest or done == self.steps):
                rows.absorb(active, part)
            if some_rest:
                active = active[going_on]
                part = part.subset(going_on)
        if self.holds:
            rows.optimiser = None  # It has learnt no curvature along what was held.
        yield from [rows.score] * (self.steps - done)

    def _round(self, rows: ClimbingCandidates, holds: Holds | None) -> Iterator[Tensor]:
        """Yield the score before a round, and after each of its steps.

        The optimiser sees the offset from where the round began, in units of the step sizes.
        """
        origin = rows.x
        sizes = rows.step_sizes()
        if holds:
            sizes = holds.step_sizes(origin, sizes)
        gradient_factors = sizes / rows.score_unit()

        def evaluate(offset: Tensor) -> tuple[Tensor, Tensor]:
            x = origin + sizes * offset
            if holds:
                score, gradient = rows.evaluate(holds.restored(x, origin))
                gradient = holds.gradient(x, origin, gradient)
            else:
                score, gradient = rows.evaluate(x)
            return score, (gradient_factors * gradient).to(x.dtype)

        zero = torch.zeros_like(origin)
        if rows.optimiser:
            rows.optimiser.resume(evaluate, zero, forget=rows.is_stuck())
        elif self.dense:
            rows.optimiser = Bfgs(evaluate, zero)
        else:
            rows.optimiser = Lbfgs(evaluate, zero, memory=ROUND)
        yield rows.optimiser.value
        for _ in range(ROUND):
            rows.optimiser.step(evaluate)
            yield rows.optimiser.value
        x = origin + sizes * rows.optimiser.x
        rows.x = holds.restored(x, origin) if holds else x
        rows.score = rows.optimiser.value.clone()  # ``absorb`` changes the optimiser's in place
