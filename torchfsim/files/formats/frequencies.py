"""A file's ``frequencies_hz``: its subcarriers, and the settings that they imply.

``band`` is that vector of F frequencies in Hz. It may be unevenly spaced, and may hold offsets from
the carrier. An *export* is a file that torchfsim has written.
"""

from typing import Any

import numpy as np

from torchfsim.config import SPEED_OF_LIGHT, Config
from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Workspace
from torchfsim.model.scenario.subcarriers import frequencies_hz

NAME = "frequencies_hz"
_LOWEST_CARRIER_HZ = 1e6  # the least that system.frequency_ghz allows
_SAME_FREQUENCY = 1e-6  # as a share of the band's span; it allows for rounding in the file
_SAME_CARRIER = 1e-8  # relative; a carrier is recovered from the wavelength to nine digits
_NEAR_CARRIER = 0.01  # relative; a narrow band this near the carrier gets no warning
_SIMILAR_BANDWIDTH = 2  # the factor by which the setting may differ, as it does with guard bands


def _width(band: np.ndarray) -> float:
    """Return the bandwidth (max − min)·F/(F − 1) of an even grid with the same end points."""
    return float(np.ptp(band)) * len(band) / (len(band) - 1)


def _are_offsets(band: np.ndarray) -> bool:
    """Return whether the frequencies are relative to the carrier, as Sionna's are."""
    return bool(band.mean() <= max(_width(band), _LOWEST_CARRIER_HZ))


def _is_evenly_spaced(band: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(band)) <= _SAME_FREQUENCY * np.ptp(band))


def _rounded(value: float, digits: int = 9) -> float:
    """Round to significant ``digits``, so that 27.999999999 becomes 28."""
    return float(f"{value:.{digits}g}")


def _likely_carrier(band: np.ndarray) -> float:
    """Guess the carrier: the roundest number among the centre and the plausible subcarriers."""
    centre = band.mean()
    subcarriers = [band[len(band) // 2]] if _is_evenly_spaced(band) else list(band)
    options = [_rounded(option, digits=10) for option in [centre, *subcarriers]]

    def digits_and_distance(frequency: float) -> tuple[int, float]:
        significant = f"{frequency:.0f}".rstrip("0")
        return len(significant), abs(frequency - centre)

    return min(options, key=digits_and_distance)


def band_settings(files: Workspace) -> dict[str, Any]:
    """Return the subcarrier count, bandwidth and carrier that ``frequencies_hz`` implies."""
    band = files.real_vector(NAME)
    wavelength = files.real_vector("wavelength_m")
    if len(band) < 2 or not np.isfinite(band).all():
        return {}
    settings: dict[str, Any] = {"system.subcarriers": len(band)}
    if len(wavelength) == 1 and wavelength[0] > 0:
        settings["system.frequency_ghz"] = _rounded(SPEED_OF_LIGHT / wavelength[0] / 1e9)
    elif not _are_offsets(band):
        settings["system.frequency_ghz"] = _likely_carrier(band) / 1e9
    settings["system.bandwidth_mhz"] = _rounded(_width(band) / 1e6)
    return settings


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
    system = config.system
    band = files.real_vector(NAME)
    if len(band) < 2 or len(band) != system.subcarriers:
        return None
    if not np.isfinite(band).all():
        raise InputError(f"{NAME} holds NaN or infinity")
    if exported and system.bandwidth_mhz and _is_grid_of_settings(band, files):
        return None  # settings made this grid, so the user's present settings replace it
    if _are_offsets(band):
        band = band + 1e9 * system.frequency_ghz
    largest_difference = np.abs(band - frequencies_hz(config)).max()
    if largest_difference <= _SAME_FREQUENCY * np.ptp(band):
        return None
    _warn_of_conflicting_settings(config, files, band)
    return band


def _is_grid_of_settings(band: np.ndarray, files: Workspace) -> bool:
    """Return whether an export's band is evenly spaced round its carrier, as settings make it."""
    if not _is_evenly_spaced(band):
        return False
    carrier_ghz = band_settings(files)["system.frequency_ghz"]
    return bool(abs(band.mean() / 1e9 / carrier_ghz - 1) < _SAME_CARRIER)


def _warn_of_conflicting_settings(config: Config, files: Workspace, band: np.ndarray) -> None:
    """Warn if the settings' carrier or bandwidth is far from that of the file's subcarriers."""
    system = config.system
    carrier = 1e9 * system.frequency_ghz
    width = _width(band)
    distance = np.abs(band - carrier).min()
    width_ratio = system.bandwidth_mhz * 1e6 / max(width, 1)
    if distance > max(width, _NEAR_CARRIER * carrier):
        warn(
            f"{files} has its subcarriers near {band.mean() / 1e9:.4g} GHz, far from the carrier "
            f"of {system.frequency_ghz:g} GHz, which sets the atoms' size and spacing. Check "
            "--system.frequency_ghz"
        )
    elif system.bandwidth_mhz and not 1 / _SIMILAR_BANDWIDTH < width_ratio < _SIMILAR_BANDWIDTH:
        warn(
            f"{files} lists its own subcarriers, over {width / 1e6:.4g} MHz, so "
            f"system.bandwidth_mhz = {system.bandwidth_mhz:g} is not used"
        )
