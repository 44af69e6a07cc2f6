"""Detect a file's type from its first bytes, and list its variables. Nothing is ever unpickled.

A ``Listing`` maps each variable's name to a function that describes it: its shape, its type and how
to load it. So a variable is loaded only if it is needed.
"""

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
from torchfsim.files.containers.variables import Listing, Variable, matlab_kind

_HEAD_BYTES = 128  # the length of a MAT-file's header, which ends in its version and byte order
_MATLAB_5_ENDINGS = (b"\0\1IM", b"\1\0MI")
_MATLAB_73_ENDINGS = (b"\0\2IM", b"\2\0MI")
_PICKLE_MARKS = (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5")  # of protocols 2 to 5
_OLD_TORCH_MARK = bytes.fromhex("6cfc9c46f9206aa85019")  # of torch.save, before it wrote zip files
_FROM_OCTAVE = "is not a MATLAB-format file; in Octave, save it with -v7"


def list_file(path: Path, keep_open: contextlib.ExitStack) -> tuple[Listing, bool]:
    """Return the file's variables and whether it is a MATLAB file. Its suffix is ignored.

    The variables can be described and loaded until ``keep_open`` is closed.
    """
    file = keep_open.enter_context(path.open("rb"))
    head = file.read(_HEAD_BYTES)
    if head.startswith(b"PK"):  # a zip file, as .npz is
        return _list_npz(path, keep_open.enter_context(zipfile.ZipFile(file))), False
    if head.startswith(b"\x93NUMPY"):
        return {path.stem: partial(_describe_npy, lambda: path.open("rb"))}, False
    if head.startswith(_PICKLE_MARKS):
        if _OLD_TORCH_MARK in head[:24]:
            raise _needs_unpickling(path, "PyTorch", "torch.load({})")
        raise _needs_unpickling(path, "pickle", "pickle.load(open({}, 'rb'))")
    if head.startswith((b"# Created by Octave", b"Octave-1")):
        raise InputError(f"{path} {_FROM_OCTAVE}")

    ending = head[_HEAD_BYTES - 4 :]
    if head.startswith(b"MATLAB 7.3") or ending in _MATLAB_73_ENDINGS:
        return _list_hdf5(path, keep_open, from_matlab=True), True
    if head.startswith(b"MATLAB") or ending in _MATLAB_5_ENDINGS:
        return read_matlab5(file), True
    import h5py

    if h5py.is_hdf5(path):
        return _list_hdf5(path, keep_open, from_matlab=False), False
    if _is_matlab4(head):
        return _list_matlab4(path), True
    raise InputError(f"{path} is {'not a NumPy, MATLAB or HDF5 file' if head else 'empty'}")


def _needs_unpickling(path: Path, kind: str, load: str) -> InputError:
    """Refuse a pickle, and show how to convert it. ``load`` is code with {} for its path."""
    source = repr(str(path))
    target = repr(str(path.with_suffix(".npz")))
    return InputError(
        f"{path} is a {kind} file. Reading it needs unpickling, which can run code, so torchfsim "
        f"does not. If you trust it and it holds a dict of arrays on the CPU, save it in Python "
        f"with: numpy.savez({target}, **{load.format(source)})"
    )


def _list_hdf5(path: Path, keep_open: contextlib.ExitStack, from_matlab: bool) -> Listing:
    from torchfsim.files.containers import hdf5

    file = keep_open.enter_context(hdf5.opened(path))
    if hdf5.from_octave(file):
        raise InputError(f"{path} {_FROM_OCTAVE}")
    return hdf5.read_matlab73(file) if from_matlab else hdf5.read_plain(file)


def _list_npz(path: Path, archive: zipfile.ZipFile) -> Listing:
    members = archive.namelist()
    if any(member.endswith("/data.pkl") for member in members):
        raise _needs_unpickling(path, "PyTorch", "torch.load({})")
    return {
        member.removesuffix(".npy"): partial(_describe_npy, partial(archive.open, member))
        for member in members
        if member.endswith(".npy")
    }


def _describe_npy(open_stream: Callable[[], IO[bytes]]) -> Variable:
    npy = np.lib.format
    with open_stream() as stream:
        if npy.read_magic(stream) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy.read_array_header_2_0(stream)
    if dtype.hasobject:
        return Variable(shape, "an object array, such as a ragged list, which needs unpickling")
    if dtype.kind not in "biufc":  # boolean, integer, unsigned, float or complex
        return Variable(shape, f"of type {dtype}")

    def load() -> np.ndarray:
        with open_stream() as stream:
            array = npy.read_array(stream, allow_pickle=False)
            if stream.read(1):  # reading to the end also tests a zip's checksum
                raise ValueError("an array holds more data than its shape allows")
        return array

    return Variable(shape, str(dtype), load, is_complex=dtype.kind == "c")


def _is_matlab4(head: bytes) -> bool:
    """Detect a MAT-file of version 4, which has no signature, by a plausible first header.

    A header is five integers: a type code, the rows, the columns, whether the array is complex, and
    its name's length. The code's thousands give the byte order, and the rest is at most 52.
    """
    if len(head) <= struct.calcsize("<5I"):
        return False
    for expected_order, layout in enumerate(["<5I", ">5I"]):
        code, _, _, is_complex, name_length = struct.unpack_from(layout, head)
        byte_order, array_type = divmod(code, 1000)
        is_valid_code = byte_order == expected_order and array_type <= 52
        if is_valid_code and is_complex in (0, 1) and 1 < name_length < 100:
            return True
    return False


def _list_matlab4(path: Path) -> Listing:
    import scipy.io

    def load(name: str) -> np.ndarray:
        array = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
        return array.toarray() if hasattr(array, "toarray") else array

    def describe(name: str, shape: tuple[int, ...], kind: str) -> Variable:
        if kind == "char":
            return Variable(shape, "text")
        # SciPy tells whether an array is complex only by loading it. Version 4 is never compressed,
        # so that is safe for an array with no more elements than the file has bytes.
        if np.prod(shape, dtype=float) <= path.stat().st_size:
            is_complex = bool(np.iscomplexobj(load(name)))
        else:
            is_complex = kind == "sparse"
        return Variable(shape, matlab_kind(kind, is_complex), partial(load, name), is_complex)

    entries = scipy.io.whosmat(path, appendmat=False)
    return {name: partial(describe, name, shape, kind) for name, shape, kind in entries}
