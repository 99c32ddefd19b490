"""Whether neighbouring pixels share their noise, as after resampling or in a map made with a beam."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.filters import MEDIAN_SQUARE
from deconv.restore.estimation.filters import FOURTH, SECOND, along, energy, separable
from deconv.restore.estimation.masks import grown
from deconv.restore.estimation.robust import deviation
from deconv.restore.estimation.sharpness import core_shoulder

_EIGHTH = np.convolve(FOURTH, FOURTH) / np.linalg.norm(np.convolve(FOURTH, FOURTH))
_MOST_BOXES = 160
_MOST_VALUES = 50_000
Sample = tuple[Array, Array | None]
"""Pixels, and their variance map if they have one."""


@dataclass(frozen=True)
class Correlation:
    """Of white noise, both figures are 1."""

    excess: float = 1.0
    """The variance of a pixel over what differences of neighbours suggest."""
    area: float = 1.0
    """The sum of the noise's autocorrelation: how many pixels share one sample of it."""
    smooth_variance: float | None = None
    """Of noise that is as smooth as the PSF, which differences of neighbours cannot measure."""


def measure_correlation(
    samples: Sequence[Sample], psf: Array, has_beam: bool, rounding: float
) -> Correlation:
    """From the quietest parts of the frame. `has_beam` says that the header gives it a restoring beam, and
    `rounding` is the variance that storing it in whole numbers has added.
    """
    boxes = _faint_boxes(samples, 24, 16)
    if len(boxes) < 3:
        boxes = _faint_boxes(samples, 16, 6)
    if len(boxes) < 3 or not (white := float(np.median(_power(separable(boxes, FOURTH, 1, 9))))):
        return Correlation()
    planes = [data if variance is None else data / np.sqrt(variance) for data, variance in samples]
    # White noise passes every filter alike. What was smoothed goes on falling.
    is_falling = np.median(_power(separable(boxes, _EIGHTH))) < max(white / 2, 2 * rounding)
    return (
        _as_smooth_as_the_psf(planes, white, psf, has_beam, bool(is_falling) and white > 2 * rounding)
        or (_below_zero(planes, white, psf) if has_beam else None)
        or _resampled(boxes, white, psf, rounding)
    )


def _resampled(boxes: Array, white: float, psf: Array, rounding: float) -> Correlation:
    """Compare second differences over gaps of 1 to 4 pixels.

    White noise gives the same power at every gap. Resampled noise rises to a plateau at once. A scene
    cannot: seen through the PSF, it rises no sooner than the PSF's own response does.
    """
    two, three, four = (np.median(_power(separable(boxes, SECOND, gap, 9))) for gap in (2, 3, 4))
    if two + three < 3 * white or min(two, three) < 1.35 * white:
        return Correlation()
    rise_of_scene = energy(psf, SECOND, 2) / energy(psf, SECOND, 4)
    plateau = (two - white) >= min(1.5 * rise_of_scene + 0.15, 0.75) * (four - white)
    # An undersampled scene has such a plateau too.
    if not (plateau and _is_gaussian(separable(boxes, SECOND, 2))):
        if white > 2 * rounding:
            return Correlation()
        # Nothing white is left but the rounding, so the noise was smoothed; it shows between the stars.
        variance = max(float(np.median(separable(boxes, SECOND, 2) ** 2)) / MEDIAN_SQUARE, white)
    else:
        variance = float(min(three, 1.3 * two))
    changes = [float(np.median(_power(np.diff(boxes, axis=axis)))) for axis in (-2, -1)]
    return Correlation(variance / white, _area(changes, variance))


def _is_gaussian(boxes: Array) -> bool:
    """Whether most boxes are neither lopsided, as stars make them, nor mostly calm, as edges leave them."""
    power = np.maximum(_power(boxes), np.finfo(float).tiny ** 0.5)
    skew = np.mean(boxes**3, axis=(1, 2)) / power**1.5
    calm = np.median(boxes**2, axis=(1, 2)) / (MEDIAN_SQUARE * power)
    return bool(abs(np.median(skew)) < 0.3 and np.median(calm) > 0.65)


