"""Whether neighbouring pixels share their noise, as after resampling or in a map made with a beam."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.restore.survey.filters import FOURTH, SECOND, along, energy, separable
from deconv.restore.survey.sharpness import core_shoulder

_MOST_BOXES = 160
_MEDIAN_SQUARE = 0.455
"""Of a Gaussian of unit variance."""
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
    return _as_smooth_as_the_psf(samples, psf, has_beam) or _resampled(samples, psf, rounding)


def _resampled(samples: Sequence[Sample], psf: Array, rounding: float) -> Correlation:
    """Compare second differences over gaps of 1 to 4 pixels.

    White noise gives the same power at every gap. Resampled noise rises to a plateau at once. A scene
    cannot: seen through the PSF, it rises no sooner than the PSF's own response does.
    """
    boxes = _faint_boxes(samples, 24, 16)
    if len(boxes) < 3:
        boxes = _faint_boxes(samples, 16, 6)
    if len(boxes) < 3:
        return Correlation()
    filters = [(FOURTH, 1), *((SECOND, gap) for gap in (2, 3, 4))]
    white, two, three, four = (np.median(_power(separable(boxes, taps, gap, 9))) for taps, gap in filters)
    if not white or two + three < 3 * white or min(two, three) < 1.35 * white:
        return Correlation()
    rise_of_scene = energy(psf, SECOND, 2) / energy(psf, SECOND, 4)
    if (two - white) < min(1.5 * rise_of_scene + 0.15, 0.75) * (four - white):
        if white > 2 * rounding:
            return Correlation()
        # Nothing white is left but the rounding, so the noise was smoothed; it shows between the stars.
        variance = max(float(np.median(separable(boxes, SECOND, 2) ** 2)) / _MEDIAN_SQUARE, float(white))
    else:
        variance = float(min(three, 1.3 * two))
    return Correlation(variance / float(white), _area(boxes, variance))


def _as_smooth_as_the_psf(samples: Sequence[Sample], psf: Array, has_beam: bool) -> Correlation | None:
    """Such noise has the spectrum of a crowded field. But it is as often low as high, it does not grow with
    the scale, and nothing white lies under it.
    """
    shoulder = min(max(core_shoulder(psf, -1), core_shoulder(psf, -2), 0.1), 0.995)
    gap = math.ceil(2.4 / math.sqrt(-math.log(shoulder)))  # 1.4 FWHM, over which such noise is independent.
    boxes = _faint_boxes(samples, 4 * gap + 4, 2 * gap)
    if len(boxes) < 3:
        return None
    near, far = (
        np.hstack([along(boxes, SECOND, axis, step).reshape(len(boxes), -1) for axis in (-2, -1)])
        for step in (gap, gap + gap // 2)
    )
    power = np.mean(near**2, axis=1)
    quiet = power <= 2.5 * np.quantile(power, 0.3)
    variance = float(power[quiet].mean())
    white = float(np.median(_power(separable(boxes[quiet], FOURTH))))
    if not white or variance < 30 * white:
        return None
    even = np.mean(far[quiet] ** 2) < 1.6 * variance and abs(np.mean(near[quiet] ** 3)) < 0.3 * variance**1.5
    leak = energy(psf, FOURTH) / float(np.sum(psf**2))
    bare = white < max(5 * leak, 1e-4) * variance and abs(np.mean(boxes[quiet])) < math.sqrt(variance)
    if not even or not (has_beam or bare):
        return None
    return Correlation(variance / white, _area(boxes[quiet], variance), variance)


def _area(boxes: Array, variance: float) -> float:
    """From the correlation r of neighbours, taken to fall as r^(distance^2)."""
    area = 1.0
    for axis in (-2, -1):
        shared = 1 - float(np.median(_power(np.diff(boxes, axis=axis)))) / (2 * variance)
        area *= float(np.sum(min(max(shared, 0.0), 0.999) ** (np.arange(-100, 101) ** 2)))
    return area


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
