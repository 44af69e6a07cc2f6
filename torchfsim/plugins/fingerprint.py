"""A digest of a user's function, with the code and the data that it refers to by name.

The digest covers bytecode, since a notebook has no source file, and a file may have been edited
since it was imported. Comments, docstrings, file names and line numbers do not count.
Of other people's libraries, only the names count.

An object's digest is the SHA-256 of the digests of its *parts*, such as a list's items or a
function's code. Runs store the result, to refuse resuming under changed code. So any change to the
parts or their order here stops stored runs from resuming.
"""

import argparse
import collections
import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel

from torchfsim.config import Config
from torchfsim.config.base import Section
from torchfsim.config.released import IN_CODE_DIGESTS

_SCALARS = (type(None), bool, int, float, complex, str, bytes, np.generic)
# Values that their repr describes in full
_LITERALS = (*_SCALARS, range, slice, enum.Enum, PurePath, np.dtype, torch.dtype)
# Libraries' classes that hold the user's data
_RECORDS = (types.SimpleNamespace, argparse.Namespace, BaseModel, np.vectorize)
_LIBRARIES = {"torchfsim", "torch", "numpy", "scipy", *sys.stdlib_module_names}
_MAX_DEPTH = 64  # of a chain of references, so that the recursion stays within Python's stack


def fingerprint(function: Any) -> str:
    """Return a text that changes when ``function``, or anything that it uses, does."""
    return _Hasher(function).digest(function)


def _class_name(kind: type) -> str:
    """Return a class's name in stored digests, which have "System" for ``SystemSettings``."""
    return kind.__name__.removesuffix("Settings") if issubclass(kind, Section) else kind.__name__


def _settings_that_count(section: Section) -> dict[str, Any]:
    """Leave out later releases' settings at their defaults, so that stored digests still match."""
    prefix = _class_name(type(section)).lower()
    return {
        name: value
        for name, value in section
        if f"{prefix}.{name}" in IN_CODE_DIGESTS
        or value != type(section).model_fields[name].default
    }


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of ``code`` and of its nested functions and comprehensions."""
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)


class _Hasher:
    """Digests what one function refers to. Each object is read once, so cycles do no harm."""

    def __init__(self, function: Any) -> None:
        while isinstance(function, functools.partial):
            function = function.func
        self._package = str(getattr(function, "__module__", None)).partition(".")[0]
        self._digests: dict[int, str] = {}  # by the object's id
        self._kept: list[Any] = []  # keeps those objects alive, so that no id is reused
        self._depth = 0

    def _is_user_module(self, module: str) -> bool:
        """Return whether ``module`` is in the function's package, or outside site-packages."""
        package = module.partition(".")[0]
        if package in _LIBRARIES:
            return False
        if package in ("__main__", self._package):
            return True
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return {"site-packages", "dist-packages"}.isdisjoint(PurePath(file).parts)

    def _is_user_code(self, value: Any) -> bool:
        """Return whether a function or a class was written in a user's module."""
        if isinstance(value, types.FunctionType):  # a decorator copies __module__, not __globals__
            return self._is_user_module(str(value.__globals__.get("__name__")))
        return self._is_user_module(str(getattr(value, "__module__", None)))

    def digest(self, value: Any) -> str:
        if isinstance(value, _LITERALS):
            return repr(value)
        identity = id(value)
        if identity in self._digests:
            return self._digests[identity]
        if self._depth >= _MAX_DEPTH:
            return "too deep"

        self._kept.append(value)
        self._digests[identity] = "itself"  # for any of its parts that refers back to it
        self._depth += 1
        total = hashlib.sha256()
        # If reading an object fails, its digest covers the parts read so far.
        with contextlib.suppress(Exception):
            for part in self._parts(value):
                total.update(self.digest(part).encode() + b"\0")
        self._depth -= 1
        self._digests[identity] = total.hexdigest()
        return self._digests[identity]

    def _parts(self, value: Any) -> Iterator[Any]:
        """Yield the name of the value's type, and all that tells it from others of that type."""
        yield _class_name(type(value))
        if isinstance(value, torch.Tensor):
            plain = value.detach().cpu().resolve_conj().resolve_neg()
            as_bytes = plain.flatten().contiguous().view(torch.uint8).numpy()
            yield from (value.dtype, tuple(value.shape), as_bytes)
        elif isinstance(value, np.ndarray):
            yield from (value.dtype, value.shape)
            if value.dtype.hasobject:
                yield value.tolist()
            else:
                yield hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
        elif isinstance(value, list | tuple | collections.deque):
            yield from value
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self.digest, value))
        elif isinstance(value, dict | types.MappingProxyType):
            yield from value.items()
        elif isinstance(value, types.CodeType):
            yield value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            for instruction in dis.get_instructions(value):
                yield instruction.opname, instruction.argval
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, property):
            yield value.fget
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, type):
            yield from self._of_class(value)
        elif isinstance(value, types.FunctionType) and self._is_user_code(value):
            yield from self._of_function(value)
        else:
            yield from self._of_object(value)

    def _of_function(self, function: types.FunctionType) -> Iterator[Any]:
        """Yield a user's function's code and defaults, and the outer variables that it reads."""
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        all_names = set()  # also those of attributes
        global_names = set()
        for instruction in _instructions(function.__code__):
            if instruction.opcode in dis.hasname:
                all_names.add(instruction.argval)
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                global_names.add(instruction.argval)
        values = [function.__globals__.get(name) for name in sorted(global_names)]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                values.append(cell.cell_contents)
        yield from self._through_modules(values, sorted(all_names), visited=set())

    def _through_modules(
        self, values: Iterable[Any], names: list[str], visited: set[str]
    ) -> Iterator[Any]:
        """Yield ``values``, and the attributes ``names`` of the user's modules among them.

        So ``helpers.step(x)`` covers the code of ``step``, and not all else in ``helpers``.
        """
        for value in values:
            yield value
            module = value.__name__ if isinstance(value, types.ModuleType) else None
            if module and module not in visited and self._is_user_module(module):
                visited.add(module)
                attributes = [vars(value)[name] for name in names if name in vars(value)]
                yield from self._through_modules(attributes, names, visited)

    def _of_class(self, kind: type) -> Iterator[Any]:
        """Yield a class's name, and for one of the user's also its bases and members."""
        yield _class_name(kind)
        if self._is_user_code(kind):
            yield kind.__bases__
            for name, member in vars(kind).items():
                if not name.startswith("__") or isinstance(member, types.FunctionType):
                    yield name, member

    def _of_object(self, value: Any) -> Iterator[Any]:
        """Yield an object's class and state. For a library's object, the state does not count."""
        kind = type(value)
        if isinstance(value, torch.nn.Module):
            state: Mapping[str, Any] = vars(value)
            meaningful = {"_parameters", "_buffers", "_modules", "training"}
            bookkeeping = vars(torch.nn.Module()).keys() - meaningful  # such as hooks
            names = sorted(state.keys() - bookkeeping)
            yield from (kind, {name: state[name] for name in names})
        elif isinstance(value, Section) and not isinstance(value, Config):
            yield from (kind, _settings_that_count(value))
        elif (
            self._is_user_code(kind)
            or dataclasses.is_dataclass(value)
            or isinstance(value, _RECORDS)
        ):
            yield kind
            yield dict(value) if isinstance(value, BaseModel) else object.__getstate__(value)
        else:  # a library's function or object, perhaps a decorator round the user's
            named = isinstance(value, types.FunctionType | types.BuiltinFunctionType | np.ufunc)
            yield value.__name__ if named else None
            yield getattr(value, "__wrapped__", None)
