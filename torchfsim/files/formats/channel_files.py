"""Load channels and designs from users' files, as tensors with the drop axis first.

Arrays go by *role*, which is torchfsim's name for them, such as ``feed``. A file that torchfsim has
exported is read by its fixed format. Any other is read through the user's *formula*, such as
``Hd' + Hr' * Theta * G``, or *map*, such as ``feed=G``, and is checked for common mistakes. A
role's *source* is the variable that supplies it, or None if the user has left it out. A drop is one
draw of the channels, and a design is phases, positions and a precoder.

    feed                 from the antennas to the first layer, or as plane waves, ``FEED_PATHS``
    user_channel         from the last layer to the users, or as plane waves, directions and gains
    direct               from the antennas to the users, past the surface
    ``LISTENERS``        like the users' arrays, for receivers that are not served
"""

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

_MOST_NAMED = 5  # variables in a message
_MAX_SHARE_BEHIND = 0.25  # of the power; isotropic scattering alone puts some behind the panel


def _reader(
    config: Config, files: Workspace, roles: Iterable[str], rows_per_user: int
) -> ArrayReader:
    """Return a reader for the settings' sizes. A user has a row for each antenna or stream."""
    system = config.system
    sizes = axis_sizes(config) | {
        "K": system.users * rows_per_user,  # the rows of all users
        "R": rows_per_user,
        "F": system.subcarriers,
    }
    if config.listeners:
        sizes["E"] = config.listeners
    spherical = config.channel.wavefront == "spherical"
    return ArrayReader(files, config.run, sizes, roles, spherical)


def _tensors(reader: ArrayReader) -> dict[str, torch.Tensor]:
    """Return the reader's arrays by role, with the drop axis first."""
    return {name: torch.from_numpy(values) for name, values in reader.read().items()}


def holds_channels(config: Config, path: PathLike) -> bool:
    """Return whether a file holds channels, as opposed to a design alone."""
    if config.run.formula:
        return True
    with Workspace(path) as files:
        sources = sources_in(files, config.run.map)
        roles = (*LINKS, *FEED_PATHS, *LISTENERS, "weights")
        used = (sources.get(role, Source(role)) for role in roles)
        return any(source.name in files for source in used if source)


def differing_export_flags(config: Config, files: Workspace, *names: str) -> str:
    """Return flags for the system settings ``names`` in which an export differs from ``config``.

    An example is "--system.subcarriers 8". It is empty if all agree, or if the file is no export.
    """
    if EXPORT_MARK not in files:
        return ""
    stated = stated_features(files)
    differing = {}
    for name in names:
        exported = stated.get(f"system.{name}", 1)
        if exported != getattr(config.system, name):
            differing[f"system.{name}"] = exported
    return flags(differing)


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
    if formula is not None:
        config = config.replace({"run.formula": formula})
    path = path or config.run.channels
    if not path:
        raise InputError("no channels file: pass a path or set run.channels")
    with Workspace(path) as files:
        return _load_export(config, files) if EXPORT_MARK in files else _load_foreign(config, files)


def _load_export(config: Config, files: Workspace) -> Channels:
    """Load the channels of a file that torchfsim has written."""
    sources = sources_in(files, config.run.map)
    channel_sources = [sources[role] for role in CHANNEL_AXES]
    has_band = any("F" in (source.axes or "") for source in channel_sources if source)
    if has_band and differing_export_flags(config, files, "subcarriers"):
        hint = differing_export_flags(config, files, "subcarriers", "user_antennas")
        raise InputError(f"{files} holds matrices for each of its subcarriers; use {hint}")
    arrays = _tensors(_reader(config, files, CHANNEL_AXES, config.system.user_antennas))
    if export_flags := differing_export_flags(config, files, "user_antennas"):
        warn(f"{files} was made with {export_flags}, so its rows now belong to other users")
    if "direct" in arrays and "user_channel" in arrays and not arrays["user_channel"].any():
        del arrays["user_channel"]  # zeros stand for no surface
    if config.channel.link == "wired":
        arrays.pop("feed", None)
    return _checked_channels(config, files, arrays, exported=True)


def _load_foreign(config: Config, files: Workspace) -> Channels:
    """Load the channels of another program, and warn of what the user may not have meant."""
    sources = sources_in(files, config.run.map)
    reader = _reader(config, files, CHANNEL_AXES, config.system.user_antennas)
    arrays = _tensors(reader)
    channels = _checked_channels(config, files, arrays, exported=False)

    roles = {array.source.name: array.role for array in reader.resolver.arrays}
    warn_of_unread_arrays(config, files, sources, roles)
    warn_of_unused_frequencies(config, files, len(channels))
    warn_of_paths_behind(channels, _MAX_SHARE_BEHIND)
    warn_of_feed_from_behind(channels)
    if "feed" in arrays and "layers" not in config.surface.model_fields_set:
        layers = config.surface.layers
        warn(
            f"{files} has a feed, and surface.layers is at its default, so the wave passes "
            f"{layers} layers. For one surface (an RIS), use --surface.layers 1 and otherwise "
            f"--surface.layers {layers}"
        )
    return channels


def _checked_channels(
    config: Config, files: Workspace, arrays: dict[str, torch.Tensor], exported: bool
) -> Channels:
    """Join the arrays and the files' subcarriers into ``Channels``, and check their values."""
    has_surface = arrays.keys() & {"directions", "gains", "user_channel"}
    if not has_surface and not config.run.formula:
        _check_no_surface(config, files, arrays)
    try:
        band = own_frequencies(config, files, exported)
        channels = Channels(**arrays, frequencies_hz=band)  # type: ignore[arg-type]
        if exported:  # divide out its insertion loss, since the settings apply that again
            transmission = float(files.read("transmission").max())
            channels = channels.scaled(1 / transmission)
        check_values(config, channels)
    except InputError as error:
        raise InputError(f"{files}: {error}") from None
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
    unread = [
        name
        for name, variable in files.variables().items()
        if variable.is_complex and math.prod(variable.shape) > 1 and name not in used
    ]
    if unread and "user_channel" not in sources:
        names = ", ".join(unread[:_MOST_NAMED])
        no_surface = map_flag({**sources, "user_channel": None})
        warn(
            f"{files}: only the direct link is read, and not {names}. If no surface is meant, say "
            f"so with {no_surface}"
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
