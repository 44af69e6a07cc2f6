"""Explain why a file's arrays do not fit the settings, and suggest flags under which they do.

A *fit* gives each axis of each array a letter and a size: B for drops, F subcarriers, K the users'
rows, R one user's rows, M antennas, N atoms, L layers and E listeners. The ``resolver`` holds the
arrays, and the sizes that are known from the settings. Each suggestion is tested on the shapes.

An array's *role* is what it supplies, such as ``feed``. The user assigns roles by a *formula*, such
as ``Hd' + Hr' * Theta * G``, or by a *map*, such as ``feed=G,user_channel=Hr^H``. A *paired* array
is real, with the real and imaginary parts along an axis of length 2.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torchfsim.files.formulas.ambiguities import is_square
from torchfsim.files.formulas.axes import ANYWHERE, Array, Sizes
from torchfsim.files.formulas.mapping import BANDED, LISTENERS, REAL_ARRAYS, flags, optional_axes
from torchfsim.files.formulas.matching import readings
from torchfsim.files.formulas.parser import formula_error, listener_message
from torchfsim.files.formulas.resolver import MOST_LISTED, AxisResolver
from torchfsim.files.formulas.sizes import (
    OPTIONAL_SIZE_SETTINGS,
    SIZE_SETTINGS,
    by_user,
    size_settings,
    sizes_in_words,
)

_SETTING_OF_AXIS = SIZE_SETTINGS | {
    "N": "surface.columns × surface.rows",
    "L": "surface.layers",
    "F": "system.subcarriers",
    "E": "system.listeners",
}
_OPTIONAL_AXIS_NAMES = {"F": "subcarriers", "R": "receive antennas"}
_IGNORABLE = ("weights", "direct", "delays", *LISTENERS)  # if misshapen, these may be left out
_MOST_VARIANTS = 6  # of each array, since all their combinations are tried
_REORDERING_COST = 9  # above all other changes to one array, so that it is suggested last
_CONJUGATE_OR_NOT = (
    "^H also conjugates, as Hr' does in the usual Hd' + Hr'·Θ·G; write ^T only if your formula has "
    "the plain transpose Hr.' there. The wrong one gives designs that are poor in your formula"
)


def explain_misfit(resolver: AxisResolver) -> str:
    """Return the message for arrays that have no fit."""
    in_formula = [array for array in resolver.arrays if array.in_formula]
    if in_formula and not resolver.possible_fits(in_formula):
        explanation = _explain_formula(resolver, in_formula)
    else:
        explanation = _explain_map(resolver)
    return explanation + _hint_of_optional_axes(resolver)


def _explain_formula(resolver: AxisResolver, arrays: list[Array]) -> str:
    """Suggest the sizes that a formula's ``arrays`` have, or else name the one that is wrong."""
    known = resolver.known
    optional = {axis: size for axis, size in known.items() if axis in OPTIONAL_SIZE_SETTINGS}
    any_size = replace(resolver, arrays=arrays, known=optional)
    candidates = any_size.possible_fits()
    if not candidates:
        return _name_the_wrong_array(any_size)

    suggestions = []
    for fit in candidates[:MOST_LISTED]:
        settings = any_size.settings_for(arrays, fit) | size_settings(fit.sizes)
        if "E" in known:
            settings["system.listeners"] = fit.size("E")
        suggestions.append(f"For {sizes_in_words(fit)}, use {flags(settings)}")
    sizes = by_user(known)
    wanted = ", ".join(f"{axis} = {sizes[axis]}" for axis in "KMNE" if axis in sizes)
    return f"the settings have {wanted}, which the formula does not fit. " + ". ".join(suggestions)


def _name_the_wrong_array(resolver: AxisResolver) -> str:
    """Point at the first array of a formula that does not fit those before it."""
    earlier: list[Array] = []
    for wrong in resolver.arrays:
        if not resolver.possible_fits([*earlier, wrong]):
            break
        earlier.append(wrong)

    reason = _need_in_formula(wrong)
    if earlier:
        reason += ", while " + ", and ".join(map(_need_in_formula, earlier))
    if resolver.drop_axis != "auto":
        reason += f", with --drop-axis {resolver.drop_axis}"
    in_use = {axis: size for axis, size in resolver.known.items() if size > 1}
    if in_use:
        settings = [f"{OPTIONAL_SIZE_SETTINGS[axis]} = {size}" for axis, size in in_use.items()]
        reason += ", at " + " and ".join(settings)
    reason += ". Check the transposes and subscripts"

    assert wrong.span
    if wrong.role in LISTENERS:
        return listener_message(formula_error(resolver.listener_formula, wrong.span, reason))
    return str(formula_error(resolver.formula, wrong.span, reason))


