"""The variables of one or more files, by name. Each is checked before it is allocated."""

import contextlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchfsim.errors import InputError, suggestion
from torchfsim.files.containers.file_types import list_file
from torchfsim.files.containers.variables import MAX_ELEMENTS, Node, Variable, flattened, selected
from torchfsim.files.disk import PathLike, existing_file

Paths = PathLike | Sequence[PathLike]
_LISTED = 30  # names in a message
_LISTED_CELLS = 8  # of a cell array whose cells differ
_STEP = re.compile(r"\.[^.{]+|\{(?:[1-9]\d{0,8}|:)(?:,(?:[1-9]\d{0,8}|:))*\}")


def as_paths(paths: Paths | None) -> list[Path]:
    return [Path(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths or [])]


def without_cells(name: str) -> str:
    """Return the name of the whole cell array: ``C`` for ``C{2}``."""
    return name.partition("{")[0]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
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
        self.path, self.label = path, label
        with _reading(path):
            self.listing, self.from_matlab = list_file(path, keep_open)
        self._nodes: dict[str, Node] = {}
        self._described: dict[str, dict[str, Variable]] = {}

    def within(self, top: str, *steps: str) -> dict[str, Variable]:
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
        steps = _STEP.findall(name[len(top) :]) if "{" in name else []
        return self.within(top, *steps).get(name) if top in self.listing else None

    def variables(self) -> Iterator[tuple[str, Variable]]:
        for top in self.listing:
            try:
                for name, variable in self.within(top).items():
                    yield name, variable
                    if variable.cell_sizes or not variable.load:  # as in {Hd, Hr, G}
                        for number in range(1, _LISTED_CELLS + 1):
                            steps = _STEP.findall(f"{name[len(top) :]}{{{number}}}")
                            yield from self.within(top, *steps).items()
            except InputError:
                yield top, Variable((), "damaged")


class Workspace(contextlib.ExitStack):
    """The pooled variables of files. A name that several hold becomes ``file_stem/name``."""

    def __init__(self, paths: Paths) -> None:
        super().__init__()
        found = list(dict.fromkeys(map(existing_file, as_paths(paths))))
        stems = [path.stem for path in found]
        labels = [s if stems.count(s) == 1 else f"{s}-{n}" for n, s in enumerate(stems, 1)]
        try:
            self._files = [_File(*named, self) for named in zip(found, labels, strict=True)]
        except BaseException:
            self.close()
            raise
        self.from_matlab = any(file.from_matlab for file in self._files)

    def __str__(self) -> str:
        return " + ".join(str(file.path) for file in self._files)

    def _matches(self, name: str) -> list[tuple[_File, Variable]]:
        label, _, rest = name.partition("/")
        matches = [(file, file.get(name)) for file in self._files]
        if not any(variable for _, variable in matches):
            matches = [(file, file.get(rest)) for file in self._files if label in ("", file.label)]
        return [(file, variable) for file, variable in matches if variable]

    def __contains__(self, name: object) -> bool:
        return bool(self._matches(str(name)))

    def variables(self) -> dict[str, Variable]:
        every = [(file, *item) for file in self._files for item in file.variables()]
        names = [name for _, name, _ in every]
        return {
            name if len(self._files) == 1 or names.count(name) == 1 else f"{file.label}/{name}": v
            for file, name, v in every
        }

    def contents(self, wanted: str = "") -> str:
        """List the variables, as the end of a message about the missing ``wanted``."""
        names = list(self.variables())
        listed = ", ".join(names[:_LISTED]) + (", …" if len(names) > _LISTED else "")
        inside = [name for name in names if name.replace("/", ".").endswith(f".{wanted}")]
        hint = f"; did you mean '{inside[0]}'?" if inside else suggestion(wanted, names)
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
        vector = 0 < math.prod(variable.shape) == max(variable.shape, default=1)
        return self.read(name).ravel() if vector else np.zeros(0)
