"""How a sweep's points make the series of its figure, or the columns of its LaTeX table.

A point is one combination of the sweep's axes. The points of a series differ only along x, and a
curve is a series with the results of its points.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.setting_names import case_name
from torchfsim.studies.sweeps.grid import Sweep
from torchfsim.studies.sweeps.point_results import PointResult
from torchfsim.studies.sweeps.selection import series_labels, shown_among


class Curve(NamedTuple):
    """A series as it is drawn."""

    name: str
    style_index: int  # for ``line_style``
    points: list[PointResult]  # in the order of the x axis


@dataclass(frozen=True)
class Series:
    labels: dict[str, str]  # on the axes that tell the series apart
    parts: tuple[str, ...]  # of its name, such as ("K = 2", "Fluid")

    def name(self, options: FigureOptions) -> str:
        """Return the legend text, after the user's renames of the whole name or of its parts."""
        whole = ", ".join(self.parts)
        renamed_parts = filter(None, map(options.renamed, self.parts))
        return options.rename.get(whole, ", ".join(renamed_parts))


def series_by_panel(sweep: Sweep) -> dict[str, list[Series]]:
    """Return the series that are not hidden, by the title of their panel.

    A series that names no panel is in all of them.
    """
    shown = shown_among(sweep, series_labels(sweep))
    titles = [title for title in dict.fromkeys(map(sweep.panel, shown)) if title]
    by_panel = {}
    for title in titles or [""]:
        members = [labels for labels in shown if sweep.panel(labels) in ("", title)]
        by_panel[title] = [_series(labels, title) for labels in members]
    return by_panel


def _series(labels: dict[str, str], title: str) -> Series:
    """Name a series after its cases, without one that the ``title`` of its panel repeats."""
    parts = [case_name(axis, label) for axis, label in labels.items()]
    beside_title = [part for part in parts if part != title]
    return Series(labels, tuple(beside_title or parts))


def _style_indices(by_panel: Mapping[str, list[Series]]) -> dict[tuple[str, ...], int]:
    """Give each name of a series one style index for all panels, distinct within each panel."""
    panels_of: dict[tuple[str, ...], list[str]] = {}
    for title, members in by_panel.items():
        for series in members:
            panels_of.setdefault(series.parts, []).append(title)

    used_in: dict[str, set[int]] = {title: set() for title in by_panel}
    styles = {}
    for parts, titles in panels_of.items():
        used = {index for title in titles for index in used_in[title]}
        styles[parts] = next(index for index in itertools.count() if index not in used)
        for title in titles:
            used_in[title].add(styles[parts])
    return styles


def curves_by_panel(sweep: Sweep, data: list[PointResult]) -> dict[str, list[Curve]]:
    """Return the curves that are not hidden, by the title of their panel."""
    by_panel = series_by_panel(sweep)
    with_hidden = series_by_panel(replace(sweep, hide=()))  # so that each series keeps its style
    styles = _style_indices(with_hidden)

    series_axes = sweep.series_axes
    points_of: dict[tuple[str, ...], list[PointResult]] = {}
    for point in data:
        if sweep.at is None or point.labels[str(sweep.along)] == sweep.at:
            labels = tuple(point.labels[axis] for axis in series_axes)
            points_of.setdefault(labels, []).append(point)

    def curve(series: Series) -> Curve:
        points = points_of[tuple(series.labels.values())]
        return Curve(series.name(sweep.figure), styles[series.parts], points)

    return {title: list(map(curve, members)) for title, members in by_panel.items()}
