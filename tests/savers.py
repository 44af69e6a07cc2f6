"""Writers of files as MATLAB, NumPy and h5py users save them. A list stands for a cell array."""

import struct

import h5py
import numpy as np
import scipy.io
import scipy.sparse


def cells(value):
    """Lists as the object arrays that SciPy writes as cells."""
    if isinstance(value, dict):
        return {name: cells(inner) for name, inner in value.items()}
    if not isinstance(value, list):
        return value
    array = np.empty((1, len(value)), object)
    for number, item in enumerate(value):
        array[0, number] = cells(item)
    return array


def save_mat(path, variables, **options):
    scipy.io.savemat(path, cells(variables), **options)


def _pairs(value):
    if np.iscomplexobj(value):
        return np.rec.fromarrays([value.real, value.imag], names="real,imag")
    return value


def _put_v73(group, name, value):
    kind = "double"
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for field, inner in value.items():
            _put_v73(item, field, inner)
    elif isinstance(value, list):
        store = group.file.require_group("#refs#")
        references = [
            [_put_v73(store, f"{name}-{len(store)}-{n}", v).ref] for n, v in enumerate(value)
        ]
        item, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.zeros((6, 1), "u4")), "string"
    elif scipy.sparse.issparse(value):
        item = group.create_group(name)
        item["data"], item["ir"], item["jc"] = _pairs(value.data), value.indices, value.indptr
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    else:
        item = group.create_dataset(name, data=_pairs(np.atleast_2d(value).T))
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put_v73(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file[name] = value


def element(kind, data):
    """One element of a version 5 file."""
    return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)


def matrix(kind, shape, name, content=b""):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, np.array(shape, "<i4").tobytes())
    return element(14, head + element(1, name) + content)


def append_string(path, name=b"note"):
    """A MATLAB string, which is an opaque object without dimensions."""
    texts = b"".join(element(1, text) for text in (name, b"MCOS", b"string"))
    with open(path, "ab") as stream:
        stream.write(
            element(14, element(6, struct.pack("<II", 17, 0)) + texts + matrix(13, [0, 0], b""))
        )
