"""The paper's two semidefinite programs (SDPs) as cvxpylayers layers, and their batched solver.

``form.py`` states the problem and its symbols. ``layers.py`` has the entry point, ``solve_sdp``.
"""

from torchfsim.sdp.form import Sdp, SdpSolution
from torchfsim.sdp.layers import solve_sdp

__all__ = ["Sdp", "SdpSolution", "solve_sdp"]
