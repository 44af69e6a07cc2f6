"""What the public blocks of ``torchfsim.ao`` share: from a user's design to a state, and back.

A *block* is one differentiable update of Algorithm 1: of the positions, the precoder or the phases.
A ``Design`` is in SI units, and a ``State`` in wavelengths and at unit power. An SDP is *certified*
if its duality gap is small. There are B drops, and L layers of N atoms.
"""

import contextlib
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchfsim import support
from torchfsim.algebra import finite_or_zero, in_one_turn, power
from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.gradient_mask import GradientMask
from torchfsim.kernels import switch
from torchfsim.model.ignored_errors import note_ignored_errors
from torchfsim.model.mobility.constraints import LENGTH_SLACK_M, POWER_SLACK
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import with_far_feed
from torchfsim.records import broadcast, drop_count, finite_rows, pick
from torchfsim.shapes import check_drops, checked
from torchfsim.solvers.checks import check_channels
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.methods.ao.precoding import Precoding
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.state import Design
from torchfsim.solvers.user_designs import design_in_memory

# The SDPs' duality gap. V is off by about its root, and the gradient is that of the exact V.
_TOLERANCE = 1e-9


class BlockCall(contextlib.ExitStack):
    """One call of a block. Within this context, it has a ``problem`` and a feasible ``state``.

    Two masks guard the gradient: each zeroes it in the tensors that it watches, for the drops that
    are not ``kept``. By ``_finite``, a drop with a NaN passes no gradient back at all. By
    ``_succeeded``, a drop whose step failed passes it back only through the design that it keeps.
    """

    def __init__(
        self, name: str, config: Config, channels: Channels, design: Design, refit: bool = False
    ) -> None:
        super().__init__()
        self._name = f"ao.{name}"
        self._config = config
        self._check_settings(refit)
        if not isinstance(channels, Channels):
            raise InputError(f"channels must be torchfsim.Channels, not {type(channels).__name__}")
        check_channels(config, channels)
        self._channels = channels
        self._design = design_in_memory(config, design, "the design")
        self._drops = check_drops(channels=len(channels), design=drop_count(self._design))
        self._has_sdp = False

    def _check_settings(self, refit: bool) -> None:
        config = self._config
        surface = config.surface
        support.check_model(config)
        note_ignored_errors(config)
        rounding = {
            "surface.mobility = ports": surface.mobility == "ports",
            "surface.position_step_m": bool(surface.position_step_m),
            "surface.phase_bits": bool(surface.phase_bits),
        }
        self.refuse(rounding, "rounding has no gradient")
        if refit:
            links = support.receive_antennas(config) | support.subcarriers(config)
            links["system.precoding = per-antenna"] = config.system.precoding == "per-antenna"
            reason = "only a digital precoder for one antenna a user and one frequency can follow"
            support.refuse({f"{self._name} with refit": True}, links, reason)
        if not support.is_plain_sum_rate(config):
            warn(f"{self._name} raises the plain sum rate, whatever the objective of the settings")

    def refuse(self, features: support.Features, reason: str) -> None:
        support.refuse({self._name: True}, features, reason)

    def __enter__(self) -> Self:
        tracks_gradients = torch.is_grad_enabled()
        with contextlib.ExitStack() as modes:
            modes.enter_context(usual_modes())
            modes.enter_context(torch.set_grad_enabled(tracks_gradients))
            modes.enter_context(switch.off_if_never(self._config.run.compile))
            self._pose()
            self.push(modes.pop_all())
        return self

    def _pose(self) -> None:
        """Build ``problem`` and ``state`` behind both masks, and ``_given`` behind ``_finite``."""
        config = self._config
        channels = self._channels.usable_by_autograd().to(dtype=torch.float64)
        design = self._design.usable_by_autograd().to(channels.device)
        finite = channels.finite().expand(self._drops)
        for array in design.tensors().values():
            finite = finite & finite_rows(array)
        self._finite = GradientMask(finite)
        self._succeeded = GradientMask(finite)

        channels = self._finite.watch_all(channels).non_finite_zeroed()
        channels = with_far_feed(config, channels, config.run.seed)
        if len(channels) < self._drops:
            channels = channels.replace(
                **{k: broadcast(v, self._drops) for k, v in channels.tensors().items()}
            )
        self._design = self._finite.watch_all(design)
        problem = Problem.of(config, channels).for_sum_rate()
        self._given = _feasible_state(config, problem, self._design)
        self.problem = Problem.of(config, self._succeeded.watch_all(channels)).for_sum_rate()
        self.state = self._succeeded.watch_all(self._given)
        self._finite.kept = finite & self._given.score.isfinite()  # the score may overflow

    def argument(self, name: str, value: Any, axes: dict[str, int | None]) -> Tensor:
        """Return ``value`` as [B, *axes]. It may lack B, and a number stands for all entries."""
        device = self.problem.device
        if isinstance(value, int | float):
            value = torch.full((), value, dtype=torch.float64, device=device)
        value = checked(name, value, {"...": None}, real=True).to(device, torch.float64)
        if value.dim() == 0 and None not in axes.values():
            value = value.expand(list(axes.values()))
        if value.dim() <= len(axes):
            value = checked(name, value, axes)[None]
        value = checked(name, value, {"B": None, **axes})
        if len(value) not in (1, self._drops):
            raise InputError(f"{name} is for {len(value)} drops, but there are {self._drops}")
        return self._succeeded.watch(broadcast(value.clone(), self._drops))

    def penalty(self, value: Any, axes: dict[str, int | None]) -> Tensor:
        """Return the ``argument`` "penalty" as the SDP's ρ."""
        penalty = self.argument("penalty", value, axes)
        if (penalty < 0).any():
            raise InputError("penalty must not be negative; to learn one, learn its logarithm")
        return sca.penalty_weight(penalty, self._config.surface.atoms)

    def solve(self, lifted: sca.Lifted, vectors: Tensor, penalty: Tensor) -> sca.Approximation:
        """Solve one SDP. A drop in which it is not certified will keep its design."""
        constraints = vectors.shape[-1] if lifted.constraint == "diagonal" else 1
        zero_duals = penalty.new_zeros(self._drops, constraints)
        present = sca.Approximation.at(vectors, penalty, zero_duals)
        solved = sca.step(lifted, present, vectors, self._config.solver.sdp, _TOLERANCE)
        self._succeeded.kept = self._succeeded.kept & solved.certified
        self._has_sdp = True
        return solved

    def answer(self, found: State) -> Design:
        """Return ``found`` in SI units, or the given design for the drops in which it failed."""
        config = self._config
        succeeded = self._succeeded.kept & self._finite.kept & found.score.isfinite()
        self._succeeded.kept = succeeded
        if self._has_sdp and (self._finite.kept & ~succeeded).any():
            warn(f"{self._name}: some drops keep their design, since their SDP was not certified")
        found = found.replace(points=broadcast(found.points, self._drops))
        state = self._given.replaced_where(succeeded, found)
        arrays = {
            "phases": in_one_turn(state.phases),
            "positions": geometry.to_positions(config, state.points),
            "precoder": state.precoder * math.sqrt(config.system.power_w),
        }
        for name, given in self._design.tensors().items():  # so that a NaN stays in sight
            arrays[name] = pick(self._finite.kept, arrays[name], given)
        return Design(**arrays)


