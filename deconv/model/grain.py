"""The grain of an object: f = G u, where the prior and the bounds act on u and G is a narrow blur.

A prior that favours points turns a source that is slightly resolved into a spike on a halo, which fits the
data just as well. With a grain it makes such sources of blobs instead.
"""

import math

import numpy as np

from deconv.arrays import Array

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def _passes(fwhm: float) -> tuple[int, float]:
    """G is so many passes of the taps (t, 1 - 2t, t) along each axis."""
    variance = (fwhm / FWHM_PER_SIGMA) ** 2
    count = math.ceil(variance / 0.4)
    return count, variance / (2 * max(count, 1))


def soften(x: Array, fwhm: float, ndim: int, periodic: bool = False) -> Array:
    """G x over the last `ndim` axes. It keeps the sum of x and its range."""
    count, tap = _passes(fwhm)
    if count:
        x = x.copy()
    for axis in list(range(x.ndim - ndim, x.ndim)) * count:
        lines = np.moveaxis(x, axis, 0)
        round_the_back = tap * (lines[0] - lines[-1]) if periodic else 0
        flow = np.diff(lines, axis=0)
        flow *= tap
        lines[:-1] += flow
        lines[1:] -= flow
        lines[-1] += round_the_back
        lines[0] -= round_the_back
    return x


def widen(psf: Array, fwhm: float, ndim: int) -> Array:
    """The PSF of u, with its origin still at n//2."""
    count, _ = _passes(fwhm)
    return soften(np.pad(psf, [(0, 0)] * (psf.ndim - ndim) + [(count, count)] * ndim), fwhm, ndim)
