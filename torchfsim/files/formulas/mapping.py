"""The roles that a file's variables can have, and the ``--map`` that assigns them.

A *role* is one of torchfsim's arrays, such as ``feed`` or ``direct``. A *source* is the variable
that supplies it, with any transpose or conjugate. The map ``feed=G,user_channel=Hr^H`` gives two
roles their sources. Axes are written as letters: B drops, F subcarriers, K users, R a user's
antennas, M base-station antennas, N atoms, L layers, E listeners, and P and Q paths.

The feed is the channel from the antennas to the first layer, and listeners are receivers that are
not served. A *formula*, such as ``Hd' + Hr' * Theta * G``, is the other way to give sources. A
*mark* is a suffix that transposes or conjugates: ``^H``, ``^T``, ``^*``, ``'`` or ``.'``.
"""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

from torchfsim.errors import InputError, suggestion
from torchfsim.model.scenario.channels import AXES, BY_SUBCARRIER, LISTENER_ARRAY, REAL

# The axes of each role, within one drop and subcarrier
DESIGN_AXES = {"phases": "LN", "positions": "LN3", "precoder": "MK"}
CHANNEL_AXES = AXES
KNOWN_AXES = CHANNEL_AXES | DESIGN_AXES

# Groups of roles
REAL_ARRAYS = (*REAL, "phases", "positions")
LINKS = ("directions", "gains", "user_channel", "feed", "direct")  # from the antennas to the users
FEED_PATHS = ("feed_directions", "feed_gains")
OPTIONAL_PATH_ARRAYS = ("delays", "distances")
LISTENERS = tuple(LISTENER_ARRAY.values())
BANDED = (*BY_SUBCARRIER, "precoder")  # these may have a subcarrier axis F

_SUFFIX = re.compile(r"(.+?)\s*(\^[HhTt*]|\.?')")  # as in Hr^H or Hr.'
_CALL = re.compile(r"(conj|complex)\s*\(\s*(.+?)\s*\)")
_SAFE_IN_A_SHELL = re.compile(r"\w[\w=,:./-]*")


@dataclass(frozen=True)
class Source:
    """A variable in a file, and how the user has said to read it."""

    name: str
    transposed: bool = False  # each drop's matrix
    conjugated: bool = False
    paired: bool = False  # its first or last axis has length 2: the real and imaginary parts
    axes: str | None = None  # the file's own axes, if the user gave them; they settle the order
    # Only in a formula: H{k}(:,b) has the cells ("k",) and the subscripts (":", "b").
    cells: tuple[str, ...] = ()
    subscripts: tuple[str, ...] = ()
    squeezed: bool = False  # it stands in squeeze()

    def transformed(self, transposed: bool, conjugated: bool) -> "Source":
        """Return the source after a further transpose or conjugate. Two of either cancel."""
        return replace(
            self, transposed=self.transposed != transposed, conjugated=self.conjugated != conjugated
        )

    def __str__(self) -> str:
        """Write the source as in a map."""
        text = f"complex({self.name})" if self.paired else self.name
        if self.transposed:
            text += "^H" if self.conjugated else "^T"
        elif self.conjugated:
            text = f"conj({text})"
        return f"{text}:{self.axes}" if self.axes else text

    @property
    def indices(self) -> tuple[str, ...]:
        """All that stands in its braces and brackets in a formula."""
        return self.cells + self.subscripts

    @property
    def has_orientation(self) -> bool:
        """Whether the user has stated a transpose, a conjugate or the axes."""
        return self.transposed or self.conjugated or self.axes is not None


Sources = Mapping[str, Source | None]  # by role; None says to ignore the variable of that name


def optional_axes(role: str) -> str:
    """Return the axes that ``role`` may add: B (drops), F (subcarriers), R (a user's rows)."""
    axes = "B"
    if role in BANDED:
        axes += "F"
    if "K" in KNOWN_AXES[role] and role != "weights":  # a user has one weight for all its rows
        axes += "R"
    return axes


