"""``--formula`` as a tree. The text is parsed by the rules here, and never run as code."""

import re
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchfsim.errors import InputError
from torchfsim.files.formulas.mapping import Source

MAX_LENGTH, MAX_NESTING = 1000, 40
ELEMENTWISE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "db2pow": lambda decibels: 10 ** (decibels / 10),
    "db2mag": lambda decibels: 10 ** (decibels / 20),
}
# Whether each transposes, and whether it conjugates
_TURNS = {
    "ctranspose": (True, True),
    "transpose": (True, False),
    "conjugate": (False, True),
    "conj": (False, True),
}
_MARKS = {
    r"'|\^H\b|\.m?H\b": _TURNS["ctranspose"],
    r"\.'|\^T\b|\.m?T\b|\.transpose\(\s*\)": _TURNS["transpose"],
    r"\^\*|\.conj(ugate)?\(\s*\)": _TURNS["conj"],
}
_FUNCTIONS = (*ELEMENTWISE, *_TURNS, "diag", "complex", "squeeze")
_TYPESET = str.maketrans("′’·−", "''*-")
_NUMBER = r"(\d+(\.(?![*/^'])\d*)?|\.\d+)([eE][+-]?\d+)?[ij]?"
_MODULE = r"((np|numpy|torch|math)\.)?"
_WORD = r"[^\W\d]\w*"
SUBSCRIPTS = "a subscript must be ':', or a name that runs over all drops, users or subcarriers"
Span = tuple[int, int]


