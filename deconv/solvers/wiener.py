"""The Wiener filter of a Tikhonov prior, with no bounds."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.solvers.cgls import cgls
from deconv.solvers.protocols import Composite, Point


def wiener(objective: Composite, start: Array) -> Iterator[Point]:
    """x = conj(S) w d / (w |S|^2 + alpha R) in Fourier space, reached in the first iteration.

    That formula is exact only for periodic edges and even noise. Elsewhere it would ring at every edge and
    gap, so the filter is applied again to what it left unexplained, in conjugate directions.
    """
    fft, shape = objective.fft, start.shape
    impulse = np.zeros_like(start)
    impulse[tuple(n // 2 for n in shape)] = 1
    power = objective.alpha * np.abs(fft.forward(objective.prior.hessian_product(start, impulse), start.ndim))
    for term in objective.terms:
        power += float(term.weight.sum(dtype=np.float64)) / max(term.pixels, 1) * np.abs(term.transfer()) ** 2
    response = 1 / np.maximum(power, np.finfo(start.dtype).eps * power.max() or 1)
    return cgls(objective, start, lambda r: fft.inverse(response * fft.forward(r, r.ndim), shape))
