"""The arguments of a loop, as the numbers and addresses of a C call."""

import ctypes
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

Kind = Any
"""The type of a number; an array's dtype and number of axes; or a named tuple's class and its kinds."""
_NUMBERS = frozenset({bool, int, float, np.bool_, np.int64, np.float32, np.float64})


def flatten(arguments: Sequence[Any], words: list[Any]) -> tuple[Kind, ...]:
    """Add the arguments to `words`, and give their kinds.

    An array is the address of its object, in which the loop looks up its data and its shape. To ask NumPy
    for those would take longer than many a loop.
    """
    kinds: list[Kind] = []
    for value in arguments:
        if (kind := type(value)) in _NUMBERS:
            words.append(value)
            kinds.append(kind)
        elif isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("a compiled loop takes only C-ordered arrays")
            words.append(id(value))
            kinds.append((value.dtype, value.ndim))
        else:
            kinds.append((kind, flatten(value, words)))
    return tuple(kinds)


def with_attributes(arguments: Sequence[Any]) -> Iterator[Any]:
    """The arguments for a loop that runs as Python, where the fields of a record are no attributes of it."""
    for value in arguments:
        if isinstance(value, np.ndarray) and value.dtype.names:
            yield value.view(np.recarray)
        else:
            yield type(value)(*with_attributes(value)) if hasattr(value, "_fields") else value


def is_array(kind: Kind) -> bool:
    return isinstance(kind, tuple) and isinstance(kind[0], np.dtype)


def c_types(kinds: Sequence[Kind]) -> Iterator[Any]:
    """The type of each word."""
    for kind in kinds:
        if is_array(kind):
            yield ctypes.c_void_p
        elif isinstance(kind, tuple):
            yield from c_types(kind[1])
        else:
            yield np.ctypeslib.as_ctypes_type(kind)


def describe(kinds: Sequence[Kind]) -> str:
    """All of the kinds that the machine code depends on."""
    return ",".join(
        f"{kind[0].descr}{kind[1]}"
        if is_array(kind)
        else f"{getattr(kind[0], '_fields', '')}({describe(kind[1])})"
        if isinstance(kind, tuple)
        else np.dtype(kind).str
        for kind in kinds
    )
