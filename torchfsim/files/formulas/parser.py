"""Parse ``--formula`` into an expression tree. The text is never run as code."""

import math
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
    "log": np.log,
    "log10": np.log10,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "db2pow": lambda decibels: 10 ** (decibels / 10),
    "db2mag": lambda decibels: 10 ** (decibels / 20),
}
# Whether each transposes, and whether it conjugates
_TRANSFORMS = {
    "ctranspose": (True, True),
    "transpose": (True, False),
    "conjugate": (False, True),
    "conj": (False, True),
}
_POSTFIXES = {
    r"'|\^H\b|\.m?H\b": _TRANSFORMS["ctranspose"],
    r"\.'|\^T\b|\.m?T\b|\.transpose\(\s*\)": _TRANSFORMS["transpose"],
    r"\^\*|\.conj(ugate)?\(\s*\)": _TRANSFORMS["conj"],
}
_FUNCTIONS = (*ELEMENTWISE, *_TRANSFORMS, "diag", "complex", "squeeze")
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

    def signature(self) -> list[object]:
        """Return a value for comparing terms, which ignores positions and subscripts."""
        plain = replace(self.source, cells=(), subscripts=(), squeezed=False)
        return [self.op, self.number, self.op == "name" and plain, *map(Term.signature, self.parts)]

    def transformed(self, transposed: bool, conjugated: bool) -> "Term":
        parts = tuple(part.transformed(transposed, conjugated) for part in self.parts)
        parts = parts[::-1] if transposed and self.op == "*" else parts
        source = self.source.transformed(transposed, conjugated)
        number = self.number.conjugate() if conjugated else self.number
        return replace(self, parts=parts, source=source, number=number)


def formula_error(text: str, span: Span, reason: str) -> InputError:
    piece = " ".join(text[span[0] : span[1]].split())
    where = f'character {span[0] + 1}, "{piece[:40]}"' if piece else "its end"
    return InputError(f"the formula, at {where}: {reason}")


def listener_message(error: InputError) -> str:
    """Return the text of a ``formula_error``, reworded for the listeners' formula."""
    return str(error).replace("the formula, at", "the listener formula, at", 1)


def joined(op: str, *parts: Term) -> Term:
    return Term(op, (min(p.span[0] for p in parts), max(p.span[1] for p in parts)), parts)


