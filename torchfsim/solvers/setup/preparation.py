"""What is computed once for a whole run, before its first drop. It is computed on the CPU.

This *set-up* has up to three results:

- The *portfolio*: layouts with phases that drops start from, found by the *layout search*.
- A *shared design*: one layout for all drops (``solver.shared`` = P), or its phases too (PT).
- The *work*, the one number that sets the length of ``joint``'s search. It is measured on a sample
  of the drops, with the *search gap*: the share that a far longer search would still add.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.model.knowledge.known import known_channels
from torchfsim.model.mobility.layouts import start_layout, with_any_travel
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import default_drops, draw_channels, with_far_feed
from torchfsim.model.scenario.own_model import ignores_seed
from torchfsim.plugins import registry
from torchfsim.records import drop_count, take
from torchfsim.solvers.method import method_for
from torchfsim.solvers.posing import pose
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup import cache, layouts
from torchfsim.solvers.setup.effort import calibrate, may_need_far_moves, sample_size
from torchfsim.solvers.setup.parts import on_one_thread
from torchfsim.solvers.setup.portfolio import Calibration, Portfolio, Preparation
from torchfsim.solvers.setup.sample import Sample
from torchfsim.solvers.setup.shared import fit_shared, training_drops
from torchfsim.solvers.starts.own import resolved
from torchfsim.solvers.starts.searched import for_the_start
from torchfsim.solvers.starts.state import Design, Init, starting_state
from torchfsim.solvers.variants import relaxations

_TRAINING_SEEDS = 2**66  # added to run.seed, so that no run scores the training drops
_STRONGEST = 1e30  # the largest SNR whose gradient float32 can hold


@dataclass(frozen=True, eq=False)
class SetupInputs:
    """What a set-up is made from.

    Attributes:
        config: The run's settings.
        channels: Its first drops, or None if they are drawn.
        init: Their start.
        stored: What a resumed run has kept of its set-up.
        reported: Whether the search gap is reported. If not, a fixed budget is not measured.
    """

    config: Config
    channels: Channels | None = None
    init: Init = None
    stored: Preparation = field(default_factory=Preparation)
    reported: bool = True

    def request(self, portfolio: Portfolio | None) -> Request:
        request = Request.of(self.config, has_start=self.init is not None)
        return replace(request, portfolio=portfolio)

    @property
    def follows_from_settings(self) -> bool:
        """Whether no file and no code of the user's enters the set-up, so that it may be cached."""
        no_data = self.channels is None and self.init is None
        return no_data and not registry.plugins_for(self.config)

    @property
    def searched_blocks(self) -> str:
        """The blocks that the layout search may change. A searched start always adds T (phases)."""
        solver = self.config.solver
        return solver.order + "T" if solver.init == "search" else solver.order

    @property
    def needs_measuring(self) -> bool:
        """Whether the work of ``joint`` is neither known nor set, or its search gap is wanted."""
        solver = self.config.solver
        if self.stored.calibration or solver.work or solver.iterations == 0:
            return False
        return solver.iterations is None or self.reported

    def with_stored(self, **known: Any) -> "SetupInputs":
        return replace(self, stored=replace(self.stored, **known))


def needs_setup(config: Config) -> bool:
    solver = config.solver
    return bool(method_for(config).prepare or solver.init == "search" or solver.shared)


def prepare(inputs: SetupInputs) -> Preparation:
    """Return what all batches of a run's drops share."""
    own_setup = method_for(inputs.config).prepare
    return own_setup(inputs) if own_setup else _prepare_start(inputs)


def _prepare_start(inputs: SetupInputs) -> Preparation:
    """Make the set-up of a shared design and of a searched start, where there are any."""
    config = inputs.config
    portfolio = find_portfolio(inputs, for_a_search=False)
    if config.solver.init != "search" or config.solver.work:
        return Preparation(portfolio)
    # This measurement is not stored, since the search gap would not describe the run's method.
    with on_one_thread(config, "measuring the effort"), torch.no_grad():
        sample = first_usable_drops(inputs, portfolio)
        if sample is None:
            return Preparation(portfolio)
        sample = replace(sample, request=for_the_start(sample.request))
        measured = calibrate([sample])[0] if may_need_far_moves(sample) else None
    if measured is None:
        return Preparation(portfolio)
    return Preparation(portfolio, work=measured.work, far_moves=measured.far_moves)


