"""HDF5 files: plain ones with groups, and MATLAB's version 7.3. No link leaves the file."""

import functools
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from torchfsim.files.variables import (
    MAX_DEPTH,
    MAX_ELEMENTS,
    Cells,
    Node,
    Variable,
    dense,
    too_many_cells,
)

_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)),
)
_PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"))


def read_plain(file: h5py.File) -> dict[str, Callable[[], Node]]:
    """Each dataset's path, and a function that describes it."""
    names: list[str] = []
    file.visit(names.append)  # each object once, by hard links only
    items = {name: file[name] for name in names}
    return {
        name: functools.partial(_dataset, item, False)
        for name, item in items.items()
        if isinstance(item, h5py.Dataset)
    }


def read_matlab73(file: h5py.File) -> dict[str, Callable[[], Node]]:
    """Each variable's name, and a function that describes it."""
    members = _members(file)
    return {k: functools.partial(_node, v, ()) for k, v in members.items() if not k.startswith("#")}


def from_octave(file: h5py.File) -> bool:
    return any("OCTAVE_NEW_FORMAT" in item.attrs for item in _members(file).values())


def _members(group: h5py.Group) -> dict[str, Any]:
    links = {name: group.get(name, getlink=True) for name in group}
    return {name: group[name] for name, link in links.items() if isinstance(link, h5py.HardLink)}


def _dataset(item: h5py.Dataset, reverse: bool, name: str | None = None) -> Variable:
    """MATLAB stores the axes in ``reverse``, and complex numbers as pairs."""
    shape, dtype = (item.shape or ())[:: -1 if reverse else 1], item.dtype
    fields = tuple(field.lower() for field in dtype.names or ())
    if item.external or item.is_virtual:
        return Variable(shape, "stored in another file")
    if item.chunks and np.prod(item.chunks, dtype=float) > MAX_ELEMENTS:
        return Variable(shape, "stored in blocks larger than the limit")
    paired = fields in _PAIRS and all(dtype[field].kind in "iuf" for field in dtype.names)
    if item.shape is None or not (paired or dtype.kind in "biufc"):
        return Variable(shape, "text" if h5py.check_string_dtype(dtype) else f"of type {dtype}")
    is_complex = paired or dtype.kind == "c"

    def load() -> np.ndarray:
        array = np.asarray(item[()])
        if paired:
            pairs, array = array, np.empty(array.shape, complex)
            array.real, array.imag = (pairs[field] for field in dtype.names)
        return array.T if reverse else array

    plain = "complex" if paired else str(dtype)
    return Variable(shape, "complex " * is_complex + name if name else plain, load, is_complex)


def _node(item: Any, parents: tuple[Any, ...]) -> Node:
    kind = item.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if len(parents) >= MAX_DEPTH or item in parents:
        return Variable((), "nested too deeply")
    if kind not in ("", "cell", "struct", "canonical empty", *_NUMBERS):
        return Variable((), "text" if kind == "char" else f"a MATLAB {kind}")
    if item.attrs.get("MATLAB_empty"):
        return Variable((0, 0), kind, lambda: np.zeros((0, 0)))
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" in item.attrs:
            return _sparse(item, kind)
        return {name: _node(inner, (*parents, item)) for name, inner in _members(item).items()}
    if not h5py.check_ref_dtype(item.dtype) or item.external or item.is_virtual:
        return _dataset(item, True, kind or "double")
    shape = item.shape[::-1]  # a cell array, or one field of a struct array
    return too_many_cells(shape) or Cells(
        shape, [_node(item.file[reference], (*parents, item)) for reference in item[()].ravel()]
    )


def _sparse(group: h5py.Group, kind: str) -> Variable:
    parts = {name: _dataset(item, False) for name, item in _members(group).items()}
    shape = int(group.attrs["MATLAB_sparse"]), parts["jc"].shape[0] - 1
    if any(
        not p.load or np.prod(p.shape, dtype=float) > shape[0] * shape[1] + 1
        for p in parts.values()
    ):
        raise ValueError("a sparse array holds more data than its shape allows")
    is_complex = "data" in parts and parts["data"].is_complex

    def load() -> np.ndarray:
        arrays = {name: part.load() for name, part in parts.items() if part.load}
        none = np.zeros(0, int)  # an array of zeros has neither rows nor data
        return dense(shape, arrays.get("ir", none), arrays["jc"], arrays.get("data", none))

    return Variable(shape, f"sparse {'complex ' * is_complex}{kind}", load, is_complex)
