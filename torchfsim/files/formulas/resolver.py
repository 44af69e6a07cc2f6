"""Choose the one way to read a file's axes, or tell the user how to choose.

A *reading* gives each axis of one array a letter and a size, and a *fit* is a reading of every
array. The letters are B for drops, F subcarriers, U users, K the users' rows, M antennas and N
atoms. Every suggestion in a message is a complete set of flags that has been tested on the shapes.

The user names the arrays in a *formula*, such as ``Hd' + loss * Hr' * Theta * G``, or in a *map*,
such as ``feed=G``. A *factor*, here ``loss``, only scales a matrix. Axes are *spelled out* by
indices in a formula, as in ``G(:,:,b)``, and by letters in a map, as in ``feed=G:NMB``. A drop is
one channel draw, and listeners (E) are receivers that are not served.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torchfsim.errors import InputError
from torchfsim.files.formulas.ambiguities import ambiguities
from torchfsim.files.formulas.axes import ANYWHERE, EXACT, Array, Fit, Reading, Sizes
from torchfsim.files.formulas.mapping import LISTENERS, Source, Sources, flags, map_text
from torchfsim.files.formulas.matching import fits
from torchfsim.files.formulas.sizes import SIZE_SETTINGS, Settings, size_settings, sizes_in_words

MOST_LISTED = 6  # fits in one message


@dataclass(frozen=True)
class AxisResolver:
    """Assigns axes to a file's ``arrays``, given the sizes that are ``known`` from the settings."""

    arrays: list[Array]
    known: Sizes
    drop_axis: str  # auto, first, last or none
    sources: Sources  # the user's whole map
    formula: str = ""
    listener_formula: str = ""

    def possible_fits(self, arrays: list[Array] | None = None) -> list[Fit]:
        """Return the fits of the file's arrays, or of other ``arrays`` under the same settings."""
        return fits(self.arrays if arrays is None else arrays, self.known, self.drop_axis)

    def sizes_in_file(self) -> list[int]:
        """Return the distinct lengths above 1 of the arrays' axes."""
        return sorted({size for array in self.arrays for size in array.shape if size > 1})

    def choose(self, candidates: list[Fit]) -> Fit:
        """Return the only plausible fit, or raise an error that lists the choices."""
        candidates = self.plausible(candidates)
        if self.is_unambiguous(candidates):
            return candidates[0]
        choices = self.choices(self.arrays, candidates)
        message = f"the axes are ambiguous: {self.shapes_in_words()}; {choices}"
        if options := self._drop_axis_flags():
            message += f" ; or say where the drops are, with {' or '.join(options)}"
        raise InputError(message)

    def _drop_axis_flags(self) -> list[str]:
        """Return each value of ``--drop-axis`` that would leave only one fit."""
        if self.drop_axis != "auto":
            return []
        options = []
        for place in ANYWHERE:
            trial = replace(self, drop_axis=place)
            if trial.is_unambiguous(trial.possible_fits()):
                options.append(f"--drop-axis {place}")
        return options

    def plausible(self, candidates: list[Fit]) -> list[Fit]:
        implausible = self._implausible(candidates)
        return [fit for fit in candidates if fit not in implausible]

    def _implausible(self, candidates: list[Fit]) -> list[Fit]:
        """Return the fits with M = 1 < K, if a formula's only array also fits as K = 1 < M.

        One user of many antennas is likelier meant than many users of one antenna.
        """
        if not self.formula or len(self.arrays) != 1:
            return []
        one_antenna = [fit for fit in candidates if fit.size("M") == 1 < fit.size("K")]
        others = [fit for fit in candidates if fit not in one_antenna]
        if len(others) != 1:
            return []
        is_one_user = others[0].size("K") == 1 < others[0].size("M")
        return one_antenna if is_one_user else []

    def is_unambiguous(self, candidates: list[Fit]) -> bool:
        """Return whether there is one fit, whose drop axis cannot come from a formula's typo."""
        if len(candidates) != 1:
            return False
        matrices = []  # the readings of the formula's matrices that have drops
        for array, reading in zip(self.arrays, candidates[0], strict=True):
            if not array.in_formula or reading.drops <= 1:
                continue
            if not array.is_factor:
                matrices.append(reading)
            elif _may_be_one_per_receiver(array, reading):
                return False

        places = {reading.place for reading in matrices}
        if "first" in places and "last" in places:
            return False
        if not matrices or "K" in self.known or self.drop_axis != "auto":
            return True
        # If a transpose is missing, the users of an N × K matrix pass for drops of a 1 × N one.
        return any(reading.mismatch == EXACT or reading.place == "none" for reading in matrices)

    def assumptions(self) -> Iterator[str]:
        """Yield a note on each fit that was discarded, with the flags that select it."""
        for fit in self._implausible(self.possible_fits()):
            other = f"For {sizes_in_words(fit)}, use {self.flags_for(self.arrays, fit)}"
            yield f"{self.shapes_in_words()}, which is read as one user's drops. {other}"

    def warnings(self, fit: Fit) -> Iterator[str]:
        """Yield a warning for each way in which ``fit`` may not be what the user means."""
        for doubt in ambiguities(self.arrays, fit, self.known, self.drop_axis):
            other_flags = ""
            if doubt.fits:
                other_flags = self.flags_for(doubt.arrays, doubt.fits[0])
            elif doubt.subcarriers:
                other_flags = flags({"system.subcarriers": doubt.subcarriers})
            opening = f"If so, use {other_flags} and if not" if other_flags else "If that is right"
            yield f"{doubt.text}. {opening}, say so with {self.flags_for(self.arrays, fit)}"

    def shapes_in_words(self) -> str:
        return ", ".join(
            f"'{array.source.name}' is {list(array.variable.shape)}" for array in self.arrays
        )

    def choices(self, arrays: list[Array], candidates: list[Fit]) -> str:
        """List the ``candidates`` for a message, each with the flags that select it."""
        choices = [
            f"for {sizes_in_words(fit)}, use {self.flags_for(arrays, fit)}"
            for fit in candidates[:MOST_LISTED]
        ]
        if unlisted := len(candidates) - len(choices):
            choices.append(f"or spell out one of {unlisted} more readings likewise")
        return " ; ".join(choices)  # punctuation right after a flag would be copied with it

    def flags_for(self, arrays: list[Array], fit: Fit) -> str:
        return flags(self.settings_for(arrays, fit))

    def settings_for(self, arrays: list[Array], fit: Fit) -> Settings:
        """Return the fewest settings under which ``arrays`` are read as ``fit`` without warning."""
        # The first clarification that suffices is kept, or else the last, which is the fullest.
        for explicit, sizes in self._clarifications(arrays, fit):
            trial = replace(self, arrays=explicit, known={**self.known, **sizes})
            if trial._reads_only_as(fit):
                break

        mapped = {array.role: array.source for array in explicit if not array.in_formula}
        for_users = [array for array in explicit if array.role not in LISTENERS]
        for_listeners = [array for array in explicit if array.role in LISTENERS]
        texts = {
            "run.formula": self._rewritten(self.formula, for_users),
            "run.listener_formula": self._rewritten(self.listener_formula, for_listeners),
            "run.map": map_text({**self.sources, **mapped}),
        }
        settings = {key: text for key, text in texts.items() if text}
        return settings | size_settings({**sizes, "R": fit.size("R")})

    def _clarifications(self, arrays: list[Array], fit: Fit) -> Iterator[tuple[list[Array], Sizes]]:
        """Yield the arrays and further sizes with ever more of ``fit`` spelled out."""
        # A step spells out the arrays at some positions in the list, or gives the size of an axis.
        in_formula = {position for position, array in enumerate(arrays) if array.in_formula}
        steps: list[set[int] | set[str]] = [in_formula]
        steps += [{position} for position in range(len(arrays)) if position not in in_formula]
        steps += [{axis} for axis in SIZE_SETTINGS if axis in fit.sizes and axis not in self.known]
        for count in range(len(steps) + 1):
            for chosen_steps in itertools.combinations(steps, count):
                chosen = set(itertools.chain(*chosen_steps))
                explicit = [
                    _with_explicit_axes(array, fit[position]) if position in chosen else array
                    for position, array in enumerate(arrays)
                ]
                yield explicit, {axis: size for axis, size in fit.sizes.items() if axis in chosen}

    def _reads_only_as(self, fit: Fit) -> bool:
        """Return whether the arrays are read as ``fit``, with no question and no warning."""
        candidates = self.possible_fits()
        return (
            self.is_unambiguous(candidates)
            and candidates[0].nontrivial_axes() == fit.nontrivial_axes()
            and not any(ambiguities(self.arrays, candidates[0], self.known, self.drop_axis))
        )

    def _rewritten(self, formula: str, arrays: list[Array]) -> str:
        """Return ``formula`` with new indices on those ``arrays`` that have been spelled out."""
        changed = {
            array.span: array.source for array in arrays if array.span and array not in self.arrays
        }
        for start, end in sorted(changed, reverse=True):  # so that the other spans stay valid
            formula = formula[:start] + _as_in_a_formula(changed[start, end]) + formula[end:]
        return formula


