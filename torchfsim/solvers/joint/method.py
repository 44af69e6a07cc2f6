"""``joint``: phases, powers and positions ascend together, with the precoder in the gradient."""

import torch
from torch import Tensor

from torchfsim.algebra import power, tiny
from torchfsim.model.mobility import Mobility
from torchfsim.model.propagation import TURN, cascade, user_matrix
from torchfsim.records import cast
from torchfsim.solvers.joint.candidates import Candidates
from torchfsim.solvers.joint.schedule import schedule, softened
from torchfsim.solvers.precoding import wmmse
from torchfsim.solvers.problem import History, Observer, Outcome, Problem, State
from torchfsim.solvers.rate_models import amplitudes_of, rate_model, unit

_AMPLITUDE = 3.0  # typical size of a free amplitude, which makes its curvature like a phase's


def ascend(problem: Problem, start: State, observer: Observer | None) -> Outcome:
    solver = problem.config.solver
    mobility = Mobility(problem.config, problem.device, torch.float64)
    starts, stages = schedule(problem.config, mobility.moves)
    history = History(start, sum(stage.steps for stage in stages), observer)
    if not history.iterations:
        return history.outcome(start, solver.tolerance)

    dtype, free = getattr(torch, solver.precision), "B" in solver.order
    model = rate_model(problem.objective, start.precoder, problem.per_antenna, free)
    if softened(problem.config):
        # Focusing gains about N over random phases; the search starts 20 dB below that peak.
        peak = power(cascade(problem.stack(start.points), start.phases)).mean((1, 2))
        peak = peak * problem.config.surface.atoms / problem.config.system.users
        model = model.replace(noise=(peak[:, None] / 100).clamp_min(1))
    phases, amplitudes = _candidates(problem, start, starts)
    search = Candidates(
        problem.to(dtype),
        model.to(dtype=dtype),
        *(cast(value, dtype) for value in (start.points, phases, amplitudes)),
    )
    drops = len(problem)
    for stage in stages:
        for _ in stage.run(search):
            best = search.rate.view(-1, drops).amax(0).double()
            history.add(best, search.points[:drops], search.split(search.x[:drops])[0])
        search.keep(stage.keep)
    search.keep(1)

    phases, amplitudes = search.split(search.x.double())
    points = start.points
    if any(stage.moves_atoms for stage in stages):
        points = mobility.project(search.points.double())
    phases = start.phases if "T" not in solver.order else problem.snap(phases)
    channel = cascade(problem.stack(points), phases)
    precoder = model.precoder(channel, amplitudes)
    if free:
        precoder = wmmse(channel, precoder, problem.weights, 3, problem.per_antenna)
    found = State(points, phases, precoder, problem.score(channel, precoder))
    return history.outcome(start.or_better(found), solver.tolerance, window=10)


def _candidates(problem: Problem, start: State, count: int) -> tuple[Tensor, Tensor]:
    """Phases and amplitudes of ``count`` candidates per drop. The first is the given start."""
    users, streams = problem.config.system.users, problem.config.system.antennas
    phases = [start.phases] + [
        TURN * problem.uniform(f"phases/{number}", *start.phases.shape[1:])
        for number in range(1, count)
    ]
    # A user at exactly zero would have no gradient to come back by.
    given = amplitudes_of(start.precoder).clamp_min(0.02)
    amplitudes = [given] + [torch.ones_like(given)] * (count - 1)
    if users > streams:
        # Each further candidate serves M users: the greedy choice, then ever more random ones.
        users_matrix = user_matrix(problem.channels, start.points[:, -1])
        for number in range(1, count):
            luck = problem.uniform(f"users on/{number}", users) ** min((number - 1) * 0.5, 3.0)
            amplitudes[number] = _greedy_users(users_matrix, problem.weights, luck, streams)
    return torch.cat(phases), unit(torch.cat(amplitudes))[0] * (_AMPLITUDE * users**0.5)


def _greedy_users(rows: Tensor, weights: Tensor, luck: Tensor, count: int) -> Tensor:
    """1 for ``count`` users, taken in turn by the strength that is orthogonal to those before."""
    on = torch.zeros_like(weights)
    for _ in range(count):
        merit = weights * (luck * power(rows).sum(-1) / count).log1p()
        user = merit.masked_fill(on > 0, -1).argmax(1, keepdim=True)
        on = on.scatter(1, user, 1.0)
        row = rows.take_along_dim(user[..., None], 1)
        rows = rows - (rows @ row.mH) / tiny(power(row).sum(-1, keepdim=True)) * row
    return on
