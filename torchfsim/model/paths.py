"""Ray tracers' path lists as plane waves."""

import math
from typing import Any

import torch

from torchfsim.algebra import phasor
from torchfsim.errors import InputError
from torchfsim.model.channels import Channels
from torchfsim.records import as_tensor


def plane_waves(
    zenith: Any,
    azimuth: Any,
    gains: Any,
    *,
    degrees: bool = False,
    facing: float | None = None,
    valid: Any = None,
) -> Channels:
    """Channels from each user's departure angles and complex gains, all [B, K, P] or [K, P].

    ``zenith`` counts from +z and ``azimuth`` from +x towards +y, as in Sionna RT and DeepMIMO.
    ``gains`` are their baseband amplitudes, with the phase exp(−j2πfτ) of the delay included.
    Pass them unconjugated: the channel formula conjugates them into this package's time convention.

    ``facing`` is the azimuth of the stack's axis in the tracer's frame, in the unit of the angles;
    by default the stack faces +y. A path is padding if its gain is zero, if ``valid`` is false, or
    if its gain and both its angles are NaN. Any other NaN fails its drop.
    """
    zenith, azimuth, gains = (as_tensor(value) for value in (zenith, azimuth, gains))
    valid = torch.ones_like(gains, dtype=torch.bool) if valid is None else as_tensor(valid).bool()
    shapes = [list(value.shape) for value in (zenith, azimuth, gains, valid)]
    if gains.dim() not in (2, 3) or any(shape != shapes[0] for shape in shapes):
        raise InputError(
            f"zenith, azimuth, gains and valid must all be [B, K, P] or [K, P], not {shapes}"
        )
    if zenith.is_complex() or azimuth.is_complex():
        raise InputError("zenith and azimuth must be real")
    unit = math.pi / 180 if degrees else 1.0
    valid = valid & (gains != 0) & ~(gains.isnan() & zenith.isnan() & azimuth.isnan())
    zenith, azimuth = (torch.where(valid, angle.double() * unit, 0) for angle in (zenith, azimuth))
    if ((zenith < -1e-5) | (zenith > math.pi + 1e-5)).any():
        raise InputError(
            "zenith must lie between 0 and 180°: pass degrees=True for degrees, "
            "and 90° minus the angle for an elevation above the horizon"
        )
    if facing is not None:
        azimuth = azimuth + math.pi / 2 - facing * unit
    ring = zenith.sin() * phasor(azimuth)
    directions = torch.stack([ring.real, ring.imag, zenith.cos()], -1).flatten(-3, -2)
    own = torch.eye(gains.shape[-2], dtype=torch.bool, device=gains.device)[..., None]
    return Channels(
        directions,
        torch.where(own & valid[..., None, :], gains.cdouble()[..., None, :], 0).flatten(-2),
    )
