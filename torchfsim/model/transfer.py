"""The two factors of the channel, for systems of the user's own: H = direct + users @ transfer.

Φ_l holds layer l's phase shifts, and W_l leads to that layer from the one before or the antennas.
There are B drops, F subcarriers, M antennas, L layers of N atoms, and K users with R antennas.
``surface.plain`` means aperture atoms, which do not couple; the others are dipoles. A ``Band`` is a
system with subcarriers.
"""

from dataclasses import replace

from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.kernels import switch
from torchfsim.model.band import Band
from torchfsim.model.building import dipoles, paper_chain, system_for
from torchfsim.model.elements.shifts import shifts as shifts_of
from torchfsim.model.ignored_errors import note_ignored_errors
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import broadcast
from torchfsim.shapes import check_drops, checked
from torchfsim.support import check_model


def transfer(
    config: Config, positions: Tensor, phases: Tensor | None = None, *, shifts: Tensor | None = None
) -> Tensor:
    """The field that leaves the last layer for each antenna: Φ_L W_L … Φ_1 W_1, differentiable.

    The stack is reciprocal, so the transpose takes the field at those atoms to the antennas.
    Dipoles radiate into free space, so the coupling of their last face is included.

    Args:
        config: The stack and its feed, which is ``near`` or ``wired``.
        positions: [B, L, N, 3], in metres. A drop axis of length 1 serves all drops.
        phases: [B, L, N], in radians. Their device and precision are those of the result.
        shifts: In place of ``phases``, the complex factor [B, L, N] by which each atom multiplies
            its wave, of any amplitude. With subcarriers it may be [B, F, L, N].

    Returns:
        [B, N, M], complex, with the insertion loss. With subcarriers it is [B, F, N, M].
    """
    check_model(config)
    note_ignored_errors(config)
    if config.channel.link == "far":
        raise InputError(
            "channel.link = far has a feed that differs from drop to drop; use effective_channel, "
            "or give nn.Stack the incident field"
        )
    factors = _checked_shifts(config, phases, shifts)
    positions = _checked_positions(config, positions).to(factors.device)
    name = "phases" if shifts is None else "shifts"
    check_drops(**{name: len(factors)}, positions=len(positions))
    points = geometry.to_points(config, positions).to(factors.dtype.to_real())
    with switch.off_if_never(config.run.compile):
        return config.surface.transmission * leaving_field(config, points, factors)


def last_layer_channel(config: Config, channels: Channels, positions: Tensor) -> Tensor:
    """The channel from the last layer's atoms to the users; differentiable in every tensor.

    ``direct + last_layer_channel @ transfer`` is ``effective_channel``, unless the channels bring
    a feed or ``frequencies_hz`` of their own: ``transfer`` takes those from the settings.

    Args:
        config: The scenario.
        channels: B drops.
        positions: [B, L, N, 3], in metres. Their device and precision are those of the result.

    Returns:
        [B, K·R, N], complex, in linear amplitude with path loss. The insertion loss is part of
        ``transfer``. With subcarriers it is [B, F, K·R, N].
    """
    check_model(config)
    note_ignored_errors(config)
    channels.check_shapes(config)
    positions = _checked_positions(config, positions)
    drops = check_drops(channels=len(channels), positions=len(positions))
    if not config.surface.plain and channels.has_surface and channels.gains is None:
        raise InputError(
            "dipoles couple at their last face only if the channels have paths, and transfer "
            "always includes that coupling; for a user_channel alone, use effective_channel"
        )
    channels = channels.to(positions.device, positions.dtype)
    with switch.off_if_never(config.run.compile):
        matrix = users_matrix(config, channels, geometry.to_points(config, positions))
    return broadcast(matrix, drops).clone()  # never the channels' own tensor


def users_matrix(config: Config, channels: Channels, points: Tensor) -> Tensor:
    """Return ``last_layer_channel`` for ``points`` in wavelengths. Its drop axis may be 1."""
    system = system_for(config)
    paths = paper_chain(config).paths
    if isinstance(system, Band):
        drops = max(len(channels), len(points))
        points, subcarrier_channels, _ = system.scaled(points[:, -1:], channels, drops)
        return paths.matrix(points[:, -1], subcarrier_channels).unflatten(0, (drops, -1))
    if not config.surface.plain:
        channels = dipoles(config).with_pattern(channels)
    return paths.matrix(points[:, -1], channels)


def leaving_field(config: Config, points: Tensor, shifts: Tensor) -> Tensor:
    """Return ``transfer`` without the insertion loss, for ``points`` in wavelengths."""
    drops = max(len(points), len(shifts))
    shifts = broadcast(shifts, drops)
    no_users = Channels(user_channel=shifts.new_zeros(1, 1, config.surface.atoms))
    system = system_for(config)
    if not config.surface.plain:
        with_coupling = no_users.with_a_silent_path()  # The last face couples only with paths.
        return dipoles(config).stack(points, with_coupling, layout=None).leaving(shifts)
    if not isinstance(system, Band):
        return _through_layers(config, points, shifts, no_users)

    subcarriers = config.system.subcarriers
    if shifts.dim() == 3:
        shifts = shifts[:, None].expand(-1, subcarriers, -1, -1)
    points, subcarrier_channels = system.as_rows(points, no_users, drops)
    field = _through_layers(config, points, shifts.flatten(0, 1), subcarrier_channels)
    return field.unflatten(0, (drops, subcarriers))


def _through_layers(config: Config, points: Tensor, shifts: Tensor, channels: Channels) -> Tensor:
    """Return the field [B, N, M] behind aperture atoms at one frequency."""
    chain = paper_chain(config)
    variables = {"points": points}
    field = chain.feed(None, variables, channels)  # No field arrives at the first element.
    for layer in range(chain.layers):
        if layer > 0:
            field = replace(chain.hop, layer=layer)(field, variables, channels)
        field = field * shifts[:, layer, None]
    return field.mT


def _checked_positions(config: Config, positions: Tensor) -> Tensor:
    axes = {"B": None, "L": config.surface.layers, "N": config.surface.atoms, "3": 3}
    return checked("positions", positions, axes, real=True)


def _checked_shifts(config: Config, phases: Tensor | None, shifts: Tensor | None) -> Tensor:
    """Return the complex factors [B, L, N] or [B, F, L, N] that one of the two arguments gives."""
    if (phases is None) == (shifts is None):
        raise InputError("transfer needs either phases or shifts, and not both")
    atoms = {"L": config.surface.layers, "N": config.surface.atoms}
    if phases is not None:
        phases = checked("phases", phases, {"B": None, **atoms}, real=True)
        return shifts_of(phases, paper_chain(config).shifts.amplitude)

    shifts = checked("shifts", shifts, {"...": None, **atoms})
    subcarriers = config.system.subcarriers
    if shifts.dim() == 4 and subcarriers == 1:
        raise InputError(
            f"shifts has shape {list(shifts.shape)}, but must be [B, L, N]; for an axis of "
            "subcarriers, set system.subcarriers"
        )
    band = {"F": subcarriers} if shifts.dim() == 4 else {}
    shifts = checked("shifts", shifts, {"B": None, **band, **atoms})
    if config.surface.min_amplitude < 1:
        warn("surface.min_amplitude has no effect on shifts, which hold their own amplitude")
    return shifts.to(shifts.dtype.to_complex()).resolve_conj()
