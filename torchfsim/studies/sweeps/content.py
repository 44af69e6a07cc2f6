"""Check and apply the *content* of a sweep's figure: the user's choices of what it shows.

A sweep is a grid of settings. Each axis has labelled *cases*, and a *point* is the run for one case
of every axis. The content comes from the sweep file, from flags or from Python:

    x, y                    the axis to plot along, and the quantity to plot
    kind, at                "mean" or "cdf", and the only label of x whose CDFs are drawn
    quantile, below         a *tail* in place of the mean: a quantile, or the share under a level
    difference, reference   whether to subtract a reference case drop by drop, and which one
    hide                    the cases to leave out

How the figure looks is in ``plots/figure_options.py``. A ``prefix`` comes before the name of a
choice in messages, as in "sweep.x" for a file.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchfsim.config import canonical_key
from torchfsim.errors import InputError
from torchfsim.studies.sweeps.grid import CDF, ITERATION, MEAN, SECONDS, Sweep, as_numbers
from torchfsim.studies.sweeps.quantities import OBJECTIVE, checked_name, quantity

CONTENT = ("x", "y", "kind", "at", "quantile", "below", "difference", "reference", "hide")


def with_content(sweep: Sweep, content: Mapping[str, Any], prefix: str = "") -> Sweep:
    """Return the sweep with the ``CONTENT`` choices applied. None leaves a choice as it is."""
    given = {key: content[key] for key in CONTENT if content.get(key) is not None}
    changed = _with_axes(sweep, {key: str(value) for key, value in given.items()}, prefix)
    if changed.y != sweep.y or "kind" in given:
        # The sweep's level or quantile was chosen for another y or kind, so it is removed.
        changed = replace(changed, quantile=None, below=None)
    changed = _with_comparison(changed, given, prefix)
    changed = _with_tail(changed, given, prefix)
    if changed.shows_tail:
        _check_tail(changed, prefix)
    return changed


def _with_axes(sweep: Sweep, given: Mapping[str, str], prefix: str) -> Sweep:
    """Apply ``x``, ``y``, ``kind`` and ``at``."""
    x = _checked_x(sweep, given.get("x", sweep.x), prefix)
    y = checked_name(given.get("y", sweep.y), f"{prefix}y")
    kind = canonical_key(given.get("kind", sweep.kind))
    if kind not in (MEAN, CDF):
        raise InputError(f"{prefix}kind = '{given['kind']}' must be mean or cdf for a sweep")
    if kind == CDF and not quantity(y).has_cdf:
        raise InputError(f"{y} is one number for each point, so it has no CDF")
    if kind == MEAN and "at" in given:
        raise InputError(f"{prefix}at chooses among CDFs, so it needs {prefix}kind = cdf")
    y_is_chosen = sweep.y_is_chosen or "y" in given
    changed = replace(sweep, x=x, y=y, kind=kind, at=None, y_is_chosen=y_is_chosen)

    keeps_at = kind == CDF and x == sweep.x
    at = given.get("at", sweep.at if keeps_at else None)
    if at is not None:
        changed = replace(changed, at=_label_along_x(changed, at, prefix))
    if changed.shows_iterations and y != OBJECTIVE:
        raise InputError(
            f"only the objective is kept at each iteration; for {y}, set {prefix}x to one of "
            f"{', '.join(sweep.axes)}"
        )
    return changed


def _checked_x(sweep: Sweep, x: str, prefix: str) -> str:
    """Return the axis that ``x`` names, or "iteration" or "seconds" if no axis has that name."""
    choices = {canonical_key(name): name for name in sweep.axes}
    for name in (ITERATION, SECONDS):
        choices.setdefault(name, name)
    if canonical_key(x) not in choices:
        raise InputError(f"{prefix}x = '{x}' must be one of {', '.join(choices.values())}")
    x = choices[canonical_key(x)]
    if any(axis == x for axis, _ in sweep.panels):
        raise InputError(f"grid.{x} is the axis to plot along, so its cases cannot name a panel")
    return x


def _label_along_x(sweep: Sweep, at: str, prefix: str) -> str:
    """Return the label on the x axis that ``at`` stands for, such as "20" for "20.0"."""
    if sweep.along is None:
        raise InputError(f"{prefix}at needs {prefix}x to be one of {', '.join(sweep.axes)}")
    labels = list(sweep.axes[sweep.along])
    if at in labels:
        return at
    matches = [label for label in labels if label.lower() == at.strip().lower()]
    number = as_numbers([at])
    if number and not matches:
        matches = [label for label in labels if as_numbers([label]) == number]
    if len(matches) != 1:
        raise InputError(
            f"{prefix}at = '{at}' must be a value of {sweep.along}: {', '.join(labels)}"
        )
    return matches[0]


def _with_comparison(sweep: Sweep, given: Mapping[str, Any], prefix: str) -> Sweep:
    """Apply ``difference``, ``reference`` and ``hide``. ``selection.py`` checks the names."""
    if "difference" in given:
        answer = str(given["difference"])
        if answer.lower() not in ("true", "false"):
            raise InputError(f"{prefix}difference = '{answer}' must be true or false")
        sweep = replace(sweep, difference=answer.lower() == "true")
    if "reference" in given:
        sweep = replace(sweep, reference=str(given["reference"]).strip() or None)
    if "hide" in given:
        hide = given["hide"]
        listed = hide if isinstance(hide, list | tuple | set) else [hide]
        names = [str(name).strip() for name in listed]
        sweep = replace(sweep, hide=tuple(filter(None, names)))
    return sweep


def _with_tail(sweep: Sweep, given: Mapping[str, Any], prefix: str) -> Sweep:
    """Apply ``quantile`` or ``below``, each of which replaces the other."""
    quantile = _finite_number(given.get("quantile"), f"{prefix}quantile")
    below = _finite_number(given.get("below"), f"{prefix}below")
    if quantile is None and below is None:
        return sweep
    if quantile is not None and below is not None:
        raise InputError(f"{prefix}quantile and {prefix}below both replace the mean; give one")
    if quantile is not None and not 0 < quantile < 1:
        raise InputError(
            f"{prefix}quantile = {quantile:g} must lie between 0 and 1, as 0.01 does for 1 %"
        )
    return replace(sweep, quantile=quantile, below=below)


def _finite_number(value: Any, option: str) -> float | None:
    if value is None:
        return None
    numbers = as_numbers([str(value)])
    if not numbers:
        raise InputError(f"{option} = '{value}' must be a finite number")
    return numbers[0]


def _check_tail(sweep: Sweep, prefix: str) -> None:
    """Refuse the choices that do not go with a quantile or a share."""
    option = f"{prefix}below" if sweep.quantile is None else f"{prefix}quantile"
    if not quantity(sweep.y).has_cdf:
        raise InputError(f"{sweep.y} is one number for each point, so it has no {option}")
    if sweep.shows_iterations:
        raise InputError(f"{option} needs {prefix}x to be one of {', '.join(sweep.axes)}")
    if sweep.difference and sweep.quantile is not None:
        raise InputError(
            f"a quantile belongs to no drop, so it has no paired difference; use {prefix}below"
        )
    if sweep.difference and sweep.kind == CDF:
        raise InputError(f"the difference of {option} is one number, so it has no CDF")
