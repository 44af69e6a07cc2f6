"""Refusing combinations of features, each by name. docs/model.md has the table.

This module refuses settings that cannot be scored, drawn or trained on.
``solvers/checks.py`` refuses those that can be scored but not solved.
"""

from torchfsim.config import Config
from torchfsim.errors import InputError, warn

Features = dict[str, bool]  # from a setting, as the user would write it, to whether it is in use
NARROWBAND_NETWORK = "the network is for one antenna and one frequency"
# The changes of settings after which ``is_plain_sum_rate`` holds
PLAIN_SUM_RATE: dict[str, object] = {"solver.objective": "sum-rate", "system.min_rate": 0}


def is_plain_sum_rate(config: Config) -> bool:
    """Return whether the objective is the sum rate, with no minimum rates."""
    return config.solver.objective == "sum-rate" and not config.system.min_rate


def refuse(these: Features, those: Features, reason: str) -> None:
    """Raise if any of ``these`` is in use together with any of ``those``."""
    first = [name for name, in_use in these.items() if in_use]
    second = [name for name, in_use in those.items() if in_use]
    if first and second:
        raise InputError(f"{first[0]} does not work with {second[0]}: {reason}")


def subcarriers(config: Config) -> Features:
    return {"system.subcarriers above 1": config.system.subcarriers > 1}


def designed_subcarriers(config: Config) -> Features:
    """Return the subcarriers, unless the stack is designed for the carrier alone."""
    return subcarriers(config) if config.solver.design_for == "band" else {}


def receive_antennas(config: Config) -> Features:
    return {"system.user_antennas above 1": config.system.user_antennas > 1}


def dipoles(config: Config) -> Features:
    return {"surface.atom = dipole": config.surface.atom == "dipole"}


def lossy_atoms(config: Config) -> Features:
    return {"surface.min_amplitude below 1": config.surface.min_amplitude < 1}


def check_model(config: Config) -> None:
    """Refuse settings under which no design can even be scored."""
    reason = "the dipoles' network has lossless phase shifters; use surface.dipole_efficiency"
    refuse(dipoles(config), lossy_atoms(config), reason)
    refuse(dipoles(config), subcarriers(config), "the dipoles are matched at one frequency")


def check_drawable(config: Config) -> None:
    frozen = {"channel.scattering = frozen": config.channel.scattering == "frozen"}
    refuse(frozen, subcarriers(config), "a frozen draw has no delays; use field")


def check_trainable(config: Config) -> None:
    check_model(config)
    refuse({"training": True}, receive_antennas(config) | subcarriers(config), NARROWBAND_NETWORK)


def warn_of_unset_bandwidth(config: Config) -> None:
    """Warn of subcarriers without a bandwidth, for channels without their own frequencies."""
    if config.system.subcarriers > 1 and "bandwidth_mhz" not in config.system.model_fields_set:
        warn("system.bandwidth_mhz is not set, so all subcarriers are at the carrier frequency")
