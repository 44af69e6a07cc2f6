"""Read the variables that a formula or a map names, and compute torchfsim's arrays from them.

A *role* is one of torchfsim's arrays, such as ``feed``. A *formula*, such as
``Hd' + Hr' * Theta * G``, gives the three *links* of H = direct + user_channel · Θ · feed. The
*map*, such as ``weights=w``, gives the *source* variable of any other role. A role that neither
names is read from the variable of its own name. A *fit* then says what each axis of each variable
counts: B drops (channel draws), F subcarriers, K users, M antennas, or P and Q paths on the users'
and the feed's side. *Listeners* are receivers that are not served.
"""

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
from torchfsim.files.formulas.axes import EXACT, Array, Fit, Reading, Sizes
from torchfsim.files.formulas.formula import (
    DIRECT,
    FEED,
    USER_CHANNEL,
    Formula,
    Links,
    evaluate_term,
)
from torchfsim.files.formulas.mapping import KNOWN_AXES, LISTENERS, REAL_ARRAYS, Source, Sources
from torchfsim.files.formulas.matching import fits
from torchfsim.files.formulas.misfits import explain_misfit
from torchfsim.files.formulas.parser import Span, listener_message
from torchfsim.files.formulas.resolver import AxisResolver

log = logging.getLogger(__name__)
UNCHOSEN = "?"  # the formula that inspect writes if the user has to choose
_IGNORABLE = ("weights", "direct", "feed", *LISTENERS)  # if unreadable, these may be left out


def sources_in(files: Workspace, text: str) -> Sources:
    """Return the parsed map ``text``, or the fixed map of a file that torchfsim has exported."""
    if EXPORT_MARK not in files:
        return mapping.parse_map(text, files)
    version = files.read(EXPORT_MARK).max()
    if version > EXPORT_VERSION:
        raise InputError(f"{files} has export format {version:g}; upgrade torchfsim to read it")
    ignored = {role for role, source in mapping.parse_map(text).items() if source is None}
    sources: dict[str, Source | None] = dict.fromkeys(KNOWN_AXES)
    for role in KNOWN_AXES:
        if role in files and role not in ignored:
            sources[role] = Source(role, axes=exported_axes(files, role))
    return sources


