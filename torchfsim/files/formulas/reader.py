"""Read the variables that a formula or a map names, and compute torchfsim's arrays from them."""

import contextlib
import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from torchfsim.config.run import RunSettings
from torchfsim.errors import InputError, warn
from torchfsim.files.containers.variables import MAX_ELEMENTS
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formats.exports import EXPORT_MARK, EXPORT_VERSION, exported_axes
from torchfsim.files.formulas import mapping
from torchfsim.files.formulas.axes import EXACT, Array, Fit, Reading
from torchfsim.files.formulas.formula import DIRECT, FEED, USER_CHANNEL, Formula, evaluate_term
from torchfsim.files.formulas.mapping import KNOWN_AXES, LISTENERS, REAL_ARRAYS, Source, Sources
from torchfsim.files.formulas.matching import fits
from torchfsim.files.formulas.parser import Span, Term, listener_message
from torchfsim.files.formulas.resolver import AxisResolver

log = logging.getLogger(__name__)
UNCHOSEN = "?"  # the formula that inspect writes if the user has to choose


def sources_in(files: Workspace, text: str) -> Sources:
    """Return the parsed map ``text``, or the fixed map of an export."""
    if EXPORT_MARK not in files:
        return mapping.parse_map(text, files)
    if (version := files.read(EXPORT_MARK).max()) > EXPORT_VERSION:
        raise InputError(f"{files} has export format {version:g}; upgrade torchfsim to read it")
    ignored = {name for name, source in mapping.parse_map(text).items() if source is None}
    used = [name for name in KNOWN_AXES if name in files and name not in ignored]
    stated = {name: Source(name, axes=exported_axes(files, name)) for name in used}
    return {name: stated.get(name) for name in KNOWN_AXES}


