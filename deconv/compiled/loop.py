"""The decorators, and the way from a call to its machine code."""

import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar, cast

from deconv.compiled.arguments import Kind, c_types, describe, flatten

F = TypeVar("F", bound=Callable[..., Any])

_LINKING = threading.Lock()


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

    def __call__(self, *arguments: Any) -> Any:
        if self.is_inlined:
            return self.function(*arguments)
        words: list[Any] = []
        kinds = flatten(arguments, words)
        if (linked := self._linked.get(kinds)) is None:
            with _LINKING:
                linked = self._linked[kinds] = self._linked.get(kinds) or self._link(kinds)
        return linked(*words)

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

    def _link(self, kinds: tuple[Kind, ...]) -> Callable[..., float]:
        from deconv.compiled import machine, store

        source, key = Path(self.function.__code__.co_filename), _digest(self.fingerprint, _own_source())
        variant = _digest(describe(kinds), machine.identity(), sys.implementation.cache_tag)
        name = f"{source.stem}.{self.function.__name__}.{variant}.code"
        if (code := store.fetch(source.parent, name, key)) is None:
            from deconv.compiled.build import translate

            code = translate(self, kinds, f"loop_{variant}_{key}")
            store.keep(source.parent, name, key, code)
        return machine.link(code, f"loop_{variant}_{key}", list(c_types(kinds)))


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
