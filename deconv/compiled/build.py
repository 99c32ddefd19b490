"""From a loop to machine code that runs without Numba.

This alone leans on Numba's internals, and it changes them, so only a compiler's own process may import it.
"""

import ctypes
import re
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import codegen
from numba.extending import intrinsic

from deconv.compiled import machine
from deconv.compiled.arguments import Kind, is_array
from deconv.compiled.jit import jitable
from deconv.compiled.loop import Loop, RefusedError

_BARE = ("_nrt", False), ("no_cfunc_wrapper", True)
"""Without its run time, Numba refuses to allocate, and counts no references."""
_DATA = object.__basicsize__ // ctypes.sizeof(ctypes.c_void_p)
_SHAPE = _DATA + 2
"""The places of two pointers in NumPy's `PyArrayObject`, whose layout is part of its stable ABI."""
_NOTHING_TO_FREE = "define void @NRT_MemInfo_call_dtor(ptr %owner) { ret void }"
_REPORTS_AN_EXCEPTION = "PyErr_WriteUnraisable"
_SKIPPED = {
    codegen.JITCodeLibrary: ("_optimize_functions", "_optimize_final_module", "_finalize_specific"),
    codegen.JITCPUCodegen: ("_add_module", "set_env"),
}
"""Numba optimises every function, with all that it calls, and makes machine code of it. That is half of its
time, and of no use here: nothing is run, and the whole loop is optimised once."""


for _owner, _names in _SKIPPED.items():
    for _name in _names:
        setattr(_owner, _name, lambda *_: None)


def translate(loop: Loop, kinds: Sequence[Kind], symbol: str) -> bytes:
    """A C function of that name, which takes the flattened arguments and gives a double."""
    types: list[Any] = []
    names = {"loop": jitable(loop, _BARE), "array_at": _array_at, "__name__": __name__}
    call = f"loop({_assembled(kinds, types, names)})"
    body = f"{call}; return 0.0" if loop.function.__annotations__.get("return") is None else f"return {call}"
    exec(f"def enter({', '.join(f'w{n}' for n in range(len(types)))}): {body}", names)
    function = numba.cfunc(numba.float64(*types), _nrt=False)(names["enter"])
    module, target = llvm.parse_assembly(function.inspect_llvm()), machine.target()
    module.get_function(function.native_name).name = symbol
    _optimise(module, symbol, target)
    needed = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    # A function of the loop that failed to link might raise, for all that LLVM knows.
    if _REPORTS_AN_EXCEPTION in needed and not any(name.startswith("_ZN") for name in needed):
        texts = re.findall(r"[a-z][a-z ]{12,}", "".join(_pickled(module)))
        raise RefusedError(f"the loop {loop.function.__qualname__} could raise ({'; '.join(texts)})")
    if foreign := [
        name for name in needed if not (name.startswith("llvm.") or hasattr(ctypes.CDLL(None), name))
    ]:
        raise LookupError(f"{loop.function.__qualname__} needs Numba's own {', '.join(foreign)}")
    return bytes(target.emit_object(module))


def _pickled(module: Any) -> list[str]:
    """The exceptions that the code holds, as LLVM prints their bytes."""
    return [str(value).partition('c"')[2] for value in module.global_variables if "pickledata" in value.name]


def _assembled(kinds: Sequence[Kind], types: list[Any], names: dict[str, Any]) -> str:
    """Source that makes the arguments again from their words, whose types are added to `types`."""
    parts = []
    for kind in kinds:
        first = len(types)
        if is_array(kind):
            types.append(numba.types.voidptr)
            names[f"type{first}"] = numba.types.Array(numba.from_dtype(kind[0]), kind[1], "C")
            parts.append(f"array_at(w{first}, type{first})")
        elif isinstance(kind, tuple):
            names[name := f"{kind[0].__name__}{first}"] = kind[0]
            parts.append(f"{name}({_assembled(kind[1], types, names)})")
        else:
            types.append(numba.from_dtype(np.dtype(kind)))
            parts.append(f"w{first}")
    return ", ".join(parts)


@intrinsic  # type: ignore[untyped-decorator]
def _array_at(_typing: Any, address: Any, reference: Any) -> Any:
    """The array of this type whose NumPy object is at an address."""
    kind = reference.instance_type

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(numba.intp)
        array = context.make_array(kind)(context, builder)

        def item(pointer: Any, index: int, of: Any) -> Any:
            return builder.load(builder.gep(builder.bitcast(pointer, of.as_pointer()), [word(index)]))

        lengths = item(arguments[0], _SHAPE, word.as_pointer())
        shape = [item(lengths, axis, word) for axis in range(kind.ndim)]
        strides = [size := word(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        data = item(arguments[0], _DATA, array.data.type)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()

    return kind(address, reference), generate


def _optimise(module: Any, symbol: str, target: Any) -> None:
    """Once, and then with only one function left visible: if nothing raises, the code for that falls away."""
    stub = llvm.parse_assembly(_NOTHING_TO_FREE)
    stub.triple, stub.data_layout = module.triple, module.data_layout
    module.link_in(stub)
    tuning = llvm.create_pipeline_tuning_options(3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = llvm.create_pass_builder(target, tuning)
    # Hidden any sooner, large functions would be inlined, and rows of one array then stop the vectoriser.
    builder.getModulePassManager().run(module, builder)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    for _ in range(2):
        passes.add_ipsccp_pass()
        passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_strip_dead_prototype_pass()
    passes.run(module, llvm.create_pass_builder(target, tuning))
