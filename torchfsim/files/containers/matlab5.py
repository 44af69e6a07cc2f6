"""MATLAB files of versions 5 to 7, as MathWorks' "MAT-File Format" describes them.

SciPy cannot serve here. It loads a whole struct or cell array before it tells the sizes within,
cannot list a file that holds a string or a table, and can crash on a damaged one.
"""

import functools
import math
import struct
import zlib
from typing import BinaryIO

import numpy as np

from torchfsim.files.containers import variables
from torchfsim.files.containers.variables import Listing, Node, Variable, cell_array, dense

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_TYPES |= {7: "f4", 9: "f8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17
_INTEGERS = [f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("", "u")]
_NUMBERS = dict(enumerate(["double", "single", *_INTEGERS], 6))
_OTHERS = {3: "a MATLAB object", 4: "text", 16: "a function handle"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_BLOCK, _LONGEST_HEADER = 2**20, 2**22


class _Stream:
    """One top-level variable's bytes, decompressed as they are read. Seeking back restarts."""

    def __init__(self, file: BinaryIO, start: int, size: int, compressed: bool, order: str) -> None:
        self.file, self.start, self.size = file, start, size
        self.compressed, self.order, self.position = compressed, order, 0
        self._rewind()

    def _rewind(self) -> None:
        self._inflater, self._taken, self._inflated = zlib.decompressobj(), 0, 0

    def _raw(self, offset: int, count: int) -> bytes:
        self.file.seek(self.start + offset)
        return self.file.read(max(0, min(count, self.size - offset)))

    def _inflate(self, most: int) -> bytes:
        """Return up to ``most`` more bytes, or none at the end, where zlib tests its checksum."""
        while not self._inflater.eof:
            source = self._inflater.unconsumed_tail
            if not source:
                source = self._raw(self._taken, 2**14)
                self._taken += len(source)
            if data := self._inflater.decompress(source, most):
                self._inflated += len(data)
                return data
            if not source:
                raise EOFError("a compressed variable ends early")
        return b""

    def read(self, count: int) -> bytes:
        if not self.compressed:
            data = self._raw(self.position, count)
        else:
            if self.position < self._inflated:
                self._rewind()
            while (gap := self.position - self._inflated) and self._inflate(min(gap, _BLOCK)):
                pass
            parts = []
            while (gap := self.position + count - self._inflated) and (part := self._inflate(gap)):
                parts.append(part)
            data = b"".join(parts)
        if len(data) < count:
            raise EOFError("a variable ends early")
        self.position += count
        return data

    def verify(self) -> None:
        while self.compressed and self._inflate(_BLOCK):
            pass

    def tag(self) -> tuple[int, int, int]:
        """Read the next element's type and length, and the position of the one after it."""
        (word,) = struct.unpack(f"{self.order}I", self.read(4))
        if word >> 16:  # up to four bytes share their eight with the tag
            return word & 0xFFFF, word >> 16, self.position + 4
        (length,) = struct.unpack(f"{self.order}I", self.read(4))
        return word, length, self.position + length + -length % 8

    def element(self, most: int = _LONGEST_HEADER, dtype: str | None = None) -> np.ndarray:
        """Read the next element's numbers, and refuse more than ``most`` bytes."""
        kind, length, after = self.tag()
        if length > most:
            raise ValueError("an array holds more data than its shape allows")
        data, self.position = self.read(length), after
        return np.frombuffer(data, self.order + (dtype or _TYPES[kind]))

    def text(self) -> str:
        return self.element(dtype="u1").tobytes().decode("utf-8", "replace")


def read_matlab5(file: BinaryIO) -> Listing:
    """Map each variable's name to a function that describes it."""
    file.seek(126)
    order, end = {b"IM": "<", b"MI": ">"}[file.read(2)], file.seek(0, 2)
    found: Listing = {}
    position = 128
    while position < end:
        file.seek(position)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        if kind not in (_MATRIX, _COMPRESSED) or position + 8 + length > end:
            raise ValueError("a variable is cut off")
        skip = 8 * (kind == _COMPRESSED)
        stream = _Stream(file, position + skip, length + 8 - skip, bool(skip), order)
        if stream.tag()[1] and (name := _header(stream)[0]):  # objects' data has no name
            found[name] = functools.partial(_variable, stream)
        position += 8 + length
    return found


def _header(stream: _Stream) -> tuple[str, int, tuple[int, ...]]:
    flags = int(stream.element(8)[0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(stream.element(2**8, "u4").tolist())
    return stream.text(), flags, shape


def _variable(stream: _Stream) -> Node:
    stream.position = 0
    node = _node(stream, 0)
    if not isinstance(node, Variable):  # a single array is verified when it is loaded
        stream.verify()
    return node


def _node(stream: _Stream, depth: int) -> Node:
    kind, length, after = stream.tag()
    if kind != _MATRIX:
        raise ValueError("a cell or a field is not an array")
    node: Node = Variable((0, 0), "double", lambda: np.zeros((0, 0)))
    if length:
        node = _content(stream, *_header(stream)[1:], depth)
    stream.position = after
    return node


def _content(stream: _Stream, flags: int, shape: tuple[int, ...], depth: int) -> Node:
    kind, is_complex, count = flags & 0xFF, bool(flags & _COMPLEX), math.prod(shape)
    if kind in _NUMBERS or kind == _SPARSE:
        name = "logical" if flags & _LOGICAL else _NUMBERS.get(kind, "double")
        name = "sparse " * (kind == _SPARSE) + "complex " * is_complex + name
        load = functools.partial(_numbers, stream, stream.position, flags, shape, not depth)
        return Variable(shape, name, load, is_complex)
    if kind == _OPAQUE:
        stream.text()
        return Variable((), f"a MATLAB {stream.text()}")
    if kind not in (_CELL, _STRUCT):
        return Variable(shape, _OTHERS.get(kind, "of an unknown MATLAB class"))
    if depth >= variables.MAX_DEPTH:
        return Variable(shape, "nested too deeply")
    if kind == _CELL:
        return cell_array(shape, lambda: [_node(stream, depth + 1) for _ in range(count)], False)
    width, names = int(stream.element(8)[0]), stream.element(dtype="u1").tobytes()
    fields = [
        names[start : start + width].partition(b"\0")[0].decode("utf-8", "replace")
        for start in range(0, len(names), max(width, 1))
    ]

    def structs() -> list[Node]:
        return [{field: _node(stream, depth + 1) for field in fields} for _ in range(count)]

    return cell_array(shape, structs, True, max(len(fields), 1))


def _numbers(
    stream: _Stream, position: int, flags: int, shape: tuple[int, ...], whole: bool
) -> np.ndarray:
    stream.position, most = position, 8 * (math.prod(shape) + 1)
    sparse = flags & 0xFF == _SPARSE
    indices = [stream.element(most), stream.element(most)] if sparse else []
    # MATLAB tags a sparse logical array's data as doubles, but writes one byte each.
    data = stream.element(most, "u1" if sparse and flags & _LOGICAL else None)
    if sparse and flags & _LOGICAL:
        data = np.ones(len(indices[0]))
    if flags & _COMPLEX:
        real, data = data, np.empty(len(data), complex)
        data.real, data.imag = real, stream.element(most)
    if whole:
        stream.verify()
    return dense(shape, indices[0], indices[1], data) if sparse else data.reshape(shape, order="F")
