"""The precoder of a base station that measures H through the finished stack.

The stack was designed on the ``known`` problem, which has the base station's estimate. ``truth``
has the real channels. With the stack fixed, noisy pilots measure H, and the precoder is fitted to
that measurement. *Listeners* are receivers that are not served, such as eavesdroppers.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.model.hardware_errors import as_built
from torchfsim.model.knowledge.pilots import with_noise
from torchfsim.solvers.method import Method
from torchfsim.solvers.outcome import Outcome, State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.variants.relaxations import refitted, rescored

_WORK = 16  # sets the length of ``joint``'s search, which is for the precoder alone


def with_measured_precoder(
    truth: Problem, known: Problem, outcome: Outcome, request: Request, method: Method
) -> tuple[Outcome, Tensor]:
    """Return ``outcome`` with a precoder for the measured H, and that H.

    A method that is only a rule for the precoder, such as ZF, applies that rule. For any other,
    ``joint`` fits the precoder to the objective that the method optimised.
    """
    state = outcome.state
    channel = _measured_channel(truth, known, state)
    measured = known.for_channel(channel, state.points)
    problem = measured if method.any_objective else measured.for_sum_rate()
    seen = problem.channels.direct  # without the listeners, if the objective has none
    assert seen is not None

    # That problem has H as a direct link, and one dummy atom whose point and phase have no effect.
    points = problem.feasible_set.rest
    phases = state.phases[:, :1, :1]

    def with_precoder(precoder: Tensor) -> State:
        return State(points, phases, precoder, problem.score(seen, precoder, points))

    start = with_precoder(problem.default_precoder(seen))
    start = start.or_better(with_precoder(problem.allowed(state.precoder)))
    found = refitted(problem, start, replace(request, work=_WORK, warm=True), method)
    if problem is not measured:
        found = rescored(measured, found)
    return replace(outcome, state=state.replace(precoder=found.state.precoder)), channel


def _measured_channel(truth: Problem, known: Problem, state: State) -> Tensor:
    """Return the users' true H with the pilots' noise. The listeners' rows stay as predicted."""
    config = known.config
    rows = known.receivers.rows
    true = truth.channel(*as_built(config, truth.index, state.points, state.phases))
    gain = config.system.gain
    users = with_noise(config, "measuring noise", truth.index, true[..., :rows, :], gain)
    if not known.listeners:
        return users
    listeners = known.channel(state.points, state.phases)[..., rows:, :]
    return torch.cat([users, listeners], -2)
