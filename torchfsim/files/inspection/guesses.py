"""Guess how to read a file when the user has given neither a formula nor a map.

Each guess is a set of settings, such as ``{"run.formula": "Hd' + Hr' * Theta * G"}``. ``given`` are
the user's own settings. A *fit* says what each axis of each variable counts, and an *operand* is an
expression that could be one *link* (one of the three matrices) of H = direct + users · Θ · feed.

A *formula* writes H in the file's names. A *map*, such as ``feed=G``, names the variable for each
*role*, which is one of torchfsim's arrays. A variable has a *standard name* if it is named after
its role. There are K users, M antennas, N atoms and F subcarriers, and drops are channel draws.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from torchfsim.errors import InputError
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formulas import mapping
from torchfsim.files.formulas.axes import Array, Fit
from torchfsim.files.formulas.mapping import OPTIONAL_PATH_ARRAYS, Source, map_text
from torchfsim.files.formulas.sizes import Settings
from torchfsim.files.inspection.implied_settings import known_sizes, reader_for

_USUAL_NAMES = ("Hd", "Hr", "G")  # of the direct link, the users' channel and the feed
_NEVER_OPERANDS = (*mapping.DESIGN_AXES, *mapping.LISTENERS, *mapping.FEED_PATHS)
_USERS_ALONE = "weights=,listener_channel=,listener_direct="  # a map that ignores these roles
_MOST_OPERANDS = 8  # the largest are tried, since the formulas grow with the cube of their number
_LAST_REAL = re.compile("re(al)?(?!.*re)", re.IGNORECASE)


def by_names(files: Workspace, given: Mapping[str, Any]) -> list[Settings]:
    """Return settings for each struct or group with the standard names, or with Hd, Hr and G."""
    groups = _variables_by_group(files)
    sources = mapping.parse_map(given.get("run.map", ""), files)
    operands = _operands(files)
    unmapped = [role for role in mapping.CHANNEL_AXES if role not in sources]
    guesses: list[Settings] = []
    for prefix, names in groups.items():
        standard = {role: Source(names[role]) for role in unmapped if role in names}
        if prefix:
            standard = _without_unrelated(files, given, standard)
        direct, users, feed = [names.get(name, "") for name in _USUAL_NAMES]

        # A missing link may be another complex array under an unknown name. So a guess may lack
        # the direct link, or the surface, only if no other operand is left over.
        only_direct = "direct" in standard and operands.keys() <= {standard["direct"].name}
        if "user_channel" in standard or "gains" in standard or only_direct:
            guess = _map_guess(files, given, map_text({**standard, **sources}))
            if not prefix:  # the file's top level wins over its groups
                return [guess]
            guesses.append(guess)
        elif users and feed and (direct or operands.keys() <= {direct, users, feed}):
            guesses += _usual_formulas(files, given, direct, users, feed)
    return guesses


def _variables_by_group(files: Workspace) -> dict[str, dict[str, str]]:
    """Return the full names by prefix and last name, as in ``{"data.": {"G": "data.G"}}``."""
    groups: dict[str, dict[str, str]] = {}
    for name in files.variables():
        last = re.split("[./]", name)[-1]
        groups.setdefault(name.removesuffix(last), {})[last] = name
    return groups


def _without_unrelated(
    files: Workspace, given: Mapping[str, Any], sources: dict[str, Source]
) -> dict[str, Source]:
    """Remove a struct's ``delays`` and ``distances`` from ``sources`` unless they fit its paths."""
    kept = {role: source for role, source in sources.items() if role not in OPTIONAL_PATH_ARRAYS}
    for role in OPTIONAL_PATH_ARRAYS:
        if role in sources and "directions" in sources:
            with contextlib.suppress(InputError):
                reader = reader_for(files, {**given, "run.map": map_text(kept)})
                if reader.with_path_array(role, sources[role]):
                    kept[role] = sources[role]
    return kept


def _map_guess(files: Workspace, given: Mapping[str, Any], text: str) -> Settings:
    """Return the settings for the map ``text`` of standard names.

    If the shapes fit both ways, such arrays have their drops first. That does not hold in MATLAB,
    nor with a band, where the first axis may count subcarriers.
    """
    guess = {"run.map": text} if text else {}
    has_band = known_sizes(given)["F"] > 1
    if "run.drop_axis" in given or files.from_matlab or has_band:
        return guess
    candidates = reader_for(files, {**given, **guess}).fits()
    if len(candidates) > 1 and any(fit[0].place == "first" for fit in candidates):
        guess["run.drop_axis"] = "first"
    return guess


