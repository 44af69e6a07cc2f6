"""The names of settings as figures show them, in words and with their units."""

from collections.abc import Mapping

from torchfsim.config import SETTINGS, is_setting
from torchfsim.studies.sweeps.grid import ITERATION, Sweep

_LABELS = {ITERATION: "Iteration", "system.power_dbm": "Transmit power (dBm)"}
_SYMBOLS = {"system.users": "K", "system.antennas": "M", "surface.layers": "L"}
_CAPITALS = {"sinr": "SINR", "nmse": "NMSE", "csi": "CSI", "sdp": "SDP", "rician": "Rician"}
# Units by the last word of a name. Add new ones only to ``_AXIS_UNITS``: sweep files rename legend
# entries by their text, so a new unit in the legends would break such files.
_LEGEND_UNITS = {"dbm": "dBm", "db": "dB", "m": "m", "wavelengths": "λ", "wavelengths2": "λ²"}
_LEGEND_UNITS |= {"ghz": "GHz", "mhz": "MHz", "hz": "Hz"}
_AXIS_UNITS = _LEGEND_UNITS | {"khz": "kHz", "mw": "mW", "mm": "mm", "deg": "degrees", "rad": "rad"}
_AXIS_UNITS |= {"ns": "ns", "us": "µs", "ms": "ms", "s": "s"}
# Units by a phrase in the setting's description
_DESCRIBED_UNITS = {"in bit/s/Hz": "bit/s/Hz", "Radians": "rad", ", linear": "linear"}


def _name_and_unit(setting: str, units: Mapping[str, str]) -> tuple[str, str]:
    """Split a key such as "system.bandwidth_mhz" into ("bandwidth", "MHz"). The unit may be ""."""
    _, _, key = setting.partition(".")
    words = key.split("_")
    unit = ""
    if len(words) > 1 and words[-1] in units:
        unit = units[words.pop()]
    return " ".join(_CAPITALS.get(word, word) for word in words), unit


def _described_unit(setting: str) -> str:
    """Return the unit that a setting's description mentions, or ""."""
    description = SETTINGS[setting].description if setting in SETTINGS else None
    for phrase, unit in _DESCRIBED_UNITS.items():
        if description and phrase in description:
            return unit
    return ""


def capitalised(name: str) -> str:
    """Make the first letter a capital. Unlike ``str.capitalize``, this keeps "dBm" as it is."""
    return name[0].upper() + name[1:]


def axis_label(axis: str) -> str:
    """Return an axis's label. A setting's unit comes from its name, or else its description."""
    if axis in _LABELS or not is_setting(axis):
        return _LABELS.get(axis, axis)
    name, unit = _name_and_unit(axis, _AXIS_UNITS)
    unit = unit or _described_unit(axis)
    return capitalised(f"{name} ({unit})" if unit else name)


def x_axis_label(sweep: Sweep) -> str:
    return "Solving time per drop (s)" if sweep.shows_seconds else axis_label(sweep.x)


def case_name(axis: str, label: str) -> str:
    """Return a value of an axis as a legend shows it, such as "K = 2"."""
    if not is_setting(axis):
        return label
    name, unit = _name_and_unit(axis, _LEGEND_UNITS)
    return f"{_SYMBOLS.get(axis, name)} = {label} {unit}".strip()
