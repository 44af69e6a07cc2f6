"""Sending users' code to a Dask worker, with its tensors bound for that worker's own GPU.

PyTorch pickles a tensor with its GPU's number, so a network would return to GPU 0 on every worker.
Here a tensor travels as a CPU copy, and is loaded onto whichever GPU is current. A *plugin* is a
function that the user has registered.
"""

import contextlib
import io
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import cloudpickle
import torch
from torch import Tensor

from torchfsim.plugins.registry import Plugin


def dumps(value: Any, plugins: Iterable[Plugin]) -> bytes:
    """Pickle ``value``, which holds the ``plugins``. Make the right GPU current before loading."""
    stream = io.BytesIO()
    with contextlib.ExitStack() as stack:
        for module in _modules_with_gpu_data(plugins):
            # Otherwise the worker would use its own import of the module, made for GPU 0.
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(stream).dump(value)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Return the function, and its arguments, by which loading rebuilds a GPU's object."""
        if isinstance(value, Tensor) and value.is_cuda:
            is_parameter = isinstance(value, torch.nn.Parameter)
            return _on_current_gpu, (value.detach().cpu(), value.requires_grad, is_parameter)
        if isinstance(value, torch.device) and value.type == "cuda":
            return _current_gpu, ()
        return super().reducer_override(value)


def _current_gpu() -> torch.device:
    """Return this process's current GPU, or the CPU if it has none."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    return torch.device("cuda", torch.cuda.current_device())


def _on_current_gpu(data: Tensor, requires_grad: bool, is_parameter: bool) -> Tensor:
    moved = data.to(_current_gpu())
    if is_parameter:
        return torch.nn.Parameter(moved, requires_grad)
    return moved.requires_grad_(requires_grad)


def _modules_with_gpu_data(plugins: Iterable[Plugin]) -> set[ModuleType]:
    """Return the plugins' modules that have a tensor or a network on a GPU as a global."""
    modules = [sys.modules.get(getattr(each.function, "__module__", "")) for each in plugins]
    return {module for module in modules if module and _has_gpu_global(module)}


def _has_gpu_global(module: ModuleType) -> bool:
    return any(map(_is_on_gpu, vars(module).values()))


def _is_on_gpu(value: Any) -> bool:
    if isinstance(value, torch.nn.Module):
        return any(map(_is_on_gpu, [*value.parameters(), *value.buffers()]))
    return isinstance(value, Tensor) and value.is_cuda
