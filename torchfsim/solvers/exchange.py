"""What a user's method or start is given, and the check of what it returns."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import Batch, as_tensor, broadcast
from torchfsim.solvers.starts.state import Design

T = TypeVar("T", bound=Batch)


def with_valid_copies(record: T, valid: Tensor) -> T:
    """Return a row for every drop, with the first ``valid`` drop in place of invalid ones."""
    rows = torch.arange(len(valid), device=valid.device).where(valid, valid.long().argmax())
    arrays = record.tensors()
    return record.replace(**{k: broadcast(v, len(valid))[rows] for k, v in arrays.items()})


def checked_design(name: str, config: Config, given: Any, channels: Channels) -> Design:
    """Return the design that ``name`` made, checked, in float64 and on the channels' device."""
    if not isinstance(given, Design):
        raise InputError(f"{name} must return a torchfsim.Design, not {type(given).__name__}")
    system, atoms = config.system, [config.surface.layers, config.surface.atoms]
    band = [system.subcarriers] * (system.subcarriers > 1)
    shapes = {
        "phases": atoms,
        "positions": [*atoms, 3],
        "precoder": [*band, system.antennas, system.users * system.user_streams],
    }
    arrays = {}
    for field, shape in shapes.items():
        if getattr(given, field) is None:
            continue
        value, real = as_tensor(getattr(given, field)).detach(), field != "precoder"
        fits = list(value.shape) in ([len(channels), *shape], [1, *shape])
        if not fits or (real and value.is_complex()):
            raise InputError(
                f"{name} returned {field} as {value.dtype} {list(value.shape)}, but they must be "
                f"{'real' if real else 'complex'} {[len(channels), *shape]}"
            )
        dtype = torch.float64 if real else torch.complex128
        arrays[field] = value.to(channels.device, dtype, copy=True)
    return given.replace(**arrays)
