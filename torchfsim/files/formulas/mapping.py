"""Parse ``--map``, which gives the variable for each role (``feed``, ``direct``, ...)."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

from torchfsim.errors import InputError, suggestion
from torchfsim.model.scenario.channels import AXES, BY_SUBCARRIER, LISTENER_ARRAY, REAL

DESIGN_AXES = {"phases": "LN", "positions": "LN3", "precoder": "MK"}
CHANNEL_AXES = AXES
KNOWN_AXES = CHANNEL_AXES | DESIGN_AXES
REAL_ARRAYS = (*REAL, "phases", "positions")
LINKS = ("directions", "gains", "user_channel", "feed", "direct")  # from the antennas to the users
FEED_PATHS = ("feed_directions", "feed_gains")
OPTIONAL_PATH_ARRAYS = ("delays", "distances")
LISTENERS = tuple(LISTENER_ARRAY.values())
BANDED = (*BY_SUBCARRIER, "precoder")  # these may have an axis F
_SUFFIX = re.compile(r"(.+?)\s*(\^[HhTt*]|\.?')")
_CALL = re.compile(r"(conj|complex)\s*\(\s*(.+?)\s*\)")


@dataclass(frozen=True)
class Source:
    name: str  # in the file
    transposed: bool = False  # each drop's matrix
    conjugated: bool = False
    paired: bool = False  # real and imaginary parts lie along an outer axis of 2
    axes: str | None = None  # the file's own axes, if the user gave them; they settle the order
    # Only in a formula: H{k}(:,b) has the cells ("k",) and the subscripts (":", "b").
    cells: tuple[str, ...] = ()
    subscripts: tuple[str, ...] = ()
    squeezed: bool = False

    def transformed(self, transposed: bool, conjugated: bool) -> "Source":
        transposed, conjugated = self.transposed != transposed, self.conjugated != conjugated
        return replace(self, transposed=transposed, conjugated=conjugated)

    def __str__(self) -> str:
        text = f"complex({self.name})" if self.paired else self.name
        if self.transposed:
            text += "^H" if self.conjugated else "^T"
        elif self.conjugated:
            text = f"conj({text})"
        return f"{text}:{self.axes}" if self.axes else text

    @property
    def has_orientation(self) -> bool:
        """Whether the user has stated a transpose, a conjugate or the axes."""
        return self.transposed or self.conjugated or self.axes is not None


Sources = Mapping[str, Source | None]  # by role; None ignores a variable


def optional_axes(role: str) -> str:
    """Return the axes that ``role`` may add: B (drops), F (subcarriers), R (a user's rows)."""
    return "B" + "F" * (role in BANDED) + "R" * ("K" in KNOWN_AXES[role] and role != "weights")


def mapped_links(sources: Sources) -> list[str]:
    """Return the roles of the channel's links that a map names."""
    return [role for role in LINKS if sources.get(role)]


def flags(settings: Mapping[str, object]) -> str:
    """Format dotted settings as flags, quoted where a shell would change them."""
    words = []
    for key, value in settings.items():
        plain = re.fullmatch(r"\w[\w=,:./-]*", str(value))
        name = key.removeprefix("run.").replace("_", "-") if key.startswith("run.") else key
        words += [f"--{name}", str(value) if plain else f'"{" ".join(str(value).split())}"']
    return " ".join(words)


def map_flag(sources: Sources) -> str:
    return flags({"run.map": map_text(sources)})


def map_text(sources: Sources) -> str:
    needed = {role: source for role, source in sources.items() if source != Source(role)}
    return ",".join(f"{role}={source or ''}" for role, source in needed.items())


def parse_map(text: str, present: Container[str] = ()) -> dict[str, Source | None]:
    """Parse a map such as ``feed=G,user_channel=Hr^H``. Names in ``present`` are not parsed."""
    sources: dict[str, Source | None] = {}
    for item in filter(None, (part.strip().strip('"') for part in text.split(","))):
        role, equals, target = (part.strip() for part in item.partition("="))
        variable, _, axes = (part.strip() for part in target.partition(":"))
        if role not in KNOWN_AXES and variable in KNOWN_AXES:
            raise InputError(f"--map {item}: our name comes first, as in {variable}={role}")
        if not equals or (axes and not variable) or role not in KNOWN_AXES:
            hint = suggestion(role, KNOWN_AXES) if equals else ""
            raise InputError(
                f"--map {item}: write NAME=THEIRS, with NAME one of {', '.join(KNOWN_AXES)}{hint}"
            )
        needed, optional = KNOWN_AXES[role], optional_axes(role)
        if axes and sorted(axes.upper()) != sorted({*needed, *set(optional) & set(axes.upper())}):
            rule = f"{needed} in any order, with or without {', '.join(optional)}"
            raise InputError(f"--map {item}: the axes must be {rule}")
        source = _parse_source(variable, present) if variable else None
        if source and source.transposed and len(needed) > 2:
            raise InputError(
                f"--map {item}: {role} is no matrix; give its axes, as in :{needed[::-1]}B"
            )
        if role in sources:
            raise InputError(f"--map names {role} twice")
        sources[role] = source and replace(source, axes=axes.upper() or None)
    return sources


def _parse_source(text: str, present: Container[str]) -> Source:
    if text in present:
        return Source(text)
    if found := _SUFFIX.fullmatch(text):
        inner, mark = _parse_source(found[1], present), found[2].upper()
        return inner.transformed(mark != "^*", mark in ("^H", "'", "^*"))
    if found := _CALL.fullmatch(text):
        inner = _parse_source(found[2], present)
        if found[1] == "complex":
            return replace(inner, paired=True)
        return inner.transformed(False, True)
    return Source(text)
