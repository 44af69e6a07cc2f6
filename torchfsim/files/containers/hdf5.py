"""List HDF5 files: plain ones with groups, and MATLAB's version 7.3.

HDF5 lets a link or a dataset point into another file. None of those is followed, so only the file
that the user has named is read. To *describe* a variable is to give its shape, its type and how to
load it. A ``Variable`` without a ``load`` stands for something unreadable, and says what it is.
"""

import functools
from collections import Counter, deque
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchfsim.errors import InputError
from torchfsim.files.containers.variables import (
    MATLAB_NUMBERS,
    MAX_DEPTH,
    MAX_ELEMENTS,
    Listing,
    Node,
    Variable,
    cell_array,
    dense,
    empty_matrix,
    matlab_kind,
)

_READABLE_CLASSES = ("", "cell", "struct", "canonical empty", "logical", *MATLAB_NUMBERS)
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))  # of a record that is one number
_MAX_ALIASES = 16  # paths under which one group is listed, since links can make them countless


def opened(path: Path) -> h5py.File:
    """Open a file for reading. A writer's lock is respected, since its data may not be on disk."""
    try:
        return h5py.File(path)
    except OSError as error:
        if "already open for write" in str(error):
            advice = "If none does, its writer was interrupted: try h5clear -s"
        elif "unable to lock" in str(error).lower() or "file locking" in str(error):
            advice = "If none does, the file system has no locks: set HDF5_USE_FILE_LOCKING=FALSE"
        else:
            raise
        raise InputError(
            f"{path} is locked. Close it in the notebook or program that has it open for writing. "
            + advice
        ) from None


def read_plain(file: h5py.File) -> Listing:
    """Map each dataset's path to a function that describes it."""
    listing: Listing = {}
    visits: Counter[h5py.Group] = Counter()
    # The groups that are still to be listed, each as its path and the groups down to it
    waiting: deque[tuple[str, list[h5py.Group]]] = deque()
    waiting.append(("", [file["/"]]))
    while waiting:
        path, groups = waiting.popleft()
        for name, item in _members(groups[-1]).items():
            if isinstance(item, h5py.Dataset | Variable):
                listing[path + name] = functools.partial(_describe_dataset, item)
            elif isinstance(item, h5py.Group) and item not in groups:
                visits[item] += 1
                if visits[item] <= _MAX_ALIASES:
                    waiting.append((f"{path}{name}/", [*groups, item]))
    return listing


def read_matlab73(file: h5py.File) -> Listing:
    """Map each variable's name to a function that describes it."""
    return {
        name: functools.partial(_describe_matlab, item, parents=())
        for name, item in _members(file).items()
        if not name.startswith("#")  # such groups hold the content of cells and objects
    }


def from_octave(file: h5py.File) -> bool:
    items = _members(file).values()
    return any("OCTAVE_NEW_FORMAT" in getattr(item, "attrs", ()) for item in items)


def _members(group: h5py.Group) -> dict[str, Any]:
    """Return a group's datasets and groups, with a ``Variable`` for each link that is unusable."""
    return {name: _follow_link(group, name) for name in group}


def _follow_link(item: Any, name: str) -> Any:
    """Resolve a link step by step, since HDF5 itself would follow it into other files."""
    steps = [name]
    soft_links = 0
    while steps:
        step = steps.pop(0)
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            item = item[step]
        elif isinstance(link, h5py.SoftLink) and soft_links < MAX_DEPTH:
            soft_links += 1
            if link.path.startswith("/"):
                item = item["/"]
            steps = [part for part in link.path.split("/") if part not in ("", ".")] + steps
        elif isinstance(link, h5py.ExternalLink):
            return Variable((), "a link to another file")
        else:
            return Variable((), "a broken link")
    return item


