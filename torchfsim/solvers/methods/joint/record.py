"""The ``Method`` record of ``joint``, and the set-up that it makes once for a run.

The set-up finds a *portfolio* of designs (layouts with phases) that drops start from. It also
measures the *work*, the one number that sets a search's candidates and steps, and whether *far
moves* pay: jumps of atoms to places that no gradient leads to.
"""

from torchfsim.search.budget import Budget
from torchfsim.solvers.method import Method
from torchfsim.solvers.methods.joint import cost
from torchfsim.solvers.methods.joint.ascent import ascend
from torchfsim.solvers.methods.joint.plan import least_work
from torchfsim.solvers.setup import preparation
from torchfsim.solvers.setup.portfolio import Preparation

# The Numba loops to compile ahead, each as "name/bits of its floats"
_LOOPS = """projection.project/64 hop.diffraction/64 waves.forward/64 hop.diffraction/32
    waves.forward/32 uplink.solve/32 cascade.forward/32 cascade.moving_backward/32
    waves.backward/32 projection.project/32 cascade.forward/64 cascade.backward/32 ascent.trial/32
    ascent.outcome/32 uplink.solve/64 spectra.leading/64"""


def _prepare(inputs: preparation.SetupInputs) -> Preparation:
    """Search for the scenario's layouts, and measure the work that its drops need."""
    has_steps = inputs.config.solver.iterations != 0
    portfolio = preparation.find_portfolio(inputs, for_a_search=has_steps)
    calibration = preparation.measure_effort(inputs, portfolio)
    request = inputs.request(portfolio)
    atoms_may_move = inputs.config.surface.mobility != "fixed"
    work = calibration.work if calibration else least_work(request, atoms_may_move)
    far_moves = calibration is not None and calibration.far_moves

    # In the shortest search a drop keeps the layout that it picks, so drops can be grouped by it.
    budget = Budget.of(work)
    stays_on_its_design = budget.candidates == 1 and not budget.moves and not far_moves
    several_layouts = portfolio is not None and len(portfolio.points) > 1
    one_design_each = stays_on_its_design and several_layouts
    return Preparation(portfolio, calibration, work, one_design_each, far_moves)


JOINT = Method(
    solve=ascend,
    bytes_per_drop=cost.bytes_per_drop,
    seconds_per_drop=cost.seconds_per_drop,
    prepare=_prepare,
    follows_order=False,  # it changes positions, precoder and phases together
    fused_loops=tuple(_LOOPS.split()),
    needs_fusing=True,
    measures_work=True,
)
