"""``solver.init = "search"``: the first, cheap part of ``joint`` as a start for any method."""

from dataclasses import replace

from torchfsim.config import Config
from torchfsim.solvers.joint.method import ascend
from torchfsim.solvers.problem import Problem, State

_WORK = 3  # two of the layout search's designs, and some forty steps on the phases


def for_the_search(config: Config) -> Config:
    """The start has its own phases and precoder, whichever blocks the method will then hold."""
    order = "PBT" if "P" in config.solver.order else "BT"
    search = {"solver.method": "joint", "solver.iterations": None, "solver.init": "random"}
    return config.replace(search | {"solver.order": order})


def searched_start(problem: Problem, plain: State) -> State:
    """Return each drop on the design that suits it best, after a few steps on phases and powers.

    Where far moves pay, no design suits all drops. A method without them gets ``joint``'s answer.
    """
    config = for_the_search(problem.config)
    if problem.far_moves and problem.config.solver.method != "joint":
        return ascend(replace(problem, config=config), plain, None).state
    config = config.replace({"solver.order": "PBT" if config.solver.shared else "BT"})
    return ascend(replace(problem, config=config, work=_WORK), plain, None).state
