"""HDF5 files: plain ones with groups, and MATLAB's version 7.3. No link leaves the file."""

import functools
from collections import Counter, deque
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchfsim.errors import InputError
from torchfsim.files.containers import variables
from torchfsim.files.containers.variables import MAX_DEPTH, Listing, Node, Variable, dense

_INTEGERS = [f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)]
_NUMBERS = ("double", "single", "logical", *_INTEGERS)
_PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"))
_MAX_ALIASES = 16  # of one group; links to groups can make the paths countless


def opened(path: Path) -> h5py.File:
    """Open a file for reading. A writer's lock is respected, since its data may not be on disk."""
    try:
        return h5py.File(path)
    except OSError as error:
        if "already open for write" in str(error):
            other = "If none does, its writer was interrupted: try h5clear -s"
        elif "unable to lock" in str(error).lower() or "file locking" in str(error):
            other = "If none does, the file system has no locks: set HDF5_USE_FILE_LOCKING=FALSE"
        else:
            raise
        raise InputError(
            f"{path} is locked. Close it in the notebook or program that has it open for writing. "
            + other
        ) from None


def read_plain(file: h5py.File) -> Listing:
    """Map each dataset's path to a function that describes it."""
    found: Listing = {}
    visits: Counter[h5py.Group] = Counter()
    groups: deque[tuple[str, tuple[h5py.Group, ...]]] = deque([("", (file["/"],))])
    while groups:
        path, parents = groups.popleft()
        for name, item in _members(parents[-1]).items():
            if isinstance(item, h5py.Dataset | Variable):
                found[path + name] = functools.partial(_dataset, item, False)
            elif isinstance(item, h5py.Group) and item not in parents:
                visits[item] += 1
                if visits[item] <= _MAX_ALIASES:
                    groups.append((f"{path}{name}/", (*parents, item)))
    return found


def read_matlab73(file: h5py.File) -> Listing:
    """Map each variable's name to a function that describes it."""
    members = _members(file)
    return {k: functools.partial(_node, v, ()) for k, v in members.items() if not k.startswith("#")}


def from_octave(file: h5py.File) -> bool:
    items = _members(file).values()
    return any("OCTAVE_NEW_FORMAT" in getattr(item, "attrs", ()) for item in items)


def _members(group: h5py.Group) -> dict[str, Any]:
    return {name: _target(group, name) for name in group}


def _target(item: Any, name: str) -> Any:
    """Resolve a link step by step, since HDF5 itself would follow it into other files."""
    steps, hops = [name], 0
    while steps:
        step = steps.pop(0)
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            item = item[step]
        elif isinstance(link, h5py.SoftLink) and hops < MAX_DEPTH:
            item, hops = item["/"] if link.path.startswith("/") else item, hops + 1
            steps = [part for part in link.path.split("/") if part not in ("", ".")] + steps
        else:
            outside = isinstance(link, h5py.ExternalLink)
            return Variable((), "a link to another file" if outside else "a broken link")
    return item


def _dataset(item: h5py.Dataset | Variable, reverse: bool, name: str | None = None) -> Variable:
    """Describe a dataset. MATLAB stores the axes in ``reverse``, and complex numbers as pairs."""
    if isinstance(item, Variable):
        return item
    shape, dtype = (item.shape or ())[:: -1 if reverse else 1], item.dtype
    fields = tuple(field.lower() for field in dtype.names or ())
    if item.external or item.is_virtual:
        return Variable(shape, "stored in another file")
    if item.chunks and np.prod(item.chunks, dtype=float) > variables.MAX_ELEMENTS:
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
    if isinstance(item, Variable):
        return item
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

    def read() -> list[Node]:  # a cell array, or one field of a struct array
        return [_node(item.file[reference], (*parents, item)) for reference in item[()].ravel()]

    return variables.cell_array(item.shape[::-1], read, of_structs=kind != "cell")


def _sparse(group: h5py.Group, kind: str) -> Variable:
    parts = {name: _dataset(item, False) for name, item in _members(group).items()}
    shape = int(group.attrs["MATLAB_sparse"]), parts["jc"].shape[0] - 1
    most = shape[0] * shape[1] + 1
    if any(not p.load or np.prod(p.shape, dtype=float) > most for p in parts.values()):
        raise ValueError("a sparse array holds more data than its shape allows")
    is_complex = "data" in parts and parts["data"].is_complex

    def load() -> np.ndarray:
        arrays = {name: part.load() for name, part in parts.items() if part.load}
        none = np.zeros(0, int)  # an array of zeros has neither rows nor data
        return dense(shape, arrays.get("ir", none), arrays["jc"], arrays.get("data", none))

    return Variable(shape, f"sparse {'complex ' * is_complex}{kind}", load, is_complex)