def mapped_links(sources: Sources) -> list[str]:
    """Return the roles of the channel's links that a map names."""
    return [role for role in LINKS if sources.get(role)]


def flags(settings: Mapping[str, object]) -> str:
    """Format dotted settings as flags, quoted where a shell would change them."""
    return " ".join(_flag(key, str(value)) for key, value in settings.items())


def _flag(key: str, value: str) -> str:
    if key.startswith("run."):  # these have short forms, such as --drop-axis
        key = key.removeprefix("run.").replace("_", "-")
    if _SAFE_IN_A_SHELL.fullmatch(value):
        return f"--{key} {value}"
    one_line = " ".join(value.split())
    return f'--{key} "{one_line}"'


def map_flag(sources: Sources) -> str:
    return flags({"run.map": map_text(sources)})


def map_text(sources: Sources) -> str:
    """Write ``sources`` as a map. A variable that has its role's name needs no entry."""
    needed = {role: source for role, source in sources.items() if source != Source(role)}
    return ",".join(f"{role}={source or ''}" for role, source in needed.items())


def parse_map(text: str, present: Container[str] = ()) -> dict[str, Source | None]:
    """Parse a map such as ``feed=G,user_channel=Hr^H``.

    The names in ``present`` are the file's. They are taken literally, even if they end in a mark.
    """
    sources: dict[str, Source | None] = {}
    for part in text.split(","):
        item = part.strip().strip('"')
        if not item:
            continue
        role, source = _parse_item(item, present)
        if role in sources:
            raise InputError(f"--map names {role} twice")
        sources[role] = source
    return sources


def _parse_item(item: str, present: Container[str]) -> tuple[str, Source | None]:
    """Parse ``role=variable``, ``role=variable:axes`` or ``role=`` into the role and its source."""
    role, equals, target = _partition(item, "=")
    variable, _, axes = _partition(target, ":")
    if role not in KNOWN_AXES and variable in KNOWN_AXES:
        raise InputError(f"--map {item}: our name comes first, as in {variable}={role}")
    if not equals or (axes and not variable) or role not in KNOWN_AXES:
        hint = suggestion(role, KNOWN_AXES) if equals else ""
        raise InputError(
            f"--map {item}: write NAME=THEIRS, with NAME one of {', '.join(KNOWN_AXES)}{hint}"
        )
    if not variable:
        return role, None

    axes = axes.upper()
    needed = KNOWN_AXES[role]
    optional = optional_axes(role)
    expected = set(needed) | (set(optional) & set(axes))
    if axes and sorted(axes) != sorted(expected):
        rule = f"{needed} in any order, with or without {', '.join(optional)}"
        raise InputError(f"--map {item}: the axes must be {rule}")
    source = _parse_source(variable, present)
    if source.transposed and len(needed) > 2:
        # The hint reverses all axes, the drops included, as a transpose of the whole array would.
        raise InputError(
            f"--map {item}: {role} is no matrix; give its axes, as in :{needed[::-1]}B"
        )
    return role, replace(source, axes=axes or None)


def _partition(text: str, separator: str) -> tuple[str, str, str]:
    """Split like ``str.partition``, and remove the spaces round both parts."""
    before, separator, after = text.partition(separator)
    return before.strip(), separator, after.strip()


def _parse_source(text: str, present: Container[str]) -> Source:
    """Parse a variable's name with any marks or calls round it, as in ``conj(Hr)^T``."""
    if text in present:
        return Source(text)
    if suffixed := _SUFFIX.fullmatch(text):
        source = _parse_source(suffixed[1], present)
        mark = suffixed[2].upper()
        return source.transformed(transposed=mark != "^*", conjugated=mark in ("^H", "'", "^*"))
    if call := _CALL.fullmatch(text):
        function, argument = call.groups()
        source = _parse_source(argument, present)
        if function == "complex":
            return replace(source, paired=True)
        return source.transformed(transposed=False, conjugated=True)
    return Source(text)
