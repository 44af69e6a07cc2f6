"""The baseline for ``joint``: what a researcher would write in plain PyTorch.

Float64 autograd through equal-power regularised zero forcing, 300 cosine-decayed Adam steps of
0.5 rad and 0.02 λ, and the exact projection. It uses the package's own channel and projection, so
it gains from their tuning too.
"""

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.config import Config
from torchfsim.links.precoding import regularised
from torchfsim.model.mobility.layouts import layout_set, start_layout
from torchfsim.model.rates import weighted_rate
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import broadcast
from torchfsim.solvers.problem import Problem


def plain_recipe(config: Config, channels: Channels, steps: int = 300) -> Tensor:
    """Optimise phases and positions by Adam, and return the final sum rates [B]."""
    problem = Problem.of(config, channels)
    feasible_set = layout_set(config, problem.device, torch.float64)
    points = broadcast(start_layout(config, problem.device), len(problem)).clone().requires_grad_()
    phases = (TURN * problem.uniform("phases/0", *points.shape[1:3])).requires_grad_()
    adam = torch.optim.Adam([{"params": [phases], "lr": 0.5}, {"params": [points], "lr": 0.02}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)

    def rate() -> Tensor:
        channel = problem.stack(points).channel(phases)
        return weighted_rate(channel, regularised(channel), problem.weights)

    for _ in range(steps):
        adam.zero_grad()
        (-rate().sum()).backward()
        adam.step()
        schedule.step()
        with torch.no_grad():
            points.copy_(feasible_set.project(points))
    with torch.no_grad():
        return rate()
