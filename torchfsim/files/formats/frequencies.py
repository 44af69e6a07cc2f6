"""A file's ``frequencies_hz``: its subcarriers, and the settings that they imply."""

from typing import Any

import numpy as np

from torchfsim.config import SPEED_OF_LIGHT, Config
from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Workspace
from torchfsim.model.scenario.subcarriers import frequencies_hz

NAME = "frequencies_hz"


def _width(band: np.ndarray) -> float:
    """Return the bandwidth (max − min)·F/(F − 1) of an even grid with the same end points."""
    return float(np.ptp(band)) * len(band) / (len(band) - 1)


def _are_offsets(band: np.ndarray) -> bool:
    """Return whether the frequencies are relative to the carrier, as Sionna's are."""
    return bool(band.mean() <= max(_width(band), 1e6))


def _is_even(band: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(band)) <= 1e-6 * np.ptp(band))


def _likely_carrier(band: np.ndarray) -> float:
    """Guess the carrier: the roundest number among the centre and the plausible subcarriers."""
    options = [band.mean(), band[len(band) // 2]] if _is_even(band) else [band.mean(), *band]
    rounded = [float(f"{option:.10g}") for option in options]
    return min(rounded, key=lambda x: (len(f"{x:.0f}".rstrip("0")), abs(x - band.mean())))


def band_settings(files: Workspace) -> dict[str, Any]:
    """Return the subcarrier count, bandwidth and carrier that ``frequencies_hz`` implies."""
    band, wavelength = files.real_vector(NAME), files.real_vector("wavelength_m")
    if len(band) < 2 or not np.isfinite(band).all():
        return {}
    found = dict[str, Any]({"system.subcarriers": len(band)})
    if len(wavelength) == 1 and wavelength[0] > 0:
        found["system.frequency_ghz"] = _rounded(SPEED_OF_LIGHT / wavelength[0] / 1e9)
    elif not _are_offsets(band):
        found["system.frequency_ghz"] = _likely_carrier(band) / 1e9
    return found | {"system.bandwidth_mhz": _rounded(_width(band) / 1e6)}


def _rounded(value: float) -> float:
    return float(f"{value:.9g}")


def carrier_note(settings: dict[str, Any]) -> list[str]:
    """Return a note on the guessed carrier, if ``settings`` hold one."""
    if "system.frequency_ghz" not in settings:
        return []
    return [
        f"The carrier is taken as {settings['system.frequency_ghz']:.10g} GHz. Paths' gains must "
        "be those at the carrier; if yours is another, set system.frequency_ghz."
    ]


def own_frequencies(config: Config, files: Workspace, exported: bool) -> np.ndarray | None:
    """Return the files' subcarriers [F] in Hz, or None if the settings' even grid applies."""
    system, band = config.system, files.real_vector(NAME)
    carrier = 1e9 * system.frequency_ghz
    if not 1 < len(band) == system.subcarriers:
        return None
    if not np.isfinite(band).all():
        raise InputError(f"{NAME} holds NaN or infinity")
    stated = band_settings(files)
    if exported and system.bandwidth_mhz and _is_even(band):
        centred = abs(band.mean() / 1e9 / stated["system.frequency_ghz"] - 1) < 1e-8
        if centred:  # It came from settings, so other settings may replace it.
            return None
    band = band + carrier * _are_offsets(band)
    if np.abs(band - frequencies_hz(config)).max() <= 1e-6 * np.ptp(band):
        return None
    if np.abs(band - carrier).min() > max(_width(band), 0.01 * carrier):
        warn(
            f"{files} has its subcarriers near {band.mean() / 1e9:.4g} GHz, far from the carrier "
            f"of {system.frequency_ghz:g} GHz, which sets the atoms' size and spacing. Check "
            "--system.frequency_ghz"
        )
    elif system.bandwidth_mhz and not 0.5 < system.bandwidth_mhz * 1e6 / max(_width(band), 1) < 2:
        warn(
            f"{files} lists its own subcarriers, over {_width(band) / 1e6:.4g} MHz, so "
            f"system.bandwidth_mhz = {system.bandwidth_mhz:g} is not used"
        )
    return band
