"""MATLAB files of versions 5 to 7, as MathWorks' "MAT-File Format" describes them.

After its header, a file is a row of *elements*. Each is a *tag*, which gives its type and length,
and then its data. A variable is one element, perhaps compressed, whose data are further elements:
its flags, its shape, its name, and its numbers or cells.

SciPy cannot serve here. It loads a whole struct or cell array before it tells the sizes within,
cannot list a file that holds a string or a table, and can crash on a damaged one.
"""

import functools
import math
import os
import struct
import zlib
from typing import BinaryIO, NamedTuple

import numpy as np

from torchfsim.files.containers.variables import (
    MATLAB_NUMBERS,
    MAX_DEPTH,
    Listing,
    Node,
    Variable,
    cell_array,
    dense,
    empty_matrix,
    matlab_kind,
)

_FILE_HEADER_BYTES = 128  # of which the last two give the byte order
_TAG_BYTES = 8  # every element is padded to a multiple of this

# The types of elements, by their code in a tag. Those of numbers have NumPy's dtypes.
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX = 14
_COMPRESSED = 15

# The classes of arrays, which are the lowest byte of their flags
_CELL = 1
_STRUCT = 2
_SPARSE = 5
_OPAQUE = 17  # such as a string or a table
_NUMERIC_CLASSES = dict(enumerate(MATLAB_NUMBERS, start=6))
_OTHER_CLASSES = {3: "a MATLAB object", 4: "text", 16: "a function handle"}
_COMPLEX_FLAG = 0x800
_LOGICAL_FLAG = 0x200

_READ_BYTES = 2**14  # of compressed data at once, so that reading a header reads little else
_SKIP_BYTES = 2**20  # the most that is held in memory while compressed data is skipped
# The longest elements of a header, so that a damaged length allocates little
_MAX_FLAGS_BYTES = 8
_MAX_SHAPE_BYTES = 2**8
_MAX_TEXT_BYTES = 2**22


class _Tag(NamedTuple):
    type: int
    length: int  # of the data, in bytes
    end: int  # the position of the next element


class _Header(NamedTuple):
    """What stands before an array's content."""

    name: str
    shape: tuple[int, ...]
    array_class: int
    is_complex: bool
    is_logical: bool


class _Stream:
    """One top-level variable's bytes, decompressed as they are read.

    ``position`` may be set freely, but going back in compressed data starts again from the top.
    """

    def __init__(
        self, file: BinaryIO, start: int, size: int, compressed: bool, byte_order: str
    ) -> None:
        self.file = file
        self.start = start  # in the file
        self.size = size  # in the file
        self.compressed = compressed
        self.byte_order = byte_order
        self.position = 0  # in the decompressed bytes
        self._rewind()

    def _rewind(self) -> None:
        self._decompressor = zlib.decompressobj()
        self._bytes_in = 0
        self._bytes_out = 0

    def _read_file(self, offset: int, count: int) -> bytes:
        self.file.seek(self.start + offset)
        return self.file.read(max(0, min(count, self.size - offset)))

    def _decompress(self, most: int) -> bytes:
        """Return up to ``most`` more bytes, or none at the end, where zlib tests its checksum."""
        while not self._decompressor.eof:
            source = self._decompressor.unconsumed_tail
            if not source:
                source = self._read_file(self._bytes_in, _READ_BYTES)
                self._bytes_in += len(source)
            if data := self._decompressor.decompress(source, most):
                self._bytes_out += len(data)
                return data
            if not source:
                raise EOFError("a compressed variable ends early")
        return b""

    def _read_compressed(self, count: int) -> bytes:
        if self.position < self._bytes_out:
            self._rewind()
        while self._bytes_out < self.position:
            if not self._decompress(min(self.position - self._bytes_out, _SKIP_BYTES)):
                return b""
        end = self.position + count
        parts = []
        while self._bytes_out < end and not self._decompressor.eof:
            parts.append(self._decompress(end - self._bytes_out))
        return b"".join(parts)

    def read(self, count: int) -> bytes:
        if self.compressed:
            data = self._read_compressed(count)
        else:
            data = self._read_file(self.position, count)
        if len(data) < count:
            raise EOFError("a variable ends early")
        self.position += count
        return data

    def verify(self) -> None:
        """Decompress the rest, so that zlib tests the checksum."""
        while self.compressed and self._decompress(_SKIP_BYTES):
            pass

    def _word(self) -> int:
        return struct.unpack(f"{self.byte_order}I", self.read(4))[0]

    def tag(self) -> _Tag:
        word = self._word()
        short_length, short_type = divmod(word, 2**16)
        if short_length:  # the short form: one word for the tag, and one for the data
            return _Tag(short_type, short_length, self.position + 4)
        length = self._word()
        padding = -length % _TAG_BYTES
        return _Tag(word, length, self.position + length + padding)

    def element(self, most_bytes: int, dtype: str | None = None) -> np.ndarray:
        """Read the next element's numbers, in its own type unless ``dtype`` is given."""
        tag = self.tag()
        if tag.length > most_bytes:
            raise ValueError("an array holds more data than its shape allows")
        data = self.read(tag.length)
        self.position = tag.end
        return np.frombuffer(data, self.byte_order + (dtype or _DTYPES[tag.type]))

    def characters(self) -> bytes:
        return self.element(_MAX_TEXT_BYTES, "u1").tobytes()

    def text(self) -> str:
        return self.characters().decode("utf-8", "replace")


