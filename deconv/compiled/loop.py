"""The decorators, and the way from a call to its machine code."""

import hashlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar, cast

import numpy as np

from deconv.compiled import variants
from deconv.compiled.arguments import Kind, c_types, describe, flatten, with_attributes
from deconv.compiled.compilers import CompilerError, compile_variant
from deconv.compiled.store import Slot

F = TypeVar("F", bound=Callable[..., Any])

IN_USE: list[tuple["Loop", str]] = []
"""The variants that this process has called, in order."""
_AS_PYTHON = os.environ.get("DECONV_PYTHON_LOOPS", "0") not in ("", "0")
_LINKING = threading.Lock()


class RefusedError(Exception):
    """A loop breaks the rules for loops."""


def compiled(function: F) -> F:
    """The function as machine code, for each set of types that it is called with."""
    return cast(F, Loop(function, False))


def inlined(function: F) -> F:
    """A small function for use inside compiled loops, which can then still be vectorised."""
    return cast(F, Loop(function, True))


class Loop:
    """A function that compiled code may call. Python runs an inlined one as it is written."""

    def __init__(self, function: Callable[..., Any], is_inlined: bool) -> None:
        update_wrapper(self, function)
        self.function, self.is_inlined = function, is_inlined
        self._linked: dict[tuple[Kind, ...], Callable[..., float]] = {}
        self._unlinked: dict[tuple[Kind, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        if self.is_inlined:
            return self.function(*arguments)
        if _AS_PYTHON:
            with np.errstate(all="ignore"):
                return self.function(*with_attributes(arguments))
        words: list[Any] = []
        kinds = flatten(arguments, words)
        if linked := self._linked.get(kinds):
            return linked(*words)
        with _LINKING:
            if kinds not in self._linked and kinds not in self._unlinked:
                self._prepare(kinds, arguments)
        if linked := self._linked.get(kinds):
            return linked(*words)
        return float(self._unlinked[kinds](*arguments) or 0)

    def used(self) -> dict[str, Any]:
        """The globals that the function names."""
        known = self.function.__globals__
        return {n: known[n] for code in _codes(self.function.__code__) for n in code.co_names if n in known}

    @cached_property
    def fingerprint(self) -> str:
        """It changes with the function, and with every loop and constant that this uses, in any file."""
        parts: list[Any] = [self.is_inlined]
        for code in _codes(self.function.__code__):
            parts += [code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, CodeType)]]
        for value in self.used().values():
            if isinstance(value, Loop):
                parts.append(value.fingerprint)
            else:
                parts.append(getattr(value, "_fields", getattr(value, "__name__", value)))
        return _digest(parts)

    def slot(self, kinds: Sequence[Kind]) -> Slot:
        """Where its code for these types, on this processor, is stored."""
        from deconv.compiled import machine

        source = Path(self.function.__code__.co_filename)
        variant = _digest(describe(kinds), machine.identity(), sys.implementation.cache_tag)
        name = f"{source.stem}.{self.function.__name__}.{variant}.code"
        return Slot(source.parent, name, _digest(self.fingerprint, _own_source()))

    def is_stored(self) -> bool:
        """Whether later runs will find its code for all the types that it has been called with."""
        return not self._unlinked and all(self.slot(kinds).fetch() for kinds in self._linked)

    def _prepare(self, kinds: tuple[Kind, ...], arguments: Sequence[Any]) -> None:
        from deconv.compiled import machine

        slot, line = self.slot(kinds), variants.as_line(self, kinds)
        try:
            code = slot.fetch() or compile_variant(line, slot.key)
            self._linked[kinds] = machine.link(code, slot.symbol, list(c_types(kinds)))
        except (CompilerError, RuntimeError) as error:
            from deconv.compiled.jit import by_njit

            if not any(loop._unlinked for loop, _ in IN_USE):
                text = f"deconv cannot store its loops, so each run compiles them, which is slow: {error}"
                warnings.warn(text, RuntimeWarning, stacklevel=1)
            self._unlinked[kinds] = by_njit(self, arguments)
        IN_USE.append((self, line))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def _own_source() -> str:
    return _digest([path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))])
