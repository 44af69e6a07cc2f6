"""Split a user's formula into the links of H = direct + user_channel · Θ · feed.

Θ is the phase matrix, which the solver replaces. A *link* is the part of the expression tree that
gives one of the other three. With K users, N atoms and M antennas, their standard axes are KM for
``direct``, KN for ``user_channel`` and NM for ``feed``. For example:

    Hd' + sqrt(loss) * Hr' * Theta * G

has direct = Hd', user_channel = sqrt(loss) * Hr' and feed = G.

The only true matrix products are the two beside Θ. Within a link, one array of each product is the
matrix, and the others are *factors*, such as a path loss, which scale it. So once every array has
its axes in the standard order, a link is computed element by element.

To the parser's operations, this file adds ``rows``, which scales each row of its second part. A
factor for each user, as in ``beta .* (Hr * Theta * G)``, gives user_channel = rows(beta, Hr).

A link's name is its *role*. A drop is one channel draw, and *listeners* are unserved receivers.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formulas import parser
from torchfsim.files.formulas.axes import Array
from torchfsim.files.formulas.mapping import KNOWN_AXES, flags
from torchfsim.files.formulas.parser import Span, Term, formula_error, joined
from torchfsim.model.scenario.channels import LISTENER_ARRAY

DIRECT = "direct"
USER_CHANNEL = "user_channel"
FEED = "feed"
MAX_ARRAYS = 12  # other than single numbers; each can double the ways to read the axes
_LOOP_INDICES = ("b", "k", "f")  # in a subscript: each drop, each user and each subcarrier
_MOST_NAMED = 4  # variables in a message
_EXAMPLE = "as in Hd' + Hr' * Theta * G"
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    **parser.ELEMENTWISE,
    "+": np.add,
    "diag": lambda vector: vector,  # it has been read along the rows or the columns
    "*": np.multiply,
    ".*": np.multiply,
    "rows": np.multiply,
    "^": np.power,
    ".^": np.power,
    "1/": np.reciprocal,
    "1./": np.reciprocal,
}
Links = dict[str, Term]  # by role


def evaluate_term(term: Term, values: Mapping[Span | None, np.ndarray]) -> np.ndarray:
    """Evaluate ``term``. ``values`` has each name's array by its span, with standard axes."""
    if term.op == "name":
        return values[term.span]
    if term.op == "number":
        return np.asarray(term.number * 1.0)  # never an integer, whose reciprocal would be rounded
    operands = [evaluate_term(part, values) for part in term.parts]
    return _OPERATIONS[term.op](*operands)


def _multiplicands(term: Term, ops: tuple[str, ...] = ("*",)) -> list[Term]:
    """Return [A, B, C] for a product such as (A * B) * C, and [term] for anything else."""
    if term.op not in ops:
        return [term]
    return [inner for part in term.parts for inner in _multiplicands(part, ops)]


def _has_array(links: Links, role: str) -> bool:
    """Return whether that link is there, and is more than a number."""
    return role in links and bool(links[role].names())


def _multiply(links: Links, role: str, op: str, other: Term, *, on_left: bool) -> None:
    """Multiply a link by ``other``, or start the link with it."""
    if role not in links:
        links[role] = other
    elif on_left:
        links[role] = joined(op, other, links[role])
    else:
        links[role] = joined(op, links[role], other)


def _with_broadcasting(axes: str) -> tuple[str, ...]:
    """Return the axes that a factor may have beside ``axes``. For KN: KN, K1, 1N and 11."""
    choices = [[axis] if axis == "1" else [axis, "1"] for axis in axes]
    return tuple("".join(choice) for choice in itertools.product(*choices))


class _Likeness(NamedTuple):
    """How much a term is like a channel matrix. In a product, the greatest is the matrix."""

    axes: int  # how many are longer than 1, or -1 for what cannot be the matrix
    is_complex: bool
    elements: int


