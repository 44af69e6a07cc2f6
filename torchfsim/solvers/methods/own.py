"""Running a registered method, and checking its design against the constraints.

A user adds a method with ``register_method``. It is called as ``function(config, channels, start)``
and returns a ``Design``, in SI units. It may take a fourth argument, ``report``, and call that with
its intermediate designs. A ``State`` is the same design in wavelengths and at unit power.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfsim.algebra import TURN, in_one_turn
from torchfsim.config import Config
from torchfsim.errors import InputError, plugin_code, warn
from torchfsim.model.ignored_errors import errors_applied
from torchfsim.model.mobility.constraints import violations
from torchfsim.model.scenario import geometry
from torchfsim.plugins import registry
from torchfsim.records import as_tensor, broadcast
from torchfsim.solvers.footprint import Footprint, seconds_for
from torchfsim.solvers.method import Method
from torchfsim.solvers.outcome import Observer, Outcome, State, Step
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.starts.state import Design
from torchfsim.solvers.status import Status
from torchfsim.solvers.user_designs import returned_design, with_valid_copies

_AUTOGRAD_FOOTPRINTS = 6  # autograd through the model takes so many times one design's memory
_EXPECTED_STEPS = 200  # without solver.iterations, for the progress bar and TensorBoard's thinning


def _report_parameter(function: Callable[..., Any]) -> str | None:
    """Return the parameter after the third that has no default, or else is ``report=None``."""
    called = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        further = list(inspect.signature(called).parameters.values())[3:]
    except (TypeError, ValueError):
        return None
    for each in further:
        if each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            continue
        is_optional_report = each.name == "report" and each.default is None
        if each.default is each.empty or is_optional_report:
            return each.name
    return None


class _ReportedDesigns:
    """The scores of the designs that a method reports, from its start to its answer."""

    def __init__(self, problem: Problem, start: State, observer: Observer | None) -> None:
        config = problem.config
        self.problem = problem
        self.start = start
        self.observer = observer
        self.name = f"the method '{config.solver.method}'"
        self.amplitude = math.sqrt(config.system.power_w)
        positions = broadcast(geometry.to_positions(config, start.points), len(problem))
        precoder = start.precoder * self.amplitude
        self.offered = Design(start.phases.remainder(TURN), positions, precoder)
        self.scores: list[Tensor] = []
        self.expected = config.solver.iterations or _EXPECTED_STEPS
        self.add(start, metrics={})

    def completed(self, given: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Return every drop's positions, phases and precoder, with the start's for any left out."""
        design = returned_design(self.name, self.problem.config, given, self.problem.channels)
        arrays = self.offered.tensors() | design.copy().tensors()
        arrays = {name: broadcast(value, len(self.problem)) for name, value in arrays.items()}
        return arrays["positions"], in_one_turn(arrays["phases"]), arrays["precoder"]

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


def _solve(problem: Problem, start: State, request: Request, observer: Observer | None) -> Outcome:
    """Run the user's method in SI units. It gets a copy of a usable drop for each unusable one."""
    plugin = registry.plugin("method", request.settings.method)
    channels = request.given  # as the base station knows them
    valid = request.usable  # [B], False for a drop whose channel is not finite
    assert plugin and channels is not None and valid is not None
    problem = replace(problem, config=_with_free_blocks(problem.config, request))
    parameter = _report_parameter(plugin.function)
    progress = _ReportedDesigns(problem, start, observer if parameter else None)
    channels = with_valid_copies(channels, valid)
    offered = with_valid_copies(progress.offered, valid)
    reporting = {parameter: progress.report} if parameter else {}
    # The run applies pilots and hardware errors itself, so nothing need warn of ignoring them.
    with torch.enable_grad(), errors_applied(problem.config), plugin_code(progress.name):
        returned = plugin.function(problem.config, channels, offered, **reporting)
    design = progress.completed(returned)
    rest = geometry.to_positions(problem.config, problem.feasible_set.rest)
    broken = violations(problem.config, *design, rest)
    names = [key for key, mask in broken.items() if (mask & valid).any()]
    if names:
        warn(f"{progress.name} breaks constraints in some drops, which fail: {', '.join(names)}")
    state = progress.state(*design)
    progress.add(state, metrics={}, last=True)
    infeasible = torch.stack(list(broken.values())).any(0)
    status = torch.where(infeasible, Status.INFEASIBLE, Status.CONVERGED)
    steps = torch.full_like(status, len(progress.scores) - 1)
    return Outcome(state, torch.stack(progress.scores, 1), status, steps)


def _with_free_blocks(config: Config, request: Request) -> Config:
    """Return the settings for the user's function, whose ``solver.order`` says what may change.

    A block that all drops share, such as the positions under ``solver.shared``, is left out of it.
    """
    if request.blocks == config.solver.order:
        return config
    return config.replace({"solver.order": request.blocks})


def _bytes_per_drop(config: Config, request: Request) -> int:
    return _AUTOGRAD_FOOTPRINTS * Footprint.of(config).peak


def _seconds_per_drop(config: Config, request: Request) -> float:
    return seconds_for(request.iteration_limit, _bytes_per_drop(config, request))


OWN = Method(_solve, _bytes_per_drop, _seconds_per_drop, is_own=True)
