"""Scoring a network's design as a run would, and the terms that training can add to that.

B counts the drops, and H [B, K, M] is the channel from the antennas through the stack to the users.
Positions are in metres, and *points* are the same in wavelengths from their layer's centre.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchfsim.algebra import TURN, power
from torchfsim.config import Config
from torchfsim.links import precoding
from torchfsim.model import hardware_errors
from torchfsim.model.building import effective_channel
from torchfsim.model.knowledge.pilots import with_noise
from torchfsim.model.mobility.layouts import layout_set, start_layout, with_any_travel
from torchfsim.model.rates import rates_under
from torchfsim.model.scenario import geometry
from torchfsim.records import broadcast, cast
from torchfsim.solvers.fitted_precoder import sum_rate_precoder
from torchfsim.solvers.starts.state import Design

from .drops import Drops

PrecoderRule = Callable[[Tensor], Tensor]  # from H to a precoder, in SI units
_UNROLLED_STEP = 0.15  # root-mean-square change of the phases in one step, in radians
_IMITATION_WEIGHT = 10  # makes that error's gradient about as large as the rate's


def feasible(config: Config, design: Design, drops: int) -> Design:
    """Return the positions and phases that a solver would make of a start, without its precoder.

    Rounding onto phase levels or discrete places passes the gradient on as if it were not there.
    """
    phases = broadcast(design.phases, drops)
    if config.surface.phase_bits:
        level = TURN / 2**config.surface.phase_bits
        phases = phases + ((phases / level).round() * level - phases).detach()
    points = start_layout(config, phases.device, phases.dtype)
    if design.positions is not None:
        layouts = layout_set(with_any_travel(config), phases.device, phases.dtype)
        given = geometry.to_points(config, design.positions)
        points = layouts.relaxed.project(given)
        if layouts.discrete:
            points = points + (layouts.project(given) - points).detach()
    return Design(phases, geometry.to_positions(config, points))


@dataclass(frozen=True, eq=False)
class Scored:
    """What a run would report for a feasible design."""

    channel: Tensor  # the true H, with the hardware's errors
    precoder: Tensor  # fitted to H as the base station knows it
    sum_rate: Tensor  # [B], net of the pilots

    @staticmethod
    def of(drops: Drops, design: Design, fit_precoder: PrecoderRule | None = None) -> "Scored":
        """The precoder is ``sum_rate_precoder``'s, unless ``fit_precoder`` gives another."""
        config = drops.config
        assert design.positions is not None
        index = drops.true.indices()
        points = geometry.to_points(config, design.positions)
        built_points, built_phases = hardware_errors.as_built(config, index, points, design.phases)
        positions = geometry.to_positions(config, built_points)
        channel = effective_channel(config, drops.true, positions, built_phases.to(points.dtype))
        exact = built_points is points and built_phases is design.phases
        # ``believed`` is the H to which the base station fits its precoder.
        if config.system.precoder_csi == "measured":
            believed = with_noise(config, "measuring noise", index, channel)
        elif exact and drops.known is drops.true:
            believed = channel
        else:
            believed = effective_channel(config, drops.known, design.positions, design.phases)

        # In single precision, rounding would fill the nulls at a high SNR.
        channel = cast(channel, torch.float64)
        weights = drops.true.weights
        fit_precoder = fit_precoder or partial(sum_rate_precoder, config, weights=weights)
        precoder = fit_precoder(cast(believed, torch.float64))
        rates = rates_under(config, channel, precoder) * (1 if weights is None else weights)
        return Scored(channel, precoder, config.data_share * rates.sum(1))


def uphill(rate: Tensor, phases: Tensor) -> Tensor:
    """Return ``phases`` after one differentiable step along the gradient of ``rate`` [B]."""
    (gradient,) = torch.autograd.grad(rate.sum(), phases, create_graph=True)
    size = (gradient.square().mean((1, 2), keepdim=True) + 1e-20).sqrt()
    return phases + _UNROLLED_STEP * gradient / size


def with_imitation(loss: Tensor, drops: Drops, channel: Tensor, share: float) -> Tensor:
    """Return ``loss`` [B] with a ``share`` of it replaced by the distance from the stored designs.

    ``channel`` is the network's H, at unit power and noise.
    """
    config = drops.config
    solved = drops.solved
    assert solved is not None and solved.positions is not None
    target = effective_channel(config, drops.true, solved.positions, solved.phases.float())
    error = gram_error(channel, config.system.gain * target)
    return (1 - share) * loss + share * _IMITATION_WEIGHT * error


def gram_error(channel: Tensor, target: Tensor) -> Tensor:
    """Return the error [B] of G = I + HHᴴ from the ``target``'s G₀ = L Lᴴ:

        log(1 + ‖L⁻¹ (G − G₀) L⁻ᴴ‖²), in the Frobenius norm.

    Very different phases give the same HHᴴ, and with a digital precoder it alone sets the rate.
    """
    channel = cast(channel, torch.float64)
    target = cast(target, torch.float64)
    ours = precoding.plus_identity(channel @ channel.mH)
    theirs = precoding.plus_identity(target @ target.mH)
    lower = torch.linalg.cholesky_ex(theirs).L
    half = torch.linalg.solve_triangular(lower, ours - theirs, upper=False)
    whitened = torch.linalg.solve_triangular(lower, half.mH, upper=False)
    return power(whitened).flatten(1).sum(1).log1p()
