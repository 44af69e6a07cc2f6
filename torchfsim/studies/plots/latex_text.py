"""A user's text as LaTeX that compiles without any package, and prints what was typed.

A *formula* is the maths between two $, written for Matplotlib. Matplotlib knows commands of amsmath
and amssymb, so the LaTeX table that holds the text defines simpler replacements for those.
Matplotlib also has a few commands that LaTeX lacks, which are translated.
"""

import re
import unicodedata

from torchfsim.errors import warn
from torchfsim.studies.plots.latex_symbols import BUILT_IN, MATHS, MATHS_ACCENTS, TEXT, TEXT_ACCENTS

_SPACE = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff]+")
_LETTER = r".[\u0300-\u036f\u20d7]*"  # with its accents
_FORMULA = re.compile(r"\\\$|\$((?:\\.|[^$\\])+)\$")  # or a dollar sign, which starts none
_LIGATURE = re.compile(r"([-',])(?=\1)")  # TeX would join two of these into one sign
_INSIDE_BRACES = r"(?:\\.|[^{}\\]|\{(?:[^{}]|\{[^{}]*\})*\})*"
_TOKEN = re.compile(
    rf"\\text\s*\{{(?P<text>{_INSIDE_BRACES})\}}"
    # LaTeX needs braces around a subscript such as \max, where Matplotlib does not.
    rf"|(?P<script>[_^])\s*(?P<small>\\[A-Za-z]+(?:\{{{_INSIDE_BRACES}\}})*|[^\x00-\x7f])"
    r"|\\hspace\s*\{\s*(?P<ems>[-+.0-9]+)\s*\}"
    r"|(?P<command>\\[A-Za-z]+|\\.)"
    rf"|(?P<letter>{_LETTER})"
)

# Matplotlib's commands that LaTeX lacks, or refuses in maths mode
_TRANSLATED = {r"\"": r"\ddot", r"\`": r"\grave", r"\'": r"\acute", r"\~": r"\tilde"}
_TRANSLATED |= {r"\.": r"\dot", r"\^": r"\hat", r"\[": "[", r"\]": "]", r"\widebar": r"\overline"}
_TRANSLATED |= {r"\mathdefault": r"\mathrm", r"\mathregular": r"\mathrm", r"\degree": r"{}^\circ"}
_TRANSLATED |= {
    f"\\{name}": rf"\textrm{{\{name}}}"
    for name in ["AA", "aa", "AE", "ae", "OE", "oe", "O", "o", "L", "l", "ss", "i", "copyright"]
}
_TRANSLATED |= {r"\endash": r"\textrm{--}", r"\emdash": r"\textrm{---}"}
_TRANSLATED |= {r"\textasciicircum": r"\hat{}", r"\textasciitilde": r"\sim"}
_TEXT_ONLY = {r"\H", r"\k", r"\t", r"\DH", r"\dh", r"\guillemotleft", r"\guillemotright"}
_TEXT_ONLY |= {r"\guilsinglleft", r"\guilsinglright"}
# The number of arguments and the body of what replaces a command of a package
_REPLACEMENTS = {
    r"\mathbb": (1, r"{\mathbf{#1}}"),
    r"\mathfrak": (1, r"{\mathrm{#1}}"),
    r"\mathscr": (1, r"{\mathcal{#1}}"),
    r"\mathbfit": (1, r"{\mbox{\boldmath$#1$}}"),
    r"\boldsymbol": (1, r"{\mbox{\boldmath$#1$}}"),
    r"\operatorname": (1, r"\mathop{\mathrm{#1}}\nolimits"),
    r"\dfrac": (2, r"{\displaystyle\frac{#1}{#2}}"),
    r"\binom": (2, r"{#1\choose#2}"),
    r"\overset": (2, r"\mathrel{\mathop{#2}\limits^{#1}}"),
    r"\underset": (2, r"\mathrel{\mathop{#2}\limits_{#1}}"),
    r"\substack": (1, r"{\begin{array}{c}#1\end{array}}"),
}
# LaTeX defines these as errors, until amssymb is loaded.
_RESERVED = {r"\mho", r"\Join", r"\leadsto", r"\sqsubset", r"\sqsupset", r"\Box", r"\Diamond"}
_RESERVED |= {r"\lhd", r"\rhd", r"\unlhd", r"\unrhd"}


