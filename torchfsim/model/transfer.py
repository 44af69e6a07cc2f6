"""The stack's transfer matrix, for systems of the user's own."""

from torch import Tensor

from torchfsim.algebra import identity
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.kernels import switch
from torchfsim.model.band import Band
from torchfsim.model.building import paper_chain, system_for
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.system import System
from torchfsim.shapes import check_drops, checked
from torchfsim.support import check_model


def transfer(config: Config, positions: Tensor, phases: Tensor) -> Tensor:
    """The field that leaves the last layer for each antenna: Φ_L W_L … Φ_1 W_1, differentiable.

    The stack is reciprocal, so the transpose takes the field at those atoms to the antennas.

    Args:
        config: The stack and its feed, which is ``near`` or ``wired``.
        positions: [B, L, N, 3], in metres. A drop axis of length 1 serves all drops.
        phases: [B, L, N], in radians. Their device and precision are those of the result.

    Returns:
        [B, N, M], complex, with the insertion loss. With subcarriers it is [B, F, N, M].
    """
    check_model(config)
    surface = config.surface
    if config.channel.link == "far":
        raise InputError(
            "channel.link = far has a feed that differs from drop to drop; use effective_channel, "
            "or give nn.Stack the incident field"
        )
    atoms = {"B": None, "L": surface.layers, "N": surface.atoms}
    phases = checked("phases", phases, atoms, real=True)
    positions = checked("positions", positions, atoms | {"3": 3}, real=True).to(phases.device)
    check_drops(phases=len(phases), positions=len(positions))
    variables = {"points": geometry.to_points(config, positions).to(phases.dtype), "phases": phases}
    system: System | Band
    if surface.plain and config.system.subcarriers == 1:
        system, receivers = System(*paper_chain(config).elements()[:-1]), 1  # which are not used
    else:  # These have no last element to leave out, so each atom gets a receiver.
        system, receivers = system_for(config), surface.atoms
    users = identity(receivers, phases, surface.atoms)[None]
    with switch.as_set(config.run.compile):
        return surface.transmission * system(variables, Channels(user_channel=users))
