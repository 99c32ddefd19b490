"""Where further points may be, and what each must gain to be believed."""

import numpy as np

from deconv.arrays import Array, Mask
from deconv.model.resampling import resampled
from deconv.points import confusion
from deconv.points.drawing import in_discs
from deconv.points.fit import Fit
from deconv.points.halos import outshining
from deconv.points.neighbours import has_near
from deconv.points.population import WHOLE
from deconv.points.ridges import on_ridge
from deconv.points.seeds import by_saturated
from deconv.points.sources import new_sources, places_of

_ODDS = 3.5
"""A source is kept from these odds that it is no peak of the noise."""
_EMPTY, _FULL = 2e-3, 0.3
"""The fewest and the most stars that are believed to lie in a square of the PSF's width."""
_BENEFIT = 0.9
"""A peak is tried from this share of the significance that it must reach, since a fit finds a little more. In
a crowd it finds much more, because the neighbours have taken some of its light."""
_BLENDING = 1.5
"""In squares of the PSF's width, the area in which a companion of a star goes unseen."""
_CROWD = 0.004
"""Listed stars in such a square, from which lumps may be taken for more of them."""
_WHITE = (0.15, 0.65)
"""The range of `confusion.whiteness` over which lumps go from extended light to stars."""
_BEYOND_MESH = 0.3
"""The share of the power of extended light, under the matched filter, that a mesh cannot follow."""
_CHANCE = 1.3
"""The square of the scatter in a box, over that of the noise, up to which it is only noise."""


