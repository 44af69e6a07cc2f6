"""``solver.init = "search"``: the first, cheap part of ``joint`` as a start for any method."""

from dataclasses import replace

from torchfsim.config import Config
from torchfsim.solvers.joint.method import ascend
from torchfsim.solvers.problem import Problem, State

_WORK = 3  # two of the layout search's designs, and some forty steps on the phases


def for_the_search(config: Config) -> Config:
    """The start has its own phases and precoder, whichever blocks the method will then hold."""
    order = "PBT" if "P" in config.solver.order else "BT"
    return config.replace(
        {"solver.order": order, "solver.method": "joint", "solver.iterations": None}
    )


def searched_start(problem: Problem, plain: State) -> State:
    """Each drop on the design that suits it best, with a few steps on its phases and powers."""
    still = {
        "solver.order": "PBT" if problem.config.solver.shared else "BT",
        "solver.init": "random",
    }
    config = for_the_search(problem.config).replace(still)
    return ascend(replace(problem, config=config, work=_WORK), plain, None).state
