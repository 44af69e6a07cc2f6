"""From a formula or a map to the variables that are read, and from those to our arrays."""

import contextlib
import logging
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from torchfsim.config import Run
from torchfsim.errors import InputError, warn
from torchfsim.files.advice import Layout
from torchfsim.files.axes import Array, Fit, Reading, size_of
from torchfsim.files.exports import EXPORT_MARK, EXPORT_VERSION
from torchfsim.files.formula import Span
from torchfsim.files.links import DIRECT, Formula, computed
from torchfsim.files.mapping import (
    KNOWN_AXES,
    REAL_ARRAYS,
    Source,
    Sources,
    flag,
    mapped_links,
    parse_map,
)
from torchfsim.files.variables import MAX_ELEMENTS
from torchfsim.files.workspace import Workspace

log = logging.getLogger(__name__)
UNCHOSEN = "?"  # the formula that inspect writes if the user has to choose


def sources_in(files: Workspace, text: str) -> Sources:
    """The map in ``text``. An export brings its own."""
    if EXPORT_MARK not in files:
        return parse_map(text, files)
    if (version := files.read(EXPORT_MARK).max()) > EXPORT_VERSION:
        raise InputError(f"{files} has export format {version:g}; upgrade torchfsim to read it")
    ignored = {name for name, source in parse_map(text).items() if source is None}
    return {
        name: Source(name, axes="B" + axes) if name in files and name not in ignored else None
        for name, axes in KNOWN_AXES.items()
    }


class Plan:
    """How the ``wanted`` arrays come out of the files. Making one looks at headers only."""

    def __init__(
        self, files: Workspace, run: Run, known: Mapping[str, int], wanted: Iterable[str]
    ) -> None:
        self.files, self.formula = files, None
        sources, wanted, arrays = sources_in(files, run.map), list(wanted), []
        text = run.formula if DIRECT in wanted else ""
        if text == UNCHOSEN and mapped_links(sources):
            text = ""
        elif text and EXPORT_MARK in files:
            text = ""
            warn(f"{files} is an export, with our own names, so the formula is not used")
        elif text:
            with self._naming_the_files():
                self.formula = _formula(text, files, sources)
            arrays, wanted = self.formula.arrays, ["weights"]
        arrays = arrays + _mapped(files, sources, wanted, arrays)
        for array in arrays:
            if array.source.paired and array.pair_axis is None:
                raise InputError(
                    f"{files}: complex({array.source.name}) needs a real array whose first or "
                    "last axis is 2"
                )
        self.layout = Layout(arrays, known, run.drop_axis, sources, text)

    @contextlib.contextmanager
    def _naming_the_files(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            named = str(error).startswith(str(self.files))
            raise InputError(str(error) if named else f"{self.files}: {error}") from None

    def fits(self) -> list[Fit]:
        with self._naming_the_files():
            return self.layout.fits()

    def resolve(self) -> Fit:
        with self._naming_the_files():
            _check_padding(self.layout.arrays)
            return self.layout.resolve()

    def read(self) -> dict[str, np.ndarray]:
        """By our names, drop axis first."""
        files, fit = self.files, self.resolve()
        for doubt in self.layout.warnings(fit):
            warn(f"{files}: {doubt}")
        links = self.formula.links if self.formula else {}
        for ours in links:
            if math.prod(size_of(fit, axis) for axis in "B" + KNOWN_AXES[ours]) > MAX_ELEMENTS:
                raise InputError(
                    f"{files}: {ours} would pass the limit of {MAX_ELEMENTS:,} elements; split "
                    "the drops over several runs"
                )
        if links:
            log.info(f"{'formula':<14} {' '.join(self.layout.formula.split())}")
        parts: dict[str, dict[Span | None, np.ndarray]] = {}
        for array, reading in zip(self.layout.arrays, fit, strict=True):
            values = array.arrange(files.read(array.source.name), reading)
            if array.ours in REAL_ARRAYS and np.iscomplexobj(values):
                if np.any(values.imag):
                    unit = " (angles in radians)" if array.ours == "phases" else ""
                    raise InputError(f"{files}: {array.ours} must be real{unit}, but it is complex")
                values = values.real.copy()
            log.info(_described(array, reading, values))
            parts.setdefault(array.ours, {})[array.span] = values
        with np.errstate(all="ignore"):  # what is not finite is reported for each drop
            return {
                ours: computed(links[ours], found) if ours in links else found[None]
                for ours, found in parts.items()
            }


def _formula(text: str, files: Workspace, sources: Sources) -> Formula:
    if text == UNCHOSEN:
        raise InputError(
            "its names and shapes do not settle how to read it. Put your channel formula in place "
            f'of formula = "{UNCHOSEN}" in the settings file, which lists those that fit, or give '
            "it with --formula"
        )
    for ours in mapped_links(sources):
        raise InputError(f"the formula gives the whole channel, so take {ours} out of the map")
    return Formula(text, files)


def _mapped(
    files: Workspace, sources: Sources, wanted: list[str], others: list[Array]
) -> list[Array]:
    """Those of the ``wanted`` arrays that are mapped, or that the files hold by our names."""
    used = [*sources.values(), *(array.source for array in others)]
    taken, arrays = {source.name for source in used if source}, []
    for ours in wanted:
        source = sources.get(ours, Source(ours) if ours not in taken and ours in files else None)
        try:
            arrays += [Array(ours, source, files.numeric(source.name))] if source else []
        except InputError as error:
            if ours in sources or ours not in ("weights", "direct", "feed"):
                raise
            raise InputError(
                f"{error}. To ignore it, use {flag({**sources, ours: None})}"
            ) from None
    return arrays


def _check_padding(arrays: list[Array]) -> None:
    """Only path lists may differ from drop to drop, and the two must then differ alike."""
    paths = {
        array.ours: [size / sum(array.variable.cell_sizes) for size in array.variable.cell_sizes]
        for array in arrays
        if "P" in array.axes
    }
    for array in arrays:
        if array.variable.cell_sizes and "P" not in array.axes:
            raise InputError(f"the cells of '{array.source.name}' differ in size")
    if len(paths) == 2 and paths["directions"] != paths["gains"]:
        raise InputError(
            "the ragged path lists differ between directions and gains; a drop's cells must be "
            "[P, 3] and [K, P] with one P. For paths of each user, use torchfsim.plane_waves"
        )


def _described(array: Array, reading: Reading, values: np.ndarray) -> str:
    source, shape = array.source, " × ".join(map(str, array.variable.shape))
    if array.frames and values.size == 1:
        return f"{array.ours:<14} {source.name} = {values.item():g}"
    notes = [f"{reading.drops} drops" if reading.drops > 1 else "one for all drops"]
    if array.ours not in REAL_ARRAYS and (array.variable.is_complex or not array.span):
        notes.append("conjugated" if source.conjugated else "not conjugated")
    if array.variable.cell_sizes:
        notes.append("padded with empty paths")
    name = f"factor {source.name}" if array.frames else source
    return f"{array.ours:<14} {name}: {shape} read as {reading}, {', '.join(notes)}"
