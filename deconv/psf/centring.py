"""Finds the origin of a PSF, and puts a PSF on new pixels about its origin."""

import math

import numpy as np

from deconv.arrays import Array
from deconv.psf.cleaning import distances, non_negative
from deconv.psf.sampling import collected, sampled

_NEAR_PIXEL = 0.1
"""An origin this close to a pixel's centre is taken to be on it, which spares the PSF an interpolation."""


def middle(values: Array) -> Array:
    """Index n//2 of each axis."""
    return np.array([n // 2 for n in values.shape], float)


def is_wrapped(values: Array) -> bool:
    """Whether the origin is the first pixel and the PSF wraps round the edges, as an FFT wants it."""
    if min(values.shape) < 4 or not values.flat[0] >= values.max():
        return False
    last = np.array([values[(0,) * axis + (-1,)].flat[0] for axis in range(values.ndim)])
    return bool(np.all(last > 2 * values[tuple(n // 2 for n in values.shape)]))


def find_origin(values: Array, measured: bool) -> Array:
    """The point that the maker of this PSF most likely meant as its origin, as an index of each axis."""
    shape, centre = np.array(values.shape), middle(values)
    mirror = np.array([_mirror_point(values, axis) for axis in range(values.ndim)])
    undecided = np.isnan(mirror)
    peak = np.array(np.unravel_index(np.argmax(values), values.shape))
    for convention in (shape // 2, (shape - 1) // 2):
        if values[tuple(np.where(undecided, convention, peak))] >= (1 - 1e-6) * values.max():
            return np.where(undecided, convention, mirror)

    core = np.maximum(values - 0.25 * values.max(), 0)
    origin = _centroid(core)
    if not measured and _asymmetry(core, origin) > 0.3:
        # Speckles, trails and coma have no centre of their own: the middle stands if it is among the light.
        centroid = _centroid(values)
        size = math.sqrt(np.average(distances(values.shape, centroid) ** 2, weights=values))
        among = values[tuple(shape // 2)] > 0.02 * values.max() or np.linalg.norm(centroid - centre) <= size
        return centre if among else np.round(centroid)
    origin = windowed_centroid(values, origin, max(1.0, np.count_nonzero(core) ** (1 / core.ndim) / 2.5))
    origin = np.where(np.abs(origin - np.round(origin)) < _NEAR_PIXEL, np.round(origin), origin)
    return np.where(undecided, origin, mirror)


def resample(
    values: Array, origin: Array, oversample: float = 1.0, integrated: bool = False, depth_step: float = 1.0
) -> Array:
    """The PSF with `origin` at index n//2, on pixels `oversample` times as wide along the last two axes.

    An `integrated` PSF already includes the pixel's response. The planes of a volume, which are taken
    `depth_step` apart, have no thickness to include.
    """
    for axis, at in enumerate(origin):
        is_depth = axis < values.ndim - 2
        factor, n = depth_step if is_depth else oversample, values.shape[axis]
        half = math.ceil((max(at, n - 1 - at) + 0.5) / factor - 0.5 - 1e-9)
        if factor == 1 and at == round(at):
            padding = [(0, 0)] * values.ndim
            padding[axis] = (half - round(at), half - (n - 1 - round(at)))
            values = np.pad(values, padding)
        else:
            take = sampled if integrated or is_depth else collected
            values = take(values, axis, at + factor * np.arange(-half, half + 1), factor)
    return non_negative(values)


def _mirror_point(values: Array, axis: int) -> float:
    """(n-1)/2 or n//2, if the PSF is symmetric about it along this axis; else NaN."""
    profile = np.sum(values**2, axis=tuple(a for a in range(values.ndim) if a != axis))
    n, scale = len(profile), np.linalg.norm(profile)
    about_edges = np.linalg.norm(profile - profile[::-1]) / scale
    if n % 2:
        return n // 2 if about_edges < 0.02 else np.nan
    about_pixel = np.linalg.norm(profile[1:] - profile[:0:-1]) / scale
    if about_edges < 0.1 and about_edges <= 0.3 * about_pixel + 1e-12:
        return (n - 1) / 2
    return n // 2 if about_pixel < 0.02 else np.nan


def _centroid(weights: Array) -> Array:
    moments = [np.sum(weights * index) for index in np.ix_(*map(np.arange, weights.shape))]
    return np.array(moments) / float(weights.sum())


def windowed_centroid(values: Array, origin: Array, sigma: float) -> Array:
    """The centroid under a Gaussian window that follows it, which the far pixels cannot pull."""
    for _ in range(30):
        before = origin
        origin = _centroid(values * np.exp(-0.5 * (distances(values.shape, origin) / sigma) ** 2))
        if np.abs(origin - before).max() < 1e-3:
            break
    return origin


def _asymmetry(values: Array, origin: Array) -> float:
    """How much the PSF changes when it is turned half round `origin`, relative to its norm."""
    centred = resample(values, origin)
    return float(np.linalg.norm(centred - np.flip(centred)) / np.linalg.norm(centred))
