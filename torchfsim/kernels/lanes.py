"""A Numba type for a vector register, so that a loop reads like scalar code for a single drop.

``Lanes`` holds one real number, complex number or truth value for each of ``WIDTH`` drops. Python's
operators work on it, and plain numbers join in without raising its precision. There are no
branches on lanes; ``where`` selects. No operation here mixes two lanes.

To *lower* an operation is Numba's word for emitting its LLVM code, through a ``builder``. A
number's *parts* are a list of LLVM vectors: the real part, and any imaginary part.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import lower_builtin, lower_cast, lower_getattr, models, register_model

from torchfsim.kernels.target import width

WIDTH = width()
ALIGNED = 4 * WIDTH  # bytes
_ELEMENTS = {1: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}

# Without reference counts, exceptions and wrappers, the code needs nothing of Numba's to run.
OPTIONS: Any = {"_nrt": False, "error_model": "numpy"}
OPTIONS |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
jit: Any = njit(**OPTIONS)
intrinsic: Any = extending.intrinsic  # its annotations do not know of the typing context


class Lanes(types.Type):
    """A vector of floats of ``bits`` bits, or of truth values if 1. Complex is two vectors."""

    def __init__(self, bits: int, is_complex: bool = False) -> None:
        self.bits = bits
        self.is_complex = is_complex
        self.vector = ir.VectorType(_ELEMENTS[bits], WIDTH)
        super().__init__(f"ComplexLanes{bits}" if is_complex else f"Lanes{bits}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        loses_imaginary_part = _is_complex(other) and not self.is_complex
        fits = _is_number(other) and self.bits > 1 and not loses_imaginary_part
        return Conversion.unsafe if fits else None

    def unify(self, context: Any, other: Any) -> Any:
        return _common(self, other)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        parts = ir.LiteralStructType([kind.vector] * 2) if kind.is_complex else kind.vector
        super().__init__(manager, kind, parts)

    def load_from_data_pointer(self, builder: Any, pointer: Any, align: Any = None) -> Any:
        return builder.load(pointer, align=ALIGNED)


def _is_number(kind: Any) -> bool:
    return isinstance(kind, types.Number) or (isinstance(kind, Lanes) and kind.bits > 1)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, Lanes) else isinstance(kind, types.Complex)


def _common(*kinds: Any) -> Any:
    """Return the common type of numbers and lanes, or None if there are no lanes."""
    bits = [kind.bits for kind in kinds if isinstance(kind, Lanes)]
    if bits and all(map(_is_number, kinds)):
        return Lanes(max(bits), any(map(_is_complex, kinds)))
    return None


def broadcast(builder: Any, value: Any) -> Any:
    """Return a vector with the scalar ``value`` in every lane."""
    empty = ir.VectorType(value.type, WIDTH)(None)
    single = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(single, single, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _parts(context: Any, builder: Any, value: Any, kind: Any, to: Lanes) -> list[Any]:
    """Return the real part and any imaginary part, as vectors in the precision of ``to``."""
    parts = [builder.extract_value(value, n) for n in (0, 1)] if _is_complex(kind) else [value]
    if isinstance(kind, Lanes):
        resize = builder.fpext if to.bits > kind.bits else builder.fptrunc
        return [part if to.bits == kind.bits else resize(part, to.vector) for part in parts]
    source = getattr(kind, "underlying_float", kind)
    real = getattr(types, f"float{to.bits}")
    return [broadcast(builder, context.cast(builder, part, source, real)) for part in parts]


def _joined(builder: Any, parts: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, parts) if len(parts) > 1 else parts[0]


@lower_cast(Lanes, Lanes)
@lower_cast(types.Number, Lanes)
def _cast(context: Any, builder: Any, kind: Any, to: Lanes, value: Any) -> Any:
    parts = _parts(context, builder, value, kind, to)
    if not to.is_complex:
        return parts[0]
    imaginary = parts[1] if len(parts) > 1 else to.vector(None)
    return _joined(builder, [parts[0], imaginary])


def _lowering(formula: Callable[..., list[Any]]) -> Any:
    """Lower a ``formula`` of the builder and of each argument's parts at a common precision."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to = _common(*filter(_is_number, signature.args))
        parts = [
            _parts(context, builder, value, kind, to) if _is_number(kind) else [value]
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return _joined(builder, formula(builder, *parts))

    return lower


def _define(functions: list[Any], formula: Callable[..., list[Any]], typer: Any) -> None:
    """Give Python's own ``functions`` a meaning for lanes."""
    for function in functions:
        extending.type_callable(function)(lambda _: typer)
        for kinds in ((Lanes,), (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *kinds)(_lowering(formula))


def _llvm(builder: Any, name: str, *vectors: Any) -> Any:
    """Call LLVM's intrinsic of that ``name`` on ``vectors``."""
    kind = vectors[0].type
    name = f"llvm.{name}.v{WIDTH}{kind.element.intrinsic_name}"
    prototype = ir.FunctionType(kind, [kind] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), vectors)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    sums = [builder.fadd(x, y, flags=["contract"]) for x, y in zip(a, b, strict=False)]
    return sums + a[len(b) :] + b[len(a) :]


def _negate(builder: Any, a: list[Any]) -> list[Any]:
    return [builder.fneg(part) for part in a]


def _multiply(builder: Any, a: list[Any], b: list[Any], c: list[Any] | None = None) -> list[Any]:
    """Compute a·b + c, with one fused operation for each product of two parts."""
    total = dict(enumerate(c or []))
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            part = (i + j) % 2  # 0 is the real part, and 1 the imaginary one
            factor = builder.fneg(y) if i + j == 2 else y  # j·j = −1
            if part in total:
                total[part] = _llvm(builder, "fmuladd", x, factor, total[part])
            else:
                total[part] = builder.fmul(x, factor, flags=["contract"])
    return list(total.values())


def _type_of_result(a: Any, b: Any) -> Any:
    return _common(a, b)


def _type_of_quotient(a: Any, b: Any) -> Any:
    return None if _is_complex(b) else _common(a, b)


def _comparison(sign: str) -> Any:
    return lambda builder, a, b: [builder.fcmp_ordered(sign, a[0], b[0])]


_define([operator.add, operator.iadd], _add, _type_of_result)
_define(
    [operator.sub, operator.isub], lambda ir, a, b: _add(ir, a, _negate(ir, b)), _type_of_result
)
_define([operator.mul, operator.imul], _multiply, _type_of_result)
_define([operator.truediv], lambda ir, a, b: [ir.fdiv(part, b[0]) for part in a], _type_of_quotient)
_define([operator.neg], _negate, lambda a: _common(a))
_define([complex], lambda _, a, b: a + b, lambda a, b: _common(a, b) and _common(a, b, types.c8))
for _function, _sign in ((operator.lt, "<"), (operator.gt, ">"), (operator.eq, "==")):
    _define([_function], _comparison(_sign), lambda a, b: _common(a, b) and Lanes(1))


@extending.infer_getattr
class _Attributes(AttributeTemplate):
    key = Lanes

    def resolve_real(self, kind: Lanes) -> Any:
        return Lanes(kind.bits) if kind.is_complex else None

    resolve_imag = resolve_real


lower_getattr(Lanes, "real")(lambda _, builder, kind, value: builder.extract_value(value, 0))
lower_getattr(Lanes, "imag")(lambda _, builder, kind, value: builder.extract_value(value, 1))


@intrinsic
def plus_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """Compute total + a·b."""
    formula = _lowering(lambda builder, c, x, y: _multiply(builder, x, y, c))
    return _common(total, a, b)(total, a, b), formula


@intrinsic
def conj(_: Any, value: Any) -> Any:
    return value(value), _lowering(lambda builder, a: [a[0], builder.fneg(a[1])])


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """Return ``a`` in the lanes where ``mask`` holds, and ``b`` in the others."""

    def formula(builder: Any, mask: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
        return [builder.select(mask[0], x, y) for x, y in zip(a, b, strict=True)]

    return _common(a, b)(mask, a, b), _lowering(formula)


def _elementwise(name: str) -> Any:
    formula = _lowering(lambda builder, a: [_llvm(builder, name, a[0])])
    return intrinsic(lambda _, value: (value(value), formula))


def _extreme(sign: str) -> Any:
    """Build the minimum or maximum of two values. If either is NaN, it returns the first."""

    def formula(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        return [builder.select(builder.fcmp_ordered(sign, b[0], a[0]), b[0], a[0])]

    return intrinsic(lambda _, a, b: (_common(a, b)(a, b), _lowering(formula)))


sqrt, nearest, floor, absolute = map(_elementwise, ("sqrt", "rint", "floor", "fabs"))
least = _extreme("<")
most = _extreme(">")
