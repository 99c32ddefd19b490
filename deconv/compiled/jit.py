"""A loop as Numba takes it, by its public interface alone."""

from collections.abc import Callable, Sequence
from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba.extending import overload, register_jitable

from deconv.compiled.arithmetic import entry, log_ratio, single_log_ratio
from deconv.compiled.loop import Loop

# Sums may be reordered, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def by_njit(loop: Loop, arguments: Sequence[Any]) -> Callable[..., Any]:
    """For arguments of these types, in this process and for this run only."""
    # Users may have turned Numba off for the sake of their own code.
    was_off, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        function = numba.njit(nogil=True, **_OPTIONS)(_bound(loop, ()))
        function.compile(tuple(map(numba.typeof, arguments)))
    finally:
        numba.config.DISABLE_JIT = was_off
    return function  # type: ignore[no-any-return]


@cache
def jitable(loop: Loop, more: tuple[tuple[str, Any], ...]) -> Any:
    """For other compiled functions to call. It and all that it calls have these further options."""
    # With `njit`, it would be compiled again for each constant that it is called with.
    return register_jitable(forceinline=loop.is_inlined, **_OPTIONS, **dict(more))(_bound(loop, more))


def _bound(loop: Loop, more: tuple[tuple[str, Any], ...]) -> Any:
    names = {name: jitable(value, more) for name, value in loop.used().items() if isinstance(value, Loop)}
    return FunctionType(loop.function.__code__, loop.function.__globals__ | names)


def _log_ratio(base: Any, excess: Any) -> Any:
    return single_log_ratio if base == excess == numba.float32 else log_ratio


def _entry(values: Any, index: Any) -> Any:
    if isinstance(values, numba.types.Array):
        # An index that may be negative makes a loop doubt that its arrays are apart, depending on where they
        # lie. It then adds in another order, and two runs differ.
        return lambda values, index: values[numba.uint64(index)]
    return lambda values, index: values


for _function, _versions in ((log_ratio, _log_ratio), (entry, _entry)):
    overload(_function, jit_options={**_OPTIONS, "forceinline": True}, strict=False)(_versions)
