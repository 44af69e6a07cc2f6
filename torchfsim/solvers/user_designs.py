"""Checking the designs that users give, and that their methods and starts return."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import Batch, as_tensor, broadcast, finite_rows
from torchfsim.solvers.result import Result
from torchfsim.solvers.starts.state import Design

T = TypeVar("T", bound=Batch)


def with_valid_copies(record: T, valid: Tensor) -> T:
    """Return a row for every drop, with the first ``valid`` drop in place of invalid ones."""
    rows = torch.arange(len(valid), device=valid.device).where(valid, valid.long().argmax())
    arrays = record.tensors()
    return record.replace(**{k: broadcast(v, len(valid))[rows] for k, v in arrays.items()})


def returned_design(name: str, config: Config, given: Any, channels: Channels) -> Design:
    """Return the design that ``name`` made for ``channels``, checked and on their device."""
    if not isinstance(given, Design):
        raise InputError(f"{name} must return a torchfsim.Design, not {type(given).__name__}")
    design = checked_design(f"{name} returned", config, given, len(channels))
    return design.to(channels.device)


def design_in_memory(config: Config, given: Design | Result, name: str) -> Design:
    """Return ``given`` as a checked ``Design`` in double precision. Errors call it ``name``."""
    if isinstance(given, Result):
        given = Design(given.phases, given.positions, given.precoder)
    if not isinstance(given, Design):
        kind = type(given).__name__
        raise InputError(f"{name} must be a torchfsim.Design or Result, not {kind}")
    if given.phases is None:
        raise InputError(f"{name} has no phases")
    return checked_design(f"{name} has", config, given)


def check_some_are_finite(name: str, design: Design) -> None:
    for field, value in design.tensors().items():
        if not finite_rows(value).any():
            raise InputError(f"{name}: {field}: non-finite values (NaN or infinity) in every drop")


def checked_design(subject: str, config: Config, given: Design, drops: int | None = None) -> Design:
    """Return ``given`` in double precision, if its arrays fit the settings and the ``drops``.

    Without ``drops``, any number will do. A message begins with ``subject``, such as "init has".
    The arrays keep their gradients.
    """
    system = config.system
    atoms = [config.surface.layers, config.surface.atoms]
    band = [system.subcarriers] if system.subcarriers > 1 else []
    shapes = {
        "phases": atoms,
        "positions": [*atoms, 3],
        "precoder": [*band, system.antennas, system.users * system.user_streams],
    }
    present = [field for field in shapes if getattr(given, field) is not None]
    arrays = {field: as_tensor(getattr(given, field)) for field in present}
    if drops is None:
        whole = [value for field, value in arrays.items() if value.dim() > len(shapes[field])]
        drops = max(map(len, whole), default=1)
    for field, value in arrays.items():
        real = field != "precoder"
        fits = list(value.shape) in ([drops, *shapes[field]], [1, *shapes[field]])
        if not fits or (real and value.is_complex()):
            raise InputError(
                f"{subject} {field} as {value.dtype} {list(value.shape)}, but they must be "
                f"{'real' if real else 'complex'} {[drops, *shapes[field]]}"
            )
        arrays[field] = value.to(torch.float64 if real else torch.complex128)
    return given.replace(**arrays)
