"""Ray tracers' path lists as plane waves."""

import math
from typing import Any

import numpy as np
import torch

from torchfsim.algebra import phasor, power
from torchfsim.errors import InputError, warn
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import as_tensor

_BEHIND = 0.01  # share of the power behind the panel that is worth a warning
_FEED_FROM_BEHIND = 0.75  # the same for the feed; isotropic scattering alone gives a half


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
        return [*np.ravel(item).tolist(), *[filler] * (length - len(item))]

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
    zenith, azimuth, gains = (as_tensor(_padded(x, math.nan)) for x in (zenith, azimuth, gains))
    extras = {"delays": delays, "distances": distances}
    extras = {k: as_tensor(_padded(x, math.nan)) for k, x in extras.items() if x is not None}
    valid = _padded(valid, False)
    valid = torch.ones_like(zenith, dtype=torch.bool) if valid is None else as_tensor(valid).bool()
    given = (zenith, azimuth, gains, valid, *extras.values())
    device = next((x.device for x in given if not x.is_cpu), zenith.device)
    zenith, azimuth, gains, valid = (x.to(device) for x in given[:4])
    extras = {name: value.to(device) for name, value in extras.items()}
    shapes = [list(value.shape) for value in (zenith, azimuth, gains, valid, *extras.values())]
    gains = gains.unsqueeze(-2) if 0 < gains.dim() == zenith.dim() else gains
    paths = [*shapes[:2], [*gains.shape[:-2], *gains.shape[-1:]], *shapes[3:]]
    if zenith.dim() not in (2, 3) or any(shape != paths[0] for shape in paths):
        raise InputError(
            f"{', '.join(['zenith', 'azimuth', 'gains', 'valid', *extras])} must all be [B, K, P] "
            f"or [K, P], and only gains may have antennas R before P, but they are {shapes}"
        )
    if any(value.is_complex() for value in (zenith, azimuth, *extras.values())):
        raise InputError("only the gains may be complex")
    unit = math.pi / 180 if degrees else 1.0
    padding = gains.isnan().all(-2) & zenith.isnan() & azimuth.isnan()
    valid = valid & (gains != 0).any(-2) & ~padding
    zenith, azimuth = (torch.where(valid, angle.double() * unit, 0) for angle in (zenith, azimuth))
    if ((zenith < -1e-5) | (zenith > math.pi + 1e-5)).any():
        raise InputError(
            "zenith must lie between 0 and 180°: pass degrees=True for degrees, "
            "and 90° minus the angle for an elevation above the horizon"
        )
    largest = float(torch.maximum(zenith, azimuth.abs()).nan_to_num(0).max()) / unit
    if degrees and valid.any() and largest <= 2 * math.pi + 1e-5:
        warn("degrees=True, but no angle exceeds 2π, so they look like radians")
    if not degrees and max(largest, abs(facing or 0)) > 4 * math.pi:
        warn("an azimuth or facing exceeds 4π, so it looks like degrees, but degrees=False")
    azimuth = azimuth + frame_rotation(facing, degrees)
    ring = zenith.sin() * phasor(azimuth)
    directions = torch.stack([ring.real, ring.imag, zenith.cos()], -1).flatten(-3, -2)
    own = torch.eye(valid.shape[-2], dtype=torch.bool, device=gains.device)[:, None, :, None]
    gains = torch.where(own & valid[..., None, None, :], gains.cdouble()[..., None, :], 0)
    extras = {name: value.double().where(valid, 0).flatten(-2) for name, value in extras.items()}
    channels = Channels(directions, gains.flatten(-2).flatten(-3, -2), **extras)
    warn_of_paths_behind(channels, _BEHIND)
    return channels


def warn_of_paths_behind(channels: Channels, least: float) -> None:
    """Warn of power that leaves backwards, which the model counts as if it left in front."""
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
        backwards = getattr(piece, directions)[:, None, :, 1] < -1e-9
        shares.append((strength * backwards).sum(-1) / strength.sum(-1))
    return float(torch.cat(shares).nanmean())  # each user or antenna counts the same