class ArrayReader:
    """Reads the ``wanted`` roles from ``files``. Only ``read`` loads more than headers.

    ``known`` has the sizes that the settings give, and ``spherical`` says whether the paths'
    ``distances`` are needed.
    """

    def __init__(
        self,
        files: Workspace,
        run: RunSettings,
        known: Sizes,
        wanted: Iterable[str],
        spherical: bool = False,
    ) -> None:
        self.files = files
        self.links: Links = {}
        roles = list(wanted)
        sources = sources_in(files, run.map)
        formula = listener_formula = ""
        if DIRECT in roles:  # a design is never read through a formula
            formula, listener_formula = _formulas_in_use(files, run, sources)

        arrays: list[Array] = []
        if formula:
            with self._naming_the_files():
                for parsed in _parse_formulas(formula, listener_formula, files, sources):
                    self.links |= parsed.links
                    arrays += parsed.arrays
            beside = _roles_beside_a_formula(self.links, bool(listener_formula))
            roles = [role for role in roles if role in beside or sources.get(role)]
        if known.get("F", 1) == 1:
            roles = [role for role in roles if role != "delays"]

        # A variable called delays or distances may mean something else, so unless the map names it,
        # it is added last, and only if it fits the paths.
        optional = [role for role in roles if role in mapping.OPTIONAL_PATH_ARRAYS]
        guessed = [role for role in optional if role not in sources]
        certain = [role for role in roles if role not in guessed]
        arrays += _mapped_arrays(files, sources, certain, arrays)
        _check_pairs(files, arrays)
        if not files.from_matlab and run.drop_axis in ("auto", "first"):
            arrays = _assume_standard_axes(arrays, known, run.drop_axis)
        self.resolver = AxisResolver(
            arrays, known, run.drop_axis, sources, formula, listener_formula
        )
        if any(array.role == "directions" for array in arrays):
            for role in guessed:
                self._add_if_it_fits(role, is_needed=spherical or role == "delays")

    def _add_if_it_fits(self, role: str, is_needed: bool) -> None:
        """Add the variable ``role`` if it has a number for each path, or else raise if needed."""
        sources = self.resolver.sources
        mapped_names = {source.name for source in sources.values() if source}
        try:
            if role in self.files and role not in mapped_names:
                self.resolver = self.with_path_array(role, Source(role)) or self.resolver
        except InputError as error:
            if is_needed:
                hint = mapping.map_flag({**sources, role: None})
                if role == "distances":
                    hint += " --channel.wavefront plane"
                raise InputError(f"{error}. If it is something else, use {hint}") from None

    def with_path_array(self, role: str, source: Source) -> AxisResolver | None:
        """Return the resolver with a [B, P] array added, or None if the others do not fit."""
        fits_before = self.resolver.possible_fits()
        if not fits_before:
            return None
        array = Array(role, source, self.files.numeric(source.name))
        extended = replace(self.resolver, arrays=[*self.resolver.arrays, array])
        axes_before = [fit.nontrivial_axes() for fit in fits_before]

        def keeps_the_others(fit: Fit) -> bool:
            others = Fit(fit[:-1])
            return others.nontrivial_axes() in axes_before and others.size("B") == fit.size("B")

        has_one_per_path = any(map(keeps_the_others, extended.possible_fits()))
        with self._naming_the_files():
            if array.variable.is_complex or not has_one_per_path:
                shape = [fits_before[0].size(axis) for axis in "BP"]
                raise InputError(
                    f"{array}, but must hold a real number for each path: [B, P] = {shape}"
                )
            _check_padding(extended.arrays)
        return extended

    @contextlib.contextmanager
    def _naming_the_files(self) -> Iterator[None]:
        """Put the files' names before the message of any ``InputError`` from the block."""
        try:
            yield
        except InputError as error:
            is_named = str(error).startswith(str(self.files))
            raise InputError(str(error) if is_named else f"{self.files}: {error}") from None

    def fits(self) -> list[Fit]:
        """Return the possible fits, or raise an error that explains why there are none."""
        with self._naming_the_files():
            candidates = self.resolver.possible_fits()
            if not candidates:
                raise InputError(explain_misfit(self.resolver))
            return candidates

    def resolve(self) -> Fit:
        """Return the only fit, or raise an error that lists the choices."""
        with self._naming_the_files():
            _check_padding(self.resolver.arrays)
            return self.resolver.choose(self.fits())

    def read(self) -> dict[str, np.ndarray]:
        """Return each array by its role, with the drop axis first."""
        fit = self.resolve()
        for warning in self.resolver.warnings(fit):
            warn(f"{self.files}: {warning}")
        self._check_link_sizes(fit)
        texts = {"formula": self.resolver.formula, "listeners": self.resolver.listener_formula}
        for label, text in texts.items():
            if text:
                log.info(f"{label:<14} {' '.join(text.split())}")

        # Each role's arrays by their spans in the formula. A mapped array has the span None.
        loaded: dict[str, dict[Span | None, np.ndarray]] = {}
        for array, reading in zip(self.resolver.arrays, fit, strict=True):
            loaded.setdefault(array.role, {})[array.span] = self._load(array, reading)
        return {role: self._computed(role, parts) for role, parts in loaded.items()}

    def _check_link_sizes(self, fit: Fit) -> None:
        """Refuse a link that is too large, as a product of small arrays may be."""
        pairs = zip(self.resolver.arrays, fit, strict=True)
        banded = {array.role for array, reading in pairs if "F" in reading.order}
        for role in self.links:
            batch_axes = "BF" if role in banded else "B"
            if math.prod(map(fit.size, batch_axes + KNOWN_AXES[role])) > MAX_ELEMENTS:
                raise InputError(
                    f"{self.files}: {role} would pass the limit of {MAX_ELEMENTS:,} elements; "
                    "split the drops over several runs"
                )

    def _load(self, array: Array, reading: Reading) -> np.ndarray:
        """Load one variable with its axes in the standard order, and log how it was read."""
        values = array.arrange(self.files.read(array.source.name), reading)
        if array.role in REAL_ARRAYS and np.iscomplexobj(values):
            if np.any(values.imag):
                unit = " (angles in radians)" if array.role == "phases" else ""
                raise InputError(
                    f"{self.files}: {array.role} must be real{unit}, but it is complex"
                )
            values = values.real.copy()
        log.info(_log_line(array, reading, values))
        return values

    def _computed(self, role: str, parts: Mapping[Span | None, np.ndarray]) -> np.ndarray:
        """Return a role's array from its ``parts``. A subcarrier axis of length 1 is removed."""
        if role in self.links:
            with np.errstate(all="ignore"):  # what is not finite is reported for each drop
                values = evaluate_term(self.links[role], parts)
        else:
            values = parts[None]
        is_flat = role in mapping.BANDED and values.ndim == 4 and values.shape[1] == 1
        return values[:, 0] if is_flat else values


def _formulas_in_use(files: Workspace, run: RunSettings, sources: Sources) -> tuple[str, str]:
    """Return the users' and the listeners' formula, or "" for one that does not apply."""
    if run.listener_formula and not run.formula:
        raise InputError(
            "a listener formula shares the phase matrix and the feed of the users' one; add "
            "--formula, or name the listeners' arrays as in --map listener_channel=NAME"
        )
    if run.formula == UNCHOSEN and mapping.mapped_links(sources):  # the user has chosen a map
        return "", run.listener_formula
    if run.formula and EXPORT_MARK in files:
        warn(f"{files} is an export, with our own names, so the formula is not used")
        return "", ""
    return run.formula, run.listener_formula


