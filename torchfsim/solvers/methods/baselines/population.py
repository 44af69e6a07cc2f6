"""A genetic algorithm (``ga``) and a particle swarm (``pso``) over precoder, phases and positions.

Each iteration scores ``population × generations`` feasible designs per drop. Arrays are
[population, B, genes]. The evolutionary libraries for torch draw from one sequential generator,
so a drop's search would depend on its batch; these two draw named random streams for each drop.
``blocks`` names what may change: P positions, B beamforming and T phases. An axis B counts drops.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchfsim.algebra import wrapped
from torchfsim.config import Config
from torchfsim.records import broadcast, cast
from torchfsim.solvers.footprint import Footprint, seconds_for
from torchfsim.solvers.method import Method
from torchfsim.solvers.outcome import History, Observer, Outcome, State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request

_STEPS_PER_GENERATION = 5  # a generation goes through its working memory about so many times
_LARGE_MOVE = 0.5  # wavelengths
_FIRST_SPREAD = 0.2  # of a large change, for the first members' points; their phases are uniform

_TOURNAMENT = 4  # members that compete to be a parent
_CROSSOVER = 0.9  # the share of children that mix their parents' genes
_MUTATED = 0.02  # the share of a child's genes

_INERTIA = 0.6
_ATTRACTION = 1.2  # to a particle's own best, and to the swarm's
_JITTER = 0.02  # of a large change; without it the swarm stalls


class _Genome:
    """Designs as flat vectors: phases, points, and the precoder's real and imaginary parts."""

    def __init__(self, problem: Problem, start: State, request: Request) -> None:
        self.problem = problem
        self.blocks = request.blocks
        self.size = request.settings.population
        self.dtype = getattr(torch, request.settings.precision)
        self.layouts = problem.layouts(self.dtype)
        rows = torch.arange(self.size * len(problem), device=problem.device) % len(problem)
        self.for_each_member = problem.to(self.dtype).take(rows)
        start = start.replace(points=broadcast(start.points, len(problem)))
        self.start = start.to(dtype=self.dtype)

        parts = self._parts(self.start.points, self.start.phases, self.start.precoder)
        self.lengths = [part.shape[1] for part in parts]
        self.start_genes = torch.cat(parts, 1)
        self.is_phase = torch.arange(sum(self.lengths), device=problem.device) < self.lengths[0]
        self.large_change = self._large_changes()

    def _large_changes(self) -> Tensor:
        """Return a large change of each gene, and 0 for those that must stay."""
        changes = self.start_genes.new_zeros(sum(self.lengths))
        phases, points, precoder = changes.split(self.lengths)
        if "T" in self.blocks:
            phases += math.pi
        if "P" in self.blocks:
            points += (
                max(_LARGE_MOVE, 2 * self.layouts.step) * self.layouts.movable.flatten().float()
            )
        if "B" in self.blocks:
            precoder.fill_(1).div_(math.sqrt(len(precoder)))
        return changes

    @staticmethod
    def _parts(points: Tensor, phases: Tensor, precoder: Tensor) -> list[Tensor]:
        real = torch.view_as_real(precoder.resolve_conj())
        return [phases.flatten(1), points.flatten(1), real.flatten(1)]

    def design(self, genes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the points, phases and precoder of genes [rows, D]."""
        phases, points, precoder = genes.split(self.lengths, 1)
        pairs = precoder.unflatten(1, (*self.start.precoder.shape[1:], 2))
        points = points.unflatten(1, self.start.points.shape[1:])
        phases = self.problem.snap(phases.unflatten(1, self.start.phases.shape[1:]))
        return points, phases, torch.complex(pairs[..., 0], pairs[..., 1])

    def uniform(self, stream: str, length: int | None = None) -> Tensor:
        """Return random numbers [population, B, length], by default one for each gene."""
        draw = self.problem.uniform(stream, self.size, length or sum(self.lengths))
        return draw.to(self.dtype).transpose(0, 1)

    def score(self, genes: Tensor, with_mmse: bool = False) -> tuple[Tensor, Tensor]:
        """Return the genes made feasible, perhaps with the MMSE precoder, and their scores."""
        problem = self.for_each_member
        rows = genes.flatten(0, 1)
        points, phases, precoder = self.design(rows)
        points = self.layouts.project(points)
        if with_mmse:
            precoder = problem.default_precoder(problem.stack(points).channel(phases))
        if "B" in self.blocks:  # Users without weight get no power.
            counted = problem.for_streams(problem.objective.counted)
            counted = counted.view(len(counted), *[1] * (precoder.dim() - 2), -1)
            precoder = problem.allowed(precoder * counted)
        scores = problem.score_at(points, phases, precoder).nan_to_num(-torch.inf)
        # Phases stay unrounded in the genes, so that small changes can add up to a level.
        parts = self._parts(points, rows[:, : self.lengths[0]], precoder)
        return torch.cat(parts, 1).view(genes.shape), scores.view(genes.shape[:2])

    def initial_population(self) -> tuple[Tensor, Tensor]:
        """Return ``score`` of the start, and of others with random phases and perturbed points."""
        spread = torch.where(self.is_phase, 1, _FIRST_SPREAD).float()
        genes = self.start_genes + (2 * self.uniform("founders") - 1) * self.large_change * spread
        if "B" in self.blocks:
            genes, _ = self.score(genes, with_mmse=True)
        return self.score(torch.cat([self.start_genes[None], genes[1:]]))

    def difference(self, target: Tensor, genes: Tensor) -> Tensor:
        """Return target − genes, with phases wrapped to ±π."""
        plain = target - genes
        return torch.where(self.is_phase, wrapped(plain), plain)


Generations = Iterator[tuple[Tensor, Tensor]]  # genes and scores, with the best so far among them
Heuristic = Callable[[_Genome], Generations]


def _members(genes: Tensor, ranks: Tensor) -> Tensor:
    """Return the members with the indices ``ranks`` [·, B] of each drop's population."""
    return genes.take_along_dim(ranks[..., None], 0)


def _genetic_generations(genome: _Genome) -> Generations:
    """Yield generations by tournaments, uniform crossover, log-uniform mutations and elitism."""
    genes, scores = genome.initial_population()
    for generation in itertools.count():
        yield genes, scores
        for_child = genome.uniform(f"ga/choices/{generation}", 4)
        for_parents, for_crossover, for_size = for_child.split([2, 1, 1], -1)
        for_gene = genome.uniform(f"ga/genes/{generation}")

        # The population is sorted, so a tournament's winner has the least of so many uniform ranks.
        # This inverts that distribution. Only the first population is not, and mates at random.
        quantiles = 1 - (1 - for_parents) ** (1 / _TOURNAMENT)
        ranks = (genome.size * quantiles).long().clamp_max(genome.size - 1)
        mother = _members(genes, ranks[..., 0])
        father = _members(genes, ranks[..., 1])
        # Random numbers are costly, so each gene's serves twice. Its lower digits pick the parent,
        # and its leading ones decide on a mutation.
        from_father = ((for_gene * 1024).frac() < 0.5) & (for_crossover < _CROSSOVER)
        children = torch.where(from_father, father, mother)
        is_mutated = for_gene < _MUTATED
        direction = (2 / _MUTATED * for_gene - 1).where(is_mutated, 0)  # uniform within ±1
        mutation = direction * genome.large_change * 0.1**for_size

        children, child_scores = genome.score(children + mutation)
        scores, ranks = torch.cat([scores, child_scores]).topk(genome.size, 0)
        genes = _members(torch.cat([genes, children]), ranks)


def _swarm_generations(genome: _Genome) -> Generations:
    """Yield each particle's best so far, in a swarm that follows its one best member."""
    best, best_scores = genome.initial_population()
    genes = best
    velocity = torch.zeros_like(best)
    for generation in itertools.count():
        yield best, best_scores
        leader = _members(best, best_scores.argmax(0, keepdim=True))
        own_pull = genome.uniform(f"pso/own/{generation}")
        social_pull = genome.uniform(f"pso/social/{generation}")
        to_own_best = genome.difference(best, genes)
        to_leader = genome.difference(leader, genes)
        attraction = own_pull * to_own_best + social_pull * to_leader
        jitter = _JITTER * genome.large_change * (own_pull - social_pull)
        velocity = _INERTIA * velocity + _ATTRACTION * attraction + jitter

        genes, scores = genome.score(genes + velocity)
        best = torch.where((scores > best_scores)[..., None], genes, best)
        best_scores = scores.maximum(best_scores)


def _run(
    method: Heuristic, problem: Problem, start: State, request: Request, observer: Observer | None
) -> Outcome:
    """After each iteration's generations, score the best member exactly."""

    def scored(points: Tensor, phases: Tensor, precoder: Tensor) -> State:
        channel = problem.stack(points).channel(phases)
        signals = problem.objective.signals(channel, precoder, points)
        precoder = problem.objective.trimmed(signals)  # min-power lowers it to meet the targets
        return State(points, phases, precoder, problem.score(channel, precoder, points))

    state = scored(start.points, start.phases, start.precoder)
    history = History(state, request.iteration_limit, observer)
    genome = _Genome(problem, start, request)
    generations = method(genome)
    for _ in range(history.iterations):
        for _ in range(request.settings.generations):
            genes, scores = next(generations)
        leader = _members(genes, scores.argmax(0, keepdim=True))[0]
        points, phases, precoder = genome.design(cast(leader, torch.float64))
        points = problem.layouts().project(points)
        precoder = problem.allowed(precoder) if "B" in request.blocks else start.precoder
        state = state.or_better(scored(points, phases, precoder))
        history.add(state.score, state.points, state.phases)
    return history.outcome(state, request.settings.tolerance)


def _bytes_per_drop(config: Config, request: Request) -> int:
    return request.settings.population * Footprint.of(config).peak


def _seconds_per_drop(config: Config, request: Request) -> float:
    generations = request.iteration_limit * request.settings.generations
    return seconds_for(_STEPS_PER_GENERATION * generations, _bytes_per_drop(config, request))


GA = Method(partial(_run, _genetic_generations), _bytes_per_drop, _seconds_per_drop)
PSO = Method(partial(_run, _swarm_generations), _bytes_per_drop, _seconds_per_drop)