def _describe_dataset(item: h5py.Dataset | Variable, matlab_class: str | None = None) -> Variable:
    """Describe a dataset. One with a ``matlab_class`` is stored with its axes in reverse."""
    if isinstance(item, Variable):
        return item
    dtype = item.dtype
    shape = item.shape or ()
    if matlab_class:
        shape = shape[::-1]
    if item.external or item.is_virtual:
        return Variable(shape, "stored in another file")
    if item.chunks and np.prod(item.chunks, dtype=float) > MAX_ELEMENTS:
        return Variable(shape, "stored in blocks larger than the limit")
    is_pair = _is_complex_record(dtype)
    if item.shape is None or not (is_pair or dtype.kind in "biufc"):
        return Variable(shape, "text" if h5py.check_string_dtype(dtype) else f"of type {dtype}")

    def load() -> np.ndarray:
        array = np.asarray(item[()])
        if is_pair:
            array = _records_as_complex(array)
        return array.T if matlab_class else array

    is_complex = is_pair or dtype.kind == "c"
    if matlab_class:
        kind = matlab_kind(matlab_class, is_complex)
    else:
        kind = "complex" if is_pair else str(dtype)
    return Variable(shape, kind, load, is_complex)


def _is_complex_record(dtype: Any) -> bool:
    """Return whether ``dtype`` is a record of a real and an imaginary part, as MATLAB writes."""
    fields = dtype.names or ()
    is_named_so = tuple(field.lower() for field in fields) in _COMPLEX_FIELDS
    return is_named_so and all(dtype[field].kind in "iuf" for field in fields)


def _records_as_complex(records: Any) -> np.ndarray:
    real_field, imaginary_field = records.dtype.names
    array = np.empty(records.shape, complex)
    array.real = records[real_field]
    array.imag = records[imaginary_field]
    return array


def _describe_matlab(item: Any, parents: tuple[Any, ...]) -> Node:
    """Describe a MATLAB array, cell array or struct, which lies within ``parents``."""
    if isinstance(item, Variable):
        return item
    stated = item.attrs.get("MATLAB_class", "")
    matlab_class = stated.decode() if isinstance(stated, bytes) else str(stated)
    if len(parents) >= MAX_DEPTH or item in parents:
        return Variable((), "nested too deeply")
    if matlab_class not in _READABLE_CLASSES:
        return Variable((), "text" if matlab_class == "char" else f"a MATLAB {matlab_class}")
    if item.attrs.get("MATLAB_empty"):
        return empty_matrix(matlab_class)

    parents = (*parents, item)
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            return _describe_sparse(item, matlab_class)
        return {name: _describe_matlab(field, parents) for name, field in _members(item).items()}
    if not h5py.check_ref_dtype(item.dtype) or item.external or item.is_virtual:
        return _describe_dataset(item, matlab_class or "double")

    def read_cells() -> list[Node]:  # of a cell array, or of one field of a struct array
        references = item[()].ravel()
        return [_describe_matlab(item.file[reference], parents) for reference in references]

    return cell_array(item.shape[::-1], read_cells, of_structs=matlab_class != "cell")


def _describe_sparse(group: h5py.Group, matlab_class: str) -> Variable:
    """Describe a sparse matrix: its ``data``, their rows ``ir``, and the columns' starts ``jc``."""
    parts = {name: _describe_dataset(item) for name, item in _members(group).items()}
    rows = int(group.attrs["MATLAB_sparse"])
    columns = parts["jc"].shape[0] - 1
    for part in parts.values():
        if not part.load or np.prod(part.shape, dtype=float) > rows * columns + 1:
            raise ValueError("a sparse array holds more data than its shape allows")

    def load() -> np.ndarray:
        nothing = np.zeros(0, int)
        arrays = {"ir": nothing, "data": nothing}  # a matrix of zeros has neither
        arrays |= {name: part.load() for name, part in parts.items() if part.load}
        return dense((rows, columns), arrays["ir"], arrays["jc"], arrays["data"])

    is_complex = "data" in parts and parts["data"].is_complex
    kind = matlab_kind(matlab_class, is_complex, is_sparse=True)
    return Variable((rows, columns), kind, load, is_complex)