def _parse_formulas(
    text: str, listener_text: str, files: Workspace, sources: Sources
) -> list[Formula]:
    """Parse the users' formula, and the listeners' if there is one."""
    if text == UNCHOSEN:
        raise InputError(
            "its names and shapes do not settle how to read it. Put your channel formula in place "
            f'of formula = "{UNCHOSEN}" in the settings file, which lists those that fit, or give '
            "it with --formula"
        )
    given_twice = mapping.mapped_links(sources)
    if listener_text:
        given_twice += [role for role in LISTENERS if sources.get(role)]
    if given_twice:
        raise InputError(
            f"the formula gives the whole channel, so take {given_twice[0]} out of the map"
        )
    users = Formula(text, files)
    if not listener_text:
        return [users]
    try:
        return [users, Formula(listener_text, files, users)]
    except InputError as error:
        raise InputError(listener_message(error)) from None


def _roles_beside_a_formula(links: Links, has_listener_formula: bool) -> list[str]:
    """Return the roles that are still read by their own names when a formula gives ``links``."""
    roles = ["weights"]
    if not has_listener_formula:
        roles += ["listener_channel", "listener_direct"]
    if USER_CHANNEL in links and FEED not in links:
        roles += mapping.FEED_PATHS
    return roles


def _mapped_arrays(
    files: Workspace, sources: Sources, roles: list[str], in_formula: list[Array]
) -> list[Array]:
    """Return the arrays of those ``roles`` that the map names, or that have their own names."""
    taken = {source.name for source in sources.values() if source}
    taken |= {array.source.name for array in in_formula}
    arrays = []
    for role in roles:
        namesake = Source(role) if role not in taken and role in files else None
        source = sources.get(role, namesake)
        if source is None:
            continue
        try:
            arrays.append(Array(role, source, files.numeric(source.name)))
        except InputError as error:
            if role in sources or role not in _IGNORABLE:
                raise
            hint = mapping.map_flag({**sources, role: None})
            raise InputError(f"{error}. To ignore it, use {hint}") from None
    return arrays


def _check_pairs(files: Workspace, arrays: list[Array]) -> None:
    for array in arrays:
        if array.source.paired and array.pair_axis is None:
            raise InputError(
                f"{files}: complex({array.source.name}) needs a real array whose first or "
                "last axis is 2"
            )


def _assume_standard_axes(arrays: list[Array], known: Sizes, drop_axis: str) -> list[Array]:
    """With subcarriers, read arrays with standard names as [B, F, ...] or [B, ...] if that fits."""
    trial = [_with_standard_axes(array, known) for array in arrays]
    changed = [position for position, array in enumerate(arrays) if trial[position] is not array]
    if not changed:
        return arrays
    for fit in fits(trial, known, drop_axis):
        if all(fit[position].mismatch == EXACT for position in changed):
            return trial
    return arrays


def _with_standard_axes(array: Array, known: Sizes) -> Array:
    """Return ``array`` with the standard axes stated, if its name and shape suggest them.

    A 3-D array whose first size is F stays open: it may hold drops, or one drop's subcarriers.
    """
    if not array.is_banded(known) or array.in_formula or array.source != Source(array.role):
        return array
    shape = array.shape
    if len(shape) == 4:
        return array.read_as(axes="BF" + array.axes)
    if len(shape) == 3 and shape[0] != known["F"] and array.role != "precoder":
        return array.read_as(axes="B" + array.axes)
    return array


def _check_padding(arrays: list[Array]) -> None:
    """Refuse MATLAB cells of different sizes, unless they list paths, in matching numbers."""
    for array in arrays:
        has_paths = "P" in array.axes or "Q" in array.axes
        if array.variable.cell_sizes and not has_paths:
            raise InputError(f"the cells of '{array.source.name}' differ in size")
    for path_axis, directions, rows in (("P", "directions", "K"), ("Q", "feed_directions", "M")):
        shares = {array.role: _cell_shares(array) for array in arrays if path_axis in array.axes}
        for role in shares:
            if directions in shares and shares[role] != shares[directions]:
                raise InputError(
                    f"the ragged path lists differ between {directions} and {role}; a drop's "
                    f"cells must be [{path_axis}, 3] and [{rows}, {path_axis}] with one "
                    f"{path_axis}. For paths of each user, use torchfsim.plane_waves"
                )


def _cell_shares(array: Array) -> list[float]:
    """Return each cell's share of the elements, and so of the paths, if the cells differ."""
    sizes = array.variable.cell_sizes
    total = sum(sizes)
    return [size / total for size in sizes]


def _log_line(array: Array, reading: Reading, values: np.ndarray) -> str:
    """Tell the user how one variable was read."""
    source = array.source
    label = f"{array.role:<14}"
    if array.is_factor and values.size == 1:
        return f"{label} {source.name} = {values.item():g}"
    notes = [f"{reading.drops} drops" if reading.drops > 1 else "one for all drops"]
    if array.role not in REAL_ARRAYS and (array.variable.is_complex or not array.in_formula):
        notes.append("conjugated" if source.conjugated else "not conjugated")
    if array.is_banded(reading.sizes) and "F" not in reading.order:
        notes.append("flat over the band")
    if array.variable.cell_sizes:
        notes.append("padded with empty paths")
    name = f"factor {source.name}" if array.is_factor else source
    shape = " × ".join(map(str, array.variable.shape))
    return f"{label} {name}: {shape} read as {reading}, {', '.join(notes)}"
