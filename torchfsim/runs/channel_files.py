"""Channels and designs from users' files."""

import math
from collections.abc import Iterable

import numpy as np
import torch

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.errors import InputError, suggestion, warn
from torchfsim.model.channels import AXES, REAL, Channels, axis_sizes
from torchfsim.runs.array_axes import Variable, parse_map, resolve
from torchfsim.runs.array_files import ArrayFile, open_arrays
from torchfsim.runs.files import PathLike
from torchfsim.solvers.starts import Design

DESIGN_AXES = {"phases": "LN", "positions": "LN3", "precoder": "MK"}
CHANNEL_AXES = {name: axes for name, axes in AXES.items() if not name.startswith("feed_")}
EXPORT_VERSION = 1
EXPORT_MARK = "torchfsim_format"
_KNOWN = CHANNEL_AXES | DESIGN_AXES
_PLAUSIBLE_SNR_DB = (-40, 130)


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


def check_values(config: Config, channels: Channels) -> None:
    """Refuse what cannot be meant, and warn of drops that will fail and of doubtful units."""
    finite = channels.finite()
    if not finite.all():
        names = " and ".join(k for k, v in channels.tensors().items() if not v.isfinite().all())
        if not finite.any():
            raise InputError(f"{names}: non-finite values (NaN or infinity) in every drop")
        bad = (~finite).nonzero()[:, 0] + channels.first
        warn(
            f"{names}: non-finite values in {len(bad)} of {len(channels)} drops (first: drop "
            f"{int(bad[0])}); these are marked as failed"
        )
    if channels.directions is not None and channels.gains is not None:
        lengths = channels.directions.norm(dim=-1)
        wrong = ((lengths - 1).abs() > 1e-3) & (channels.gains != 0).any(1) & finite[:, None]
        if wrong.any():  # a padded path, with no gain, may point anywhere
            drop, path = wrong.nonzero()[0].tolist()
            raise InputError(
                f"directions must be unit vectors, but path {path} of drop {drop} has length "
                f"{lengths.expand_as(wrong)[drop, path]:.4g}"
            )
    if channels.weights is not None and (
        (channels.weights < 0).any() or not channels.weights.any()
    ):
        raise InputError("weights must not be negative, nor all zero")
    _check_level(config, channels, finite)


def _check_level(config: Config, channels: Channels, finite: torch.Tensor) -> None:
    """Warn if the median SNR that perfect focusing would give is absurd."""
    atoms = config.surface.atoms
    gain = torch.zeros(len(channels), dtype=torch.float64, device=channels.device)
    for rows, repeats in ((channels.gains, atoms), (channels.user_channel, 1)):
        if rows is not None:
            gain = gain + repeats * power(rows).sum(-1).mean(1)
    if channels.feed is not None:
        gain = gain * power(channels.feed).sum(1).mean(1)
    if channels.direct is not None:
        gain = gain + power(channels.direct).sum(-1).mean(1)
    snr = float(gain[finite].median()) * config.system.power_w / config.system.noise_w
    decibels = 10 * math.log10(snr) if snr else -math.inf
    if not _PLAUSIBLE_SNR_DB[0] <= decibels <= _PLAUSIBLE_SNR_DB[1]:
        warn(
            f"the channels are so {'weak' if decibels < 0 else 'strong'} "
            f"(an SNR near {decibels:.0f} "
            "dB) that the units are probably wrong: they must be linear amplitudes with path loss "
            "included; check system.power_dbm and system.noise_dbm too"
        )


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
