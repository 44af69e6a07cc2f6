"""The variables of one or more files, by name. Each is checked before it is allocated.

A name may lead into a struct or a cell array by *steps*, as ``data.H{2}`` does by ``.H`` and
``{2}`` from the top-level variable ``data``.
"""

import contextlib
import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchfsim.errors import InputError, suggestion
from torchfsim.files.containers.file_types import list_file
from torchfsim.files.containers.variables import MAX_ELEMENTS, Node, Variable, flattened, selected
from torchfsim.files.disk import PathLike, existing_file

Paths = PathLike | Sequence[PathLike]
_MOST_NAMES = 30  # in a message
_MOST_CELLS = 8  # that are listed one by one, if a cell array's cells differ
_INDEX = r"(?:[1-9]\d{0,8}|:)"
_STEP = re.compile(rf"\.[^.{{]+|\{{{_INDEX}(?:,{_INDEX})*\}}")  # .field, {3} or {:,2}


def as_paths(paths: Paths | None) -> list[Path]:
    if isinstance(paths, str | os.PathLike):
        return [Path(paths)]
    return [Path(path) for path in paths or []]


def without_cells(name: str) -> str:
    """Return the name of the whole cell array: ``C`` for ``C{2}``."""
    return name.partition("{")[0]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Report any exception that a parser raises in the block as a damaged file."""
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each parser raises many kinds on a bad file
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{path} is truncated or damaged ({reason})") from None


class _File:
    """One file. Variables are described on demand, so an unused damaged one raises no error."""

    def __init__(self, path: Path, label: str, keep_open: contextlib.ExitStack) -> None:
        self.path = path
        self.label = label  # it tells this file's variables from their namesakes in others
        with _reading(path):
            self.listing, self.from_matlab = list_file(path, keep_open)
        self._nodes: dict[str, Node] = {}
        self._described: dict[str, dict[str, Variable]] = {}

    def within(self, top: str, *steps: str) -> dict[str, Variable]:
        """Return the variables at ``steps`` from the top-level variable ``top``, by full name."""
        name = "".join((top, *steps))
        if name not in self._described:
            with _reading(self.path):
                if top not in self._nodes:
                    self._nodes[top] = self.listing[top]()
                node = selected(self._nodes[top], list(steps))
                self._described[name] = {} if node is None else dict(flattened(name, node))
        return self._described[name]

    def get(self, name: str) -> Variable | None:
        top = name if name in self.listing else re.split(r"[.{]", name)[0]
        if top not in self.listing:
            return None
        # Fields alone need no steps, since they are listed with the top-level variable.
        steps = _STEP.findall(name.removeprefix(top)) if "{" in name else []
        return self.within(top, *steps).get(name)

    def variables(self) -> Iterator[tuple[str, Variable]]:
        for top in self.listing:
            try:
                for name, variable in self.within(top).items():
                    yield name, variable
                    # Cells that differ, as in {Hd, Hr, G}, are also listed one by one.
                    if variable.cell_sizes or not variable.load:
                        yield from self._first_cells(top, name)
            except InputError:
                yield top, Variable((), "damaged")

    def _first_cells(self, top: str, name: str) -> Iterator[tuple[str, Variable]]:
        """Yield ``name{1}``, ``name{2}`` and so on, if ``name`` is a cell array."""
        for number in range(1, _MOST_CELLS + 1):
            cell = name + "{" + str(number) + "}"
            steps = _STEP.findall(cell.removeprefix(top))
            yield from self.within(top, *steps).items()


def _holders(files: list[_File], name: str) -> list[tuple[_File, Variable]]:
    """Return (file, variable) for those ``files`` that hold ``name``."""
    variables = {file: file.get(name) for file in files}
    return [(file, variable) for file, variable in variables.items() if variable]


class Workspace(contextlib.ExitStack):
    """The pooled variables of files. A name that several hold becomes ``file_stem/name``.

    Use it in a ``with`` statement, which closes the files.
    """

    def __init__(self, paths: Paths) -> None:
        super().__init__()
        distinct = dict.fromkeys(existing_file(path) for path in as_paths(paths))
        stems = Counter(path.stem for path in distinct)
        self._files: list[_File] = []
        try:
            for number, path in enumerate(distinct, start=1):
                label = path.stem if stems[path.stem] == 1 else f"{path.stem}-{number}"
                self._files.append(_File(path, label, keep_open=self))
        except BaseException:
            self.close()
            raise
        self.from_matlab = any(file.from_matlab for file in self._files)

    def __str__(self) -> str:
        return " + ".join(str(file.path) for file in self._files)

    def _matches(self, name: str) -> list[tuple[_File, Variable]]:
        """Return each file's variable ``name``, or else read the name as ``file_stem/name``."""
        label, _, rest = name.partition("/")
        labelled = [file for file in self._files if label in ("", file.label)]
        return _holders(self._files, name) or _holders(labelled, rest)

    def __contains__(self, name: object) -> bool:
        return bool(self._matches(str(name)))

    def variables(self) -> dict[str, Variable]:
        """Return all variables, each by a name that only it has."""
        by_file = {file: list(file.variables()) for file in self._files}
        counts = Counter(name for listed in by_file.values() for name, _ in listed)
        variables = {}
        for file, listed in by_file.items():
            for name, variable in listed:
                is_unique = len(self._files) == 1 or counts[name] == 1
                variables[name if is_unique else f"{file.label}/{name}"] = variable
        return variables

    def contents(self, wanted: str = "") -> str:
        """List the variables, as the end of a message about the missing ``wanted``."""
        names = list(self.variables())
        listed = ", ".join(names[:_MOST_NAMES])
        if len(names) > _MOST_NAMES:
            listed += ", …"
        nested = [name for name in names if name.replace("/", ".").endswith(f".{wanted}")]
        hint = f"; did you mean '{nested[0]}'?" if nested else suggestion(wanted, names)
        return f"it holds {listed or 'nothing'}{hint}"

    def _locate(self, name: str) -> tuple[_File, Variable]:
        matches = self._matches(name)
        if not matches:
            raise InputError(f"{self} has no variable '{name}'; {self.contents(name)}")
        if len(matches) > 1:
            choices = " or ".join(f"{file.label}/{name}" for file, _ in matches)
            raise InputError(
                f"{self}: more than one file holds '{name}'. Name one, as {choices}; "
                "files of further drops need runs of their own"
            )
        return matches[0]

    def numeric(self, name: str) -> Variable:
        """Return a variable's header, or raise if it is not numeric, is empty or is too large."""
        file, variable = self._locate(name)
        count = math.prod(variable.shape)
        if variable.load is None:
            raise InputError(f"{file.path}: '{name}' is {variable.kind}, not a numeric array")
        if not count:
            raise InputError(f"{file.path}: '{name}' is empty")
        if count > MAX_ELEMENTS:
            raise InputError(
                f"{file.path}: '{name}' has {count:,} elements and the limit is "
                f"{MAX_ELEMENTS:,}; split the drops over several runs"
            )
        return variable

    def read(self, name: str) -> np.ndarray:
        """Load a variable as float64 or complex128."""
        variable = self.numeric(name)
        assert variable.load
        with _reading(self._locate(name)[0].path):
            array = variable.load().reshape(variable.shape)  # fails if header and data disagree
        return np.asarray(array, np.complex128 if np.iscomplexobj(array) else np.float64)

    def real_vector(self, name: str) -> np.ndarray:
        """Load a real vector or scalar. Return an empty array if ``name`` is anything else."""
        variable = self.variables().get(name) if name in self else None
        if not variable or not variable.load or variable.is_complex:
            return np.zeros(0)
        is_vector = 0 < math.prod(variable.shape) == max(variable.shape, default=1)
        return self.read(name).ravel() if is_vector else np.zeros(0)
