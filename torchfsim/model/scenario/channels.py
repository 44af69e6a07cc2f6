"""The channels of a batch of *drops*, each of which is one draw of the scenario."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import finite_or_zero
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.records import Batch, as_tensor, broadcast, drop_count, finite_rows, take

# Each array's axes after the drop axis, one character each: K users, N atoms, M antennas, P and Q
# paths, E listeners, 3 coordinates. Except in the weights, K has a row for each receive antenna.
AXES = {
    "directions": "P3",
    "gains": "KP",
    "user_channel": "KN",
    "feed": "NM",
    "direct": "KM",
    "weights": "K",
    "feed_directions": "Q3",
    "feed_gains": "MQ",
    "delays": "P",
    "distances": "P",
    "listener_gains": "EP",
    "listener_channel": "EN",
    "listener_direct": "EM",
}
REAL = ("directions", "weights", "feed_directions", "delays", "distances")
WAVES = (("directions", "gains"), ("feed_directions", "feed_gains"))
# The users' arrays, each with the listeners' one.
LISTENER_ARRAY = {
    "gains": "listener_gains",
    "user_channel": "listener_channel",
    "direct": "listener_direct",
}
# These may have an axis F of subcarriers, after that of the drops.
BY_SUBCARRIER = ("user_channel", "feed", "direct", "listener_channel", "listener_direct")
# An estimate from pilots knows no delays, so it has gains for each subcarrier too.
ESTIMATED_BY_SUBCARRIER = (*BY_SUBCARRIER, "gains")


def axis_sizes(config: Config) -> dict[str, int]:
    system = config.system
    surface = config.surface
    rows = system.users * system.user_antennas
    return {"K": rows, "M": system.antennas, "N": surface.atoms, "L": surface.layers, "3": 3}


@dataclass(frozen=True, eq=False)
class Channels(Batch):
    """Everything outside the stack, drop axis first. Path loss is included; any array may be None.

        H = direct + (conj(gains @ exp(j·2π/λ · directions · r)) + user_channel) Φ_L W_L … Φ_1 W_1

    The *stack* is the metasurface: Φ_l holds layer l's phase shifts, W_1 is the *feed* from the
    antennas, W_l leads from layer l − 1 to l, and r holds the places of the last layer's atoms.

    There are B drops, K users, M antennas, N atoms a layer and P plane waves. Coefficients are
    complex, in linear amplitude. Users with R antennas have K·R rows, user by user. With F
    subcarriers, the matrices of the users, the feed and the listeners may be [B, F, ·, ·].

    Attributes:
        directions: [B, P, 3], unit vectors along which the waves leave the last layer.
        gains: [B, K, P], each user's gain on each wave.
        user_channel: [B, K, N], from the last layer's atoms to the users, wherever the atoms are.
        feed: [B, N, M], which replaces W_1.
        direct: [B, K, M], from the antennas to the users, past the stack.
        weights: [K] or [B, K], of the users' rates.
        feed_directions, feed_gains: Replace W_1 by plane waves that follow the first layer's atoms.
        first: The index of the first drop, which sets the solvers' random numbers for these drops.
        delays: [B, P] in seconds, by which the waves' gains rotate from subcarrier to subcarrier.
        distances: [B, P] in metres, to where each wave converges. Infinity is a plane wave.
        listener_gains, listener_channel, listener_direct: The same as ``gains``, ``user_channel``
            and ``direct``, for E listeners that receive the streams without being served.
        frequencies_hz: [F], the subcarriers' frequencies in all drops, if they are not the even
            grid that ``system.bandwidth_mhz`` gives. ``gains`` stay those at the carrier.
    """

    directions: Tensor | None = None  # [B, P, 3], unit vectors
    gains: Tensor | None = None  # [B, K, P]
    user_channel: Tensor | None = None  # [B, K, N]
    feed: Tensor | None = None  # [B, N, M]
    direct: Tensor | None = None  # [B, K, M]
    weights: Tensor | None = None  # [K] or [B, K]
    feed_directions: Tensor | None = None  # [B, Q, 3]
    feed_gains: Tensor | None = None  # [B, M, Q]
    first: int = 0
    delays: Tensor | None = None  # [B, P]
    distances: Tensor | None = None  # [B, P]
    listener_gains: Tensor | None = None  # [B, E, P]
    listener_channel: Tensor | None = None  # [B, E, N]
    listener_direct: Tensor | None = None  # [B, E, M]
    frequencies_hz: Sequence[float] | None = None  # [F]

    def __post_init__(self) -> None:
        if self.frequencies_hz is not None:
            object.__setattr__(self, "frequencies_hz", _as_frequencies(self.frequencies_hz))
        device = None
        for name in AXES:
            value = getattr(self, name)
            if value is not None:
                array = _as_array(name, value)
                device = device or array.device  # all arrays join the first one
                object.__setattr__(self, name, array.to(device))
        self._check_arrays_fit_together()

    def _check_arrays_fit_together(self) -> None:
        for directions, gains in WAVES:
            if (getattr(self, directions) is None) != (getattr(self, gains) is None):
                raise InputError(f"plane waves need both {directions} and {gains}")
        for name in ("delays", "distances", "listener_gains"):
            if self.directions is None and getattr(self, name) is not None:
                raise InputError(f"{name} belong to paths, so they need directions and gains")
        if not self.has_surface and self.listener_channel is not None:
            raise InputError("listener_channel needs a surface: give user_channel too")
        if not self.has_surface and (self.direct is None or self.feed is not None):
            raise InputError(
                "channels need directions with gains, or user_channel, or direct alone"
            )

    @property
    def has_surface(self) -> bool:
        return self.gains is not None or self.user_channel is not None

    @property
    def listeners(self) -> int:
        for name in LISTENER_ARRAY.values():
            value = getattr(self, name)
            if value is not None:
                return value.shape[-2]
        return 0

    def __len__(self) -> int:
        return drop_count(self)

    def __getitem__(self, drops: slice) -> "Channels":
        """Return consecutive drops, which keep their indices."""
        chosen = range(len(self))[drops] if isinstance(drops, slice) else range(0)
        if chosen.step != 1 or not chosen:
            raise InputError("take channels by a non-empty slice of consecutive drops")
        full = self._map(lambda value: broadcast(value, len(self)))
        return take(full, drops).replace(first=self.first + chosen.start)

    def pieces(self, size: int = 4096) -> Iterator["Channels"]:
        """Yield the drops ``size`` at a time, so that work on a large file makes no large copy."""
        for first in range(0, len(self), size):
            yield self[first : first + size]

    @property
    def device(self) -> torch.device:
        return next(iter(self.tensors().values())).device

    def indices(self) -> Tensor:
        """Return the drops' indices [B], for ``Random`` and for tables of designs."""
        return torch.arange(self.first, self.first + len(self), device=self.device)

    def finite_by_name(self) -> dict[str, Tensor]:
        """Return each array's mask of drops that are finite. A distance may be infinite."""
        arrays = dict(self.tensors())
        if "distances" in arrays:
            arrays["distances"] = arrays["distances"].clamp_max(1)
        return {name: finite_rows(value) for name, value in arrays.items()}

    def finite(self) -> Tensor:
        """Return the mask [B] of the drops that hold only finite numbers."""
        masks = [mask.expand(len(self)) for mask in self.finite_by_name().values()]
        return torch.stack(masks).all(0)

    def non_finite_zeroed(self) -> "Channels":
        """Return a copy with 0 for NaN and infinity. A distance of 0 stands for a plane wave."""
        return self._map(finite_or_zero)

    def scaled(self, surface: float | Tensor, direct: float = 1.0) -> "Channels":
        """Return a copy with the amplitudes through the surface, and the direct ones, scaled."""
        factors = {"gains": surface, "user_channel": surface, "direct": direct}
        factors |= {LISTENER_ARRAY[name]: factor for name, factor in factors.items()}
        present = self.tensors()
        scaled = {name: present[name] * factors[name] for name in factors if name in present}
        return self.replace(**scaled)

    def with_a_silent_path(self) -> "Channels":
        """Return a copy with one path of gain 0, for channels that have no paths.

        Dipoles couple at their last face only if the channels have paths, so this turns that on.
        """
        rows = self.direct if self.user_channel is None else self.user_channel
        assert rows is not None and self.gains is None
        ahead = torch.eye(3, dtype=rows.real.dtype, device=rows.device)[None, 1:2]
        return self.replace(directions=ahead, gains=rows.new_zeros(1, rows.shape[-2], 1))

    def with_listeners_as_users(self) -> "Channels":
        """Return a copy with the listeners' rows after the users'. Missing links are zero."""
        if not self.listeners:
            return self
        arrays = self.tensors()
        users = next(arrays[name].shape[-2] for name in LISTENER_ARRAY if name in arrays)
        joined: dict[str, Tensor | None] = {}
        for of_users, of_listeners in LISTENER_ARRAY.items():
            if of_users in arrays or of_listeners in arrays:
                parts = [arrays.get(of_users), arrays.get(of_listeners)]
                joined[of_users] = _stacked_rows(parts, [users, self.listeners])
                joined[of_listeners] = None
        return self.replace(**joined)

    def check_shapes(self, config: Config) -> None:
        """Raise an ``InputError`` for the first array whose shape does not fit the settings."""
        system = config.system
        if self.frequencies_hz and len(self.frequencies_hz) != system.subcarriers:
            raise InputError(
                f"there are {len(self.frequencies_hz)} frequencies_hz, but system.subcarriers is "
                f"{system.subcarriers}"
            )
        if self.frequencies_hz and system.subcarriers == 1:
            raise InputError("frequencies_hz need subcarriers; for one, set system.frequency_ghz")
        sizes = axis_sizes(config) | {"F": system.subcarriers}
        if config.listeners:
            sizes["E"] = config.listeners
        for name, value in self.tensors().items():
            has_band = name in ESTIMATED_BY_SUBCARRIER and value.dim() == 4
            banded = has_band and system.subcarriers > 1
            axes = "F" + AXES[name] if banded else AXES[name]
            # The first array with an axis that the settings leave open, such as P, sets its size.
            for axis, size in zip(axes, value.shape[1:], strict=False):
                sizes.setdefault(axis, size)
            expected = [len(self), *(sizes.get(axis, -1) for axis in axes)]
            if name == "weights":
                expected[1] = system.users
            if list(value.shape) not in (expected, [1, *expected[1:]]):
                rows = "K·R" if system.user_antennas > 1 and name != "weights" else "K"
                hint = ""
                if has_band and not banded:
                    hint = "; for an axis of subcarriers, set system.subcarriers"
                raise InputError(
                    f"{name} has shape {list(value.shape)}, but the settings need "
                    f"[B, {', '.join(axes).replace('K', rows)}] = {expected}{hint}"
                )


