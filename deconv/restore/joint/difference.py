"""The difference of two pictures, each blurred by the other's PSF, as linear in small corrections."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from deconv.arrays import Array, Mask, Shape
from deconv.model.resampling import resampled
from deconv.restore.frames.alignment import Alignment
from deconv.restore.joint.pictures import Picture

SHIFT, TURN, STRETCH, SCALE, SKY, BLUR = [0, 1], [2], [3, 4, 5], [6], [7], [8, 9, 10]
"""The places of the corrections. Those of geometry are in pixels at the edge of the first frame; SCALE is a
logarithm. BLUR takes up what is wrong with the PSFs, which would otherwise pass for a scale."""
COUNT = 11
_FLOOR = 0.003
"""The share of a source's light by which the two may differ in any case."""
_CLEAR = 4.0
"""Standard errors from which a value is no noise."""


def moves(places: Array, shape: Shape) -> Array:
    """(6, 2, n): how a unit of each correction of geometry moves places in a frame of this shape."""
    y, x = ((places - (np.array(shape[-2:]) - 1) / 2) / (max(shape[-2:]) / 2)).T
    one, zero = np.ones_like(y), np.zeros_like(y)
    return np.array([(one, zero), (zero, one), (x, -y), (y, x), (y, -x), (x, y)])


@dataclass(frozen=True)
class Blurred:
    """A picture through the other's PSF."""

    values: Array
    variance: Array
    hidden: Array
    """By how much the values may be off for the light of pixels that are not good."""
    covered: Mask
    """Where good pixels give most of the value, away from the edges."""
    shared: float
    """The pixels that share one sample of the noise."""


@dataclass(frozen=True)
class Comparison:
    """Two pictures on the pixels of ours and in its units, at one resolution."""

    ours: Blurred
    theirs: Blurred
    used: Mask
    """The samples that both show, one in every `step` pixels along each axis."""
    step: int
    corner: Shape


