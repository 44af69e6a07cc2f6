"""What to tell a user whose arrays fit no reading, or several, or one that may not be meant.

Every hint is a whole ``--map`` that has been tried on the shapes.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torchfsim.errors import InputError
from torchfsim.files.axes import (
    ANYWHERE,
    Array,
    Fit,
    fits,
    readings,
)
from torchfsim.files.doubts import doubts, is_square
from torchfsim.files.mapping import REAL_ARRAYS, Sources, flag

_SETTING = {
    "K": "system.users",
    "M": "system.antennas",
    "N": "surface.columns × surface.rows",
    "L": "surface.layers",
}
_CONJUGATE_OR_NOT = (
    "^H also conjugates, as Hr' does in the usual Hd' + Hr'·Θ·G; write ^T only if your formula has "
    "the plain transpose Hr.' there. The wrong one gives designs that are poor in your formula"
)


@dataclass(frozen=True)
class Layout:
    """The arrays of a file, and all that is known about their axes."""

    arrays: list[Array]
    known: Mapping[str, int]
    drop_axis: str
    sources: Sources  # the user's whole map

    def resolve(self) -> Fit:
        """The one reading of all arrays."""
        found = fits(self.arrays, self.known, self.drop_axis)
        if len(found) != 1:
            raise InputError(self._ambiguity(*found[:2]) if found else self._misfit())
        return found[0]

    def settled(self, arrays: list[Array], fit: Fit) -> Sources:
        """A map that reads ``arrays`` as ``fit`` without a doubt, stating the fewest axes."""
        stated = [a.read_as(axes=reading.order) for a, reading in zip(arrays, fit, strict=True)]
        wanted = [[reading.meaning() for reading in fit]]
        for choice in sorted(itertools.product((0, 1), repeat=len(arrays)), key=sum):
            trial = [pair[n] for n, *pair in zip(choice, arrays, stated, strict=True)]
            found = fits(trial, self.known, self.drop_axis)
            same = [[reading.meaning() for reading in each] for each in found] == wanted
            if same and not any(doubts(trial, found[0], self.known, self.drop_axis)):
                break
        return {**self.sources, **{array.ours: array.source for array in trial}}

    def _hint(self, arrays: list[Array], fit: Fit) -> str:
        return flag(self.settled(arrays, fit))

    def _ambiguity(self, first: Fit, second: Fit) -> str:
        array, one, other = next(
            row
            for row in zip(self.arrays, first, second, strict=True)
            if row[1].meaning() != row[2].meaning()
        )
        options = [
            f"--drop-axis {place}"
            for place in ANYWHERE
            if self.drop_axis == "auto" and len(fits(self.arrays, self.known, place)) == 1
        ]
        return (
            f"the axes are ambiguous. {array}, which fits both {one} and {other}. For the "
            f"first, use {self._hint(self.arrays, first)} and for the second "
            f"{self._hint(self.arrays, second)}"
            + (f" or say where the drops are, with {' or '.join(options)}" if options else "")
        )

    def _variants(self, array: Array) -> list[tuple[int, Array]]:
        """Other ways to read one array that fit its shape, with how far-fetched each is."""
        plain = array.read_as(axes=None)
        forms = [(0, array), (1, plain)]
        if array.pair_axis is not None and array.ours not in REAL_ARRAYS:
            forms.append((2, plain.read_as(paired=not array.source.paired)))
        if len(array.axes) == 2:
            forms += [(cost + 1, form.flipped()) for cost, form in forms[1:]]
        orders = map("".join, itertools.permutations("B" + array.axes))
        forms += [(9, array.read_as(axes=order)) for order in orders]
        places = ANYWHERE if self.drop_axis == "auto" else (self.drop_axis, "none")
        return [form for form in forms if any(readings(form[1], self.known, places))][:6]

    def _misfit(self) -> str:
        odd = [a for a in self.arrays if not fits([a], self.known, self.drop_axis)]
        if odd:
            array = odd[0]
            sizes = ", ".join(
                f"{a} = {self.known[a]} ({_SETTING[a]})" for a in array.axes if a in _SETTING
            )
            fault = f"{array}, but {array.ours} must be [B, {', '.join(array.axes)}]"
            fault += f" with {sizes}" if sizes else ""
        else:
            shapes = ", ".join(f"'{a.source.name}' {list(a.variable.shape)}" for a in self.arrays)
            fault = f"the arrays do not agree on the number of drops or of plane waves: {shapes}"
        choices = itertools.product(*map(self._variants, self.arrays))
        for choice in sorted(choices, key=lambda choice: sum(cost for cost, _ in choice)):
            arrays = [array for _, array in choice]
            if fits(arrays, self.known, self.drop_axis):
                return f"{fault}. {self._repair(arrays)}"
        for array in odd or self.arrays:
            rest = [other for other in self.arrays if other is not array]
            if array.ours in ("weights", "direct") and array.ours not in self.sources and rest:
                without = Layout(
                    rest, self.known, self.drop_axis, {**self.sources, array.ours: None}
                )
                for fit in fits(rest, self.known, self.drop_axis)[:1]:
                    return (
                        f"{fault}. If it is something else, ignore it: {without._hint(rest, fit)}"
                    )
        return f"{fault}. Change the settings; 'torchfsim inspect' suggests some for a file"

    def _repair(self, arrays: list[Array]) -> str:
        pairs = list(zip(self.arrays, arrays, strict=True))
        turned = [new for old, new in pairs if new.source.transposed > old.source.transposed]
        if any(array.ours == "user_channel" for array in turned):  # users lie the same way in both
            arrays = [
                a.flipped() if a.ours == "direct" and is_square(a, self.known) else a
                for a in arrays
            ]
        hint = self._hint(arrays, fits(arrays, self.known, self.drop_axis)[0])
        if any(array.source.conjugated for array in turned):
            return f"It fits as a conjugate transpose: {hint} ({_CONJUGATE_OR_NOT})"
        if any(new.source.paired > old.source.paired for old, new in pairs):
            return f"It fits as real and imaginary parts: {hint}"
        return f"It fits with its axes in another order: {hint}"

    def warnings(self, fit: Fit) -> Iterator[str]:
        """One for each way in which ``fit`` may not be what the user means."""
        for text, arrays, others in doubts(self.arrays, fit, self.known, self.drop_axis):
            other = (
                f"If so, use {self._hint(arrays, others[0])} and if not"
                if others
                else "If that is right"
            )
            yield f"{text}. {other}, say so with {self._hint(self.arrays, fit)}"
