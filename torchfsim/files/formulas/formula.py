"""Split a formula H = direct + user_channel · Θ · feed into its links and their factors.

Once the transposes are settled, each link is a sum of products of arrays, element by element.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formulas import parser
from torchfsim.files.formulas.axes import Array
from torchfsim.files.formulas.mapping import KNOWN_AXES, flags
from torchfsim.files.formulas.parser import Span, Term, formula_error, joined
from torchfsim.model.scenario.channels import LISTENER_ARRAY

DIRECT, USER_CHANNEL, FEED = "direct", "user_channel", "feed"  # DIRECT + BEFORE * Theta * AFTER
MAX_ARRAYS = 12  # other than single numbers; each can double the readings to try
_FORM = "as in Hd' + Hr' * Theta * G"
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    **parser.ELEMENTWISE,
    "+": np.add,
    "diag": lambda vector: vector,  # it has been read along the rows or the columns
    **dict.fromkeys(["*", ".*", "rows"], np.multiply),
    **dict.fromkeys(["^", ".^"], np.power),
    **dict.fromkeys(["1/", "1./"], np.reciprocal),
}


def evaluate_term(term: Term, values: Mapping[Span | None, np.ndarray]) -> np.ndarray:
    """Evaluate ``term``, given each name's array in ``values`` with its axes in standard order."""
    if not term.parts:
        return values[term.span] if term.op == "name" else np.asarray(term.number * 1.0)
    return _OPERATIONS[term.op](*(evaluate_term(part, values) for part in term.parts))


def _factors(term: Term, ops: tuple[str, ...] = ("*",)) -> list[Term]:
    return [f for part in term.parts for f in _factors(part, ops)] if term.op in ops else [term]


