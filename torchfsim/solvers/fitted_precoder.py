"""The public ``sum_rate_precoder``.

There are B drops, F subcarriers, M antennas, and K users with R antennas and D streams each.
"""

import math

import torch
from torch import Tensor

from torchfsim.algebra import finite_or_zero
from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.gradient_mask import GradientMask
from torchfsim.kernels import switch
from torchfsim.links import streams
from torchfsim.links.base import WMMSE_STEPS
from torchfsim.links.water_filling import best_precoder
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import finite_rows, pick
from torchfsim.shapes import checked
from torchfsim.solvers.methods.joint.ascent import ascend
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.support import PLAIN_SUM_RATE

_WORK = 16  # sets the length of ``joint``'s search, which is for the precoder alone


def sum_rate_precoder(config: Config, H: Tensor, weights: Tensor | None = None) -> Tensor:
    """The precoder that the solvers would fit to H for the weighted sum rate; differentiable in H.

    With a digital precoder, one antenna a user and one frequency, it takes a few dozen small
    operators, and its gradient is exact. Otherwise it takes a search of ``joint``, whose choice of
    powers is held in the gradient. That still gives the right gradient of the sum rate on H.

    Args:
        config: The scenario, with its power, its noise and its kind of precoding.
        H: [B, K·R, M], as from ``effective_channel``. With subcarriers it is [B, F, K·R, M].
        weights: [K] or [B, K], of the users' rates. Default: all 1.

    Returns:
        [B, M, K·D] in √W, or [B, F, M, K·D], in the precision of H. A drop with a NaN gets NaN.
    """
    system = config.system
    band = {"F": system.subcarriers} if system.subcarriers > 1 else {}
    axes = {"B": None, **band, "K·R": system.users * system.user_antennas, "M": system.antennas}
    H = checked("H", H, axes)
    tracks_gradients = torch.is_grad_enabled()
    with (
        usual_modes(),
        torch.set_grad_enabled(tracks_gradients),
        switch.off_if_never(config.run.compile),
    ):
        weights = _checked_weights(config, weights, H)
        channel = H.to(torch.complex128) * system.gain  # at unit power and noise
        finite = finite_rows(channel.abs().square())
        channel = pick(finite, GradientMask(finite).watch(channel), channel.new_zeros(()))
        if not band and system.user_antennas == 1 and system.precoding == "digital":
            precoder = best_precoder(channel, weights)
        else:
            precoder = _by_joint(config, channel, weights)
        precoder = pick(finite, precoder, precoder.new_full((), torch.nan))
        return (precoder * math.sqrt(system.power_w)).to(H.dtype.to_complex())


def _checked_weights(config: Config, weights: Tensor | None, H: Tensor) -> Tensor:
    """Return the weights as [B, K], on the device of H."""
    shape = len(H), config.system.users
    if weights is None:
        return torch.ones(shape, dtype=torch.float64, device=H.device)
    weights = checked("weights", weights, {"...": None, "K": shape[1]}, real=True)
    if weights.shape[:-1] not in ((), (1,), (len(H),)):
        raise InputError(f"weights has shape {list(weights.shape)}, but H has {len(H)} drops")
    return finite_or_zero(weights.to(H.device, torch.float64)).expand(shape)


def _by_joint(config: Config, channel: Tensor, weights: Tensor) -> Tensor:
    """Search without a gradient, and then take WMMSE steps in which the beams follow H."""
    config = config.replace(PLAIN_SUM_RATE | {"solver.csi": "trusted"})
    with torch.no_grad():
        fixed = channel.detach()
        whole = Problem.of(config, Channels(direct=fixed, weights=weights.detach()))
        problem = whole.for_channel(fixed, whole.feasible_set.rest)
        points = problem.feasible_set.rest  # of one dummy atom, since H is a direct link here
        precoder = problem.default_precoder(fixed)
        phases = points.new_zeros(len(fixed), 1, 1)
        start = State(points, phases, precoder, problem.score(fixed, precoder))
        request = Request(config.solver, blocks="B", work=_WORK)
        found = ascend(problem, start, request, observer=None).state.precoder
    return streams.wmmse_steps(
        problem.receivers, channel, found, weights, WMMSE_STEPS, problem.per_antenna
    )
