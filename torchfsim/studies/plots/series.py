"""How a sweep's points make the series of its figure, or the columns of its LaTeX table."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.setting_names import case_name
from torchfsim.studies.sweeps.grid import Sweep
from torchfsim.studies.sweeps.point_results import PointResult
from torchfsim.studies.sweeps.selection import series_labels, shown_among

Curves = list[tuple[str, int, list[PointResult]]]  # each one's name, style index and points


@dataclass(frozen=True)
class Series:
    labels: dict[str, str]  # on the axes that tell the series apart
    parts: tuple[str, ...]  # of its name

    def name(self, options: FigureOptions) -> str:
        """Return the legend text, after the user's renames of the whole name or of its parts."""
        parts = filter(None, map(options.renamed, self.parts))
        return options.rename.get(", ".join(self.parts), ", ".join(parts))


def series_by_panel(sweep: Sweep) -> dict[str, list[Series]]:
    """Return each panel's series, apart from hidden ones."""
    every = shown_among(sweep, series_labels(sweep))
    found: dict[str, list[Series]] = {}
    for title in list(filter(None, dict.fromkeys(map(sweep.panel, every)))) or [""]:
        for labels in (labels for labels in every if sweep.panel(labels) in ("", title)):
            parts = [case_name(*case) for case in labels.items()]
            parts = [part for part in parts if part != title] or parts
            found.setdefault(title, []).append(Series(labels, tuple(parts)))
    return found


def _style_indices(by_panel: Mapping[str, list[Series]]) -> dict[tuple[str, ...], int]:
    """Give each series one style index for all panels, distinct within each panel."""
    groups = [dict.fromkeys(series.parts for series in listed) for listed in by_panel.values()]
    taken: list[set[int]] = [set() for _ in groups]
    styles = {}
    for parts in dict.fromkeys(itertools.chain(*groups)):
        mine = [used for used, group in zip(taken, groups, strict=True) if parts in group]
        styles[parts] = next(n for n in itertools.count() if all(n not in used for used in mine))
        for used in mine:
            used.add(styles[parts])
    return styles


def curves_by_panel(sweep: Sweep, data: list[PointResult]) -> dict[str, Curves]:
    """Return each panel's series with their points, which are in the order of the x axis."""
    by_panel = series_by_panel(sweep)
    with_hidden = series_by_panel(replace(sweep, hide=()))  # so that each series keeps its style
    styles = _style_indices(with_hidden)
    axes = sweep.series_axes
    points: dict[tuple[str, ...], list[PointResult]] = {}
    for point in data:
        if sweep.at is None or point.labels[str(sweep.along)] == sweep.at:
            points.setdefault(tuple(point.labels[axis] for axis in axes), []).append(point)
    return {
        title: [
            (series.name(sweep.figure), styles[series.parts], points[tuple(series.labels.values())])
            for series in listed
        ]
        for title, listed in by_panel.items()
    }
