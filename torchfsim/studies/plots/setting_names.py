"""Settings in words, with their units."""

from collections.abc import Mapping

from torchfsim.config import SETTINGS, is_setting
from torchfsim.studies.sweeps.grid import ITERATION, Sweep

_LABELS = {ITERATION: "Iteration", "system.power_dbm": "Transmit power (dBm)"}
_SYMBOLS = {"system.users": "K", "system.antennas": "M", "surface.layers": "L"}
_CAPITALS = {"sinr": "SINR", "nmse": "NMSE", "csi": "CSI", "sdp": "SDP", "rician": "Rician"}
# Units by the last word of a name. Sweep files rename legend entries by their text, so a unit that
# is added to those of legends breaks such files.
_LEGEND_UNITS = {"dbm": "dBm", "db": "dB", "m": "m", "wavelengths": "λ", "wavelengths2": "λ²"}
_LEGEND_UNITS |= {"ghz": "GHz", "mhz": "MHz", "hz": "Hz"}
_AXIS_UNITS = _LEGEND_UNITS | {"khz": "kHz", "mw": "mW", "mm": "mm", "deg": "degrees", "rad": "rad"}
_AXIS_UNITS |= {"ns": "ns", "us": "µs", "ms": "ms", "s": "s"}
_DESCRIBED_UNITS = {"in bit/s/Hz": "bit/s/Hz", "Radians": "rad", ", linear": "linear"}


def _name_and_unit(setting: str, units: Mapping[str, str]) -> tuple[str, str]:
    words = setting.partition(".")[2].split("_")
    unit = units[words.pop()] if words[1:] and words[-1] in units else ""
    return " ".join(_CAPITALS.get(word, word) for word in words), unit


def axis_label(axis: str) -> str:
    """Return an axis's label. A setting's unit comes from its name, or else its description."""
    if axis in _LABELS or not is_setting(axis):
        return _LABELS.get(axis, axis)
    name, unit = _name_and_unit(axis, _AXIS_UNITS)
    description = (SETTINGS[axis].description or "") if axis in SETTINGS else ""
    unit = unit or next((u for words, u in _DESCRIBED_UNITS.items() if words in description), "")
    return name[0].upper() + name[1:] + (f" ({unit})" if unit else "")


def x_axis_label(sweep: Sweep) -> str:
    return "Solving time per drop (s)" if sweep.shows_seconds else axis_label(sweep.x)


def case_name(axis: str, label: str) -> str:
    """Return a value of an axis as a legend shows it, such as "K = 2"."""
    if not is_setting(axis):
        return label
    name, unit = _name_and_unit(axis, _LEGEND_UNITS)
    return f"{_SYMBOLS.get(axis, name)} = {label} {unit}".strip()
