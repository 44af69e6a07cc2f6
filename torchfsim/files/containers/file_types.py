"""Detect a file's type from its first bytes, and list it. Nothing is ever unpickled."""

import contextlib
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from torchfsim.errors import InputError
from torchfsim.files.containers.matlab5 import read_matlab5
from torchfsim.files.containers.variables import Listing, Variable

_OLD_TORCH = bytes.fromhex("6cfc9c46f9206aa85019")  # torch.save's mark before it wrote zip files
_OCTAVE = "is not a MATLAB-format file; in Octave, save it with -v7"


def list_file(path: Path, keep_open: contextlib.ExitStack) -> tuple[Listing, bool]:
    """Return the file's variables and whether it is a MATLAB file. Its suffix is ignored."""
    file = keep_open.enter_context(path.open("rb"))
    head = file.read(128)
    if head.startswith(b"PK"):
        archive = keep_open.enter_context(zipfile.ZipFile(file))
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            raise _needs_unpickling(path, "PyTorch", "torch.load({})")
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name[:-4]: partial(_npy, partial(archive.open, name)) for name in members}, False
    if head.startswith(b"\x93NUMPY"):
        return {path.stem: partial(_npy, lambda: path.open("rb"))}, False
    if head[:1] == b"\x80" and head[1:2] in (b"\2", b"\3", b"\4", b"\5"):
        if _OLD_TORCH in head[:24]:
            raise _needs_unpickling(path, "PyTorch", "torch.load({})")
        raise _needs_unpickling(path, "pickle", "pickle.load(open({}, 'rb'))")
    if head.startswith((b"# Created by Octave", b"Octave-1")):
        raise InputError(f"{path} {_OCTAVE}")
    new = head.startswith(b"MATLAB 7.3") or head[124:] in (b"\0\2IM", b"\2\0MI")
    if not new and (head.startswith(b"MATLAB") or head[124:] in (b"\0\1IM", b"\1\0MI")):
        return read_matlab5(file), True
    import h5py

    if new or h5py.is_hdf5(path):
        from torchfsim.files.containers import hdf5

        tree = keep_open.enter_context(hdf5.opened(path))
        if hdf5.from_octave(tree):
            raise InputError(f"{path} {_OCTAVE}")
        return hdf5.read_matlab73(tree) if new else hdf5.read_plain(tree), new
    if _is_matlab4(head):
        return _matlab4(path), True
    raise InputError(f"{path} is {'not a NumPy, MATLAB or HDF5 file' if head else 'empty'}")


def _needs_unpickling(path: Path, kind: str, load: str) -> InputError:
    source, target = repr(str(path)), repr(str(path.with_suffix(".npz")))
    return InputError(
        f"{path} is a {kind} file. Reading it needs unpickling, which can run code, so torchfsim "
        f"does not. If you trust it and it holds a dict of arrays on the CPU, save it in Python "
        f"with: numpy.savez({target}, **{load.format(source)})"
    )


def _npy(opened: Callable[[], IO[bytes]]) -> Variable:
    npy = np.lib.format
    with opened() as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        return Variable(shape, "an object array, such as a ragged list, which needs unpickling")
    if dtype.kind not in "biufc":
        return Variable(shape, f"of type {dtype}")

    def load() -> np.ndarray:
        with opened() as stream:
            array = npy.read_array(stream, allow_pickle=False)
            if stream.read(1):  # reading to the end also tests a zip's checksum
                raise ValueError("an array holds more data than its shape allows")
        return array

    return Variable(shape, str(dtype), load, dtype.kind == "c")


def _is_matlab4(head: bytes) -> bool:
    """Detect version 4, which has no signature, by a plausible first header."""
    for order, machine in (("<", 0), (">", 1)) if len(head) > 20 else ():
        kind, _, _, imaginary, name = struct.unpack(f"{order}5I", head[:20])
        if kind // 1000 == machine and kind % 1000 <= 52 and imaginary < 2 and 1 < name < 100:
            return True
    return False


def _matlab4(path: Path) -> Listing:
    import scipy.io

    def load(name: str) -> np.ndarray:
        array = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
        return array.toarray() if hasattr(array, "toarray") else array

    def describe(name: str, shape: tuple[int, ...], kind: str) -> Variable:
        if kind == "char":
            return Variable(shape, "text")
        # Version 4 is never compressed, so a full array that fits in the file is safe to look at.
        fits = np.prod(shape, dtype=float) <= path.stat().st_size
        is_complex = bool(fits and np.iscomplexobj(load(name))) or (kind == "sparse" and not fits)
        return Variable(shape, "complex " * is_complex + kind, lambda: load(name), is_complex)

    found = scipy.io.whosmat(path, appendmat=False)
    return {entry[0]: partial(describe, *entry) for entry in found}
