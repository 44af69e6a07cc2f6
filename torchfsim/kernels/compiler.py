"""Compiling a loop's Python source to object code that runs without Numba.

A *loop* is one of this folder's Numba functions, and its *signature* a text that lists its
parameters. The code exports one C function, of the scratch memory and of a list of 64-bit *words*:
first each argument's address or value, then each array's shape and strides.
"""

import importlib
import itertools
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from torchfsim.kernels import target
from torchfsim.kernels.lanes import Lanes
from torchfsim.kernels.memory import array_at
from torchfsim.kernels.parameters import ENTRY, Parameter, parsed

_LIBRARY = {"memset", "memcpy", "memmove"}  # the only outside functions that the code may call


def _numba_type(parameter: Parameter, bits: int) -> Any:
    dtype = {
        "real": getattr(types, f"float{bits}"),
        "complex": getattr(types, f"complex{2 * bits}"),
        "lanes": Lanes(bits, True),
        "bool": types.boolean,
    }.get(parameter.kind, types.float64)
    return types.Array(dtype, len(parameter.axes), "A") if parameter.axes else dtype


def _entry(result: Any) -> Any:
    """Build the module whose entry point calls the loop on the words that ``Loop`` packs."""
    context = result.target_context
    kinds = result.signature.args
    module = context.create_module("entry")
    pointer = cgutils.intp_t.as_pointer()
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [pointer] * 2), ENTRY)
    builder = ir.IRBuilder(entry.append_basic_block())
    (work, packed) = entry.args
    words = (builder.load(builder.gep(packed, [cgutils.intp_t(n)])) for n in itertools.count())
    arguments = [work]
    # The list takes every argument's first word before any shape or stride is read.
    for kind, word in [(kind, next(words)) for kind in kinds[1:]]:
        if isinstance(kind, types.Array):
            shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
            data = builder.inttoptr(word, cgutils.voidptr_t)
            arguments.append(array_at(context, builder, kind, data, shape, strides))
        else:
            arguments.append(builder.bitcast(word, ir.DoubleType()))
    loop = context.declare_function(module, result.fndesc)
    context.call_conv.call_function(builder, loop, types.none, kinds, arguments)
    builder.ret_void()
    return binding.parse_assembly(str(module))


def compiled(loop: str, signature: str, precision: str) -> bytes:
    """Return the object code of a ``loop`` such as ``hop.forward``.

    It fails if the code would call anything that a process without Numba lacks.
    """
    module_name, name = loop.split(".")
    function = getattr(importlib.import_module(f"{__package__}.{module_name}"), name)
    bits = getattr(types, precision).bitwidth
    kinds = (_numba_type(each, bits) for each in parsed(signature))
    result = function.get_compile_result(types.none(types.CPointer(types.intp), *kinds))
    module = binding.parse_assembly(result.library.get_llvm_str())
    module.link_in(_entry(result))
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY:
            value.linkage = "internal"
    machine = target.machine()
    passes = binding.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    options = binding.create_pipeline_tuning_options()
    passes.run(module, binding.create_pass_builder(machine, options))
    for value in (*module.functions, *module.global_variables):
        if value.is_declaration and not (value.name.startswith("llvm.") or value.name in _LIBRARY):
            raise RuntimeError(f"{loop} needs {value.name}")
    return machine.emit_object(module)
