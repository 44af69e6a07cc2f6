"""The set-ups of a sweep's points, made together.

A *point* here is one run of the sweep. Its *set-up* is a layout search, which gives a portfolio of
starting designs, and a calibration, which measures how long a search its drops need (the *work*).

Points of one scenario share a layout search. Those that differ only in their powers are more drops
of one problem, so one search measures them all. Each point gets the set-up that it would alone.
"""

from collections.abc import Hashable, Sequence
from functools import partial

import torch

from torchfsim.solvers.method import method_for
from torchfsim.solvers.setup import cache, layouts, preparation
from torchfsim.solvers.setup.parts import SetupPart, on_one_thread, setup_workers
from torchfsim.solvers.setup.preparation import SetupInputs


def can_join(inputs: SetupInputs) -> bool:
    """Return whether this set-up can be made with others: that of a search on drawn drops."""
    solver = inputs.config.solver
    searches = method_for(inputs.config).measures_work and solver.iterations != 0
    return searches and inputs.follows_from_settings and not solver.shared


def with_searches_done(points: Sequence[SetupInputs]) -> list[SetupInputs]:
    """Return the ``points`` with their layouts and their measured work as ``stored``."""
    return _with_calibrations(_with_portfolios(points))


def _with_portfolios(points: Sequence[SetupInputs]) -> list[SetupInputs]:
    searches = [_layout_search(point) for point in points]
    parts: dict[Hashable, SetupPart] = {}
    portfolios = {}
    for search, point in zip(searches, points, strict=True):
        if search is None or search in parts or search in portfolios:
            continue
        find = partial(preparation.find_portfolio, point, for_a_search=True)
        if layouts.is_cached(point.config, point.searched_blocks):
            portfolios[search] = find()
        else:
            seconds = layouts.search_seconds(point.config)
            parts[search] = SetupPart(point.config, "the layout search", find, seconds)
    if len(parts) == 1:  # Called directly, a single search can spread over the cores itself.
        found = [part.function() for part in parts.values()]
    else:
        found = setup_workers().solve(list(parts.values()))
    portfolios |= zip(parts, found, strict=True)
    return [
        point if search is None else point.with_stored(portfolio=portfolios[search])
        for search, point in zip(searches, points, strict=True)
    ]


def _layout_search(point: SetupInputs) -> Hashable | None:
    """Return all that the point's layout search depends on, or None if it needs none."""
    blocks = point.searched_blocks
    if point.stored.portfolio is not None or not layouts.applies(point.config, blocks):
        return None
    return layouts.searched_scenario(point.config), "P" in blocks


def _with_calibrations(points: list[SetupInputs]) -> list[SetupInputs]:
    samples = {}
    for point in points:
        config = point.config
        portfolio = point.stored.portfolio
        with on_one_thread(config, "measuring the effort"), torch.no_grad():
            if not point.needs_measuring or cache.holds_calibration(config, portfolio):
                continue
            if sample := preparation.first_usable_drops(point, portfolio):
                samples[point] = sample
    calibrations = dict(zip(samples, preparation.calibrate(list(samples.values())), strict=True))
    for point, calibration in calibrations.items():
        with on_one_thread(point.config, "measuring the effort"):
            cache.keep_calibration(point.config, point.stored.portfolio, calibration)
    return [
        point.with_stored(calibration=calibrations[point]) if point in calibrations else point
        for point in points
    ]