def _as_smooth_as_the_psf(
    planes: Sequence[Array], white: float, psf: Array, has_beam: bool, is_falling: bool
) -> Correlation | None:
    """Such noise has the spectrum of a crowded field. But it is as often low as high, it does not grow with
    the scale, and nothing white lies under it.
    """
    level, sigma = _lower_flank(values := _pooled(planes))
    # A texture that lies above zero, with nothing standing out of it, is the scene.
    if sigma**2 < 20 * white or not (has_beam or abs(level) < 2 * sigma or values.max() > level + 10 * sigma):
        return None
    shoulder = min(max(core_shoulder(psf, -1), core_shoulder(psf, -2), 0.1), 0.995)
    gap = math.ceil(2.4 / math.sqrt(-math.log(shoulder)))  # 1.4 FWHM, over which such noise is independent.
    for _ in range(5):
        sky = [np.where(grown(np.abs(p - level) > 3.5 * sigma, gap // 3), np.nan, p) for p in planes]
        if (values := _pooled(sky)).size < 5 * gap**2:
            return None
        level, sigma = float(np.median(values)), float(deviation(values))
    near, far = (
        _pooled([along(p, SECOND, axis, step) for p in sky for axis in (-2, -1) if p.shape[axis] > 2 * step])
        for step in (gap, gap + gap // 2)
    )
    if min(near.size, far.size) < 2 * gap**2 or (variance := float(np.mean(near**2))) < 30 * white:
        return None
    even = np.mean(far**2) < 1.6 * variance and abs(np.mean(near**3)) < 0.4 * variance**1.5
    even &= np.median(near**2) > 0.65 * MEDIAN_SQUARE * variance
    # Under a narrow PSF white noise passes for smooth.
    bare = shoulder > 0.6 and white < max(5 * energy(psf, FOURTH) / float(np.sum(psf**2)), 1e-4) * variance
    if not even or not (has_beam or bare or (is_falling and shoulder > 0.6)):
        return None
    changes = [float(np.mean(_pooled([np.diff(p, axis=axis) for p in sky]) ** 2)) for axis in (-2, -1)]
    return Correlation(variance / white, _area(changes, variance), variance)


def _below_zero(planes: Sequence[Array], white: float, psf: Array) -> Correlation | None:
    """For a map with a beam and little empty sky. It has no pedestal, so its negative pixels are noise."""
    values = _pooled(planes)
    negative, area = values[values < 0], 1 / float(np.sum(psf**2))
    if negative.size < 2 * area or (variance := float(np.median(negative**2)) / MEDIAN_SQUARE) < 30 * white:
        return None
    return Correlation(variance / white, area, variance)


def _lower_flank(values: Array) -> tuple[float, float]:
    """A first guess at the sky and its noise, from the side on which there are usually no sources."""
    low, high = np.quantile(values, [0.07, 0.31]).tolist()  # -1.5 and -0.5 sigma.
    return high + (high - low) / 2, high - low


def _pooled(planes: Sequence[Array]) -> Array:
    """The values that are not NaN; of a great many, an even share."""
    step = 1 + 2 * (sum(plane.size for plane in planes) // _MOST_VALUES)
    values = np.concatenate([np.empty(0), *(plane.ravel()[::step] for plane in planes)])
    return np.asarray(values[~np.isnan(values)])


def _area(changes: list[float], variance: float) -> float:
    """From the mean square change to the next pixel along each axis; correlation falls as r^(distance^2)."""
    shared = np.clip(1 - np.array(changes) / (2 * variance), 0, 0.999)
    return float(np.prod(np.sum(shared[:, None] ** (np.arange(-100, 101) ** 2), axis=1)))


def _power(boxes: Array) -> Array:
    return np.asarray(np.mean(boxes**2, axis=(1, 2)))


def _faint_boxes(samples: Sequence[Sample], side: int, step: int) -> Array:
    """The fainter part of the whole squares that the samples hold, over the root of their variance map."""
    usable = [sample for sample in samples if min(sample[0].shape[-2:]) >= side]
    # Large frames have far more squares than are needed.
    step = max(step, math.isqrt(sum(data.size for data, _ in usable) // _MOST_BOXES))

    def squares(values: Array) -> Array:
        windows = np.lib.stride_tricks.sliding_window_view(values, (side, side), axis=(-2, -1))
        return windows[..., ::step, ::step, :, :].reshape(-1, side, side).astype(np.float64)

    found, levels = [np.empty((0, side, side))], [np.empty(0)]
    for data, variance in usable:
        boxes = squares(data)
        levels.append(boxes.mean(axis=(1, 2)))
        scale = 1 if variance is None else np.sqrt(squares(variance).mean(axis=(1, 2), keepdims=True))
        found.append(boxes / scale)
    boxes, level = np.concatenate(found), np.concatenate(levels)
    whole = np.isfinite(level) & (np.ptp(boxes, axis=(1, 2)) > 0)
    if np.count_nonzero(whole) < 8:
        return boxes[:0]
    return np.asarray(boxes[whole & (level <= np.quantile(level[whole], 0.4))])
