"""The record that describes a method to the rest of the package."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torchfsim.config import Config
from torchfsim.plugins import registry
from torchfsim.solvers.outcome import Observer, Outcome, State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup.portfolio import Preparation


def _no_lines(config: Config) -> Iterable[str]:
    return ()


@dataclass(frozen=True)
class Method:
    """A method's solver, its set-up, its costs and what it supports.

    The few limits that ``Config`` checks are in its line of ``registry.METHODS``, since the
    settings must load no solver.

    Attributes:
        solve: From a problem, a feasible start and a request to the outcome.
        bytes_per_drop: One drop's peak memory, estimated from above.
        seconds_per_drop: On one core, within a factor of about three.
        prepare: Its own set-up, from the ``SetupInputs``. Without one, it only gets that of a
            searched start or of a shared design.
        check: Raises an ``InputError`` for settings that it does not support, and returns
            warnings for those that may not do what the user expects.
        advice: Returns what to tell the user if drops have not converged.
        any_objective: Whether it optimises the user's objective. If not, it optimises the sum
            rate, and is only scored on that objective.
        only_precoder: Whether it is a rule for the precoder, which leaves the stack as it starts.
        follows_order: Whether the order of the blocks changes its result.
        fused_loops: The loops to compile ahead on a CPU, in the order of their first use.
        needs_fusing: Whether fused code saves most of its time, so that any run on a CPU uses
            it, and a long run on a GPU.
        measures_work: Whether its set-up measures its work and its search gap, unless
            ``solver.work`` is set.
        reports_blocks: Whether its observer gets each drop's gains and residuals of each block.
        is_own: Whether it is a user's. Its time is then unknown, and it gets no simpler problem.
    """

    solve: Callable[[Problem, State, Request, Observer | None], Outcome]
    bytes_per_drop: Callable[[Config, Request], int]
    seconds_per_drop: Callable[[Config, Request], float]
    prepare: Callable[[Any], Preparation] | None = None
    check: Callable[[Config], Iterable[str]] = _no_lines
    advice: Callable[[Config], Iterable[str]] = _no_lines
    any_objective: bool = True
    only_precoder: bool = False
    follows_order: bool = True
    fused_loops: tuple[str, ...] = ()
    needs_fusing: bool = False
    measures_work: bool = False
    reports_blocks: bool = False
    is_own: bool = False


def method_for(config: Config) -> Method:
    """Return the record of ``solver.method``. All methods of users share one."""
    return registry.load(registry.method_entry(config.solver.method).definition)
