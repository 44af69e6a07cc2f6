"""Running a registered method, and holding its design to the constraints."""

import math

import torch
from torch import Tensor

from torchfsim.errors import plugin_code, warn
from torchfsim.model import geometry
from torchfsim.model.channels import Channels
from torchfsim.model.constraints import violations
from torchfsim.model.propagation import TURN
from torchfsim.records import broadcast
from torchfsim.registry import Plugin
from torchfsim.solvers.exchange import checked_design, with_stand_ins
from torchfsim.solvers.problem import Outcome, Problem, State, Status
from torchfsim.solvers.starts import Design


def run_plugin_method(
    plugin: Plugin, problem: Problem, channels: Channels, start: State, sound: Tensor
) -> Outcome:
    """``channels`` are in SI units. The method gets a copy of a ``sound`` drop for each other."""
    config, drops = problem.config, len(problem)
    name, amplitude = f"the method '{config.solver.method}'", math.sqrt(config.system.power_w)
    positions = broadcast(geometry.to_positions(config, start.points), drops)
    offered = Design(start.phases.remainder(TURN), positions, start.precoder * amplitude)
    stand_ins = with_stand_ins(channels, sound), with_stand_ins(offered, sound)
    with torch.enable_grad(), plugin_code(name):
        returned = plugin.function(config, *stand_ins)
    design = offered.tensors() | checked_design(name, config, returned, channels).tensors()
    design = {field: broadcast(value, drops) for field, value in design.items()}
    phases = design["phases"].remainder(TURN)
    phases = phases.where(~(phases >= TURN), 0)
    broken = violations(config, design["positions"], phases, design["precoder"])
    if names := [key for key, mask in broken.items() if (mask & sound).any()]:
        warn(f"{name} breaks constraints in some drops, which fail: {', '.join(names)}")
    points, precoder = (
        geometry.to_points(config, design["positions"]),
        design["precoder"] / amplitude,
    )
    state = State(points, phases, precoder, problem.score_at(points, phases, precoder))
    infeasible = torch.stack(list(broken.values())).any(0)
    status = torch.where(infeasible, Status.INFEASIBLE, Status.CONVERGED)
    return Outcome(
        state, torch.stack([start.score, state.score], 1), status, torch.ones_like(status)
    )