def _need_in_formula(array: Array) -> str:
    """Describe the array's shape, and the axes that its place in the formula requires."""
    axes = array.factor_axes[0] if array.is_factor else array.axes
    if array.source.transposed:
        axes = axes[::-1]
    return f"{array} and must be {' × '.join(axes) or 'one number'} in each drop"


def _explain_map(resolver: AxisResolver) -> str:
    """Name the cause, and the likeliest change to the map that removes it."""
    wrong = [array for array in resolver.arrays if not resolver.possible_fits([array])]
    if wrong:
        cause = f"{wrong[0]}, but {_required_shape(wrong[0], resolver.known)}"
    else:
        shapes = resolver.shapes_in_words()
        cause = f"the arrays do not agree on the number of drops or other sizes: {shapes}"
    advice = (
        _advise_other_forms(resolver)
        or _advise_ignoring(resolver, wrong or resolver.arrays)
        or "Change the settings or the map; 'torchfsim inspect FILE' lists readings"
    )
    return f"{cause}. {advice}"


def _required_shape(array: Array, known: Sizes) -> str:
    """Describe the shape that the settings require of ``array``."""
    batch_axes = "BF" if array.is_banded(known) else "B"
    labels = {axis: axis for axis in batch_axes + array.axes}
    sizes = by_user(known)
    origins = dict(_SETTING_OF_AXIS)
    if "K" in labels and known.get("R", 1) > 1 and array.role != "weights":
        is_precoder = array.role == "precoder"
        labels["K"] = "K·D" if is_precoder else "K·R"  # here K users, of D streams or R antennas
        origins["K"] += " × system.streams" if is_precoder else " × system.user_antennas"
        sizes = dict(known)

    text = f"{array.role} must be [{', '.join(labels.values())}]"
    given = [
        f"{label} = {sizes[axis]} ({origins[axis]})"
        for axis, label in labels.items()
        if axis in origins and axis in sizes
    ]
    return f"{text} with {', '.join(given)}" if given else text


class _Variant(NamedTuple):
    """Another way to read a variable. The lower its cost, the likelier it is meant."""

    cost: int
    array: Array


def _advise_other_forms(resolver: AxisResolver) -> str:
    """Describe the likeliest transposes, pairs or axis orders that fit. Return "" if none do."""
    variants = [_variants(resolver, array) for array in resolver.arrays]
    combinations = list(itertools.product(*variants))
    combinations.sort(key=lambda combination: sum(variant.cost for variant in combination))
    for combination in combinations:
        arrays = [variant.array for variant in combination]
        if resolver.possible_fits(arrays):
            return _describe_change(resolver, arrays)
    return ""


def _variants(resolver: AxisResolver, array: Array) -> list[_Variant]:
    """Return the forms of ``array`` that fit its shape. Each change to it costs 1."""
    known = resolver.known
    too_many_would_fit = "K" not in known and array.role != "weights"
    if array.in_formula or too_many_would_fit:
        return [_Variant(0, array)]

    plain = array.read_as(axes=None)
    changed = [_Variant(1, plain)]
    if array.pair_axis is not None and array.role not in REAL_ARRAYS:
        changed.append(_Variant(2, plain.read_as(paired=not array.source.paired)))
    if len(array.axes) == 2:
        changed += [_Variant(cost + 1, form.flipped()) for cost, form in changed]
    for order in _all_orders(array, known):
        changed.append(_Variant(_REORDERING_COST, array.read_as(axes=order)))

    places = ANYWHERE if resolver.drop_axis == "auto" else (resolver.drop_axis, "none")
    variants = [_Variant(0, array), *changed]
    fitting = [variant for variant in variants if readings(variant.array, known, places)]
    return fitting[:_MOST_VARIANTS]


