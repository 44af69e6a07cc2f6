"""Parse ``--formula`` into an expression tree. The text is never run as code.

The formula is a line of MATLAB or NumPy, such as ``H = Hd' + Hr' * Theta * G;``. Its grammar is

    sum     = product, and more products after + or -
    product = power, and more powers after * or / or .* or ./ or @
    power   = operand with any transposes, and perhaps ^ or .^ or ** and an operand
    operand = (sum), a number, function(sum), or a variable with its fields and indices
"""

import math
import re
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchfsim.errors import InputError
from torchfsim.files.formulas.mapping import Source

MAX_LENGTH = 1000  # characters
MAX_NESTING = 40  # of brackets or operations, so that recursion stays within Python's stack
_MOST_QUOTED = 40  # characters of the formula in a message
SUBSCRIPT_RULE = "a subscript must be ':', or a name that runs over all drops, users or subcarriers"
Span = tuple[int, int]  # the start and end of a piece of the text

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


class _Transform(NamedTuple):
    transposed: bool
    conjugated: bool


_TRANSFORMS = {
    "ctranspose": _Transform(transposed=True, conjugated=True),
    "transpose": _Transform(transposed=True, conjugated=False),
    "conjugate": _Transform(transposed=False, conjugated=True),
    "conj": _Transform(transposed=False, conjugated=True),
}
_POSTFIXES = {
    r"'|\^H\b|\.m?H\b": _TRANSFORMS["ctranspose"],
    r"\.'|\^T\b|\.m?T\b|\.transpose\(\s*\)": _TRANSFORMS["transpose"],
    r"\^\*|\.conj(ugate)?\(\s*\)": _TRANSFORMS["conj"],
}
_FUNCTIONS = (*ELEMENTWISE, *_TRANSFORMS, "diag", "complex", "squeeze")
_TYPESET = str.maketrans("′’·−", "''*-")  # as pasted from a paper

_NUMBER = r"(\d+(\.(?![*/^'])\d*)?|\.\d+)([eE][+-]?\d+)?[ij]?"  # in 2.*x, the dot belongs to .*
_MODULE = r"((np|numpy|torch|math)\.)?"
_WORD = r"[^\W\d]\w*"
_ASSIGNMENT = rf"{_WORD}(\([\w\s:,]*\)|\[[\w\s:,]*\])?\s*="  # as in H(:,:,b) =
_END = r";?\s*([%#].*)?\Z"  # with any semicolon and comment
_CALL = rf"{_MODULE}({'|'.join(_FUNCTIONS)})\s*\("
# A name before a bracket, unless that holds a colon or leads to a field, as subscripts would
_UNKNOWN_CALL = rf"{_MODULE}{_WORD}(?=\((?![\w\s,]*(:|\)\.\w)))"
_INDEX = rf":|\.\.\.|[0-9]+|(?!(end|None)\b){_WORD}"


@dataclass(frozen=True)
class Term:
    """A node of the tree, whose ``op`` is ``name``, ``number`` or an operation on its ``parts``.

    Operations are ``+``, ``diag``, those of ``ELEMENTWISE``, and as in MATLAB ``*``, ``.*``, ``^``
    and ``.^``. A / B is stored as A * (1/B), with the operation ``1/`` or ``1./``. Transposes and
    conjugates are no operations: they are passed down to the names, whose ``source`` records them.
    """

    op: str
    span: Span
    parts: tuple["Term", ...] = ()
    source: Source = Source("")  # noqa: RUF009 (it is frozen)
    number: complex = 0

    @cached_property
    def depth(self) -> int:
        return 1 + max((part.depth for part in self.parts), default=0)

    def walk(self) -> Iterator["Term"]:
        """Yield this term and all those within it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def names(self) -> list["Term"]:
        return [term for term in self.walk() if term.op == "name"]

    def signature(self) -> list[object]:
        """Return a value for comparing terms, which ignores positions and subscripts."""
        if self.op == "name":
            return [replace(self.source, cells=(), subscripts=(), squeezed=False)]
        return [self.op, self.number, *[part.signature() for part in self.parts]]

    def transformed(self, transposed: bool, conjugated: bool) -> "Term":
        """Return the term's transpose or conjugate, by rules such as (A·B)ᵀ = Bᵀ·Aᵀ."""
        parts = tuple(part.transformed(transposed, conjugated) for part in self.parts)
        if transposed and self.op == "*":
            parts = parts[::-1]
        source = self.source.transformed(transposed, conjugated)
        number = self.number.conjugate() if conjugated else self.number
        return replace(self, parts=parts, source=source, number=number)


