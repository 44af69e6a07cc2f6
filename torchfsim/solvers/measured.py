"""The precoder of a base station that measures H through the finished stack."""

from dataclasses import replace

import torch

from torchfsim.model.hardware_errors import as_built
from torchfsim.model.knowledge.pilots import with_noise
from torchfsim.model.scenario.channels import Channels
from torchfsim.objectives.base import Needs
from torchfsim.plugins import registry
from torchfsim.solvers.problem import Outcome, Problem, State
from torchfsim.solvers.simpler import as_optimised, rescored

_WORK = 16  # of ``joint``, for the precoder alone
_NO_STACK = {"layers": 1, "columns": 1, "rows": 1, "atom": "aperture", "mobility": "fixed"}


def with_measured_precoder(
    truth: Problem, known: Problem, outcome: Outcome
) -> tuple[Outcome, torch.Tensor]:
    """Return ``outcome`` with a precoder for the measured H, and that H.

    A method that is only a rule for the precoder applies that rule. For any other, ``joint`` fits
    it, to the objective that the method optimised. The listeners' rows stay as predicted.
    """
    config, state, rows = known.config, outcome.state, known.receivers.rows
    true = truth.channel(*as_built(config, truth.index, state.points, state.phases))
    measured = with_noise(
        config, "measuring noise", truth.index, true[..., :rows, :], config.system.gain
    )
    channel = torch.cat([measured, known.channel(state.points, state.phases)[..., rows:, :]], -2)

    method = config.solver.method if config.solver.method in registry.PRECODERS else "joint"
    settings = {"solver.order": "B", "solver.shared": None, "solver.csi": "trusted"}
    points, phases = state.points, state.phases
    if known.objective.needs < Needs.ANYTHING:  # Nothing sees the stack, so the least one will do.
        settings |= {f"surface.{key}": value for key, value in _NO_STACK.items()}  # type: ignore[misc]
        settings |= {"channel.link": "near", "system.antennas": config.system.antennas}  # type: ignore[dict-item]
        points, phases = points[:1, :1, :1] * 0, phases[:, :1, :1]
    direct = Channels(direct=channel, frequencies_hz=known.channels.frequencies_hz)
    whole = replace(
        known, config=config.replace(settings), channels=direct, portfolio=None, work=_WORK
    )
    problem = as_optimised(whole)
    own = {"solver.method": method, "solver.init": "search"} | (
        {"solver.iterations": None} if method == "joint" else {}
    )
    fitting, seen = replace(problem, config=problem.config.replace(own)), problem.channels.direct
    assert seen is not None
    first, second = (
        State(points, phases, precoder, problem.score(seen, precoder, points))
        for precoder in (problem.default_precoder(seen), problem.allowed(state.precoder))
    )
    found = registry.load(registry.METHODS[method])(fitting, first.or_better(second), None)
    found = found if problem is whole else rescored(whole, found)
    return replace(outcome, state=state.replace(precoder=found.state.precoder)), channel
