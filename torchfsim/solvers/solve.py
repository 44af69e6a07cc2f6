"""One batch from channels to result: start, method, and the final scoring in float64.

The method sees the ``known`` problem, on the base station's estimate, and its design is scored on
the ``truth``. The ``preparation`` is what was computed once for the whole run, such as a
*portfolio* of designs (layouts with phases) that drops start from.
"""

from dataclasses import replace

import torch

from torchfsim.config import Config
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.plugins import registry
from torchfsim.records import join, take
from torchfsim.solvers.method import Method, method_for
from torchfsim.solvers.outcome import Observer, Step
from torchfsim.solvers.posing import PosedBatch, pose
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.result import Result, joined
from torchfsim.solvers.scoring import scored
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.starts.searched import searched_start
from torchfsim.solvers.starts.seen_drops import warn_if_seen
from torchfsim.solvers.starts.state import Init, RegisteredStart, by_design, starting_state
from torchfsim.solvers.variants import relaxations
from torchfsim.solvers.variants.measured import with_measured_precoder


@torch.no_grad()
def solve_batch(
    config: Config,
    channels: Channels,
    init: Init = None,
    preparation: Preparation | None = None,
    observer: Observer | None = None,
    rows: torch.Tensor | None = None,
) -> Result:
    """Solve all of ``channels`` at once, on their device, or only the ``rows`` among them."""
    preparation = preparation or Preparation()
    method = method_for(config)
    start = registry.plugin("start", init.name) if isinstance(init, RegisteredStart) else None
    warn_if_seen(start.function if start else init, channels)
    batch = pose(config, channels, init, preparation)
    if rows is not None:
        batch = batch.take(rows.to(channels.device))
    if batch.known.feasible_set.differs_between_drops:  # A method takes one feasible set at a time.
        alone = (batch.take(slice(drop, drop + 1)) for drop in range(len(batch.finite)))
        result = joined([_solved(method, each, observer=None) for each in alone])
        return _replayed(batch.truth, result, observer)
    if preparation.one_design_each:
        return _solved_by_design(method, batch, observer)
    return _solved(method, batch, observer)


def _solved(method: Method, batch: PosedBatch, observer: Observer | None) -> Result:
    """Run the method on the known problem, or on a simpler one, and score it on the true one."""
    known = batch.known
    request = batch.request
    optimised = known if method.any_objective else known.for_sum_rate()
    relaxed = relaxations.relaxed(optimised, request, method)

    start = starting_state(relaxed, batch.init, request)
    if request.settings.init == "search":
        start = searched_start(relaxed, start, request, method)
    outcome = method.solve(relaxed, start, request, observer)

    if relaxed is not optimised:
        outcome = relaxations.rounded_and_refitted(optimised, outcome, request, method)
    if optimised is not known:
        outcome = relaxations.rescored(known, outcome)
    believed = None  # the H that the precoder is for, if that was measured
    if batch.truth.config.system.precoder_csi == "measured":
        outcome, believed = with_measured_precoder(batch.truth, known, outcome, request, method)
    return scored(batch.truth, known, outcome, batch.finite, believed)


def _solved_by_design(method: Method, batch: PosedBatch, observer: Observer | None) -> Result:
    """Solve the drops in groups, by the design of the portfolio that suits each best.

    A group shares all matrices of its design, which halves the time.
    """
    assert batch.request.portfolio
    groups = by_design(batch.known, batch.request.portfolio)
    parts = []
    for rows, design in groups:
        part = replace(batch.take(rows), request=replace(batch.request, portfolio=design))
        parts.append(_solved(method, part, observer if len(groups) == 1 else None))
    if len(groups) == 1:
        return parts[0]
    order = torch.cat([rows for rows, _ in groups]).argsort()
    return _replayed(batch.truth, take(join(parts), order), observer)


def _replayed(truth: Problem, result: Result, observer: Observer | None) -> Result:
    """Return ``result`` after showing its history to an observer, which missed the steps."""
    if observer:
        points = geometry.to_points(truth.config, result.positions)
        steps = result.history.shape[1] - 1
        for step, score in enumerate(truth.objective.unit.shown(result.history).unbind(1)):
            observer(Step(step, steps, score, points, result.phases))
    return result
