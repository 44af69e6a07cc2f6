"""``solver.init = "search"``: the first, cheap part of ``joint`` as a start for any method."""

from dataclasses import replace

from torchfsim.solvers.method import Method
from torchfsim.solvers.methods.joint.ascent import ascend
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request

_WORK = 3  # two of the layout search's designs, and some forty steps on the phases


def for_the_start(request: Request) -> Request:
    """The start has its own phases and precoder, whichever blocks the method will then hold."""
    blocks = "PBT" if "P" in request.blocks else "BT"
    if request.settings.shared == "PT":
        blocks = "B"
    return replace(request, blocks=blocks, iterations=None, warm=False)


def searched_start(problem: Problem, plain: State, request: Request, method: Method) -> State:
    """Return each drop on the design that suits it best, after a few steps on phases and powers.

    Where far moves pay, no design suits all drops. A method without them gets ``joint``'s answer.
    """
    search = for_the_start(request)
    if method.measures_work or not request.far_moves:
        search = replace(search, blocks=search.blocks.replace("P", ""), work=_WORK)
    return ascend(problem, plain, search, None).state
