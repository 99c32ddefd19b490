"""This processor as LLVM knows it, and the linking of machine code into this process."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from deconv.errors import DeconvError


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
    try:
        llvm.check_jit_execution()
    except PermissionError:
        raise DeconvError(
            "this process may not make memory executable, which deconv's compiled loops need; lift that "
            "restriction (MemoryDenyWriteExecute of systemd, or execmem of SELinux)"
        ) from None
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())


def link(code: bytes, symbol: str, words: Sequence[Any]) -> Callable[..., float]:
    """The function of this name in the code, which takes words of these C types."""
    engine = _engine()
    if not engine.get_function_address(symbol):
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    if not (address := engine.get_function_address(symbol)):
        raise RuntimeError("its code could not be linked")
    return ctypes.CFUNCTYPE(ctypes.c_double, *words)(address)