class Births:
    """It keeps the fit's confusion noise up to date."""

    def __init__(self, fit: Fit, signed: bool, has_extended: bool) -> None:
        self._fit, self._signed, self._has_extended = fit, signed, has_extended
        self._boxes = confusion.Boxes(fit.shape, fit.images[0].corner, fit.width)
        self._is_clear: Mask | None = None
        self._ratios = confusion.band_ratios(fit.images[0], self._boxes.step)
        self._confusion = self._crowding = self._unlisted = self._boxes.density(np.zeros((0, 2)), np.zeros(0))

    def count(self, sources: Array) -> None:
        """Take note of where the stars are."""
        weights = sources["p_star"] * sources["star_share"]
        self._crowding = self._boxes.density(places_of(sources), weights) * self._fit.width**2

    def crowding(self, sources: Array) -> Array:
        """The listed stars in a square of the PSF's width round each."""
        return self._boxes.at(self._crowding, places_of(sources))

    def blending(self, sources: Array) -> tuple[Array, Array]:
        """The chance that each, if it is a star, has a companion that is not listed; and that the light round
        it is a crowd of stars.
        """
        unlisted = self._boxes.at(self._unlisted, places_of(sources))
        return 1 - np.exp(-_BLENDING * self.crowding(sources)) * (1 - unlisted), unlisted

    def least_snr(self, sources: Array) -> Array:
        """The root of each one's price."""
        return _least_snr(self.crowding(sources))

    def propose(self, least: float) -> Array:
        """New points, at the residual's peaks that may pay their price and are `least` times the noise."""
        fit, boxes = self._fit, self._boxes
        significance, errors = self._significance(fit.in_sigmas())
        # The fit's sigma over what it would be with no confusion noise.
        loudness = 1.0 if fit.confusion is None else np.sqrt(1 + fit.confusion)
        significance, errors = significance * loudness, errors / loudness
        if self._has_extended:
            self._measure_confusion(significance, loudness)
            fit.confusion = boxes.on_pixels(self._confusion) if self._confusion.any() else None
        limits = np.maximum(
            _BENEFIT
            * np.exp(-0.7 * self._crowding)
            * _least_snr(self._crowding)
            * np.sqrt(1 + self._confusion),
            least,
        )
        heights = np.abs(significance) if self._signed else significance
        pixels, offsets = maxima(heights, boxes.on_pixels(limits))
        born = new_sources(pixels + offsets, significance[tuple(pixels.T)] * errors[tuple(pixels.T)])
        born = born.compress(~has_near(places_of(born), places_of(fit.sources), 0.35 * fit.width))
        born = born.compress(~by_saturated(fit, born))
        if self._has_extended and len(born):
            born["on_ridge"] = on_ridge(fit.images[0].through_core, places_of(born), fit.images[0].width)
            # What a line's own sources leave of it lies just beside its crest.
            lined = fit.sources.compress(fit.sources["on_ridge"])
            born["on_ridge"] |= has_near(places_of(born), places_of(lined), 1.5 * fit.width)
        return np.asarray(born)

    def _significance(self, planes: list[Array]) -> tuple[Array, Array]:
        """Of a further point at each pixel, by a plane of sigmas a frame; and the standard error of its
        flux."""
        fit = self._fit
        if len(planes) == 1:
            [image] = fit.images
            return image.filtered(planes[0]) * (fit.weights[0] > 0), fit.noises[0] / np.float32(
                image.contrast
            )
        sums = np.zeros((2, *fit.shape), np.float32)
        for image, residual, noise in zip(fit.images, planes, fit.noises, strict=True):
            gain = image.good * np.float32(image.contrast) / noise
            for total, plane in zip(sums, (image.filtered(residual) * gain, gain**2), strict=True):
                total += resampled(plane, image.matrix, fit.shape)
        errors = 1 / np.sqrt(np.maximum(sums[1], 1e-30))
        return sums[0] * errors, errors

    def _measure_confusion(self, significance: Array, loudness: Array | float) -> None:
        fit, boxes = self._fit, self._boxes
        others = fit.sources.compress(fit.sources["p_star"] < WHOLE)
        unlisted = significance
        if len(fit.sources):
            planes = fit.with_sources(others, others["flux"] * (1 - others["p_star"] / WHOLE))
            unlisted = self._significance(planes)[0] * loudness
        if (stars := fit.sources.compress(fit.sources["hole"] > 0)).size:
            if self._is_clear is None:
                self._is_clear = ~in_discs(fit.shape, places_of(stars), outshining(fit.images[0], stars))
            significance, unlisted = significance * self._is_clear, unlisted * self._is_clear
        left = boxes.mean_squares(boxes.samples(significance))
        middle, fine = (boxes.mean_squares(band) for band in boxes.bands(unlisted))
        starry = np.interp(confusion.whiteness(boxes, middle, fine, self._ratios), _WHITE, (0, 1))
        starry *= self._crowding**2 / (self._crowding**2 + _CROWD**2)
        lumps = np.maximum(np.maximum(left - _CHANCE, _BEYOND_MESH * (middle - _CHANCE)), 0)
        if self._is_clear is not None:
            lumps = boxes.filled(lumps, self._is_clear)
        self._confusion, self._unlisted = (
            lumps * (1 - starry),
            np.maximum(starry * lumps / (lumps + 4), 0.8 * self._unlisted),
        )


def _least_snr(crowding: Array) -> Array:
    """Among c stars in a square of the PSF's width, a peak of n sigma is one of them by the odds
    5.7 c exp(n^2 / 2) / n^3: the volume that its errors take up, times the ratio of the likelihoods.
    """
    least = np.full(crowding.shape, 4.0)
    for _ in range(3):
        least = np.sqrt(2 * np.log(_ODDS * least**3 / (5.7 * np.minimum(crowding + _EMPTY, _FULL))))
    return least


def maxima(image: Array, least: Array) -> tuple[Array, Array]:
    """(n, 2) pixels that are above `least` and their eight neighbours, and the way from each to its top."""
    rows, columns = np.divmod(np.flatnonzero(image > least), image.shape[1])
    padded, stride = np.pad(image, 1), image.shape[1] + 2
    places = (rows + 1) * stride + columns + 1
    for dy, dx in np.ndindex(3, 3):
        places = places[padded.take(places) >= padded.take(places + (dy - 1) * stride + dx - 1)]
    before, top, after = (padded.take(places[:, None] + np.array([k * stride, k])) for k in (-1, 0, 1))
    offsets = (after - before) / np.maximum(4 * top - 2 * (before + after), 1e-6)
    return np.column_stack(np.divmod(places, stride)) - 1, offsets
