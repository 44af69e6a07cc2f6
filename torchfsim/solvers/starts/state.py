"""Starting points: random, given, or from a network.

There are B drops, L layers of N atoms, M antennas, K users with D streams each, and F subcarriers.
A ``Design`` is in SI units. A ``State`` has *points* in wavelengths, and unit power. A *portfolio*
holds the layouts and phases that were found once for the whole run.
"""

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
from torchfsim.model.stack import StackMatrices
from torchfsim.objectives.sum_rate import SumRate
from torchfsim.records import Batch, broadcast, finite_rows, pick
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup.portfolio import Portfolio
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


def starting_state(problem: Problem, init: Init, request: Request | None = None) -> State:
    """Return a feasible state from ``init``, or from the shared design of the ``request``.

    Its precoder is the MMSE one, unless ``init`` offers one that is better, or that must be held
    because the request's blocks lack B (beamforming).
    """
    assert not isinstance(init, RegisteredStart)
    if isinstance(init, Design):
        init = init.to(problem.device, torch.float64)
    shared = _shared_design(problem, request)
    points = _starting_points(problem, init) if shared is None else shared.points
    stack = problem.stack(points)

    root_powers = None  # of the users, from a network
    offered = None  # a precoder
    if shared is not None and request and request.settings.shared == "PT":  # positions and phases
        phases = broadcast(shared.phases, len(problem))
    elif isinstance(init, Network):
        phases, root_powers = _by_network(problem, init, narrowband(stack))
    elif init is not None:
        phases = broadcast(init.phases.nan_to_num(0, 0, 0), len(problem))
        if init.precoder is not None:
            offered = init.precoder / problem.config.system.power_w**0.5
    else:
        phases = TURN * problem.uniform("phases/0", *points.shape[1:3])
    phases = problem.snap(phases.double())
    channel = stack.channel(phases)

    def with_precoder(precoder: Tensor) -> State:
        return State(points, phases, precoder, problem.score(channel, precoder, points))

    state = with_precoder(problem.default_precoder(channel))
    if root_powers is not None:
        link = link_for(SumRate(problem.weights), state.precoder, problem.per_antenna)
        offered = link.precoder(channel[:, : problem.receivers.users], root_powers.double())
    if offered is None or offered.dim() != state.precoder.dim():  # only one has subcarriers
        return state
    offered = broadcast(offered, len(problem)) + 0j
    if request and "B" not in request.blocks and isinstance(init, Design):
        held = problem.within_budget(offered)
        return with_precoder(pick(finite_rows(held), held, state.precoder))
    return state.or_better(with_precoder(problem.allowed(offered)))


def _shared_design(problem: Problem, request: Request | None) -> Portfolio | None:
    """Return the set-up's designs, if they have a single layout for all drops."""
    if request is None or request.portfolio is None or len(request.portfolio.points) > 1:
        return None
    return request.portfolio.to(problem.device)


def _starting_points(problem: Problem, init: Init) -> Tensor:
    given = given_points(problem.config, init, problem.device)
    if given is None:
        return start_layout(problem.config, problem.device)
    return problem.layouts().project(given)


def _by_network(problem: Problem, network: Network, stack: StackMatrices) -> tuple[Tensor, Tensor]:
    """Return the network's phases and the roots of its powers. It works in single precision."""
    users = broadcast(stack.users[:, : problem.receivers.users], len(problem))
    return network.to(problem.device)(stack.replace(users=users).to(dtype=torch.float32))


def by_design(problem: Problem, portfolio: Portfolio) -> list[tuple[Tensor, Portfolio]]:
    """Return each design of the portfolio with the indices of the drops that it suits best.

    This waits for the device.
    """
    single = problem.to(torch.float32)
    points = start_layout(problem.config, problem.device, torch.float32)
    rows, weights = single.reachable(points)
    most_streams = min(rows.shape[1], problem.config.system.antennas)
    turns, gains = greedy_order(rows, weights, most_streams)
    best = portfolio.to(problem.device).relative_rates(single.objective, turns, gains).argmax(0)
    groups = []
    for design in best.unique().tolist():
        drops = (best == design).nonzero()[:, 0]
        groups.append((drops, portfolio.only(design)))
    return groups
