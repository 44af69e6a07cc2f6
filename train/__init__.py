"""Training a network as a start: ``fit`` for your own, and ``torchfsim train`` for ours.

A *start* is the design from which a solver begins. The network maps each drop's channels to one.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fitting import fit

__all__ = ["fit"]


def __getattr__(name: str) -> Any:
    """Import ``fit`` on first use, so that the command's help starts without loading PyTorch."""
    if name != "fit":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from .fitting import fit

    return fit