class ArrayReader:
    """Reads the ``wanted`` arrays from ``files``. Only ``read`` loads more than headers."""

    def __init__(
        self,
        files: Workspace,
        run: RunSettings,
        known: Mapping[str, int],
        wanted: Iterable[str],
        spherical: bool = False,
    ) -> None:
        self.files, self.links = files, dict[str, Term]()
        sources, wanted, arrays = sources_in(files, run.map), list(wanted), list[Array]()
        text, listener_text = (run.formula, run.listener_formula) if DIRECT in wanted else ("", "")
        if listener_text and not text:
            raise InputError(
                "a listener formula shares the phase matrix and the feed of the users' one; add "
                "--formula, or name the listeners' arrays as in --map listener_channel=NAME"
            )
        if text == UNCHOSEN and mapping.mapped_links(sources):
            text = ""
        elif text and EXPORT_MARK in files:
            text = listener_text = ""
            warn(f"{files} is an export, with our own names, so the formula is not used")
        elif text:
            with self._naming_the_files():
                for formula in _formulas(text, listener_text, files, sources):
                    self.links, arrays = self.links | formula.links, arrays + formula.arrays
            outside_formula = ["weights"] if listener_text else ["weights", *LISTENERS[1:]]
            if USER_CHANNEL in self.links and FEED not in self.links:
                outside_formula += mapping.FEED_PATHS
            wanted = [role for role in wanted if role in outside_formula or sources.get(role)]
        if known.get("F", 1) == 1:
            wanted = [role for role in wanted if role != "delays"]
        # A variable with one of these names may mean something else.
        optional = [role for role in wanted if role in mapping.OPTIONAL_PATH_ARRAYS]
        guessed = [role for role in optional if role not in sources]
        certain = [role for role in wanted if role not in guessed]
        arrays += _mapped_arrays(files, sources, certain, arrays)
        for array in arrays:
            if array.source.paired and array.pair_axis is None:
                raise InputError(
                    f"{files}: complex({array.source.name}) needs a real array whose first or "
                    "last axis is 2"
                )
        if not files.from_matlab and run.drop_axis in ("auto", "first"):
            arrays = _assume_standard_axes(arrays, known, run.drop_axis)
        self.resolver = AxisResolver(arrays, known, run.drop_axis, sources, text, listener_text)
        taken = {source.name for source in sources.values() if source}
        for role in guessed if any(array.role == "directions" for array in arrays) else ():
            try:
                if role in files and role not in taken:
                    self.resolver = self.with_path_array(role, Source(role)) or self.resolver
            except InputError as error:
                if spherical or role == "delays":
                    hint = mapping.map_flag({**sources, role: None})
                    hint += " --channel.wavefront plane" if role == "distances" else ""
                    raise InputError(f"{error}. If it is something else, use {hint}") from None

    def with_path_array(self, role: str, source: Source) -> AxisResolver | None:
        """Return the resolver with a [B, P] array added, or None if the others do not fit."""
        if not (found := self.resolver.possible_fits()):
            return None
        array = Array(role, source, self.files.numeric(source.name))
        wider = replace(self.resolver, arrays=[*self.resolver.arrays, array])
        before, drops = [fit.nontrivial_axes() for fit in found], found[0].size("B")
        alike = any(
            fit.nontrivial_axes()[:-1] in before and fit.size("B") == Fit(fit[:-1]).size("B")
            for fit in wider.possible_fits()
        )
        with self._naming_the_files():
            if array.variable.is_complex or not alike:
                shape = f"[B, P] = {[drops, found[0].size('P')]}"
                raise InputError(f"{array}, but must hold a real number for each path: {shape}")
            _check_padding(wider.arrays)
        return wider

    @contextlib.contextmanager
    def _naming_the_files(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            named = str(error).startswith(str(self.files))
            raise InputError(str(error) if named else f"{self.files}: {error}") from None

    def fits(self) -> list[Fit]:
        with self._naming_the_files():
            return self.resolver.fits()

    def resolve(self) -> Fit:
        with self._naming_the_files():
            _check_padding(self.resolver.arrays)
            return self.resolver.resolve()

    def read(self) -> dict[str, np.ndarray]:
        """Return each array by its role, with the drop axis first."""
        files, fit = self.files, self.resolve()
        for warning in self.resolver.warnings(fit):
            warn(f"{files}: {warning}")
        links, pairs = self.links, list(zip(self.resolver.arrays, fit, strict=True))
        for role in links:
            band = any(array.role == role and "F" in reading.order for array, reading in pairs)
            axes = "B" + "F" * band + KNOWN_AXES[role]
            if math.prod(fit.size(axis) for axis in axes) > MAX_ELEMENTS:
                raise InputError(
                    f"{files}: {role} would pass the limit of {MAX_ELEMENTS:,} elements; split "
                    "the drops over several runs"
                )
        texts = {"formula": self.resolver.formula, "listeners": self.resolver.listener_formula}
        for label, text in texts.items():
            if text:
                log.info(f"{label:<14} {' '.join(text.split())}")
        parts: dict[str, dict[Span | None, np.ndarray]] = {}
        for array, reading in pairs:
            values = array.arrange(files.read(array.source.name), reading)
            if array.role in REAL_ARRAYS and np.iscomplexobj(values):
                if np.any(values.imag):
                    unit = " (angles in radians)" if array.role == "phases" else ""
                    raise InputError(f"{files}: {array.role} must be real{unit}, but it is complex")
                values = values.real.copy()
            log.info(_log_line(array, reading, values))
            parts.setdefault(array.role, {})[array.span] = values
        with np.errstate(all="ignore"):  # what is not finite is reported for each drop
            whole = {
                role: evaluate_term(links[role], found) if role in links else found[None]
                for role, found in parts.items()
            }
        banded = {k: v for k, v in whole.items() if k in mapping.BANDED and v.ndim == 4}
        return whole | {role: v[:, 0] for role, v in banded.items() if v.shape[1] == 1}


def _formulas(text: str, listener_text: str, files: Workspace, sources: Sources) -> list[Formula]:
    """Parse the users' formula, and the listeners' if there is one."""
    if text == UNCHOSEN:
        raise InputError(
            "its names and shapes do not settle how to read it. Put your channel formula in place "
            f'of formula = "{UNCHOSEN}" in the settings file, which lists those that fit, or give '
            "it with --formula"
        )
    listeners = [role for role in LISTENERS if listener_text and sources.get(role)]
    if mapped := mapping.mapped_links(sources) + listeners:
        raise InputError(f"the formula gives the whole channel, so take {mapped[0]} out of the map")
    users = Formula(text, files)
    try:
        return [users, Formula(listener_text, files, users)] if listener_text else [users]
    except InputError as error:
        raise InputError(listener_message(error)) from None


def _assume_standard_axes(
    arrays: list[Array], known: Mapping[str, int], drop_axis: str
) -> list[Array]:
    """With subcarriers, read arrays with standard names as [B, F, ...] or [B, ...] if that fits.

    A 3-D array whose first size is F stays open: it may hold drops, or one drop's subcarriers.
    """

    def with_standard_axes(array: Array) -> Array:
        shape = array.shape
        if not array.is_banded(known) or array.span or array.source != Source(array.role):
            return array
        if len(shape) == 4:
            return array.read_as(axes="BF" + array.axes)
        flat = len(shape) == 3 and shape[0] != known["F"] and array.role != "precoder"
        return array.read_as(axes="B" + array.axes) if flat else array

    trial = [with_standard_axes(array) for array in arrays]
    changed = [at for at, array in enumerate(arrays) if trial[at] is not array]
    found = fits(trial, known, drop_axis) if changed else []
    exact = any(all(fit[at].mismatch == EXACT for at in changed) for fit in found)
    return trial if exact else arrays


def _mapped_arrays(
    files: Workspace, sources: Sources, wanted: list[str], others: list[Array]
) -> list[Array]:
    """Return the ``wanted`` arrays that the map names, or that have their standard names."""
    used = [*sources.values(), *(array.source for array in others)]
    taken, arrays = {source.name for source in used if source}, []
    for role in wanted:
        source = sources.get(role, Source(role) if role not in taken and role in files else None)
        try:
            arrays += [Array(role, source, files.numeric(source.name))] if source else []
        except InputError as error:
            if role in sources or role not in ("weights", "direct", "feed", *LISTENERS):
                raise
            hint = mapping.map_flag({**sources, role: None})
            raise InputError(f"{error}. To ignore it, use {hint}") from None
    return arrays


def _check_padding(arrays: list[Array]) -> None:
    """Refuse cells of different sizes, unless they are path lists with matching lengths."""
    for array in arrays:
        if array.variable.cell_sizes and not set(array.axes) & {"P", "Q"}:
            raise InputError(f"the cells of '{array.source.name}' differ in size")
    for axis, directions, rows in (("P", "directions", "K"), ("Q", "feed_directions", "M")):
        sizes = {array.role: array.variable.cell_sizes for array in arrays if axis in array.axes}
        paths = {role: [size / sum(cells) for size in cells] for role, cells in sizes.items()}
        for role in paths:
            if directions in paths and paths[role] != paths[directions]:
                raise InputError(
                    f"the ragged path lists differ between {directions} and {role}; a drop's "
                    f"cells must be [{axis}, 3] and [{rows}, {axis}] with one {axis}. For paths "
                    "of each user, use torchfsim.plane_waves"
                )


def _log_line(array: Array, reading: Reading, values: np.ndarray) -> str:
    source, shape = array.source, " × ".join(map(str, array.variable.shape))
    if array.factor_axes and values.size == 1:
        return f"{array.role:<14} {source.name} = {values.item():g}"
    notes = [f"{reading.drops} drops" if reading.drops > 1 else "one for all drops"]
    if array.role not in REAL_ARRAYS and (array.variable.is_complex or not array.span):
        notes.append("conjugated" if source.conjugated else "not conjugated")
    if array.is_banded(reading.sizes) and "F" not in reading.order:
        notes.append("flat over the band")
    if array.variable.cell_sizes:
        notes.append("padded with empty paths")
    name = f"factor {source.name}" if array.factor_axes else source
    return f"{array.role:<14} {name}: {shape} read as {reading}, {', '.join(notes)}"
