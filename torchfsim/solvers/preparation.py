"""What is computed once for a whole run, before its first drop. It is computed on the CPU."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.devices import made_current, users_device
from torchfsim.errors import InputError, RunError, is_out_of_memory, warn
from torchfsim.kernels import switch
from torchfsim.model.knowledge.known import known_channels
from torchfsim.model.mobility.layouts import start_layout, with_any_travel
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import default_drops, draw_channels, with_far_feed
from torchfsim.model.scenario.own_model import ignores_seed
from torchfsim.plugins import registry
from torchfsim.records import drop_count, take
from torchfsim.search.budget import Budget
from torchfsim.solvers import setup_cache
from torchfsim.solvers.ao.loop import refit_obstacle
from torchfsim.solvers.joint import layouts
from torchfsim.solvers.joint.effort import (
    Outcomes,
    calibrate,
    may_need_far_moves,
    moves,
    sample_size,
)
from torchfsim.solvers.joint.plan import least_work
from torchfsim.solvers.joint.shared import fit_shared, training_drops
from torchfsim.solvers.portfolio import Calibration, Portfolio, Preparation
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.simpler import idealised, narrowed
from torchfsim.solvers.solve import problems
from torchfsim.solvers.starts.own import resolved
from torchfsim.solvers.starts.searched import for_the_search
from torchfsim.solvers.starts.state import Design, Init

_TRAINING_SEEDS = 2**66  # added to run.seed; no setting reaches these
_STRONGEST = 1e30  # the largest SNR whose gradient float32 can hold


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def _alone(config: Config, task: str) -> Iterator[None]:
    """On one thread, since their number would change the rounding, and with it the outcome."""
    cpu = torch.device("cpu")
    for_users_code = users_device(config, cpu) if registry.plugins_for(config) else cpu
    try:
        with threads(1), switch.as_set(config.run.compile), made_current(for_users_code):
            yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise RunError(f"{task} ran out of memory; reduce the atoms, users or waves") from None


def needs_setup(config: Config) -> bool:
    solver = config.solver
    return solver.method == "joint" or solver.init == "search" or bool(solver.shared)


def prepare(
    config: Config,
    channels: Channels | None,
    init: Init,
    reported: bool = True,
    outcomes: Outcomes | None = None,
) -> Preparation:
    """``channels`` are all the run's drops, or None if they are drawn."""
    portfolio = find_portfolio(config, channels, init)
    calibration = measure_effort(config, channels, init, portfolio, reported, outcomes)
    return prepared(config, channels, portfolio, calibration)


def prepared(
    config: Config,
    channels: Channels | None,
    portfolio: Portfolio | None,
    calibration: Calibration | None,
) -> Preparation:
    """Complete what a run stores. The effort of a searched start is measured here, each time."""
    solver, measured = config.solver, calibration
    if solver.init == "search" and solver.method != "joint":
        measured = _measure_far_start(for_the_search(config), channels, portfolio)
    work = measured.work if measured else least_work(config, portfolio)
    budget, several = Budget.of(work), portfolio is not None and len(portfolio.points) > 1
    far = measured is not None and measured.far_moves
    stays = solver.method == "joint" and budget.candidates == 1 and not budget.moves and not far
    return Preparation(portfolio, calibration, work, several and stays, far)


def find_portfolio(config: Config, channels: Channels | None, init: Init) -> Portfolio | None:
    """The designs that all drops start from or share, if there are any."""
    solver = config.solver
    if solver.method == "ao-refit" and (obstacle := refit_obstacle(config)):
        warn(f"ao-refit runs as ao here: {obstacle}")
    searching = for_the_search(config) if solver.init == "search" else config
    guided = init is None and not _feed_differs(config, channels) and layouts.applies(searching)
    searches = guided and searching.solver.method == "joint" and searching.solver.iterations != 0

    def shared_design() -> Portfolio:
        training, start = _training(with_any_travel(config), channels, init)
        shared = fit_shared(narrowed(training), start, guided)
        if searches and "T" in searching.solver.blocks and config.surface.layers > 1:
            return layouts.search_layouts(with_any_travel(searching), shared.points)
        return shared

    with _alone(config, "the shared design" if solver.shared else "the layout search"):
        if not solver.shared:
            return layouts.search_layouts(searching) if searches else None
        if _settings_decide(config, channels, init):
            return setup_cache.portfolio("shared", config, shared_design)
        return shared_design()


