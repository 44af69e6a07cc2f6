"""Layouts of points in columns and rows, with the exact Euclidean projection onto them.

A *layout* [L, N, 3] holds the *points* of the N atoms in each of L layers, in wavelengths. The
layers lie in x and z, and y is the depth. A *line* is a column or a row of atoms. Coordinates may
be restricted to a *lattice* of discrete places, which lie a ``step`` apart.
"""

import contextlib
import copy
import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfsim.kernels import switch
from torchfsim.kernels.loop import Loop, can_fuse
from torchfsim.search.sets.isotonic import OrderedGroups
from torchfsim.search.sets.windows import order_windows

_SLACK = 1e-9  # keeps a limit that lies on a lattice point from rounding away from it
# The projection as compiled CPU code. A call returns None where plain PyTorch must run instead.
_PROJECT = Loop(
    "projection.project",
    "real[B,L,N,3] real[B,L,N,3] real[L,N,3] real[L,N,3] real[L,N,3] real[3] float "
    "-> real[B,L,N,3]",
)


@dataclass(frozen=True, eq=False)
class Limits:
    """Where L layers of N points may lie: each in its box, and a ``spacing`` from other lines.

    A layer's points form rows along x and columns along z, which keep their order.
    """

    lower: np.ndarray  # [L, N, 3]
    upper: np.ndarray  # [L, N, 3]
    grid: tuple[int, int]  # rows and columns
    spacing: float
    anchor: np.ndarray  # [L, N, 3], the even grid that rigid blocks copy and steps count from
    pitch: tuple[float, float]  # of that grid, along x and z
    block: int = 1  # side of a rigid block: 1, or 2 if the boxes are the whole panel
    step: float = 0.0  # above 0, coordinates lie on a lattice
    ports: bool = False  # whether that is one lattice for all points, through the first


class LayoutSet:
    """The ``FeasibleSet`` of points [B, L, N, 3] within ``limits``, on a device in a precision."""

    def __init__(self, limits: Limits, device: torch.device, dtype: torch.dtype) -> None:
        self.limits = limits
        self.step = limits.step
        self.discrete = bool(limits.step)
        self.moves = bool((limits.lower < limits.upper).any())
        self.movable = torch.from_numpy(limits.lower < limits.upper).to(device)  # [L, N, 3]
        self._axes = [_Axis(limits, axis, device, dtype) for axis in range(3)]
        self.is_empty = any(axis.is_empty for axis in self._axes)

    @functools.cached_property
    def relaxed(self) -> "LayoutSet":
        """The set within the lattice's limits, but without the lattice."""
        relaxed = copy.copy(self)
        relaxed.discrete = False
        return relaxed

    def project(self, points: Tensor, metric: Tensor | None = None) -> Tensor:
        """Return the feasible points nearest to ``points`` [B, L, N, 3], in Σ metric·change²."""
        # One layout without a metric is only a start, which is not worth waiting for Numba.
        if self._axes[0].block == 1 and (metric is not None or len(points) > 1):
            step = self.step if self.discrete else 0
            if can_fuse(points) and (found := _PROJECT(points, metric, *self._tables, step)):
                return found[0]
        weights = [None] * 3 if metric is None else metric.unbind(-1)
        parts = zip(self._axes, points.unbind(-1), weights, strict=True)
        # Only the steps of a search, which have a metric, recur often enough to repay compiling.
        with switch.fusing(wanted=False) if metric is None else contextlib.nullcontext():
            return torch.stack([axis.project(x, w, self.discrete) for axis, x, w in parts], -1)

    @functools.cached_property
    def _tables(self) -> list[Tensor]:
        """The base and the two bounds of each coordinate, and each axis's lines, for the loop."""
        tables = [
            torch.stack(parts, -1) for parts in zip(*(x.tables() for x in self._axes), strict=True)
        ]
        lines = [axis.ordered_lines() for axis in self._axes]
        return [*tables, tables[0].new_tensor(lines)]


