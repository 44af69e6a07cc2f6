"""Ray tracers' path lists as plane waves.

There are B drops (draws of the channels), and K users with R antennas and up to P paths each. In
our frame the *stack*, the metasurface, faces +y, and z is up.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfsim.algebra import phasor, power
from torchfsim.errors import InputError, warn
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import as_tensor

_BEHIND = 0.01  # share of the power behind the panel that is worth a warning
_FEED_FROM_BEHIND = 0.75  # the same for the feed; isotropic scattering alone gives a half
_ANGLE_ROUNDING = 1e-5  # in radians, as a file in single precision may have it
_IN_PLANE = 1e-9  # a direction whose y is within this of 0 lies in the panel's plane


def frame_rotation(facing: float | None, degrees: bool) -> float:
    """Return the angle in radians to add to an azimuth in the tracer's frame to get ours."""
    return 0 if facing is None else math.pi / 2 - (math.radians(facing) if degrees else facing)


def _padded(value: Any, filler: Any) -> Any:
    """Return nested lists as an array, with the innermost ones padded to one length."""

    def nested(item: Any) -> bool:
        return isinstance(item, list | tuple) and any(hasattr(each, "__len__") for each in item)

    def longest(item: Any) -> int:
        return max(map(longest, item)) if nested(item) else len(item)

    def filled(item: Any, length: int) -> list[Any]:
        if nested(item):
            return [filled(each, length) for each in item]
        padding = [filler] * (length - len(item))
        return np.ravel(item).tolist() + padding

    try:
        return np.array(filled(value, longest(value))) if nested(value) else value
    except (TypeError, ValueError):
        raise InputError("path lists may differ in their paths, but not in their users") from None


def plane_waves(
    zenith: Any,
    azimuth: Any,
    gains: Any,
    *,
    degrees: bool = False,
    facing: float | None = None,
    valid: Any = None,
    delays: Any = None,
    distances: Any = None,
) -> Channels:
    """Return channels from a ray tracer's paths, which leave the centre of the last layer.

    Args:
        zenith: Each user's departure angles from +z, [B, K, P] or [K, P]. Lists may be ragged.
        azimuth: The same from +x towards +y, as in Sionna RT and DeepMIMO.
        gains: The paths' baseband amplitudes, with the phase exp(−j2πfτ) of the delay included.
            Pass them unconjugated: the channel formula conjugates them into our time convention.
            For users with R antennas they are [B, K, R, P] or [K, R, P].
        degrees: Whether the angles and ``facing`` are in degrees, not radians.
        facing: The azimuth of the stack's axis in the tracer's frame. By default it is +y.
        valid: False for padding. So is a zero gain, or NaN in a gain and both its angles. Any
            other NaN fails its drop.
        delays: The paths' delays in seconds, shaped like the angles, for subcarriers.
        distances: Metres to where each wave converges, shaped like the angles. The waves are then
            spherical. For a direct or specularly reflected path, that is the user or its mirror
            image, at the speed of light times the path's whole delay. Only a diffusely scattered
            wave converges at its scatterer.

    Returns:
        ``Channels`` with ``directions`` [B, K·P, 3] and ``gains`` [B, K·R, K·P].
    """
    lists = {"zenith": zenith, "azimuth": azimuth, "gains": gains, "valid": valid}
    optional = {"delays": delays, "distances": distances}
    extras = [name for name, value in optional.items() if value is not None]
    arrays = _as_arrays(lists | {name: optional[name] for name in extras})
    _check_arrays(arrays)
    zenith = arrays["zenith"]
    azimuth = arrays["azimuth"]
    gains = _with_antenna_axis(arrays["gains"], zenith)

    padding = gains.isnan().all(-2) & zenith.isnan() & azimuth.isnan()
    valid = arrays["valid"] & (gains != 0).any(-2) & ~padding
    directions = _directions(zenith, azimuth, valid, degrees, facing)
    by_path = {name: arrays[name].double().where(valid, 0).flatten(-2) for name in extras}
    channels = Channels(directions, _gains_on_all_paths(gains, valid), **by_path)  # type: ignore[arg-type]
    warn_of_paths_behind(channels, _BEHIND)
    return channels


def _as_arrays(lists: dict[str, Any]) -> dict[str, Tensor]:
    """Return the path lists as padded tensors on one device: a GPU, if any of them is on one."""
    arrays = {}
    for name, value in lists.items():
        if name != "valid":
            arrays[name] = as_tensor(_padded(value, math.nan))
        elif value is None:
            arrays[name] = torch.ones_like(arrays["zenith"], dtype=torch.bool)
        else:
            arrays[name] = as_tensor(_padded(value, False)).bool()
    gpus = [array.device for array in arrays.values() if not array.is_cpu]
    device = gpus[0] if gpus else arrays["zenith"].device
    return {name: array.to(device) for name, array in arrays.items()}


