"""Moving drops between tensors and SIMD lanes, and the scratch arrays that hold them meanwhile.

A *lane* is one of the ``WIDTH`` places of a SIMD register, and a *block* is that many drops.
``work`` is the *workspace*, from which scratch arrays are taken. Each ``lower`` emits the LLVM code
of its function, which Numba places in the calling loop. A loop has the form

    while advance(work):                    # to the next block of WIDTH drops
        x, y = load(work, given), blank(work, wanted)
        ...                                 # x and y are arrays of lanes, without the drop axis
        store(work, y, wanted)

Lanes beyond the last drop repeat it. If the workspace is too small, making an array returns from
the calling function at once, and the loop is run again with more. So only the loop itself may make
arrays, not a function that it calls, and only before it changes a tensor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from torchfsim.kernels.lanes import ALIGNED, WIDTH, Lanes, broadcast, intrinsic, jit
from torchfsim.kernels.parameters import BLOCK, CAPACITY, DROPS, HEAD, USED

_WORD = cgutils.intp_t
_INDEX = cgutils.int32_t
_BYTES = cgutils.voidptr_t
_EACH = ir.VectorType(_INDEX, WIDTH)


@jit
def advance(work: Any) -> bool:
    """Free all scratch arrays, go to the next block of drops, and return whether there is one."""
    work[USED] = 8 * HEAD
    work[BLOCK] += 1
    return WIDTH * work[BLOCK] < work[DROPS]


@jit
def block(work: Any) -> int:
    """Return the number of the present block of drops."""
    return work[BLOCK]


def lanes_of(dtype: Any) -> Lanes:
    if isinstance(dtype, Lanes):
        return dtype
    is_complex = isinstance(dtype, types.Complex)
    bits = dtype.bitwidth // 2 if is_complex else dtype.bitwidth
    return Lanes(bits, is_complex)


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any) -> Any:
    """Return a Numba array of the type ``kind`` on the memory at ``data``."""
    array = context.make_array(kind)(context, builder)
    item = context.get_data_type(kind.dtype)
    pointer = builder.bitcast(data, array.data.type)
    populate_array(array, pointer, shape, strides, context.get_abi_sizeof(item), None)
    return array._getvalue()


def _word(builder: Any, work: Any, place: int) -> Any:
    return builder.gep(work, [_WORD(place)])


def _allocate(context: Any, builder: Any, work: Any, kind: Any, shape: list[Any]) -> Any:
    """Take an array from the workspace, in whole cache lines, or leave the loop if it is full."""
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    start = builder.load(_word(builder, work, USED))
    end = builder.and_(builder.add(builder.add(start, strides[0]), _WORD(63)), _WORD(-64))
    builder.store(end, _word(builder, work, USED))
    is_full = builder.icmp_signed(">", end, builder.load(_word(builder, work, CAPACITY)))
    with builder.if_then(is_full, likely=False):
        context.call_conv.return_native_none(builder)
    data = builder.gep(builder.bitcast(work, _BYTES), [start])
    return array_at(context, builder, kind, data, shape, strides[1:])


@intrinsic
def scratch(_: Any, work: Any, like: Any, shape: Any) -> Any:
    """Allocate an array of lanes of ``shape``, in the precision of an array or a dtype."""
    kind = types.Array(lanes_of(like.dtype), len(shape), "A")

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, values[2])
        return _allocate(context, builder, values[0], kind, lengths)

    return kind(work, like, types.UniTuple(types.intp, len(shape))), lower


@intrinsic
def numbers(_: Any, work: Any, like: Any, count: Any) -> Any:
    """Allocate a vector of ``count`` plain numbers."""
    kind = types.Array(like.dtype, 1, "A")

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _allocate(context, builder, values[0], kind, [values[2]])

    return kind(work, like, types.intp), lower


def _one_block(work: Any, tensor: Any, content: str) -> Any:
    """Allocate lanes for a block of ``tensor``. It holds "drops", "zeros" or "anything"."""
    kind = types.Array(lanes_of(tensor.dtype), tensor.ndim - 1, "A")

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        shape = context.make_array(tensor)(context, builder, values[1]).shape
        lengths = cgutils.unpack_tuple(builder, shape)[1:]
        table = _allocate(context, builder, values[0], kind, lengths)
        if content == "drops":
            _transfer(context, builder, values[0], (kind, table), (tensor, values[1]), True)
        elif content == "zeros":
            array = context.make_array(kind)(context, builder, table)
            cgutils.memset(builder, array.data, builder.mul(array.nitems, array.itemsize), 0)
        return table

    return kind(work, tensor), lower


@intrinsic
def blank(_: Any, work: Any, tensor: Any) -> Any:
    """Allocate an uninitialised block for ``tensor``'s drops."""
    return _one_block(work, tensor, "anything")


@intrinsic
def zeros(_: Any, work: Any, tensor: Any) -> Any:
    """Allocate a block of zeros for ``tensor``'s drops."""
    return _one_block(work, tensor, "zeros")


@intrinsic
def load(_: Any, work: Any, tensor: Any) -> Any:
    """Load the current block of ``tensor``, whose rows may each serve several drops."""
    return _one_block(work, tensor, "drops")


