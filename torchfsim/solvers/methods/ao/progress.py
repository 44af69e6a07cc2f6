"""Collecting the scores, statuses and metrics of a batch while Algorithm 1 runs.

A drop leaves the loop when it stops, so the loop's tensors get ever fewer rows. ``Progress`` puts
their values back into tensors for all drops. The letters name the algorithm's blocks: P positions,
B beamforming and T phases. In shapes, B is the number of drops.
"""

import torch
from torch import Tensor

from torchfsim.records import put
from torchfsim.solvers.methods.ao.memory import Memory
from torchfsim.solvers.outcome import Observer, Outcome, State, Step
from torchfsim.solvers.request import Request
from torchfsim.solvers.status import Status

_GAIN_COLUMNS = "PBT"  # of ``Outcome.block_gains``


class Progress:
    """Collects what the running drops do, and tells the observer after each iteration.

    Each metric is a tensor [B], in which a drop that has stopped keeps its last value. Only the
    blocks' seconds are Python floats, each for the whole batch.
    """

    def __init__(
        self, start: State, request: Request, observer: Observer | None, atoms_move: bool
    ) -> None:
        self._request = request
        self._observer = observer
        self._atoms_move = atoms_move
        self._state = start
        self._score = start.score  # after the last block
        self._history = [start.score]
        # The running drops' indices in the whole batch
        self._rows = torch.arange(len(start.score), device=start.score.device)
        self._status = torch.full_like(self._rows, Status.ITERATION_LIMIT)
        self._iterations = torch.zeros_like(self._rows)
        self._rejected = torch.zeros_like(self._rows)
        self._gains = {letter: torch.zeros_like(start.score) for letter in _GAIN_COLUMNS}
        self._metrics: dict[str, Tensor | float] = {}
        self._diagnostics: dict[str, Tensor] = {}
        self._tell(is_last=False)

    def after_block(self, letter: str, state: State, seconds: float) -> None:
        score = self._with_running(self._score, state.score)
        gain = score - self._score
        self._score = score
        self._gains[letter] = self._gains[letter] + gain
        self._metrics[f"block_seconds/{letter}"] = seconds
        self._metrics[f"block_gain/{letter}"] = gain
        self._metrics[f"sum_rate_after_{letter}"] = score

    def after_iteration(
        self, state: State, memory: Memory, status: Tensor, running: Tensor
    ) -> None:
        """Record an iteration of the running drops, whose solver state is ``memory``.

        ``running`` holds the indices, into ``state``, of the drops that go on.
        """
        self._state = put(self._state, self._rows, state)
        self._history.append(self._state.score)
        self._status = self._with_running(self._status, status)
        self._iterations = self._iterations.index_fill(0, self._rows, memory.iteration)
        self._rejected = self._with_running(self._rejected, memory.rejected)
        if self._observer:
            self._metrics["ao/share_converged"] = (self._status == Status.CONVERGED).double()
            self._metrics["ao/rejected_steps"] = self._rejected.double()
            for name, values in self._diagnose(memory).items():
                # The score only lends its shape: at first all drops run, and overwrite all of it.
                earlier = self._diagnostics.get(name, self._score)
                self._diagnostics[name] = self._with_running(earlier, values)
        self._tell(is_last=not len(running))
        self._rows = self._rows[running]

    def outcome(self) -> Outcome:
        """Return the outcome, with the last score repeated for the iterations that were not run."""
        not_run = self._request.iteration_limit + 1 - len(self._history)
        history = torch.stack(self._history + self._history[-1:] * not_run, 1)
        gains = torch.stack(list(self._gains.values()), 1)
        return Outcome(self._state, history, self._status, self._iterations, self._rejected, gains)

    def _with_running(self, all_drops: Tensor, running_drops: Tensor) -> Tensor:
        """Return ``all_drops`` with new values for the drops that are running."""
        return all_drops.index_copy(0, self._rows, running_drops)

    def _diagnose(self, memory: Memory) -> dict[str, Tensor]:
        """Return each running drop's step size, penalties, residuals and largest duality gap."""
        blocks = self._request.blocks
        found = {}
        if "P" in blocks and self._atoms_move and not memory.settings.gradient_step:
            found["ao/step_size_wavelengths"] = memory.move.mean(1)
        # Column 0 is for the precoder's SDP, and column 1 + l for the phase SDP of layer l.
        for letter, sdps in (("B", slice(0, 1)), ("T", slice(1, None))):
            if letter in blocks:
                found[f"rank_one_residual/{letter}"] = memory.residual[:, sdps].amax(1)
                geometric_mean = memory.penalty[:, sdps].log().mean(1).exp()
                found[f"penalty_weight/{letter}"] = geometric_mean
                found["ao/largest_duality_gap"] = memory.gap
        return found

    def _tell(self, is_last: bool) -> None:
        if not self._observer:
            return
        state = self._state
        done = len(self._history) - 1
        total = done if is_last else self._request.iteration_limit
        metrics = {**self._metrics, **self._diagnostics}
        self._observer(Step(done, total, state.score, state.points, state.phases, metrics))
