"""The combinations of settings that are refused, each by name. docs/model.md has the table."""

from collections.abc import Iterator, Mapping
from typing import Any

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.plugins import registry

_OF_LISTENERS = ("secrecy", "illumination")
_BEYOND_RATES = ("energy-efficiency", *_OF_LISTENERS)

Features = dict[str, bool]  # as the user would write each, and whether it is in use
_NARROWBAND_NETWORK = "the network is for one antenna and one frequency"


def _refuse(these: Features, those: Features, reason: str) -> None:
    """Raise if any of ``these`` is in use together with any of ``those``."""
    used = [next((name for name, on in side.items() if on), None) for side in (these, those)]
    if all(used):
        raise InputError(f"{used[0]} does not work with {used[1]}: {reason}")


def _band(config: Config) -> Features:
    return {"system.subcarriers above 1": config.system.subcarriers > 1}


def _antennas(config: Config) -> Features:
    return {"system.user_antennas above 1": config.system.user_antennas > 1}


def _dipoles(config: Config) -> Features:
    return {"surface.atom = dipole": config.surface.atom == "dipole"}


def _lossy(config: Config) -> Features:
    return {"surface.min_amplitude below 1": config.surface.min_amplitude < 1}


def check_model(config: Config) -> None:
    """Refuse settings under which no design can even be scored."""
    reason = "the dipoles' network has lossless phase shifters; use surface.dipole_efficiency"
    _refuse(_dipoles(config), _lossy(config), reason)
    _refuse(_dipoles(config), _band(config), "the dipoles are matched at one frequency")


def check_solvable(config: Config) -> None:
    """Refuse settings that the model, the method or the start does not support."""
    check_model(config)
    solver, antennas = config.solver, _antennas(config)
    sdps = {f"solver.method = {solver.method}": solver.alternates}
    reason = (
        "its SDP needs a channel that is linear in a layer's phases, which reflections between "
        "dipoles rule out; use joint"
    )
    _refuse(sdps, _dipoles(config), reason)
    _refuse(sdps, _lossy(config), "its SDP needs atoms of one amplitude; use joint")

    robust = {"solver.csi = robust": solver.csi == "robust"}
    per_antenna = {"system.precoding = per-antenna": config.system.precoding == "per-antenna"}
    held_precoder = {f"solver.order = {solver.order}": "B" not in solver.order}
    reason = "these need a digital precoder that is optimised, on channels that it trusts"
    _refuse(per_antenna | held_precoder | robust, antennas | _band(config), reason)

    pilots = {"channel.pilot_patterns": config.channel.pilot_patterns > 0}
    white = {"channel.estimation_nmse": config.channel.estimation_nmse > 0}
    _refuse(pilots, white, "they are two models of the same error; choose one")
    _refuse(robust, pilots, "it needs the white error of channel.estimation_nmse")
    measured = {"system.precoder_csi = measured": config.system.precoder_csi == "measured"}
    _refuse(measured, held_precoder, "it fits the precoder, so the order needs B")
    travel = {"surface.max_travel_m": bool(config.surface.max_travel_m)}
    reason = "shared phases suit only the shared layout; share P alone"
    _refuse(travel, {"solver.shared = PT": solver.shared == "PT"}, reason)

    plugin = registry.plugin("objective", solver.objective)
    of_rates = plugin.of == "rates" if plugin else solver.objective not in _BEYOND_RATES
    beyond_rates = {f"solver.objective = {solver.objective}": not of_rates}
    _refuse(robust, beyond_rates, "it needs an objective of the rates alone")

    banded = _band(config) if solver.design_for == "band" else {}
    if config.surface.mobility == "ports":
        on_ports = {f"{name} on ports": on for name, on in banded.items()}
        _refuse(sdps, on_ports, "its search over ports is for one frequency; use joint")
    reason = "the paper's algorithm is for one antenna and one frequency; use ao-refit or joint"
    _refuse({"solver.method = ao": solver.method == "ao"}, antennas | banded, reason)
    network = solver.init == "learned" or solver.init.lower().endswith(".safetensors")
    _refuse({"a learned start": network}, antennas | banded, _NARROWBAND_NETWORK)


def can_solve(config: Config, changes: Mapping[str, Any]) -> bool:
    """Return whether the changed settings are accepted. Ask before recommending them."""
    try:
        check_solvable(config.replace(changes))
    except InputError:
        return False
    return True


def check_listeners(config: Config, count: int) -> None:
    if config.solver.objective in _OF_LISTENERS and not count:
        raise InputError(
            f"solver.objective = {config.solver.objective} needs listeners: set system.listeners "
            "or channel.listener_bearings_deg, or give listener_gains, listener_channel or "
            "listener_direct"
        )


def check_drawable(config: Config) -> None:
    frozen = {"channel.scattering = frozen": config.channel.scattering == "frozen"}
    _refuse(frozen, _band(config), "a frozen draw has no delays; use field")


def check_trainable(config: Config) -> None:
    check_model(config)
    _refuse({"training": True}, _antennas(config) | _band(config), _NARROWBAND_NETWORK)


def warn_of_unset_bandwidth(config: Config) -> None:
    """Warn of subcarriers without a bandwidth, for channels without their own frequencies."""
    if config.system.subcarriers > 1 and "bandwidth_mhz" not in config.system.model_fields_set:
        warn("system.bandwidth_mhz is not set, so all subcarriers are at the carrier frequency")


def doubts(config: Config) -> Iterator[str]:
    """Yield a warning for each setting that works, but may not do what the user expects."""
    system, solver = config.system, config.solver
    if system.bandwidth_mhz and system.subcarriers == 1:
        yield "system.bandwidth_mhz has no effect on one subcarrier; set system.subcarriers"
    if solver.rate_margin and not system.min_rate:
        yield "solver.rate_margin has no effect without system.min_rate"
    if config.channel.coherence_symbols and not config.pilot_symbols:
        yield "channel.coherence_symbols has no effect without pilots; set channel.pilot_patterns"
    if config.channel.estimator != "sparse" and not config.channel.pilot_patterns:
        yield "channel.estimator has no effect without pilots; set channel.pilot_patterns"
    if solver.alternates and (solver.objective != "sum-rate" or system.min_rate):
        yield (
            f"solver.method = {solver.method} optimises the plain sum rate, and is only scored on "
            "your objective; joint optimises it"
        )
