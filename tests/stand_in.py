"""A stand-in for CUDA on the Linux CPU build of PyTorch 2.13: real numbers under CUDA's rules.

``install()`` holds for the rest of the process. ``device="cuda"`` then gives wrapper tensors whose
data stay on the CPU, and ``torch.cuda`` reports two GPUs, so no product code needs a patch. To C++
they are on PrivateUse1, because this build's autograd accepts no other accelerator. It shows that
code obeys CUDA's rules, and says nothing of its speed or of cuSOLVER's rounding.
"""

import contextlib
import ctypes
import functools
import weakref
from pathlib import Path

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten, CPU = torch.ops.aten, torch.device("cpu")
WATCHERS = []  # each is called as f(operator, args, kwargs, result)
_KEPT = []
_CURRENT = [0]  # the index of the current GPU
_MEMORY = {"live": None, "peak": 0}  # the bytes of each storage, once the peak has been reset
_COPIES = {aten.copy_, aten._to_copy}
_INDEXED = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_TAKE_CPU_SCALARS = {aten.masked_fill_, aten.fill_, aten.index_fill, aten.index_fill_, *_INDEXED}
_NO_INTEGERS = {aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm, aten.baddbmm, aten.addmv}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True
    device = property(lambda self: torch.device("cuda", self.gpu))

    def __new__(cls, host, gpu):
        form = (host.stride(), host.storage_offset()) if host.layout == torch.strided else ()
        own = torch.device("privateuseone", gpu)
        self = cls._make_wrapper_subclass(cls, host.shape, *form, dtype=host.dtype, device=own)
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        self.host, self.gpu = host, gpu
        if _MEMORY["live"] is not None and host.layout == torch.strided:
            _count(host.untyped_storage())
        return self

    def __reduce_ex__(self, protocol):
        """As in PyTorch, a tensor returns to the GPU that it was on."""
        return _unpickled, (self.host, self.gpu, self.requires_grad)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        keys, switch = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
        with switch(keys.Conjugate, False), switch(keys.Negative, False):  # off in here otherwise
            return _run(func, *args, **(kwargs or {}))

    def to(self, *args, **kwargs):
        """On the same GPU, nothing is copied."""
        named = {key: _own(value) for key, value in kwargs.items()}
        return super().to(*map(_own, args), **named)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return self.cpu().numpy(force=True)

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"cuda {self.host}"


def _unpickled(host, gpu, requires_grad):
    return OnDevice(host, gpu).requires_grad_(requires_grad)


def _count(storage):
    live, address = _MEMORY["live"], storage.data_ptr()
    if address not in live:
        live[address] = storage.nbytes()
        weakref.finalize(storage, live.pop, address, None)
        _MEMORY["peak"] = max(_MEMORY["peak"], sum(live.values()))


def _gpu_of(device):
    index = device if isinstance(device, int) else torch.device(device).index
    return _CURRENT[0] if index is None else index


def _own(value):
    is_gpu = isinstance(value, str | torch.device) and torch.device(value).type == "cuda"
    return torch.device("privateuseone", _gpu_of(value)) if is_gpu else value


@contextlib.contextmanager
def _current(device):
    before, _CURRENT[0] = _CURRENT[0], _gpu_of(device)
    try:
        yield
    finally:
        _CURRENT[0] = before


def _check(func, args, kwargs):
    name = func.overloadpacket
    given = tree_leaves(((args[0], *args[2:]) if name in _INDEXED else args, kwargs))
    if any(isinstance(x, torch.Generator) for x in given):
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    if name in _NO_INTEGERS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f'"{name.__name__}_cuda" not implemented for {args[0].dtype}')
    scalars = torch.Tag.pointwise in func.tags or name in _TAKE_CPU_SCALARS
    target = args[0] if func._schema.is_mutable or name in _INDEXED else None
    for x in given if name not in _COPIES else ():
        if isinstance(x, torch.Tensor) and x.is_cpu and (x.dim() or not scalars or x is target):
            raise RuntimeError(f"{func}: Expected all tensors to be on the same device")
    if name not in _COPIES and len({x.gpu for x in given if isinstance(x, OnDevice)}) > 1:
        raise RuntimeError(f"{func}: Expected all tensors to be on the same device, not two GPUs")


