"""Reading numeric arrays from .npz and MATLAB files, checking each before it is allocated."""

import contextlib
import math
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike, existing_file

MAX_ELEMENTS = 2**29  # in one array: 8 GiB as complex128
_MATLAB_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)),
)


class ArrayFile(ABC):
    """A file's variables. Nothing is ever unpickled."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading():
            self.names = self._list()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, PermissionError):
            raise
        except Exception as error:  # each of the three parsers raises many kinds on a bad file
            reason = str(error).splitlines()[0] if str(error) else type(error).__name__
            raise InputError(f"{self.path} is truncated or damaged ({reason})") from None

    def shape(self, name: str) -> tuple[int, ...]:
        with self._reading():
            shape, foreign = self._describe(name)
        if foreign:
            raise InputError(
                f"{self.path}: '{name}' is {foreign}; save it as a plain numeric array"
            )
        if not math.prod(shape):
            raise InputError(f"{self.path}: '{name}' is empty")
        if math.prod(shape) > MAX_ELEMENTS:
            raise InputError(
                f"{self.path}: '{name}' has {math.prod(shape):,} elements and the limit is "
                f"{MAX_ELEMENTS:,}; split the drops over several files"
            )
        return shape

    def read(self, name: str) -> np.ndarray:
        """The variable as float64 or complex128."""
        shape = self.shape(name)
        with self._reading():
            array = self._load(name).reshape(shape)  # fails if the header and the data disagree
        return np.asarray(array, np.complex128 if np.iscomplexobj(array) else np.float64)

    @abstractmethod
    def _list(self) -> list[str]: ...

    @abstractmethod
    def _describe(self, name: str) -> tuple[tuple[int, ...], str]:
        """The shape, and what the variable is if it is not a numeric array."""

    @abstractmethod
    def _load(self, name: str) -> np.ndarray: ...


class _Npz(ArrayFile):
    def _list(self) -> list[str]:
        with zipfile.ZipFile(self.path) as archive:
            return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def _describe(self, name: str) -> tuple[tuple[int, ...], str]:
        npy = np.lib.format
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as stream:
            old = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                stream
            )
        if dtype.hasobject:
            return shape, "an object array, which would have to be unpickled"
        return shape, "" if dtype.kind in "biufc" else f"of type {dtype}"

    def _load(self, name: str) -> np.ndarray:
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[name]


class _Mat(ArrayFile):
    def _list(self) -> list[str]:
        import scipy.io

        self._found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(self.path)}
        return list(self._found)

    def _describe(self, name: str) -> tuple[tuple[int, ...], str]:
        shape, kind = self._found[name]
        return shape, "" if kind in _MATLAB_NUMBERS else f"a MATLAB {kind} array"

    def _load(self, name: str) -> np.ndarray:
        import scipy.io

        return scipy.io.loadmat(self.path, variable_names=[name])[name]


class _Mat73(ArrayFile):
    """HDF5 inside. MATLAB stores the axes in reverse, and complex numbers as pairs."""

    def _list(self) -> list[str]:
        import h5py

        with h5py.File(self.path) as file:
            own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        return [name for name in own if not name.startswith("#")]

    def _describe(self, name: str) -> tuple[tuple[int, ...], str]:
        import h5py

        with h5py.File(self.path) as file:
            item = file[name]
            kind = item.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if not isinstance(item, h5py.Dataset):
                return (), "a MATLAB struct or sparse array"
            if item.external or item.is_virtual:
                return (), "stored in another file"
            if item.attrs.get("MATLAB_empty"):
                return (0,), ""
            return item.shape[::-1], "" if kind in _MATLAB_NUMBERS else f"a MATLAB {kind} array"

    def _load(self, name: str) -> np.ndarray:
        import h5py

        with h5py.File(self.path) as file:
            array = np.asarray(file[name][()])
        return (array["real"] + 1j * array["imag"] if array.dtype.names else array).T


def open_arrays(path: PathLike) -> ArrayFile:
    """The reader that the file's first bytes call for, whatever its name."""
    file = existing_file(path)
    with file.open("rb") as stream:
        head = stream.read(128)
    if head.startswith(b"PK"):
        return _Npz(file)
    if head.startswith(b"MATLAB 7.3"):
        return _Mat73(file)
    if head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI"):
        return _Mat(file)
    if head.startswith((b"# Created by Octave", b"Octave-1", b"\x89HDF")):
        raise InputError(f"{file} is not a MATLAB-format file; in Octave, save it with -v7")
    if head.startswith(b"\x93NUMPY"):
        raise InputError(f"{file} holds one unnamed array; save it with numpy.savez and a name")
    raise InputError(f"{file} is {'not a .npz or MATLAB (v5 to v7.3) file' if head else 'empty'}")
