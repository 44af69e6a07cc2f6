"""How one number, the *work*, sets the candidates and the steps of a search.

The time of a search grows about as its work. The numbers are the same in every scenario; which
work a scenario needs is measured, in ``effort``.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    work: float
    candidates: int  # starts for each drop
    contenders: int  # of those, how many go on after the first round
    finalists: int  # and after the second
    still_steps: int  # steps of a round with the points still
    moves: int  # steps with moving points, which cost several times more
    passes: int  # of a discrete search
    memory: int  # pairs that L-BFGS keeps; in the shortest search, more cost more than they gain

    @staticmethod
    def of(work: float, points: int = 0) -> "Budget":
        """If the ``points`` move at all, many of them need more steps to converge."""
        candidates = round(work**0.55)
        return Budget(
            work=work,
            candidates=candidates,
            contenders=math.ceil(candidates / 2),
            finalists=math.ceil(candidates / 4),
            still_steps=round(9.5 * work**0.25),
            moves=round(max(2.4 * work**0.9, points**0.5 / 2)) if work > 1 else 0,
            passes=round(work**0.27),
            memory=8 if work > 1 else 4,
        )


@dataclass(frozen=True)
class Effort:
    """What ``effort`` asks for, and the range in which its work is measured."""

    tolerance: float  # the share that a much longer search may still add
    least_work: int
    unguided_work: int  # the least from random starts, if no point moves
    most_work: int


EFFORTS = {
    "quick": Effort(tolerance=0.08, least_work=1, unguided_work=16, most_work=32),
    "normal": Effort(tolerance=0.02, least_work=4, unguided_work=64, most_work=128),
    "thorough": Effort(tolerance=0.005, least_work=64, unguided_work=256, most_work=512),
}
