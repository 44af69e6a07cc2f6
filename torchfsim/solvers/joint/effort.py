"""Measuring how much work a run's drops need, and how much a far longer search would still add."""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.objectives.base import UNMET
from torchfsim.search.budget import EFFORTS
from torchfsim.solvers.joint import layouts
from torchfsim.solvers.joint.method import ascend
from torchfsim.solvers.joint.plan import least_work, plan_for
from torchfsim.solvers.portfolio import Calibration
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts.state import Init, starting_state

# At the paper's size. Larger stacks get fewer drops, a shorter yardstick and a lower limit.
_SAMPLE, _FEWEST, _REFERENCE_WORK = 16, 4, 256
_LONGER, _LONGEST = 4, 1024  # the yardstick has at least so many times the work, up to this
_SHARED_HOPS = 0.1  # a step's relative cost if all drops share their hops


def _budget_scale(config: Config) -> float:
    surface, band = config.surface, config.system.subcarriers
    shared = surface.mobility == "fixed" and surface.plain and surface.layers > 1 and band == 1
    return layouts.budget_scale(config, _SHARED_HOPS if shared else band)


def sample_size(config: Config) -> int:
    return max(_FEWEST, round(_SAMPLE * _budget_scale(config) ** 0.5))


def calibrate(sample: Problem, init: Init) -> Calibration | None:
    """Double the work until the best of all searches adds no more than the effort's tolerance.

    A fixed number of iterations is only measured. There is no answer if every drop fails.
    """
    solver, start = sample.config.solver, starting_state(sample, init)
    effort = EFFORTS[solver.effort]
    share = _budget_scale(sample.config) * _SAMPLE / sample_size(sample.config)
    unlimited = replace(sample, config=sample.config.replace({"solver.iterations": None}))
    scores: dict[int, Tensor] = {}

    def score(work: int) -> Tensor:
        if work not in scores:
            scores[work] = ascend(replace(unlimited, work=work), start, None).state.score
        return scores[work]

    work = least_work(sample.config, sample.portfolio)
    yardstick, most = (_power_of_two(full * share) for full in (_REFERENCE_WORK, effort.most_work))
    fixed = None if solver.iterations is None else ascend(sample, start, None).state.score
    if solver.iterations:
        while (
            plan_for(replace(unlimited, work=yardstick), start.precoder).steps < solver.iterations
        ):
            yardstick *= 2
    while True:
        found = score(work) if fixed is None else fixed
        score(max(min(_LONGER * work, _LONGEST), yardstick))
        best = functools.reduce(torch.fmax, scores.values(), found)
        valid = (best - found + start.score).isfinite() & (best > UNMET)
        if not valid.any():
            return None
        # A needless outage loses the whole of its drop.
        found = found.where(found > UNMET, best - sample.objective.size(best, best))
        gain = float((best - found)[valid].mean())
        gap = sample.objective.share(gain, float(found[valid].abs().mean())) if gain else 0.0
        if gap <= effort.tolerance or fixed is not None or work >= most:
            return Calibration(work, gap, gain, int(valid.sum()), gap <= effort.tolerance)
        work *= 2


def _power_of_two(value: float) -> int:
    return 2 ** round(math.log2(max(value, 1)))