def parse(text: str, present: Container[str]) -> Term:
    """Parse ``text``. The names in ``present`` tell the dataset ``data/G`` from a division."""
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
        self.position = self.nesting = 0

    def error(self, span: Span, reason: str) -> InputError:
        return formula_error(self.text, span, reason)

    def take(self, pattern: str) -> str | None:
        found = re.compile(rf"\s*({pattern})").match(self.text, self.position)
        self.position = found.end() if found else self.position
        return found[1] if found else None

    def expect(self, pattern: str, wanted: str) -> str:
        if (found := self.take(pattern)) is None:
            self.take("")
            raise self.error((self.position, len(self.text)), f"expected {wanted}")
        return found

    def checked_depth(self, term: Term) -> Term:
        if term.depth > MAX_NESTING:
            raise self.error(term.span, f"more than {MAX_NESTING} operations are nested")
        return term

    def sum(self) -> Term:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            bracket = self.position - 1, self.position
            raise self.error(bracket, f"over {MAX_NESTING} brackets are open")
        term = self.product()
        while self.take("(?=[+-])") is not None:
            term = self.checked_depth(joined("+", term, self.product()))
        self.nesting -= 1
        return term

    def product(self) -> Term:
        term = self.signed(self.power)
        while sign := self.take(r"\.?[*/]|@"):
            # Beside NumPy's @, the other signs work element by element.
            dot = "." if sign[0] == "." or (sign != "@" and "@" in self.text) else ""
            factor = self.signed(self.power)
            factor = joined(f"1{dot}/", factor) if sign[-1] == "/" else factor
            term = self.checked_depth(joined(f"{dot}*", term, factor))
        return term

    def signed(self, operand: Callable[[], Term]) -> Term:
        signs = self.take(r"[\s+-]*") or ""
        term = operand()
        return _times(-1, term) if signs.count("-") % 2 else term

    def power(self) -> Term:
        term = self.postfixed(self.operand())
        if sign := self.take(r"\.?\^|\*\*"):
            exponent = self.signed(self.operand)
            term = self.postfixed(joined("^" if sign == "^" else ".^", term, exponent))
        return self.checked_depth(term)

    def postfixed(self, term: Term) -> Term:
        while transform := next((t for sign, t in _POSTFIXES.items() if self.take(sign)), None):
            term = term.transformed(*transform)
        return term

    def operand(self) -> Term:
        self.take("")
        start = self.position
        if self.take(r"\("):
            term = self.sum()
            self.expect(r"\)", "')'")
            return term
        name = self.variable()
        if not name and (digits := self.take(_NUMBER) or self.take(r"[ij]\b")):
            number = complex(digits.replace("i", "j"))
            value = number if number.imag else number.real
            return Term("number", (start, self.position), number=value)
        if not name and self.take(rf"{_MODULE}(pi|π)\b"):
            return Term("number", (start, self.position), number=math.pi)
        calls = rf"{_MODULE}({'|'.join(_FUNCTIONS)})\s*\("
        if not name and (call := self.take(calls)):
            return self.call(call.rpartition(".")[2].rstrip("( \t\n"), start)
        if not name and self.take(rf"{_MODULE}{_WORD}(?=\((?![\w\s,]*(:|\)\.\w)))"):
            reason = f"this is not in the file, nor one of the functions {', '.join(_FUNCTIONS)}"
            raise self.error((start, self.position), reason)
        source = self.subscripted(name or self.expect(_WORD, "a name, a number or '('"))
        return Term("name", (start, self.position), source=source)

    def variable(self) -> str:
        """Consume and return the longest variable name at this position, or ""."""
        word = re.compile(r"[\w./-]*").match(self.text, self.position)
        assert word
        for end in reversed([found.end() for found in re.finditer(r"\w+", word[0])]):
            if word[0][:end] in self.present and not re.fullmatch(_NUMBER, word[0][:end]):
                self.position += end
                return word[0][:end]
        return ""

    def call(self, function: str, start: int) -> Term:
        term = self.sum()
        imaginary = self.sum() if function == "complex" and self.take(",") else None
        self.expect(r"\)", "')'")
        if imaginary:
            return joined("+", term, _times(1j, imaginary))
        if function in _TRANSFORMS:
            return term.transformed(*_TRANSFORMS[function])
        if function not in ("complex", "squeeze"):
            return Term(function, (start, self.position), (term,))
        if term.op != "name":
            raise self.error(term.span, f"{function}() takes the name of one variable")
        if function == "complex":
            return replace(term, source=replace(term.source, paired=True))
        return replace(term, source=replace(term.source, squeezed=True))

    def subscripted(self, name: str) -> Source:
        """Consume the fields, cell indices and subscripts that follow ``name``."""
        cells: list[str] = []
        subscripts: list[str] = []
        while True:
            start = self.position
            if not subscripts and self.take(r"\{"):
                indices = self.indices(r"\}")
                cells = [index for index in indices if re.match(_WORD, index)] + cells
                name += "{" + ",".join(p if p.isdecimal() else ":" for p in indices) + "}"
            elif not subscripts and (bracket := self.take(r"[(\[]")):
                subscripts = self.indices(r"\)" if bracket == "(" else r"\]")
                if bracket == "[" and "..." not in subscripts:
                    subscripts.append("...")
                if any(index.isdecimal() for index in subscripts):
                    raise self.error((start, self.position), SUBSCRIPTS)
            elif (field := self.take(rf"\.{_WORD}")) and (
                _without_full_braces(name + field) in self.present
                or not any(re.match(postfix, self.text[start:].lstrip()) for postfix in _POSTFIXES)
            ):  # the subscripts before a field count the structs
                cells = [index for index in subscripts if re.match(_WORD, index)] + cells
                name, subscripts = name + field, []
            else:
                self.position = start
                name = _without_full_braces(name)
                return Source(name, subscripts=tuple(subscripts), cells=tuple(cells))

    def indices(self, closing: str) -> list[str]:
        found: list[str] = []
        while not found or self.take(","):
            index = rf":|\.\.\.|[0-9]+|(?!(end|None)\b){_WORD}"
            found.append(self.expect(index, "':', or a name that runs over all drops or users"))
        self.expect(closing, f"',' or '{closing[-1]}'")
        return found


def _without_full_braces(name: str) -> str:
    """Remove each ``{:}`` from ``name``, unless a numbered cell follows it."""
    return re.sub(r"\{[:,]+\}(?!.*\{[:,]*\d)", "", name)


def _times(number: complex, term: Term) -> Term:
    return joined("*", Term("number", term.span, number=number), term)
