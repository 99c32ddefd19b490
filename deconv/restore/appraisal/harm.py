"""Looks for harm in a result itself, since an image that rings can fit its data well.

All planes are the first frame's, less its sky and in sigmas of the sky. Each finder gives rows of how bad, y
and x.
"""

import math

import numpy as np

from deconv.arrays import Array, Mask
from deconv.filters import box_max, box_mean, box_min, median
from deconv.psf.peaks import highest_peaks
from deconv.restore.estimation.robust import quantiles

_SOURCES = 8
_RAYS = np.exp(2j * math.pi * (np.arange(28).reshape(4, 7) - 3) / 28)
"""Seven in each quarter."""
_RINGS = 15
_DEEP, _OF_LIGHT = 5.0, 0.05
"""A moat is harm from so many sigmas, beyond this share of the light that the data have there."""
_LEFT = 0.3
"""A gap between arms or knots keeps more than this share of the light beyond it."""
_SHOULDER, _PEAKED = 2, 0.6
"""By this ring a source has lost this share of its height, in three quarters. A planet's belts and rings have
not, and their gaps are real."""
_SMOOTH = 2.0
"""Sigmas by which the data may rise outward, where they are said to fall."""
_LOUD = 0.8
"""The result's small dips over the data's, from which its noise has grown."""
_QUIET_BOX = 10.0
"""In widths of the PSF."""
_CLEAR, _LOST = 10.0, 0.1
"""Light is missed if the smoothed residuals have so many standard errors, and this share of a source's."""


def moats(data: Array, result: Array, good: Mask, width: float) -> Array:
    """Dips round the brightest sources, on a side where the data only fall outward."""
    smooth = box_mean(data, 2 * round(width / 2) + 1)
    peaks = highest_peaks(
        np.where(good, smooth, box_max(smooth, 2 * round(2 * width) + 1)),
        max(round(2 * width), 3),
        max(round(8 * width), 16),
    )
    peaks = peaks[np.argsort(-peaks[:, 2], kind="stable")[:_SOURCES]]
    offsets = max(width / 2, 1.5) * (np.arange(_RINGS) + 1.5)[:, None] * _RAYS[:, None]
    rows, columns = (
        np.round(peaks[:, axis, None, None, None] + part).astype(int)
        for axis, part in enumerate((offsets.imag, offsets.real))
    )
    at = np.clip(rows, 0, data.shape[0] - 1), np.clip(columns, 0, data.shape[1] - 1)
    is_known = ((at[0] == rows) & (at[1] == columns) & good[at]).mean(axis=-1) > 0.5
    before, after = (np.where(is_known, median(box[at]), np.nan) for box in (box_mean(data, 3), result))
    rose, rises = (np.fmax.accumulate(p[..., ::-1], axis=-1)[..., ::-1] - p for p in (before, after))
    lumps = (
        max(float(median(np.abs(data - box_mean(smooth, 2 * round(3 * width) + 1))[good][::7])) / 0.675, 1)
        if good.any()
        else 1
    )
    lowest = np.fmin.reduce(before, axis=-1, keepdims=True)
    is_empty = after - lowest < _LEFT * (after + rises - lowest)
    depths = is_empty * np.nan_to_num(rises - 2 * rose - _OF_LIGHT * (before - lowest)) / lumps
    depths = (depths * (np.fmax.reduce(rose, axis=-1, keepdims=True) < _SMOOTH * lumps)).max(
        axis=(1, 2), initial=0
    )
    top = np.fmax(data[tuple(peaks[:, :2].astype(int).T)], np.fmax.reduce(before, axis=(1, 2)))[:, None]
    is_level = top - before[..., _SHOULDER] < _PEAKED * (top - np.fmin.reduce(lowest, axis=1))
    is_source = np.count_nonzero(is_level, axis=1) < 2
    return np.asarray(np.column_stack([depths, peaks[:, :2]])[is_source & (depths > _DEEP)])


def worms(data: Array, result: Array, good: Mask, width: float) -> Array:
    """The quietest box, if in most quiet boxes the result dips as deep as the data do, or deeper."""
    side = max(round(_QUIET_BOX * width), 24)
    ny, nx = (n // side for n in data.shape)

    def boxes(plane: Array) -> Array:
        return (
            plane[: ny * side, : nx * side].reshape(ny, side, nx, side).swapaxes(1, 2).reshape(-1, side, side)
        )

    def dips(squares: Array) -> Array:
        low, middle = quantiles(squares.reshape(len(squares), -1), 0.05, 0.5)
        return np.asarray(middle - low)

    if (whole := np.flatnonzero(boxes(good).mean(axis=(1, 2)) > 0.98)).size < 5:
        return np.zeros((0, 3))
    around = 2 * round(1.5 * width) + 1
    before, after = (dips(boxes(plane - box_mean(plane, around))[whole]) for plane in (data, result))
    quiet = np.argsort(before, kind="stable")[: max(2 * whole.size // 5, 3)]
    # Where the data dip far more than noise does, the dips are the scene's, and should grow.
    ratios = after[quiet] / np.maximum(before[quiet], 1e-9) * (before[quiet] < 2.5)
    worst = divmod(int(whole[quiet[np.argmax(ratios)]]), nx)
    return np.array([[np.median(ratios), *(side * at + side // 2 for at in worst)]])[
        : int(np.median(ratios) > _LOUD)
    ]


def missed_light(left: Array, variance: Array, data: Array, width: float) -> Array:
    """Sources of which the model has too little or too much. `left` are the residuals, and `variance` holds
    their model error too.
    """
    side = 2 * round(width / 2) + 1
    smooth = box_mean(left, side)
    is_clear = np.square(smooth) * side**2 > _CLEAR**2 * box_mean(variance, side)
    if not is_clear.any():
        return np.zeros((0, 3))
    sizes, reach = np.abs(smooth) * is_clear, 6 * side + 1
    light = box_mean(data, side)
    shares = sizes / np.maximum(box_max(light, 2 * side + 1) - box_min(light, reach), sizes + 1e-9)
    places = np.argwhere(is_clear & (sizes == box_max(sizes, reach)) & (shares > _LOST))
    return np.column_stack([shares[tuple(places.T)], places])
