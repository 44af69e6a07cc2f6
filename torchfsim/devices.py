"""Choosing a device, and naming it."""

import torch

from torchfsim.config import Config
from torchfsim.errors import InputError


def resolve_device(name: str) -> torch.device:
    """The device that ``run.device`` names. ``auto`` is CUDA if there is one."""
    name = name.lower()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, colon, number = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (colon and not number.isdecimal())):
        raise InputError(
            f"device '{name}' is not supported; use auto, cpu, cuda or cuda:N "
            "(results need complex128, which MPS lacks)"
        )
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{name}' is missing: PyTorch {torch.__version__} sees "
            f"{torch.cuda.device_count()} CUDA devices"
        )
    return torch.device(kind, int(number)) if colon else torch.device(kind)


def device_name(device: torch.device) -> str:
    if device.type != "cuda":
        return device.type
    index = torch.cuda.current_device() if device.index is None else device.index
    return f"cuda:{index} ({torch.cuda.get_device_name(index)})"


def users_device(config: Config, present: torch.device) -> torch.device:
    """Where a user's code gets tensors that are on the ``present`` device: on the run's device.

    A run is prepared on the CPU, but the code may hold tensors on the GPU. A machine that only
    sends work to a cluster may have none.
    """
    if present.type != "cpu" or not torch.cuda.is_available():
        return present
    return resolve_device(config.run.device)