def _usual_formulas(
    files: Workspace, given: Mapping[str, Any], direct: str, users: str, feed: str
) -> list[Settings]:
    """Return the formula with the users as columns or as rows, whichever fits more exactly."""
    squeezed = {}  # for each formula, how many arrays lack an axis of length 1
    for mark in ("'", ""):  # with and without MATLAB's conjugate transpose
        formula = _formula(files, direct + mark if direct else "", users + mark, feed)
        if candidates := _fits(files, given, formula):
            squeezed[formula] = min(fit.count_squeezed() for fit in candidates)
    fewest = min(squeezed.values(), default=0)
    return [{"run.formula": formula} for formula, count in squeezed.items() if count == fewest]


def by_shapes(files: Workspace, given: Mapping[str, Any]) -> list[Settings]:
    """Return the formulas that fit, except those that use a subset of another's variables."""
    operands = dict(itertools.islice(_operands(files).items(), _MOST_OPERANDS))

    def completions(chosen: dict[str, str], used: set[str]) -> Iterator[tuple[str, set[str]]]:
        """Yield (formula, its variables) for each way to fill the links not yet ``chosen``.

        ``chosen`` has an operand for each link so far, or "" for a link that is left out.
        """
        if chosen.get("feed") and not chosen["users"]:
            return
        formula = _formula(files, **chosen)
        if formula and not _fits(files, given, formula):
            return
        link = next((link for link in ("users", "feed", "direct") if link not in chosen), None)
        if link is None:
            if formula:
                yield formula, used
            return
        yield from completions(chosen | {link: ""}, used)
        for operand, names in operands.items():
            if names.isdisjoint(used):
                yield from completions(chosen | {link: operand}, used | names)
                yield from completions(chosen | {link: f"{operand}'"}, used | names)

    formulas = list(completions({}, set()))
    all_used = {frozenset(used) for _, used in formulas}
    return [
        {"run.formula": formula}
        for formula, used in formulas
        if not any(used < other for other in all_used)
    ]


def _formula(files: Workspace, direct: str = "", users: str = "", feed: str = "") -> str:
    """Write ``direct + users * Theta * feed``, without the links that are ""."""
    summands = [direct] if direct else []
    if users:
        phases = "diag(Theta)" if "Theta" in files else "Theta"
        summands.append(f"{users} * {phases} * {feed}" if feed else f"{users} * {phases}")
    return " + ".join(summands)


def _fits(files: Workspace, given: Mapping[str, Any], formula: str) -> list[Fit]:
    """Return the fits of the users' channel under ``formula``, ignoring weights and listeners."""
    settings = {**given, "run.formula": formula, "run.map": _USERS_ALONE}
    try:
        return reader_for(files, settings).resolver.possible_fits()
    except InputError:
        return []


def _operands(files: Workspace) -> dict[str, set[str]]:
    """Return the operands, largest first, each with the variables that it uses.

    They are the complex arrays, however stored. Only a file that has none offers its real ones.
    """
    variables = {
        name: variable
        for name, variable in files.variables().items()
        if variable.load and math.prod(variable.shape) > 1 and not variable.cell_sizes
        if name not in _NEVER_OPERANDS
    }
    names = sorted(variables, key=lambda name: -math.prod(variables[name].shape))
    operands = {}
    for name in names:
        variable = variables[name]
        may_hold_pairs = Array("", Source(name), variable).pair_axis is not None
        if variable.is_complex:
            operands[name] = {name}
        elif imaginary := _imaginary_part(name, names):
            operands[f"({name} + 1i * {imaginary})"] = {name, imaginary}
        elif len(variable.shape) > 2 and may_hold_pairs:
            operands[f"complex({name})"] = {name}
    return operands or {name: {name} for name in names}


def _imaginary_part(name: str, names: list[str]) -> str | None:
    """Return the one of ``names`` that is to ``name`` as H_im to H_re, or HImag to HReal."""
    partner = _LAST_REAL.sub(lambda match: "imag" if match[1] else "im", name).lower()
    if partner == name.lower():
        return None
    return next((other for other in names if other.lower() == partner), None)


def listing_order(arrays: list[Array], fit: Fit) -> tuple[int, ...]:
    """Return a sort key that lists likelier fits first. The user still has to choose."""
    roles = {array.role for array in arrays}
    lacks_feed = "user_channel" in roles and "feed" not in roles
    is_overloaded = fit.size("K") > fit.size("M")  # more users than antennas
    return lacks_feed, -len(arrays), fit.count_squeezed(), -fit.size("N"), is_overloaded
