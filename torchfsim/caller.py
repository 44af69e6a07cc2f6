"""Keeping the caller's PyTorch modes out of a solve."""

import contextlib
import warnings
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def usual_modes() -> Iterator[None]:
    """Within, inference mode, autocast and TF32 are off, and new tensors are on the CPU by default.

    The solvers need autograd and choose their own precisions and devices. All is restored at the
    end. TF32 and the choice of the GPU's linear algebra library hold for the whole process
    meanwhile, and the other modes only for the calling thread.
    """
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        _turn_tf32_off(stack)
        if torch.version.cuda is not None:
            _prefer_cusolver(stack)
        yield


def _turn_tf32_off(stack: contextlib.ExitStack) -> None:
    """TF32 keeps 10 bits in a matrix product, which is too few to null interference.

    PyTorch has two interfaces to it and refuses a mixture, so this uses whichever the caller has.
    """
    on_gpu = torch.backends.cuda.matmul
    on_cpu = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    for products in (on_gpu, on_cpu):
        stack.callback(setattr, products, "fp32_precision", products.fp32_precision)
    try:
        level = torch.get_float32_matmul_precision()
    except RuntimeError:  # The caller has set fp32_precision.
        on_gpu.fp32_precision = on_cpu.fp32_precision = "ieee"
        return
    if level != "highest":
        stack.callback(torch.set_float32_matmul_precision, level)
        torch.set_float32_matmul_precision("highest")


def _prefer_cusolver(stack: contextlib.ExitStack) -> None:
    """Choose cuSOLVER for the GPU's linear algebra, unless the caller has made a choice.

    By default, batches of matrices above size 16 go to MAGMA, whose LU waits for the host.
    """
    choose = torch.backends.cuda.preferred_linalg_library
    if choose().name != "Default":  # type: ignore[attr-defined]
        return
    # PyTorch warns that this choice is experimental, and refuses it in a build without cuSOLVER.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
        choose("cusolver")
        stack.callback(choose, "default")
