"""The figures of one run. To add a figure, write a function and list it in ``FIGURES``.

A run has B drops (channel draws) of K users, and is stored in *chunks* of consecutive drops. A
line's ``gid`` is its name in the legend, so an empty line with a ``gid`` only adds a legend entry.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from torchfsim.errors import InputError
from torchfsim.model.scenario import geometry
from torchfsim.plugins.registry import objective_name
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.status import UNSERVED
from torchfsim.studies.plots.beams import draw_beams
from torchfsim.studies.plots.cdfs import draw_cdf
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.layers import PHASE_TICKS, draw_layer
from torchfsim.studies.plots.panels import COLOUR_BAR_WIDTH, iteration_axis, panels
from torchfsim.studies.plots.style import PAGE_INCHES, line_style
from torchfsim.studies.sweeps.point_results import (
    CURVE_DROPS,
    first_histories,
    percent,
    read_arrays,
)
from torchfsim.studies.sweeps.quantities import (
    OBJECTIVE,
    with_outages,
    worst_value,
    zero_if_switched_off,
)
from torchfsim.studies.sweeps.search_warnings import warn_of_unrefined

# The layout figure has up to four layers side by side, beside a colour bar. Widths are in inches.
_MOST_LAYER_COLUMNS = 4
_LEAST_LAYER_WIDTH = 1.3


@dataclass(frozen=True, eq=False)
class PlottedRun:
    """A run, and the drop that the figures of a single drop show."""

    store: Store
    values: np.ndarray  # [B], the objective, which is NaN unless a drop succeeded
    user_rates: np.ndarray  # [B, K], likewise
    sum_rates: np.ndarray  # [B]
    status: np.ndarray  # [B]
    drop: int

    @staticmethod
    def read(store: Store, drop: int | None) -> "PlottedRun":
        """Read a run's results. ``drop`` defaults to the first that succeeded."""
        values, user_rates, sum_rates, status = read_arrays(
            store, "objective", "user_rates", "sum_rate", "status"
        )
        solved = np.isfinite(values)
        user_rates[~solved] = np.nan
        indices = store.indices
        if drop is None:
            drop = indices[solved.argmax()]
        if drop not in indices:
            held = f"drops {indices[0]} to {indices[-1]}"
            raise InputError(f"there is no drop {drop!r}: the run has {held}")
        if not solved[int(drop) - indices.start]:
            raise InputError(f"drop {drop} did not succeed, so there is nothing to draw")
        return PlottedRun(store, values, user_rates, sum_rates, status, int(drop))

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.values)

    @property
    def kinds(self) -> list[str]:
        """The figures of this run. Without a surface, it has no layout or beams."""
        span, _ = self.chunk_and_row
        has_surface = self.store.channels(span).has_surface
        return [kind for kind in FIGURES if has_surface or kind not in ("layout", "beams")]

    @functools.cached_property
    def chunk_and_row(self) -> tuple[range, int]:
        """The range of drops in the chunk that holds ``drop``, and its position in that chunk."""
        span = next(span for span in self.store.spans() if self.drop in span)
        return span, self.drop - span.start


def _convergence(run: PlottedRun, options: FigureOptions) -> Figure:
    """Draw the objective's mean over the drops at each iteration, between two quantiles."""
    history = first_histories(run.store)[run.solved[:CURVE_DROPS]]  # [B, iterations + 1]
    length = history.shape[1]
    with panels(options) as (figure, (axes,)):
        if len(history):
            # Matplotlib takes a float as a share of the axes, and an int as a number of points.
            marker_spacing = 0.1 if length > 20 else 1
            axes.plot(history.mean(0), gid="Mean", markevery=marker_spacing, **line_style(0))
            for number, level in enumerate((90, 10), 1):
                quantiles = np.percentile(history, level, axis=0)
                axes.plot(quantiles, gid=f"{level} % quantile", **line_style(number, marker=""))
        iteration_axis(axes, length - 1, log=options.x_scale == "log")
        axes.set(xlabel="Iteration", ylabel=run.store.value_label)
    return figure


def _cdf(run: PlottedRun, options: FigureOptions) -> Figure:
    """Draw the CDF of the objective, and that of single users' rates if it is a rate too."""
    objective = run.store.config.solver.objective
    name = "Sum" if objective == "sum-rate" else objective_name(objective)
    curves = {name: with_outages(run.values, run.status, worst_value(run.store, OBJECTIVE))}
    is_rate = run.store.unit == "bit/s/Hz"
    if is_rate:
        rates = run.user_rates
        if options.x_scale == "log":
            rates = zero_if_switched_off(rates, run.sum_rates)
        curves["Single users"] = with_outages(rates, run.status, worst=0)
    outages = np.isin(run.status, UNSERVED).mean()
    remarks = [f"{percent(outages)} outages"] if outages else []
    if options.y_scale == "log":  # it shows the very poorest drops, which a longer search may lift
        warn_of_unrefined([(run.store, 0)], OBJECTIVE)
    with panels(options) as (figure, (axes,)):
        for number, (name, values) in enumerate(curves.items()):
            draw_cdf(axes, values, name, options, line_style(number, marker=""), remarks)
        axes.set_xlabel("Rate (bit/s/Hz)" if is_rate else run.store.value_label)
    return figure


def _refuse_log_scale(options: FigureOptions, kind: str) -> None:
    if "log" in (options.x_scale, options.y_scale):
        raise InputError(f"the {kind} figure has negative values, so it cannot have a log scale")


def _layout(run: PlottedRun, options: FigureOptions) -> Figure:
    """Draw where the drop's atoms are, with a panel for each layer."""
    _refuse_log_scale(options, "layout")
    config = run.store.config
    span, row = run.chunk_and_row
    result = run.store.result(span)
    points = geometry.to_points(config, result.positions[row]).numpy()
    phases = result.phases[row].numpy()
    value = run.values[run.drop - run.store.indices.start]
    title = f"Drop {run.drop}: {value:.4g} {run.store.unit}"
    width = (options.width or PAGE_INCHES) - COLOUR_BAR_WIDTH
    columns = np.clip(width // _LEAST_LAYER_WIDTH, 1, _MOST_LAYER_COLUMNS)
    options = options.with_defaults(title=title, columns=int(columns))
    spacing = config.surface.min_spacing_wavelengths
    disc = line_style(0, color="0.3", markerfacecolor="0.85", markersize=6, linestyle="")
    with panels(options, len(phases), square=True) as (figure, drawn):
        for layer, axes in enumerate(drawn):
            atoms, marks = draw_layer(axes, config, points, phases, layer)
            axes.plot([], [], gid=f"Atom, as wide as the least spacing ({spacing:g} λ)", **disc)
            for name, style in marks.items():
                axes.plot([], [], gid=name, **style)
            axes.set(xlabel="x (λ)", ylabel="z (λ)")
        rows = drawn[0].get_gridspec().nrows  # type: ignore[union-attr]
        bar = figure.colorbar(atoms, ax=drawn, label="Phase (rad)", pad=0.02, shrink=1 / rows)
        bar.set_ticks(list(PHASE_TICKS), labels=list(PHASE_TICKS.values()))
    return figure


def _beams(run: PlottedRun, options: FigureOptions) -> Figure:
    _refuse_log_scale(options, "beams")
    with panels(options.with_defaults(title=f"Drop {run.drop}")) as (figure, (axes,)):
        draw_beams(axes, run.store, *run.chunk_and_row)
    return figure


FIGURES: dict[str, Callable[[PlottedRun, FigureOptions], Figure]] = {
    "convergence": _convergence,
    "cdf": _cdf,
    "layout": _layout,
    "beams": _beams,
}
