"""Refusing settings and channels that cannot be solved, and warning of doubtful ones.

``refuse`` takes two tables of {feature: whether it is in use}, and raises if each has one in use.
``solver.order`` and ``solver.shared`` have the letters P (positions), B (beamforming) and T
(phases). *Listeners* are receivers that are not served, such as eavesdroppers.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from torchfsim import support
from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario.channels import BY_SUBCARRIER, Channels
from torchfsim.objectives import objective_class
from torchfsim.objectives.base import Needs
from torchfsim.plugins.registry import METHODS, method_entry
from torchfsim.solvers.method import method_for
from torchfsim.support import refuse, warn_of_unset_bandwidth


def check_solvable(config: Config) -> list[str]:
    """Refuse settings that the model, the method or the start does not support.

    Returns:
        A warning for each setting that works, but may not do what the user expects.
    """
    support.check_model(config)
    system = config.system
    solver = config.solver
    antennas = support.receive_antennas(config)
    robust = {"solver.csi = robust": solver.csi == "robust"}
    per_antenna = {"system.precoding = per-antenna": system.precoding == "per-antenna"}
    held_precoder = {f"solver.order = {solver.order}": "B" not in solver.order}
    reason = "these need a digital precoder that is optimised, on channels that it trusts"
    refuse(per_antenna | held_precoder | robust, antennas | support.subcarriers(config), reason)

    pilots = {"channel.pilot_patterns": config.channel.pilot_patterns > 0}
    white_error = {"channel.estimation_nmse": config.channel.estimation_nmse > 0}
    refuse(pilots, white_error, "they are two models of the same error; choose one")
    refuse(robust, pilots, "it needs the white error of channel.estimation_nmse")
    measured = {"system.precoder_csi = measured": system.precoder_csi == "measured"}
    refuse(measured, held_precoder, "it fits the precoder, so the order needs B")
    travel = {"surface.max_travel_m": bool(config.surface.max_travel_m)}
    reason = "shared phases suit only the shared layout; share P alone"
    refuse(travel, {"solver.shared = PT": solver.shared == "PT"}, reason)

    beyond_rates = objective_class(config).needs > Needs.RATES
    objective = {f"solver.objective = {solver.objective}": beyond_rates}
    refuse(robust, objective, "it needs an objective of the rates alone")
    of_the_method = list(method_for(config).check(config))
    network = solver.init == "learned" or solver.init.lower().endswith(".safetensors")
    wider = antennas | support.designed_subcarriers(config)
    refuse({"a learned start": network}, wider, support.NARROWBAND_NETWORK)
    return [*_without_effect(config), *of_the_method]


def _without_effect(config: Config) -> Iterator[str]:
    system = config.system
    solver = config.solver
    of_some_method = {name: None for entry in METHODS.values() for name in entry.own_settings}
    for name in solver.changed(of_some_method):
        if name not in method_entry(solver.method).own_settings:
            yield f"solver.{name} has no effect on solver.method = {solver.method}"
    if system.bandwidth_mhz and system.subcarriers == 1:
        yield "system.bandwidth_mhz has no effect on one subcarrier; set system.subcarriers"
    if solver.rate_margin and not system.min_rate:
        yield "solver.rate_margin has no effect without system.min_rate"
    if config.channel.coherence_symbols and not config.pilot_symbols:
        yield "channel.coherence_symbols has no effect without pilots; set channel.pilot_patterns"
    if config.channel.estimator != "sparse" and not config.channel.pilot_patterns:
        yield "channel.estimator has no effect without pilots; set channel.pilot_patterns"


def can_solve(config: Config, changes: Mapping[str, Any]) -> bool:
    """Return whether the changed settings are accepted. Ask before recommending them."""
    try:
        check_solvable(config.replace(changes))
    except InputError:
        return False
    return True


def check_listeners(config: Config, count: int) -> None:
    if objective_class(config).needs == Needs.LISTENERS and not count:
        raise InputError(
            f"solver.objective = {config.solver.objective} needs listeners: set system.listeners "
            "or channel.listener_bearings_deg, or give listener_gains, listener_channel or "
            "listener_direct"
        )


def _check_features(config: Config, channels: Channels) -> None:
    """Check that given channels hold what the settings would otherwise draw."""
    channel = config.channel
    has_waves = channels.directions is not None
    if channel.wavefront == "spherical" and has_waves and channels.distances is None:
        raise InputError("channel.wavefront = spherical needs the distances of the given paths")
    if config.listeners and not channels.listeners:
        raise InputError(
            "listeners are only drawn with drawn users; give listener_gains, listener_channel or "
            "listener_direct with your own channels"
        )
    set_to_plane = channel.wavefront == "plane" and "wavefront" in channel.model_fields_set
    if channels.distances is not None and set_to_plane:
        warn("the given paths have distances, so they are spherical whatever channel.wavefront is")
    if not channels.frequencies_hz:
        warn_of_unset_bandwidth(config)
    banded = any(x.dim() == 4 for name, x in channels.tensors().items() if name in BY_SUBCARRIER)
    if config.system.subcarriers > 1 and channels.delays is None and not banded:
        warn("the channels have no delays and no axis of subcarriers, so their fading is flat")


def check_channels(config: Config, channels: Channels) -> None:
    """Refuse channels that do not fit the settings."""
    channels.check_shapes(config)
    if channels.gains is not None and channels.gains.dim() > 3:
        raise InputError("gains must be [B, K, P]; their change over the band comes from delays")
    _check_features(config, channels)
    check_listeners(config, channels.listeners)
    frozen = config.channel.scattering == "frozen"
    matrices = ["feed"] if frozen else ["feed", "user_channel", "listener_channel"]
    given = [name for name in matrices if name in channels.tensors()]
    if config.channel.link == "wired" and channels.tensors().keys() & {"feed", "feed_gains"}:
        raise InputError("channel.link = wired has no feed, but the channels bring one")
    if not channels.has_surface and config.solver.shared:
        raise InputError("solver.shared needs a surface, and the channels have only a direct link")
    if not channels.has_surface and "B" not in config.solver.order:
        raise InputError("the channels have only a direct link, so solver.order needs B")
    if given and config.surface.position_error_m:
        warn(f"surface.position_error_m does not change the given {' and '.join(given)}")
    if given and layout_set(config).moves:
        raise InputError(
            f"{' and '.join(given)}: a given matrix does not depend on the atoms' positions, so "
            f"surface.mobility = {config.surface.mobility} cannot move the atoms that it "
            "describes. Set surface.mobility = fixed, or give plane waves (directions and gains)"
        )