def _feasible_state(config: Config, problem: Problem, design: Design) -> State:
    """Return ``design`` for each drop, with zeros for NaN. Only what is infeasible is changed."""
    drops = len(problem)
    finite = {name: finite_or_zero(array) for name, array in design.tensors().items()}
    phases = broadcast(finite["phases"], drops)
    points = problem.feasible_set.rest
    if "positions" in finite:
        points = geometry.to_points(config, finite["positions"])
        nearest = problem.layouts().project(points)
        points = points.where(problem.layouts().movable, nearest)
        distance = (nearest - points).abs().flatten(1).amax(1) * config.system.wavelength_m
        points = pick(distance > LENGTH_SLACK_M, nearest, points)
    channel = problem.channel(points, phases)
    if "precoder" in finite:
        precoder = broadcast(finite["precoder"], drops) / math.sqrt(config.system.power_w)
        nearest = problem.within_budget(precoder)
        change = power(nearest - precoder).flatten(1).sum(1)
        precoder = pick(change > (POWER_SLACK / 4) ** 2, nearest, precoder)
    else:
        precoder = problem.default_precoder(channel)
    return State(points, phases, precoder, problem.score(channel, precoder))


def rate_gradient(precoding: Precoding, points: Tensor, phases: Tensor) -> Tensor:
    """Return the sum rate's gradient [B, L, N, 3] in the positions, itself differentiable."""
    problem = precoding.problem
    inputs = [points, phases, precoding.parameters, *problem.channels.tensors().values()]
    inputs += precoding.link.tensors().values()
    differentiated = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    with torch.enable_grad():
        # At a copy, or autograd would also follow the points through the precoder and earlier SDPs.
        copy = broadcast(points, len(problem)).clone().requires_grad_()
        rate = precoding.score(problem.channel(copy, phases))
        (gradient,) = torch.autograd.grad(rate.sum(), copy, create_graph=differentiated)
    return gradient * problem.layouts().movable
