"""Batched solvers for fluid-element stacked intelligent metasurfaces.

The names in ``__init__.pyi``, and those of ``torchfsim.sdp``, are the public API. They are imported
on first use, so that the command line starts without loading torch.
"""

import time

import lazy_loader

__version__ = "0.5.0"
_IMPORTED_AT = time.time()  # a source file that changes later differs from the code that runs

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
