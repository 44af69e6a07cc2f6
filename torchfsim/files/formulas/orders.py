"""List the orders in which an array's axes may lie in a file, before its shape is matched.

An order is a string of letters. A user channel, for example, may lie as BKN, KNB or KN. The letters
are B for drops, F subcarriers, N atoms, L layers and E listeners. Each of the U users has R rows,
and K = U·R counts all rows. A 1 stands for an axis of length 1.

Two things take axes out of the matrix. MATLAB's cell arrays have *cells*, as in ``H{b}``, which we
hold as trailing axes. And a formula may have *subscripts*, as in ``H(:,k,b)``, each of which is a
colon or a name.

The *formula* is the user's line for the channel. In ``loss .* H``, the path loss is a *factor*,
which only scales the matrix H. A drop is one channel draw, and the drop axis's *place* is "first",
"last" or "none". An array is *banded* if it may have the axis F.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from torchfsim.files.formulas.axes import ANYWHERE, Array, Places, Sizes
from torchfsim.files.formulas.mapping import BANDED

_INDEXABLE = "BFKUEL"  # the axes that cells and named subscripts can run over
# How drops and subcarriers may stand round the matrix {}, by the place of the drop axis
_WITH_DROPS = {"first": "B{}", "last": "{}B", "none": "{}"}
_WITH_SUBCARRIERS = {
    "first": ("BF{}", "B{}F", "FB{}"),
    "last": ("F{}B", "{}FB", "{}BF"),
    "none": ("F{}", "{}F"),
}


class AxisOrder(NamedTuple):
    """One order of an array's axes."""

    inner: str  # the axes within each cell, or all axes if there are no cells
    outer: str = ""  # the axes that count cells
    place: str = "none"  # of the drop axis, if it is inferred
    indexed_axes: tuple[tuple[str, str], ...] = ()  # ("b", "B") for the b of a formula's H(:,:,b)
    fixed_sizes: tuple[tuple[str, int], ...] = ()  # (axis, length) where a named subscript stands


def axis_orders(array: Array, known: Sizes, places: Places) -> Iterator[AxisOrder]:
    """Yield the orders that the array's role and source allow, with drops at one of ``places``."""
    source = array.source
    one_per_user = array.role == "weights" and known["R"] > 1
    users = "U" if one_per_user else "K"
    if source.axes:
        yield AxisOrder(source.axes.replace("K", "U" if "R" in source.axes else users))
        return

    indexable = _indexable_axes(array, known, places)
    for matrix_axes in array.factor_axes or [array.axes.replace("K", users)]:
        if source.transposed:
            matrix_axes = matrix_axes[::-1]
        for outer in _selections(indexable, array.variable.cell_axes):  # what the cells count
            has_band = array.is_banded(known) and "F" not in outer
            if source.subscripts:
                remaining = _not_taken(indexable, outer)
                in_cell = _axes_in_a_cell(matrix_axes, outer)
                orders = _subscripted_orders(array, in_cell, remaining, has_band)
            else:
                orders = _plain_orders(array, matrix_axes, outer, places, has_band)
            cell_indices: tuple[tuple[str, str], ...] = ()
            if len(source.cells) == len(outer):
                cell_indices = tuple(zip(source.cells, outer, strict=True))
            for order in orders:
                yield order._replace(outer=outer, indexed_axes=cell_indices + order.indexed_axes)


def _indexable_axes(array: Array, known: Sizes, places: Places) -> list[str]:
    """Return the axes that this array's cells and named subscripts may run over."""
    axes = "" if places == ("none",) else "B"
    indexed_by_f = "f" in array.source.indices and array.role in BANDED
    if array.is_banded(known) or indexed_by_f:
        axes += "F"
    axes += array.axes
    if known["R"] > 1:
        axes = axes.replace("K", "U" if array.role == "weights" else "KU")
    return [axis for axis in axes if axis in _INDEXABLE]


def _selections(axes: list[str], count: int) -> Iterator[str]:
    """Yield each ordered choice of ``count`` axes. The users count by rows (K) or as wholes (U)."""
    for chosen in itertools.permutations(axes, count):
        if not ("K" in chosen and "U" in chosen):
            yield "".join(chosen)


def _not_taken(axes: list[str], taken: str) -> list[str]:
    """Return ``axes`` without those ``taken``. K and U both index the users, so go together."""
    if "K" in taken or "U" in taken:
        taken += "KU"
    return [axis for axis in axes if axis not in taken]


def _axes_in_a_cell(matrix_axes: str, outer: str) -> str:
    """Return what is left of a matrix in one cell: KN becomes 1N by rows, or RN by users."""
    axes = "".join("1" if axis in outer else axis for axis in matrix_axes)
    return axes.replace("K", "R") if "U" in outer else axes


