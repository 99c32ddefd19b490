"""Differences of neighbouring pixels, scaled so that white noise keeps its variance."""

import numpy as np

from deconv.arrays import Array

FOURTH = np.array([1.0, -4, 6, -4, 1]) / np.sqrt(70)
SECOND = np.array([1.0, -2, 1]) / np.sqrt(6)


def along(values: Array, taps: Array, axis: int, gap: int = 1, span: int | None = None) -> Array:
    """A symmetric filter along one axis, where `span` pixels fit. A shorter axis is passed over."""
    reach = (len(taps) - 1) * gap
    span = span or reach + 1
    if (count := values.shape[axis] - span + 1) <= 0:
        return values
    lines, first, half = values.swapaxes(axis, 0), (span - 1 - reach) // 2, len(taps) // 2
    shifted = [lines[first + i * gap :][:count] for i in range(len(taps))]
    total = shifted[half] * float(taps[half])
    for i in range(half):
        pair = shifted[i] + shifted[-1 - i]
        pair *= float(taps[i])
        total += pair
    return np.asarray(total.swapaxes(0, axis))


def separable(values: Array, taps: Array, gap: int = 1, span: int | None = None) -> Array:
    """The same along y and x."""
    return along(along(values, taps, -2, gap, span), taps, -1, gap, span)


def energy(psf: Array, taps: Array, gap: int = 1) -> float:
    """The power that a filter passes of a point source."""
    lit = np.nonzero(psf >= 1e-4 * psf.max())
    box = tuple(slice(max(int(at.min()) - 16, 0), int(at.max()) + 17) for at in lit)
    reach = (len(taps) - 1) * gap
    # Where the wings are cut off they must not end in a step.
    padding = [(0, 0)] * (psf.ndim - 2) + [(reach, reach)] * 2
    padded = np.pad(psf[box], padding, mode="constant" if psf[box].shape == psf.shape else "edge")
    return float(np.sum(separable(padded, taps, gap) ** 2)) or 1e-300
