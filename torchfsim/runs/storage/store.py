"""A run's folder: its manifest, run.json, and its chunks.

A chunk is a batch of drops that is solved and stored together, and its span is the range of their
indices. docs/formats.md describes the files.

The folder also keeps what was computed once for all drops. The *portfolio* has the designs that
they start from. The *calibration* has the measured *work*, the number that scales the search of
``joint``, and the *search gap*, the share that a far longer search would add.
"""

import bisect
import functools
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import TypeAdapter, ValidationError

from torchfsim import __version__
from torchfsim.config import Config, dotted
from torchfsim.errors import InputError, shell_path, warn
from torchfsim.files.disk import PathLike, atomic, read_json, to_json, write_text
from torchfsim.model.scenario.channels import AXES, Channels
from torchfsim.model.scenario.drops import draw_channels, with_far_feed
from torchfsim.plugins.registry import OBJECTIVES, allow_unregistered, objective_name
from torchfsim.records import broadcast, join
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.refinement import Refinement
from torchfsim.runs.storage.shards import Shard
from torchfsim.solvers.method import method_for
from torchfsim.solvers.result import Result, lengthened
from torchfsim.solvers.setup.portfolio import Calibration, Portfolio

FORMAT_VERSION = 5
VERSION = __version__
_VERSION_KEY = "torchfsim"  # the key of the version, in the manifest and in a chunk
MANIFEST = "run.json"
PORTFOLIO = "portfolio.npz"  # the designs that all chunks start from
FREQUENCIES = "frequencies_hz"  # in a chunk, if the channels bring their own
BLOCK_CURVES = "block_curves"  # under ao or ao-refit: each iteration's gains and residuals
_RESULTS = [field.name for field in fields(Result)]
# The arrays that every chunk has, and all that a chunk may have. AXES names the channels' arrays.
_NEEDED_ARRAYS = {"drop", *(field.name for field in fields(Result) if field.default is MISSING)}
_KNOWN_ARRAYS = {"drop", *_RESULTS, *AXES, FREQUENCIES, BLOCK_CURVES}
_CALIBRATION: TypeAdapter[Calibration | None] = TypeAdapter(Calibration | None)
# The fields of a ``Store`` that its manifest has only if they are set
_OPTIONAL: dict[str, TypeAdapter[Any]] = {
    "minimise": TypeAdapter(bool),
    "shard": TypeAdapter(Shard),
    "merged_from": TypeAdapter(int),
    "setup_drops": TypeAdapter(int),
    "refinement": TypeAdapter(Refinement),
    "remarks": TypeAdapter(tuple[str, ...]),
}
Arrays = dict[str, np.ndarray]


def _checked_optional(key: str, value: Any) -> Any:
    try:
        return _OPTIONAL[key].validate_python(value)
    except ValidationError:
        raise TypeError(f"{key} is {value}") from None


def to_arrays(result: Result, channels: Channels | None) -> Arrays:
    """Convert a chunk to NumPy arrays. An array that all its drops share is stored once."""
    tensors = result.tensors()
    if channels:
        tensors = tensors | channels.tensors()
    arrays = {}
    for name, tensor in tensors.items():
        may_be_shared = name in ("positions", "rest_positions") or name in AXES
        if may_be_shared and torch.equal(tensor, broadcast(tensor[:1], len(tensor))):
            tensor = tensor[:1]
        arrays[name] = tensor.cpu().contiguous().numpy(force=True)
    if channels and channels.frequencies_hz:
        arrays[FREQUENCIES] = np.array([channels.frequencies_hz])
    return arrays


def from_arrays(arrays: Arrays, drops: int) -> dict[str, torch.Tensor]:
    """Undo ``to_arrays``: return tensors that each have all the ``drops``."""
    return {name: broadcast(torch.from_numpy(value), drops) for name, value in arrays.items()}


def as_result(chunk: Mapping[str, torch.Tensor]) -> Result:
    return Result(**{name: chunk[name] for name in _RESULTS if name in chunk})


def _write_archive(path: Path, arrays: Arrays) -> None:
    with atomic(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]


