"""Running a registered method, and holding its design to the constraints."""

import math

import torch
from torch import Tensor

from torchfsim.errors import InputError, plugin_code, warn
from torchfsim.model import geometry
from torchfsim.model.channels import Channels
from torchfsim.model.constraints import violations
from torchfsim.model.propagation import TURN
from torchfsim.records import as_tensor, broadcast, cast
from torchfsim.registry import Plugin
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
    rows = torch.arange(drops, device=problem.device).where(sound, sound.long().argmax())
    stand_ins = (
        record.replace(**{k: broadcast(v, drops)[rows] for k, v in record.tensors().items()})
        for record in (channels, offered)
    )
    with torch.enable_grad(), plugin_code(name):
        returned = plugin.function(config, *stand_ins)
    if not isinstance(returned, Design):
        raise InputError(f"{name} must return a torchfsim.Design, not {type(returned).__name__}")
    design = {}
    for field, default in offered.tensors().items():
        value = getattr(returned, field)
        value = default if value is None else as_tensor(value).detach().to(problem.device)
        if value.shape not in (default.shape, (1, *default.shape[1:])) or (
            value.is_complex() and not default.is_complex()
        ):
            raise InputError(
                f"{name} returned {field} as {value.dtype} {list(value.shape)}, but they must be "
                f"{'complex' if default.is_complex() else 'real'} {list(default.shape)}"
            )
        design[field] = broadcast(cast(value, torch.float64).to(default.dtype), drops)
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
