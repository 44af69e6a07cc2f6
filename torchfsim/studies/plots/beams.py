"""The beam pattern of each user in one drop, for a run's ``beams`` figure.

The pattern of user k in the direction u is Σ_s |a(u)ᴴ f_s|², over the user's streams s. There, f_s
is the field that the stream leaves on the N atoms of the last layer, and a(u) is their response to
a wave from u. The surface faces along y, and z points upwards. A drop is one draw of the channels,
and a *listener* is a receiver that hears the streams without being served.
"""

from dataclasses import dataclass

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchfsim.algebra import phasor, power
from torchfsim.config import SPEED_OF_LIGHT, Config
from torchfsim.kernels.switch import fusing
from torchfsim.model.building import system_for
from torchfsim.model.elements import impedance
from torchfsim.model.elements.waves import spherical_field
from torchfsim.model.receivers import Receivers
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.subcarriers import frequencies_hz, nearest_used
from torchfsim.runs.storage.store import Store
from torchfsim.studies.plots.style import line_style

_AZIMUTHS = 1441  # from −90° to 90°, in steps of 1/8°
_MARKER_SPACING = 240  # in those steps
_MARKER_OFFSET = 40  # from one user to the next, so that their markers stay apart
_FLOOR_DB = -40
_PATH_MARKER_DB = 3  # above every pattern


@dataclass(frozen=True, eq=False)
class _ObservationPoints:
    """The n places at which the radiated power is taken."""

    directions: Tensor  # [n, 3], unit vectors
    distances: Tensor  # [n], in metres, and 0 for a plane wave

    def __len__(self) -> int:
        return len(self.directions)

    def azimuths_deg(self) -> list[float]:
        x, y, _ = self.directions.unbind(1)
        return x.atan2(y).rad2deg().tolist()


@dataclass(frozen=True, eq=False)
class _LastLayer:
    """The radiating layer of one drop, on one subcarrier."""

    config: Config
    wavelength_m: float
    points: Tensor  # [1, N, 3], the atoms' positions in this subcarrier's wavelengths
    fields: Tensor  # [N, S], of each of the S streams

    def radiated_power(self, towards: _ObservationPoints, fields: Tensor) -> Tensor:
        """Return the power [n] that some streams' ``fields`` [N, ·] radiate together."""
        # With the identity as gains, each row of ``waves`` is the wave to one place alone.
        unit_gains = torch.eye(len(towards), dtype=fields.dtype)[None]
        distances = towards.distances[None] / self.wavelength_m
        waves = spherical_field(towards.directions[None], distances, unit_gains, self.points)
        responses = waves[0].conj()  # [n, N]
        if self.config.surface.atom == "dipole":
            length = self.config.surface.dipole_length_wavelengths
            dipole_gains = impedance.pattern(towards.directions, length, efficiency=1)
            responses = responses * dipole_gains[:, None]
        return power(responses @ fields).sum(1)


def draw_beams(axes: Axes, store: Store, span: range, row: int) -> None:
    """Plot each user's beam over azimuth, at the elevation and distance of its strongest path.

    ``span`` is the range of drops in one stored chunk, and ``row`` the drop's position in it.
    """
    channels = store.channels(span)[row : row + 1]
    receivers = Receivers.of(store.config)
    layer = _last_layer(store, span, row, channels)
    users = _strongest_paths(channels, channels.gains, receivers.antennas)
    listeners = _strongest_paths(channels, channels.listener_gains, antennas=1)

    azimuths_deg = torch.linspace(-90, 90, _AZIMUTHS, dtype=torch.float64)
    patterns = []
    for user, fields in enumerate(layer.fields.split(receivers.streams, 1)):
        patterns.append(layer.radiated_power(_azimuth_cut(users, user, azimuths_deg), fields))
    listener_powers = layer.radiated_power(listeners, layer.fields)
    peak = torch.cat([*patterns, listener_powers]).max()

    def decibels(powers: Tensor) -> Tensor:
        return 10 * (powers / peak).clamp_min(1e-9).log10()

    for user, pattern in enumerate(patterns):
        first_marker = _MARKER_OFFSET * user % _MARKER_SPACING
        style = line_style(user, markevery=(first_marker, _MARKER_SPACING))
        axes.plot(azimuths_deg, decibels(pattern), gid=f"User {user}", **style)
    if len(users):
        _mark_users(axes, users)
    if len(listeners):
        _mark_listeners(axes, listeners, decibels(listener_powers))
    axes.set(xlim=(-90, 90), ylim=(_FLOOR_DB, 6), xticks=range(-90, 91, 30))
    axes.set(xlabel="Azimuth from the y axis (degrees)", ylabel="Power (dB below the peak)")


