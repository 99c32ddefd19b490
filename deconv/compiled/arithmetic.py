"""Functions whose machine code depends on the types that they get. `build` makes the choice."""

import math
from typing import Any

import numpy as np


def log_ratio(base: Any, excess: Any) -> Any:
    """log((base + excess) / base), with all its digits when the excess is small."""
    return math.log1p(excess / base)


def single_log_ratio(base: Any, excess: Any) -> Any:
    """The same in float32, where the C library's log would stop a loop from being vectorised."""
    # With the ratio as 2^e m, and m near 1, its log is e log 2 + 2 atanh((m - 1) / (m + 1)).
    bits = np.int32(np.float32((base + excess) / base * np.float32(math.sqrt(2))).view(np.int32) >> 23)
    power = np.int32(bits << 23).view(np.float32) * base
    t = (excess if bits == 127 else excess + base - power) / (excess + base + power)
    s = t * t
    series = np.float32(2) + s * (np.float32(2 / 3) + s * (np.float32(2 / 5) + s * np.float32(0.2987)))
    return np.float32(np.int32(bits - 127)) * np.float32(math.log(2)) + t * series


def entry(values: Any, index: int) -> Any:
    """An element of an array, or a number that stands for them all."""
    return values[index] if isinstance(values, np.ndarray) else values
