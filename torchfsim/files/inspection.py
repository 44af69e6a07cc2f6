"""``torchfsim inspect``: what a file holds, and settings that would load it."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchfsim.config import Config
from torchfsim.errors import FsimWarning, InputError
from torchfsim.files.advice import Layout
from torchfsim.files.axes import FIRST, LAST, Array, Fit, Places, readings
from torchfsim.files.channel_files import load_channels
from torchfsim.files.exports import EXPORT_MARK
from torchfsim.files.mapping import CHANNEL_AXES, KNOWN_AXES, REAL_ARRAYS, Source, Sources, spelled
from torchfsim.files.variables import MAX_ELEMENTS, Variable
from torchfsim.files.workspace import Paths, Workspace
from torchfsim.model.validation import PLAUSIBLE_SNR_DB, median_snr_db

# What papers and their code call each link: B base station, R or I the surface, U the users.
_USUAL = {
    "user_channel": r"h_?(r|2|ru|iu|su)|g_?(r|2)|.*(ris|irs)_?(to_?|2)?u\w*",
    "feed": r"g|f|g_?(1|t)|h_?(1|t|br|bi|bs_?r\w*|ar|ai)|.*(bs|ap|tx)_?(to_?)?(ris|irs)\w*",
    "direct": r"h_?(d|0|bu|au|dir\w*)|.*direct\w*|.*(bs|ap|tx)_?(to_?)?(ue|user)\w*",
    "weights": r"omega|weight\w*|priorit\w*",
    "gains": r"gain\w*",
    "directions": r"dir(ection)?s?",
}
_BY_SHAPE = ("user_channel", "feed", "direct")  # the others are taken only if their names fit
_CANDIDATES = 5


@dataclass(frozen=True)
class Proposal:
    settings: dict[str, Any]  # dotted, without the files and the map
    sources: Sources
    guesses: list[str]


def variable_rows(paths: Paths) -> list[list[str]]:
    """Each variable's name, shape, type and mean power in dB, or its value if it has one."""
    with Workspace(paths) as files:
        return [
            [name, " × ".join(map(str, variable.shape)), variable.kind, _level(files, name)]
            for name, variable in files.variables().items()
        ]


def _level(files: Workspace, name: str) -> str:
    try:
        values = files.read(name)
    except InputError as error:
        return "damaged" if "damaged" in str(error) else ""
    if values.size == 1:
        return f"= {values.item():g}"
    sizes = np.abs(values[np.isfinite(values)])
    note = ", not all finite" * (sizes.size < values.size)
    if not sizes.any():
        return ("zero" if sizes.size else "") + note
    peak = sizes.max()
    return f"{20 * math.log10(peak) + 10 * math.log10(np.mean((sizes / peak) ** 2)):.1f} dB{note}"


def _name_score(ours: str, name: str) -> int:
    last = re.split(r"[./]", name)[-1].lower()
    if last in KNOWN_AXES:
        return 20 if last == ours else -100
    fitting = [role for role, usual in _USUAL.items() if re.fullmatch(usual, last)]
    return 6 if ours in fitting else -6 if fitting else 0


def _assignments(
    roles: list[str],
    variables: Mapping[str, Variable],
    known: Mapping[str, int],
    places: Places,
) -> Iterator[tuple[float, list[Array], Fit]]:
    """Every way to give variables to ``roles``, with how much speaks for it."""
    if not roles:
        yield 0, [], []
        return
    ours, *rest = roles
    yield from _assignments(rest, variables, known, places)
    scores = {name: _name_score(ours, name) + 2 * v.is_complex for name, v in variables.items()}
    least = 1 if ours in _BY_SHAPE else 6
    for name in sorted(scores, key=scores.__getitem__, reverse=True)[:_CANDIDATES]:
        if scores[name] < least:
            break
        others = {key: value for key, value in variables.items() if key != name}
        forms = [Array(ours, Source(name), variables[name])]
        if forms[0].pair_axis is not None and ours not in REAL_ARRAYS:
            forms.append(forms[0].read_as(paired=True))
        for array in forms + [form.flipped() for form in forms if len(form.axes) == 2]:
            for reading in readings(array, known, places):
                literal = len(array.shape) - (array.shape[-1:] == (1,)) <= len(reading.order)
                ones = sum(reading.sizes[axis] == 1 for axis in reading.order) - array.shape.count(
                    1
                )
                score = 8.0 + scores[name] + literal - 3 * max(ones, 0)
                score += array.source.paired - 0.5 * array.source.transposed
                for more, arrays, fit in _assignments(rest, others, reading.sizes, places):
                    yield score + more, [array, *arrays], [reading, *fit]