def _last_layer(store: Store, span: range, row: int, channels: Channels) -> _LastLayer:
    """Return a drop's last layer, on the subcarrier nearest the carrier that carries power."""
    config = store.config
    result = store.result(span)
    drop = slice(row, row + 1)
    points = geometry.to_points(config, result.positions[drop])
    with fusing(False):  # too little work to repay compiling a loop
        stack = system_for(config).stack(points, channels, drops=1)
        antenna_fields = stack.field(result.phases[drop])  # each antenna's, on the last layer

    receivers = Receivers.of(config)
    subcarrier_powers = power(receivers.banded(result.precoder[drop])).sum((2, 3))  # [1, F]
    subcarrier = int(nearest_used(config, channels, subcarrier_powers[..., None]))
    fields = receivers.banded(antenna_fields.mT @ result.precoder[row])[0, subcarrier]
    wavelength_m = SPEED_OF_LIGHT / float(frequencies_hz(config, channels)[subcarrier])
    last_points = points[:, -1] * config.system.wavelength_m / wavelength_m
    return _LastLayer(config, wavelength_m, last_points, fields)


def _strongest_paths(channels: Channels, gains: Tensor | None, antennas: int) -> _ObservationPoints:
    """Return the strongest path to the first of each receiver's ``antennas``, if there is one."""
    if channels.directions is None or gains is None:
        return _ObservationPoints(torch.zeros(0, 3).double(), torch.zeros(0).double())
    strongest = gains[0, ::antennas].abs().argmax(1)  # gains: [1, receivers·antennas, paths]
    directions = channels.directions[0, strongest]
    if channels.distances is None:
        return _ObservationPoints(directions, torch.zeros_like(directions[:, 0]))
    return _ObservationPoints(directions, channels.distances[0, strongest])


def _azimuth_cut(users: _ObservationPoints, user: int, azimuths_deg: Tensor) -> _ObservationPoints:
    """Return all azimuths at a user's elevation and distance, or else on the far horizon."""
    z = distance = torch.zeros(())
    if len(users):
        z = users.directions[user, 2]
        distance = users.distances[user]
    horizontal = (1 - z**2).clamp_min(0).sqrt() * phasor(azimuths_deg.deg2rad())  # y + jx
    directions = torch.stack([horizontal.imag, horizontal.real, z.expand_as(azimuths_deg)], 1)
    return _ObservationPoints(directions, distance.expand_as(azimuths_deg))


def _mark_users(axes: Axes, users: _ObservationPoints) -> None:
    for user, azimuth in enumerate(users.azimuths_deg()):
        axes.plot([azimuth], [_PATH_MARKER_DB], **line_style(user, markerfacecolor=None))
    legend_style = line_style(0, color="0.5", markerfacecolor=None, linestyle="")
    axes.plot([], [], gid="Filled: the user's strongest path", **legend_style)


def _mark_listeners(axes: Axes, listeners: _ObservationPoints, powers_db: Tensor) -> None:
    star = line_style(0, color="black", marker="*", markersize=8, linestyle="", clip_on=False)
    name = "Listener, at the power of all streams"
    axes.plot(listeners.azimuths_deg(), powers_db.clamp_min(_FLOOR_DB), gid=name, **star)
