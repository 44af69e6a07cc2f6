"""The figures of one run. A new one is a function, and a line in ``FIGURES``."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchfsim.algebra import phasor, power
from torchfsim.config import SPEED_OF_LIGHT
from torchfsim.errors import InputError
from torchfsim.kernels.switch import fusing
from torchfsim.model.building import system_for
from torchfsim.model.elements import impedance
from torchfsim.model.elements.waves import spherical_field
from torchfsim.model.receivers import Receivers
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.subcarriers import frequencies_hz, nearest_used
from torchfsim.plugins.registry import objective_name
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.status import UNSERVED
from torchfsim.studies.plots.cdfs import draw_cdf
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.layers import PHASE_TICKS, draw_layer
from torchfsim.studies.plots.panels import iteration_axis, panels
from torchfsim.studies.plots.style import PAGE_INCHES, line_style
from torchfsim.studies.sweeps.point_results import CURVE_DROPS, first_histories, percent
from torchfsim.studies.sweeps.quantities import (
    OBJECTIVE,
    with_outages,
    worst_value,
    zero_if_switched_off,
)
from torchfsim.studies.sweeps.search_warnings import warn_of_unrefined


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
        results = map(store.result, store.spans())
        parts = [(r.objective, r.user_rates, r.sum_rate, r.status) for r in results]
        values, user_rates, sum_rates, status = map(np.concatenate, zip(*parts, strict=True))
        user_rates[~np.isfinite(values)] = np.nan
        indices = store.indices
        drop = indices[np.isfinite(values).argmax()] if drop is None else drop
        if drop not in indices:
            held = f"drops {indices[0]} to {indices[-1]}"
            raise InputError(f"there is no drop {drop!r}: the run has {held}")
        if not np.isfinite(values[int(drop) - store.indices.start]):
            raise InputError(f"drop {drop} did not succeed, so there is nothing to draw")
        return PlottedRun(store, values, user_rates, sum_rates, status, int(drop))

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.values)

    @property
    def kinds(self) -> list[str]:
        """The figures of this run. Without a surface, it has no layout or beams."""
        has_surface = self.store.channels(self.chunk_and_row[0]).has_surface
        return [kind for kind in FIGURES if has_surface or kind not in ("layout", "beams")]

    @functools.cached_property
    def chunk_and_row(self) -> tuple[range, int]:
        """The drop's chunk, and its row there."""
        span = next(span for span in self.store.spans() if self.drop in span)
        return span, self.drop - span.start


def _convergence(run: PlottedRun, options: FigureOptions) -> Figure:
    history = first_histories(run.store)[run.solved[:CURVE_DROPS]]
    with panels(options) as (figure, (axes,)):
        if len(history):
            every = 0.1 if history.shape[1] > 20 else 1
            axes.plot(history.mean(0), gid="Mean", markevery=every, **line_style(0))
            for number, share in enumerate((90, 10), 1):
                style = line_style(number, marker="")
                axes.plot(np.percentile(history, share, axis=0), gid=f"{share} % quantile", **style)
        iteration_axis(axes, history.shape[1] - 1, options.x_scale == "log")
        axes.set(xlabel="Iteration", ylabel=run.store.measure)
    return figure


def _cdf(run: PlottedRun, options: FigureOptions) -> Figure:
    name, in_bits = run.store.config.solver.objective, run.store.unit == "bit/s/Hz"
    objective = with_outages(run.values, run.status, worst_value(run.store, OBJECTIVE))
    curves = {"Sum" if name == "sum-rate" else objective_name(name): objective}
    if in_bits:
        rates = run.user_rates
        if options.x_scale == "log":
            rates = zero_if_switched_off(rates, run.sum_rates)
        curves["Single users"] = with_outages(rates, run.status, 0)
    outages = np.isin(run.status, UNSERVED).mean()
    remarks = [f"{percent(outages)} outages"] if outages else []
    if options.y_scale == "log":
        warn_of_unrefined([(run.store, 0)], OBJECTIVE)
    with panels(options) as (figure, (axes,)):
        for number, (name, values) in enumerate(curves.items()):
            draw_cdf(axes, values, name, options, line_style(number, marker=""), remarks)
        axes.set_xlabel("Rate (bit/s/Hz)" if in_bits else run.store.measure)
    return figure


def _refuse_log_scale(options: FigureOptions, kind: str) -> None:
    if "log" in (options.x_scale, options.y_scale):
        raise InputError(f"the {kind} figure has negative values, so it cannot have a log scale")


