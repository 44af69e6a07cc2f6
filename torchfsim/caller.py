"""Keeping the caller's PyTorch modes out of a solve."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def usual_modes() -> Iterator[None]:
    """Within, inference mode and autocast are off, and new tensors are on the CPU by default.

    The solvers need autograd and choose their own precisions and devices. These modes belong to
    the calling thread, so no other thread is affected.
    """
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