def read_matlab5(file: BinaryIO) -> Listing:
    """Map each variable's name to a function that describes it."""
    file.seek(_FILE_HEADER_BYTES - 2)
    byte_order = {b"IM": "<", b"MI": ">"}[file.read(2)]
    file_size = file.seek(0, os.SEEK_END)
    listing: Listing = {}
    start = _FILE_HEADER_BYTES
    while start < file_size:
        file.seek(start)
        element_type, length = struct.unpack(f"{byte_order}II", file.read(_TAG_BYTES))
        end = start + _TAG_BYTES + length
        if element_type not in (_MATRIX, _COMPRESSED) or end > file_size:
            raise ValueError("a variable is cut off")
        compressed = element_type == _COMPRESSED
        if compressed:  # the array's own tag is inside the data
            start += _TAG_BYTES
        stream = _Stream(file, start, end - start, compressed, byte_order)
        name = _read_header(stream).name if stream.tag().length else ""
        if name:  # a nameless element holds the data of MATLAB's objects, and is skipped
            listing[name] = functools.partial(_describe_variable, stream)
        start = end
    return listing


def _read_header(stream: _Stream) -> _Header:
    flags = int(stream.element(_MAX_FLAGS_BYTES)[0])
    array_class = flags & 0xFF
    shape = [] if array_class == _OPAQUE else stream.element(_MAX_SHAPE_BYTES, "u4").tolist()
    return _Header(
        name=stream.text(),
        shape=tuple(shape),
        array_class=array_class,
        is_complex=bool(flags & _COMPLEX_FLAG),
        is_logical=bool(flags & _LOGICAL_FLAG),
    )


def _describe_variable(stream: _Stream) -> Node:
    stream.position = 0
    node = _describe_array(stream, depth=0)
    if not isinstance(node, Variable):  # a single array is verified when it is loaded
        stream.verify()
    return node


def _describe_array(stream: _Stream, depth: int) -> Node:
    """Describe the next element, which lies within ``depth`` cells or structs, and step past it."""
    tag = stream.tag()
    if tag.type != _MATRIX:
        raise ValueError("a cell or a field is not an array")
    node = _describe_content(stream, depth) if tag.length else empty_matrix("double")
    stream.position = tag.end
    return node


def _describe_content(stream: _Stream, depth: int) -> Node:
    header = _read_header(stream)
    array_class = header.array_class
    if array_class in _NUMERIC_CLASSES or array_class == _SPARSE:
        class_name = "logical" if header.is_logical else _NUMERIC_CLASSES.get(array_class, "double")
        kind = matlab_kind(class_name, header.is_complex, is_sparse=array_class == _SPARSE)
        load = functools.partial(_load, stream, stream.position, header, verify=depth == 0)
        return Variable(header.shape, kind, load, header.is_complex)
    if array_class == _OPAQUE:
        stream.text()  # the type system's name stands before that of the class
        return Variable((), f"a MATLAB {stream.text()}")
    if array_class not in (_CELL, _STRUCT):
        return Variable(header.shape, _OTHER_CLASSES.get(array_class, "of an unknown MATLAB class"))
    if depth >= MAX_DEPTH:
        return Variable(header.shape, "nested too deeply")

    count = math.prod(header.shape)
    fields = _read_field_names(stream) if array_class == _STRUCT else []

    def next_item() -> Node:
        if array_class == _CELL:
            return _describe_array(stream, depth + 1)
        return {field: _describe_array(stream, depth + 1) for field in fields}

    return cell_array(
        header.shape,
        lambda: [next_item() for _ in range(count)],
        of_structs=array_class == _STRUCT,
        fields=max(len(fields), 1),
    )


def _read_field_names(stream: _Stream) -> list[str]:
    """Read a struct's field names, which are padded with zero bytes to one width."""
    width = int(stream.element(_MAX_FLAGS_BYTES)[0])
    names = stream.characters()
    padded = [names[start : start + width] for start in range(0, len(names), max(width, 1))]
    return [name.partition(b"\0")[0].decode("utf-8", "replace") for name in padded]


def _load(stream: _Stream, position: int, header: _Header, verify: bool) -> np.ndarray:
    """Load the numbers that begin at ``position``. ``verify`` also tests zlib's checksum."""
    stream.position = position
    # 8 bytes for each number, and 1 more number since a sparse array has columns + 1 column starts
    most_bytes = 8 * (math.prod(header.shape) + 1)
    is_sparse = header.array_class == _SPARSE
    if is_sparse:
        rows = stream.element(most_bytes)
        column_starts = stream.element(most_bytes)
    if is_sparse and header.is_logical:
        stream.element(most_bytes, "u1")  # MATLAB tags these as doubles, but writes one byte each
        data = np.ones(len(rows))
    else:
        data = stream.element(most_bytes)
    if header.is_complex:
        real = data
        data = np.empty(len(real), complex)
        data.real = real
        data.imag = stream.element(most_bytes)
    if verify:
        stream.verify()
    if is_sparse:
        return dense(header.shape, rows, column_starts, data)
    return data.reshape(header.shape, order="F")