def _all_orders(array: Array, known: Sizes) -> Iterator[str]:
    """Yield every order of the array's axes and B, with and without F and R where they apply."""
    optional = [axis for axis in optional_axes(array.role) if axis != "B"]
    in_use = [axis for axis in optional if known.get(axis, 1) > 1]
    for count in range(len(in_use) + 1):
        for added in itertools.combinations(in_use, count):
            for order in itertools.permutations(["B", *added, *array.axes]):
                yield "".join(order)


def _describe_change(resolver: AxisResolver, arrays: list[Array]) -> str:
    """Say how ``arrays`` differ from the resolver's, and give the flags that read them so."""
    flipped = []
    newly_paired = False
    for old, new in zip(resolver.arrays, arrays, strict=True):
        if new.source.transposed and not old.source.transposed:
            flipped.append(new)
        if new.source.paired and not old.source.paired:
            newly_paired = True
    if any(array.role == "user_channel" for array in flipped):
        # A square direct link fits either way, so it is transposed along with the user_channel.
        arrays = [
            array.flipped()
            if array.role == "direct" and is_square(array, resolver.known)
            else array
            for array in arrays
        ]

    candidates = resolver.possible_fits(arrays)
    if len(candidates) > 1:
        hint = resolver.choices(arrays, candidates)
    else:
        hint = resolver.flags_for(arrays, candidates[0])
    if any(array.source.conjugated for array in flipped):
        return f"It fits as a conjugate transpose: {hint} ({_CONJUGATE_OR_NOT})"
    if newly_paired:
        return f"It fits as real and imaginary parts: {hint}"
    return f"It fits with its axes in another order: {hint}"


def _advise_ignoring(resolver: AxisResolver, suspects: list[Array]) -> str:
    """Suggest ignoring a variable that was read only because of its name, or return ""."""
    for array in suspects:
        rest = [other for other in resolver.arrays if other is not array]
        if array.role not in _IGNORABLE or array.role in resolver.sources or not rest:
            continue
        without = replace(resolver, arrays=rest, sources={**resolver.sources, array.role: None})
        if candidates := without.possible_fits():
            return f"If it is something else, ignore it: {without.flags_for(rest, candidates[0])}"
    return ""


def _hint_of_optional_axes(resolver: AxisResolver) -> str:
    """Return a message's ending if the arrays fit with subcarriers or receive antennas, or ""."""
    choices = {"F": _possible_subcarriers(resolver), "R": _possible_user_antennas(resolver)}
    attempts = [axis for axis in "FR" if resolver.known.get(axis, 1) == 1]
    if attempts == ["F", "R"]:
        attempts.append("FR")
    for axes in attempts:
        hints: list[str] = []
        for values in itertools.product(*[choices[axis] for axis in axes]):
            hints += _hints_with(resolver, dict(zip(axes, values, strict=True)))
        if hints:
            names = " and ".join(_OPTIONAL_AXIS_NAMES[axis] for axis in axes)
            return f" ; or, with {names}: {' ; '.join(hints[:MOST_LISTED])}"
    return ""


def _possible_subcarriers(resolver: AxisResolver) -> list[int]:
    """Return the axes' lengths, if some array has a fourth axis or a subscript f."""
    banded = [array for array in resolver.arrays if array.role in BANDED]
    if any(len(array.shape) > 3 or "f" in array.source.subscripts for array in banded):
        return resolver.sizes_in_file()
    return []


def _possible_user_antennas(resolver: AxisResolver) -> list[int]:
    """Return the values of R to try: each axis's length, and that length over the users."""
    if any(array.role == "phases" for array in resolver.arrays):  # it is a design, not a channel
        return []
    lengths = resolver.sizes_in_file()
    counts = set(lengths)
    if users := resolver.known.get("K"):
        counts |= {length // users for length in lengths if length > users}
    return sorted(counts - {1})


def _hints_with(resolver: AxisResolver, optional_sizes: Sizes) -> Iterator[str]:
    """Yield the flags for the first two fits under those sizes of F or R."""
    known = {**resolver.known, **optional_sizes}
    if "K" in known and "R" in optional_sizes:
        known["K"] *= optional_sizes["R"]
    trial = replace(resolver, known=known)
    settings = {OPTIONAL_SIZE_SETTINGS[axis]: size for axis, size in optional_sizes.items()}
    for fit in trial.possible_fits()[:2]:
        hint = flags(settings | trial.settings_for(trial.arrays, fit))
        yield f"for {sizes_in_words(fit)}, use {hint}"