def _settings_decide(config: Config, channels: Channels | None, init: Init) -> bool:
    """Whether no file and no code of the user's enters the set-up."""
    return channels is None and init is None and not registry.plugins_for(config)


def measure_effort(
    config: Config,
    channels: Channels | None,
    init: Init,
    portfolio: Portfolio | None,
    reported: bool = True,
    outcomes: Outcomes | None = None,
) -> Calibration | None:
    """On the first valid drops. A fixed budget is measured only if the gap is ``reported``."""
    fixed = config.solver.iterations is not None
    if config.solver.method != "joint" or config.solver.work:
        return None
    if fixed and not (reported and config.solver.iterations):
        return None

    def measure() -> Calibration | None:
        sample = _sample(config, channels, init, portfolio)
        return sample and calibrate(*sample, {} if outcomes is None else outcomes)

    with _alone(config, "measuring the effort"), torch.no_grad():
        if _settings_decide(config, channels, init):
            return setup_cache.calibration(config, portfolio, measure)
        return measure()


def _measure_far_start(
    config: Config, channels: Channels | None, portfolio: Portfolio | None
) -> Calibration | None:
    if not moves(config) or config.solver.work:
        return None
    with _alone(config, "measuring the effort"), torch.no_grad():
        sample = _sample(config, channels, None, portfolio)
        return calibrate(*sample, {}) if sample and may_need_far_moves(sample[0]) else None


def _sample(
    config: Config, channels: Channels | None, init: Init, portfolio: Portfolio | None
) -> tuple[Problem, Init] | None:
    """Return the first valid drops with their start, or None if there are none."""
    count, designs = sample_size(config), drop_count(init) if isinstance(init, Design) else 1
    if channels is None:
        count = min(count, _only_scored(config) or count)
        channels = draw_channels(config, min(count, designs) if designs > 1 else count)
    rows = channels.finite().nonzero()[:count, 0].cpu()
    if not len(rows):
        return None
    first = channels[: int(rows[-1]) + 1].to("cpu")
    if isinstance(init, Design):
        init = take(init, slice(first.first, first.first + len(first)))
    _, known, _, init = problems(config, first, Preparation(portfolio), init)
    sample = known.take(rows)
    if isinstance(init, Design):
        init = take(init, rows)
        if config.surface.max_travel_m is not None:  # One feasible set stands for all drops'.
            sample, init = replace(sample, rest=sample.rest_points[:1]), take(init, slice(1))
    return idealised(sample), init


def _only_scored(config: Config) -> int | None:
    """The run's drops, if its channel model has no others."""
    return default_drops(config) if ignores_seed(config) else None


def fitted_on(config: Config, given: int | None) -> str:
    """Which drops a shared design is fitted on, if ``given`` drops came from the user."""
    count, given = training_drops(config), given or _only_scored(config)
    if given is None:
        return f"{count} drawn drops, none of which is scored"
    return f"the first {min(count, given)} of the {given} given drops, which are scored too"


def _training(config: Config, channels: Channels | None, init: Init) -> tuple[Problem, Init]:
    """The drops to fit a shared design on, and the start of the first."""
    count = training_drops(config)
    if channels is None:
        count = min(count, _only_scored(config) or count)
        channels = draw_channels(config, count, seed=_TRAINING_SEEDS + config.run.seed)
    channels = with_far_feed(config, channels[:count].to("cpu", torch.float64), config.run.seed)
    seen = known_channels(config, channels, start_layout(config))
    problem = Problem.of(config, seen)
    # One bad drop would spoil the gradient of all.
    rows = problem.reachable(start_layout(config, problem.device, torch.float64))[0]
    valid = channels.finite() & (power(rows).sum((1, 2)) < _STRONGEST)
    if not valid.any():
        raise InputError(f"solver.shared: none of the first {count} drops has a usable channel")
    kept = valid.nonzero()[:, 0]
    first = slice(int(kept[0]), int(kept[0]) + 1)
    return problem.take(kept), resolved(init, config, seen[first], valid[first])


def _feed_differs(config: Config, channels: Channels | None) -> bool:
    """Whether the channels bring a feed that the settings do not describe, or need none."""
    if channels is None and config.channel.is_modelled:
        channels = draw_channels(config, 1)
    if channels is None:
        return False
    waves = channels.feed_gains is not None and config.channel.link != "far"
    return waves or channels.feed is not None or not channels.has_surface
