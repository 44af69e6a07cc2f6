"""How one number, the *work*, sets the candidates and the steps of a search.

*Candidates* are designs that compete for one drop, and *points* are the atoms' positions. The time
of a search grows about as its work. The formulas are the same in every scenario. The user's
*effort* sets a tolerance, and ``effort.py`` measures the work that meets it.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    work: float
    candidates: int  # starts for each drop
    contenders: int  # of those, how many go on after the first round
    finalists: int  # how many go on after the second round
    still_steps: int  # steps of a round with the points still
    moves: int  # steps with moving points, which cost several times more
    passes: int  # of a discrete search, each over all its unknowns
    memory: int  # pairs that L-BFGS keeps; in the shortest search, more cost more than they gain

    @staticmethod
    def of(work: float, points: int = 0) -> "Budget":
        """``points`` counts the atoms, since many atoms need more ``moves`` to converge."""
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
    """What the setting ``effort`` asks for, and the range in which its work is measured."""

    tolerance: float  # the share of the objective that a much longer search may still add
    least_work: int
    unguided_work: int  # the least work from random starts, if no point moves
    most_work: int


EFFORTS = {
    "quick": Effort(tolerance=0.08, least_work=1, unguided_work=16, most_work=32),
    "normal": Effort(tolerance=0.02, least_work=4, unguided_work=64, most_work=128),
    "thorough": Effort(tolerance=0.005, least_work=64, unguided_work=256, most_work=512),
}