def _as_frequencies(value: Sequence[float]) -> tuple[float, ...]:
    band = as_tensor(value)
    if band.dim() != 1 or band.is_complex() or not (band.isfinite() & (band > 0)).all():
        raise InputError("frequencies_hz must be a vector of positive numbers, in Hz")
    return tuple(band.double().tolist())


def _as_array(name: str, value: object) -> Tensor:
    """Return a user's array as a tensor with a drop axis, real or complex as its ``name`` asks."""
    array = as_tensor(value)
    if name in REAL and array.is_complex():
        raise InputError(f"{name} must be real")
    if not (array.is_complex() or array.is_floating_point()):
        array = array.double()
    if name not in REAL:
        array = array.to(array.dtype.to_complex())
    return array[None] if array.dim() == len(AXES[name]) else array


def _stacked_rows(parts: list[Tensor | None], rows: list[int]) -> Tensor:
    """Join matrices along their rows. A part that is None stands for that many ``rows`` of 0."""
    present = [part for part in parts if part is not None]
    leading = torch.broadcast_shapes(*(_banded(part, present).shape[:-2] for part in present))
    like = present[0]
    filled = []
    for part, count in zip(parts, rows, strict=True):
        if part is None:
            filled.append(like.new_zeros(*leading, count, like.shape[-1]))
        else:
            filled.append(_banded(part, present).expand(*leading, -1, -1))
    return torch.cat(filled, -2)


def _banded(value: Tensor, beside: list[Tensor]) -> Tensor:
    """Return ``value`` with a subcarrier axis, if any of ``beside`` has one."""
    return value[:, None] if value.dim() < max(other.dim() for other in beside) else value
