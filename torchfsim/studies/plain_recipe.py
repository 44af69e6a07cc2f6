"""The baseline for the method ``joint``: what a researcher would write in plain PyTorch.

Float64 autograd through equal-power regularised zero forcing, 300 cosine-decayed Adam steps of
0.5 rad and 0.02 λ, and the exact projection onto the allowed positions. It uses the package's own
channel and projection, so it gains from their tuning too. ``points`` are the positions, in
wavelengths, of the N atoms on each of L layers in B drops (channel draws).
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

STEPS = 300
_PHASE_STEP = 0.5  # in radians
_POSITION_STEP = 0.02  # in wavelengths


def plain_recipe(config: Config, channels: Channels, steps: int = STEPS) -> Tensor:
    """Optimise phases and positions by Adam, and return the final sum rates [B]."""
    problem = Problem.of(config, channels)
    feasible_set = layout_set(config, problem.device, torch.float64)
    layout = start_layout(config, problem.device)
    points = broadcast(layout, len(problem)).clone().requires_grad_()  # [B, L, N, 3]
    _, layers, atoms, _ = points.shape
    phases = (TURN * problem.uniform("phases/0", layers, atoms)).requires_grad_()
    groups = [{"params": [phases], "lr": _PHASE_STEP}, {"params": [points], "lr": _POSITION_STEP}]
    adam = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)

    def rate() -> Tensor:
        channel = problem.stack(points).channel(phases)  # H [B, K, M], through the metasurface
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
