"""The sets that the variables of ``maximise`` lie in.

The search moves unconstrained *free numbers*, which a set maps to its members, the *values* that
your function gets. Both have a first axis of *rows*, one for each candidate design of each drop.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.shapes import checked

__all__ = ["Interval", "Layout", "Phases", "PowerLimit", "Set"]

_MOST_ENTRIES = 2**59  # the bytes of a complex tensor must fit a 64-bit integer
_LEAST_STEP_SHARE = 0.01  # of the mean step of an Interval's entries
_TYPICAL_SHARE_OF_WIDTH = 0.3  # the root mean square of random members of an interval around 0


class Set(ABC):
    """A set as the image of free real numbers. Subclass it to make one of your own.

    Call ``super().__init__(*shape)`` with the shape of those numbers, and write ``value``. The
    search steps by about 1 in each number, so that should change the value markedly.
    """

    def __init__(self, *shape: int) -> None:
        if not all(isinstance(size, numbers.Integral) and size > 0 for size in shape):
            raise InputError(
                f"the shape of {type(self).__name__} must be positive whole numbers, each as an "
                f"argument of its own, not {shape}"
            )
        if math.prod(map(int, shape)) > _MOST_ENTRIES:
            raise InputError(
                f"the shape {shape} of {type(self).__name__} is too large for a tensor"
            )
        self.shape = tuple(map(int, shape))

    @abstractmethod
    def value(self, free: Tensor) -> Tensor:
        """Return a member of the set for each row of ``free`` [rows, *shape], differentiably."""

    def free(self, value: Tensor) -> Tensor:
        """Return the free numbers of the members nearest to ``value``. Only a start needs it."""
        raise InputError(f"{type(self).__name__} needs a method free(value) to take a start")

    def draw(self, uniform: Tensor) -> Tensor:
        """Return random free numbers from as many in (0, 1). By default they are N(0, 1)."""
        return math.sqrt(2) * torch.erfinv(2 * uniform - 1)

    def _step_sizes(self, free: Tensor) -> Tensor:
        """Return how far each free number must move to change the value markedly."""
        return torch.ones_like(free)

    def _smallest(self, free: Tensor) -> Tensor:
        """Return the free numbers of the member nearest to 0, or ``free`` if size means nothing."""
        return free


class Phases(Set):
    """Phases in radians. With ``bits``, they are multiples of 2π / 2^bits."""

    def __init__(self, *shape: int, bits: int = 0) -> None:
        super().__init__(*shape)
        if not isinstance(bits, numbers.Integral) or not 0 <= bits <= 16:
            raise InputError(f"bits must be a whole number from 0 to 16, not {bits!r}")
        self.bits: int = int(bits)

    def value(self, free: Tensor) -> Tensor:
        return free  # The search itself puts the free numbers on their levels, in its last stages.

    def free(self, value: Tensor) -> Tensor:
        return value

    def draw(self, uniform: Tensor) -> Tensor:
        return 2 * math.pi * uniform


class _Constant:
    """A tensor that is copied to each device once, because an upload makes a GPU wait."""

    def __init__(self, value: Tensor) -> None:
        self.value = value
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        """Return the tensor on the device and in the precision of ``other``."""
        key = other.device, other.dtype
        if key not in self._copies:
            with torch.inference_mode(False):  # so that autograd may use the copy later
                self._copies[key] = self.value.to(*key, copy=True)
        return self._copies[key]

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        """Leave the copies behind, since another process may lack their devices."""
        return _Constant, (self.value,)


class Interval(Set):
    """Reals from ``low`` to ``high``. Each limit is a number, or an array that fits ``shape``."""

    def __init__(self, low: Any, high: Any, *shape: int) -> None:
        super().__init__(*shape)
        low = _reals("low", low, self.shape)
        high = _reals("high", high, self.shape)
        if (low > high).any():
            raise InputError("the low end of an Interval lies above its high end")
        self.low = low.expand(self.shape)
        self.high = high.expand(self.shape)
        self._low = _Constant(low)
        self._high = _Constant(high)

    def value(self, free: Tensor) -> Tensor:
        share = (1 + free.sin()) / 2  # so the ends lie at ±π/2
        return torch.lerp(self._low.like(free), self._high.like(free), share)

    def free(self, value: Tensor) -> Tensor:
        low = self._low.like(value)
        share = (value - low) / (self._high.like(value) - low)
        return (2 * share.nan_to_num(0.5) - 1).clamp(-1, 1).asin()

    def draw(self, uniform: Tensor) -> Tensor:
        return (2 * uniform - 1).asin()

    def _step_sizes(self, free: Tensor) -> Tensor:
        """Return steps that can reach an optimum of a tiny size, such as a power of microwatts.

        If 0 lies inside the interval, they follow the size of all entries. Otherwise they follow
        each entry's distance from the nearer end.
        """
        low = self._low.like(free)
        high = self._high.like(free)
        from_end = free.cos().abs()
        # An entry at an end must be able to leave it while the others still move.
        from_end = from_end.maximum(_LEAST_STEP_SHARE * _row_mean(from_end))
        # Single entries pass through 0, so there only the size of them all counts.
        share_of_width = (self.value(free) / (high - low)).nan_to_num(0, 0, 0)
        from_zero = _row_mean(share_of_width.square()).sqrt() / _TYPICAL_SHARE_OF_WIDTH
        return from_zero.clamp_max(1).where((low < 0) & (high > 0), from_end)

    def _smallest(self, free: Tensor) -> Tensor:
        return self.free(torch.zeros_like(free))


class PowerLimit(Set):
    """A complex array whose squared norm is at most ``watts``.

    A list gives one limit for each index of the first axis, such as each antenna or station.
    """

    def __init__(self, *shape: int, watts: float | Sequence[float] | Tensor = 1.0) -> None:
        super().__init__(*shape)
        single = checked("watts", watts, {"...": None}).dim() == 0
        limits = () if single else self.shape[:1]
        self.watts = _reals("watts", watts, limits).expand(limits).reshape(-1, 1)
        if (self.watts <= 0).any():
            raise InputError("watts must be above 0")
        self._amplitude = _Constant(self.watts.sqrt())
        self.shape = *self.shape, 2  # the real and the imaginary part

    def _by_limit(self, free: Tensor) -> Tensor:
        """Return [rows, limits, entries under one limit]."""
        return free.reshape(len(free), len(self.watts), -1)

    def value(self, free: Tensor) -> Tensor:
        # With the free numbers' root mean square r, the share of the largest amplitude is
        # 2r / (1 + r²). So full power is a smooth maximum, at r = 1.
        table = self._by_limit(free)
        mean_square = table.square().mean(-1, keepdim=True)
        per_entry = self._amplitude.like(free) / math.sqrt(table.shape[-1])
        pairs = (table * (2 * per_entry / (1 + mean_square))).view(free.shape)
        return torch.complex(*pairs.unbind(-1))

    def free(self, value: Tensor) -> Tensor:
        pairs = torch.view_as_real((value + 0j).resolve_conj())
        table = self._by_limit(pairs)
        table = table / self._amplitude.like(table)
        share = table.norm(dim=-1, keepdim=True)
        # This solves 2r / (1 + r²) = share for the r up to 1. Above the limit, r is 1.
        root = (1 - share.square()).clamp_min(0).sqrt()
        r_over_share = 1 / (1 + root) / share.clamp_min(1)
        return (table * r_over_share * math.sqrt(table.shape[-1])).view(pairs.shape)

    def _step_sizes(self, free: Tensor) -> Tensor:
        """Each step is the root mean square of the free numbers under the same limit."""
        table = self._by_limit(free)
        size = table.square().mean(-1, keepdim=True).sqrt()
        return size.expand_as(table).reshape(free.shape)

    def _smallest(self, free: Tensor) -> Tensor:
        return torch.zeros_like(free)


class Layout:
    """The atoms' positions [L, N, 3] in metres, as ``config.surface`` allows them.

    It is no ``Set``: the search moves the atoms themselves, and projects them onto what is allowed.
    Two candidates in three start from ``config.solver.start``, and the third from a random
    distortion of it.
    """

    def __init__(self, config: Config) -> None:
        if not isinstance(config, Config):
            raise InputError(f"Layout needs a Config, not {type(config).__name__}")
        layout_set(config)  # only to refuse ports (discrete places for the atoms) that do not fit
        self.config = config
        self.shape = config.surface.layers, config.surface.atoms, 3


def _row_mean(array: Tensor) -> Tensor:
    """Return the mean of each row's entries, in the shape of ``array``."""
    mean = array.reshape(len(array), -1).mean(1)
    return mean.view(-1, *[1] * (array.dim() - 1)).expand_as(array)


def _reals(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    """Return ``value`` in float64, if it is finite and can be expanded to ``shape``."""
    value = checked(name, value, {"...": None}, real=True).detach().cpu().double()
    try:
        value.expand(shape)
    except RuntimeError:
        found = list(value.shape)
        raise InputError(f"{name} has shape {found}, which does not fit {list(shape)}") from None
    if not value.isfinite().all():
        raise InputError(f"{name} must be finite")
    return value