@intrinsic
def store(_: Any, work: Any, table: Any, tensor: Any) -> Any:
    """Store a contiguous ``table`` as the current block of ``tensor``."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        _transfer(context, builder, values[0], (table, values[1]), (tensor, values[2]), False)

    return types.none(work, table, tensor), lower


def _transfer(context: Any, builder: Any, work: Any, table: Any, tensor: Any, load: bool) -> None:
    """Copy a block of drops from ``tensor`` to ``table`` if ``load``, and otherwise back.

    Each of the two is a pair of a Numba type and its value.
    """
    kind = table[0]
    table, tensor = (context.make_array(of)(context, builder, x) for of, x in (table, tensor))
    reals_per_item = 2 if kind.dtype.is_complex else 1
    count = builder.mul(table.nitems, _WORD(reals_per_item))
    rows, stride = (builder.extract_value(x, 0) for x in (tensor.shape, tensor.strides))
    data = [builder.bitcast(array.data, _BYTES) for array in (table, tensor)]
    function = _transposer(builder.module, kind.dtype.vector, load)
    builder.call(function, [work, *data, rows, stride, count])


def _transposer(module: Any, vector: Any, is_load: bool) -> Any:
    """Build a function that moves ``count`` numbers of each drop, WIDTH × WIDTH at a time."""
    name = f"{'load' if is_load else 'store'}_{vector.element.intrinsic_name}"
    if name in module.globals:
        return module.globals[name]
    prototype = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer(), _BYTES, _BYTES, *[_WORD] * 3])
    function = ir.Function(module, prototype, name)
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    work, table, data, rows, stride, count = function.args
    table = builder.bitcast(table, vector.as_pointer())
    with builder.if_then(builder.icmp_signed("==", rows, _WORD(0))):
        builder.ret_void()
    drops, index = (builder.load(_word(builder, work, place)) for place in (DROPS, BLOCK))
    starts = cgutils.alloca_once(builder, _BYTES, WIDTH)
    drops_per_row = builder.udiv(drops, rows)
    last = builder.sub(drops, _WORD(1))
    with cgutils.for_range(builder, _WORD(WIDTH)) as lane:
        drop = builder.add(builder.mul(index, _WORD(WIDTH)), lane.index)
        row = builder.udiv(_smaller(builder, drop, last), drops_per_row)
        address = builder.gep(data, [builder.mul(row, stride)])
        builder.store(address, builder.gep(starts, [lane.index]))
    spare = cgutils.alloca_once(builder, vector)  # stands for the table's entries beyond its end
    with cgutils.for_range_slice(builder, _WORD(0), count, _WORD(WIDTH)) as (first, _):
        left = builder.sub(count, first)
        addresses = []
        entries = []
        for n in range(WIDTH):
            start = builder.load(builder.gep(starts, [_WORD(n)]))
            start = builder.bitcast(start, vector.element.as_pointer())
            addresses.append(builder.gep(start, [first]))
            entry = builder.gep(table, [builder.add(first, _WORD(n))])
            entries.append(builder.select(builder.icmp_signed(">", left, _WORD(n)), entry, spare))
        mask = first_lanes(builder, left)
        if is_load:
            square = _transposed(builder, [masked_load(builder, at, mask) for at in addresses])
            for value, entry in zip(square, entries, strict=True):
                builder.store(value, entry, align=ALIGNED)
        else:
            square = _transposed(builder, [builder.load(at, align=ALIGNED) for at in entries])
            for value, address in zip(square, addresses, strict=True):
                masked_store(builder, value, address, mask)
    builder.ret_void()
    return function


def interleaved(builder: Any, a: Any, b: Any) -> list[Any]:
    """Return a0, b0, a1, b1 and so on, in two vectors."""
    order = []  # of the lanes of a and b, counted end to end
    for lane in range(WIDTH):
        order += [lane, WIDTH + lane]
    halves = order[:WIDTH], order[WIDTH:]
    return [builder.shuffle_vector(a, b, _EACH(half)) for half in halves]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose a square by interleaving its upper and lower rows log2(WIDTH) times."""
    half = WIDTH // 2
    for _ in range(half.bit_length()):
        rows = [x for n in range(half) for x in interleaved(builder, rows[n], rows[n + half])]
    return rows


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def first_lanes(builder: Any, count: Any) -> Any:
    """Return the mask that holds in the first ``count`` lanes."""
    count = builder.trunc(_smaller(builder, count, _WORD(WIDTH)), _INDEX)
    return builder.icmp_signed("<", _EACH(list(range(WIDTH))), broadcast(builder, count))


def _masked(builder: Any, name: str, result: Any, vector: Any, *values: Any) -> Any:
    name = f"llvm.masked.{name}.v{WIDTH}{vector.element.intrinsic_name}.p0"
    prototype = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), values)


def masked_load(builder: Any, pointer: Any, mask: Any) -> Any:
    """Load a vector, with zeros in the lanes outside ``mask``, whose memory is not touched."""
    vector = ir.VectorType(pointer.type.pointee, WIDTH)
    return _masked(builder, "load", vector, vector, pointer, _INDEX(4), mask, vector(None))


def masked_store(builder: Any, value: Any, pointer: Any, mask: Any) -> None:
    """Store under a mask of ``first_lanes``. A full mask takes a plain store, faster on AMD."""
    last = builder.extract_element(mask, _INDEX(WIDTH - 1))
    with builder.if_else(last, likely=True) as (full, partial):
        with full:
            builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=4)
        with partial:
            _masked(builder, "store", ir.VoidType(), value.type, value, pointer, _INDEX(4), mask)
