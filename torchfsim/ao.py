"""The three blocks of the paper's Algorithm 1, as differentiable functions of a ``Design``.

The blocks are P for the atoms' positions, B for the beamforming, and T for the phases θ. In shapes,
B counts the drops, L the layers and N a layer's atoms. Each block takes one step and accepts it, so
that a loss can be differentiated through several. They share these properties:

- They raise the weighted sum rate on the given channels, and ignore ``solver.method``.
- They return a whole, feasible design, in double precision and on the device of the channels. A
  design without positions stands on ``solver.start``, and one without a precoder gets the MMSE one.
- They are differentiable once, in the design, the channels, the penalty and the steps.
- A drop that holds NaN keeps its design, as does one whose SDP's solution is not certified by a
  dual bound. It adds no NaN to the gradient of other drops, or of a parameter that they share.
"""

from torch import Tensor

from torchfsim import support
from torchfsim.algebra import wrapped
from torchfsim.config import Config
from torchfsim.links.precoding import full_power
from torchfsim.model.scenario.channels import Channels
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.methods.ao import steps as single_steps
from torchfsim.solvers.methods.ao.differentiable import BlockCall, rate_gradient
from torchfsim.solvers.methods.ao.precoding import Precoding
from torchfsim.solvers.starts.state import Design

__all__ = ["move_atoms", "update_phases", "update_precoder"]

_ONE_LINK = "its SDP is for users with one antenna, at one frequency"
_UNIT_SHIFTS = "its SDP needs a channel that is linear in shifts of amplitude 1"


def move_atoms(
    config: Config, channels: Channels, design: Design, steps: Tensor, refit: bool = False
) -> Design:
    """Block P: projected gradient steps on the atoms' positions, with the phases held.

    Args:
        config: The scenario.
        channels: B drops.
        design: For each drop, or one for all.
        steps: [S, L], or [B, S, L]. For each of S steps, the largest move of an atom of each
            layer, in wavelengths. About 0.1 is usual with ``refit``, and far less without it.
        refit: Whether the beams are recomputed as the channel changes, with only the dual uplink's
            powers held, as in the method ``ao-refit``. If not, the precoder stays as it is.
    """
    with BlockCall("move_atoms", config, channels, design, refit) as call:
        problem = call.problem
        state = call.state
        moves = call.argument("steps", steps, {"S": None, "L": config.surface.layers})
        precoding = Precoding.of(problem, state, problem.stack(state.points), refit)
        points = state.points
        for move in moves[..., None, None].unbind(1):  # one step's largest move in each layer
            gradient = rate_gradient(precoding, points, state.phases)
            size = move / single_steps.steepest_slope(gradient)
            points = single_steps.position_step(problem.layouts(), points, gradient, size)
        return call.answer(precoding.state(points, state.phases, problem.stack(points)))


def update_precoder(
    config: Config, channels: Channels, design: Design, penalty: float | Tensor
) -> Design:
    """Block B: one beamforming SDP, whose precoder is then scaled to the whole power budget.

    Args:
        config: The scenario.
        channels: B drops.
        design: For each drop, or one for all.
        penalty: A number, or [B]: the weight of the rank-one penalty, as in ``update_phases``.
    """
    with BlockCall("update_precoder", config, channels, design) as call:
        call.refuse(support.receive_antennas(config) | support.subcarriers(config), _ONE_LINK)
        problem = call.problem
        state = call.state
        channel = problem.stack(state.points).channel(state.phases)
        weights = sca.scaled_weights(problem, state.score)
        sdp = sca.BeamformingSdp.of(channel, state.precoder, weights, problem.per_antenna)
        solved = call.solve(sdp.lifted, sdp.vectors, call.penalty(penalty, {}))
        precoder = full_power(sdp.precoder(solved))
        return call.answer(state.replace(precoder=precoder, score=problem.score(channel, precoder)))


def update_phases(
    config: Config,
    channels: Channels,
    design: Design,
    penalty: float | Tensor,
    length: float | Tensor = 1,
    refit: bool = False,
) -> Design:
    """Block T: one phase-shift SDP for each layer in turn, with the positions held.

    Args:
        config: The scenario.
        channels: B drops.
        design: For each drop, or one for all.
        penalty: A number, [L] or [B, L]: the rank-one penalty. The paper's 1/μ is 20/N times
            this, so that 1 is usual at any size. A higher one keeps the phases nearer to where
            they are.
        length: A number, [L] or [B, L]: the share of the way to the SDP's phases that a layer goes.
        refit: Whether the beams are recomputed as the channel changes, as in ``move_atoms``.
    """
    with BlockCall("update_phases", config, channels, design, refit) as call:
        call.refuse(support.receive_antennas(config) | support.subcarriers(config), _ONE_LINK)
        call.refuse(support.dipoles(config) | support.lossy_atoms(config), _UNIT_SHIFTS)
        problem = call.problem
        state = call.state
        for_each_layer: dict[str, int | None] = {"L": config.surface.layers}
        penalties = call.penalty(penalty, for_each_layer)
        lengths = call.argument("length", length, for_each_layer)
        stack = problem.stack(state.points)
        precoding = Precoding.of(problem, state, stack, refit)
        for layer in range(config.surface.layers):
            sdp = single_steps.PhaseSdp.of(precoding, stack, state, layer)
            solved = call.solve(sdp.lifted, sdp.vectors, penalties[:, layer])
            present = state.phases[:, layer]
            change = lengths[:, layer, None] * wrapped(sdp.phases(solved) - present)
            phases = single_steps.with_layer(state.phases, layer, present + change)
            state = state.replace(phases=phases, score=precoding.score(stack.channel(phases)))
        return call.answer(precoding.state(state.points, state.phases, stack))