def _closer_than_anchor(limits: Limits, axis: int) -> float:
    """Return how much closer than on the anchor grid two neighbouring lines may come."""
    if axis == 1:
        return 0.0
    pitch = limits.pitch[axis // 2]
    if limits.ports:  # The lattice runs through the first atom only.
        return pitch - limits.step * math.ceil(pitch / limits.step - _SLACK)
    if limits.step:
        return limits.step * math.floor((pitch - limits.spacing) / limits.step + _SLACK)
    return pitch - limits.spacing


def _uploaded(arrays: list[np.ndarray], device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """Return the arrays as tensors. They go in one upload, because each waits for the device."""
    joined = torch.from_numpy(np.concatenate([x.ravel() for x in arrays])).to(device, dtype)
    pieces = joined.split([x.size for x in arrays])
    return [piece.view(x.shape) for piece, x in zip(pieces, arrays, strict=True)]


class _Axis:
    """One coordinate of every atom. The three coordinates are projected independently.

    A coordinate is written as base + shift. ``base`` packs the lines (columns for x, rows for z)
    as tightly as the spacing allows, so the spacing holds if shifts never fall from line to line.
    On a lattice, the limits are first tightened to it; rounding the continuous answer is then
    exact, because a quadratic's rise from k − 1 to k is its slope at k − ½.
    """

    def __init__(self, limits: Limits, axis: int, device: torch.device, dtype: torch.dtype) -> None:
        self.grid = limits.grid
        self.transposed = axis == 0  # The lines of x are the grid's columns.
        self.block = limits.block
        self.step = limits.step

        def lines(array: np.ndarray) -> np.ndarray:
            """Return this coordinate as [L, lines, members of a line]."""
            table = array[..., axis].reshape(-1, *self.grid)
            return table.swapaxes(1, 2) if self.transposed else table

        base = lines(limits.anchor)
        line_count = base.shape[1]
        closer = _closer_than_anchor(limits, axis)
        base = base - closer * (np.arange(line_count) // self.block)[:, None]
        # For rigid blocks: how far the shifts within one line of blocks may differ. A last block
        # that is one line wide has no spacing of its own to keep.
        whole_blocks, single_lines = divmod(line_count, 2)
        self.widths = [max(closer, 0)] * whole_blocks + [math.inf] * single_lines

        lower = lines(limits.lower) - base
        upper = lines(limits.upper) - base
        if self.step:
            lower = self.step * np.ceil(lower / self.step - _SLACK)
            upper = self.step * np.floor(upper / self.step + _SLACK)
        lower = self._pool(np.maximum, lower)
        upper = self._pool(np.minimum, upper)
        least_shifts = np.maximum.accumulate(lower.max(2), 1)
        self.is_empty = limits.ports and bool((least_shifts > upper.min(2) + 1e-6).any())

        # Whether the order of the lines must be enforced. Axis 1 is the depth, which has no order.
        self.ordered = axis != 1 and line_count > 1 and bool((lower < upper).any())
        self.boxed = False  # whether inner lines have limits of their own
        if self.ordered:
            # If the outer lines' limits imply all others, one clamp at the end is exact.
            first = lower[:, 0].min()
            last = upper[:, -1].max()
            self.span = float(first), float(last)
            self.boxed = bool((lower > first + 1e-12).any() or (upper < last - 1e-12).any())
            if not self.boxed:
                lower = np.full_like(lower, first)
                upper = np.full_like(upper, last)

        arrays = [limits.lower[..., axis], base, lower, upper]
        pinned, self.base, low, high = _uploaded(arrays, device, dtype)
        self.bounds = low, high
        is_still = (limits.lower >= limits.upper)[..., axis].all()
        self.pinned = pinned if is_still else None  # [L, N], if no atom moves along this axis
        if self.ordered and self.block == 1:
            self.groups = OrderedGroups(line_count, base.shape[2], self.base)

    def _pool(self, merge: np.ufunc, table: np.ndarray) -> np.ndarray:
        """Return one limit for each rigid block, which is the tightest of its members'."""
        for axis in (1, 2):
            table = merge.reduceat(table, np.arange(0, table.shape[axis], self.block), axis)
        return table

    def _lines(self, values: Tensor) -> Tensor:
        """Return [..., lines, members] from [..., N]. ``_atoms`` reverses it."""
        table = values.unflatten(-1, self.grid)
        return table.mT if self.transposed else table

    def _atoms(self, table: Tensor) -> Tensor:
        return (table.mT if self.transposed else table).flatten(-2)

    def ordered_lines(self) -> int:
        """Return how many lines keep their order: 1 for plain boxes, and 0 if nothing moves."""
        if self.pinned is not None:
            return 0
        return self.base.shape[1] if self.ordered else 1

    def tables(self) -> list[Tensor]:
        """Return the base and the two bounds of the shift, each [L, N]."""
        base = self._atoms(self.base) if self.pinned is None else self.pinned
        return [base, *map(self._atoms, self.bounds)]

    def project(self, values: Tensor, weights: Tensor | None, rounds: bool) -> Tensor:
        if self.pinned is not None:
            return self.pinned.expand_as(values)
        shift = self._lines(values) - self.base
        weights = None if weights is None else self._lines(weights)
        lines, members = shift.shape[-2:]
        if self.block > 1:  # A block moves as one, by the weighted mean of its members' shifts.
            weights = torch.ones_like(shift) if weights is None else weights
            shift, weights = (
                torch.nn.functional.avg_pool2d(x, self.block, ceil_mode=True, divisor_override=1)
                for x in (shift * weights, weights)
            )
            shift = shift / weights
            if self.ordered:
                shift = order_windows(shift, weights, self.widths, *self.span)
        elif self.ordered:
            shift = self.groups.project(shift, weights, self.bounds if self.boxed else None)
        shift = shift.clamp(*self.bounds)
        if rounds:
            shift = (shift / self.step + 0.5).floor() * self.step
        if self.block > 1:
            shift = shift.repeat_interleave(self.block, -1).repeat_interleave(self.block, -2)
        return self._atoms(shift[..., :lines, :members] + self.base)
