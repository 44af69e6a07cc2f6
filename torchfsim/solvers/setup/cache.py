"""Keeping layout searches, shared designs and measured work on disk, between runs.

These are what a run computes before its first drop. A ``Portfolio`` holds layouts with their
phases, and a ``Calibration`` the measured length of a search. A file's name is a digest of the
settings, the code and the machine, so a change in any of them computes the result afresh.
"""

import functools
import json
import platform
from collections.abc import Callable
from dataclasses import asdict

import safetensors.torch
import torch

from torchfsim import disk_cache
from torchfsim.config import Config
from torchfsim.kernels.loop import can_fuse
from torchfsim.search.effort import Calibration
from torchfsim.solvers.setup.portfolio import Portfolio

MOST_BYTES = 2**26


@functools.cache
def _program() -> bytes:
    """Return a digest of the code and the machine, whose rounding can change a search."""
    sources = [path.read_bytes() for path in disk_cache.source_files()]
    machine = platform.system(), platform.machine(), torch.backends.cpu.get_cpu_capability()
    return disk_cache.digest(b"".join(sources) + repr((torch.__version__, machine)).encode())


def _file_name(config: Config, inputs: bytes) -> str:
    loops = b""
    if can_fuse():
        from torchfsim.kernels.cache import fingerprint

        loops = fingerprint()
    # Of the run, only the seed matters: a set-up that is kept is made on drops of its own.
    settings = json.dumps([config.model_dump(exclude={"run"}), config.run.seed]).encode()
    return f"{disk_cache.digest(_program() + loops + settings + inputs).hex()[:32]}.setup"


def _kept(config: Config, inputs: bytes, compute: Callable[[], bytes]) -> bytes:
    """Return the cached bytes, or else ``compute`` and store them."""
    fused = can_fuse()  # whether the compiled CPU loops are in use
    name = _file_name(config, inputs)
    if (data := disk_cache.read(name)) is None:
        data = compute()
        # If a compiled loop failed meanwhile, the rounding no longer fits the name: store nothing.
        if fused == can_fuse() and (folder := disk_cache.write(name, data)):
            disk_cache.trim(folder, "*.setup", MOST_BYTES)
    return data


def _as_bytes(portfolio: Portfolio | None) -> bytes:
    tensors = portfolio.tensors() if portfolio else {}
    return safetensors.torch.save({name: x.contiguous() for name, x in tensors.items()})


def portfolio(kind: str, config: Config, compute: Callable[[], Portfolio]) -> Portfolio:
    """Return what ``compute`` gives, which must depend on nothing but the ``config``."""
    data = _kept(config, kind.encode(), lambda: _as_bytes(compute()))
    return Portfolio(**safetensors.torch.load(data))


def calibration(
    config: Config, designs: Portfolio | None, compute: Callable[[], Calibration | None]
) -> Calibration | None:
    """Return what ``compute`` gives, which may depend on the ``config`` and the ``designs``."""

    def as_json() -> bytes:
        return json.dumps((found := compute()) and asdict(found)).encode()

    fields = json.loads(_kept(config, _as_bytes(designs), as_json))
    return fields and Calibration(**fields)


def keep_calibration(config: Config, designs: Portfolio | None, found: Calibration | None) -> None:
    calibration(config, designs, lambda: found)


def holds_portfolio(kind: str, config: Config) -> bool:
    return disk_cache.read(_file_name(config, kind.encode())) is not None


def holds_calibration(config: Config, designs: Portfolio | None) -> bool:
    return disk_cache.read(_file_name(config, _as_bytes(designs))) is not None
