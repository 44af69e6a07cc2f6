"""What training maximises and minimises."""

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.links import precoding
from torchfsim.links.choice import link_for
from torchfsim.model.band import narrowband
from torchfsim.records import broadcast, cast
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.network import Network

_UNROLLED_STEP = 0.15  # root-mean-square change of the phases in one step, in radians


def forward(
    network: Network, problem: Problem, unrolled_steps: int = 0, stops: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the sum rate [B] and H of the network's designs, after some gradient steps."""
    stack = narrowband(problem.stack(network.layout))
    phases, root_powers = network(stack.replace(users=broadcast(stack.users, len(problem))), stops)
    channel = problem.channel(network.layout, phases)
    link = link_for(problem.objective, precoding.diagonal(channel), problem.per_antenna, free=True)
    for _ in range(unrolled_steps):
        rate = link.value(channel, root_powers).sum()
        (gradient,) = torch.autograd.grad(rate, phases, create_graph=True)
        size = (gradient.square().mean((1, 2), keepdim=True) + 1e-20).sqrt()
        phases = phases + _UNROLLED_STEP * gradient / size
        channel = problem.channel(network.layout, phases)
    return link.value(channel, root_powers), channel


def gram_error(channel: Tensor, target: Tensor) -> Tensor:
    """Return the relative error [B] of I + HHᴴ from a solved design's, over all directions.

    Very different phases give the same HHᴴ, and with a digital precoder it alone sets the rate.
    """
    channel, target = cast(channel, torch.float64), cast(target, torch.float64)
    ours, theirs = (precoding.plus_identity(h @ h.mH) for h in (channel, target))
    root = torch.linalg.cholesky_ex(theirs).L
    half = torch.linalg.solve_triangular(root, ours - theirs, upper=False)
    return power(torch.linalg.solve_triangular(root, half.mH, upper=False)).sum((1, 2)).log1p()
