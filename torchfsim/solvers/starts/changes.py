"""Telling the user how a start must be changed before a method can begin from it."""

import torch

from torchfsim.config import Config
from torchfsim.errors import warn
from torchfsim.model.mobility.constraints import violations
from torchfsim.model.mobility.layouts import project, start_layout, with_any_travel
from torchfsim.model.scenario import geometry
from torchfsim.records import broadcast, drop_count, take
from torchfsim.solvers.starts.state import Design

_PIECE = 4096  # designs that are checked at a time
# A start's phases are taken modulo 2π, and the default start stands in for a drop that failed.
_HARMLESS = ("phase range", "finite values")


@torch.no_grad()
def warn_of_changes(name: str, config: Config, design: Design) -> None:
    """Warn if the start breaks a constraint, so that a feasible design near it is used."""
    broken: dict[str, None] = {}  # an ordered set of the constraints' names
    farthest = 0.0
    for first in range(0, drop_count(design), _PIECE):
        piece = _completed(config, take(design, slice(first, first + _PIECE)))
        assert piece.positions is not None and piece.precoder is not None
        # The travel counts from the start's own positions.
        masks = violations(config, piece.positions, piece.phases, piece.precoder, piece.positions)
        found = torch.stack(list(masks.values())).any(1).tolist()
        broken |= {key: None for key, breaks in zip(masks, found, strict=True) if breaks}
        moves = project(with_any_travel(config), piece.positions) - piece.positions
        farthest = max(farthest, float(moves.abs().max()))
    names = [key for key in broken if key not in _HARMLESS]
    if not names:
        return
    message = (
        f"{name} breaks constraints ({', '.join(names)}), so the nearest feasible design is used"
    )
    if farthest > max(config.surface.width_m, config.surface.height_m):
        message += "; its atoms lie far off the panel, so check that its positions are in metres"
    warn(message)


def _completed(config: Config, design: Design) -> Design:
    """Return a row for each drop, with stand-ins for missing arrays and non-finite positions."""
    drops = drop_count(design)
    device = design.phases.device
    positions = geometry.to_positions(config, start_layout(config, device))
    if design.positions is not None:
        positions = design.positions.where(design.positions.isfinite(), positions)
    precoder = design.precoder
    if precoder is None:
        precoder = design.phases.new_zeros(1, config.system.antennas, config.system.users)
    arrays = design.phases, positions, precoder + 0j
    return Design(*(broadcast(array, drops) for array in arrays))
