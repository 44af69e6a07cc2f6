"""Calling a fused loop on tensors, or declining so that the caller runs plain PyTorch.

A *fused loop* is compiled code for the CPU. ``parameters.py`` explains its signature. Its arguments
are packed as 64-bit *words*: first each address or number, then each array's shape and strides.
The *workspace* is the loop's scratch memory. Its first words, the *head*, say how large it is, how
much is used, how many drops there are, and which block of them is in the SIMD lanes.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from torchfsim.errors import warn
from torchfsim.kernels import signature, switch
from torchfsim.kernels.parameters import BLOCK, CAPACITY, DROPS, HEAD, USED
from torchfsim.kernels.signature import TensorSpec
from torchfsim.stopwatch import one_off

Code = Callable[[int, bytes], None]
Prepared = tuple[Code, signature.CallLayout]
_PLAIN = (Tensor, torch.nn.Parameter)
_NUMBERS = (float, int, bool)
_FAILURES: list[str] = []  # one is enough to give up for the rest of the process
_SIGNATURES: dict[str, str] = {}  # of every loop, by its name
_CPU = torch.device("cpu")
_FIRST_WORKSPACE = 2**18  # bytes; it grows on demand


class _Workspace(threading.local):
    """A thread's scratch memory. A loop that finds it too small reports its need and returns."""

    def __init__(self) -> None:
        self.reserve(_FIRST_WORKSPACE)

    def reserve(self, size: int) -> None:
        self.memory = torch.empty(size // 8, dtype=torch.int64, device=_CPU)
        self.head = self.memory.numpy().data
        self.address = self.memory.data_ptr()

    def run(self, code: Code, words: bytes, drops: int) -> None:
        while True:
            head = self.head
            size = self.head.nbytes
            head[CAPACITY] = size
            head[USED] = 8 * HEAD  # bytes, which the head itself takes
            head[DROPS] = drops
            head[BLOCK] = -1  # The loop advances to its first block of drops.
            code(self.address, words)
            if head[USED] <= size:
                return
            self.reserve(2 * head[USED])


@functools.cache
def _workspace() -> _Workspace:
    return _Workspace()


@functools.cache
def _has_numba() -> bool:
    return find_spec("numba") is not None


def _is_plain_tensor(x: Tensor, recording: bool) -> bool:
    return type(x) in _PLAIN and x.is_cpu and not (recording and x.requires_grad)


def _operators_are_intercepted() -> bool:
    """Return whether a compiler, a tracer or a transform must see each of PyTorch's operators."""
    try:
        return bool(
            torch.compiler.is_compiling()
            or torch._C._len_torch_dispatch_stack()
            or torch._C._are_functorch_transforms_active()
            or torch.autograd.forward_ad._current_level >= 0
            or torch._C._is_tracing()
        )
    except (AttributeError, TypeError):  # A later PyTorch may change these private names.
        return True


def can_fuse(*tensors: Tensor) -> bool:
    """Return whether loops may run: neither autograd nor a tracer needs the operators."""
    if not switch.wants_loops() or _operators_are_intercepted():
        return False
    for x in tensors:
        if not _is_plain_tensor(x, torch.is_grad_enabled()):
            return False
    return _has_numba() and not _FAILURES


class Loop:
    """The compiled function ``name``, as in ``hop.diffraction``, with the signature ``text``."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self._text = text
        self._signature = signature.Signature(text)
        _SIGNATURES[name] = text
        self._prepared = functools.lru_cache(256)(self._prepare)

    def __call__(self, *inputs: Any, wanted: int | None = None) -> list[Tensor] | None:
        """Return the first ``wanted`` outputs, or None if the caller must run plain PyTorch."""
        if not can_fuse():
            return None
        # With few drops, this method is most of a step's time. So it looks at each input once.
        recording = torch.is_grad_enabled()
        specs: list[TensorSpec] = []
        words = []
        for x in inputs:
            if x is None or type(x) in _NUMBERS:
                specs.append(None)
                words.append(x or 0)
            elif not _is_plain_tensor(x, recording):
                return None
            elif x.is_conj() or x.is_neg():
                return self(*map(_resolved, inputs), wanted=wanted)
            else:
                specs.append((x.shape, x.stride(), x.dtype))
                words.append(x.data_ptr())
        prepared = self._prepared(wanted, *specs)  # cached by the inputs' shapes
        if prepared is None:
            return None
        code, layout = prepared
        copies = []  # kept until the loop ends
        for place in layout.copied:
            copies.append(inputs[place].contiguous())
            words[place] = copies[-1].data_ptr()
        outputs = [torch.empty(*shape, dtype=dtype, device=_CPU) for shape, dtype in layout.outputs]
        words += map(Tensor.data_ptr, outputs)
        packed = self._signature.pack(*words, *layout.unwanted) + layout.description
        _workspace().run(code, packed, layout.drops)
        return outputs

    @one_off()  # Its time is not counted as a drop's.
    def _prepare(self, wanted: int | None, *specs: TensorSpec) -> Prepared | None:
        """Return the code and the layout for inputs of these shapes, or None if it cannot run."""
        try:
            from torchfsim.kernels import cache, target

            count = len(self._signature.outputs) if wanted is None else wanted
            layout = self._signature.layout(specs, count, target.width())
            if layout is None:
                return None
            code = cache.load(self.name, self._text, str(layout.precision).removeprefix("torch."))
        except Exception as error:  # a Numba that does not suit this NumPy, say
            _FAILURES.append((str(error).strip() or repr(error)).splitlines()[0][:150])
            warn(f"Numba's loops are not used, which only costs time ({_FAILURES[0]})")
            return None
        return code, layout


def compiling_ahead(loops: Iterable[str], helpers: int) -> contextlib.AbstractContextManager[None]:
    """Return a context in which so many further processes, the ``helpers``, compile ``loops``.

    Each is a name and the bits of its precision, such as ``hop.forward/32``.
    """
    with contextlib.suppress(Exception):  # the first call of a loop will say what is wrong
        if loops and can_fuse():
            from torchfsim.kernels import cache

            parts = (loop.split("/") for loop in loops)
            jobs = [(name, _SIGNATURES[name], f"float{bits}") for name, bits in parts]
            return cache.compiling_ahead(list(filter(cache.is_missing, jobs)), helpers)
    return contextlib.nullcontext()


def _resolved(value: Any) -> Any:
    return value.resolve_conj().resolve_neg() if isinstance(value, Tensor) else value