def find_portfolio(inputs: SetupInputs, for_a_search: bool) -> Portfolio | None:
    """Return the designs that all drops start from or share, if there are any.

    The layout search runs for a searched start, and if the method wants it ``for_a_search``.
    """
    if inputs.stored.portfolio is not None:
        return inputs.stored.portfolio
    config = inputs.config
    solver = config.solver
    if not (for_a_search or solver.init == "search" or solver.shared):
        return None
    order = inputs.searched_blocks
    from_scenario = inputs.init is None and not _feed_differs(config, inputs.channels)
    can_search = from_scenario and layouts.applies(config, order)
    searches = can_search and (for_a_search or solver.init == "search")

    def shared_design() -> Portfolio:
        unlimited = with_any_travel(config)
        training, start = _training(unlimited, inputs.channels, inputs.init)
        searched = layouts.search_layouts(unlimited, order) if can_search else None
        shared = fit_shared(training, solver, start, searched)
        if searches and solver.shared == "P" and config.surface.layers > 1:
            return layouts.search_layouts(unlimited, order, shared.points)
        return shared

    with on_one_thread(config, "the shared design" if solver.shared else "the layout search"):
        if not solver.shared:
            return layouts.search_layouts(config, order) if searches else None
        if inputs.follows_from_settings:
            return cache.portfolio("shared", config, shared_design)
        return shared_design()


def measure_effort(inputs: SetupInputs, portfolio: Portfolio | None) -> Calibration | None:
    """Measure the work of ``joint`` on the first usable drops, unless it is known or set."""
    config = inputs.config
    if not inputs.needs_measuring:
        return inputs.stored.calibration

    def measure() -> Calibration | None:
        sample = first_usable_drops(inputs, portfolio)
        return None if sample is None else calibrate([sample])[0]

    with on_one_thread(config, "measuring the effort"), torch.no_grad():
        if inputs.follows_from_settings:
            return cache.calibration(config, portfolio, measure)
        return measure()


def first_usable_drops(inputs: SetupInputs, portfolio: Portfolio | None) -> Sample | None:
    """Return the first usable drops with their start, or None if there are none."""
    config = inputs.config
    channels = inputs.channels
    init = inputs.init
    count = sample_size(config)
    if channels is None:
        count = min(count, _drops_if_no_others(config) or count)
        designs = drop_count(init) if isinstance(init, Design) else 1
        channels = draw_channels(config, min(count, designs) if designs > 1 else count)
    rows = channels.finite().nonzero()[:count, 0].cpu()
    if not len(rows):
        return None
    first = channels[: int(rows[-1]) + 1].to("cpu")
    if isinstance(init, Design):
        init = take(init, slice(len(first)))

    batch = pose(config, first, init, Preparation(portfolio))
    problem = batch.known.take(rows)
    init = batch.init
    if isinstance(init, Design):
        init = take(init, rows)
        if problem.feasible_set.differs_between_drops:  # The first drop's set stands for all.
            problem = replace(problem, feasible_set=problem.feasible_set.take(slice(1)))
            init = take(init, slice(1))
    request = replace(batch.request, given=None, usable=None)
    problem = relaxations.relaxed(problem, request, method_for(config))
    return Sample(problem, starting_state(problem, init, request), request)


def _drops_if_no_others(config: Config) -> int | None:
    """Return the number of the run's drops if its channel model has no others, and else None."""
    return default_drops(config) if ignores_seed(config) else None


def fitted_on(config: Config, given: int | None, at_first: int | None = None) -> str:
    """Which drops a shared design is fitted on, if ``given`` drops came from the user.

    ``at_first`` is their number at the time of the fit, if more have been added since.
    """
    count = training_drops(config)
    given = given or _drops_if_no_others(config)
    if given is None:
        return f"{count} drawn drops, none of which is scored"
    fitted = min(count, at_first or given)
    return f"the first {fitted} of the {given} given drops, which are scored too"


def _training(config: Config, channels: Channels | None, init: Init) -> tuple[Problem, Init]:
    """Return the drops to fit a shared design on, and the start of the first drop."""
    count = training_drops(config)
    if channels is None:
        count = min(count, _drops_if_no_others(config) or count)
        channels = draw_channels(config, count, seed=_TRAINING_SEEDS + config.run.seed)
    channels = with_far_feed(config, channels[:count].to("cpu", torch.float64), config.run.seed)
    seen = known_channels(config, channels, start_layout(config))
    problem = Problem.of(config, seen).with_aimed_rates(config.solver.rate_margin)
    # One bad drop would spoil the gradient of all.
    rows = problem.reachable(start_layout(config, problem.device, torch.float64))[0]
    valid = channels.finite() & (power(rows).sum((1, 2)) < _STRONGEST)
    if not valid.any():
        raise InputError(f"solver.shared: none of the first {count} drops has a usable channel")
    kept = valid.nonzero()[:, 0]
    first = slice(int(kept[0]), int(kept[0]) + 1)
    problem = problem.take(kept)
    if config.solver.design_for == "carrier":
        problem = problem.at_carrier()
    return problem, resolved(init, config, seen[first], valid[first])


def _feed_differs(config: Config, channels: Channels | None) -> bool:
    """Whether the channels bring a feed that the settings do not describe, or need none."""
    if channels is None and config.channel.is_registered_model:
        channels = draw_channels(config, 1)
    if channels is None:
        return False
    waves = channels.feed_gains is not None and config.channel.link != "far"
    return waves or channels.feed is not None or not channels.has_surface
