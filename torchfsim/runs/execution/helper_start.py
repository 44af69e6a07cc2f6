"""What a *helper*, a further process that solves drops on this machine, does first.

This is apart from ``cores.py``, whose import would load PyTorch before these settings are made.
"""

import contextlib
import importlib
import os
import signal
import threading
import time

import psutil

from torchfsim.runs.execution.allocator import collect_rarely, reuse_freed_memory


def begin_helper(parent: int, thread_count: int) -> None:
    """Make this process end when the one with the id ``parent`` does, and load the solvers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its helpers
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