def _read_archive(path: Path, only: str | None = None) -> Arrays:
    """Read an archive's arrays, or none if the file is missing or fails a checksum."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if only:
                return {only: archive[only]}
            # If damage has shrunk a shape, NumPy reads too little to reach the checksum.
            # So testzip checks all of them.
            return {} if archive.zip.testzip() else dict(archive)
    except (PermissionError, MemoryError):
        raise
    except Exception:  # any of the many ways in which a damaged zip can fail
        return {}


@dataclass(frozen=True)
class Store:
    """A run's manifest, with the methods that read and write its folder."""

    folder: Path
    config: Config  # with run.drops and run.chunk set
    inputs: dict[str, str]  # SHA-256 of the channels file and the initialisation
    solved_by: tuple[str, ...] = (VERSION,)  # the versions of torchfsim that have worked on it
    devices: tuple[str, ...] = ()  # and the devices
    unit: str = "bit/s/Hz"  # the objective's, stored since a user's code may be missing later
    calibration: Calibration | None = None  # of ``joint``, once it is measured
    code: dict[str, str] = field(default_factory=dict)  # digests of users' code, by its setting
    first: int = 0  # the index of the whole run's first drop
    minimise: bool | None = None  # whether a lower objective is better, if that is recorded
    shard: Shard | None = None  # the part of the run's drops in this folder; None is all
    merged_from: int | None = None  # the number of shards that it was made of
    setup_drops: int | None = None  # its drops when it was begun, if they have been raised since
    refinement: Refinement | None = None  # if its poorest drops were solved again
    remarks: tuple[str, ...] = ()  # warnings that its chunks do not show

    @staticmethod
    def open(path: PathLike) -> "Store":
        folder = Path(path).expanduser()
        if not (folder / MANIFEST).is_file():
            reason = f"it has no {MANIFEST}" if folder.exists() else "no such folder"
            raise InputError(f"{folder} is not a run: {reason}")
        manifest: dict[str, Any] = read_json(folder / MANIFEST)
        try:
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{folder} has run format {manifest['format_version']}, and this torchfsim "
                    f"reads up to {FORMAT_VERSION}; upgrade torchfsim"
                )
            return Store._from_manifest(folder, manifest)
        except ValidationError:
            raise InputError(f"{folder / MANIFEST} is damaged, under 'search'") from None
        except (AttributeError, KeyError, TypeError) as error:
            raise InputError(f"{folder / MANIFEST} is damaged: {error!r}") from None

    @staticmethod
    def _from_manifest(folder: Path, manifest: dict[str, Any]) -> "Store":
        with allow_unregistered():  # A user's own code is not needed to read the results.
            config = Config(**manifest["settings"])
        store = Store(
            folder,
            config,
            solved_by=tuple(map(str, manifest.get(_VERSION_KEY, [legacy.FIRST_RELEASE]))),
            devices=tuple(map(str, manifest.get("devices", ()))),
            unit=str(manifest.get("unit", Store.unit)),
            calibration=_CALIBRATION.validate_python(manifest.get("search")),
            code={key: str(digest) for key, digest in manifest.get("code", {}).items()},
            inputs=manifest["inputs"],
            first=int(manifest.get("first", 0)),
        )
        present = [key for key in _OPTIONAL if key in manifest]
        return replace(store, **{key: _checked_optional(key, manifest[key]) for key in present})

    def holds(self, name: str) -> bool:
        """Whether the chunks have the array ``name``. Drawn channels are not stored."""
        return bool(_read_archive(self.path(self.indices), name))

    def warn_of_versions(self) -> None:
        legacy.warn_of_isotropic_run(self)
        others = [name for name in self.solved_by if name != VERSION]
        if others:
            warn(
                f"the run holds results of torchfsim {' and '.join(others)}, and this is "
                f"{VERSION}, whose solvers may find other designs. Finished chunks stay as they "
                "are; solve into a new folder to compare like with like"
            )

    def warn_of_shard(self) -> None:
        if self.shard:
            held = f"drops {self.indices[0]} to {self.indices[-1]} of {self.config.run.drops}"
            warn(f"this is shard {self.shard}, with only {held}; 'torchfsim merge' joins them all")

    def write_manifest(self) -> None:
        manifest = {
            "format_version": FORMAT_VERSION,
            "settings": dotted(self.config.model_dump()),
            "inputs": self.inputs,
            _VERSION_KEY: self.solved_by,
            "devices": self.devices,
            "unit": self.unit,
            "search": _CALIBRATION.dump_python(self.calibration),
        }
        if self.code:
            manifest["code"] = self.code
        if self.first:
            manifest["first"] = self.first
        for key, adapter in _OPTIONAL.items():
            value = getattr(self, key)
            if value not in (None, ()):
                manifest[key] = adapter.dump_python(value)
        write_text(self.folder / MANIFEST, to_json(manifest))

    @property
    def value_label(self) -> str:
        """The axis label of the objective, with its unit."""
        name = objective_name(self.config.solver.objective)
        return f"{name} ({self.unit})" if self.unit else name

    @property
    def lower_is_better(self) -> bool:
        """Whether the objective is minimised."""
        name = self.config.solver.objective
        if name in OBJECTIVES:
            return OBJECTIVES[name].minimise
        if self.minimise is not None:
            return self.minimise
        # Earlier formats do not record it for a user's objective, but its history shows it.
        history = self.chunk(next(self.spans()))["history"]
        changes = history[:, -1] - history[:, 0]
        return bool(changes.nansum() < 0)

    @property
    def measured_search(self) -> Calibration | None:
        """The calibration, or None if several versions solved the run, as their searches differ."""
        return self.calibration if len(self.solved_by) == 1 else None

    @property
    def drops(self) -> int:
        return len(self.indices)

    @property
    def indices(self) -> range:
        """The indices of its drops. ``run.drops`` counts those of all shards."""
        assert self.config.run.drops
        whole = range(self.first, self.first + self.config.run.drops)
        return self.shard.part_of(whole) if self.shard else whole

    @property
    def has_own_channels(self) -> bool:
        """Whether the channels are a user's, so that the chunks hold them."""
        return "run.channels" in self.inputs or self.config.channel.is_registered_model

    @property
    def arguments_in_memory(self) -> list[str]:
        """The arguments of ``run`` that gave it arrays which no setting names."""
        config = self.config
        arguments = []
        if "run.channels" in self.inputs and not config.run.channels:
            arguments.append("channels")
        if "solver.init" in self.inputs and config.solver.init == "random":
            arguments.append("init")
        return arguments

    def spans(self) -> Iterator[range]:
        """Yield each chunk's span. Stored chunks keep theirs, and gaps are cut by ``run.chunk``."""
        names = [path.stem for path in self.folder.glob("chunks/*.npz")]
        stored_starts = {int(name) for name in names if name.isdecimal()}
        boundaries = sorted({*stored_starts, self.indices.stop})
        chunk_size = self.config.run.chunk or self.drops
        start = self.indices.start
        end = self.indices.stop
        while start < end:
            next_boundary = boundaries[bisect.bisect(boundaries, start)]
            longest = min(next_boundary, end) - start
            length = self._stored_length(start)
            if not 0 < length <= longest:
                length = min(chunk_size, longest)
            yield range(start, start + length)
            start += length

    def _stored_length(self, start: int) -> int:
        """Count the drops of the chunk that begins at ``start``: 0 if it is missing or damaged."""
        path = self.path(range(start, start + 1))
        drops = _read_archive(path, "drop").get("drop", np.zeros(0))
        return drops.size if drops.size and drops.flat[0] == start else 0

    def path(self, span: range) -> Path:
        return self.folder / "chunks" / f"{span.start:09d}.npz"

    def write(self, span: range, arrays: Arrays, version: str = VERSION) -> None:
        self.path(span).parent.mkdir(exist_ok=True)
        drops = np.arange(span.start, span.stop)
        # A zip with a damaged index can lose its last arrays without an error. "drop" goes last,
        # since a chunk without it counts as damaged.
        _write_archive(self.path(span), arrays | {_VERSION_KEY: np.array(version), "drop": drops})

    def write_portfolio(self, portfolio: Portfolio) -> None:
        arrays = {name: np.asarray(value) for name, value in vars(portfolio).items()}
        _write_archive(self.folder / PORTFOLIO, arrays)

    def portfolio(self) -> Portfolio | None:
        """Read the designs that all chunks start from, or None if they are missing or damaged."""
        arrays = _read_archive(self.folder / PORTFOLIO)
        arrays.pop(legacy.UNUSED_PORTFOLIO_ARRAY, None)
        if arrays.keys() != {field.name for field in fields(Portfolio)}:
            return None
        return Portfolio(**{name: torch.from_numpy(value) for name, value in arrays.items()})

    def _arrays(self, span: range) -> dict[str, torch.Tensor] | None:
        """Read a chunk's arrays, or return None if it is missing or damaged."""
        arrays = _read_archive(self.path(span))
        arrays.pop(_VERSION_KEY, None)
        has_right_names = _NEEDED_ARRAYS <= arrays.keys() <= _KNOWN_ARRAYS
        if not has_right_names or not np.array_equal(arrays.pop("drop"), span):
            return None
        return from_arrays(arrays, len(span))

    def is_whole(self, span: range) -> bool:
        """Whether the chunk is on the disk, and undamaged."""
        return self._arrays(span) is not None

    def is_finished(self) -> bool:
        return all(map(self.is_whole, self.spans()))

    def chunk(self, span: range) -> dict[str, torch.Tensor]:
        arrays = self._arrays(span)
        if arrays is None:
            state = "damaged" if self.path(span).exists() else "not solved yet"
            raise InputError(
                f"drops {span.start} to {span.stop - 1} of {self.folder} are {state}; run "
                f"this to finish it: {self.finishing_command}"
            )
        return arrays

    @property
    def solving_command(self) -> str:
        """The command that solves the run, without the flags for its shard and its folder."""
        if given := self.arguments_in_memory:
            return f"torchfsim.run in Python, with the same {' and '.join(given)}, and"
        return f"torchfsim solve {shell_path(self.folder / 'config.toml')}"

    @property
    def finishing_command(self) -> str:
        """The command that solves whatever the run still lacks."""
        if self.refinement:
            is_point = self.folder.parent.name == "points"  # of a sweep, which is refined whole
            out = self.folder.parents[1] if is_point else self.folder
            return f"{self.refinement.command} --out {shell_path(out)}"
        flags = self.shard.flags(self.folder) if self.shard else f"--out {shell_path(self.folder)}"
        return f"{self.solving_command} {flags}"

    def result(self, span: range) -> Result:
        arrays = self.chunk(span)
        # Pad the histories to one length: versions, and a user's method, vary in their iterations.
        if len(self.solved_by) > 1 or method_for(self.config).is_own:
            arrays["history"] = lengthened(arrays["history"], self._longest_history)
        if len(self.solved_by) > 1:  # Chunks of format 4 lack block_gains, so drop them in all.
            arrays.pop("block_gains", None)
        return as_result(arrays)

    @functools.cached_property
    def _longest_history(self) -> int:
        return max(self.chunk(span)["history"].shape[1] for span in self.spans())

    def version_of(self, span: range) -> str:
        """Return the version of torchfsim that solved a chunk."""
        stored = _read_archive(self.path(span), _VERSION_KEY)
        return str(stored.get(_VERSION_KEY, legacy.FIRST_RELEASE))

    def channels(self, span: range) -> Channels:
        """Return a chunk's true channels: read if they are the user's, or else drawn again."""
        if not self.has_own_channels:
            return draw_channels(legacy.drawing_config(self), len(span), first=span.start)
        # Under a far link, channels without their own antennas-to-stack hop get a drawn one.
        return with_far_feed(self.config, self.stored_channels(span), self.config.run.seed)

    def stored_channels(self, span: range) -> Channels:
        """Return the user's channels, as a chunk holds them."""
        chunk = self.chunk(span)
        arrays: dict[str, Any] = {name: value for name, value in chunk.items() if name in AXES}
        if FREQUENCIES in chunk:
            arrays[FREQUENCIES] = chunk[FREQUENCIES][0]
        return Channels(**arrays, first=span.start)


def open_run(path: PathLike) -> Store:
    """Open a run, with a warning if another version solved it."""
    store = Store.open(path)
    store.warn_of_versions()
    store.warn_of_shard()
    return store


def load_run(path: PathLike) -> tuple[Config, Result]:
    """The settings and the ``Result`` of all drops, on the CPU, of the finished run in ``path``.

    A user's own code is not needed, and never imported.
    """
    store = open_run(path)
    return store.config, join([store.result(span) for span in store.spans()])
