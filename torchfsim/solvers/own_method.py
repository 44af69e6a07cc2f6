"""Running a registered method, and checking its design against the constraints."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.errors import InputError, plugin_code, warn
from torchfsim.model.ignored_errors import errors_applied
from torchfsim.model.mobility.constraints import violations
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.plugins.registry import Plugin
from torchfsim.records import as_tensor, broadcast
from torchfsim.solvers.exchange import returned_design, with_valid_copies
from torchfsim.solvers.problem import Observer, Outcome, Problem, State, Status, Step
from torchfsim.solvers.starts.state import Design

_EXPECTED_STEPS = 200  # without solver.iterations, for the progress bar and TensorBoard's thinning


def _report_parameter(function: Callable[..., Any]) -> str | None:
    """Return the parameter for ``report``: one of that name, or a fourth without a default."""
    called = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        further = list(inspect.signature(called).parameters.values())[3:]
    except (TypeError, ValueError):
        return None
    for each in further:
        if each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            continue
        if each.default is each.empty or (each.name == "report" and each.default is None):
            return each.name
    return None


class _Progress:
    """The scores of the designs that a method reports, from its start to its answer."""

    def __init__(self, problem: Problem, start: State, observer: Observer | None) -> None:
        config = problem.config
        self.problem, self.start, self.observer = problem, start, observer
        self.name = f"the method '{config.solver.method}'"
        self.amplitude = math.sqrt(config.system.power_w)
        positions = broadcast(geometry.to_positions(config, start.points), len(problem))
        precoder = start.precoder * self.amplitude
        self.offered = Design(start.phases.remainder(TURN), positions, precoder)
        self.scores: list[Tensor] = []
        self.expected = config.solver.iterations or _EXPECTED_STEPS
        self.add(start, {})

    def completed(self, given: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Return every drop's positions, phases and precoder, with the start's for any left out."""
        design = returned_design(self.name, self.problem.config, given, self.problem.channels)
        arrays = self.offered.tensors() | design.tensors()
        names = "positions", "phases", "precoder"
        positions, phases, precoder = (broadcast(arrays[name], len(self.problem)) for name in names)
        phases = phases.remainder(TURN)
        return positions, phases.where(~(phases >= TURN), 0), precoder

    def state(self, positions: Tensor, phases: Tensor, precoder: Tensor) -> State:
        # The start's own points are passed on, since their matrices are cached.
        still = torch.equal(positions, self.offered.tensors()["positions"])
        points = self.start.points if still else geometry.to_points(self.problem.config, positions)
        precoder = precoder / self.amplitude
        return State(points, phases, precoder, self.problem.score_at(points, phases, precoder))

    def add(self, state: State, metrics: dict[str, Tensor], last: bool = False) -> None:
        done = len(self.scores)
        self.scores.append(state.score)
        if done > self.expected:
            self.expected *= 2
        if self.observer:
            total = done if last else self.expected
            self.observer(Step(done, total, state.score, state.points, state.phases, metrics))

    @torch.no_grad()
    def report(self, design: Design, /, **values: Any) -> None:
        metrics = {}
        for name, given in values.items():
            value = as_tensor(given).detach().to(self.problem.device)
            if value.shape not in ((), (len(self.problem),)) or value.is_complex():
                raise InputError(f"report: {name} must be a real number, or one for each drop")
            metrics[f"method/{name}"] = value.double()
        self.add(self.state(*self.completed(design)), metrics)


def run_plugin_method(
    plugin: Plugin,
    problem: Problem,
    channels: Channels,
    start: State,
    valid: Tensor,
    observer: Observer | None,
) -> Outcome:
    """Run the method on ``channels`` in SI units, with a ``valid`` drop in place of others."""
    parameter = _report_parameter(plugin.function)
    progress = _Progress(problem, start, observer if parameter else None)
    copies = with_valid_copies(channels, valid), with_valid_copies(progress.offered, valid)
    reporting = {parameter: progress.report} if parameter else {}
    with torch.enable_grad(), errors_applied(problem.config), plugin_code(progress.name):
        returned = plugin.function(problem.config, *copies, **reporting)
    design = progress.completed(returned)
    broken = violations(
        problem.config, *design, geometry.to_positions(problem.config, problem.rest_points)
    )
    if names := [key for key, mask in broken.items() if (mask & valid).any()]:
        warn(f"{progress.name} breaks constraints in some drops, which fail: {', '.join(names)}")
    state = progress.state(*design)
    progress.add(state, {}, last=True)
    infeasible = torch.stack(list(broken.values())).any(0)
    status = torch.where(infeasible, Status.INFEASIBLE, Status.CONVERGED)
    steps = torch.full_like(status, len(progress.scores) - 1)
    return Outcome(state, torch.stack(progress.scores, 1), status, steps)
