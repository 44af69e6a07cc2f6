"""Checking the arguments of ``maximise``.

The *work* scales the search, and with it the number of *candidates*: the designs that compete for
each *drop*, which is one entry along the data's first axis.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchfsim.errors import InputError, suggestion
from torchfsim.function_search.plan import budget_for
from torchfsim.function_search.search import state_bytes
from torchfsim.function_search.variables import Arrays
from torchfsim.machine import require_memory
from torchfsim.records import as_tensor, cast
from torchfsim.search.budget import EFFORTS
from torchfsim.sets import Layout, Set

_MOST_WORK = 4096


def check_options(
    effort: str, seed: int, work: int | None, first: int, dtype: torch.dtype, chunk: int | None
) -> None:
    if effort not in list(EFFORTS):
        raise InputError(f"effort must be {', '.join(EFFORTS)}, not {effort!r}")
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
    _check_whole_number("seed", seed, 0, 2**63 - 1)
    _check_whole_number("first", first, 0, 2**62)
    if work is not None:
        _check_whole_number("work", work, 1, _MOST_WORK)
    if chunk is not None:
        _check_whole_number("chunk", chunk, 1, 10**9)


def _check_whole_number(name: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")


def check_names(variables: Any, data: Arrays, used: list[str]) -> None:
    """Check the variables, and that the names ``used`` by ``start`` and ``shared`` are theirs."""
    if not isinstance(variables, Mapping) or not variables:
        raise InputError('variables must name at least one set, as in {"phases": sets.Phases(64)}')
    for name, each in variables.items():
        if not isinstance(each, Set | Layout) or not hasattr(each, "shape"):
            raise InputError(
                f"the variable '{name}' needs a set from torchfsim.sets, or a subclass of Set that "
                f"calls super().__init__(*shape), not {type(each).__name__}"
            )
        if name in data:
            raise InputError(f"'{name}' is both a variable and data")
    for name in used:
        if name not in variables:
            raise InputError(f"'{name}' is not a variable{suggestion(str(name), variables)}")


def check_size(variables: Mapping[str, Set | Layout], work: int, device: torch.device) -> None:
    """Refuse variables whose candidates for a single drop do not fit the memory."""
    sizes = {name: math.prod(each.shape) for name, each in variables.items()}
    largest = max(sizes, key=sizes.__getitem__)
    require_memory(
        budget_for(work).candidates * state_bytes(sum(sizes.values()), atoms=0),
        device,
        f"the search for '{largest}', which has {sizes[largest]:.3g} real numbers,",
        "make it smaller, or give a smaller work",
    )


def checked_arrays(label: str, arrays: Mapping[str, Any] | None, dtype: torch.dtype) -> Arrays:
    """Return the ``arrays`` as tensors in the precision ``dtype``."""
    if not isinstance(arrays, Mapping | None):
        raise InputError(f"{label} must be a dict of arrays, not {type(arrays).__name__}")
    return {name: _array(f"{label} '{name}'", x, dtype) for name, x in (arrays or {}).items()}


def _array(label: str, value: Any, dtype: torch.dtype) -> Tensor:
    try:
        array = as_tensor(value)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be an array, not {type(value).__name__}") from None
    if array.device.type == "mps":
        raise InputError(
            f"{label} is on Apple's MPS, which lacks the float64 that the search needs whatever "
            "dtype is; move it with .cpu()"
        )
    if not array.dim() or not len(array):
        raise InputError(f"{label} needs a first axis that counts the drops")
    array = cast(array.detach(), dtype)
    return array.clone() if array.is_inference() else array  # Autograd refuses inference tensors.


def common_device(arrays: Arrays) -> torch.device:
    devices = {value.device: name for name, value in arrays.items()}
    if len(devices) > 1:
        listed = " and ".join(f"'{name}' on {device}" for device, name in devices.items())
        raise InputError(f"the data must be on one device, but there is {listed}")
    return next(iter(devices), torch.device("cpu"))
