"""What a file holds, described from its headers, before any data is allocated.

MATLAB nests arrays in structs and in cell arrays. Such a tree of ``Node``s is flattened to plain
variables: a field becomes the name ``data.H``, and the cells become trailing axes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

# Limits that keep a damaged or hostile header from taking all memory
MAX_ELEMENTS = 2**29  # in one array: 8 GiB as complex128
MAX_CELLS = 2**21  # in one cell or struct array
MAX_DEPTH = 16  # of cells, structs and groups within each other

# The numeric classes, in the order of their codes in a MAT-file
MATLAB_NUMBERS = (
    *("double", "single"),
    *("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"),
)


@dataclass(frozen=True, slots=True)
class Variable:
    """A numeric array, or something else that ``kind`` names and that has no ``load``."""

    shape: tuple[int, ...]
    kind: str  # for the user, such as "complex double" or "text"
    load: Callable[[], np.ndarray] | None = None
    is_complex: bool = False
    cell_axes: int = 0  # the number of trailing axes that index cells
    cell_sizes: tuple[int, ...] = ()  # each cell's count of elements, if they differ and are padded


@dataclass(frozen=True, slots=True)
class Cells:
    """A MATLAB cell or struct array."""

    shape: tuple[int, ...]
    items: list["Node"]  # column by column
    of_structs: bool = False


Node = Variable | Cells | dict[str, "Node"]  # a dict is a struct
Listing = dict[str, Callable[[], Node]]  # each name, with a function that describes it


def matlab_kind(class_name: str, is_complex: bool, is_sparse: bool = False) -> str:
    """Return a description such as "sparse complex double"."""
    kind = f"complex {class_name}" if is_complex else class_name
    return f"sparse {kind}" if is_sparse else kind


def empty_matrix(kind: str) -> Variable:
    """Return MATLAB's ``[]``."""
    return Variable((0, 0), kind, lambda: np.zeros((0, 0)))


def cell_array(
    shape: tuple[int, ...], read: Callable[[], list[Node]], of_structs: bool, fields: int = 1
) -> Node:
    """Return the cells that ``read`` gives, or a ``Variable`` that says they are too many."""
    if math.prod(shape) * fields > MAX_CELLS:
        return Variable(shape, f"an array of more cells than the limit of {MAX_CELLS:,}")
    return Cells(shape, read(), of_structs)


def selected(node: Node, steps: list[str]) -> Node | None:
    """Return the part of ``node`` at steps such as ``.field``, ``{3}`` and ``{:,2}``, or None."""
    if not steps:
        return node
    if isinstance(node, Variable):
        return None
    step, *later_steps = steps
    is_field = step.startswith(".")
    if isinstance(node, dict):
        field = step.removeprefix(".")
        return selected(node[field], later_steps) if is_field and field in node else None
    if is_field or node.of_structs:  # the step applies within each cell
        return _selected_in_each(node, steps)
    cells = _indexed(node, step.strip("{}").split(","))
    return None if cells is None else _selected_in_each(cells, later_steps)


def _indexed(cells: Cells, indices: list[str]) -> Cells | None:
    """Return the cells at MATLAB's ``indices``, each a colon or a number from 1."""
    positions = np.arange(len(cells.items))
    if len(indices) > 1:  # a single index runs over all cells
        positions = positions.reshape(cells.shape, order="F")
    if len(indices) != positions.ndim:
        return None
    positions = positions[tuple(map(_as_slice, indices))]
    return Cells(positions.shape, [cells.items[position] for position in positions.ravel("F")])


def _as_slice(index: str) -> slice:
    return slice(None) if index == ":" else slice(int(index) - 1, int(index))


def _selected_in_each(cells: Cells, steps: list[str]) -> Cells | None:
    """Return the cells' parts at ``steps``, or None unless every cell has one."""
    parts = []
    for item in cells.items:
        part = selected(item, steps)
        if part is None:
            return None
        parts.append(part)
    return Cells(cells.shape, parts) if parts else None


def flattened(name: str, node: Node) -> Iterator[tuple[str, Variable]]:
    """Yield the variables in ``node``, with fields as ``name.field`` and cells as further axes."""
    if isinstance(node, Variable):
        yield name, node
    elif isinstance(node, dict):
        for field, inner in node.items():
            yield from flattened(f"{name}.{field}", inner)
    elif not node.items:
        yield name, Variable(node.shape, "an empty cell array")
    else:
        by_cell = [dict(flattened(name, item)) for item in node.items]
        names = by_cell[0].keys()
        if any(cell.keys() != names for cell in by_cell):
            yield name, Variable(node.shape, "a cell array of different kinds of things")
            return
        for inner_name in names:
            yield inner_name, _stacked([cell[inner_name] for cell in by_cell], node.shape)


def _stacked(items: list[Variable], shape: tuple[int, ...]) -> Variable:
    """Join the ``items`` of a cell array of that ``shape``. Smaller ones are padded with zeros.

    A 1 × 100 cell array of 4 × 36 matrices becomes one variable of shape [4, 36, 100].
    """
    first = items[0]
    grid = tuple(size for size in shape if size > 1)
    if not grid:
        return first
    for item in items:
        if item.load is None:
            return Variable(shape, f"a cell array that holds {item.kind}")
    shapes = [item.shape for item in items]
    needs_padding = len(set(shapes)) > 1
    differ_in_axes = len(set(map(len, shapes))) > 1
    is_padded_already = any(item.cell_sizes for item in items)
    if differ_in_axes or is_padded_already or (needs_padding and first.cell_axes):
        return Variable(shape, "a cell array whose cells differ in size")
    largest = tuple(max(sizes) for sizes in zip(*shapes, strict=True))
    is_complex = any(item.is_complex for item in items)

    def load() -> np.ndarray:
        array = np.zeros(largest + grid, complex if is_complex else float)
        column_by_column = (index[::-1] for index in np.ndindex(grid[::-1]))
        for cell, item in zip(column_by_column, items, strict=True):
            assert item.load
            corner = tuple(slice(size) for size in item.shape)
            array[corner + cell] = item.load().reshape(item.shape)
        return array

    kind = next(item.kind for item in items if item.is_complex == is_complex)
    cell_sizes = tuple(map(math.prod, shapes)) if needs_padding else ()
    cell_axes = first.cell_axes + len(grid)
    return Variable(largest + grid, f"cells of {kind}", load, is_complex, cell_axes, cell_sizes)


def dense(
    shape: tuple[int, ...], rows: np.ndarray, column_starts: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Expand a sparse matrix in compressed columns, by NumPy, since SciPy would trust bad indices.

    Column j has the entries from ``column_starts[j]`` up to ``column_starts[j + 1]`` of ``rows``
    and ``data``.
    """
    counts = np.diff(column_starts.astype(float)).astype(int)  # unsigned ones would wrap round
    used = int(column_starts[-1])
    if len(counts) != shape[1] or (counts < 0).any() or counts.sum() > len(rows):
        raise ValueError("a sparse array's columns do not add up")
    array = np.zeros(shape, np.result_type(data, float))
    columns = np.repeat(np.arange(shape[1]), counts)
    array[rows[:used], columns] = data[:used]
    return array
