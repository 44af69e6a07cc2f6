"""The measurement of ``joint``'s work, on a sample that suits the stack's size.

The *work* is the one number that sets a search's candidates and steps. Searches of rising work are
compared with a far longer *reference* search. The share that the reference adds is the *search
gap*, and ``solver.effort`` says how large that may be. *Far moves* are jumps of atoms to places
that no gradient leads to. ``measure_work`` has the rule; this file runs the searches it asks for.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.search.budget import EFFORTS
from torchfsim.search.effort import Calibration, far_moves_improve_short_search, measure_work
from torchfsim.solvers.methods.joint import cost
from torchfsim.solvers.methods.joint.plan import least_useful_work, least_work, plan_for
from torchfsim.solvers.setup import layouts
from torchfsim.solvers.setup.parts import SetupPart, setup_workers
from torchfsim.solvers.setup.sample import Sample, SampleSearch, scores_of

# At the paper's size. Larger stacks get fewer drops, a shorter reference and a lower limit.
_SAMPLE = 16  # drops
_FEWEST = 4  # drops, at any size
_REFERENCE_WORK = 256
_SHARED_HOPS = 0.1  # a step's relative cost if all drops share the matrices between layers
_TOGETHER = 8  # samples in one search, at the paper's size; more are no faster
_DROPS_OF_OVERHEAD = 32  # a search's calls take about as long as the arithmetic of so many drops


def _budget_scale(config: Config) -> float:
    """Return a step's cost at the paper's size over its cost here, but at most 1."""
    surface = config.surface
    band = config.system.subcarriers
    shared = surface.mobility == "fixed" and surface.plain and surface.layers > 1 and band == 1
    return layouts.budget_scale(config, _SHARED_HOPS if shared else band)


def sample_size(config: Config) -> int:
    return max(_FEWEST, round(_SAMPLE * _budget_scale(config) ** 0.5))


def calibrate(samples: Sequence[Sample]) -> list[Calibration | None]:
    """Return the work that ``solver.effort`` needs on each sample, and its search gap.

    Which searches a measurement needs depends on those before, so it goes in rounds. Each round
    runs the searches that are wanted next: on several cores, and as one for samples of one kind.
    """
    workers = setup_workers()
    measurements = [_Measurement(sample) for sample in samples]
    groups = _groups(measurements)
    while True:
        wanted: list[tuple[SampleSearch, list[_Measurement]]] = []
        for group in groups:
            by_search = defaultdict(list)
            for measurement in group:
                # Later searches may prove needless, so a single core runs only the first.
                for search in measurement.missing()[: None if workers.are_several else 1]:
                    by_search[search].append(measurement)
            wanted += by_search.items()
        if not wanted:
            return [measurement.result for measurement in measurements]
        parts = [_part([each.sample for each in group], search) for search, group in wanted]
        for (search, group), found in zip(wanted, workers.solve(parts), strict=True):
            for measurement, scores in zip(group, found, strict=True):
                measurement.scores[search] = scores


class _Measurement:
    """One sample's measurement, from the ``scores`` that are known so far."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.scores: dict[SampleSearch, Tensor] = {}
        self.result: Calibration | None = None  # valid only once no search is missing

    def missing(self) -> list[SampleSearch]:
        """Run the measurement on the known scores, and return the further searches it asked for.

        Each missing search answers with NaN in all drops, so that the measurement soon gives up.
        """
        missing = []

        def score_at(work: int | None, far_moves: bool, drops: int | None = None) -> Tensor:
            search = SampleSearch(work, far_moves, drops)
            if search in self.scores:
                return self.scores[search]
            missing.append(search)
            return torch.full_like(self.sample.start.score[:drops], torch.nan)

        self.result = _measured(self.sample, score_at)
        return list(dict.fromkeys(missing))


def _groups(measurements: list[_Measurement]) -> list[list[_Measurement]]:
    """Return the groups that are searched together. Larger stacks get smaller groups."""
    by_kind = defaultdict(list)
    for measurement in measurements:
        by_kind[measurement.sample.kind() if measurements[1:] else None].append(measurement)
    groups = []
    for alike in by_kind.values():
        size = math.ceil(_TOGETHER * _budget_scale(alike[0].sample.problem.config))
        groups += [alike[first : first + size] for first in range(0, len(alike), size)]
    return groups


def _part(samples: list[Sample], search: SampleSearch) -> SetupPart:
    sample = samples[0]
    config = sample.problem.config
    drops = len(samples) * (search.drops or len(sample.problem))
    request = sample.request_for(search)
    seconds = (drops + _DROPS_OF_OVERHEAD) * cost.seconds_per_drop(config, request)
    return SetupPart(config, "measuring the effort", partial(scores_of, samples, search), seconds)


def _measured(sample: Sample, score_at: Callable[..., Tensor]) -> Calibration | None:
    """Return ``measure_work`` with the limits that suit the sample."""
    problem = sample.problem
    start = sample.start
    request = sample.request
    config = problem.config  # for the sizes
    effort = EFFORTS[request.settings.effort]
    share = _budget_scale(config) * _SAMPLE / sample_size(config)
    most = _power_of_two(effort.most_work * share)
    least = least_work(request, problem.layouts().moves)
    if request.iterations is None:
        least = max(least, min(least_useful_work(problem, request, start.precoder), most))

    def steps_at(work: int) -> int:
        return plan_for(problem, replace(request, work=work, iterations=None), start.precoder).steps

    # Under a set number of iterations, the reference must take at least as many steps.
    reference = _power_of_two(_REFERENCE_WORK * share)
    while request.iterations and steps_at(reference) < request.iterations:
        reference *= 2

    fixed = None if request.iterations is None else partial(score_at, None)
    unit = problem.objective.unit
    return measure_work(
        score_at, unit, effort.tolerance, (least, most), reference, fixed, sample.atoms_move
    )


def may_need_far_moves(sample: Sample) -> bool:
    def score_at(work: int, far_moves: bool) -> Tensor:
        return scores_of([sample], SampleSearch(work, far_moves))[0]

    unit = sample.problem.objective.unit
    return sample.atoms_move and far_moves_improve_short_search(score_at, unit)


def _power_of_two(value: float) -> int:
    return 2 ** round(math.log2(max(value, 1)))
