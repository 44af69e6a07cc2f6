"""What a method starts from, tells its observer, and returns.

There are B drops, L layers of N atoms, M antennas, K users and T iterations. ``points`` are
positions in wavelengths, and a *score* is the objective as it is maximised. An *observer* is a
function that is called after each iteration, as for a progress bar.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfsim.records import Batch, pick
from torchfsim.solvers.status import Status


@dataclass(frozen=True, eq=False)
class State(Batch):
    """A feasible design, and its score under the objective."""

    points: Tensor  # [B, L, N, 3], or [1, L, N, 3] while all drops share a layout
    phases: Tensor  # [B, L, N]
    precoder: Tensor  # [B, M, K]
    score: Tensor  # [B]

    def replaced_where(self, mask: Tensor, other: "State") -> "State":
        """Per drop, ``other`` if ``mask`` [B] holds."""
        changes = {}
        for name, new in other.tensors().items():
            old = getattr(self, name)
            if new is not old:  # ``Problem.stack`` reuses its matrices only for the same tensor.
                changes[name] = pick(mask, new, old)
        return self.replace(**changes)

    def or_better(self, other: "State") -> "State":
        """Per drop, ``other`` if its score is higher. A NaN never is."""
        return self.replaced_where(other.score > self.score, other)


@dataclass(frozen=True, eq=False)
class Step:
    """What a method tells its observer after each iteration."""

    iteration: int
    iterations: int
    score: Tensor  # [B]
    points: Tensor
    phases: Tensor
    metrics: Mapping[str, Tensor | float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method returns."""

    state: State
    history: Tensor  # [B, T + 1]
    status: Tensor  # [B]
    iterations: Tensor  # [B]
    rejected_steps: Tensor | None = None  # [B], those whose SDP was not solved accurately
    block_gains: Tensor | None = None  # [B, 3], what positions, beamforming and phases gained


Observer = Callable[[Step], None]


def settled(before: Tensor, after: Tensor, tolerance: float) -> Tensor:
    """Whether the gain is within ``tolerance``, which is relative for a value below 1."""
    return after - before <= tolerance * after.abs().clamp_max(1)


def ending_at(history: Tensor, score: Tensor) -> Tensor:
    """``history`` [B, T + 1] capped at the final ``score``, which becomes its last value."""
    last = score[:, None]
    capped = history[:, :-1].minimum(last)
    return torch.cat([capped, last], 1)


class History:
    """The best score so far after each iteration, passed on to an observer as it grows."""

    def __init__(self, start: State, iterations: int, observer: Observer | None) -> None:
        self.scores: list[Tensor] = []
        self.iterations = iterations
        self._observer = observer
        self.add(start.score, start.points, start.phases)

    @property
    def observed(self) -> bool:
        return self._observer is not None

    def add(
        self,
        score: Tensor,
        points: Tensor,
        phases: Tensor,
        metrics: Mapping[str, Tensor | float] | None = None,
        last: bool = False,
    ) -> None:
        self.scores.append(torch.fmax(self.scores[-1], score) if self.scores else score)
        if self._observer:
            done = len(self.scores) - 1
            total = done if last else self.iterations
            self._observer(Step(done, total, self.scores[-1], points, phases, metrics or {}))

    def outcome(
        self, state: State, tolerance: float, window: int = 1, slack: Tensor | float = 0.0
    ) -> Outcome:
        """Return the outcome of a method that runs a fixed number of iterations.

        A drop has converged if the last ``window`` gained at most the tolerance plus ``slack`` [B].
        """
        # Scores seen during a float32 search may lie a rounding error above the exact final one.
        history = ending_at(torch.stack(self.scores, 1), state.score)
        done = len(self.scores) - 1
        before_window = history[:, max(done - window, 0)]
        has_converged = settled(before_window + slack, state.score, tolerance) & (done > 0)
        status = torch.where(has_converged, Status.CONVERGED, Status.ITERATION_LIMIT)
        return Outcome(state, history, status, torch.full_like(status, done))
