"""Guess how to read a file when the user has given neither a formula nor a map."""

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
from torchfsim.files.formulas.resolver import Settings
from torchfsim.files.inspection.implied_settings import known_sizes, reader_for

_USUAL = ("Hd", "Hr", "G")
_USERS_ALONE = "weights=,listener_channel=,listener_direct="
_MOST_OPERANDS = 8  # the largest are tried


def _formula(direct: str, users: str, feed: str, files: Workspace) -> str:
    phases = "diag(Theta)" if "Theta" in files else "Theta"
    cascade = " * ".join(filter(None, [users, phases, feed])) if users else ""
    return " + ".join(filter(None, [direct, cascade]))


def _fits(files: Workspace, settings: Mapping[str, Any]) -> list[Fit]:
    """Return the fits of the users' channel, ignoring weights and listeners."""
    try:
        return reader_for(files, {**settings, "run.map": _USERS_ALONE}).resolver.possible_fits()
    except InputError:
        return []


def _operands(files: Workspace) -> dict[str, set[str]]:
    """Map each expression that could be a link to the variables that it uses."""
    arrays = {
        name: variable
        for name, variable in files.variables().items()
        if variable.load and math.prod(variable.shape) > 1 and not variable.cell_sizes
        if name not in (*mapping.DESIGN_AXES, *mapping.LISTENERS, *mapping.FEED_PATHS)
    }
    names = sorted(arrays, key=lambda name: -math.prod(arrays[name].shape))
    found = {}
    for name in names:
        other = re.sub("(?i)re(al)?(?!.*re)", lambda re_: "imag" if re_[1] else "im", name).lower()
        imaginary = [n for n in names if n.lower() == other != name.lower()]
        if arrays[name].is_complex:
            found[name] = {name}
        elif imaginary:
            found[f"({name} + 1i * {imaginary[0]})"] = {name, imaginary[0]}
        elif arrays[name].shape[2:] and Array("", Source(name), arrays[name]).pair_axis is not None:
            found[f"complex({name})"] = {name}
    return found or {name: {name} for name in names}


def _without_unrelated(
    files: Workspace, given: Mapping[str, Any], mapped: dict[str, Source]
) -> dict[str, Source]:
    """Remove a struct's ``delays`` and ``distances`` from ``mapped`` unless they fit its paths."""
    kept = {name: source for name, source in mapped.items() if name not in OPTIONAL_PATH_ARRAYS}
    for name in OPTIONAL_PATH_ARRAYS if "directions" in mapped else ():
        if name in mapped:
            with contextlib.suppress(InputError):
                reader = reader_for(files, {**given, "run.map": map_text(kept)})
                if reader.with_path_array(name, mapped[name]):
                    kept[name] = mapped[name]
    return kept


def by_names(files: Workspace, given: Mapping[str, Any]) -> list[Settings]:
    """Return settings for each struct or group with the standard names, or with Hd, Hr and G."""
    groups: dict[str, dict[str, str]] = {}
    for name in files.variables():
        last = re.split("[./]", name)[-1]
        groups.setdefault(name.removesuffix(last), {})[last] = name
    sources, operands = mapping.parse_map(given.get("run.map", ""), files), _operands(files)
    unmapped = [role for role in mapping.CHANNEL_AXES if role not in sources]
    found: list[Settings] = []
    for prefix, names in groups.items():
        mapped = {n: Source(names[n]) for n in unmapped if n in names}
        mapped = _without_unrelated(files, given, mapped) if prefix else mapped
        direct, users, feed = usual = [names.get(name, "") for name in _USUAL]
        # Beside other complex arrays, a link that is missing may only have another name.
        only_direct = "direct" in mapped and operands.keys() <= {mapped["direct"].name}
        if mapped.keys() & {"user_channel", "gains"} or only_direct:
            option = {"run.map": text} if (text := map_text({**mapped, **sources})) else {}
            narrow = known_sizes(given)["F"] == 1  # else the first axis may count subcarriers
            if "run.drop_axis" not in given and not files.from_matlab and narrow:
                # If the shapes fit both ways, our arrays have their drops first, outside MATLAB.
                every = reader_for(files, {**given, **option}).fits()
                if every[1:] and any(fit[0].place == "first" for fit in every):
                    option["run.drop_axis"] = "first"
            if not prefix:
                return [option]
            found.append(option)
        elif users and feed and (direct or operands.keys() <= set(usual)):
            # The users are columns in both, or rows: whichever fits more exactly.
            texts = [_formula(direct and direct + m, users + m, feed, files) for m in ("'", "")]
            squeezed = {
                text: min(fit.count_squeezed() for fit in every)
                for text in texts
                if (every := _fits(files, {**given, "run.formula": text}))
            }
            fewest = min(squeezed.values(), default=0)
            found += [{"run.formula": text} for text, n in squeezed.items() if n == fewest]
    return found


def by_shapes(files: Workspace, given: Mapping[str, Any]) -> list[Settings]:
    """Return the formulas that fit, except those that use a subset of another's variables."""
    operands = dict(itertools.islice(_operands(files).items(), _MOST_OPERANDS))

    def extend(links: tuple[str, ...], used: set[str]) -> Iterator[tuple[str, set[str]]]:
        """Yield the formulas that complete ``links``: (users, feed, direct), "" if absent."""
        users, feed, direct = (*links, "", "", "")[:3]
        text = _formula(direct, users, feed, files)
        if (feed and not users) or (text and not _fits(files, {**given, "run.formula": text})):
            return
        if len(links) == 3:
            yield from [(text, used)] if text else []
            return
        yield from extend((*links, ""), used)
        for (operand, names), mark in itertools.product(operands.items(), ("", "'")):
            if not names & used:
                yield from extend((*links, operand + mark), used | names)

    options = list(extend((), set()))
    sets = {frozenset(used) for _, used in options}
    return [{"run.formula": t} for t, used in options if not any(used < each for each in sets)]


def listing_order(arrays: list[Array], fit: Fit) -> tuple[int, ...]:
    """Return a sort key that lists likelier fits first. It never selects one."""
    users, antennas, atoms = (fit.size(axis) for axis in "KMN")
    roles = {array.role for array in arrays}
    unfed = "user_channel" in roles and "feed" not in roles
    return unfed, -len(arrays), fit.count_squeezed(), -atoms, users > antennas