class Formula:
    """A parsed formula: its ``links`` by role, and the ``arrays`` that they are made of.

    For the listeners' formula, ``beside`` is the users' formula, whose feed it shares.
    """

    def __init__(self, text: str, files: Workspace, beside: "Formula | None" = None) -> None:
        self.text, self.files = text, files
        whole = parser.parse(text, files)
        self.surface = self._find_surface(whole)
        self.links = self._split(whole)
        if self.surface:
            self._check_phases(self.surface)
            if FEED in self.links and not self.links[FEED].names():  # a number
                self._attach(self.links, USER_CHANNEL, "*", self.links.pop(FEED), False)
            self._require_user_channel(self.links)
        if beside:
            self._check_shared(beside)
            own = [name for name in self.links if name in LISTENER_ARRAY]
            self.links = {LISTENER_ARRAY[name]: self.links[name] for name in own}
        self.links = {name: self.links[name] for name in KNOWN_AXES if name in self.links}
        found = [a for n, term in self.links.items() for a in self._arrays(term, n, KNOWN_AXES[n])]
        self.arrays = sorted(found, key=lambda array: bool(array.factor_axes))  # the factors last
        if sum(math.prod(array.shape) > 1 for array in found) > MAX_ARRAYS:
            raise self._error(whole, f"it has more than {MAX_ARRAYS} arrays")

    def _error(self, term: Term, reason: str) -> InputError:
        return formula_error(self.text, term.span, reason)

    def _check_shared(self, users: "Formula") -> None:
        """Require the same phase matrix and feed as in the users' formula."""
        if not self.surface:
            return
        if not users.surface or users.surface.signature() != self.surface.signature():
            raise self._error(self.surface, "the phase matrix must be that of the users' formula")
        feed, users_feed = self.links.get(FEED), users.links.get(FEED)
        if (feed and feed.signature()) != (users_feed and users_feed.signature()):
            names = ", ".join(term.source.name for term in users_feed.names()) if users_feed else ""
            raise self._error(
                feed or self.surface,
                "listeners share the users' feed, so the same must stand on the right of the phase "
                f"matrix in both formulas, and the users' has {names or 'nothing'} there. Put "
                "factors that differ on the left",
            )

    def _find_surface(self, whole: Term) -> Term | None:
        """Return Θ: the name that the files lack, or else the ``diag`` to the right of a matrix."""
        diagonals = [term for term in whole.walk() if term.op == "diag"]
        unknown = [term for term in whole.names() if term.source.name not in self.files]
        unknown.sort(key=lambda term: term.span)
        if unknown[1:]:
            names = [term.source.name for term in unknown]
            typos = ["did you mean" in self.files.contents(name) for name in names]
            culprit = unknown[typos.index(max(typos))]
            raise self._error(
                culprit,
                f"{' and '.join(names[:4])} are not in the file. Only the phase matrix may be "
                f"missing, and it stands once; {self.files.contents(culprit.source.name)}",
            )
        if unknown:
            return next((each for each in diagonals if unknown[0] in each.names()), unknown[0])
        behind = [
            factor
            for chain in map(_factors, whole.walk())
            for at, factor in enumerate(chain)
            if factor.op == "diag"
            and any(self._matrix_priority(other)[0] > 0 for other in chain[:at])
        ]
        if len(set(behind)) > 1:
            raise self._error(behind[-1], "only one diag() may stand behind a matrix")
        return behind[0] if behind else None

    def _check_phases(self, surface: Term) -> None:
        """Require that Θ holds nothing but the phases, since the solver replaces all of it."""
        inner = surface.parts[0] if surface.op == "diag" else surface
        angles = inner.op == "exp"
        factors = _factors(inner.parts[0], ("*", ".*")) if angles else [inner]
        scale = math.prod(factor.number for factor in factors if factor.op == "number")
        rest = [factor for factor in factors if factor.op != "number"]
        if [term.op for term in rest] != ["name"] or scale not in ((1j, -1j) if angles else (1,)):
            raise self._error(surface, "the phases must be diag(name) or diag(exp(1i * name))")
        if scale == -1j if angles else inner.source.conjugated:
            name = rest[0].source.name
            warn(
                f"the formula conjugates the phase shifts, so the phases of {name} are the "
                "negatives of those in torchfsim's designs"
            )

    def _require_user_channel(self, links: dict[str, Term]) -> None:
        if USER_CHANNEL not in links or not links[USER_CHANNEL].names():
            assert self.surface
            raise self._error(
                self.surface,
                "this is not in the file or is a diag(), so it is taken for the phase matrix. The "
                f"users' channel must then stand on its left, {_FORM}; {self.files.contents()}",
            )

    def _split(self, term: Term) -> dict[str, Term]:
        """Return the links within ``term`` by role. Θ alone has none."""
        if term is self.surface:
            return {}
        holds = [any(inner is self.surface for inner in part.walk()) for part in term.parts]
        if not any(holds):
            return {DIRECT: term}
        if term.op not in ("+", "*", ".*"):
            raise self._error(term, f"the phase matrix must stand between two links, {_FORM}")
        links, other = self._split(term.parts[holds[1]]), term.parts[holds[0]]
        if term.op == "+":
            self._require_user_channel(links)
            return links | {DIRECT: joined("+", links[DIRECT], other) if DIRECT in links else other}
        if DIRECT in links:
            self._attach(links, DIRECT, term.op, other, holds[1])
        side = USER_CHANNEL if holds[1] else FEED
        filled = {name for name in (USER_CHANNEL, FEED) if name in links and links[name].names()}
        if term.op == ".*" and len(filled) == 2:  # of a whole cascade, each user's row can scale
            self._attach(links, USER_CHANNEL, "rows", other, True)
        else:
            self._attach(links, side, term.op if side in filled else "*", other, holds[1])
        return links

    @staticmethod
    def _attach(links: dict[str, Term], name: str, op: str, other: Term, first: bool) -> None:
        if name in links:
            other = joined(op, other, links[name]) if first else joined(op, links[name], other)
        links[name] = other

    def _array(self, term: Term, role: str = DIRECT, factor_axes: tuple[str, ...] = ()) -> Array:
        for index in (*term.source.cells, *term.source.subscripts):
            listed = self.files.variables().get(index) if index in self.files else None
            if listed and index not in ("b", "k", "f") and math.prod(listed.shape) > 1:
                raise self._error(term, f"{index} is an array, but {parser.SUBSCRIPTS}")
        variable = self.files.numeric(term.source.name)
        return Array(role, term.source, variable, term.span, factor_axes)

    def _matrix_priority(self, term: Term) -> tuple[int, bool, int]:
        """Return (axes, is complex, size). A product's highest term is taken as its matrix."""
        if term.op in ("diag", "^", "1/", "1./", "number"):
            return -1, bool(term.number.imag), 0
        if term.op != "name":
            ranks = [self._matrix_priority(part) for part in term.parts]
            return max(ranks)[0], any(rank[1] for rank in ranks), max(ranks)[2]
        array = self._array(term)
        counted = sum(index not in (":", "...") for index in term.source.subscripts)
        axes = max(sum(size > 1 for size in array.cell_shape) - counted, 0)
        return axes, array.variable.is_complex or term.source.paired, math.prod(array.shape)

    def _arrays(
        self, term: Term, role: str, *factor_axes: str, factor: bool = False
    ) -> Iterator[Array]:
        """Yield the arrays in ``term``, whose axes are one of ``factor_axes`` (1 broadcasts)."""
        if term.op == "name":
            yield self._array(term, role, factor_axes if factor else ())
            return
        if term.op == "diag" or (not factor and self._matrix_priority(term)[0] < 0):
            raise self._error(term, f"{role} needs a matrix of the file here, {_FORM}")
        parts = _factors(term) if term.op == "*" else term.parts
        main = max(range(len(parts)), key=lambda at: self._matrix_priority(parts[at]), default=0)
        main = {"rows": 1, "^": -1, "1/": -1}.get(term.op, main)
        for at, part in enumerate(parts):
            if at == main or term.op == "+":
                yield from self._arrays(part, role, *factor_axes, factor=factor)
            elif term.op in (".*", ".^", "rows"):
                axes = factor_axes[0][0] + "1" if term.op == "rows" else factor_axes[0]
                shared = map("".join, itertools.product(*({axis: 0, "1": 0} for axis in axes)))
                yield from self._arrays(part, role, *shared, factor=True)
            elif part.op == "diag" and len(factor_axes[0]) == 2 and not factor:
                yield from self._arrays(part.parts[0], role, factor_axes[0][at > main], factor=True)
            elif self._matrix_priority(part)[:2] >= (1, True):
                raise self._matrix_product_error(term, parts)
            else:
                yield from self._arrays(part, role, "", factor=True)

    def _matrix_product_error(self, term: Term, parts: Sequence[Term]) -> InputError:
        matrices = [part for part in parts if self._matrix_priority(part)[0] > 0]
        if not self.surface and len(matrices) == 3 and matrices[1].op == "name":
            start, end = matrices[1].span
            corrected = f"{self.text[:start]}diag({self.text[start:end]}){self.text[end:]}"
            reason = "this is in the file. If it stands for the phases to be optimised, use"
            return self._error(matrices[1], f"{reason} {flags({'run.formula': corrected})}")
        shapes = " and ".join(str(self._array(name)) for name in term.names()[:4])
        return self._error(
            term,
            f"{shapes}. Only the phase matrix can stand between two matrices, and only a number "
            "can be a divisor or have a power: write .* or ./ or .^ to work element by element, "
            "or save the result as a variable",
        )
