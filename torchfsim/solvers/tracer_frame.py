"""Converting a design to the frame of the ray tracer that its paths came from."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.config import Config
from torchfsim.model.building import system_for
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import with_far_feed
from torchfsim.model.scenario.ray_paths import frame_rotation
from torchfsim.shapes import check_drops, checked
from torchfsim.solvers.result import Result


@dataclass(frozen=True)
class TracerDesign:
    """What ``tracer_design`` returns."""

    positions: Tensor
    antenna_positions: Tensor
    phases: Tensor
    precoder: Tensor
    excitation: Tensor


def tracer_design(
    config: Config,
    channels: Channels,
    result: Result,
    *,
    facing: float | None = None,
    degrees: bool = False,
) -> TracerDesign:
    """Return a solved design in a ray tracer's frame and in its convention, exp(−j·2πd/λ).

    Give the tracer's transmitter isotropic elements at ``positions[b, -1]``, without turning it.
    For dipole atoms, give it elements with the dipoles' gain pattern.
    With its channel h [K, N] from those elements, the users receive ``h @ excitation[b]``.

    Args:
        config: The settings of the solve.
        channels: What ``plane_waves`` returned.
        result: The solve's ``Result``.
        facing: As given to ``plane_waves``.
        degrees: As given to ``plane_waves``.

    Returns:
        ``positions`` [B, L, N, 3] and ``antenna_positions`` [M, 3], in metres from the tracer's
        transmitter, which is the centre of the last layer; ``phases`` [B, L, N] in radians;
        ``precoder`` [B, M, K] in √W; and ``excitation`` [B, N, K] in √W, each stream's wave
        leaving each atom of the last layer, with the insertion loss. With subcarriers, the last
        two have the axis F after B.
    """
    channels.check_shapes(config)
    system = config.system
    surface = config.surface
    checked("result.phases", result.phases, {"B": None, "L": surface.layers, "N": surface.atoms})
    band = {"F": system.subcarriers} if system.subcarriers > 1 else {}
    beams = {"M": system.antennas, "K·D": system.users * system.user_streams}
    checked("result.precoder", result.precoder, {"B": None, **band, **beams})
    check_drops(channels=len(channels), result=len(result))
    channels = channels.to(result.phases.device, result.phases.dtype)
    points = geometry.to_points(config, result.positions)
    channels = with_far_feed(config, channels, config.run.seed)
    stack = system_for(config).stack(points, channels, drops=len(result))
    field = stack.field(result.phases).mT * config.surface.transmission

    angle = frame_rotation(facing, degrees)
    cos = math.cos(angle)
    sin = math.sin(angle)
    rotation = points.new_tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    origin = points.new_tensor([0, geometry.layer_y_m(config)[-1], 0])
    antennas = geometry.antenna_points(config, points) * config.system.wavelength_m
    # The tracer's convention is the complex conjugate of ours.
    return TracerDesign(
        positions=(result.positions - origin) @ rotation,
        antenna_positions=(antennas - origin) @ rotation,
        phases=(-result.phases).remainder(TURN),
        precoder=result.precoder.conj_physical(),
        excitation=(field @ result.precoder).conj_physical(),
    )
