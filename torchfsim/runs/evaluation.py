"""Scoring a stored or foreign design, and finding the constraints that it breaks."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfsim.caller import usual_modes
from torchfsim.config import Config, Solver
from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.disk import PathLike
from torchfsim.files.formats import channel_files
from torchfsim.files.formats.exports import EXPORT_MARK, FEATURES, scenario_arrays
from torchfsim.model import hardware_errors
from torchfsim.model.building import check_room, effective_channel
from torchfsim.model.mobility.constraints import violations
from torchfsim.model.rates import rates_under
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import draw_channels, with_far_feed
from torchfsim.records import broadcast, drop_count
from torchfsim.runs.execution.sizing import chunk_size
from torchfsim.runs.inputs import given_channels
from torchfsim.runs.storage import legacy


@dataclass(frozen=True)
class Evaluation:
    sum_rate: Tensor  # [B], bit/s/Hz; NaN where the design or the channel is not finite
    user_rates: Tensor  # [B, K]
    violations: dict[str, list[int]]  # each broken constraint, with the drops that break it


@usual_modes()
def evaluate(config: Config, path: PathLike) -> Evaluation:
    """Score the design in a file as it is, feasible or not, under the settings.

    Args:
        config: The scenario. The channels are its ``run.channels``, or else the file's own, or
            else drawn from ``run.seed``.
        path: A file with ``phases`` [B, L, N] in radians, ``precoder`` [B, M, K·D] in √W and
            perhaps ``positions`` [B, L, N, 3] in metres. Without those, the atoms are on the home
            grid. With subcarriers, the precoder is [B, F, M, K·D]. The hardware's errors are the
            file's ``phase_errors`` and ``position_errors``, or else drawn as the settings say.

    Returns:
        ``sum_rate`` [B] and ``user_rates`` [B, K] in bit/s/Hz, and under ``violations`` each
        broken constraint with the drops that break it.
    """
    check_room(config)
    with Workspace(path) as files:
        if theirs := channel_files.differing_export_flags(config, files, "subcarriers"):
            raise InputError(f"{path} holds precoders for other subcarriers; use {theirs}")
    design = channel_files.load_design(config, path)
    if design.precoder is None:
        raise InputError(f"{path} has no precoder; name yours as in --map precoder=NAME")
    count = drop_count(design)
    channels = given_channels(config)
    if channels is None and channel_files.holds_channels(config, path):
        channels = channel_files.load_channels(config, path)
    if channels is None:
        seed = config.run.seed
        warn(f"{path} holds no channels, so it is scored on drops drawn from seed {seed}")
        channels = draw_channels(config, count if count > 1 else config.run.drops or 1)
    _compare_scenario(config, channels, path)
    plane = channels.directions is not None and channels.distances is None
    if plane and config.channel.wavefront == "spherical":
        raise InputError("channel.wavefront = spherical needs the distances of the given paths")
    if 1 not in (count, len(channels)) and count != len(channels):
        raise InputError(
            f"{path} holds {count} designs, but there are {len(channels)} drops of channels"
        )
    count = max(count, len(channels))
    channels = channels.replace(**{k: broadcast(v, count) for k, v in channels.tensors().items()})

    grid = torch.from_numpy(geometry.grid(config, config.surface.layout))
    home = geometry.to_positions(config, grid)[None]
    positions = broadcast(home if design.positions is None else design.positions, count)
    phases, precoder = broadcast(design.phases, count), broadcast(design.precoder + 0j, count)
    with Workspace(path) as files:
        likes = {"position_errors": positions, "phase_errors": phases, "rest_positions": positions}
        *stored, rest = (_stored_like(files, name, like) for name, like in likes.items())
    draws = hardware_errors.position_errors, hardware_errors.phase_errors
    errors = [
        draw(config, channels.indices()) if x is None else x
        for x, draw in zip(stored, draws, strict=True)
    ]
    built = [
        x if off is None else x + off for x, off in zip((positions, phases), errors, strict=True)
    ]
    as_joint = config.replace({"solver": Solver(method="joint").model_dump()})
    size = chunk_size(as_joint, phases.device)
    rates, broken = [], {}  # type: list[Tensor], dict[str, list[int]]
    for first in range(0, count, size):
        rows = slice(first, first + size)
        part = with_far_feed(config, channels[rows], config.run.seed)
        channel = effective_channel(config, part, built[0][rows], built[1][rows])
        rates.append(config.data_share * rates_under(config, channel, precoder[rows]))
        commanded = positions[rows], phases[rows], precoder[rows]
        for name, mask in violations(
            config, *commanded, rest if rest is None else rest[rows]
        ).items():
            if mask.any():
                broken.setdefault(name, []).extend((mask.nonzero()[:, 0] + first).tolist())
    weights = 1.0 if channels.weights is None else channels.weights
    return Evaluation((torch.cat(rates) * weights).sum(1), torch.cat(rates), broken)


def _stored_like(files: Workspace, name: str, like: Tensor) -> Tensor | None:
    """Return the file's array of that ``name``, if it has one, for the drops of ``like``."""
    if name not in files:
        return None
    value = torch.from_numpy(np.array(files.read(name), order="C"))
    if value.is_complex() or value.squeeze().shape not in (
        like.squeeze().shape,
        like[0].squeeze().shape,
    ):
        raise InputError(
            f"{name} has shape {list(value.shape)}, but must be real {list(like.shape)}"
        )
    return value.reshape(-1, *like.shape[1:]).expand_as(like)


def _compare_scenario(config: Config, channels: Channels, path: PathLike) -> None:
    different, used = [], scenario_arrays(config, channels)
    with Workspace(path) as files:
        for name, ours in used.items():
            if name in files and files.variables()[name].load:
                theirs, ours = files.read(name).ravel(), np.ravel(ours)
                if name == "frequencies_hz" and EXPORT_MARK not in files:
                    continue  # they may count from the carrier, and are the channels' anyway
                slack = 1e-6 * np.abs(ours).max()
                if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=0, atol=slack):
                    different.append(name)
        made_for = "dipole" if "dipole_length_m" in files else "aperture"
        if (made_for == "dipole" or EXPORT_MARK in files) and made_for != config.surface.atom:
            different.append(f"its atoms, which are {made_for}s")
        if EXPORT_MARK in files:  # it has these only if it was made for them
            different += [
                name for name in (*FEATURES, "data_share") if (name in files) != (name in used)
            ]
        legacy.warn_of_isotropic_export(files, path)
    if different:
        warn(f"{path} differs from the settings in {', '.join(different)}; the settings are used")