def _layout(run: PlottedRun, options: FigureOptions) -> Figure:
    _refuse_log_scale(options, "layout")
    config, (span, row) = run.store.config, run.chunk_and_row
    result = run.store.result(span)
    points = geometry.to_points(config, result.positions[row]).numpy()
    phases = result.phases[row].numpy()
    value = run.values[run.drop - run.store.indices.start]
    title = f"Drop {run.drop}: {value:.4g} {run.store.unit}"
    columns = np.clip(((options.width or PAGE_INCHES) - 0.6) // 1.3, 1, 4)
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
        _draw_beams(axes, run.store, *run.chunk_and_row)
    return figure


def _strongest_paths(channels: Channels, gains: Tensor | None, step: int) -> tuple[Tensor, Tensor]:
    """Return the strongest path's direction [n, 3] and distance [n] for every ``step``-th row."""
    if channels.directions is None or gains is None:
        return torch.zeros(0, 3).double(), torch.zeros(0).double()
    paths, directions = gains[0, ::step].abs().argmax(1), channels.directions[0]
    distances = channels.distances[0] if channels.distances is not None else directions[:, 0] * 0
    return directions[paths], distances[paths]


def _draw_beams(axes: Axes, store: Store, span: range, row: int) -> None:
    """Plot each user's beam over azimuth, at the elevation and distance of its strongest path.

    With subcarriers, it shows the one nearest the carrier among those that carry power.
    """
    config, result, channels = store.config, store.result(span), store.channels(span)[row : row + 1]
    points = geometry.to_points(config, result.positions[row : row + 1])
    receivers = Receivers.of(config)
    with fusing(False):  # too little work to repay compiling a loop
        stack = system_for(config).stack(points, channels, drops=1)
        field = stack.field(result.phases[row : row + 1])
    powers = power(receivers.banded(result.precoder[row : row + 1])).sum((2, 3))
    subcarrier = int(nearest_used(config, channels, powers[..., None]))
    streams = receivers.banded(field.mT @ result.precoder[row])[0, subcarrier]
    wavelength = SPEED_OF_LIGHT / float(frequencies_hz(config, channels)[subcarrier])
    atoms = points[:, -1] * config.system.wavelength_m / wavelength

    def radiated_power(directions: Tensor, distances: Tensor, fields: Tensor) -> Tensor:
        """Return the power [n] that ``fields`` [N, ·] radiate in the ``directions``."""
        unit_gains = torch.eye(len(directions), dtype=fields.dtype)[None]
        waves = spherical_field(directions[None], distances[None] / wavelength, unit_gains, atoms)
        rows = waves[0].conj()
        if config.surface.atom == "dipole":
            length = config.surface.dipole_length_wavelengths
            rows = rows * impedance.pattern(directions, length, 1)[:, None]
        return power(rows @ fields).sum(1)

    azimuth, patterns = torch.linspace(-90, 90, 1441, dtype=torch.float64), []
    to_users, distances = _strongest_paths(channels, channels.gains, receivers.antennas)
    for user, fields in enumerate(streams.split(receivers.streams, 1)):
        vertical, distance = (
            (to_users[user, 2], distances[user]) if len(to_users) else torch.zeros(2)
        )
        horizontal = (1 - vertical**2).clamp_min(0).sqrt() * phasor(azimuth.deg2rad())
        directions = torch.stack([horizontal.imag, horizontal.real, vertical.expand_as(azimuth)], 1)
        patterns.append(radiated_power(directions, distance.expand_as(azimuth), fields))
    listeners = _strongest_paths(channels, channels.listener_gains, 1)
    listener_powers = radiated_power(*listeners, streams)
    peak = torch.cat([*patterns, listener_powers]).max()

    def decibels(value: Tensor) -> Tensor:
        return 10 * (value / peak).clamp_min(1e-9).log10()

    def azimuths(directions: Tensor) -> list[float]:
        return directions[:, 0].atan2(directions[:, 1]).rad2deg().tolist()

    for user, pattern in enumerate(patterns):
        style = line_style(user, markevery=(40 * user % 240, 240))
        axes.plot(azimuth, decibels(pattern), gid=f"User {user}", **style)
    for user, angle in enumerate(azimuths(to_users)):
        axes.plot([angle], [3], **line_style(user, markerfacecolor=None))
    if len(to_users):
        legend_style = line_style(0, color="0.5", markerfacecolor=None, linestyle="")
        axes.plot([], [], gid="Filled: the user's strongest path", **legend_style)
    if len(listener_powers):
        star = line_style(0, color="black", marker="*", markersize=8, linestyle="", clip_on=False)
        label = "Listener, at the power of all streams"
        levels = decibels(listener_powers).clamp_min(-40)
        axes.plot(azimuths(listeners[0]), levels, gid=label, **star)
    axes.set(xlim=(-90, 90), ylim=(-40, 6), xticks=range(-90, 91, 30))
    axes.set(xlabel="Azimuth from the y axis (degrees)", ylabel="Power (dB below the peak)")


FIGURES: dict[str, Callable[[PlottedRun, FigureOptions], Figure]] = {
    "convergence": _convergence,
    "cdf": _cdf,
    "layout": _layout,
    "beams": _beams,
}