def _as_cusolver(matrix, factor, info):
    """A failed Cholesky factor is NaN, and a NaN is no failure (pytorch/pytorch#121009, #64818)."""
    factor.masked_fill_((info != 0)[..., None, None], torch.nan)
    info.masked_fill_(matrix.isnan().any((-2, -1)), 0)


@functools.cache
def _is_composite(func):
    has = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, func.name())
    return has("CompositeImplicitAutograd") and not has("CPU")


def _run(func, *args, **kwargs):
    if _is_composite(func):  # under inference_mode, these arrive whole
        return func._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
    _check(func, args, kwargs)
    wrappers = {}
    gpus = [x.gpu for x in tree_leaves(args) if isinstance(x, OnDevice)] or _CURRENT
    gpu = gpus[0] if kwargs.get("device") is None else _gpu_of(kwargs["device"])

    def unwrap(x):
        if isinstance(x, OnDevice):
            wrappers[id(x.host)] = x
            return x.host
        return CPU if isinstance(x, torch.device) else x

    def wrap(x):
        if not isinstance(x, torch.Tensor):
            return x
        if (same := wrappers.get(id(x))) is None or func.is_view:
            with torch.inference_mode(x.is_inference()):
                return OnDevice(x, gpu)
        if (same.shape, same.stride()) != (x.shape, x.stride()):  # resize_, squeeze_ and out=
            same.data = OnDevice(x, gpu)
        return same

    inner, named = tree_map(unwrap, (args, kwargs))
    result = func(*inner, **named)
    if func is aten.linalg_cholesky_ex.default:
        _as_cusolver(inner[0], *result)
    for watcher in WATCHERS:
        watcher(func, args, kwargs, result)
    leaves = kwargs.get("device") == CPU or (func is aten.copy_.default and args[0].is_cpu)
    return result if leaves else tree_map(wrap, result)


def _upload(target, source, non_blocking=False):
    """``torch.tensor`` copies beneath ``__torch_dispatch__``."""
    target.host.copy_(source)
    for watcher in WATCHERS:
        watcher(aten.copy_.default, (target, source), {}, target.host)
    return target


def _sparse_upload(sparse, device, **_):
    return OnDevice(sparse, _gpu_of(device))


def install(memory=16 << 30):
    _setup_privateuseone_for_python_backend("standin")
    c10 = ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libc10.so"))
    guards = (ctypes.c_void_p * 21).in_dll(c10, "_ZN3c104impl26device_guard_impl_registryE")
    guards[1] = guards[20]  # CUDA has no device guard here, and borrows that of PrivateUse1

    _KEPT.append(library := torch.library.Library("aten", "IMPL"))
    for key in ("CUDA", "PrivateUse1"):
        for func in (aten.empty.memory_format, aten.empty_strided.default):
            library.impl(func, functools.partial(_run, func), key)
        library.impl("triu_indices", functools.partial(_run, aten.triu_indices.default), key)
        library.impl("_to_copy", _sparse_upload, f"SparseCsr{key}")
    library.impl("copy_", _upload, "PrivateUse1")
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_swap_module_params_on_conversion(True)
    answers = {"is_available": True, "device_count": 2, "_lazy_init": None}
    answers |= {"get_device_name": "stand-in", "mem_get_info": (memory, memory)}
    answers |= {"synchronize": None, "manual_seed_all": None, "is_current_stream_capturing": False}
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.current_device = lambda: _CURRENT[0]
    torch.cuda.set_device = lambda device: _CURRENT.__setitem__(0, _gpu_of(device))
    torch.cuda.device = _current
    torch.cuda.reset_peak_memory_stats = lambda *_: _MEMORY.update(live={}, peak=0)
    torch.cuda.memory_allocated = lambda *_: sum((_MEMORY["live"] or {}).values())
    torch.cuda.max_memory_allocated = lambda *_: _peak_so_far()


def _peak_so_far():
    """Counting is slow, so it ends here."""
    _MEMORY["live"] = None
    return _MEMORY["peak"]


def pytest_configure():
    """As the plugin ``-p stand_in``. A real GPU is used if there is one."""
    if not torch.cuda.is_available():
        install()