def _best_assignment(files: Workspace) -> tuple[list[Array], Fit]:
    variables = {
        name: variable
        for name, variable in files.variables().items()
        if variable.load and 1 < math.prod(variable.shape) <= MAX_ELEMENTS
    }
    best: tuple[float, list[Array], Fit] = (-math.inf, [], [])
    for places in (FIRST, LAST):
        for score, arrays, fit in _assignments(list(CHANNEL_AXES), variables, {"3": 3}, places):
            roles = {array.ours for array in arrays}
            waves, surface = len(roles & {"directions", "gains"}), roles & {"gains", "user_channel"}
            if waves == 1 or not (surface or ("direct" in roles and "feed" not in roles)):
                continue
            sizes = fit[-1].sizes
            score += 2 * ((places == LAST) == files.from_matlab)
            score += 4 * (sizes.get("N", math.inf) > max(sizes["K"], sizes.get("M", 1)))
            score -= 10 * (sizes["K"] > 128 or sizes.get("M", 1) > 256 or sizes.get("N", 1) > 4096)
            best = max(best, (score, arrays, fit), key=lambda entry: entry[0])
    if not best[1]:
        raise InputError(f"{files} holds no arrays that fit together as channels")
    return best[1:]


def propose(paths: Paths) -> Proposal:
    """Settings and a map that load the files, and what had to be guessed for them."""
    with Workspace(paths) as files:
        if EXPORT_MARK in files:
            return Proposal({}, {}, ["It is an export: the run's config.toml has its settings."])
        arrays, fit = _best_assignment(files)
        sizes, guesses = dict(fit[-1].sizes), []
        taken = {array.source.name for array in arrays} | {array.ours for array in arrays}
        ignored = {name: None for name in CHANNEL_AXES if name in files and name not in taken}
    roles = {array.ours: array for array in arrays}
    if "user_channel" not in roles and "gains" not in roles:
        ignored["user_channel"] = None
    users = roles.get("user_channel")
    if users and users.source.transposed and "direct" in roles and sizes["K"] == sizes["M"]:
        at = arrays.index(roles["direct"])  # square, so its users lie as those of user_channel do
        arrays[at] = arrays[at].flipped()
        fit[at] = replace(fit[at], order=fit[at].order.replace("KM", "MK"))
    for array, reading in zip(arrays, fit, strict=True):
        if array.source != Source(array.ours):
            guesses.append(f"'{array.source.name}' is {array.ours}, with the axes {reading}.")
    if any(array.source.conjugated for array in arrays):
        guesses.append(
            "^H: your formula has conjugate transposes, as in Hd' + Hr'·Θ·G. If not, ^T."
        )
    settings = _scenario(sizes, set(roles), guesses)
    known = {axis: size for axis, size in sizes.items() if axis in "KMN3"}
    sources = Layout(arrays, known, "auto", ignored).settled(arrays, fit)
    return Proposal(settings | _powers(settings, sources, paths, guesses), sources, guesses)


def _scenario(sizes: Mapping[str, int], roles: set[str], guesses: list[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {"system.users": sizes["K"]}
    if "M" in sizes:
        settings["system.antennas"] = sizes["M"]
    else:
        guesses.append("The file has no feed, so the antennas and the stack are the defaults.")
    if "feed" in roles:
        settings["surface.layers"] = 1
        guesses.append("One layer, as in an RIS.")
    if atoms := sizes.get("N"):
        rows = max(n for n in range(1, math.isqrt(atoms) + 1) if atoms % n == 0)
        settings |= {"surface.columns": atoms // rows, "surface.rows": rows}
        settings |= {"surface.mobility": "fixed", "surface.layout": "compact"}
        default = Config()
        pitch = default.surface.min_spacing_wavelengths * default.system.wavelength_m
        for side, count in (("surface.width_m", atoms // rows), ("surface.height_m", rows)):
            if count * pitch > default.surface.width_m:
                settings[side] = math.ceil(100 * count * pitch) / 100
        if "feed" not in roles:
            guesses.append(f"The {atoms} atoms are a compact grid of {atoms // rows} × {rows}.")
    return settings | {"solver.method": "joint"}


def _powers(
    settings: dict[str, Any], sources: Sources, paths: Paths, guesses: list[str]
) -> dict[str, float]:
    """Loading the channels also proves that the proposal works."""
    config = Config(**settings, run={"map": spelled(sources)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FsimWarning)
        snr = median_snr_db(config, load_channels(config, paths))
    power, noise = config.system.power_dbm, config.system.noise_dbm
    if snr > PLAUSIBLE_SNR_DB[1] - 20:  # the channels seem to be divided by the noise already
        snr, noise = snr - (power - noise), power
    guesses.append(f"The powers, which give a median SNR of {snr:.0f} dB. Set your own.")
    return {"system.power_dbm": power, "system.noise_dbm": noise}
