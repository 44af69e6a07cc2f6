"""Channels and designs from users' files."""

import logging
import math
from collections.abc import Iterable

import numpy as np
import torch

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.advice import Layout
from torchfsim.files.axes import Array, Reading
from torchfsim.files.disk import PathLike
from torchfsim.files.exports import EXPORT_MARK, EXPORT_VERSION
from torchfsim.files.mapping import (
    CHANNEL_AXES,
    DESIGN_AXES,
    KNOWN_AXES,
    REAL_ARRAYS,
    Source,
    Sources,
    flag,
    parse_map,
)
from torchfsim.files.workspace import Paths, Workspace
from torchfsim.model.channels import Channels, axis_sizes
from torchfsim.model.paths import warn_of_paths_behind
from torchfsim.model.validation import check_values
from torchfsim.solvers.starts import Design

log = logging.getLogger(__name__)
_BEHIND = 0.25  # of the power; isotropic scattering alone puts some behind the panel


def _sources(config: Config, files: Workspace) -> Sources:
    if EXPORT_MARK not in files:
        return parse_map(config.run.map, files)
    if (version := files.read(EXPORT_MARK).max()) > EXPORT_VERSION:
        raise InputError(f"{files} has export format {version:g}; upgrade torchfsim to read it")
    ignored = {name for name, source in parse_map(config.run.map).items() if source is None}
    return {
        name: Source(name, axes="B" + axes) if name in files and name not in ignored else None
        for name, axes in KNOWN_AXES.items()
    }


def _arrays(files: Workspace, sources: Sources, wanted: Iterable[str]) -> list[Array]:
    """Those of the ``wanted`` arrays that are mapped, or that the files hold by our names."""
    taken, arrays = {source.name for source in sources.values() if source}, []
    for ours in wanted:
        source = sources.get(ours, Source(ours) if ours not in taken and ours in files else None)
        if source is None:
            continue
        try:
            array = Array(ours, source, files.numeric(source.name))
        except InputError as error:
            if ours in sources or ours not in ("weights", "direct", "feed"):
                raise
            raise InputError(
                f"{error}. To ignore it, use {flag({**sources, ours: None})}"
            ) from None
        if source.paired and array.pair_axis is None:
            raise InputError(
                f"{files}: complex({source.name}) needs a real array whose first or last axis is 2"
            )
        arrays.append(array)
    return arrays


