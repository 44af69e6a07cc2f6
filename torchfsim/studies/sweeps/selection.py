"""The cases that a user picks by name: the reference of the differences, and those to hide.

A case is one label on one axis of a sweep, such as "4" on ``system.users``. A point has one case of
every axis, and a series is the points that differ only along the figure's x axis. With the
reference "Fixed", the point (4, Fluid) is shown as its difference from (4, Fixed).
"""

from collections.abc import Mapping
from dataclasses import replace

from torchfsim.config import canonical_key
from torchfsim.errors import InputError, suggestion
from torchfsim.studies.plots.setting_names import case_name
from torchfsim.studies.sweeps.grid import Sweep, as_numbers

Labels = dict[str, str]  # by axis
_MOST_LISTED = 20


def name_of(labels: Mapping[str, str]) -> str:
    """Return the name that a legend gives to these cases, such as "K = 2, Fluid"."""
    return ", ".join(case_name(axis, label) for axis, label in labels.items())


def series_labels(sweep: Sweep) -> list[Labels]:
    """Return the labels that tell the series apart, for each of them."""
    axes = {axis: sweep.axes[axis] for axis in sweep.series_axes}
    return replace(sweep, axes=axes).combinations()


def _means_case(name: str, axis: str, label: str) -> bool:
    """Return whether ``name`` is the label, its legend's text, or has the form ``axis=label``."""
    named_axis, _, named_label = name.partition("=")
    if named_label and canonical_key(named_axis.strip()) == canonical_key(axis):
        name = named_label.strip()
    number = as_numbers([name])
    if number and number == as_numbers([label]):
        return True
    return name.lower() in (label.lower(), case_name(axis, label).lower())


def cases_named(sweep: Sweep, name: str, option: str) -> Labels:
    """Return the case of one axis, or the cases of a whole series, that ``name`` stands for."""
    matches = _matches(sweep, name)
    if len(matches) > 1:
        forms = [f"'{axis}={label}'" for match in matches for axis, label in match.items()]
        raise InputError(f"{option} = '{name}' is ambiguous; write {' or '.join(forms)}")
    if not matches:
        known = [label for labels in sweep.axes.values() for label in labels]
        listed = ", ".join(map(repr, known[:_MOST_LISTED]))
        hint = suggestion(name, known) or f"; it has {listed}"
        raise InputError(f"{option} = '{name}' is no label of the sweep{hint}")
    return matches[0]


def _matches(sweep: Sweep, name: str) -> list[Labels]:
    """Match ``name`` to exact labels, or else as ``_means_case`` does, or else to a series."""
    cases = [(axis, label) for axis, labels in sweep.axes.items() for label in labels]
    exact = [{axis: label} for axis, label in cases if label == name]
    if exact:
        return exact
    meant = [{axis: label} for axis, label in cases if _means_case(name, axis, label)]
    return meant or [labels for labels in series_labels(sweep) if name_of(labels) == name]


def reference_cases(sweep: Sweep) -> Labels:
    """Return the reference's cases. On other axes, a point and its reference share their labels.

    The default is the first series, or the first point if there is only one series.
    """
    if sweep.reference is not None:
        return cases_named(sweep, sweep.reference, "reference")
    axes = [axis for axis in sweep.axes if axis != sweep.along] or list(sweep.axes)
    return {axis: next(iter(sweep.axes[axis])) for axis in axes}


def mixed_reference_warning(sweep: Sweep) -> str | None:
    """Return a warning if the default reference differs from some points along several axes."""
    reference = reference_cases(sweep)
    varied = [axis for axis in reference if len(sweep.axes[axis]) > 1]
    if sweep.reference is not None or len(varied) < 2:
        return None
    return (
        f"the differences are from ({name_of(reference)}), so they mix the effects of "
        f"{' and '.join(varied)}. With reference = '{reference[varied[-1]]}', each point is "
        "compared at its own values of the other axes"
    )


def shown_among(sweep: Sweep, candidates: list[Labels]) -> list[Labels]:
    """Return those of the series or points that ``hide`` leaves. Refuse to hide them all."""
    hidden = [cases_named(sweep, name, "hide") for name in sweep.hide]

    def is_hidden(labels: Labels) -> bool:
        return any(cases.items() <= labels.items() for cases in hidden)

    shown = [labels for labels in candidates if not is_hidden(labels)]
    if not shown:
        raise InputError("hide leaves nothing to show")
    return shown


def shown_along(sweep: Sweep) -> list[str]:
    """Return the labels of the axis along which the curves run, apart from hidden ones."""
    if sweep.along is None:
        return []
    cases = [{sweep.along: label} for label in sweep.axes[sweep.along]]
    return [each[sweep.along] for each in shown_among(sweep, cases)]
