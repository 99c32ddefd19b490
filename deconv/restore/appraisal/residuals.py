"""The counts by which a fit is judged."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from deconv.arrays import Array, Mask, Region, Shape
from deconv.points.sources import places_of
from deconv.psf.detail import core_width
from deconv.psf.models import fwhm_of
from deconv.restore.appraisal import harm, ringing
from deconv.restore.estimation.masks import grown
from deconv.restore.fit.subtraction import Portion
from deconv.restore.frames.weighted import WeightedFrame

Spot = tuple[float, Shape]
"""How much, and at which pixel of the whole frame."""
_WIDE_CORE, _GLARE = 3.0, 6.0
"""In widths of the PSF: the radius of a saturated core past which other stars barely show the wing, and how
much further out its lumps may then hide a star."""


@dataclass(frozen=True)
class Tally:
    """Of one frame. Those of regions add up."""

    number: int
    pixels: int
    outliers: int
    square: float
    """The sum of the squared residuals, in sigmas, with none counted as more than 3."""
    contrast: float
    clipped: list[Spot]
    """Saturated patches that are no listed star, and their pixels."""
    misses: list[Spot]
    glares: list[Spot] = field(default_factory=list)
    """Saturated stars that are too far over the full well to be dealt with, and how far their glare goes."""
    moats: list[Spot] = field(default_factory=list)
    worms: list[Spot] = field(default_factory=list)
    rims: list[Spot] = field(default_factory=list)
    pressed: list[Spot] = field(default_factory=list)
    light: Array = field(default_factory=lambda: np.zeros(2))
    """Above the background: in the good pixels, and in the result there."""
    fit: tuple[Array, Array, Array] | None = field(default=None, repr=False)
    """The first frame's residuals, their variance and its extended model, until the result has been seen."""

    def with_result(self, frame: WeightedFrame, scene: Array, extended: Array, own: Region) -> "Tally":
        """For the first frame, on whose pixels are the `scene` and its `extended` light."""
        lit = frame.good if frame.clipped is None else frame.good | frame.clipped
        sums = [np.sum(values[own], dtype=np.float64, where=lit[own]) for values in (frame.signal, scene)]
        if scene.ndim != 2 or min(scene.shape) < 8 * (width := core_width(frame.psf.mean)):
            return replace(self, light=np.array(sums), fit=None)
        # Beside a saturated disc the data do not show what the result should be, and `clipped` says so.
        good = frame.good if frame.bounded is None else frame.good & ~grown(frame.bounded, round(2 * width))
        moats, worms = (
            _spots(find(frame.signal, extended, good, width), frame, own) for find in (harm.moats, harm.worms)
        )
        fwhm, rims, pressed = fwhm_of(frame.psf.mean), [], []
        if self.fit is not None:
            left, variance, model = self.fit
            rims = _spots(ringing.rims(frame.signal, extended, good, fwhm), frame, own)
            pressed = _spots(ringing.pressed(left, variance, model, extended, good, fwhm), frame, own)
        return replace(
            self, light=np.array(sums), moats=moats, worms=worms, rims=rims, pressed=pressed, fit=None
        )

    def with_saturated(self, frame: WeightedFrame, points: Array, own: Region) -> "Tally":
        """For a single frame, which has these points."""
        width = core_width(frame.psf.mean)
        stars = points.compress(points["hole"] > _WIDE_CORE * width)
        rows = np.column_stack([stars["hole"] + _GLARE * width, np.round(places_of(stars))])
        return replace(self, glares=_spots(rows, frame, own))

    def __add__(self, other: "Tally") -> "Tally":
        names = (
            "pixels",
            "outliers",
            "square",
            "clipped",
            "misses",
            "glares",
            "moats",
            "worms",
            "rims",
            "pressed",
            "light",
        )
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        return replace(self, contrast=max(self.contrast, other.contrast), **sums)


def pedestal(frame: WeightedFrame, prediction: Array) -> float:
    """The weighted mean of the data less the model.

    A lower bound keeps the positive half of the sky's noise and drops the rest. Adding this to the
    background takes that flux out again.
    """
    weight = frame.good / np.asarray(frame.variance_at(prediction), prediction.dtype)
    total = weight.sum(dtype=np.float64)
    weight *= frame.signal - prediction
    return float(weight.sum(dtype=np.float64) / total) if total else 0.0


def in_sigmas(frame: WeightedFrame, prediction: Array) -> Array:
    """(data - model) / sigma; NaN where the weight is zero."""
    residual = frame.signal - prediction
    residual /= np.sqrt(frame.variance_at(prediction))
    residual[~frame.good] = np.nan
    return np.asarray(residual, frame.signal.dtype)


def take_tally(portion: Portion, prediction: Array, stars: Array, own: Region) -> Tally:
    """Over a part of the region; over all of a frame that has other pixels. Its saturated points lie at the
    (n, 2) pixels `stars`.
    """
    frame, rest = portion.whole, portion.rest
    own = own if frame.matrix is None else tuple(slice(0, n) for n in frame.signal.shape)
    left = (rest.signal - prediction) * rest.good
    variance = np.broadcast_to(rest.variance_at(np.maximum(rest.signal, prediction)), left.shape)
    psf, pixels = frame.psf.mean, int(np.count_nonzero(rest.good[own]))
    width = core_width(psf[len(psf) // 2] if psf.ndim == 3 else psf)
    fit = None
    if frame.number == 1:
        noise = frame.redundancy * frame.variance_at(prediction + portion.light)
        fit = left, np.broadcast_to(noise + np.square(portion.point_error), left.shape), prediction
    # What the model error explains of the residuals has been given back to the result.
    return Tally(
        frame.number,
        pixels,
        round(frame.outliers * rest.good[own].size / left.size),
        float(np.minimum(np.square(left[own]) / variance[own], 9).sum(dtype=np.float64)),
        float((frame.signal / np.sqrt(frame.variance_at(frame.signal)))[own].max()),
        [] if frame.clipped is None else _spots(_patches(frame.clipped, stars, width), frame, own),
        _spots(
            harm.missed_light(left * rest.trust, variance * frame.redundancy, frame.signal, width), frame, own
        ),
        fit=fit,
    )


def _spots(rows: Array, frame: WeightedFrame, own: Region) -> list[Spot]:
    """From rows of a size and a pixel of the region, those in its own part."""
    return [
        (size, tuple(int(i) + c for i, c in zip(place, frame.corner, strict=True)))
        for size, *place in rows.tolist()
        if all(s.start <= i < s.stop for i, s in zip(place, own, strict=True))
    ]


def _patches(clipped: Mask, stars: Array, width: float) -> Array:
    """Rows of the size and the middle of each patch that has no star within a few widths."""
    labels, _ = scipy.ndimage.label(clipped, np.ones((3,) * clipped.ndim))
    rows, reach = [], math.ceil(3 * width)
    for number, box in enumerate(scipy.ndimage.find_objects(labels), 1):
        if not any(
            all(s.start - reach <= i < s.stop + reach for i, s in zip(star, box, strict=True))
            for star in stars
        ):
            rows.append(
                [np.count_nonzero(labels[box] == number), *((s.start + s.stop - 1) // 2 for s in box)]
            )
    return np.reshape(rows, (-1, 1 + clipped.ndim))
