"""Which constraints a design breaks."""

import torch
from torch import Tensor

from torchfsim.algebra import TURN, identity, power
from torchfsim.config import Config
from torchfsim.model.mobility.layouts import limits_of, project, start_layout, with_any_travel
from torchfsim.model.scenario import geometry

LENGTH_SLACK_M, POWER_SLACK, PHASE_SLACK = 1e-7, 1e-5, 1e-5


def violations(
    config: Config, positions: Tensor, phases: Tensor, precoder: Tensor, rest: Tensor | None = None
) -> dict[str, Tensor]:
    """Return, for each constraint by name, the mask [B] of the drops that break it.

    ``rest`` [B or 1, L, N, 3], in metres, is where the atoms rest. Default: on ``solver.start``.
    """
    system, surface, config = config.system, config.surface, with_any_travel(config)

    def anywhere(mask: Tensor) -> Tensor:
        return mask.flatten(1).any(1)

    table = positions.unflatten(2, (surface.rows, surface.columns))
    spacing = surface.min_spacing_wavelengths * system.wavelength_m
    found = {}
    axes = ("x", table[..., 0].mT, surface.width_m), ("z", table[..., 2], surface.height_m)
    for name, lines, size in axes:
        found[f"{name} boundary"] = anywhere(lines.abs() > size / 2 + LENGTH_SLACK_M)
        gaps = lines.amin(-1)[..., 1:] - lines.amax(-1)[..., :-1]
        found[f"{name} spacing"] = anywhere(gaps < spacing - LENGTH_SLACK_M)
    limits, depth = limits_of(config), geometry.to_points(config, positions)[..., 1]
    lower, upper = (torch.from_numpy(x[..., 1]).to(depth) for x in (limits.lower, limits.upper))
    allowed = depth.clamp(lower, upper)
    found["layer plane"] = anywhere((depth - allowed).abs() * system.wavelength_m > LENGTH_SLACK_M)
    # The architecture is named only where none of the rules above explains the distance.
    outside = anywhere((project(config, positions) - positions).abs() > 10 * LENGTH_SLACK_M)
    found["mobility"] = outside & ~torch.stack(list(found.values())).any(0)

    if surface.max_travel_m is not None:
        if rest is None:
            rest = geometry.to_positions(config, start_layout(config, positions.device))
        found["travel"] = anywhere((positions - rest).abs() > surface.max_travel_m + LENGTH_SLACK_M)
    found["transmit power"] = power(precoder).flatten(1).sum(1) > system.power_w * (1 + POWER_SLACK)
    found["phase range"] = anywhere((phases < 0) | (phases >= TURN))
    if surface.phase_bits:
        step = TURN / 2**surface.phase_bits
        rounded = step * (phases / step).round()
        found["phase bits"] = anywhere((phases - rounded).abs() > PHASE_SLACK)
    if system.precoding == "per-antenna":
        others = 1 - identity(precoder.shape[-2], precoder, precoder.shape[-1])
        found["per-antenna precoding"] = anywhere(power(precoder) * others > 1e-12 * system.power_w)
    non_finite = [anywhere(~x.isfinite()) for x in (positions, phases, precoder)]
    found["finite values"] = torch.stack(non_finite).any(0)
    return found
