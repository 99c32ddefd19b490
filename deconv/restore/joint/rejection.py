"""Cosmic rays and trails that one of several frames has, and the others deny."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from deconv.arrays import Array
from deconv.restore.alignment import resampled
from deconv.restore.frame import Frame

_SIGMAS = 5.0
_LEEWAY = 1.4
"""A source may be this much brighter at its peak than the two PSFs explain."""


def without_transients(frames: Sequence[Frame]) -> list[Frame]:
    """The frames without the pixels that are far brighter than any scene which the other frames allow."""
    if len(frames) < 2 or frames[0].signal.ndim != 2:
        return list(frames)
    # What each frame allows near a pixel: a scene is nowhere much above the highest pixel next to it.
    highest = [
        np.where(ndimage.minimum_filter(f.good, 3), ndimage.maximum_filter(f.signal, 3), np.nan).astype(
            np.float32
        )
        for f in frames
    ]
    return [
        _screened(frame, [(f, h) for f, h in zip(frames, highest, strict=True) if f is not frame])
        for frame in frames
    ]


def _screened(frame: Frame, others: Sequence[tuple[Frame, Array]]) -> Frame:
    limits = []
    for other, highest in others:
        between = (_square(other) @ np.linalg.inv(_square(frame)))[:2]
        area = abs(np.linalg.det(between[:, :2]))
        matrix = None if frame.matrix is None and other.matrix is None else between
        level = resampled(highest, matrix, frame.signal.shape, 0)
        if matrix is not None:
            level[resampled(np.ones_like(highest), matrix, frame.signal.shape, 0) == 0] = np.nan
        sharper = max(frame.psf.mean.max() / (other.psf.mean.max() * area), 1)
        # A wider PSF reaches further, where the other frame is dark.
        reach = 2 * round(1.5 * max(np.sqrt(other.psf.mean.max() * area / frame.psf.mean.max()) - 1, 0)) + 1
        if reach > 1:
            level = np.where(np.isnan(level), np.nan, ndimage.maximum_filter(np.nan_to_num(level), reach))
        base = np.minimum(
            np.maximum(level, 0), np.maximum(ndimage.minimum_filter(np.nan_to_num(level), 9), 0)
        )
        limits.append(1.1 * base + _LEEWAY * sharper * np.maximum(level - base, 0))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        limit = np.nanmedian(limits, axis=0) if len(limits) > 1 else limits[0]
    excess = np.nan_to_num((frame.signal - limit) / np.sqrt(frame.variance_at(np.nan_to_num(limit))))
    found = ndimage.binary_propagation(excess > _SIGMAS, np.ones((3, 3)), excess > _SIGMAS / 3)
    found = ndimage.binary_dilation(found) & frame.good
    return replace(frame.without(found), outliers=frame.outliers + int(found.sum())) if found.any() else frame


def _square(frame: Frame) -> Array:
    return np.eye(3) if frame.matrix is None else np.vstack([frame.matrix, [0, 0, 1]])