def _check_padding(arrays: list[Array], known: dict[str, int]) -> None:
    """Only path lists may differ from drop to drop, and the two must then differ alike."""
    paths = {
        array.ours: [
            size / known[array.axes.replace("P", "")] for size in array.variable.cell_sizes
        ]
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


def _described(array: Array, reading: Reading) -> str:
    source, drops = array.source, reading.sizes["B"] if "B" in reading.order else 1
    notes = [f"{drops} drops" if drops > 1 else "one for all drops"]
    if array.ours not in REAL_ARRAYS:
        notes.append("conjugated" if source.conjugated else "not conjugated")
    if array.variable.cell_sizes:
        notes.append("padded with empty paths")
    shape = " × ".join(map(str, array.variable.shape))
    return f"{array.ours:<14} {source}: {shape} read as {reading}, {', '.join(notes)}"


def _read(config: Config, files: Workspace, wanted: Iterable[str]) -> dict[str, torch.Tensor]:
    """By our names, drop axis first."""
    sources, known = _sources(config, files), axis_sizes(config)
    layout = Layout(_arrays(files, sources, wanted), known, config.run.drop_axis, sources)
    try:
        _check_padding(layout.arrays, known)
        fit = layout.resolve()
    except InputError as error:
        raise InputError(f"{files}: {error}") from None
    for doubt in layout.warnings(fit):
        warn(f"{files}: {doubt}")
    tensors = {}
    for array, reading in zip(layout.arrays, fit, strict=True):
        values = array.arrange(files.read(array.source.name), reading)
        if array.ours in REAL_ARRAYS and np.iscomplexobj(values):
            if np.any(values.imag):
                unit = " (angles in radians)" if array.ours == "phases" else ""
                raise InputError(f"{files}: {array.ours} must be real{unit}, but it is complex")
            values = values.real.copy()
        log.info(_described(array, reading))
        tensors[array.ours] = torch.from_numpy(values)
    return tensors


def holds_channels(config: Config, path: PathLike) -> bool:
    with Workspace(path) as files:
        sources = _sources(config, files)
        found = (sources.get(name, Source(name)) for name in CHANNEL_AXES)
        return any(source.name in files for source in found if source)


def load_channels(config: Config, path: Paths | None = None) -> Channels:
    """Read channels from NumPy, MATLAB or HDF5 files.

    Args:
        config: Gives K, M and N. ``run.map`` gives the files' own names and conventions, as in
            ``"user_channel=Hr^H,feed=G"``, and ``run.drop_axis`` settles unclear axes.
        path: A file, or a list of files whose variables are pooled. Default: ``run.channels``.

    Returns:
        ``Channels`` on the CPU, in double precision, with the drop axis first. A reading that may
        not be meant gives an ``FsimWarning``.
    """
    path = path or config.run.channels
    if not path:
        raise InputError("no channels file: pass a path or set run.channels")
    with Workspace(path) as files:
        arrays, exported = _read(config, files, CHANNEL_AXES), EXPORT_MARK in files
        if exported and "direct" in arrays and not arrays.get("user_channel", torch.ones(1)).any():
            del arrays["user_channel"]  # it stands for no surface
        if exported and config.channel.link == "wired":
            arrays.pop("feed", None)
        if not arrays.keys() & {"directions", "gains", "user_channel"}:
            _check_no_surface(config, files, arrays)
        try:
            channels = Channels(**arrays)  # type: ignore[arg-type]
            if exported:  # its channels include the loss that the settings add again
                channels = channels.scaled(1 / float(files.read("transmission").max()))
            check_values(config, channels)
        except InputError as error:
            raise InputError(f"{files}: {error}") from None
    if not exported:
        warn_of_paths_behind(channels, _BEHIND)
    if not exported and "feed" in arrays and "layers" not in config.surface.model_fields_set:
        layers = config.surface.layers
        warn(
            f"{files} has a feed, and surface.layers is at its default, so the wave passes "
            f"{layers} layers. For one surface (an RIS), use --surface.layers 1 and otherwise "
            f"--surface.layers {layers}"
        )
    return channels


def _check_no_surface(config: Config, files: Workspace, arrays: dict[str, torch.Tensor]) -> None:
    """``direct`` alone is a baseline, unless the users' channel was only not named."""
    if "direct" not in arrays or "feed" in arrays:
        raise InputError(
            f"{files} has neither directions with gains nor user_channel; {files.contents()}. "
            "Name yours in --map; 'torchfsim inspect' suggests how"
        )
    sources = _sources(config, files)
    used = {"direct", *(source.name for source in sources.values() if source)}
    unread = [
        name
        for name, variable in files.variables().items()
        if variable.is_complex and math.prod(variable.shape) > 1 and name not in used
    ]
    if unread and "user_channel" not in sources:
        warn(
            f"{files}: only the direct link is read, and not {', '.join(unread[:5])}. If no "
            f"surface is meant, say so with {flag({**sources, 'user_channel': None})}"
        )


def load_design(config: Config, path: PathLike) -> Design:
    """The ``phases`` in a file, with its ``positions`` and ``precoder`` if it has them."""
    with Workspace(path) as files:
        arrays = _read(config, files, DESIGN_AXES)
        if "phases" not in arrays:
            raise InputError(
                f"{files} has no phases; {files.contents()}. Name yours as in --map phases=NAME"
            )
    for name, value in arrays.items():
        if not value.isfinite().flatten(1).all(1).any():
            raise InputError(f"{files}: {name}: non-finite values (NaN or infinity) in every drop")
    return Design(**arrays)
