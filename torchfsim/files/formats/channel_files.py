"""Channels and designs from users' files."""

import math
from collections.abc import Iterable

import torch

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Paths, Workspace
from torchfsim.files.disk import PathLike
from torchfsim.files.formats.exports import EXPORT_MARK, stated_features
from torchfsim.files.formats.frequencies import own_frequencies
from torchfsim.files.formats.left_out import warn_of_unread_arrays, warn_of_unused_frequencies
from torchfsim.files.formulas.mapping import (
    CHANNEL_AXES,
    FEED_PATHS,
    LINKS,
    LISTENERS,
    Source,
    flags,
    map_flag,
)
from torchfsim.files.formulas.reader import ArrayReader, sources_in
from torchfsim.model.scenario.channels import Channels, axis_sizes
from torchfsim.model.scenario.ray_paths import warn_of_feed_from_behind, warn_of_paths_behind
from torchfsim.model.scenario.validation import check_values
from torchfsim.records import finite_rows
from torchfsim.solvers.starts.state import Design

_MAX_SHARE_BEHIND = 0.25  # of the power; isotropic scattering alone puts some behind the panel


def _sizes(config: Config, per_user: int) -> dict[str, int]:
    """Return the size of each axis, with ``per_user`` rows or columns for each user."""
    rows, subcarriers = config.system.users * per_user, config.system.subcarriers
    sizes = axis_sizes(config) | {"K": rows, "R": per_user, "F": subcarriers}
    return sizes | ({"E": config.listeners} if config.listeners else {})


def _reader(config: Config, files: Workspace, wanted: Iterable[str], per_user: int) -> ArrayReader:
    spherical = config.channel.wavefront == "spherical"
    return ArrayReader(files, config.run, _sizes(config, per_user), wanted, spherical)


def _tensors(reader: ArrayReader) -> dict[str, torch.Tensor]:
    """Return the reader's arrays by role, with the drop axis first."""
    return {name: torch.from_numpy(values) for name, values in reader.read().items()}


def holds_channels(config: Config, path: PathLike) -> bool:
    if config.run.formula:
        return True
    with Workspace(path) as files:
        sources = sources_in(files, config.run.map)
        roles = (*LINKS, *FEED_PATHS, *LISTENERS, "weights")
        found = (sources.get(role, Source(role)) for role in roles)
        return any(source.name in files for source in found if source)


def differing_export_flags(config: Config, files: Workspace, *names: str) -> str:
    """Return flags for the system settings ``names`` in which an export differs from ``config``."""
    if EXPORT_MARK not in files:
        return ""
    stated = stated_features(files)
    exported = {name: stated.get(f"system.{name}", 1) for name in names}
    return flags({f"system.{k}": v for k, v in exported.items() if v != getattr(config.system, k)})


@usual_modes()
def load_channels(
    config: Config, path: Paths | None = None, *, formula: str | None = None
) -> Channels:
    """Read channels from NumPy, MATLAB or HDF5 files.

    Args:
        config: Gives the sizes. ``run.formula`` or ``run.map`` gives the files' own names and
            conventions, and ``run.drop_axis`` settles unclear axes.
        path: A file, or a list of files whose variables are pooled. Default: ``run.channels``.
        formula: The channel in the files' names, with a row for each user, as in
            ``"Hd' + Hr' * Theta * G"``. Default: ``run.formula``.

    Returns:
        ``Channels`` on the CPU, in double precision, with the drop axis first. A reading that may
        not be meant gives an ``FsimWarning``.
    """
    config = config if formula is None else config.replace({"run.formula": formula})
    path = path or config.run.channels
    if not path:
        raise InputError("no channels file: pass a path or set run.channels")
    with Workspace(path) as files:
        exported, sources = EXPORT_MARK in files, sources_in(files, config.run.map)
        banded = any(s and "F" in (s.axes or "") for k, s in sources.items() if k in CHANNEL_AXES)
        if banded and differing_export_flags(config, files, "subcarriers"):
            hint = differing_export_flags(config, files, "subcarriers", "user_antennas")
            raise InputError(f"{files} holds matrices for each of its subcarriers; use {hint}")
        reader = _reader(config, files, CHANNEL_AXES, config.system.user_antennas)
        arrays = _tensors(reader)
        if export_flags := differing_export_flags(config, files, "user_antennas"):
            warn(f"{files} was made with {export_flags}, so its rows now belong to other users")
        if exported and "direct" in arrays and not arrays.get("user_channel", torch.ones(1)).any():
            del arrays["user_channel"]  # it stands for no surface
        if exported and config.channel.link == "wired":
            arrays.pop("feed", None)
        if not arrays.keys() & {"directions", "gains", "user_channel"} and not config.run.formula:
            _check_no_surface(config, files, arrays)
        try:
            band = own_frequencies(config, files, exported)
            channels = Channels(**arrays, frequencies_hz=band)  # type: ignore[arg-type]
            if exported:  # its channels include the loss that the settings add again
                channels = channels.scaled(1 / float(files.read("transmission").max()))
            check_values(config, channels)
        except InputError as error:
            raise InputError(f"{files}: {error}") from None
        if not exported:
            read = {array.source.name: array.role for array in reader.resolver.arrays}
            warn_of_unread_arrays(config, files, sources, read)
            warn_of_unused_frequencies(config, files, len(channels))
    if not exported:
        warn_of_paths_behind(channels, _MAX_SHARE_BEHIND)
        warn_of_feed_from_behind(channels)
    if not exported and "feed" in arrays and "layers" not in config.surface.model_fields_set:
        layers = config.surface.layers
        warn(
            f"{files} has a feed, and surface.layers is at its default, so the wave passes "
            f"{layers} layers. For one surface (an RIS), use --surface.layers 1 and otherwise "
            f"--surface.layers {layers}"
        )
    return channels


def _check_no_surface(config: Config, files: Workspace, arrays: dict[str, torch.Tensor]) -> None:
    """Accept ``direct`` alone as a baseline, and warn if other complex arrays go unread."""
    if "direct" not in arrays or arrays.keys() & {"feed", *FEED_PATHS}:
        raise InputError(
            f"{files} has neither directions with gains nor user_channel; {files.contents()}. "
            "Give your channel with --formula; 'torchfsim inspect' lists those that fit"
        )
    sources = sources_in(files, config.run.map)
    used = {*arrays, *(source.name for source in sources.values() if source)}
    arrays_in_file = {k: v for k, v in files.variables().items() if math.prod(v.shape) > 1}
    unread = [name for name, v in arrays_in_file.items() if v.is_complex and name not in used]
    if unread and "user_channel" not in sources:
        warn(
            f"{files}: only the direct link is read, and not {', '.join(unread[:5])}. If no "
            f"surface is meant, say so with {map_flag({**sources, 'user_channel': None})}"
        )


def load_design(config: Config, path: PathLike) -> Design:
    """Read the ``phases`` in a file, and its ``positions`` and ``precoder`` if it has them."""
    with Workspace(path) as files:
        # A precoder for other subcarriers is of no use, but the rest can still start a search.
        names = ["phases", "positions"]
        if not differing_export_flags(config, files, "subcarriers"):
            names.append("precoder")
        arrays = _tensors(_reader(config, files, names, config.system.user_streams))
        if "phases" not in arrays:
            raise InputError(
                f"{files} has no phases; {files.contents()}. Name yours as in --map phases=NAME"
            )
    for name, value in arrays.items():
        if not finite_rows(value).any():
            raise InputError(f"{files}: {name}: non-finite values (NaN or infinity) in every drop")
    return Design(**arrays)
