"""A finely sampled PSF as pixels of the frame would see it, wherever those are centred."""

import math

import numpy as np

from deconv.arrays import Array
from deconv.psf.cleaning import non_negative
from deconv.psf.kernel import FINE, Kernel

FINE_REACH = 32
"""Image pixels from the origin to which `Kernel.fine` goes."""
_MARGIN = 4


def collected(values: Array, axis: int, centres: Array, width: float) -> Array:
    """The flux in pixels of this width, from a spline through the running sum: exact where edges coincide."""
    from scipy.interpolate import make_interp_spline

    padded = np.pad(np.moveaxis(values, axis, 0), [(_MARGIN + 1, _MARGIN)] + [(0, 0)] * (values.ndim - 1))
    running = make_interp_spline(np.arange(len(padded)) - _MARGIN - 0.5, np.cumsum(padded, axis=0), k=5)
    low, high = (np.clip(centres + side * width, -0.5, values.shape[axis] - 0.5) for side in (-0.5, 0.5))
    return np.moveaxis(np.asarray(running(high) - running(low)), 0, axis)


def sampled(values: Array, axis: int, centres: Array, width: float) -> Array:
    """The same of a PSF that already includes the pixel's response, so its value at the centre will do."""
    return width * collected(values, axis, centres, 1.0)


def fine_detail(values: Array, origin: Array, oversample: float, integrated: bool, reach: int) -> Array:
    """What `Kernel.fine` holds for one 2-D PSF, whose kernel goes `reach` pixels from the origin."""
    half = min(FINE * reach + FINE // 2, FINE * FINE_REACH)
    total, take = float(values.sum()), sampled if integrated else collected
    for axis, at in enumerate(origin):
        values = take(values, axis, at + oversample * np.arange(-half, half + 1) / FINE, oversample)
    return non_negative(values) / total


def at_every_other_pixel(kernel: Kernel) -> Kernel:
    """The PSF for the sites of one colour of a mosaic, which are two pixels apart and one pixel wide."""
    members = kernel.values.reshape(-1, *kernel.shape)
    origin = np.array([n // 2 for n in kernel.shape])
    reach = math.ceil(origin.max() / 2)
    fine = np.array([fine_detail(member, origin, 2, True, reach) for member in members])
    padded = np.pad(members, [(0, 0), (0, 1), (0, 1)])
    rows, columns = (slice(at % 2, 2 * at + 1, 2) for at in origin)
    values = padded[:, rows, columns] / padded[:, rows, columns].sum(axis=(1, 2), keepdims=True)
    leading = kernel.grid or ()
    return Kernel(
        values.reshape(*leading, *values.shape[1:]),
        kernel.grid,
        (*kernel.notes, "taken at the sites of one colour"),
        fine.reshape(*leading, *fine.shape[1:]),
    )