class LatexText:
    """Converts one table's texts, and remembers the commands and letters that LaTeX may lack."""

    def __init__(self, maths: bool) -> None:
        self.maths = maths  # whether formulas between two $ are kept
        self._commands: set[str] = set()
        self._foreign_letters: set[str] = set()

    def __call__(self, text: str) -> str:
        text = unicodedata.normalize("NFC", _SPACE.sub(" ", text))
        if not self.maths:
            return self._plain(text)
        # The split gives text and formulas in turn, with None for a dollar sign.
        pieces = _FORMULA.split(text)
        converted = self._plain(pieces[0])
        for formula, plain in zip(pieces[1::2], pieces[2::2], strict=True):
            converted += r"\$" if formula is None else f"${self._formula(formula)}$"
            converted += self._plain(plain)
        return converted

    def definitions(self) -> list[str]:
        """Return the lines that provide the formulas' commands, where no package has."""
        lines = [_definition(command) for command in sorted(self._commands - BUILT_IN)]
        if lines:
            lines.insert(0, "% Load amsmath and amssymb to print these commands as in the figure.")
        return lines

    def warn_of_foreign_letters(self) -> None:
        if self._foreign_letters:
            listed = " ".join(sorted(self._foreign_letters)[:10])
            warn(
                f"pdfLaTeX lacks {listed}, so there the table shows their codes instead; "
                "rename them, or use XeLaTeX or LuaLaTeX with a font that has them"
            )

    def _plain(self, text: str) -> str:
        """Convert text that has no formulas."""
        apart = _LIGATURE.sub("\\1\0", text)  # \0 marks where {} must keep two signs apart
        letters = re.findall(_LETTER, apart)
        return "".join("{}" if letter == "\0" else self._in_text(letter) for letter in letters)

    def _in_text(self, letter: str) -> str:
        """Convert one letter with its accents. One that pdfLaTeX lacks shows its code there."""
        if as_text := _text_letter(letter):
            return as_text
        if as_maths := _maths_letter(letter):
            return f"${as_maths}$"
        simpler = unicodedata.normalize("NFKC", letter)  # such as "°C" for its single sign
        if simpler != letter:
            return self._plain(simpler)
        self._foreign_letters.add(letter)
        codes = " ".join(f"U+{ord(each):04X}" for each in letter)
        # Only XeLaTeX and LuaLaTeX define \Umathchar, so only they get the letter itself.
        return rf"{{\ifdefined\Umathchar {letter}\else[{codes}]\fi}}"

    def _formula(self, formula: str) -> str:
        """Convert what stands between two $."""
        converted = ""
        for token in _TOKEN.finditer(formula):
            piece = self._in_formula(token)
            if re.search(r"\\[A-Za-z]+$", converted) and piece[0].isalpha():
                converted += " "  # or the letter would lengthen the command's name
            converted += piece
        return converted

    def _in_formula(self, token: re.Match[str]) -> str:
        if token["text"] is not None:
            return rf"\textrm{{{self._plain(token['text'])}}}"
        if token["script"]:
            return f"{token['script']}{{{self._formula(token['small'])}}}"
        if token["ems"]:
            return rf"\hspace{{{token['ems']}em}}"
        if token["command"]:
            return self._command(token["command"])
        letter = token["letter"]
        if letter in ("%", "#", "&"):
            return TEXT[letter]
        return _maths_letter(letter) or rf"\textrm{{{self._in_text(letter)}}}"

    def _command(self, command: str) -> str:
        """Convert one of Matplotlib's commands, and remember it if it may need a definition."""
        if command in _TRANSLATED:
            return _TRANSLATED[command]
        if command in _TEXT_ONLY:
            return _as_its_name(command)
        if command[1].isalpha():
            self._commands.add(command)
        return command


def _text_letter(letter: str) -> str | None:
    """Return a letter with its accents for text, or None if LaTeX's text fonts lack it."""
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if not (base in TEXT or base.isascii()):
        return None
    return _accented(TEXT.get(base, base), accents, TEXT_ACCENTS)


def _maths_letter(letter: str) -> str | None:
    """Return a letter with its accents for maths mode, or None if LaTeX lacks it there."""
    if letter in MATHS or letter.isascii():
        return MATHS.get(letter, letter)
    simpler = unicodedata.normalize("NFKC", letter)
    kind = unicodedata.decomposition(letter[0]).partition(" ")[0]
    if kind in ("<super>", "<sub>"):
        script = _maths_letter(simpler)
        if script:
            sign = "^" if kind == "<super>" else "_"
            return f"{{}}{sign}{{{script}}}"
    base, *accents = list(unicodedata.normalize("NFD", simpler))
    if not (base in MATHS or (base.isalnum() and base.isascii())):
        return None
    return _accented(MATHS.get(base, base), accents, MATHS_ACCENTS)


def _accented(base: str, accents: list[str], commands: dict[str, str]) -> str | None:
    """Put ``base`` into the command of each accent, or return None if one has no command."""
    for accent in accents:
        if accent not in commands:
            return None
        base = f"{commands[accent]}{{{base}}}"
    return base


def _as_its_name(command: str) -> str:
    return rf"{{\mbox{{[{command[1:]}]}}}}"


def _definition(command: str) -> str:
    """Return what provides ``command`` if the document lacks it. A symbol shows as its name."""
    arguments, body = _REPLACEMENTS.get(command, (0, _as_its_name(command)))
    if command in _RESERVED:
        return rf"\ifcsname ver@amssymb.sty\endcsname\else\def{command}{{{body}}}\fi"
    count = f"[{arguments}]" if arguments else ""
    return rf"\providecommand{{{command}}}{count}{{{body}}}"
