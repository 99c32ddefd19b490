"""From a loop to machine code that runs without Numba. This is the only module that imports it."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.extending import overload, register_jitable
from numba.types import CPointer

from deconv.compiled import machine
from deconv.compiled.arguments import Kind, is_array
from deconv.compiled.arithmetic import entry, log_ratio, single_log_ratio
from deconv.compiled.loop import Loop

# Sums may be reordered, but NaN and infinity keep their meaning. Without its run time, Numba refuses to
# allocate, and counts no references.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False}
_DATA = object.__basicsize__ // ctypes.sizeof(ctypes.c_void_p)
_SHAPE = _DATA + 2
"""The places of two pointers in NumPy's `PyArrayObject`, whose layout is part of its stable ABI."""
_NOTHING_TO_FREE = "define void @NRT_MemInfo_call_dtor(ptr %owner) { ret void }"


@contextmanager
def _enabled() -> Iterator[None]:
    """Users may have turned Numba off for the sake of their own code."""
    was_off, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = was_off


@_enabled()
def translate(loop: Loop, kinds: Sequence[Kind], symbol: str) -> bytes:
    """A C function of that name, which takes the flattened arguments and gives a double."""
    types: list[Any] = []
    names = {"loop": _jitted(loop), "carray": numba.carray, "intp": np.intp, "__name__": __name__}
    call = f"loop({_assembled(kinds, types, names)})"
    body = f"{call}; return 0.0" if loop.function.__annotations__.get("return") is None else f"return {call}"
    exec(f"def enter({', '.join(f'w{n}' for n in range(len(types)))}): {body}", names)
    function = numba.cfunc(numba.float64(*types))(names["enter"])
    module, target = llvm.parse_assembly(function.inspect_llvm()), machine.target()
    module.get_function(function.native_name).name = symbol
    _strip(module, symbol, target)
    needed = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    is_alone = all(name.startswith("llvm.") or hasattr(ctypes.CDLL(None), name) for name in needed)
    return (machine.ALONE if is_alone else machine.WITH_NUMBA) + bytes(target.emit_object(module))


@cache
def start_numba() -> None:
    """Make Numba's own routines known to the linker."""
    numba.cfunc(numba.void())(lambda: None)


@cache
def _jitted(loop: Loop) -> Any:
    function = loop.function
    names = {name: _jitted(value) for name, value in loop.used().items() if isinstance(value, Loop)}
    copy = FunctionType(function.__code__, function.__globals__ | names)
    # With `njit`, it would be compiled again for each constant that it is called with.
    return register_jitable(forceinline=loop.is_inlined, no_cfunc_wrapper=True, **_OPTIONS)(copy)


def _assembled(kinds: Sequence[Kind], types: list[Any], names: dict[str, Any]) -> str:
    """Source that makes the arguments again from their words, whose types are added to `types`."""
    parts = []
    for kind in kinds:
        first = len(types)
        if is_array(kind):
            types.append(CPointer(numba.types.voidptr))
            names[f"dtype{first}"] = kind[0]
            shape = "".join(
                f"carray(w{first}[{_SHAPE}], {kind[1]}, intp)[{axis}]," for axis in range(kind[1])
            )
            parts.append(f"carray(w{first}[{_DATA}], ({shape}), dtype{first})")
        elif isinstance(kind, tuple):
            names[kind[0].__name__] = kind[0]
            parts.append(f"{kind[0].__name__}({_assembled(kind[1], types, names)})")
        else:
            types.append(numba.from_dtype(np.dtype(kind)))
            parts.append(f"w{first}")
    return ", ".join(parts)


def _strip(module: Any, symbol: str, target: Any) -> None:
    """Leave one function visible. It is then plain that nothing raises, and the code for that falls away."""
    stub = llvm.parse_assembly(_NOTHING_TO_FREE)
    stub.triple, stub.data_layout = module.triple, module.data_layout
    module.link_in(stub)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    builder = llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(1))
    passes = llvm.create_new_module_pass_manager()
    for _ in range(2):
        passes.add_ipsccp_pass()
        passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_strip_dead_prototype_pass()
    passes.run(module, builder)


def _log_ratio(base: Any, excess: Any) -> Any:
    return single_log_ratio if base == excess == numba.float32 else log_ratio


def _entry(values: Any, index: Any) -> Any:
    if isinstance(values, numba.types.Array):
        return lambda values, index: values[index]
    return lambda values, index: values


for _function, _versions in ((log_ratio, _log_ratio), (entry, _entry)):
    overload(_function, jit_options={**_OPTIONS, "forceinline": True}, strict=False)(_versions)
