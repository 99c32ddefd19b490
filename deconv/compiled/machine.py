"""This processor as LLVM knows it, and the linking of machine code into this process."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import llvmlite
from llvmlite import binding as llvm

ALONE, WITH_NUMBA = b"a", b"n"
"""The first byte of the code says whether it calls Numba's own routines."""


@cache
def _host() -> tuple[str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def identity() -> str:
    """Code is made for one kind of processor, and machines of several kinds may share an installation."""
    return f"{llvmlite.__version__} {llvm.get_process_triple()} {_host()}"


def target() -> Any:
    """A new target machine for code that is linked at run time."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    chosen = llvm.Target.from_triple(llvm.get_process_triple())
    addresses = {"x86": "static", "ppc": "pic"}.get(chosen.name[:3], "default")
    return chosen.create_target_machine(*_host(), 3, addresses, "jitdefault", jit=True)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())


def link(code: bytes, symbol: str, words: Sequence[Any]) -> Callable[..., float]:
    """The function of this name in the code, which takes words of these C types."""
    if code.startswith(WITH_NUMBA):
        from deconv.compiled.build import start_numba

        start_numba()
    engine = _engine()
    if not engine.get_function_address(symbol):
        engine.add_object_file(llvm.ObjectFileRef.from_data(code[1:]))
        engine.finalize_object()
    return ctypes.CFUNCTYPE(ctypes.c_double, *words)(engine.get_function_address(symbol))
