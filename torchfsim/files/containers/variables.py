"""What a file holds, described from its headers, before any data is allocated."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

MAX_ELEMENTS = 2**29  # in one array: 8 GiB as complex128
MAX_CELLS = 2**21  # in one cell or struct array
MAX_DEPTH = 16  # of cells, structs and groups within each other


@dataclass(frozen=True, slots=True)
class Variable:
    """A numeric array, or something else that ``kind`` names and that has no ``load``."""

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], np.ndarray] | None = None
    is_complex: bool = False
    cell_axes: int = 0  # the number of trailing axes that index cells
    cell_sizes: tuple[int, ...] = ()  # each cell's elements, if they differ and are padded


@dataclass(frozen=True, slots=True)
class Cells:
    """A MATLAB cell or struct array."""

    shape: tuple[int, ...]
    items: list["Node"]  # column by column
    of_structs: bool = False


Node = Variable | Cells | dict[str, "Node"]
Listing = dict[str, Callable[[], Node]]  # each name, with a function that describes it


def cell_array(
    shape: tuple[int, ...], read: Callable[[], list[Node]], of_structs: bool, fields: int = 1
) -> Node:
    """Return the cells that ``read`` gives, unless there are too many to call it."""
    if math.prod(shape) * fields > MAX_CELLS:
        return Variable(shape, f"an array of more cells than the limit of {MAX_CELLS:,}")
    return Cells(shape, read(), of_structs)


def selected(node: Node, steps: list[str]) -> Node | None:
    """Return the part of ``node`` at steps such as ``.field``, ``{3}`` and ``{:,2}``, or None."""
    if not steps or isinstance(node, Variable):
        return None if steps else node
    step, *rest = steps
    if isinstance(node, dict):
        return selected(node[step[1:]], rest) if step[0] == "." and step[1:] in node else None
    if step[0] == "." or node.of_structs:
        shape, items, rest = node.shape, node.items, steps
    else:
        indices = step[1:-1].split(",")
        grid = np.arange(len(node.items)).reshape(node.shape if indices[1:] else -1, order="F")
        if len(indices) != grid.ndim:
            return None
        grid = grid[tuple(slice(None) if p == ":" else slice(int(p) - 1, int(p)) for p in indices)]
        shape, items = grid.shape, [node.items[n] for n in grid.ravel("F")]
    parts = [part for item in items if (part := selected(item, rest)) is not None]
    return Cells(shape, parts) if parts and len(parts) == len(items) else None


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
        tables = [dict(flattened(name, item)) for item in node.items]
        if any(table.keys() != tables[0].keys() for table in tables):
            yield name, Variable(node.shape, "a cell array of different kinds of things")
            return
        for key in tables[0]:
            yield key, _stacked([table[key] for table in tables], node.shape)


def _stacked(items: list[Variable], shape: tuple[int, ...]) -> Variable:
    first, cells = items[0], tuple(size for size in shape if size > 1)
    if not cells:
        return first
    for item in items:
        if item.load is None:
            return Variable(shape, f"a cell array that holds {item.kind}")
    ragged = any(item.shape != first.shape for item in items)
    uneven = any(len(item.shape) != len(first.shape) or item.cell_sizes for item in items)
    if uneven or (ragged and first.cell_axes):
        return Variable(shape, "a cell array whose cells differ in size")
    largest = tuple(map(max, zip(*(item.shape for item in items), strict=True)))
    is_complex = any(item.is_complex for item in items)

    def load() -> np.ndarray:
        array = np.zeros(largest + cells, complex if is_complex else float)
        for index, item in zip(np.ndindex(cells[::-1]), items, strict=True):
            assert item.load
            array[(*map(slice, item.shape), *index[::-1])] = item.load().reshape(item.shape)
        return array

    kind = next(item for item in items if item.is_complex == is_complex).kind
    sizes = tuple(math.prod(item.shape) for item in items) if ragged else ()
    cell_axes = first.cell_axes + len(cells)
    return Variable(largest + cells, f"cells of {kind}", load, is_complex, cell_axes, sizes)


def dense(
    shape: tuple[int, ...], rows: np.ndarray, starts: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Expand MATLAB's compressed columns. NumPy checks the indices, which SciPy does not."""
    counts, used = np.diff(starts.astype(float)).astype(int), int(starts[-1])
    if len(counts) != shape[1] or (counts < 0).any() or counts.sum() > len(rows):
        raise ValueError("a sparse array's columns do not add up")
    array = np.zeros(shape, np.result_type(data, float))
    array[rows[:used], np.repeat(np.arange(shape[1]), counts)] = data[:used]
    return array
