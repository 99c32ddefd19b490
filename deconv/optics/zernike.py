"""Zernike modes in Noll's order, each of unit rms on the full disc."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import eval_jacobi

from deconv.arrays import Array


def noll_orders(index: int) -> tuple[int, int]:
    """The radial order n and the azimuthal order m of a Noll index; m < 0 stands for a sine."""
    n = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - n * (n + 1) // 2
    m = place - (place + n) % 2
    return n, m if index % 2 == 0 else -m


def mode_count(order: int) -> int:
    """The last Noll index of a radial order."""
    return (order + 1) * (order + 2) // 2


def zernike_modes(indices: Iterable[int], y: Array, x: Array) -> Array:
    """The modes, stacked on a new first axis, at points given in pupil radii. Mode 2 rises along x."""
    # Rim pixels have their centres just outside the disc, where high orders grow without bound.
    radius, angle = np.minimum(np.hypot(y, x), 1.0), np.arctan2(y, x)
    radii, where = np.unique(radius, return_inverse=True)
    modes = []
    for index in indices:
        n, m = noll_orders(index)
        radial = radii ** abs(m) * eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * radii**2 - 1)
        around = math.sqrt(2) * (np.cos(m * angle) if m > 0 else np.sin(-m * angle)) if m else 1.0
        modes.append(math.sqrt(n + 1) * radial[where].reshape(radius.shape) * around)
    return np.array(modes).reshape(-1, *radius.shape)


def defocus(waves: float, y: Array, x: Array) -> Array:
    """Defocus in radians, from its peak-to-valley over the full disc. Positive is positive mode 4."""
    return np.asarray(2 * math.pi * waves * (y**2 + x**2 - 0.5))


def fit_zernike(phase: Array, amplitude: Array, y: Array, x: Array, count: int) -> Array:
    """The coefficients of modes 1 to `count` that best fit each phase in a stack, where the pupil is lit."""
    lit = amplitude > 0
    design = zernike_modes(range(1, count + 1), y[lit], x[lit]) * amplitude[lit]
    return np.asarray(np.linalg.lstsq(design.T, (phase[:, lit] * amplitude[lit]).T)[0].T)
