"""Estimates of the memory and the time that ``joint`` needs for a drop.

A ``Budget`` says how many designs compete for a drop: ``candidates`` at first, then ``contenders``,
then ``finalists``. They take *still steps*, with the atoms still, and *moves*, which cost more. In
*far moves* each atom tries distant places. A ``Footprint`` has the bytes of one design, and a *hop*
is the N×N matrix from one layer to the next. The bare factors below are bytes for each entry.
"""

import torch

from torchfsim.config import Config
from torchfsim.links.selection import stream_counts, subset_count
from torchfsim.search.budget import EFFORTS, Budget
from torchfsim.search.far_moves import PLACES
from torchfsim.solvers.footprint import SECONDS_PER_BYTE, Footprint
from torchfsim.solvers.request import Request

_LINEAR_SOLVES = 3  # with dipoles, a step takes so many times longer than its memory suggests
_SPECTRUM_BYTES = 10  # times N³: the singular values of a hop, as bytes that a step goes through
_HISTORY_BYTES = 32  # for each iteration
_PASSES_OUTSIDE_STEPS = 15  # over all memory, for the start, the choices and the scoring


def bytes_per_drop(config: Config, request: Request) -> int:
    """Return the bytes that a drop holds at most."""
    return int(_held(config, request)) + _HISTORY_BYTES * _iterations(request)


def seconds_per_drop(config: Config, request: Request) -> float:
    """Return a drop's time on one core, from the bytes that all its steps go through."""
    surface = config.surface
    passed = _PASSES_OUTSIDE_STEPS * _held(config, request) + _passed_by_steps(config, request)
    if surface.mobility != "fixed":  # The rate bounds need the hops' spectra for each drop.
        passed += _SPECTRUM_BYTES * (surface.layers - 1) * surface.atoms**3
    return SECONDS_PER_BYTE * passed * (1 if surface.plain else _LINEAR_SOLVES)


def choosing_users(config: Config) -> int:
    """Return the bytes for trying sets of users."""
    users = config.system.users
    antennas = config.system.antennas
    subsets = subset_count(users, antennas) * min(users, antennas) ** 2
    return 48 * (subsets + min(users, 16) * users**2)


def _allocating(config: Config) -> int:
    """Return the bytes for the options of each subcarrier."""
    system = config.system
    streams = system.users * system.user_streams
    receivers = system.user_antennas + config.listeners
    options = streams * len(stream_counts(min(streams, system.antennas)))
    return 64 * options * system.subcarriers * streams * receivers


def _trying_places(config: Config) -> int:
    """Return the bytes of far moves: each atom's term at each place, and one atom's channels."""
    system = config.system
    size = system.users * system.user_antennas + config.listeners + system.antennas
    each = system.subcarriers * 16 * size * (config.surface.atoms + 2 * size)
    return PLACES * each


def _fields(config: Config, request: Request) -> int:
    """Return the bytes of one candidate's fields, and under fixed beams of its nulls' Jacobian."""
    system = config.system
    fields = Footprint.of(config).fields
    if system.precoding == "digital" and "B" in request.blocks:  # the beams are free
        return fields
    phases = config.surface.layers * config.surface.atoms
    return fields + system.users**2 * (64 * phases + 200 * system.antennas)


def _budget(request: Request) -> Budget:
    return Budget.of(request.work or EFFORTS[request.settings.effort].least_work)


def _steps(budget: Budget) -> int:
    return 3 * budget.still_steps + budget.moves  # there are three rounds with still atoms


def _iterations(request: Request) -> int:
    return _steps(_budget(request)) if request.iterations is None else request.iterations


def _held(config: Config, request: Request) -> float:
    """Return the bytes of the search's largest stage, and of what lasts through all stages."""
    size = Footprint.of(config)
    budget = _budget(request)
    precision = getattr(torch, config.solver.precision).itemsize / 8  # relative to float64

    # All candidates get their first channel at once, but few of them move.
    opening = max(1, budget.candidates * precision) * size.waves
    all_move = config.surface.phase_bits == 1 or request.far_moves
    movers = budget.candidates if all_move else budget.contenders
    moving = movers * size.kernels * 2 * precision if budget.moves or request.far_moves else 0
    choosing = budget.finalists * choosing_users(config)
    allocating = budget.contenders * _allocating(config)
    largest = max(opening, moving, choosing, allocating)
    if request.far_moves:
        trying = budget.candidates * _trying_places(config) * precision
        largest = max(largest, opening + moving) + trying
    lasting = budget.candidates * _fields(config, request) * precision + size.waves // 8
    return largest + lasting


def _passed_by_steps(config: Config, request: Request) -> float:
    """Return the bytes that all steps of a drop's candidates go through."""
    size = Footprint.of(config)
    budget = _budget(request)
    still_step = _fields(config, request) + size.kernels // 8  # it keeps only its matrices
    moving_step = still_step + size.waves + size.kernels
    still_steps = (budget.candidates + budget.contenders + 1) * budget.still_steps
    # All finalists make the first moves, which count here as a quarter. The best makes the rest.
    passed = still_steps * still_step + (budget.finalists + 3) * budget.moves * moving_step // 4
    return passed * _iterations(request) / _steps(budget)