@dataclass(frozen=True)
class Term:
    """An operation, a ``name`` or a ``number``. Only names are ever transposed or conjugated.

    Operations are ``+``, ``diag``, those of ``ELEMENTWISE``, and as in MATLAB ``*``, ``.*``, ``^``
    and ``.^``. A divisor is a factor under ``1/`` or ``1./``.
    """

    op: str
    span: Span  # in the text
    parts: tuple["Term", ...] = ()
    source: Source = Source("")  # noqa: RUF009 (it is frozen)
    number: complex = 0

    @cached_property
    def depth(self) -> int:
        return 1 + max((part.depth for part in self.parts), default=0)

    def walk(self) -> Iterator["Term"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def names(self) -> list["Term"]:
        return [term for term in self.walk() if term.op == "name"]

    def outline(self) -> list[object]:
        """What it computes, wherever it stands and whatever its subscripts are called."""
        plain = replace(self.source, cells=(), subscripts=(), squeezed=False)
        return [self.op, self.number, self.op == "name" and plain, *map(Term.outline, self.parts)]

    def turned(self, transposed: bool, conjugated: bool) -> "Term":
        parts = tuple(part.turned(transposed, conjugated) for part in self.parts)
        return replace(
            self,
            parts=parts[::-1] if transposed and self.op == "*" else parts,
            source=self.source.turned(transposed, conjugated),
            number=self.number.conjugate() if conjugated else self.number,
        )


def fault(text: str, span: Span, reason: str) -> InputError:
    piece = " ".join(text[span[0] : span[1]].split())
    place = f'character {span[0] + 1}, "{piece[:40]}"' if piece else "its end"
    return InputError(f"the formula, at {place}: {reason}")


def of_listeners(error: InputError) -> str:
    """A ``fault``, as one of the listeners' formula."""
    return str(error).replace("the formula, at", "the listener formula, at", 1)


def joined(op: str, *parts: Term) -> Term:
    return Term(op, (min(p.span[0] for p in parts), max(p.span[1] for p in parts)), parts)


def parse(text: str, present: Container[str]) -> Term:
    """``present`` names the variables, which tells the dataset ``data/G`` from a division."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    parser = _Parser(text, present)
    parser.take(rf"{_WORD}(\([\w\s:,]*\)|\[[\w\s:,]*\])?\s*=")
    term = parser.sum()
    parser.expect(r";?\s*([%#].*)?\Z", "+ or *")
    return term


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(self, text: str, present: Container[str]) -> None:
        self.text, self.present = text.translate(_TYPESET), present
        self.at = self.nesting = 0

    def take(self, pattern: str) -> str | None:
        found = re.compile(rf"\s*({pattern})").match(self.text, self.at)
        self.at = found.end() if found else self.at
        return found[1] if found else None

    def expect(self, pattern: str, wanted: str) -> str:
        if (found := self.take(pattern)) is None:
            self.take("")
            raise fault(self.text, (self.at, len(self.text)), f"expected {wanted}")
        return found

    def limited(self, term: Term) -> Term:
        if term.depth > MAX_NESTING:
            raise fault(self.text, term.span, f"more than {MAX_NESTING} operations are nested")
        return term

    def sum(self) -> Term:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise fault(self.text, (self.at - 1, self.at), f"over {MAX_NESTING} brackets are open")
        term = self.product()
        while self.take("(?=[+-])") is not None:
            term = self.limited(joined("+", term, self.product()))
        self.nesting -= 1
        return term

    def product(self) -> Term:
        term = self.signed(self.power)
        while sign := self.take(r"\.?[*/]|@"):
            # Beside NumPy's @, the other signs work element by element.
            dot = "." * (sign[0] == "." or (sign != "@" and "@" in self.text))
            factor = self.signed(self.power)
            factor = joined(f"1{dot}/", factor) if sign[-1] == "/" else factor
            term = self.limited(joined(f"{dot}*", term, factor))
        return term

    def signed(self, operand: Callable[[], Term]) -> Term:
        signs = self.take(r"[\s+-]*") or ""
        term = operand()
        return _times(-1, term) if signs.count("-") % 2 else term

    def power(self) -> Term:
        term = self.marked(self.operand())
        if sign := self.take(r"\.?\^|\*\*"):
            exponent = self.signed(self.operand)
            term = self.marked(joined("^" if sign == "^" else ".^", term, exponent))
        return self.limited(term)

    def marked(self, term: Term) -> Term:
        while turn := next((turn for mark, turn in _MARKS.items() if self.take(mark)), None):
            term = term.turned(*turn)
        return term

    def operand(self) -> Term:
        self.take("")
        start = self.at
        if self.take(r"\("):
            term = self.sum()
            self.expect(r"\)", "')'")
            return term
        name = self.variable()
        if not name and (digits := self.take(_NUMBER) or self.take(r"[ij]\b")):
            number = complex(digits.replace("i", "j"))
            return Term("number", (start, self.at), number=number if number.imag else number.real)
        calls = rf"{_MODULE}({'|'.join(_FUNCTIONS)})\s*\("
        if not name and (call := self.take(calls)):
            return self.call(call.rpartition(".")[2].rstrip("( \t\n"), start)
        if not name and self.take(rf"{_MODULE}{_WORD}(?=\((?![\w\s,]*(:|\)\.\w)))"):
            reason = f"this is not in the file, nor one of the functions {', '.join(_FUNCTIONS)}"
            raise fault(self.text, (start, self.at), reason)
        source = self.subscripted(name or self.expect(_WORD, "a name, a number or '('"))
        return Term("name", (start, self.at), source=source)

    def variable(self) -> str:
        """The longest name of a variable that stands here."""
        word = re.compile(r"[\w./-]*").match(self.text, self.at)
        assert word
        for end in reversed([found.end() for found in re.finditer(r"\w+", word[0])]):
            if word[0][:end] in self.present and not re.fullmatch(_NUMBER, word[0][:end]):
                self.at += end
                return word[0][:end]
        return ""

    def call(self, function: str, start: int) -> Term:
        term = self.sum()
        imaginary = self.sum() if function == "complex" and self.take(",") else None
        self.expect(r"\)", "')'")
        if imaginary:
            return joined("+", term, _times(1j, imaginary))
        if function in _TURNS:
            return term.turned(*_TURNS[function])
        if function not in ("complex", "squeeze"):
            return Term(function, (start, self.at), (term,))
        if term.op != "name":
            raise fault(self.text, term.span, f"{function}() takes the name of one variable")
        if function == "complex":
            return replace(term, source=replace(term.source, paired=True))
        return replace(term, source=replace(term.source, squeezed=True))

    def subscripted(self, name: str) -> Source:
        """With its fields, its cells and its subscripts."""
        cells: list[str] = []
        subscripts: list[str] = []
        while True:
            start = self.at
            if not subscripts and self.take(r"\{"):
                places = self.places(r"\}")
                cells = [place for place in places if re.match(_WORD, place)] + cells
                name += "{" + ",".join(p if p.isdecimal() else ":" for p in places) + "}"
            elif not subscripts and (bracket := self.take(r"[(\[]")):
                subscripts = self.places(r"\)" if bracket == "(" else r"\]")
                if bracket == "[" and "..." not in subscripts:
                    subscripts.append("...")
                if any(place.isdecimal() for place in subscripts):
                    raise fault(self.text, (start, self.at), SUBSCRIPTS)
            elif (field := self.take(rf"\.{_WORD}")) and (
                _plain(name + field) in self.present
                or not any(re.match(mark, self.text[start:].lstrip()) for mark in _MARKS)
            ):  # the subscripts before a field count the structs
                cells = [place for place in subscripts if re.match(_WORD, place)] + cells
                name, subscripts = name + field, []
            else:
                self.at = start
                return Source(_plain(name), subscripts=tuple(subscripts), cells=tuple(cells))

    def places(self, closing: str) -> list[str]:
        found: list[str] = []
        while not found or self.take(","):
            place = rf":|\.\.\.|[0-9]+|(?!(end|None)\b){_WORD}"
            found.append(self.expect(place, "':', or a name that runs over all drops or users"))
        self.expect(closing, f"',' or '{closing[-1]}'")
        return found


def _plain(name: str) -> str:
    """Without the braces that take all cells, unless a numbered cell follows them."""
    return re.sub(r"\{[:,]+\}(?!.*\{[:,]*\d)", "", name)


def _times(number: complex, term: Term) -> Term:
    return joined("*", Term("number", term.span, number=number), term)