class Formula:
    """A parsed formula: its ``links`` by role, and the ``arrays`` that they are made of.

    For the listeners' formula, ``users`` is the users' formula, whose feed it shares.
    """

    def __init__(self, text: str, files: Workspace, users: "Formula | None" = None) -> None:
        self.text = text
        self.files = files
        whole = parser.parse(text, files)
        self.phase_matrix = self._find_phase_matrix(whole)
        links = self._split(whole)
        if self.phase_matrix:
            self._check_phases(self.phase_matrix)
            if FEED in links and not _has_array(links, FEED):  # a mere number stands behind Θ
                _multiply(links, USER_CHANNEL, "*", links.pop(FEED), on_left=False)
            self._require_user_channel(links)
        if users:
            self._check_same_feed(links.get(FEED), users)
            links = {LISTENER_ARRAY[role]: links[role] for role in links if role in LISTENER_ARRAY}
        self.links: Links = {role: links[role] for role in KNOWN_AXES if role in links}

        self.arrays: list[Array] = []
        for role, link in self.links.items():
            self.arrays += self._arrays_in(link, role, (KNOWN_AXES[role],), is_factor=False)
        self.arrays.sort(key=lambda array: array.is_factor)  # the matrices settle the sizes first
        if sum(math.prod(array.shape) > 1 for array in self.arrays) > MAX_ARRAYS:
            raise self._error(whole, f"it has more than {MAX_ARRAYS} arrays")

    def _error(self, term: Term, reason: str) -> InputError:
        return formula_error(self.text, term.span, reason)

    def _find_phase_matrix(self, whole: Term) -> Term | None:
        """Return Θ: the name that the files lack, or else the ``diag`` to the right of a matrix."""
        unknown = [term for term in whole.names() if term.source.name not in self.files]
        if len(unknown) > 1:
            raise self._unknown_names_error(unknown)
        if unknown:
            diagonals = [term for term in whole.walk() if term.op == "diag"]
            return next((term for term in diagonals if unknown[0] in term.names()), unknown[0])

        behind_a_matrix = []
        for product in whole.walk():
            chain = _multiplicands(product)
            for position, term in enumerate(chain):
                if term.op == "diag" and any(map(self._has_axes, chain[:position])):
                    behind_a_matrix.append(term)
        if len(set(behind_a_matrix)) > 1:
            raise self._error(behind_a_matrix[-1], "only one diag() may stand behind a matrix")
        return behind_a_matrix[0] if behind_a_matrix else None

    def _unknown_names_error(self, unknown: list[Term]) -> InputError:
        """Point at the first name that looks like a typo, or else at the first of all."""
        unknown = sorted(unknown, key=lambda term: term.span)
        typos = [
            term for term in unknown if "did you mean" in self.files.contents(term.source.name)
        ]
        culprit = (typos or unknown)[0]
        names = " and ".join(term.source.name for term in unknown[:_MOST_NAMED])
        return self._error(
            culprit,
            f"{names} are not in the file. Only the phase matrix may be missing, and it stands "
            f"once; {self.files.contents(culprit.source.name)}",
        )

    def _check_phases(self, phase_matrix: Term) -> None:
        """Require that Θ holds nothing but the phases, since the solver replaces all of it."""
        inner = phase_matrix.parts[0] if phase_matrix.op == "diag" else phase_matrix
        has_angles = inner.op == "exp"
        terms = _multiplicands(inner.parts[0], ("*", ".*")) if has_angles else [inner]
        scale = math.prod(term.number for term in terms if term.op == "number")
        allowed_scales = (1j, -1j) if has_angles else (1,)
        rest = [term for term in terms if term.op != "number"]
        if [term.op for term in rest] != ["name"] or scale not in allowed_scales:
            reason = "the phases must be diag(name) or diag(exp(1i * name))"
            raise self._error(phase_matrix, reason)

        phases = rest[0].source
        is_conjugated = (scale == -1j) if has_angles else phases.conjugated
        if is_conjugated:
            warn(
                f"the formula conjugates the phase shifts, so the phases of {phases.name} are the "
                "negatives of those in torchfsim's designs"
            )

    def _require_user_channel(self, links: Links) -> None:
        if not _has_array(links, USER_CHANNEL):
            assert self.phase_matrix
            raise self._error(
                self.phase_matrix,
                "this is not in the file or is a diag(), so it is taken for the phase matrix. The "
                f"users' channel must then stand on its left, {_EXAMPLE}; {self.files.contents()}",
            )

    def _check_same_feed(self, feed: Term | None, users: "Formula") -> None:
        """Require that listeners have the same phase matrix and ``feed`` as the ``users``."""
        if not self.phase_matrix:
            return
        if not _are_alike(self.phase_matrix, users.phase_matrix):
            reason = "the phase matrix must be that of the users' formula"
            raise self._error(self.phase_matrix, reason)
        users_feed = users.links.get(FEED)
        if not _are_alike(feed, users_feed):
            names = ", ".join(term.source.name for term in users_feed.names()) if users_feed else ""
            raise self._error(
                feed or self.phase_matrix,
                "listeners share the users' feed, so the same must stand on the right of the phase "
                f"matrix in both formulas, and the users' has {names or 'nothing'} there. Put "
                "factors that differ on the left",
            )

    def _holds_phase_matrix(self, term: Term) -> bool:
        return any(inner is self.phase_matrix for inner in term.walk())

    def _split(self, term: Term) -> Links:
        """Return the links within ``term``, by working outwards from Θ. Θ alone has none.

        What multiplies Θ from the left joins user_channel, what multiplies it from the right joins
        feed, and what is added joins direct. A product round a sum multiplies direct too.
        """
        if term is self.phase_matrix:
            return {}
        if not self._holds_phase_matrix(term):
            return {DIRECT: term}
        if term.op not in ("+", "*", ".*"):
            raise self._error(term, f"the phase matrix must stand between two links, {_EXAMPLE}")
        left, right = term.parts
        other_is_left = self._holds_phase_matrix(right)
        links = self._split(right if other_is_left else left)
        other = left if other_is_left else right

        if term.op == "+":
            self._require_user_channel(links)
            links[DIRECT] = joined("+", links[DIRECT], other) if DIRECT in links else other
            return links
        if DIRECT in links:
            _multiply(links, DIRECT, term.op, other, on_left=other_is_left)
        is_whole_cascade = _has_array(links, USER_CHANNEL) and _has_array(links, FEED)
        if term.op == ".*" and is_whole_cascade:  # only a factor for each user can move inside
            _multiply(links, USER_CHANNEL, "rows", other, on_left=True)
        else:
            side = USER_CHANNEL if other_is_left else FEED
            op = term.op if _has_array(links, side) else "*"
            _multiply(links, side, op, other, on_left=other_is_left)
        return links

    def _array(self, name: Term, role: str = DIRECT, factor_axes: tuple[str, ...] = ()) -> Array:
        """Look up a name in the files. Its indices must not be arrays of the files themselves."""
        for index in name.source.indices:
            variable = self.files.variables().get(index) if index in self.files else None
            if variable and index not in _LOOP_INDICES and math.prod(variable.shape) > 1:
                raise self._error(name, f"{index} is an array, but {parser.SUBSCRIPT_RULE}")
        return Array(
            role, name.source, self.files.numeric(name.source.name), name.span, factor_axes
        )

    def _likeness(self, term: Term) -> _Likeness:
        if term.op in ("diag", "^", "1/", "1./", "number"):
            return _Likeness(axes=-1, is_complex=bool(term.number.imag), elements=0)
        if term.op != "name":
            parts = [self._likeness(part) for part in term.parts]
            return max(parts)._replace(is_complex=any(part.is_complex for part in parts))
        # A subscript such as H(:, :, b) uses up one of the array's axes.
        array = self._array(term)
        long_axes = sum(size > 1 for size in array.cell_shape)
        indexed_axes = sum(index not in (":", "...") for index in term.source.subscripts)
        is_complex = array.variable.is_complex or term.source.paired
        return _Likeness(max(long_axes - indexed_axes, 0), is_complex, math.prod(array.shape))

    def _has_axes(self, term: Term) -> bool:
        return self._likeness(term).axes > 0

    def _matrix_position(self, op: str, parts: Sequence[Term]) -> int | None:
        """Return which of an operation's ``parts`` is the matrix, or None if all are numbers."""
        likeness = [self._likeness(part) for part in parts]
        if op in ("^", "1/", "number"):
            return None
        return 1 if op == "rows" else likeness.index(max(likeness))

    def _arrays_in(
        self, term: Term, role: str, axes: tuple[str, ...], *, is_factor: bool
    ) -> Iterator[Array]:
        """Yield the arrays in ``term``, each factor with the axes that it may have.

        ``axes`` lists the axes that ``term`` may have, the fullest first. "KN" is a matrix of users
        by atoms, "K1" a column that broadcasts, and "" one number for each drop. In a user_channel
        ``diag(a) * (b .* Hr) * c``, Hr is the matrix, a may be "K", b "KN", "K1", "1N" or "11", and
        c only "".
        """
        if term.op == "name":
            yield self._array(term, role, axes if is_factor else ())
            return
        if term.op == "diag" or (not is_factor and self._likeness(term).axes < 0):
            raise self._error(term, f"{role} needs a matrix of the file here, {_EXAMPLE}")

        parts = _multiplicands(term) if term.op == "*" else term.parts
        matrix_position = self._matrix_position(term.op, parts)
        full_axes = axes[0]
        for position, part in enumerate(parts):
            if position == matrix_position or term.op == "+":
                yield from self._arrays_in(part, role, axes, is_factor=is_factor)
                continue
            if term.op == "rows":
                factor_axes = _with_broadcasting(full_axes[0] + "1")
            elif term.op in (".*", ".^"):
                factor_axes = _with_broadcasting(full_axes)
            elif part.op == "diag" and len(full_axes) == 2 and not is_factor:
                assert matrix_position is not None
                scales_rows = position < matrix_position
                factor_axes = (full_axes[0] if scales_rows else full_axes[1],)
                part = part.parts[0]
            elif self._is_matrix_or_complex_vector(part):
                raise self._matrix_product_error(term, parts)
            else:
                factor_axes = ("",)
            yield from self._arrays_in(part, role, factor_axes, is_factor=True)

    def _is_matrix_or_complex_vector(self, term: Term) -> bool:
        """Return whether ``term`` is a matrix or a complex vector, and so no number per drop."""
        likeness = self._likeness(term)
        return likeness.axes > 1 or (likeness.axes == 1 and likeness.is_complex)

    def _matrix_product_error(self, term: Term, parts: Sequence[Term]) -> InputError:
        matrices = [part for part in parts if self._has_axes(part)]
        if not self.phase_matrix and len(matrices) == 3 and matrices[1].op == "name":
            middle = matrices[1]
            start, end = middle.span
            name = self.text[start:end]
            corrected = f"{self.text[:start]}diag({name}){self.text[end:]}"
            reason = "this is in the file. If it stands for the phases to be optimised, use"
            return self._error(middle, f"{reason} {flags({'run.formula': corrected})}")
        shapes = " and ".join(str(self._array(name)) for name in term.names()[:_MOST_NAMED])
        return self._error(
            term,
            f"{shapes}. Only the phase matrix can stand between two matrices, and only a number "
            "can be a divisor or have a power: write .* or ./ or .^ to work element by element, "
            "or save the result as a variable",
        )


def _are_alike(one: Term | None, other: Term | None) -> bool:
    """Return whether both terms are absent, or are the same but for their subscripts."""
    if one is None or other is None:
        return one is other
    return one.signature() == other.signature()