def compare(ours: Picture, theirs: Picture, found: Alignment, reach: float) -> Comparison:
    """The pictures may be apart by about `reach` widths."""
    size = ours.signal.shape
    matrix = theirs.seen_from(tuple(slice(c, c + n) for c, n in zip(ours.corner, size, strict=True)), found)
    zoom = math.sqrt(abs(np.linalg.det(matrix[:, :2])))
    radius = math.ceil(len(theirs.psf) // 2 / zoom)
    origin = len(theirs.psf) // 2 - matrix[:, :2] @ (radius, radius)
    their_psf = resampled(theirs.psf, np.c_[matrix[:, :2], origin], (2 * radius + 1,) * 2, 3)
    width = max(ours.width, theirs.width / zoom)
    # What is finer than this is aliased in an undersampled frame, and spoilt by interpolation.
    sigma = max(reach * width, 1.2, 1.2 / zoom)
    inside = resampled(np.ones_like(theirs.good), matrix, size) > 0.9
    good = ours.good & (resampled(theirs.good, matrix, size) > 0.9)
    holes = inside & ~good
    gain = theirs.unit / (ours.unit * found.scale)
    places = theirs.pixels_of(np.indices(size).reshape(2, -1).T + ours.corner, found)
    laid = scipy.ndimage.map_coordinates(theirs.signal, places.T, mode="nearest").reshape(size)
    laid_variance = resampled(theirs.variance, matrix, size) * (gain / zoom) ** 2
    a = _blurred(ours.signal, ours.variance, good, holes, their_psf, sigma)
    b = _blurred(gain * laid - found.sky / ours.unit, laid_variance, good, holes, ours.psf, sigma)
    used, step = np.zeros(size, bool), max(1, round(math.hypot(sigma, width / 2.4)))
    used[::step, ::step] = (a.covered & b.covered)[::step, ::step] & (min(size) > 2)
    return Comparison(a, b, used, step, ours.corner)


def ratios(pair: Comparison) -> Array:
    """Theirs over ours, at the samples where both stand clear of the sky."""
    if not pair.used.any():
        return np.zeros(0)
    heights, clear = [], True
    for side in (pair.ours, pair.theirs):
        heights.append(side.values[pair.used] - np.median(side.values[pair.used]))
        clear &= np.abs(heights[-1]) > _CLEAR * np.sqrt(side.variance[pair.used])
    clear &= heights[0] * heights[1] > 0
    return np.asarray(heights[1][clear] / heights[0][clear])


def equations(pair: Comparison, shape: Shape, unit: float) -> Array:
    """Rows of the slope along each correction, then the difference, over the noise; a column a sample.

    The products of rows are in units of chi-square. `unit` is that of our picture.
    """
    a, b, used, step = pair.ours, pair.theirs, pair.used, pair.step
    if not used.any():
        return np.zeros((COUNT + 1, 0))
    # The noise of this mean is independent of that of the difference, so it pulls no correction aside.
    variance = a.variance + b.variance
    mean = (a.values * b.variance + b.values * a.variance) / variance
    above = mean - np.median(mean[used])
    # Slopes that are only noise would slow the corrections, and make them seem better known than they are.
    ratio = scipy.ndimage.maximum_filter(above**2 * variance / (a.variance * b.variance), 2 * step + 1)[used]
    trust = ratio**2 / (ratio**2 + 20.0**2)
    (by_y, by_x), places = np.gradient(mean), np.argwhere(used) + pair.corner
    bends = [*np.gradient(by_y), np.gradient(by_x, axis=1)]
    geometry = np.einsum("kan,an->kn", moves(places, shape), np.array([by_y[used], by_x[used]]))
    level = np.median(mean[used]) + trust * above[used]
    rows = [
        *(trust * geometry),
        -level,
        np.full(len(places), -1 / unit),
        *(trust * bend[used] for bend in bends),
        (a.values - b.values)[used],
    ]
    peaks = scipy.ndimage.maximum_filter(
        np.abs(mean - scipy.ndimage.uniform_filter(mean, 8 * step + 1)), 2 * step + 1
    )[used]
    hidden = scipy.ndimage.maximum_filter(a.hidden + b.hidden, 2 * step + 1)[used]
    table = np.array(rows, float) / np.sqrt(variance[used] + (_FLOOR * peaks) ** 2 + hidden**2)
    return np.asarray(table * _steadied(table, used, step, trust) / math.sqrt(max(a.shared / step**2, 1)))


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


def _blurred(values: Array, variance: Array, good: Mask, holes: Mask, psf: Array, sigma: float) -> Blurred:
    """The good pixels through the PSF and a Gaussian. The `holes` lie within both pictures."""
    kernel = scipy.ndimage.gaussian_filter(np.pad(psf, math.ceil(3 * sigma)), sigma, mode="constant")
    kernel, half = (kernel / kernel.sum()).astype(np.float32), len(kernel) // 2
    padded = [scipy.fft.next_fast_len(n + len(kernel), real=True) for n in values.shape]

    def through(weights: Array, *planes: Array) -> Array:
        spectra = scipy.fft.rfft2(np.array(planes, np.float32), padded) * scipy.fft.rfft2(weights, padded)
        rows, columns = (slice(half, half + n) for n in values.shape)
        return np.asarray(scipy.fft.irfft2(spectra, padded)[:, rows, columns])

    total, cover = through(kernel, values * good, good)
    mean, [noise] = total / np.maximum(cover, 0.01), through(kernel**2, variance)
    # A mask does not commute with a blur, so the two differ by a share of any source that it hides.
    lost, gaps = through(kernel, values * holes, holes) if holes.any() else np.zeros(2)
    return Blurred(
        mean,
        np.maximum(noise, 1e-6 * float(noise.max()) + 1e-30) / np.maximum(cover, 0.01).astype(float),
        np.abs(lost - mean * gaps),
        (cover > 0.5) & (cover + gaps > 0.93),
        0.5 / float(np.sum(kernel**2)),
    )
