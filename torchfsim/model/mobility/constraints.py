"""Which constraints a design breaks: its positions, its phases and its precoder, in SI units.

There are B drops and L layers of N atoms. A layer's atoms form rows along x and columns along z.
The *mobility* set says where the architecture lets each atom go, and an atom's *travel* is how far
it is from its resting place, along each axis.
"""

import torch
from torch import Tensor

from torchfsim.algebra import TURN, identity, power
from torchfsim.config import Config
from torchfsim.model.mobility.layouts import limits_of, project, start_layout, with_any_travel
from torchfsim.model.scenario import geometry

# What a design may exceed its limits by, which allows for rounding to single precision
LENGTH_SLACK_M = 1e-7
POWER_SLACK = 1e-5  # a share of the budget
PHASE_SLACK = 1e-5  # in radians
_PROJECTION_SLACK_M = 10 * LENGTH_SLACK_M  # the slacks of a row of atoms add up in a projection
_CROSSTALK = 1e-12  # the share of the budget that counts as zero off a diagonal precoder


def _anywhere(mask: Tensor) -> Tensor:
    """Return the drops [B] in which any entry of ``mask`` [B, ...] holds."""
    return mask.flatten(1).any(1)


def _off_its_plane(config: Config, positions: Tensor) -> Tensor:
    """Return the drops [B] in which an atom is further along y than its layer allows."""
    limits = limits_of(config)
    depth = geometry.to_points(config, positions)[..., 1]
    lower = torch.from_numpy(limits.lower[..., 1]).to(depth)
    upper = torch.from_numpy(limits.upper[..., 1]).to(depth)
    excess = (depth - depth.clamp(lower, upper)).abs()
    return _anywhere(excess * config.system.wavelength_m > LENGTH_SLACK_M)


def _layout_violations(config: Config, positions: Tensor) -> dict[str, Tensor]:
    """Return the ``violations`` of the panel's edges, the spacing and the mobility set."""
    surface = config.surface
    spacing = surface.min_spacing_wavelengths * config.system.wavelength_m
    grid = positions.unflatten(2, (surface.rows, surface.columns))
    columns_x = grid[..., 0].mT  # [B, L, columns, rows]
    rows_z = grid[..., 2]  # [B, L, rows, columns]
    axes = [("x", columns_x, surface.width_m), ("z", rows_z, surface.height_m)]

    broken = {}
    for name, lines, size in axes:
        broken[f"{name} boundary"] = _anywhere(lines.abs() > size / 2 + LENGTH_SLACK_M)
        # All atoms of a column or row must be a spacing beyond all those of the one before.
        starts = lines.amin(-1)
        ends = lines.amax(-1)
        gaps = starts[..., 1:] - ends[..., :-1]
        broken[f"{name} spacing"] = _anywhere(gaps < spacing - LENGTH_SLACK_M)
    broken["layer plane"] = _off_its_plane(config, positions)

    # A layout that the projection moves is infeasible. It counts as breaking the mobility set only
    # if none of the rules above explains that.
    distance = (project(config, positions) - positions).abs()
    explained = torch.stack(list(broken.values())).any(0)
    broken["mobility"] = _anywhere(distance > _PROJECTION_SLACK_M) & ~explained
    return broken


def violations(
    config: Config, positions: Tensor, phases: Tensor, precoder: Tensor, rest: Tensor | None = None
) -> dict[str, Tensor]:
    """Return, for each constraint by name, the mask [B] of the drops that break it.

    ``rest`` [B or 1, L, N, 3], in metres, is where the atoms rest. The default is the layout that
    ``solver.start`` names.
    """
    system = config.system
    surface = config.surface
    config = with_any_travel(config)  # The travel is checked apart, since it counts from ``rest``.

    broken = _layout_violations(config, positions)
    if surface.max_travel_m is not None:
        if rest is None:
            rest = geometry.to_positions(config, start_layout(config, positions.device))
        travel = (positions - rest).abs()
        broken["travel"] = _anywhere(travel > surface.max_travel_m + LENGTH_SLACK_M)

    spent = power(precoder).flatten(1).sum(1)
    broken["transmit power"] = spent > system.power_w * (1 + POWER_SLACK)
    broken["phase range"] = _anywhere((phases < 0) | (phases >= TURN))
    if surface.phase_bits:
        step = TURN / 2**surface.phase_bits
        rounded = step * (phases / step).round()
        broken["phase bits"] = _anywhere((phases - rounded).abs() > PHASE_SLACK)
    if system.precoding == "per-antenna":
        off_diagonal = 1 - identity(precoder.shape[-2], precoder, precoder.shape[-1])
        crosstalk = power(precoder) * off_diagonal
        broken["per-antenna precoding"] = _anywhere(crosstalk > _CROSSTALK * system.power_w)
    non_finite = [_anywhere(~array.isfinite()) for array in (positions, phases, precoder)]
    broken["finite values"] = torch.stack(non_finite).any(0)
    return broken
