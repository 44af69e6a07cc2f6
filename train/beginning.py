"""Where training begins."""

from dataclasses import replace

from torchfsim.solvers.preparation import find_portfolio
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.network import Network
from torchfsim.solvers.starts.state import by_design


def begin_from_the_search(network: Network, drops: Problem) -> None:
    """Take the layout search's design that suits most ``drops``, since gradients find no layout."""
    searching = {"solver.method": "joint", "solver.iterations": None, "solver.shared": None}
    portfolio = find_portfolio(drops.config.replace(searching), drops.channels, None)
    if portfolio is not None:
        groups = by_design(replace(drops, portfolio=portfolio))
        design = max(groups, key=lambda group: len(group[0]))[1]
        network.begin_at(design.points, design.phases)
