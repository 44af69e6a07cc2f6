"""Starting points: random, given, or from a network."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.config import Config
from torchfsim.links.choice import link_for
from torchfsim.links.selection import greedy_order
from torchfsim.model.band import narrowband
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.model.scenario import geometry
from torchfsim.objectives.sum_rate import SumRate
from torchfsim.records import Batch, broadcast
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.problem import Problem, State
from torchfsim.solvers.starts.network import Network


@dataclass(frozen=True, eq=False)
class Design(Batch):
    """Phases, positions and a precoder for B drops. A drop axis of length 1 serves them all.

    Attributes:
        phases: [B, L, N], in radians.
        positions: [B, L, N, 3], in metres from the centre of the antenna array.
        precoder: [B, M, K·D], complex, in √W. With subcarriers it is [B, F, M, K·D].

    ``design.replace(phases=...)`` gives a changed copy.
    """

    phases: Tensor
    positions: Tensor | None = None
    precoder: Tensor | None = None


@dataclass(frozen=True)
class RegisteredStart:
    """A user's function. It is ``resolved`` to a design where the channels are at hand."""

    name: str


Init = Design | Network | RegisteredStart | None


def given_points(config: Config, init: Init, device: torch.device) -> Tensor | None:
    """Return the points [B or 1, L, N, 3] of ``init``, if it has any. They may be infeasible."""
    if isinstance(init, Network):
        return init.layout.detach().to(device, torch.float64)
    if not isinstance(init, Design) or init.positions is None:
        return None
    # A stored drop that failed may hold NaN; it starts from zeros and is not lost.
    return geometry.to_points(config, init.positions.to(device, torch.float64)).nan_to_num(0, 0, 0)


def starting_state(problem: Problem, init: Init) -> State:
    """Return a feasible state, with the MMSE precoder unless ``init`` offers a better one."""
    assert not isinstance(init, RegisteredStart)
    config, drops = problem.config, len(problem)
    mobility = problem.layouts()
    points, root_powers, offered = start_layout(config, problem.device), None, None
    shared = problem.portfolio if problem.portfolio and len(problem.portfolio.points) == 1 else None
    if isinstance(init, Design):
        init = init.to(problem.device, torch.float64)
    if shared is not None:
        points = shared.points.to(problem.device)
    elif (given := given_points(config, init, problem.device)) is not None:
        points = mobility.project(given)
    stack = problem.stack(points)

    if shared is not None and "T" in (config.solver.shared or ""):
        phases = broadcast(shared.phases.to(problem.device), drops)
    elif isinstance(init, Network):
        single = narrowband(stack)
        users = broadcast(single.users[:, : config.system.users], drops)
        single = single.replace(users=users).to(dtype=torch.float32)
        phases, root_powers = init.to(problem.device)(single)
    elif init is not None:
        phases, offered = broadcast(init.phases.nan_to_num(0, 0, 0), drops), init.precoder
        offered = offered if offered is None else offered / config.system.power_w**0.5
    else:
        phases = TURN * problem.uniform("phases/0", *points.shape[1:3])

    phases = problem.snap(phases.double())
    channel = stack.channel(phases)

    def with_precoder(precoder: Tensor) -> State:
        return State(points, phases, precoder, problem.score(channel, precoder, points))

    state = with_precoder(problem.default_precoder(channel))
    if root_powers is not None:
        link = link_for(SumRate(problem.weights), state.precoder, problem.per_antenna, free=True)
        offered = link.precoder(channel[:, : config.system.users], root_powers.double())
    # A precoder for another number of subcarriers is ignored.
    if offered is not None and offered.dim() == state.precoder.dim():
        offered = problem.allowed(broadcast(offered, drops) + 0j)
        state = state.or_better(with_precoder(offered))
    return state


def by_design(problem: Problem) -> list[tuple[Tensor, Portfolio]]:
    """Return each design of the portfolio with the drops that it suits best. This syncs."""
    portfolio, single = problem.portfolio, problem.to(torch.float32)
    assert portfolio
    rows, weights = single.reachable(start_layout(problem.config, problem.device, torch.float32))
    order = greedy_order(rows, weights, min(rows.shape[1], problem.config.system.antennas))
    choice = portfolio.to(problem.device).promise(single.objective, *order).argmax(0)
    return [((choice == n).nonzero()[:, 0], portfolio.only(n)) for n in choice.unique().tolist()]
