"""Cosmic rays and trails that one of several frames has, and the others deny."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from deconv.arrays import Array
from deconv.blocks import Workers
from deconv.filters import box_max, box_min
from deconv.model.blur import Blur, Grid
from deconv.model.fft import FFT
from deconv.model.resampling import resampled
from deconv.psf.detail import centred, core_width, detailed, radii
from deconv.psf.kernel import FINE, Kernel
from deconv.restore.frames.weighted import WeightedFrame

_BOXES = (1, 3)
"""Single pixels show a sharp hit, and the means of boxes its faint rim or a trail."""
_SIGMAS, _RIM = 5.0, 1.5
"""The excess from which a patch is rejected, and that out to which it reaches."""
_REACH = 48
_LEEWAY = 1.4
"""A source may be this much brighter at its peak than the two PSFs explain."""


@dataclass(frozen=True)
class _Means:
    """Of a frame's good pixels in boxes of one size. All are NaN where a box has none."""

    frame: WeightedFrame
    values: Array
    variance: Array
    highest: Array
    """Next to each pixel: a scene is nowhere much above this. NaN beside a pixel that is not good."""
    least_peak: float
    """Of a point of unit flux that falls on the corner of a pixel."""


def without_transients(frames: Sequence[WeightedFrame]) -> list[WeightedFrame]:
    """The frames without the pixels that are far brighter than any scene which the other frames allow."""
    if len(frames) < 2 or frames[0].signal.ndim != 2:
        return list(frames)
    excesses = [np.zeros(frame.signal.shape, np.float32) for frame in frames]
    for box in _BOXES:
        every = [_means(frame, box) for frame in frames]
        for own, excess in zip(every, excesses, strict=True):
            np.fmax(excess, _excess(own, [other for other in every if other is not own]), out=excess)
    return list(map(_without_patches, frames, excesses))


def _without_patches(frame: WeightedFrame, excess: Array) -> WeightedFrame:
    if not (seeds := excess > _SIGMAS).any():
        return frame
    patches = scipy.ndimage.binary_propagation(seeds, np.ones((3, 3)), excess > _RIM)
    return frame.rejecting(scipy.ndimage.binary_dilation(patches))


def _means(frame: WeightedFrame, box: int) -> _Means:
    cover = scipy.ndimage.uniform_filter(frame.good.astype(np.float32), box)
    cover[cover < 0.5 / box**2] = np.nan
    values = scipy.ndimage.uniform_filter(frame.signal.astype(np.float32), box) / cover
    samples = np.maximum(cover * box**2 / frame.redundancy, 1)
    known = scipy.ndimage.minimum_filter(frame.good, box + 2, mode="constant")
    highest = np.where(known, scipy.ndimage.maximum_filter(np.nan_to_num(values), 3), np.nan)
    corner = detailed(Kernel(frame.psf.mean), 1)[FINE // 2 :: FINE, FINE // 2 :: FINE].max()
    variance = np.asarray(frame.variance_at(np.nan_to_num(values)) / samples)
    return _Means(frame, values, variance, highest, max(float(corner), frame.psf.mean.max() / 4))


def _excess(own: _Means, others: Sequence[_Means]) -> Array:
    """Over the median of the others' limits, in sigmas; NaN where none of them can tell."""
    limits, variances = (
        np.array(planes) for planes in zip(*(_limit(own, other) for other in others), strict=True)
    )
    count = np.count_nonzero(~np.isnan(limits), axis=0)
    # Of two the higher counts, so both must deny a source. NaN is sorted last.
    limit = np.take_along_axis(np.sort(limits, axis=0), count[None] // 2, axis=0)[0]
    variance = np.nansum(variances, axis=0) / np.maximum(count, 1) ** 2
    scene = np.maximum(np.nan_to_num(np.fmin(own.values, limit)), 0)
    wings = _heavier_wings(own.frame, others)
    grid = Grid.around(scene.shape, wings.shape, False)
    # Always by SciPy, since `fft: scipy` promises that ducc0 is not loaded.
    blur = Blur(wings, grid.shape, FFT(Workers(1), "scipy"))
    above = own.values - limit - blur.forward(grid.embed(scene, wings.dtype))[grid.frame]
    # A hit is narrow. What is broad is the halo of a star that is clipped, or lies past the edge.
    side = 2 * math.ceil(2 * core_width(own.frame.psf.mean)) + 1
    above -= np.maximum(box_max(box_min(np.nan_to_num(above), side), side), 0)
    return np.asarray(above / np.sqrt(own.variance + variance))


def _heavier_wings(frame: WeightedFrame, others: Sequence[_Means]) -> Array:
    """Generously, the rings, spikes and halo that a frame's PSF has and another's lacks."""
    radius = min(max(frame.psf.shape) // 2, _REACH)
    own, theirs = centred(frame.psf.mean, radius), []
    for other in others:
        linear = _between(frame, other.frame)[:, :2]
        matrix = np.c_[linear, radius - linear @ (radius, radius)]
        theirs.append(
            resampled(centred(other.frame.psf.mean, radius), matrix, own.shape) * abs(np.linalg.det(linear))
        )
    more = np.maximum(own - np.min(theirs, axis=0), 0) * (radii(radius) > 0.7 * core_width(own))
    return np.asarray(2 * scipy.ndimage.maximum_filter(more, 3), np.float32)


def _limit(own: _Means, other: _Means) -> tuple[Array, Array]:
    """How bright another frame allows each pixel to be, and the variance of that."""
    frame, shape, between = own.frame, own.values.shape, _between(own.frame, other.frame)
    matrix = None if frame.matrix is None and other.frame.matrix is None else between
    known = resampled(~np.isnan(other.highest), matrix, shape, 0) > 0
    level = np.maximum(resampled(np.nan_to_num(other.highest), matrix, shape, 0), 0)
    sharper = frame.psf.mean.max() / (other.least_peak * abs(np.linalg.det(between[:, :2])))
    zoom = math.sqrt(abs(np.linalg.det(between[:, :2])))
    width, their_width = core_width(frame.psf.mean), core_width(other.frame.psf.mean) / zoom
    # A wider PSF brings in more of what the other frame does not show.
    reach = round(2 * max(width - their_width, 0))
    known = box_min(np.pad(known, 1), 2 * reach + 1)[1:-1, 1:-1]
    base, gain = (
        box_min(level, 2 * math.ceil(2 * their_width) + 3),
        _LEEWAY * max(sharper, 1),
    )
    # The highest of nine has a third of the variance of one.
    variance = gain**2 / 3 * resampled(np.nan_to_num(other.variance), matrix, shape, 0)
    return np.where(known, 1.1 * base + gain * (level - base), np.nan), np.where(known, variance, np.nan)


def _between(frame: WeightedFrame, other: WeightedFrame) -> Array:
    """(2, 3): from a frame's pixels to another's."""
    ours, theirs = (
        np.eye(3) if f.matrix is None else np.vstack([f.matrix, [0, 0, 1]]) for f in (frame, other)
    )
    return np.asarray(theirs @ np.linalg.inv(ours))[:2]
