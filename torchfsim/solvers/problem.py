"""What every method takes and gives."""

import enum
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.config import Config
from torchfsim.links import streams
from torchfsim.links.selection import reachable
from torchfsim.model.band import AnyStack, Band, narrowband
from torchfsim.model.building import paper_chain, system_for
from torchfsim.model.mobility.layouts import layout_set, start_layout
from torchfsim.model.receivers import Receivers
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.model.scenario.subcarriers import at_carrier
from torchfsim.model.system import System
from torchfsim.objectives import objective_for
from torchfsim.objectives.base import Needs, Objective
from torchfsim.randomness import uniform
from torchfsim.records import Batch, broadcast, cast, pick, take
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.solvers.portfolio import Portfolio, Preparation

DEFAULT_ITERATIONS = 30


class Status(enum.IntEnum):
    """How a drop ended. Only the first two are successes. Run files store these numbers."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    FAILED_CHANNEL = 2
    FAILED_SDP = 3
    FAILED_NUMERICS = 4
    OUTAGE = 5
    INFEASIBLE = 6
    MISSED_TARGET = 7

    @property
    def message(self) -> str:
        return (
            "the last iterations gained less than the tolerance",
            "a valid design that was still improving; raise solver.iterations or effort for more",
            "its channel holds NaN or infinity; mend the input",
            "a stock back end did not solve an SDP accurately; use solver.sdp = batched",
            "its rate or design is not finite; check the units of the channels and the powers",
            "it cannot meet system.sinr_target_db or min_rate within system.power_dbm",
            "the method's design breaks a constraint",
            "it misses its target because of errors in the estimate or the hardware, and not for "
            "lack of power; lower the errors, or set solver.rate_margin",
        )[self]


UNSERVED = (Status.OUTAGE, Status.MISSED_TARGET)  # valid designs that leave a user short
STATUS_NAMES = [status.name.lower() for status in Status]  # as tables spell them, by code


@dataclass(frozen=True, eq=False)
class Problem:
    """Drops scaled so that the power budget and the noise are both 1.

    If the objective needs the listeners, their rows follow the users' in every array.
    """

    config: Config
    channels: Channels
    weights: Tensor  # [B, K]
    index: Tensor  # [B]
    portfolio: Portfolio | None = None
    work: int | None = None  # of ``joint``, if it was measured
    far_moves: bool = False  # whether its search makes them, as they were measured to pay
    rest: Tensor | None = None  # [B or 1, L, N, 3], where the atoms rest; or on ``solver.start``
    _last: list[Any] = field(
        default_factory=list, init=False, repr=False
    )  # points, and their stack

    @staticmethod
    def of(config: Config, channels: Channels, prepared: Preparation | None = None) -> "Problem":
        gain, channels = config.system.gain, channels.to(dtype=torch.float64)
        weights = torch.ones(
            len(channels), config.system.users, dtype=torch.float64, device=channels.device
        )
        if channels.weights is not None:
            weights = weights * channels.weights
        if objective_for(config, weights).needs >= Needs.LISTENERS:
            channels = channels.with_listeners_as_users()
        channels = channels.replace(**dict.fromkeys(LISTENER_ARRAY.values()))
        scaled = channels.scaled(gain * config.surface.transmission, gain)
        prepared = prepared or Preparation()
        search = prepared.portfolio, prepared.work, prepared.far_moves
        return Problem(config, scaled, weights, channels.indices(), *search)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def device(self) -> torch.device:
        return self.index.device

    @property
    def per_antenna(self) -> bool:
        return self.config.system.precoding == "per-antenna"

    @property
    def objective(self) -> Objective:
        return objective_for(self.config, self.weights, self._where)

    def _where(self) -> tuple[Tensor, Tensor]:
        return broadcast(self.rest_points, len(self)), self.index

    @functools.cached_property
    def rest_points(self) -> Tensor:
        return start_layout(self.config, self.device) if self.rest is None else self.rest

    def layouts(self, dtype: torch.dtype = torch.float64) -> LayoutSet:
        """Return the feasible layouts. Under a limit on the travel, all drops must rest alike."""
        return layout_set(self.config, self.device, dtype, self.rest)

    @property
    def receivers(self) -> Receivers:
        return Receivers.of(self.config)

    @property
    def listeners(self) -> int:
        arrays = self.channels.tensors()
        return (
            next(arrays[name].shape[-2] for name in LISTENER_ARRAY if name in arrays)
            - self.receivers.rows
        )

    def score(self, channel: Tensor, precoder: Tensor, points: Tensor | None = None) -> Tensor:
        """Return the objective's exact score [..., B] for H [..., B, K, M] and a precoder."""
        objective = self.objective
        return objective.exact(objective.signals(channel, precoder, points))

    def default_precoder(self, channel: Tensor) -> Tensor:
        return streams.default(self.receivers, channel, self.per_antenna)

    def allowed(self, precoder: Tensor) -> Tensor:
        """At full power, unless the objective counts the power."""
        full = not self.objective.saves_power
        return streams.allowed(self.receivers, precoder, self.per_antenna, full)

    def take(self, rows: Tensor | slice) -> "Problem":
        return replace(
            self,
            channels=take(self.channels, rows),
            weights=self.weights[rows],
            index=self.index[rows],
            rest=self.rest if self.rest is None or len(self.rest) == 1 else self.rest[rows],
        )

    def to(self, dtype: torch.dtype) -> "Problem":
        channels, weights = self.channels.to(dtype=dtype), cast(self.weights, dtype)
        return replace(self, channels=channels, weights=weights)

    def uniform(self, stream: str, *shape: int) -> Tensor:
        return uniform(self.config.run.seed, stream, self.index, *shape)

    @functools.cached_property
    def system(self) -> System | Band:
        return system_for(self.config, planar=self.config.surface.mobility != "flexible")

    def stack(self, points: Tensor, layout: Tensor | None = None) -> AnyStack:
        """Return the matrices at ``points``. The last are kept, so never change those in place."""
        if layout is not None or points.requires_grad:
            return self.system.stack(points, self.channels, layout, len(self))
        if not self._last or self._last[0] is not points:
            self._last[:] = points, self.system.stack(points, self.channels, None, len(self))
        return self._last[1]

    def reachable(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """``selection.reachable`` rows [B, K·D, ·] and their weights, for choosing among streams.

        Stream d of a user stands for its antenna d, at the carrier.
        """
        form = self.receivers
        if form.subcarriers == 1:
            stack = narrowband(self.stack(points))
        else:
            stack = paper_chain(self.config).stack(
                points, at_carrier(self.config, self.channels), None
            )
        rows = reachable(stack)[:, : form.rows].unflatten(1, (form.users, -1))[:, :, : form.streams]
        return rows.flatten(1, 2) / form.subcarriers**0.5, self.for_streams(self.weights)

    def for_streams(self, values: Tensor) -> Tensor:
        """[B, K·D] from the users' values [B, K]."""
        return values.repeat_interleave(self.receivers.streams, 1)

    def channel(self, points: Tensor, phases: Tensor) -> Tensor:
        """Return H, differentiable by autograd, without keeping the matrices."""
        return self.system({"points": points, "phases": phases}, self.channels)

    def score_at(self, points: Tensor, phases: Tensor, precoder: Tensor) -> Tensor:
        return self.score(self.channel(points, phases), precoder, points)

    def snap(self, phases: Tensor) -> Tensor:
        """The nearest phases that the shifters can set."""
        if not self.config.surface.phase_bits:
            return phases
        step = TURN / 2**self.config.surface.phase_bits
        return (phases / step).round() * step


@dataclass(frozen=True, eq=False)
class State(Batch):
    """A feasible design, and its score under the objective."""

    points: Tensor  # [B, L, N, 3], or [1, L, N, 3] while all drops share a layout
    phases: Tensor  # [B, L, N]
    precoder: Tensor  # [B, M, K]
    score: Tensor  # [B]

    def or_better(self, other: "State") -> "State":
        """Per drop, ``other`` if its score is higher. A NaN never is."""
        better, new = other.score > self.score, other.tensors()
        return self.replace(
            **{
                name: old if new[name] is old else pick(better, new[name], old)
                for name, old in self.tensors().items()
            }
        )


@dataclass(frozen=True, eq=False)
class Step:
    """What a method tells its observer after each iteration."""

    iteration: int
    iterations: int
    score: Tensor  # [B], the best so far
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
    rejected_steps: Tensor | None = None  # [B]


Observer = Callable[[Step], None]


def settled(before: Tensor, after: Tensor, tolerance: float) -> Tensor:
    """Whether the gain is within ``tolerance``, which is relative for a value below 1."""
    return after - before <= tolerance * after.abs().clamp_max(1)


def ending_at(history: Tensor, score: Tensor) -> Tensor:
    """``history`` [B, T + 1] capped at the final ``score``, which becomes its last value."""
    return torch.cat([history[:, :-1].minimum(score[:, None]), score[:, None]], 1)


class History:
    """The best score so far after each iteration, passed on to an observer as it grows."""

    def __init__(self, start: State, iterations: int, observer: Observer | None) -> None:
        self.scores: list[Tensor] = []
        self.iterations, self._observer = iterations, observer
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
        """The end of a method with a fixed budget, judged on its last ``window`` iterations.

        They may gain the ``slack`` [B] on top of the tolerance.
        """
        # Scores seen during a float32 search may lie a rounding error above the exact final one.
        history = ending_at(torch.stack(self.scores, 1), state.score)
        done = len(self.scores) - 1
        level = settled(history[:, max(done - window, 0)] + slack, state.score, tolerance) & (
            done > 0
        )
        status = torch.where(level, Status.CONVERGED, Status.ITERATION_LIMIT)
        return Outcome(state, history, status, torch.full_like(status, done))


def iteration_limit(config: Config, default: int = DEFAULT_ITERATIONS) -> int:
    return default if config.solver.iterations is None else config.solver.iterations
