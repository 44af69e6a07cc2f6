"""Channels and designs from users' files."""

import math
from collections.abc import Iterable

import torch

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike
from torchfsim.files.exports import EXPORT_MARK
from torchfsim.files.mapping import CHANNEL_AXES, DESIGN_AXES, Source, flag
from torchfsim.files.plan import Plan, sources_in
from torchfsim.files.workspace import Paths, Workspace
from torchfsim.model.channels import Channels, axis_sizes
from torchfsim.model.paths import warn_of_paths_behind
from torchfsim.model.validation import check_values
from torchfsim.solvers.starts import Design

_BEHIND = 0.25  # of the power; isotropic scattering alone puts some behind the panel


def _read(config: Config, files: Workspace, wanted: Iterable[str]) -> dict[str, torch.Tensor]:
    """By our names, drop axis first."""
    plan = Plan(files, config.run, axis_sizes(config), wanted)
    return {name: torch.from_numpy(values) for name, values in plan.read().items()}


def holds_channels(config: Config, path: PathLike) -> bool:
    if config.run.formula:
        return True
    with Workspace(path) as files:
        sources = sources_in(files, config.run.map)
        found = (sources.get(name, Source(name)) for name in CHANNEL_AXES)
        return any(source.name in files for source in found if source)


def load_channels(
    config: Config, path: Paths | None = None, *, formula: str | None = None
) -> Channels:
    """Read channels from NumPy, MATLAB or HDF5 files.

    Args:
        config: Gives K, M and N. ``run.formula`` or ``run.map`` gives the files' own names and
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
        arrays, exported = _read(config, files, CHANNEL_AXES), EXPORT_MARK in files
        if exported and "direct" in arrays and not arrays.get("user_channel", torch.ones(1)).any():
            del arrays["user_channel"]  # it stands for no surface
        if exported and config.channel.link == "wired":
            arrays.pop("feed", None)
        if not arrays.keys() & {"directions", "gains", "user_channel"} and not config.run.formula:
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
            "Give your channel with --formula; 'torchfsim inspect' lists those that fit"
        )
    sources = sources_in(files, config.run.map)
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
