"""Choose the one reading of a file's axes, or explain why there are none or several.

Every suggestion in a message is a complete set of flags that has been tested on the shapes.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchfsim.errors import InputError
from torchfsim.files.formulas import mapping
from torchfsim.files.formulas.ambiguities import ambiguities, is_square
from torchfsim.files.formulas.axes import ANYWHERE, EXACT, Array, Fit, Reading
from torchfsim.files.formulas.mapping import LISTENERS, Sources, flags
from torchfsim.files.formulas.matching import fits, readings
from torchfsim.files.formulas.parser import formula_error, listener_message

Settings = dict[str, Any]  # dotted
SIZE_SETTINGS = {"K": "system.users", "M": "system.antennas"}
_SETTING = SIZE_SETTINGS | {"N": "surface.columns × surface.rows", "L": "surface.layers"}
_SETTING |= {"F": "system.subcarriers", "E": "system.listeners"}
_FEATURES = {"F": "system.subcarriers", "R": "system.user_antennas"}
_IGNORABLE = ("weights", "direct", "delays", *LISTENERS)
_MOST_LISTED = 6  # readings in one message
_CONJUGATE_OR_NOT = (
    "^H also conjugates, as Hr' does in the usual Hd' + Hr'·Θ·G; write ^T only if your formula has "
    "the plain transpose Hr.' there. The wrong one gives designs that are poor in your formula"
)


def _by_user(sizes: Mapping[str, int]) -> dict[str, int]:
    """Return ``sizes`` with K counting users, as the settings do, instead of their rows."""
    return {**sizes, **({"K": sizes["K"] // sizes.get("R", 1)} if "K" in sizes else {})}


def size_settings(sizes: Mapping[str, int]) -> Settings:
    """Return the settings for K, M and N, with the atoms in the squarest grid."""
    sizes = _by_user(sizes)
    settings = {key: sizes[axis] for axis, key in SIZE_SETTINGS.items() if axis in sizes}
    if atoms := sizes.get("N"):
        rows = max(n for n in range(1, math.isqrt(atoms) + 1) if atoms % n == 0)
        settings |= {"surface.columns": atoms // rows, "surface.rows": rows}
    return settings


def sizes_in_words(fit: Fit) -> str:
    drops, sizes = fit.size("B"), _by_user(fit[-1].sizes)
    shown = [axis for axis in "KRMNLFE" if sizes.get(axis, 0) > (axis in _FEATURES)]
    words = [f"{axis} = {sizes[axis]}" for axis in shown]
    return ", ".join([*words, f"{drops} drop{'s' * (drops > 1)}"])


def _with_explicit_axes(array: Array, reading: Reading) -> Array:
    """Return ``array`` with its axes stated: by letters in a map, by subscripts in a formula."""
    source, cells = array.source, array.variable.cell_axes
    if not array.span:
        return array.read_as(axes=reading.letters)
    letters = {name: axis.replace("U", "K").lower() for name, axis in reading.counts}
    subscripts = [letters.get(index, index) for index in source.subscripts]
    if not subscripts and math.prod(array.cell_shape) > 1:
        names = ({"B": "b", "F": "f"}.get(axis, ":") for axis, _ in reading.nontrivial_axes())
        subscripts = [next(names) if size > 1 else ":" for size in array.cell_shape]
        if "f" in subscripts and "B" in reading.order and reading.drops == 1:
            ones = [at for at, size in enumerate(array.cell_shape) if size == 1]
            if ones and (subscripts.count(":") > len(array.axes) or reading.mismatch > EXACT):
                subscripts[ones[-1 if reading.order.find("B") > 1 else 0]] = "b"
        elif "b" not in subscripts and subscripts.count(":") > len(array.axes):  # a drop axis of 1
            subscripts[-(reading.order[0] != "B" and array.cell_shape[-1] == 1)] = "b"
        subscripts += ["..."] * (len(subscripts) == 1)
    outer = reading.letters[len(reading.order) - cells :]
    return array.read_as(subscripts=tuple(subscripts), cells=tuple(outer.lower()))


@dataclass(frozen=True)
class AxisResolver:
    """Assigns axes to a file's ``arrays``, given the ``known`` sizes."""

    arrays: list[Array]
    known: Mapping[str, int]
    drop_axis: str
    sources: Sources  # the user's whole map
    formula: str = ""
    listener_formula: str = ""

    def possible_fits(self, arrays: list[Array] | None = None) -> list[Fit]:
        """Return the fits of the file's arrays, or of other ``arrays`` under the same settings."""
        return fits(self.arrays if arrays is None else arrays, self.known, self.drop_axis)

    def fits(self) -> list[Fit]:
        """Return the possible fits, or raise an error that explains why there are none."""
        found = self.possible_fits()
        if not found:
            raise InputError(self._explain_no_fit() + self._feature_hint())
        return found

    def sizes_in_file(self) -> list[int]:
        return sorted({size for array in self.arrays for size in array.shape if size > 1})

    def _feature_hint(self) -> str:
        """Return a message's ending if the arrays fit with subcarriers or receive antennas."""
        sizes, users = self.sizes_in_file(), self.known.get("K")
        banded = [array for array in self.arrays if array.role in mapping.BANDED]
        deep = any(len(a.shape) > 3 or "f" in a.source.subscripts for a in banded)
        options: dict[str, list[int]] = {"F": sizes if deep else [], "R": []}
        if not any(array.role == "phases" for array in self.arrays):
            quotients = [n // users for n in sizes if users and n > users]
            options["R"] = sorted({*sizes, *quotients} - {1})
        unset = [axis for axis in _FEATURES if self.known.get(axis, 1) == 1]
        for axes in (*unset, *["FR"] * (len(unset) == 2)):
            hints = []
            for values in itertools.product(*(options[axis] for axis in axes)):
                more = dict(zip(axes, values, strict=True))
                rows = {"K": users * more["R"]} if users and "R" in more else {}
                wider = replace(self, known={**self.known, **more, **rows})
                settings = {_FEATURES[axis]: size for axis, size in more.items()}
                hints += [
                    f"for {sizes_in_words(fit)}, use "
                    + flags(settings | wider.settings_for(self.arrays, fit))
                    for fit in fits(self.arrays, wider.known, self.drop_axis)[:2]
                ]
            if hints:
                what = " and ".join({"F": "subcarriers", "R": "receive antennas"}[a] for a in axes)
                return f" ; or, with {what}: {' ; '.join(hints[:_MOST_LISTED])}"
        return ""

    def preferred(self, found: list[Fit]) -> list[Fit]:
        return [fit for fit in found if fit not in self._implausible(found)]

    def _implausible(self, found: list[Fit]) -> list[Fit]:
        """Return the fits with M = 1 < K, if a formula's only array also fits as K = 1 < M."""
        odd = [fit for fit in found if fit.size("M") == 1 < fit.size("K")]
        rest = [fit for fit in found if fit not in odd]
        alone = bool(self.formula) and len(self.arrays) == 1 and len(rest) == 1
        return odd if alone and rest[0].size("K") == 1 < rest[0].size("M") else []

    def assumptions(self) -> Iterator[str]:
        """Yield a note on each fit that was discarded, with the flags that select it."""
        for fit in self._implausible(self.possible_fits()):
            other = f"For {sizes_in_words(fit)}, use {self._hint(self.arrays, fit)}"
            yield f"{self._shapes()}, which is read as one user's drops. {other}"

    def resolve(self) -> Fit:
        """Return the only fit, or raise an error that lists the choices."""
        found = self.preferred(self.fits())
        if self.is_unambiguous(found):
            return found[0]
        places = ANYWHERE if self.drop_axis == "auto" else ()
        trials = [replace(self, drop_axis=place) for place in places]
        settled = [trial for trial in trials if trial.is_unambiguous(trial.possible_fits())]
        options = [f"--drop-axis {trial.drop_axis}" for trial in settled]
        raise InputError(
            f"the axes are ambiguous: {self._shapes()}; {self._choices(self.arrays, found)}"
            + (f" ; or say where the drops are, with {' or '.join(options)}" if options else "")
        )

    def is_unambiguous(self, found: list[Fit]) -> bool:
        """Return whether there is one fit, whose drop axis cannot come from a formula's typo."""
        if len(found) != 1:
            return False
        every = zip(self.arrays, found[0], strict=True)
        pairs = [(a, r) for a, r in every if a.span and r.drops > 1]
        mixed = {r.place for a, r in pairs if not a.factor_axes} >= {"first", "last"}
        # The users may pass for drops: in matrices that lack a transpose, or in a factor under *.
        squeezed = [r.mismatch > EXACT and r.place != "none" for a, r in pairs if not a.factor_axes]
        unchecked = "K" not in self.known and self.drop_axis == "auto" and set(squeezed) == {True}
        factor = any(
            a.factor_axes == ("",)
            and r.place != "none"
            and r.drops in map(r.sizes.get, "KU" + a.axes[0].strip("N"))
            for a, r in pairs
        )
        return not (mixed or unchecked or factor)

    def settings_for(self, arrays: list[Array], fit: Fit) -> Settings:
        """Return the fewest settings under which ``arrays`` are read as ``fit`` without warning."""
        # Each step spells out some arrays' axes, or gives a size.
        named = {at for at, array in enumerate(arrays) if array.span}
        steps: list[set[Any]] = [named, *({at} for at in range(len(arrays)) if at not in named)]
        steps += [{axis} for axis in SIZE_SETTINGS if axis in fit[-1].sizes.keys() - self.known]
        for choice in sorted(itertools.product((1, 0), repeat=len(steps)), key=sum):
            taken = set().union(*itertools.compress(steps, choice))
            trial = [
                _with_explicit_axes(a, fit[at]) if at in taken else a for at, a in enumerate(arrays)
            ]
            sizes = {axis: size for axis, size in fit[-1].sizes.items() if axis in taken}
            known = {**self.known, **sizes}
            found = fits(trial, known, self.drop_axis)
            if (
                [each.nontrivial_axes() for each in found] == [fit.nontrivial_axes()]
                and replace(self, arrays=trial, known=known).is_unambiguous(found)
                and not any(ambiguities(trial, found[0], known, self.drop_axis))
            ):
                break
        sources = {**self.sources, **{a.role: a.source for a in trial if not a.span}}
        texts = {
            "run.formula": self._rewritten_formula(trial, listeners=False),
            "run.listener_formula": self._rewritten_formula(trial, listeners=True),
            "run.map": mapping.map_text(sources),
        }
        sizes["R"] = fit.size("R")
        return {key: text for key, text in texts.items() if text} | size_settings(sizes)

    def _rewritten_formula(self, arrays: list[Array], listeners: bool) -> str:
        text = self.listener_formula if listeners else self.formula
        arrays = [array for array in arrays if (array.role in LISTENERS) == listeners]
        changed = {a.span: a.source for a in arrays if a.span and a not in self.arrays}
        for (start, end), source in sorted(changed.items(), key=lambda item: -item[0][0]):
            cells, indices = ",".join(source.cells), ",".join(source.subscripts)
            indices = f"[{indices}]" if "..." in indices else indices and f"({indices})"
            text = f"{text[:start]}{source.name}{cells and f'{{{cells}}}'}{indices}{text[end:]}"
        return text

    def _hint(self, arrays: list[Array], fit: Fit) -> str:
        return flags(self.settings_for(arrays, fit))

    def _choices(self, arrays: list[Array], found: list[Fit]) -> str:
        listed = found[:_MOST_LISTED]
        choices = [f"for {sizes_in_words(fit)}, use {self._hint(arrays, fit)}" for fit in listed]
        if left := len(found) - len(listed):
            choices.append(f"or spell out one of {left} more readings likewise")
        return " ; ".join(choices)  # punctuation right after a flag would be copied with it

    def _shapes(self) -> str:
        return ", ".join(f"'{a.source.name}' is {list(a.variable.shape)}" for a in self.arrays)

    def _variants(self, array: Array) -> list[tuple[int, Array]]:
        """Return other forms of ``array`` that fit its shape, each with a cost (low is likely)."""
        if array.span or ("K" not in self.known and array.role != "weights"):  # too many would fit
            return [(0, array)]
        plain = array.read_as(axes=None)
        forms = [(0, array), (1, plain)]
        if array.pair_axis is not None and array.role not in mapping.REAL_ARRAYS:
            forms.append((2, plain.read_as(paired=not array.source.paired)))
        if len(array.axes) == 2:
            forms += [(cost + 1, form.flipped()) for cost, form in forms[1:]]
        optional = mapping.optional_axes(array.role)
        more = [axis for axis in optional if axis == "B" or self.known.get(axis, 1) > 1]
        orders = [
            "".join(order)
            for count in range(len(more))
            for others in itertools.combinations(more[1:], count)
            for order in itertools.permutations(["B", *others, *array.axes])
        ]
        forms += [(9, array.read_as(axes=order)) for order in orders]
        places = ANYWHERE if self.drop_axis == "auto" else (self.drop_axis, "none")
        return [form for form in forms if any(readings(form[1], self.known, places))][:6]

    def _explain_formula(self, arrays: list[Array]) -> str:
        kept = {axis: size for axis, size in self.known.items() if axis in _FEATURES}
        free, known = replace(self, arrays=arrays, known=kept), _by_user(self.known)
        if found := fits(arrays, kept, self.drop_axis):
            wanted = ", ".join(f"{a} = {known[a]}" for a in "KMNE" if a in known)
            return f"the settings have {wanted}, which the formula does not fit. " + ". ".join(
                f"For {sizes_in_words(fit)}, use "
                + flags(free.settings_for(arrays, fit) | self._all_sizes(fit))
                for fit in found[:_MOST_LISTED]
            )
        at = next(n for n in range(len(arrays)) if not fits(arrays[: n + 1], kept, self.drop_axis))

        def needs(array: Array) -> str:
            axes = (array.factor_axes or [array.axes])[0][:: -1 if array.source.transposed else 1]
            return f"{array} and must be {' × '.join(axes) or 'one number'} in each drop"

        others = f", while {', and '.join(map(needs, arrays[:at]))}" if at else ""
        drops = "" if self.drop_axis == "auto" else f", with --drop-axis {self.drop_axis}"
        used = [f"{_FEATURES[axis]} = {size}" for axis, size in kept.items() if size > 1]
        drops += f", at {' and '.join(used)}" if used else ""
        reason = f"{needs(arrays[at])}{others}{drops}. Check the transposes and subscripts"
        span = arrays[at].span or (0, 0)
        if arrays[at].role in LISTENERS:
            return listener_message(formula_error(self.listener_formula, span, reason))
        return str(formula_error(self.formula, span, reason))

    def _all_sizes(self, fit: Fit) -> Settings:
        listeners = {_SETTING["E"]: fit.size("E")} if "E" in self.known else {}
        return size_settings(fit[-1].sizes) | listeners

    def _required_shape(self, array: Array) -> str:
        """Describe the shape that the settings require of ``array``."""
        axes, names = ["B", *"F" * array.is_banded(self.known), *array.axes], dict(_SETTING)
        sizes, shown = _by_user(self.known), {axis: axis for axis in axes}
        if self.known.get("R", 1) > 1 and array.role != "weights":
            letter, key = ("D", "streams") if array.role == "precoder" else ("R", "user_antennas")
            sizes, shown["K"] = dict(self.known), f"K·{letter}"
            names["K"] += f" × system.{key}"
        text = f"{array.role} must be [{', '.join(shown[axis] for axis in axes)}]"
        given = [f"{shown[a]} = {sizes[a]} ({names[a]})" for a in axes if a in names and a in sizes]
        return f"{text} with {', '.join(given)}" if given else text

    def _explain_no_fit(self) -> str:
        named = [array for array in self.arrays if array.span]
        if named and not self.possible_fits(named):
            return self._explain_formula(named)
        odd = [a for a in self.arrays if not self.possible_fits([a])]
        cause = f"the arrays do not agree on the number of drops or other sizes: {self._shapes()}"
        if odd:
            cause = f"{odd[0]}, but {self._required_shape(odd[0])}"
        choices = itertools.product(*map(self._variants, self.arrays))
        for choice in sorted(choices, key=lambda choice: sum(cost for cost, _ in choice)):
            arrays = [array for _, array in choice]
            if self.possible_fits(arrays):
                return f"{cause}. {self._describe_fix(arrays)}"
        for array in odd or self.arrays:
            rest = [other for other in self.arrays if other is not array]
            if array.role in _IGNORABLE and array.role not in self.sources and rest:
                without = replace(self, arrays=rest, sources={**self.sources, array.role: None})
                for fit in self.possible_fits(rest)[:1]:
                    hint = without._hint(rest, fit)
                    return f"{cause}. If it is something else, ignore it: {hint}"
        return f"{cause}. Change the settings or the map; 'torchfsim inspect FILE' lists readings"

    def _describe_fix(self, arrays: list[Array]) -> str:
        pairs = list(zip(self.arrays, arrays, strict=True))
        flipped = [new for old, new in pairs if new.source.transposed > old.source.transposed]
        if any(a.role == "user_channel" for a in flipped):  # direct has its users on the same axis
            square = [a for a in arrays if a.role == "direct" and is_square(a, self.known)]
            arrays = [array.flipped() if array in square else array for array in arrays]
        found = self.possible_fits(arrays)
        hint = self._choices(arrays, found) if found[1:] else self._hint(arrays, found[0])
        if any(array.source.conjugated for array in flipped):
            return f"It fits as a conjugate transpose: {hint} ({_CONJUGATE_OR_NOT})"
        if any(new.source.paired > old.source.paired for old, new in pairs):
            return f"It fits as real and imaginary parts: {hint}"
        return f"It fits with its axes in another order: {hint}"

    def warnings(self, fit: Fit) -> Iterator[str]:
        """Yield a warning for each way in which ``fit`` may not be what the user means."""
        for text, arrays, others, band in ambiguities(self.arrays, fit, self.known, self.drop_axis):
            hint = flags({_SETTING["F"]: band}) if band else ""
            hint = self._hint(arrays, others[0]) if others else hint
            other = f"If so, use {hint} and if not" if hint else "If that is right"
            yield f"{text}. {other}, say so with {self._hint(self.arrays, fit)}"
