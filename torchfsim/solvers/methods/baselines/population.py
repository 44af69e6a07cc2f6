"""``ga`` and ``pso`` over precoder, phases and positions.

Each iteration scores ``population × generations`` feasible designs per drop. Arrays are
[population, B, genes]. The evolutionary libraries for torch draw from one sequential generator,
so a drop's search would depend on its batch; these two draw from the drop's own streams.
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


class _Genome:
    """Designs as flat vectors: phases, points, and the precoder's real and imaginary parts."""

    def __init__(self, problem: Problem, start: State, request: Request) -> None:
        solver = request.settings
        self.blocks = request.blocks
        self.problem, self.size = problem, solver.population
        self.dtype = getattr(torch, solver.precision)
        rows = torch.arange(self.size * len(problem), device=problem.device) % len(problem)
        self.batch = problem.to(self.dtype).take(rows)
        self.mobility = problem.layouts(self.dtype)
        start = start.replace(points=broadcast(start.points, len(problem)))
        self.start = start.to(dtype=self.dtype)
        first = self._parts(self.start.points, self.start.phases, self.start.precoder)
        self.lengths = [part.shape[1] for part in first]
        self.first = torch.cat(first, 1)
        phases, points, precoder = (torch.ones_like(part[0]) for part in first)
        self.circular = torch.cat([phases, points * 0, precoder * 0]) > 0
        # A large change of each gene; 0 for those that must stay.
        move = max(0.5, 2 * self.mobility.step) * self.mobility.movable.flatten().float()
        phases = phases * math.pi * ("T" in request.blocks)
        points = points * move * ("P" in request.blocks)
        precoder = precoder * ("B" in request.blocks) / math.sqrt(len(precoder))
        self.scale = torch.cat([phases, points, precoder])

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
        draw = self.problem.uniform(stream, self.size, length or len(self.scale))
        return draw.to(self.dtype).transpose(0, 1)

    def score(self, genes: Tensor, refit: bool = False) -> tuple[Tensor, Tensor]:
        """Return the genes made feasible, and their rates. ``refit`` sets the MMSE precoder."""
        points, phases, precoder = self.design(genes.flatten(0, 1))
        points = self.mobility.project(points)
        if refit:
            precoder = self.batch.default_precoder(self.batch.stack(points).channel(phases))
        if "B" in self.blocks:
            counted = self.batch.for_streams(self.batch.objective.counted)
            counted = counted.view(len(counted), *[1] * (precoder.dim() - 2), -1)
            precoder = self.batch.allowed(precoder * counted)
        rate = self.batch.score_at(points, phases, precoder).nan_to_num(-torch.inf)
        # Phases stay unrounded in the genes, so that small changes can add up to a level.
        parts = self._parts(points, genes.flatten(0, 1)[:, : self.lengths[0]], precoder)
        return torch.cat(parts, 1).view(genes.shape), rate.view(genes.shape[:2])

    def initial_population(self) -> tuple[Tensor, Tensor]:
        """Return ``score`` of the start, and of others with random phases and perturbed points."""
        spread = 0.2 + 0.8 * self.circular.float()
        genes = self.first + (2 * self.uniform("founders") - 1) * self.scale * spread
        if "B" in self.blocks:
            genes = self.score(genes, refit=True)[0]
        return self.score(torch.cat([self.first[None], genes[1:]]))

    def difference(self, target: Tensor, genes: Tensor) -> Tensor:
        """Return target − genes, with phases wrapped to ±π."""
        plain = target - genes
        return torch.where(self.circular, wrapped(plain), plain)


Generations = Iterator[tuple[Tensor, Tensor]]  # the genes and rates that hold the best so far
Heuristic = Callable[[_Genome], Generations]


def _members(genes: Tensor, rank: Tensor) -> Tensor:
    return genes.take_along_dim(rank[..., None], 0)


def _genetic_generations(genome: _Genome) -> Generations:
    """Yield generations by tournaments, uniform crossover, log-uniform mutations and elitism."""
    genes, rate = genome.initial_population()
    for generation in itertools.count():
        yield genes, rate
        draw = genome.uniform(f"ga/choices/{generation}", 4)
        # The population is sorted after the first round, so a low rank is a tournament's winner.
        ranks = (genome.size * (1 - (1 - draw[..., :2]) ** 0.25)).long().clamp_max(genome.size - 1)
        mother, father = _members(genes, ranks[..., 0]), _members(genes, ranks[..., 1])
        gene_draw = genome.uniform(f"ga/genes/{generation}")
        crossover = ((gene_draw * 1024).frac() < 0.5) & (draw[..., 2:3] < 0.9)
        children = torch.where(crossover, father, mother)
        mutation = (gene_draw < 0.02) * (100 * gene_draw - 1) * genome.scale * 0.1 ** draw[..., 3:]
        children, child_rate = genome.score(children + mutation)
        rate, rank = torch.cat([rate, child_rate]).topk(genome.size, 0)
        genes = _members(torch.cat([genes, children]), rank)


def _swarm_generations(genome: _Genome) -> Generations:
    """Yield the personal bests of a global-best swarm with inertia, and jitter against stalling."""
    best, best_rate = genome.initial_population()
    genes, velocity = best, torch.zeros_like(best)
    for generation in itertools.count():
        yield best, best_rate
        leader = _members(best, best_rate.argmax(0, keepdim=True))
        own, social = (genome.uniform(f"pso/{name}/{generation}") for name in ("own", "social"))
        to_best, to_leader = genome.difference(best, genes), genome.difference(leader, genes)
        attraction = own * to_best + social * to_leader
        velocity = 0.6 * velocity + 1.2 * attraction + 0.02 * genome.scale * (own - social)
        genes, rate = genome.score(genes + velocity)
        best = torch.where((rate > best_rate)[..., None], genes, best)
        best_rate = rate.maximum(best_rate)


def _run(
    method: Heuristic, problem: Problem, start: State, request: Request, observer: Observer | None
) -> Outcome:
    def scored(points: Tensor, phases: Tensor, precoder: Tensor) -> State:
        channel = problem.stack(points).channel(phases)
        precoder = problem.objective.trimmed(problem.objective.signals(channel, precoder, points))
        return State(points, phases, precoder, problem.score(channel, precoder, points))

    solver, state = request.settings, scored(start.points, start.phases, start.precoder)
    history = History(state, request.iteration_limit, observer)
    genome = _Genome(problem, start, request)
    mobility = problem.layouts()
    generations = method(genome)
    for _ in range(history.iterations):
        for _ in range(solver.generations):
            genes, rate = next(generations)
        leader = cast(_members(genes, rate.argmax(0, keepdim=True))[0], torch.float64)
        points, phases, precoder = genome.design(leader)
        precoder = problem.allowed(precoder) if "B" in request.blocks else start.precoder
        state = state.or_better(scored(mobility.project(points), phases, precoder))
        history.add(state.score, state.points, state.phases)
    return history.outcome(state, solver.tolerance)


def _bytes_per_drop(config: Config, request: Request) -> int:
    return request.settings.population * Footprint.of(config).peak


def _seconds_per_drop(config: Config, request: Request) -> float:
    generations = request.iteration_limit * request.settings.generations
    return seconds_for(_STEPS_PER_GENERATION * generations, _bytes_per_drop(config, request))


GA = Method(partial(_run, _genetic_generations), _bytes_per_drop, _seconds_per_drop)
PSO = Method(partial(_run, _swarm_generations), _bytes_per_drop, _seconds_per_drop)
