"""A run's folder: its manifest and its chunks."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfsim.config import Config, dotted
from torchfsim.errors import InputError
from torchfsim.model.channels import AXES, Channels
from torchfsim.model.drops import draw_channels, with_far_feed
from torchfsim.records import join, spread
from torchfsim.runs.files import PathLike, atomic, read_json, to_json, write_text
from torchfsim.solvers.result import Result

FORMAT_VERSION = 1
MANIFEST = "run.json"
Arrays = dict[str, np.ndarray]


def to_arrays(result: Result, channels: Channels | None) -> Arrays:
    """A chunk's content. An array that is the same for all its drops is kept once."""
    tensors = result.tensors() | (channels.tensors() if channels else {})
    for name in tensors.keys() & {"positions", *AXES}:
        if torch.equal(tensors[name], spread(tensors[name][:1], len(tensors[name]))):
            tensors[name] = tensors[name][:1]
    return {name: value.cpu().contiguous().numpy(force=True) for name, value in tensors.items()}


@dataclass(frozen=True)
class Store:
    folder: Path
    config: Config  # with run.drops and run.chunk set
    inputs: dict[str, str]  # SHA-256 of the channels file and the initialisation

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
                    f"{folder} has run format {manifest['format_version']}, "
                    "and this torchfsim reads "
                    f"up to {FORMAT_VERSION}; upgrade torchfsim"
                )
            return Store(folder, Config(**manifest["settings"]), manifest["inputs"])
        except (KeyError, TypeError) as error:
            raise InputError(f"{folder / MANIFEST} is damaged: {error!r}") from None

    def create(self) -> None:
        settings = dotted(self.config.model_dump())
        manifest = {"format_version": FORMAT_VERSION, "settings": settings, "inputs": self.inputs}
        write_text(self.folder / MANIFEST, to_json(manifest))

    @property
    def drops(self) -> int:
        assert self.config.run.drops
        return self.config.run.drops

    def spans(self) -> Iterator[range]:
        """The drops of each chunk."""
        size = self.config.run.chunk or self.drops
        return (range(first, min(first + size, self.drops)) for first in range(0, self.drops, size))

    def path(self, span: range) -> Path:
        return self.folder / "chunks" / f"{span.start:09d}.npz"

    def write(self, span: range, arrays: Arrays) -> None:
        self.path(span).parent.mkdir(exist_ok=True)
        with atomic(self.path(span)) as scratch, scratch.open("wb") as stream:
            # A damaged zip index loses its tail without an error, so a needed array goes last.
            np.savez(stream, allow_pickle=False, **arrays, drop=np.asarray(span))

    def _arrays(self, span: range) -> dict[str, torch.Tensor] | None:
        """A chunk's arrays, or None unless it is whole: zip checksums every one of them."""
        needed = {field.name for field in fields(Result)}
        try:
            with (
                self.path(span).open("rb") as stream,
                np.load(stream, allow_pickle=False) as archive,
            ):
                if archive.zip.testzip():  # NumPy stops short of a checksum if a shape has shrunk
                    return None
                arrays = dict(archive)
        except (PermissionError, MemoryError):
            raise
        except Exception:  # missing, or any of the many ways in which a damaged zip can fail
            return None
        whole = {"drop", *needed} <= arrays.keys() <= {"drop", *needed, *AXES}
        if not whole or not np.array_equal(arrays.pop("drop"), span):
            return None
        return {name: spread(torch.from_numpy(value), len(span)) for name, value in arrays.items()}

    def is_whole(self, span: range) -> bool:
        return self._arrays(span) is not None

    def _whole(self, span: range) -> dict[str, torch.Tensor]:
        if (arrays := self._arrays(span)) is None:
            state = "damaged" if self.path(span).exists() else "not solved yet"
            raise InputError(
                f"drops {span.start} to {span.stop - 1} of {self.folder} are {state}; run "
                f"'torchfsim solve {self.folder / 'config.toml'} --out {self.folder}' to finish it"
            )
        return arrays

    def result(self, span: range) -> Result:
        arrays = self._whole(span)
        return Result(**{field.name: arrays[field.name] for field in fields(Result)})

    def channels(self, span: range) -> Channels:
        """The true channels: stored if they came from a file, and drawn again otherwise."""
        if self.config.run.channels is None:
            return draw_channels(self.config, len(span), first=span.start)
        arrays = {name: value for name, value in self._whole(span).items() if name in AXES}
        return with_far_feed(
            self.config, Channels(**arrays, first=span.start), self.config.run.seed
        )


def load_run(path: PathLike) -> tuple[Config, Result]:
    """The settings and all the results of a finished run."""
    store = Store.open(path)
    return store.config, join([store.result(span) for span in store.spans()])
