"""Checks of the values in a user's channels, over all their *drops* (draws of the channels)."""

import math
from collections.abc import Iterable

import torch

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.model.scenario.channels import WAVES, Channels
from torchfsim.model.scenario.subcarriers import at_carrier

PLAUSIBLE_SNR_DB = (-40, 130)  # beyond this range, the units are more likely wrong than right
_LENGTH_TOLERANCE = 1e-3  # of a unit vector, which may have been typed with few digits


def check_values(config: Config, channels: Channels) -> None:
    """Refuse impossible values, and warn of drops that will fail and of doubtful units."""
    finite = channels.finite()
    if not finite.all():
        masks = channels.finite_by_name()
        names = " and ".join(name for name, mask in masks.items() if not mask.all())
        if not finite.any():
            raise InputError(f"{names}: non-finite values (NaN or infinity) in every drop")
        bad = (~finite).nonzero()[:, 0] + channels.first
        warn(
            f"{names}: non-finite values in {len(bad)} of {len(channels)} drops (first: drop "
            f"{int(bad[0])}); these are marked as failed"
        )
    check_meaning(channels)
    if channels.feed_gains is not None and channels.feed is not None:
        warn("feed_directions and feed_gains are left out, since feed replaces them")
    if channels.feed_gains is not None and not channels.has_surface:
        warn("feed_directions and feed_gains are left out, since there is only a direct link")
    decibels = median_snr_db(config, [channels])
    if not PLAUSIBLE_SNR_DB[0] <= decibels <= PLAUSIBLE_SNR_DB[1]:
        warn(
            f"the channels are so {'weak' if decibels < 0 else 'strong'} (an SNR near "
            f"{decibels:.0f} dB) that the units are probably wrong: they must be linear amplitudes "
            "with path loss included; check system.power_dbm and system.noise_dbm too"
        )


def check_meaning(channels: Channels) -> None:
    """Refuse values that no channel can have. A non-finite drop is not refused: it fails alone."""
    finite = channels.finite()
    delays = channels.delays
    weights = channels.weights
    for directions, gains in WAVES:
        if getattr(channels, directions) is None:
            continue
        used = (getattr(channels, gains) != 0).any(1) & finite[:, None]  # padded paths have no gain
        lengths = getattr(channels, directions).norm(dim=-1)
        wrong = ((lengths - 1).abs() > _LENGTH_TOLERANCE) & used
        if wrong.any():
            drop, path = wrong.nonzero()[0].tolist()
            raise InputError(
                f"{directions} must be unit vectors, but path {path} of drop "
                f"{drop + channels.first} has length {lengths.expand_as(wrong)[drop, path]:.4g}"
            )
        distances = channels.distances if gains == "gains" else None
        if distances is not None and ((distances <= 0) & used).any():
            raise InputError("distances must be above 0, in metres; infinity is a plane wave")
    if delays is not None and (delays[finite[: len(delays)]].abs() > 1).any():
        raise InputError("delays must be in seconds, and some exceed 1")
    if weights is not None and ((weights < 0).any() or not weights.any()):
        raise InputError("weights must not be negative, nor all zero")


def median_snr_db(config: Config, parts: Iterable[Channels]) -> float:
    """Return the median over all drops of a user's SNR, at full power with the stack focused.

    It is only a rough figure, which takes the metasurface as lossless.
    """
    pieces = (piece for part in parts for piece in part.pieces())
    gains = torch.cat([_focused_gains(config, piece) for piece in pieces])
    snr = float(gains.detach().median()) * config.system.power_w / config.system.noise_w
    return 10 * math.log10(snr) if snr else -math.inf


def _focused_gains(config: Config, channels: Channels) -> torch.Tensor:
    """Return the users' mean power gain through a lossless stack, for each finite drop."""
    atoms = config.surface.atoms
    channels = at_carrier(config, channels)
    gain = torch.zeros(len(channels), dtype=torch.float64, device=channels.device)
    if channels.gains is not None:
        gain = gain + atoms * power(channels.gains).sum(-1).mean(1)
    if channels.user_channel is not None:
        gain = gain + power(channels.user_channel).sum(-1).mean(1)
    if channels.feed is not None:
        gain = gain * power(channels.feed).sum(1).mean(1)
    elif channels.feed_gains is not None:
        gain = gain * atoms * power(channels.feed_gains).sum(-1).mean(1)
    if channels.direct is not None:
        gain = gain + power(channels.direct).sum(-1).mean(1)
    return gain[channels.finite()]
