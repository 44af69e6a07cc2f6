"""The channels of a batch of drops."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.records import Batch, as_tensor, broadcast, drop_count, take

# Each array's axes after the drop axis: K users, N atoms, M antennas, P and Q plane waves.
AXES = {
    "directions": "P3",
    "gains": "KP",
    "user_channel": "KN",
    "feed": "NM",
    "direct": "KM",
    "weights": "K",
    "feed_directions": "Q3",
    "feed_gains": "MQ",
}
REAL = ("directions", "weights", "feed_directions")
WAVES = (("directions", "gains"), ("feed_directions", "feed_gains"))


def axis_sizes(config: Config) -> dict[str, int]:
    system, surface = config.system, config.surface
    return {
        "K": system.users,
        "M": system.antennas,
        "N": surface.atoms,
        "L": surface.layers,
        "3": 3,
    }


@dataclass(frozen=True, eq=False)
class Channels(Batch):
    """Everything outside the stack, drop axis first. Path loss is included; any array may be None.

        H = direct + (conj(gains @ exp(j·2π/λ · directions · r)) + user_channel) Φ_L W_L … Φ_1 W_1

    There are B drops, K users, M antennas, N atoms a layer and P plane waves. Coefficients are
    complex, in linear amplitude.

    Attributes:
        directions: [B, P, 3], unit vectors along which the waves leave the last layer.
        gains: [B, K, P], each user's gain on each wave.
        user_channel: [B, K, N], from the last layer's atoms to the users, wherever the atoms are.
        feed: [B, N, M], which replaces W_1.
        direct: [B, K, M], from the antennas to the users, past the stack.
        weights: [K] or [B, K], of the users' rates.
        feed_directions, feed_gains: Replace W_1 by plane waves that follow the first layer's atoms.
        first: The index of the first drop, which sets the solvers' random numbers for these drops.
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

    def __post_init__(self) -> None:
        device = None
        for name in AXES:
            value = getattr(self, name)
            if value is None:
                continue
            value = as_tensor(value)
            device = device or value.device  # all arrays join the first one
            if name in REAL and value.is_complex():
                raise InputError(f"{name} must be real")
            if not (value.is_complex() or value.is_floating_point()):
                value = value.double()
            if name not in REAL:
                value = value.to(value.dtype.to_complex())
            if value.dim() == len(AXES[name]):
                value = value[None]
            object.__setattr__(self, name, value.to(device))
        for pair in WAVES:
            if (getattr(self, pair[0]) is None) != (getattr(self, pair[1]) is None):
                raise InputError(f"plane waves need both {pair[0]} and {pair[1]}")
        if not self.has_surface and (self.direct is None or self.feed is not None):
            raise InputError(
                "channels need directions with gains, or user_channel, or direct alone"
            )

    @property
    def has_surface(self) -> bool:
        return self.gains is not None or self.user_channel is not None

    def __len__(self) -> int:
        return drop_count(self)

    def __getitem__(self, drops: slice) -> "Channels":
        """A run of consecutive drops, which keep their indices."""
        start, stop, stride = drops.indices(len(self)) if isinstance(drops, slice) else (0, 0, 0)
        if stride != 1 or stop <= start:
            raise InputError("take channels by a non-empty slice of consecutive drops")
        full = self._map(lambda value: broadcast(value, len(self)))
        return take(full, drops).replace(first=self.first + start)

    @property
    def device(self) -> torch.device:
        return next(iter(self.tensors().values())).device

    def indices(self) -> Tensor:
        return torch.arange(self.first, self.first + len(self), device=self.device)

    def finite(self) -> Tensor:
        """Which drops hold only finite numbers, [B]."""
        good = torch.ones(len(self), dtype=torch.bool, device=self.device)
        for value in self.tensors().values():
            good = good & (value * 0).flatten(1).sum(1).isfinite()
        return good

    def scaled(self, surface: float | Tensor, direct: float = 1.0) -> "Channels":
        """With the paths through the surface and the direct link each scaled in amplitude."""
        factors = {"gains": surface, "user_channel": surface, "direct": direct}
        present = self.tensors()
        return self.replace(**{k: present[k] * f for k, f in factors.items() if k in present})

    def check_shapes(self, config: Config) -> None:
        sizes = axis_sizes(config)
        for name, value in self.tensors().items():
            for axis, size in zip(AXES[name], value.shape[1:], strict=False):
                sizes.setdefault(axis, size)
            expected = [len(self), *(sizes.get(axis, -1) for axis in AXES[name])]
            if list(value.shape) not in (expected, [1, *expected[1:]]):
                raise InputError(
                    f"{name} has shape {list(value.shape)}, but the settings need "
                    f"[B, {', '.join(AXES[name])}] = {expected}"
                )