def _may_be_one_per_receiver(factor: Array, reading: Reading) -> bool:
    """Return whether a factor with a number for each drop may have one for each receiver.

    The user may have written ``loss * H`` for ``diag(loss) * H``.
    """
    if factor.factor_axes != ("",) or reading.place == "none":
        return False
    receiver_axes = "KUE" if factor.axes[0] == "E" else "KU"
    return any(reading.sizes.get(axis) == reading.drops for axis in receiver_axes)


def _as_in_a_formula(source: Source) -> str:
    """Write a variable with its indices, as in ``H{b}(:,k)``, or NumPy's ``H[b,...]``."""
    text = source.name
    if source.cells:
        text += "{" + ",".join(source.cells) + "}"
    subscripts = ",".join(source.subscripts)
    if "..." in subscripts:
        return f"{text}[{subscripts}]"
    return f"{text}({subscripts})" if subscripts else text


def _with_explicit_axes(array: Array, reading: Reading) -> Array:
    """Return ``array`` with its axes stated: by letters in a map, by indices in a formula."""
    if not array.in_formula:
        return array.read_as(axes=reading.letters)
    standard_name = {index: axis.replace("U", "K").lower() for index, axis in reading.indexed_axes}
    subscripts = [standard_name.get(index, index) for index in array.source.subscripts]
    if not subscripts and math.prod(array.cell_shape) > 1:
        subscripts = _subscripts_for(array, reading)
    first_cell_axis = len(reading.order) - array.variable.cell_axes
    cells = reading.letters[first_cell_axis:].lower()
    return array.read_as(subscripts=tuple(subscripts), cells=tuple(cells))


def _subscripts_for(array: Array, reading: Reading) -> list[str]:
    """Return subscripts that state ``reading``: b for drops, f for subcarriers, else a colon."""
    shape = array.cell_shape
    long_axes = iter(reading.nontrivial_order)
    letters = [next(long_axes) if size > 1 else "1" for size in shape]
    subscripts = [letter.lower() if letter in "BF" else ":" for letter in letters]

    # With a single drop, one of the axes of length 1 may be the drop axis.
    has_spare_colon = subscripts.count(":") > len(array.axes)
    if "f" in subscripts and "B" in reading.order and reading.drops == 1:
        ones = [position for position, size in enumerate(shape) if size == 1]
        if ones and (has_spare_colon or reading.mismatch > EXACT):
            is_last = reading.order.find("B") > 1
            subscripts[ones[-1] if is_last else ones[0]] = "b"
    elif "b" not in subscripts and has_spare_colon:
        is_last = reading.order[0] != "B" and shape[-1] == 1
        subscripts[-1 if is_last else 0] = "b"

    if len(subscripts) == 1:  # only NumPy has arrays of one axis
        subscripts.append("...")
    return subscripts
