"""Checking, escaping and wrapping a user's text for Matplotlib.

A *formula* is the maths between two $. Widths are in inches, and the sizes of fonts in points.
"""

import re
from collections.abc import Iterable

from matplotlib.cbook import is_math_text
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path

from torchfsim.errors import InputError, warn
from torchfsim.studies.plots.style import FONTS, POINTS_PER_INCH, TEXT_POINTS, styled

_MOST_LINES = 6  # of one title, label or legend entry
_DOLLAR = re.compile(r"(?<!\\)\$")  # one that opens or closes a formula
_FORMULA = r"\$(?:\\.|[^$\\])*\$"
_PIECE = re.compile(rf"\\\$|{_FORMULA}|.")  # what no line break may split
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Replace control characters by spaces, apart from line breaks."""
    return _CONTROL.sub(" ", text)


def text_width(text: str, size: float) -> float:
    """Return the width of the longest line of typeset ``text``, in a font of that ``size``."""
    font = FontProperties(size=size)
    widest = 0.0
    for line in filter(None, text.split("\n")):
        is_maths = is_math_text(line)
        shown = line if is_maths else line.replace(r"\$", "$")
        width, _, _ = text_to_path.get_text_width_height_descent(shown, font, is_maths)
        widest = max(widest, width)
    return widest / POINTS_PER_INCH


def check_maths(text: str) -> None:
    """Refuse ``text`` if Matplotlib cannot read the formulas between its pairs of $."""

    def error_for(reason: str) -> InputError:
        one_line = printable(" ".join(text.splitlines()))
        return InputError(f"bad maths in '{one_line}': {reason}")

    formulas = _DOLLAR.split(text)[1:-1:2]
    # In double quotes, the \b of \beta and the \t of \theta become control characters.
    if any(re.search(r"[\a-\r]", formula) for formula in formulas):
        raise error_for(
            "a backslash was read as an escape; use single quotes in TOML, or r'...' in Python"
        )
    for line in printable(text).split("\n"):
        if len(_DOLLAR.findall(line)) % 2:
            raise error_for(r"a $ is not closed; write \$ for a dollar sign")
        try:
            with styled():
                text_width(line, TEXT_POINTS)
        except (ValueError, RecursionError) as error:
            raise error_for(_reason(error)) from None


def _reason(error: Exception) -> str:
    """Return the parser's message, unless it only lists the whole grammar."""
    pattern = r"Exception: ((?:Unknown|Double|Expected \\).*?)(, found .*)? +\(at"
    message = re.search(pattern, str(error))
    return message[1] if message else "Matplotlib cannot read it; check each brace, ^ and _"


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
    """Break one line into several, at spaces where it can and never inside a formula."""
    if text_width(text, size) <= width:
        return [text]
    space_width = size / 4 / POINTS_PER_INCH  # a quarter of an em
    lines: list[str] = []
    line: list[str] = []  # its letters and formulas
    line_width = 0.0
    for piece in _PIECE.findall(text):
        piece_width = space_width if piece == " " else text_width(piece, size)
        if line and piece != " " and line_width + piece_width > width:
            cut = _after_last_space(line)
            lines.append("".join(line[:cut]).rstrip())
            line = line[cut:]
            line_width = text_width("".join(line), size)
        if piece_width > width:
            warn(f"{piece} is wider than its place in the figure; split it, or set a larger width")
        line.append(piece)
        line_width += piece_width
    return [*lines, "".join(line)]


def _after_last_space(pieces: list[str]) -> int:
    """Return the index that follows the last space, or the end if there is none."""
    if " " not in pieces:
        return len(pieces)
    return len(pieces) - pieces[::-1].index(" ")


def warn_of_missing_letters(texts: Iterable[str]) -> None:
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in FONTS]

    def has_glyph(letter: str) -> bool:
        return any(font.get_char_index(ord(letter)) for font in fonts)

    letters = sorted(set("".join(texts)))
    missing = [letter for letter in letters if letter.isprintable() and not has_glyph(letter)]
    if missing:
        warn(f"the figure's fonts lack {' '.join(missing[:10])}, so it shows boxes instead")
