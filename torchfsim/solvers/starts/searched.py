"""``solver.init = "search"``: the first, cheap part of ``joint`` as a start for any method.

A request's ``blocks`` name what may change: P positions, B beamforming and T phases. Its ``work``
sets the length of the search. The *designs* are layouts with phases, which were found once for the
run. *Far moves* are jumps of atoms to places that no gradient leads to.
"""

from dataclasses import replace

from torchfsim.solvers.method import Method
from torchfsim.solvers.methods.joint.ascent import ascend
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request

_WORK = 3  # at which the search tries two designs, for some forty steps on the phases


def for_the_start(request: Request) -> Request:
    """Return the start's request. It optimises B and T, even if the method keeps them fixed.

    Only phases that all drops share, by ``solver.shared``, stay as they are.
    """
    blocks = "PBT" if "P" in request.blocks else "BT"
    if request.settings.shared == "PT":
        blocks = "B"
    return replace(request, blocks=blocks, iterations=None, warm=False)


def searched_start(
    problem: Problem, random_start: State, request: Request, method: Method
) -> State:
    """Return each drop on the design that suits it best, after a few steps on phases and powers.

    Where far moves pay, no design suits all drops. A method that makes none itself then starts from
    ``joint``'s whole search.
    """
    search = for_the_start(request)
    makes_far_moves = method.measures_work  # true of ``joint`` alone
    if makes_far_moves or not request.far_moves:
        search = replace(search, blocks=search.blocks.replace("P", ""), work=_WORK)
    return ascend(problem, random_start, search, observer=None).state
