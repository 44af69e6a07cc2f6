"""Check, escape and wrap a user's text for Matplotlib."""

import re
from collections.abc import Iterable

from matplotlib.cbook import is_math_text
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path

from torchfsim.errors import InputError, warn
from torchfsim.studies.plots.style import FONTS, styled

_MOST_LINES = 6
_DOLLAR = re.compile(r"(?<!\\)\$")
_FORMULA = r"\$(?:\\.|[^$\\])*\$"
_PIECE = re.compile(rf"\\\$|{_FORMULA}|.")  # what no line break may split
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    return _CONTROL.sub(" ", text)


def text_width(text: str, size: float) -> float:
    """Return the width in inches of typeset ``text`` in a font of ``size`` points."""
    widths = [0.0]
    for line in filter(None, text.split("\n")):
        maths = is_math_text(line)
        shown, font = line if maths else line.replace(r"\$", "$"), FontProperties(size=size)
        widths.append(text_to_path.get_text_width_height_descent(shown, font, maths)[0])
    return max(widths) / 72


def check_maths(text: str) -> None:
    def error_for(reason: str) -> InputError:
        return InputError(f"bad maths in '{printable(' '.join(text.splitlines()))}': {reason}")

    if any(re.search(r"[\a-\r]", formula) for formula in _DOLLAR.split(text)[1:-1:2]):
        raise error_for(
            "a backslash was read as an escape; use single quotes in TOML, or r'...' in Python"
        )
    for line in printable(text).split("\n"):
        if len(_DOLLAR.findall(line)) % 2:
            raise error_for(r"a $ is not closed; write \$ for a dollar sign")
        try:
            with styled():
                text_width(line, 8)
        except (ValueError, RecursionError) as error:
            raise error_for(_reason(error)) from None


def _reason(error: Exception) -> str:
    """Return the parser's message, unless it only lists the whole grammar."""
    pattern = r"Exception: ((?:Unknown|Double|Expected \\).*?)(, found .*)? +\(at"
    found = re.search(pattern, str(error))
    return found[1] if found else "Matplotlib cannot read it; check each brace, ^ and _"


def typeset(text: str, maths: bool, width: float, size: float) -> str:
    """Wrap ``text`` to ``width`` inches. Unless ``maths``, a $ stays a dollar sign."""
    if maths:
        check_maths(text)
    text = printable(text if maths else text.replace("$", r"\$"))
    lines = [line for part in text.split("\n") for line in _wrapped(part, width, size)]
    if len(lines) > _MOST_LINES:
        warn(f"the figure has no room for all of '{lines[0]} …'; shorten it, or set a larger width")
        lines[_MOST_LINES - 1 :] = ["…"]
    return "\n".join(lines)


def _wrapped(text: str, width: float, size: float) -> list[str]:
    if text_width(text, size) <= width:
        return [text]
    lines: list[str] = []
    line: list[str] = []
    used = 0.0
    for piece in _PIECE.findall(text):
        room = text_width(piece, size) if piece != " " else size / 4 / 72
        if line and piece != " " and used + room > width:
            cut = len(line) - line[::-1].index(" ") if " " in line else len(line)
            lines.append("".join(line[:cut]).rstrip())
            line = line[cut:]
            used = text_width("".join(line), size)
        if room > width:
            warn(f"{piece} is wider than its place in the figure; split it, or set a larger width")
        line.append(piece)
        used += room
    return [*lines, "".join(line)]


def warn_of_missing_letters(texts: Iterable[str]) -> None:
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in FONTS]
    letters = sorted({letter for text in texts for letter in text if letter.isprintable()})
    if missing := [c for c in letters if not any(font.get_char_index(ord(c)) for font in fonts)]:
        warn(f"the figure's fonts lack {' '.join(missing[:10])}, so it shows boxes instead")
