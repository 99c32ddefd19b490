"""The difference of two pictures, each blurred by the other's PSF, as linear in small corrections."""

import math

import numpy as np
import scipy

from deconv.arrays import Array, Shape
from deconv.restore.frames.alignment import Alignment, resampled
from deconv.restore.joint.pictures import Picture

SHIFT, TURN, STRETCH, SCALE, SKY, BLUR = [0, 1], [2], [3, 4, 5], [6], [7], [8, 9, 10]
"""The places of the corrections. Those of geometry are in pixels at the edge of the first frame; SCALE is a
logarithm. BLUR takes up what is wrong with the PSFs, which would otherwise pass for a scale."""
COUNT = 11
_FLOOR = 0.003
"""The share of a source's light by which the two may differ in any case."""


def moves(places: Array, shape: Shape) -> Array:
    """(6, 2, n): how a unit of each correction of geometry moves places in a frame of this shape."""
    y, x = ((places - (np.array(shape[-2:]) - 1) / 2) / (max(shape[-2:]) / 2)).T
    one, zero = np.ones_like(y), np.zeros_like(y)
    return np.array([(one, zero), (zero, one), (x, -y), (y, x), (y, -x), (x, y)])


def equations(ours: Picture, theirs: Picture, found: Alignment, shape: Shape, reach: float) -> Array:
    """Rows of the slope along each correction, then the difference, over the noise; a column a sample.

    The products of rows are in units of chi-square. The pictures may be apart by about `reach` widths.
    """
    size = ours.signal.shape
    matrix = found.linear(
        tuple(slice(c, c + n) for c, n in zip(ours.corner, size, strict=True)), theirs.corner
    )
    area, middle = abs(np.linalg.det(matrix[:, :2])), np.full(2, len(theirs.psf) // 2)
    their_psf = resampled(
        theirs.psf, np.c_[matrix[:, :2], middle - matrix[:, :2] @ middle], theirs.psf.shape, 3
    )
    width = max(ours.width, theirs.width / math.sqrt(area))
    # What is finer than this is aliased in an undersampled frame, and spoilt by interpolation.
    sigma = max(reach * width, 1.2, 1.2 / math.sqrt(area))
    good = ours.good & (resampled(theirs.good, matrix, size) > 0.9)
    laid = scipy.ndimage.affine_transform(theirs.signal, matrix, output_shape=size, mode="nearest")
    laid_variance = resampled(theirs.variance, matrix, size) / (area * found.scale**2)
    a, a_variance, shared, cover = _blurred(ours.signal, ours.variance, good, their_psf, sigma)
    b, b_variance, *_ = _blurred(laid / found.scale - found.sky, laid_variance, good, ours.psf, sigma)

    # The noise of this mean is independent of that of the difference, so it pulls no correction aside.
    variance = a_variance + b_variance
    mean, step = (a * b_variance + b * a_variance) / variance, max(1, round(math.hypot(sigma, width / 2.4)))
    used = np.zeros(size, bool)
    used[::step, ::step] = cover[::step, ::step] > 0.93
    if min(size) < 3 or not used.any():
        return np.zeros((COUNT + 1, 0))
    above = mean - np.median(mean[used])
    # Slopes that are only noise would slow the corrections, and make them seem better known than they are.
    ratio = scipy.ndimage.maximum_filter(above**2 * variance / (a_variance * b_variance), 2 * step + 1)[used]
    trust = ratio**2 / (ratio**2 + 20.0**2)
    (by_y, by_x), places = np.gradient(mean), np.argwhere(used) + ours.corner
    bends = [*np.gradient(by_y), np.gradient(by_x, axis=1)]
    geometry = np.einsum("kan,an->kn", moves(places, shape), np.array([by_y[used], by_x[used]]))
    level = np.median(mean[used]) + trust * above[used]
    rows = [
        *(trust * geometry),
        -level,
        -np.ones(len(places)),
        *(trust * bend[used] for bend in bends),
        (a - b)[used],
    ]
    peaks = scipy.ndimage.maximum_filter(
        np.abs(mean - scipy.ndimage.uniform_filter(mean, 8 * step + 1)), 2 * step + 1
    )[used]
    table = np.array(rows, float) / np.sqrt(variance[used] + (_FLOOR * peaks) ** 2)
    return np.asarray(table * _steadied(table, used, step, trust) / math.sqrt(max(shared / step**2, 1)))


def _steadied(table: Array, used: Array, step: int, trust: Array) -> Array:
    """A weight for each sample. What differs far more than the other sources do, as a variable star or a
    cosmic ray does, must not steer.
    """
    left = (
        table[-1]
        - np.linalg.lstsq(table[SCALE + SKY + BLUR].T, table[-1], rcond=None)[0] @ table[SCALE + SKY + BLUR]
    )
    misses, heights = np.zeros((2, *used[::step, ::step].shape))
    on = used[::step, ::step]
    misses[on], heights[on] = np.abs(left), np.abs(table[0]) + np.abs(table[1])
    misses, heights = (scipy.ndimage.maximum_filter(values, 5)[on] for values in (misses, heights))
    # A miss is judged as the shift that would explain it, so frames still apart keep their sources.
    clear = (trust > 0.9) & (heights > 0)
    usual = float(np.median(misses[clear] / heights[clear])) if clear.any() else 0.0
    return np.asarray(1 / (1 + (misses / (6 + 3 * usual * heights)) ** 4) ** 0.5)


def _blurred(
    values: Array, variance: Array, good: Array, psf: Array, sigma: float
) -> tuple[Array, Array, float, Array]:
    """The good pixels through the PSF and a Gaussian; their variance; the pixels that then share one sample
    of the noise; and the share of each that is good.
    """
    kernel = scipy.ndimage.gaussian_filter(np.pad(psf, math.ceil(3 * sigma)), sigma, mode="constant")
    kernel, half = (kernel / kernel.sum()).astype(np.float32), len(kernel) // 2
    padded = [scipy.fft.next_fast_len(n + len(kernel), real=True) for n in values.shape]
    spectra = scipy.fft.rfft2(np.stack([values * good, good, variance]).astype(np.float32), padded)
    spectra[:2] *= scipy.fft.rfft2(kernel, padded)
    spectra[2] *= scipy.fft.rfft2(kernel**2, padded)
    total, cover, noise = scipy.fft.irfft2(spectra, padded)[
        :, half : half + len(values), half : half + values.shape[1]
    ]
    least = 1e-6 * float(noise.max()) + 1e-30
    return (
        total / np.maximum(cover, 0.01),
        np.maximum(noise, least).astype(float),
        0.5 / np.sum(kernel**2),
        cover,
    )
