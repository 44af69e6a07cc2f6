"""``torchfsim plot``: the figures of one run."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchfsim.algebra import phasor, power
from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike
from torchfsim.model import geometry, impedance
from torchfsim.model.propagation import TURN, build_stack
from torchfsim.registry import OBJECTIVES
from torchfsim.runs.pictures import layout_figure
from torchfsim.runs.store import Store, open_run
from torchfsim.studies.style import column_figure, look, save, styled
from torchfsim.studies.tables import CURVE_DROPS, first_histories


def plot_run(run: PathLike, drop: int | None = None) -> Path:
    """Draw into the run's ``plots`` folder. ``drop`` defaults to the first that succeeded."""
    store = open_run(run)
    parts = [(r.objective.numpy(), r.user_rates.numpy()) for r in map(store.result, store.spans())]
    rates, user_rates = (np.concatenate(column) for column in zip(*parts, strict=True))
    solved = np.isfinite(rates)
    drop = int(solved.argmax()) if drop is None else drop
    if not 0 <= drop < store.drops:
        raise InputError(f"--drop {drop}: the run has drops 0 to {store.drops - 1}")
    if not solved[drop]:
        raise InputError(f"drop {drop} did not succeed, so there is nothing to draw")
    folder = store.folder / "plots"
    folder.mkdir(exist_ok=True)

    with column_figure(folder / "convergence") as axes:
        history = first_histories(store)[solved[:CURVE_DROPS]]
        if len(history):
            axes.plot(
                history.mean(0), gid="Mean", markevery=max(1, history.shape[1] // 10), **look(0)
            )
            for number, share in enumerate((90, 10), 1):
                style = look(number, marker="")
                axes.plot(np.percentile(history, share, axis=0), gid=f"{share} % quantile", **style)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Iteration", ylabel=store.measure)
    with column_figure(folder / "cdf") as axes:
        name, curves = store.config.solver.objective, {"Single users": user_rates}
        own = "Sum" if name == "sum-rate" else OBJECTIVES.get(name, [name])[0]
        in_bits = store.unit == "bit/s/Hz"
        for number, (name, values) in enumerate(
            ({own: rates} | (curves if in_bits else {})).items()
        ):
            shares = np.linspace(0, 1, 501)
            levels = np.quantile(values[solved], shares, method="inverted_cdf")
            axes.plot(levels, shares, gid=name, **look(number, marker=""))
        axes.set(
            xlabel="Rate (bit/s/Hz)" if in_bits else store.measure,
            ylabel="Cumulative share",
            ylim=(0, 1),
        )

    span = next(span for span in store.spans() if drop in span)
    row, result = drop - span.start, store.result(span)
    points = geometry.to_points(store.config, result.positions[row])
    with styled():
        title = f"Drop {drop}: {rates[drop]:.4g} {store.unit}"
        save(
            layout_figure(store.config, points[None].numpy(), result.phases[row].numpy(), title),
            folder / "layout",
        )
    with column_figure(folder / "beams") as axes:
        _draw_beams(axes, store, span, row)
        axes.set_title(f"Drop {drop}; markers on top show each user's strongest path")
    return folder


def _draw_beams(axes: Axes, store: Store, span: range, row: int) -> None:
    """Each stream's far field over azimuth, at the elevation of its user's strongest path."""
    config, result, channels = store.config, store.result(span), store.channels(span)[row : row + 1]
    points = geometry.to_points(config, result.positions[row : row + 1])
    field = build_stack(config, channels, points).field(result.phases[row : row + 1])
    streams = result.precoder[row].T @ field[0]
    azimuth = torch.linspace(-90, 90, 1441, dtype=torch.float64)
    patterns, bearings = [], []
    for user, stream in enumerate(streams):
        height = torch.zeros(())
        if channels.directions is not None and channels.gains is not None:
            x, y, height = channels.directions[0, channels.gains[0, user].abs().argmax()]
            bearings.append(float(x.atan2(y).rad2deg()))
        flat = (1 - height**2).clamp_min(0).sqrt() * phasor(azimuth.deg2rad())
        directions = torch.stack([flat.imag, flat.real, height.expand_as(azimuth)], 1)
        pattern = phasor(-TURN * directions @ points[0, -1].T) @ stream
        if config.surface.atom == "dipole":
            pattern *= impedance.pattern(directions, config.surface.dipole_length_wavelengths, 1)
        patterns.append(power(pattern))
    decibels = 10 * (torch.stack(patterns) / torch.stack(patterns).max()).clamp_min(1e-9).log10()
    for user, pattern in enumerate(decibels):
        axes.plot(
            azimuth, pattern, gid=f"User {user}", markevery=(40 * user % 240, 240), **look(user)
        )
    for user, bearing in enumerate(bearings):
        axes.plot([bearing], [3], **look(user, markerfacecolor=None))
    axes.set(xlim=(-90, 90), ylim=(-40, 6), xticks=range(-90, 91, 30))
    axes.set(xlabel="Azimuth from the y axis (degrees)", ylabel="Power (dB below the peak)")
