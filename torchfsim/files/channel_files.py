"""Channels and designs from users' files."""

from collections.abc import Iterable

import numpy as np
import torch

from torchfsim.config import Config
from torchfsim.errors import InputError, suggestion
from torchfsim.files.axes import Variable, parse_map, resolve
from torchfsim.files.containers import ArrayFile, open_arrays
from torchfsim.files.disk import PathLike
from torchfsim.files.exports import EXPORT_MARK, EXPORT_VERSION
from torchfsim.model.channels import AXES, REAL, Channels, axis_sizes
from torchfsim.model.validation import check_values
from torchfsim.solvers.starts import Design

DESIGN_AXES = {"phases": "LN", "positions": "LN3", "precoder": "MK"}
CHANNEL_AXES = {name: axes for name, axes in AXES.items() if not name.startswith("feed_")}
_KNOWN = CHANNEL_AXES | DESIGN_AXES


def _read(config: Config, file: ArrayFile, wanted: Iterable[str]) -> dict[str, torch.Tensor]:
    """Those of the ``wanted`` arrays that the file holds, by our names, drop axis first."""
    names = parse_map(config.run.map, _KNOWN)
    drop_axis, variables, mapped = config.run.drop_axis, {}, True
    if EXPORT_MARK in file.names:
        if (version := file.read(EXPORT_MARK).max()) > EXPORT_VERSION:
            raise InputError(
                f"{file.path} has export format {version:g}; upgrade torchfsim to read it"
            )
        names, drop_axis = {name: (name, "B" + _KNOWN[name]) for name in _KNOWN}, "first"
        mapped = False
    taken = {theirs for theirs, _ in names.values() if theirs in file.names}
    for name in wanted:
        theirs, stated = names.get(name, (name, None))
        if theirs in file.names and (name in names or theirs not in taken):
            variables[name] = Variable(theirs, file.shape(theirs), _KNOWN[name], stated)
        elif name in names and mapped:
            raise InputError(
                f"{file.path} has no variable '{theirs}'; it holds "
                f"{', '.join(file.names) or 'nothing'}{suggestion(theirs, file.names)}"
            )
    arrays = {}
    for name, reading in resolve(variables, axis_sizes(config), drop_axis, str(file.path)).items():
        array = reading.arrange(file.read(variables[name].theirs), _KNOWN[name])
        if name in (*REAL, "phases", "positions") and np.iscomplexobj(array):
            if np.any(array.imag):
                unit = " (angles in radians)" if name == "phases" else ""
                raise InputError(f"{file.path}: {name} must be real{unit}, but it is complex")
            array = array.real.copy()
        arrays[name] = torch.from_numpy(array)
    return arrays


def holds_channels(config: Config, path: PathLike) -> bool:
    mapped = parse_map(config.run.map, _KNOWN)
    names = open_arrays(path).names
    return any(mapped.get(name, (name,))[0] in names for name in CHANNEL_AXES)


def load_channels(config: Config, path: PathLike | None = None) -> Channels:
    """The channels in a .npz or .mat file, by default ``run.channels``.

    ``run.map`` gives the file's own variable names, and ``run.drop_axis`` settles unclear axes.
    """
    path = path or config.run.channels
    if path is None:
        raise InputError("no channels file: pass a path or set run.channels")
    file = open_arrays(path)
    arrays = _read(config, file, CHANNEL_AXES)
    if not arrays.keys() & {"directions", "gains", "user_channel"}:
        raise InputError(
            f"{file.path} has neither directions with gains nor user_channel; it holds "
            f"{', '.join(file.names) or 'nothing'}. Name yours as in --map user_channel=NAME"
        )
    try:
        channels = Channels(**arrays)  # type: ignore[arg-type]
        if EXPORT_MARK in file.names:  # its channels include the loss that the settings add again
            channels = channels.scaled(1 / float(file.read("transmission").max()))
        check_values(config, channels)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
    return channels


def load_design(config: Config, path: PathLike) -> Design:
    """The ``phases`` in a file, with its ``positions`` and ``precoder`` if it has them."""
    file = open_arrays(path)
    arrays = _read(config, file, DESIGN_AXES)
    if "phases" not in arrays:
        raise InputError(
            f"{file.path} has no phases; it holds {', '.join(file.names) or 'nothing'}. "
            "Name yours as in --map phases=NAME"
        )
    for name, value in arrays.items():
        if not value.isfinite().flatten(1).all(1).any():
            raise InputError(
                f"{file.path}: {name}: non-finite values (NaN or infinity) in every drop"
            )
    return Design(**arrays)
