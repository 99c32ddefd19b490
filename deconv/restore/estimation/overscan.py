"""Strips of a raw frame that no light fell on."""

import itertools

import numpy as np

from deconv.arrays import Array
from deconv.restore.estimation.robust import deviation, median, quantiles

_WIDEST = 0.3
"""The share of the frame that a strip may take."""
NARROW = 3
"""A strip of no more lines is a fault of those lines, unless it lies at the edge and has no light."""
_SIDE = 3
"""Lines to each side of a step that must be level."""


def dark_strips(lines: Array, shares: tuple[float, float]) -> list[slice]:
    """The runs of rows of `lines` that lie below their neighbours by a step too abrupt for the PSF.

    `shares` is how much of a step the blur leaves within one pixel and within two.
    """
    count = len(lines)
    if count < 24 or lines.shape[1] < 16:
        return []
    changes = np.diff(lines, axis=0)
    rises = np.where(np.count_nonzero(~np.isnan(changes), axis=1) >= 16, median(changes), 0)
    noise = float(np.nan_to_num(median(deviation(changes[:: 1 + count // 64]))))
    least = noise * max(0.5, 10 / np.sqrt(lines.shape[1]))
    steps = [(0, 0, -1.0), *_steps(rises, least, shares), (count, count, 1.0)] if noise else []
    strips = []
    for (start, _, fall), (_, stop, rise) in itertools.pairwise(steps):
        at_edge = start == 0 or stop == count
        if fall < 0 < rise and (0 if at_edge else NARROW) < stop - start <= _WIDEST * count:
            strips.append(slice(start, stop))
    # No lit line can be as dark as one that has only the bias.
    levels = median(lines)
    lit = levels.copy()
    for strip in strips:
        lit[strip] = np.nan
    (darkest,) = quantiles(lit, 0.05)
    return [s for s in strips if s.stop - s.start <= NARROW or median(levels[s]) < darkest - least / 2]


def is_unlit(strip: Array, beside: Array, named: bool) -> bool:
    """Whether the pixels bear out that a strip is overscan. Both arrays have their long axis last.

    Trimmed frames often keep the cards that named it, and amplifiers differ in level, so neither a name nor
    a step is enough if there are stars in the strip.
    """
    if np.isnan(strip).all() or np.isnan(beside).all():
        return named
    noise, other = (float(deviation(np.diff(a).ravel())) / np.sqrt(2) for a in (strip, beside))
    step = abs(float(median(strip.ravel()) - median(beside.ravel())))
    if named and step > 2 * other:
        return True
    excess = strip - median(strip)[:, None]
    wide = np.minimum(excess[:, 1:], excess[:, :-1])
    wide = np.minimum(wide[1:], wide[:-1]) if len(wide) > 1 else wide
    # A strip that plainly lacks the sky's noise may have some charge that has bled into it.
    allowed = 0.01 * wide.size if noise < 0.8 * other else 0
    return bool(np.count_nonzero(wide > 4 * max(noise, 0.05 * step)) <= max(2, allowed))


def _steps(rises: Array, least: float, shares: tuple[float, float]) -> list[tuple[int, int, float]]:
    """For each abrupt step: the first line that it moves, the first that it moves fully, and its size."""
    steps: list[tuple[int, int, float]] = []
    padded = np.pad(rises, _SIDE + 1)
    for at in np.flatnonzero(np.abs(rises) > least).tolist():
        near = padded[at : at + 2 * _SIDE + 3].astype(np.float64)
        middle = _SIDE + 1
        if np.argmax(np.abs(near)) != middle:
            continue
        side = 1 if near[middle + 1] * near[middle] > near[middle - 1] * near[middle] else -1
        onward = near * np.sign(near[middle])
        if onward.sum() < 0.6 * onward[middle]:  # The level comes back, so this is a thin line.
            continue
        whole = max(onward.sum(), onward[middle])
        one, two = onward[middle] / whole, (onward[middle] + onward[middle + side]) / whole
        abrupt = 1 - one < min(0.5 * (1 - shares[0]), 0.25) or 1 - two < min(0.3 * (1 - shares[1]), 0.1)
        # Near the edge half of a blurred step may lie outside the frame.
        if abrupt and ((one > 0.9 and shares[0] < 0.7) or _SIDE <= at < len(rises) - _SIDE):
            # A line that is partly lit belongs to the strip.
            partly = onward[middle + side] > max(0.1 * onward[middle], least / 2)
            first, last = sorted((at + 1, at + 1 + side * partly))
            steps.append((int(first), int(last), float(rises[at])))
    return steps
