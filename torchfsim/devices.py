"""Choosing a device, and naming it."""

import contextlib
import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.records import is_transformed

OnDevice = TypeVar("OnDevice", bound=Callable[[Any, torch.device, torch.dtype], Any])
_PROBE = torch.zeros((), device="cpu")  # any tensor, to ask whether a transform is active
_OLDEST_IN_CUDA_13 = 75  # a compute capability of 7.5; a V100 has 7.0, and a P100 6.0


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
    device = torch.device(kind, int(number)) if colon else torch.device(kind)
    if kind == "cuda" and torch.version.cuda is not None:
        _check_kernels(device)
    return device


def _check_kernels(device: torch.device) -> None:
    """Refuse a GPU for which this build of PyTorch has no kernels, and name the build to use."""
    major, minor = torch.cuda.get_device_capability(device)
    capability = 10 * major + minor
    built_for = re.findall(r"(sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    for kind, digits in built_for:
        # Machine code runs on later GPUs of its generation, and PTX on all later ones.
        runs_here = kind == "compute" or int(digits) // 10 == major
        if runs_here and int(digits) <= capability:
            return
    if built_for:
        build = "CUDA 12.6 (cu126)" if capability < _OLDEST_IN_CUDA_13 else "the newest CUDA"
        raise InputError(
            f"PyTorch {torch.__version__} has no kernels for {device_name(device)}, whose compute "
            f"capability is {major}.{minor}. Install PyTorch's build for {build}, as "
            "pytorch.org/get-started shows, or use --device cpu"
        )


def made_current(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Return a context in which a user's ``"cuda"`` means ``device``, if that is a GPU."""
    if device.type == "cuda" and device.index not in (None, torch.cuda.current_device()):
        return torch.cuda.device(device)
    return contextlib.nullcontext()


def remembered_on_device(most: int) -> Callable[[OnDevice], OnDevice]:
    """Keep the ``most`` latest results of a function of (key, device, dtype).

    Uploading constants again would make a GPU wait. The results must not be changed in place.
    They are made without the caller's inference mode or autocast, so that any caller can use them.
    """

    def decorate(function: OnDevice) -> OnDevice:
        remembered = functools.lru_cache(most)(usual_modes()(function))

        @functools.wraps(function)
        def call(key: Any, device: torch.device, dtype: torch.dtype) -> Any:
            # A tensor that is made within torch.func.vmap or a trace is not valid outside it.
            if device.type == "meta" or is_transformed(_PROBE):
                return function(key, device, dtype)
            if device.type == "cuda" and device.index is None:
                device = torch.device("cuda", torch.cuda.current_device())
            return remembered(key, device, dtype)

        return cast(OnDevice, call)

    return decorate


def warn_of_idle_gpus(name: str) -> None:
    """Say how to use all GPUs, if ``run.device`` leaves the choice open and one would be used."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if count > 1 and name.lower() in ("auto", "cuda"):
        warn(
            f"only one of this machine's {count} GPUs is used; --workers {count} (in Python, "
            f"workers={count}) uses them all, and --device cuda:0 chooses one"
        )


def device_name(device: torch.device) -> str:
    if device.type != "cuda":
        return device.type
    index = torch.cuda.current_device() if device.index is None else device.index
    return f"cuda:{index} ({torch.cuda.get_device_name(index)})"


def device_for_plugins(config: Config, present: torch.device) -> torch.device:
    """Return the device to which tensors go from the ``present`` one, for a registered function.

    A run is prepared on the CPU, but that code may hold tensors on the GPU, so it gets the run's
    device. A machine without a GPU, which may only send work to a cluster, keeps ``present``.
    """
    if present.type != "cpu" or not torch.cuda.is_available():
        return present
    return resolve_device(config.run.device)
