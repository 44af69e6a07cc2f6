"""What a helper process does first. It is not in ``cores``, which would load PyTorch too soon."""

import contextlib
import importlib
import os
import signal
import threading
import time

import psutil

from torchfsim.runs.execution.allocator import collect_rarely, reuse_freed_memory


def begin_helper(parent: int, thread_count: int) -> None:
    """Tie this process to the one with the id ``parent``, and load the solvers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    reuse_freed_memory()
    collect_rarely()  # Set before the imports, it saves a third of their time.

    import torch

    torch.set_num_threads(thread_count)
    importlib.import_module("torchfsim.runs.execution.task")


def _end_with(parent: int) -> None:
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)