def _with_antenna_axis(gains: Tensor, zenith: Tensor) -> Tensor:
    """Return ``gains`` as [..., K, R, P], even if R = 1."""
    return gains.unsqueeze(-2) if 0 < gains.dim() == zenith.dim() else gains


def _check_arrays(arrays: dict[str, Tensor]) -> None:
    zenith = arrays["zenith"]
    gains = _with_antenna_axis(arrays["gains"], zenith)
    others = [array for name, array in arrays.items() if name != "gains"]
    shapes = {array.shape for array in others}
    shapes.add(gains.shape[:-2] + gains.shape[-1:])  # without the antennas
    if zenith.dim() not in (2, 3) or len(shapes) > 1:
        given = [list(array.shape) for array in arrays.values()]
        raise InputError(
            f"{', '.join(arrays)} must all be [B, K, P] "
            f"or [K, P], and only gains may have antennas R before P, but they are {given}"
        )
    if any(array.is_complex() for array in others):
        raise InputError("only the gains may be complex")


def _directions(
    zenith: Tensor, azimuth: Tensor, valid: Tensor, degrees: bool, facing: float | None
) -> Tensor:
    """Return all users' paths as unit vectors [..., K·P, 3], and check the angles' unit."""
    radians_per_unit = math.pi / 180 if degrees else 1.0
    zenith = torch.where(valid, zenith.double() * radians_per_unit, 0)
    azimuth = torch.where(valid, azimuth.double() * radians_per_unit, 0)
    if ((zenith < -_ANGLE_ROUNDING) | (zenith > math.pi + _ANGLE_ROUNDING)).any():
        raise InputError(
            "zenith must lie between 0 and 180°: pass degrees=True for degrees, "
            "and 90° minus the angle for an elevation above the horizon"
        )
    largest = float(torch.maximum(zenith, azimuth.abs()).nan_to_num(0).max()) / radians_per_unit
    if degrees and valid.any() and largest <= 2 * math.pi + _ANGLE_ROUNDING:
        warn("degrees=True, but no angle exceeds 2π, so they look like radians")
    if not degrees and max(largest, abs(facing or 0)) > 4 * math.pi:
        warn("an azimuth or facing exceeds 4π, so it looks like degrees, but degrees=False")

    azimuth = azimuth + frame_rotation(facing, degrees)
    horizontal = zenith.sin() * phasor(azimuth)  # x + j·y
    return torch.stack([horizontal.real, horizontal.imag, zenith.cos()], -1).flatten(-3, -2)


def _gains_on_all_paths(gains: Tensor, valid: Tensor) -> Tensor:
    """Spread ``gains`` [..., K, R, P] over [..., K·R, K·P], with 0 on other users' paths."""
    users = valid.shape[-2]
    same_user = torch.eye(users, dtype=torch.bool, device=gains.device)[:, None, :, None]
    used = same_user & valid[..., None, None, :]  # [..., K, 1, K, P]
    spread = torch.where(used, gains.to(torch.complex128)[..., None, :], 0)  # [..., K, R, K, P]
    return spread.flatten(-2).flatten(-3, -2)


def warn_of_paths_behind(channels: Channels, least: float) -> None:
    """Warn of power that leaves backwards, if its share is above ``least``."""
    if channels.directions is None or channels.gains is None:
        return
    share = _share_backwards(channels, "directions", "gains")
    if share > least:
        warn(
            f"{100 * share:.0f} % of the users' power leaves behind the panel (towards −y), and "
            "counts as if it left in front; check which way the stack is facing"
        )


def warn_of_feed_from_behind(channels: Channels) -> None:
    """Warn if the feed's waves travel backwards, as when they are given by their arrival angles."""
    if channels.feed_gains is None:
        return
    share = _share_backwards(channels, "feed_directions", "feed_gains")
    if share > _FEED_FROM_BEHIND:
        warn(
            f"{100 * share:.0f} % of the feed's power travels towards −y, away from the users. "
            "feed_directions point where the waves go, so negate directions of arrival"
        )


def _share_backwards(channels: Channels, directions: str, gains: str) -> float:
    """Return the share of the power that travels towards −y, in the arrays of those names."""
    shares = []
    for piece in channels.pieces():
        strength = power(getattr(piece, gains)).nan_to_num(0, 0, 0)
        backwards = getattr(piece, directions)[:, None, :, 1] < -_IN_PLANE
        shares.append((strength * backwards).sum(-1) / strength.sum(-1))
    return float(torch.cat(shares).nanmean())  # each user or antenna counts the same
