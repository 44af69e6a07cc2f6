"""The problem that a method solves, and the simpler problems that can stand in for it.

There are B drops, K users with D streams each, M antennas, and L layers of N atoms. ``points``
[B, L, N, 3] are the atoms' positions in wavelengths, and H is the channel from the antennas to the
users. A *score* is the objective as it is maximised. *Listeners* receive without being served, as
eavesdroppers do.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.links import streams
from torchfsim.links.selection import reachable
from torchfsim.model.band import AnyStack, Band, narrowband
from torchfsim.model.building import system_for, system_without_stack
from torchfsim.model.receivers import Receivers
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.model.scenario.subcarriers import at_carrier
from torchfsim.model.system import System
from torchfsim.objectives import objective_class, objective_for
from torchfsim.objectives.base import Needs, Objective
from torchfsim.randomness import uniform
from torchfsim.records import broadcast, take, take_unshared
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.solvers.feasible import FeasibleDesigns
from torchfsim.support import PLAIN_SUM_RATE

_HIGHEST_RATE = 1000  # bit/s/Hz, the limit of system.min_rate


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise the ``objective`` over the ``feasible_set``, for each of B drops.

    Attributes:
        channels: Scaled so that the power budget and the noise are both 1. If the objective needs
            the listeners, their rows follow the users' in every array.
        system: Gives H for the atoms' points and phases.
        index: [B], the drops' indices, which set their random numbers.
        error_ratio: The estimation error's power over the channel's, if designs must allow for it.
        config: Describes this problem to a user's own code, and gives the units. No built-in
            method reads it: what a method is asked for is in its ``Request``.
    """

    channels: Channels
    system: System | Band
    objective: Objective
    feasible_set: FeasibleDesigns
    index: Tensor
    error_ratio: float
    config: Config
    # The last points that ``stack`` got, and their matrices
    _last: list[Any] = field(default_factory=list, init=False, repr=False)

    @staticmethod
    def of(config: Config, channels: Channels, rest: Tensor | None = None) -> "Problem":
        """Build the problem of the settings, for ``channels`` in SI units.

        The atoms rest at the points ``rest`` [B or 1, L, N, 3], or else on ``solver.start``.
        """
        channels = channels.to(dtype=torch.float64)
        device = channels.device
        index = channels.indices()
        weights = torch.ones(len(channels), config.system.users, dtype=torch.float64, device=device)
        if channels.weights is not None:
            weights = weights * channels.weights
        if objective_class(config).needs >= Needs.LISTENERS:
            channels = channels.with_listeners_as_users()
        channels = channels.replace(**dict.fromkeys(LISTENER_ARRAY.values()))
        gain = config.system.gain
        feasible_set = FeasibleDesigns.of(config, device, rest)
        return Problem(
            channels=channels.scaled(gain * config.surface.transmission, gain),
            system=_system(config),
            objective=_objective(config, weights, feasible_set, index),
            feasible_set=feasible_set,
            index=index,
            error_ratio=config.channel.estimation_nmse if config.solver.csi == "robust" else 0.0,
            config=config,
        )

    # Other problems that follow from this one

    def with_aimed_rates(self, margin: float = 0.0) -> "Problem":
        """Return the problem with min_rate ← (min_rate + ``margin``) / the data's share of time."""
        config = self.config
        if not config.system.min_rate or (not margin and config.data_share == 1):
            return self
        least = min((config.system.min_rate + margin) / config.data_share, _HIGHEST_RATE)
        return self._described_by({"system.min_rate": least, "solver.rate_margin": 0})

    def for_sum_rate(self) -> "Problem":
        """Return the problem of the plain sum rate, without the listeners."""
        if self.objective.is_sum_rate:
            return self
        plain = self._described_by(PLAIN_SUM_RATE)
        return replace(plain, channels=self.users_channels())

    def at_carrier(self) -> "Problem":
        """Return the problem with all its power and noise on one subcarrier, at the carrier."""
        if self.receivers.subcarriers == 1:
            return self
        gain = self.receivers.subcarriers**-0.5
        channels = at_carrier(self.config, self.channels).scaled(gain, gain)
        narrow = self._described_by({"system.subcarriers": 1})
        return replace(narrow, channels=channels, system=_system(narrow.config))

    def with_continuous_phases(self) -> "Problem":
        if not self.feasible_set.phase_bits:
            return self
        continuous = self._described_by({"surface.phase_bits": 0})
        return replace(continuous, feasible_set=replace(self.feasible_set, phase_bits=0))

    def for_channel(self, channel: Tensor, points: Tensor) -> "Problem":
        """Return the problem of the precoder alone, for a measured H at unit power and noise.

        H becomes a direct link, beside one atom that reaches no user, so solvers spend no time on
        the stack. The objective still sees the real atoms, at ``points``.
        """
        return replace(
            self,
            channels=Channels(direct=channel, frequencies_hz=self.channels.frequencies_hz),
            system=system_without_stack(self.config),
            objective=self.objective.with_atoms_at(points),
            feasible_set=self.feasible_set.of_the_precoder_alone(),
            error_ratio=0.0,
        )

    def _described_by(self, changes: dict[str, Any]) -> "Problem":
        """Return the problem with ``changes`` in its ``config``, and the objective they give."""
        config = self.config.replace(changes)
        objective = _objective(config, self.weights, self.feasible_set, self.index)
        return replace(self, config=config, objective=objective)

    def take(self, rows: Tensor | slice) -> "Problem":
        """Return the problem of some drops, which may repeat."""
        return replace(
            self,
            channels=take(self.channels, rows),
            objective=take_unshared(self.objective, rows),
            feasible_set=self.feasible_set.take(rows),
            index=self.index[rows],
        )

    def to(self, dtype: torch.dtype) -> "Problem":
        channels = self.channels.to(dtype=dtype)
        return replace(self, channels=channels, objective=self.objective.to(dtype=dtype))

    # Its sizes and its parts

    def __len__(self) -> int:
        return len(self.index)

    @property
    def device(self) -> torch.device:
        return self.index.device

    @property
    def seed(self) -> int:
        return self.config.run.seed

    @property
    def weights(self) -> Tensor:
        """The users' weights, [B, K]."""
        return self.objective.weights

    @property
    def receivers(self) -> Receivers:
        return self.objective.receivers

    @property
    def per_antenna(self) -> bool:
        return self.feasible_set.per_antenna

    @property
    def is_cascade(self) -> bool:
        """Whether H is linear in each layer's phase shifts, as it is without reflections."""
        return self.system.paper_chain is not None

    @property
    def listeners(self) -> int:
        arrays = self.channels.tensors()
        rows = next(arrays[name].shape[-2] for name in LISTENER_ARRAY if name in arrays)
        return rows - self.receivers.rows

    def users_channels(self) -> Channels:
        """Return the channels without the listeners' rows."""
        arrays = self.channels.tensors()
        rows = self.receivers.rows
        cut = {name: arrays[name][..., :rows, :] for name in LISTENER_ARRAY if name in arrays}
        return self.channels.replace(**cut)

    def layouts(self, dtype: torch.dtype = torch.float64) -> LayoutSet:
        """Return the set of feasible points, which can project onto itself."""
        return self.feasible_set.layouts(dtype)

    def snap(self, phases: Tensor) -> Tensor:
        """Return the nearest phases that the shifters can set."""
        return self.feasible_set.snap(phases)

    def uniform(self, stream: str, *shape: int) -> Tensor:
        """Return U(0, 1) numbers [B, *shape] that depend on the drop and the ``stream``'s name."""
        return uniform(self.seed, stream, self.index, *shape)

    def for_streams(self, values: Tensor) -> Tensor:
        """Return [B, K·D] from the users' values [B, K]."""
        return values.repeat_interleave(self.receivers.streams, 1)

    # Channels, precoders and scores

    def channel(self, points: Tensor, phases: Tensor) -> Tensor:
        """Return H, differentiable by autograd, without keeping the matrices."""
        return self.system({"points": points, "phases": phases}, self.channels)

    def stack(self, points: Tensor, layout: Tensor | None = None) -> AnyStack:
        """Return the metasurface's matrices. With ``layout``, drop b is at ``points[layout[b]]``.

        The last call's matrices are reused for the same tensor, so never change it in place.
        """
        if layout is not None or points.requires_grad:
            return self.system.stack(points, self.channels, layout, len(self))
        if not self._last or self._last[0] is not points:
            self._last[:] = points, self.system.stack(points, self.channels, None, len(self))
        return self._last[1]

    def reachable(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return a row [B, K·D, ·] and a weight for each stream, to choose streams by.

        The rows' inner products estimate those of H once the phases focus. Stream d of a user
        stands for its antenna d, at the carrier.
        """
        receivers = self.receivers
        if isinstance(self.system, Band):
            narrow = at_carrier(self.config, self.channels)
            stack = self.system.paper_chain.stack(points, narrow, None)
        else:
            stack = narrowband(self.stack(points))
        by_user = reachable(stack)[:, : receivers.rows].unflatten(1, (receivers.users, -1))
        rows = by_user[:, :, : receivers.streams].flatten(1, 2)
        return rows / receivers.subcarriers**0.5, self.for_streams(self.weights)

    def default_precoder(self, channel: Tensor) -> Tensor:
        """Return the MMSE precoder, or equal powers if each stream has its own antenna."""
        return streams.default(self.receivers, channel, self.per_antenna)

    def allowed(self, precoder: Tensor) -> Tensor:
        """Return the nearest feasible precoder: at full power, unless the objective saves power."""
        full = not self.objective.saves_power
        return streams.allowed(self.receivers, precoder, self.per_antenna, full)

    def within_budget(self, precoder: Tensor) -> Tensor:
        """Return the nearest precoder that may be sent, without raising its power."""
        return streams.allowed(self.receivers, precoder, self.per_antenna, full=False)

    def score(self, channel: Tensor, precoder: Tensor, points: Tensor | None = None) -> Tensor:
        """Return the objective's exact score [..., B] for H [..., B, K, M] and a precoder."""
        return self.objective.exact(self.objective.signals(channel, precoder, points))

    def score_at(self, points: Tensor, phases: Tensor, precoder: Tensor) -> Tensor:
        return self.score(self.channel(points, phases), precoder, points)


def _system(config: Config) -> System | Band:
    return system_for(config, planar=config.surface.mobility != "flexible")


def _objective(
    config: Config, weights: Tensor, feasible_set: FeasibleDesigns, index: Tensor
) -> Objective:
    rest = broadcast(feasible_set.rest, len(index))
    return objective_for(config, weights, lambda: (rest, index))
