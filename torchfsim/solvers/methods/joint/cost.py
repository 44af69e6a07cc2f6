"""Estimates of the memory and the time that ``joint`` needs for a drop."""

import torch

from torchfsim.config import Config
from torchfsim.links.selection import stream_counts, subset_count
from torchfsim.search.budget import EFFORTS, Budget
from torchfsim.search.far_moves import PLACES
from torchfsim.solvers.footprint import SECONDS_PER_BYTE, Footprint
from torchfsim.solvers.request import Request

_LINEAR_SOLVES = 3  # those of dipoles take so many times longer than their memory suggests
_SPECTRUM_BYTES = 10  # times N³: the singular values of a hop, as bytes that a step goes through


def bytes_per_drop(config: Config, request: Request) -> int:
    return _held_and_passed(config, request)[0]


def seconds_per_drop(config: Config, request: Request) -> float:
    surface = config.surface
    passed = _held_and_passed(config, request)[1]
    if surface.mobility != "fixed":  # each drop's layout has bounds of its own
        passed += _SPECTRUM_BYTES * (surface.layers - 1) * surface.atoms**3
    return SECONDS_PER_BYTE * passed * (1 if surface.plain else _LINEAR_SOLVES)


def choosing_users(config: Config) -> int:
    """For trying sets of users."""
    users, antennas = config.system.users, config.system.antennas
    subsets = subset_count(users, antennas) * min(users, antennas) ** 2
    return 48 * (subsets + min(users, 16) * users**2)


def _allocating(config: Config) -> int:
    """For the options of each subcarrier."""
    system = config.system
    streams, receivers = system.users * system.user_streams, system.user_antennas + config.listeners
    options = streams * len(stream_counts(min(streams, system.antennas)))
    return 64 * options * system.subcarriers * streams * receivers


def _trying_places(config: Config) -> int:
    """For far moves: each atom's term at each place, and a channel for each place of one atom."""
    system, surface = config.system, config.surface
    size = system.users * system.user_antennas + config.listeners + system.antennas
    each = system.subcarriers * 16 * size * (surface.atoms + 2 * size)
    return PLACES * each


def _held_and_passed(config: Config, request: Request) -> tuple[int, float]:
    """The bytes that a drop holds at most, and those that all its steps go through."""
    system, surface, solver, size = (
        config.system,
        config.surface,
        config.solver,
        Footprint.of(config),
    )
    far_moves = request.far_moves
    budget = Budget.of(request.work or EFFORTS[solver.effort].least_work)
    fields = size.fields
    if system.precoding != "digital" or "B" not in request.blocks:  # the nulls' Jacobian and views
        fields += system.users**2 * (64 * surface.layers * surface.atoms + 200 * system.antennas)
    still = fields + size.kernels // 8  # a still layout keeps only its matrices
    moving = size.waves + size.kernels if budget.moves else 0
    steps = 3 * budget.still_steps + budget.moves
    # All candidates open at once, but few move.
    share = getattr(torch, solver.precision).itemsize / 8
    opening = max(1, budget.candidates * share) * size.waves
    moved = budget.candidates if surface.phase_bits == 1 or far_moves else budget.contenders
    kernels = moved * size.kernels * 2 * share if moving or far_moves else 0
    choosing = max(
        budget.finalists * choosing_users(config), budget.contenders * _allocating(config)
    )
    held = max(opening, kernels, choosing)
    if far_moves:
        held = max(held, opening + kernels) + budget.candidates * _trying_places(config) * share
    held += budget.candidates * fields * share + size.waves // 8
    passed = (budget.candidates + budget.contenders + 1) * budget.still_steps * still
    passed += (budget.finalists + 3) * budget.moves * (still + moving) // 4
    iterations = steps if request.iterations is None else request.iterations
    return int(held) + 32 * iterations, 15 * held + passed * iterations / steps
