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

    The few limits that ``Config`` checks are in the method's entry of ``registry.METHODS`` instead,
    since reading the settings must import no solver.

    Attributes:
        solve: From a problem, a feasible start and a request to the outcome.
        bytes_per_drop: One drop's peak memory, estimated from above.
        seconds_per_drop: On one core, within a factor of about three.
        prepare: Makes, from the ``SetupInputs``, what all drops of a run share. If it is None, a
            run prepares only what ``solver.init = "search"`` or ``solver.shared`` needs.
        check: Raises an ``InputError`` for settings that it does not support, and returns
            warnings for those that may not do what the user expects.
        advice: Returns what to tell the user if drops have not converged.
        any_objective: Whether it optimises the user's objective. If not, it optimises the sum
            rate, and is only scored on that objective.
        only_precoder: Whether it is a rule for the precoder, which leaves the stack as it starts.
        follows_order: Whether its result depends on the order of the *blocks*, which are the
            positions, the precoder and the phases.
        fused_loops: The names of the Numba loops that it uses on a CPU, in the order of their first
            use, so that they can be compiled ahead.
        needs_fusing: Whether compiled code saves most of its time. Any run on a CPU then uses the
            Numba loops, and a long run on a GPU ``torch.compile``.
        measures_work: Whether its set-up tries a sample of the drops, to find how long a search
            they need (the *work*) and what a far longer one would add (the *search gap*).
        reports_blocks: Whether its observer gets each drop's gains and residuals of each block.
        is_own: Whether it was added with ``register_method``. Its time is then unknown. It gets the
            real problem, whereas a built-in method may first get one with continuous phases.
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
    """Return the record of ``solver.method``. All registered methods share one record."""
    return registry.load(registry.method_entry(config.solver.method).definition)