def formula_error(text: str, span: Span, reason: str) -> InputError:
    """Return an error that quotes the piece ``span`` of the formula ``text``."""
    start, end = span
    piece = " ".join(text[start:end].split())
    where = f'character {start + 1}, "{piece[:_MOST_QUOTED]}"' if piece else "its end"
    return InputError(f"the formula, at {where}: {reason}")


def listener_message(error: InputError) -> str:
    """Return the text of a ``formula_error``, reworded for the unserved listeners' formula."""
    return str(error).replace("the formula, at", "the listener formula, at", 1)


def joined(op: str, *parts: Term) -> Term:
    """Return the operation ``op`` on ``parts``, with a span that covers them all."""
    start = min(part.span[0] for part in parts)
    end = max(part.span[1] for part in parts)
    return Term(op, (start, end), parts)


def parse(text: str, present: Container[str]) -> Term:
    """Parse ``text``. The names in ``present`` tell the dataset ``data/G`` from a division."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    parser = _Parser(text, present)
    parser.take(_ASSIGNMENT)
    term = parser.sum()
    parser.expect(_END, "+ or *")
    return term


class _Parser:
    """Recursive descent. Each method consumes one rule of the grammar from ``position`` on."""

    def __init__(self, text: str, present: Container[str]) -> None:
        self.text = text.translate(_TYPESET)
        self.present = present
        self.position = 0
        self.nesting = 0

    def error(self, span: Span, reason: str) -> InputError:
        return formula_error(self.text, span, reason)

    def take(self, pattern: str) -> str | None:
        """Consume and return what matches ``pattern`` after any spaces, or return None."""
        match = re.compile(rf"\s*({pattern})").match(self.text, self.position)
        if match is None:
            return None
        self.position = match.end()
        return match[1]

    def skip_spaces(self) -> None:
        self.take("")

    def expect(self, pattern: str, wanted: str) -> str:
        """Consume and return what matches ``pattern``, or say that ``wanted`` is missing."""
        taken = self.take(pattern)
        if taken is None:
            self.skip_spaces()
            raise self.error((self.position, len(self.text)), f"expected {wanted}")
        return taken

    def checked_depth(self, term: Term) -> Term:
        if term.depth > MAX_NESTING:
            raise self.error(term.span, f"more than {MAX_NESTING} operations are nested")
        return term

    def sum(self) -> Term:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            bracket = (self.position - 1, self.position)
            raise self.error(bracket, f"over {MAX_NESTING} brackets are open")
        term = self.product()
        while self.take("(?=[+-])") is not None:  # the sign is left to the product
            term = self.checked_depth(joined("+", term, self.product()))
        self.nesting -= 1
        return term

    def product(self) -> Term:
        is_numpy = "@" in self.text  # then * and / work element by element
        term = self.signed(self.power)
        while sign := self.take(r"\.?[*/]|@"):
            elementwise = sign.startswith(".") or (is_numpy and sign != "@")
            factor = self.signed(self.power)
            if sign.endswith("/"):
                factor = joined("1./" if elementwise else "1/", factor)
            term = self.checked_depth(joined(".*" if elementwise else "*", term, factor))
        return term

    def signed(self, rule: Callable[[], Term]) -> Term:
        """Consume any plus and minus signs, and then ``rule``."""
        signs = self.take(r"[\s+-]*") or ""
        term = rule()
        is_negative = signs.count("-") % 2 == 1
        return _times(-1, term) if is_negative else term

    def power(self) -> Term:
        term = self.postfixed(self.operand())
        if sign := self.take(r"\.?\^|\*\*"):
            exponent = self.signed(self.operand)
            term = self.postfixed(joined("^" if sign == "^" else ".^", term, exponent))
        return self.checked_depth(term)

    def postfixed(self, term: Term) -> Term:
        """Consume the transposes and conjugates that follow ``term``, and apply them."""
        while transform := self.postfix():
            term = term.transformed(*transform)
        return term

    def postfix(self) -> _Transform | None:
        for pattern, transform in _POSTFIXES.items():
            if self.take(pattern):
                return transform
        return None

    def operand(self) -> Term:
        self.skip_spaces()
        start = self.position
        if self.take(r"\("):
            term = self.sum()
            self.expect(r"\)", "')'")
            return term
        name = self.variable()  # first, so that a file's variable i or exp wins over the built-in
        if not name:
            number = self.number()
            if number is not None:
                return Term("number", (start, self.position), number=number)
            if call := self.take(_CALL):
                function = call.rpartition(".")[2].rstrip("( \t\n")
                return self.call(function, start)
            if self.take(_UNKNOWN_CALL):
                functions = ", ".join(_FUNCTIONS)
                reason = f"this is not in the file, nor one of the functions {functions}"
                raise self.error((start, self.position), reason)
            name = self.expect(_WORD, "a name, a number or '('")
        source = self.indexed(name)
        return Term("name", (start, self.position), source=source)

    def number(self) -> complex | None:
        if digits := self.take(_NUMBER) or self.take(r"[ij]\b"):
            number = complex(digits.replace("i", "j"))
            return number if number.imag else number.real
        if self.take(rf"{_MODULE}(pi|π)\b"):
            return math.pi
        return None

    def variable(self) -> str:
        """Consume and return the longest of the file's names at this position, or ""."""
        match = re.compile(r"[\w./-]*").match(self.text, self.position)
        assert match
        longest = match[0]
        word_ends = [word.end() for word in re.finditer(r"\w+", longest)]
        for end in reversed(word_ends):
            name = longest[:end]
            if name in self.present and not re.fullmatch(_NUMBER, name):
                self.position += end
                return name
        return ""

    def call(self, function: str, start: int) -> Term:
        """Consume the arguments of ``function``, whose name began at ``start``."""
        argument = self.sum()
        if function == "complex" and self.take(","):
            imaginary = self.sum()
            self.expect(r"\)", "')'")
            return joined("+", argument, _times(1j, imaginary))
        self.expect(r"\)", "')'")
        if function in _TRANSFORMS:
            return argument.transformed(*_TRANSFORMS[function])
        if function not in ("complex", "squeeze"):
            return Term(function, (start, self.position), (argument,))
        if argument.op != "name":
            raise self.error(argument.span, f"{function}() takes the name of one variable")
        if function == "complex":
            return replace(argument, source=replace(argument.source, paired=True))
        return replace(argument, source=replace(argument.source, squeezed=True))

    def indexed(self, name: str) -> Source:
        """Consume the cell indices, subscripts and fields after ``name``, as in ``s(b).H{k}``.

        The indices of the innermost cells come first in the result, as their axes do. The
        example gives the name ``s.H`` with the cells ("k", "b").
        """
        cells: list[str] = []
        subscripts: list[str] = []
        while True:
            if not subscripts and self.take(r"\{"):
                indices = self.indices(r"\}")
                cells = _named(indices) + cells
                selection = [index if index.isdecimal() else ":" for index in indices]
                name += "{" + ",".join(selection) + "}"
                continue
            subscripts = subscripts or self.subscripts()
            field = self.field(name)
            if not field:
                name = _without_full_braces(name)
                return Source(name, subscripts=tuple(subscripts), cells=tuple(cells))
            name += field
            cells = _named(subscripts) + cells  # the subscripts before a field count the structs
            subscripts = []

    def subscripts(self) -> list[str]:
        """Consume and return the subscripts in round or square brackets, if there are any."""
        start = self.position
        bracket = self.take(r"[(\[]")
        if not bracket:
            return []
        subscripts = self.indices(r"\)" if bracket == "(" else r"\]")
        if bracket == "[" and "..." not in subscripts:  # NumPy's H[b] is H[b, ...]
            subscripts.append("...")
        if any(index.isdecimal() for index in subscripts):
            raise self.error((start, self.position), SUBSCRIPT_RULE)
        return subscripts

    def field(self, name: str) -> str:
        """Consume and return a ``.field`` of ``name``, or "". ``.T`` is one only if it exists."""
        start = self.position
        field = self.take(rf"\.{_WORD}")
        if not field:
            return ""
        ahead = self.text[start:].lstrip()
        is_postfix = any(re.match(postfix, ahead) for postfix in _POSTFIXES)
        if _without_full_braces(name + field) in self.present or not is_postfix:
            return field
        self.position = start
        return ""

    def indices(self, closing: str) -> list[str]:
        """Consume indices between commas, and then the bracket that matches ``closing``."""
        wanted = "':', or a name that runs over all drops or users"
        indices = [self.expect(_INDEX, wanted)]
        while self.take(","):
            indices.append(self.expect(_INDEX, wanted))
        self.expect(closing, f"',' or '{closing[-1]}'")
        return indices


def _named(indices: list[str]) -> list[str]:
    """Return the indices that are names, and not colons or numbers."""
    return [index for index in indices if re.match(_WORD, index)]


def _without_full_braces(name: str) -> str:
    """Remove each ``{:}`` from ``name``, unless a numbered cell follows it."""
    return re.sub(r"\{[:,]+\}(?!.*\{[:,]*\d)", "", name)


def _times(number: complex, term: Term) -> Term:
    return joined("*", Term("number", term.span, number=number), term)