def _with_batch_axes(matrix_axes: str, place: str, has_band: bool) -> list[str]:
    """Return the orders with B at ``place``: without F, and if there is a band also with it."""
    patterns = [_WITH_DROPS[place]]
    if has_band:
        patterns += _WITH_SUBCARRIERS[place]
    return [pattern.format(matrix_axes) for pattern in patterns]


def _plain_orders(
    array: Array, matrix_axes: str, outer: str, places: Places, has_band: bool
) -> Iterator[AxisOrder]:
    """Yield the orders of an array without subscripts, whose cells count the axes ``outer``."""
    if "B" in outer:
        places = ("none",)
    elif outer:
        places = ANYWHERE
    cells_are_receivers = "K" in outer or "E" in outer
    for place in places:
        for inner in _with_batch_axes(_axes_in_a_cell(matrix_axes, outer), place, has_band):
            if not cells_are_receivers or _cells_are_oriented(array, matrix_axes, inner, place):
                yield AxisOrder(inner, place="none" if outer else place)


def _cells_are_oriented(array: Array, matrix_axes: str, inner: str, place: str) -> bool:
    """Return whether receivers' cells hold rows for a [K, N] matrix, or columns for an [N, K] one.

    It is true too where the shape cannot tell, or where a formula states the transposes.
    """
    if array.in_formula or len(matrix_axes) != 2:
        return True
    if array.shape[:2] == (1, 1) or inner[0] == "F":
        return True
    holds_columns = place != "first" and array.shape[:1] != (1,)
    needs_columns = matrix_axes[0] not in "KE"
    return holds_columns == needs_columns


def _subscripted_orders(
    array: Array, matrix_axes: str, indexable: list[str], has_band: bool
) -> Iterator[AxisOrder]:
    """Yield the orders in which named subscripts run over ``indexable`` axes, colons the rest."""
    subscripts, shape = _subscripts_and_shape(array)
    if math.prod(shape[len(subscripts) :]) > 1:  # some axis has no subscript
        return
    shape += (1,) * (len(subscripts) - len(shape))  # MATLAB drops trailing axes of length 1
    named = [position for position, index in enumerate(subscripts) if index != ":"]
    colons = len(subscripts) - len(named)
    colon_may_be_band = has_band and not array.is_factor
    for chosen in _selections(indexable, len(named)):
        axis_at = dict(zip(named, chosen, strict=True))
        indexed_axes = tuple((subscripts[at], axis) for at, axis in axis_at.items())
        fixed_sizes = tuple((axis, shape[at]) for at, axis in axis_at.items())
        for colon_axes in _axes_for_colons(matrix_axes, chosen, colons, colon_may_be_band):
            inner = _interleaved(subscripts, axis_at, colon_axes)
            yield AxisOrder(inner, indexed_axes=indexed_axes, fixed_sizes=fixed_sizes)


def _subscripts_and_shape(array: Array) -> tuple[list[str], tuple[int, ...]]:
    """Return the subscripts with NumPy's ``...`` written as colons, and the shape they index."""
    subscripts = list(array.source.subscripts)
    shape = array.cell_shape
    if "..." in subscripts:
        at = subscripts.index("...")
        colons = len(shape) - len(subscripts) + 1
        subscripts[at : at + 1] = [":"] * colons
    elif len(subscripts) == 1 and max(shape, default=1) == math.prod(shape):
        shape = (math.prod(shape),)  # MATLAB's x(b) indexes a row as it does a column
    return subscripts, shape


def _axes_for_colons(matrix_axes: str, named_axes: str, colons: int, has_band: bool) -> list[str]:
    """Return the choices for the axes that the colons cover, if names run over ``named_axes``."""
    rest = "".join(axis for axis in matrix_axes if axis not in named_axes)
    if "U" in named_axes:
        rest = rest.replace("K", "R")
    if len(rest) > colons:  # as in h(:,b), where K or N is 1
        rest = rest.replace("1", "")
    has_spare_colon = colons > len(rest)
    spare_is_band = has_spare_colon and has_band and "F" not in named_axes
    choices = _with_batch_axes(rest, "none", spare_is_band)
    if has_spare_colon and colons == len(matrix_axes):  # in H(:,:,k), a page may be one user's row
        choices.append("".join("1" if axis in named_axes else axis for axis in matrix_axes))
    return choices


def _interleaved(subscripts: list[str], axis_at: dict[int, str], colon_axes: str) -> str:
    """Return the order with the named axes at their positions, and ``colon_axes`` between them.

    Each colon takes one axis, and the last takes all that are left. So ``(:,b,:)`` with the colon
    axes KN gives KBN.
    """
    order = ""
    for position in range(len(subscripts)):
        if position in axis_at:
            order += axis_at[position]
            continue
        is_last_colon = ":" not in subscripts[position + 1 :]
        count = len(colon_axes) if is_last_colon else 1
        order += colon_axes[:count] or "1"
        colon_axes = colon_axes[count:]
    return order + colon_axes
