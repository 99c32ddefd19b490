"""The halo of a saturated star, which reaches far past where other stars could show the PSF.

A wing that is drawn too strong would leave a moat, and one too weak a ring. So each star's wing is corrected
by its own rings of pixels. They also show how lumpy it is, and so what can be believed on it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask
from deconv.filters import MEDIAN_SQUARE, box_max, box_mean
from deconv.points.detection import DetectionImage
from deconv.points.drawing import in_discs
from deconv.points.rings import Rings
from deconv.points.sources import places_of
from deconv.psf.cleaning import robust_sigma
from deconv.psf.detail import centred, ring_means

_WING_ERROR = 0.6
"""The share of its light by which a far wing may be too weak."""
_SMOOTHED = 0.06
"""The share of its radius over which a ring's level is averaged."""
_ROUNDED = 0.25
"""The share of the halo's radius over which the light that is left is smooth."""
_LEAST_LUMPS = 0.02
"""The share of a wing by which it is lumpy, however smooth most of a ring is."""
_STREAKS, _RAY_ERROR = 3.0, 0.2
"""How many times as bright as the mean wing a ray may be that is no clear spike, and its relative error."""
_RAY_NOISE = 1.0
"""The variance that the noise of rings and rays adds, over the sky's."""
_DIP = 2.0
"""Standard errors from which the frame less a star is below its surroundings."""
_RAGGED = 3.0
"""Widths past a saturated core within which any lumps are its own."""
_CLEAR_RAYS = 1.0
"""Widths past the core from which a wing is corrected along rays."""
_OUTSHINES = 10.0
"""Sigmas of the sky."""


@dataclass(frozen=True)
class Levelling:
    """What a fit of points sets aside of a frame's saturated stars."""

    light: Array
    """To be added to theirs."""
    variance: Array
    """Of its spikes and lobes."""
    axes: Mask
    """Of the spikes."""
    hidden: Mask
    """The spikes that are not in it."""
    closed: Mask
    """Those, and the axes and the roots of the rest: where no source can be told from them."""


def levelling(image: DetectionImage, stars: Array, left: Array, axes: Mask) -> Levelling:
    """Given what is `left` of the frame by all stars, and the `axes` of their spikes. Nothing round is left
    about these stars, even if that is no light of theirs, and nothing along their rays that may be.
    """
    spikes = box_max(axes, 2 * round(0.6 * image.width) + 1) if axes.any() else axes
    given, left, variance, hidden = left, left.copy(), np.zeros_like(left), spikes.copy()
    for rings, wing in _wings(image, stars):
        box = rings.box
        values, good = left[box], image.good[box]
        if np.isnan(profile := rings.medians(values, good & ~spikes[box])).all():
            continue
        rim = values[good & (np.abs(rings.distances - 0.85 * rings.count) < 0.15 * rings.count + 1)]
        excess = _ended(_excess(profile, robust_sigma(rim) if rim.size else 0.0, image.width))
        values -= rings.drawn(excess)
        halo = rings.drawn(np.maximum(wing, wing + excess))
        is_spike = spikes[box] & (rings.distances < rings.count - 3 * image.width)
        most = np.where(is_spike, np.inf, _STREAKS * halo)
        rays = _rays(rings, values - _rim_level(profile), good, image.width).clip(-most, most)
        values -= rays
        variance[box] += np.square(_RAY_ERROR * rays) + np.square(_LEAST_LUMPS * halo)
        variance[box] += np.minimum(np.square(halo), _RAY_NOISE * image.sky_variance)
        hidden[box] &= ~is_spike
    is_ragged = in_discs(left.shape, places_of(stars), stars["hole"] + _RAGGED * image.width)
    closed = hidden | (spikes & is_ragged) | box_max(axes, 2 * round(0.2 * image.width) + 1)
    return Levelling(given - left, variance, axes, hidden, closed)


def wing_corrections(image: DetectionImage, stars: Array, light: Array) -> Array:
    """What to add to the `light` of these stars in a result: only as much as it takes to leave light that
    falls outward, and no hole. Other stars stay in the rings, or the crowd that a halo hides would be put
    down to it.
    """
    left, reach = image.signal - light, max(image.central.shape) // 2
    for rings, wing in _wings(image, stars):
        values, good = left[rings.box], image.good[rings.box]
        if np.isnan(profile := rings.medians(values, good)).all():
            continue
        values -= rings.drawn(_ended(_own_light(profile, wing, reach)))
        # A lopsided star has less than its ring's light on one side, but never less than none.
        side, level = 2 * round(image.width / 2) + 1, _rim_level(profile)
        dips = box_mean((values - level) * good, side) + _DIP * math.sqrt(image.sky_variance) / side
        values -= dips.clip(-rings.drawn(wing), 0)
    return np.asarray(image.signal - light - left)


def lumpiness(image: DetectionImage, stars: Array, left: Array, good: Mask) -> Array:
    """The variance of white noise that would hide a point as well as the lumps do, which a model has `left`
    of these stars' halos. It is infinite beside their cores, where the rings are too short to say.
    """
    squares, variance = np.square(image.filtered(left * good)), np.zeros(left.shape, np.float32)
    noise = image.shared * image.variance_at(image.signal)
    for rings, _ in _wings(image, stars):
        box = rings.box
        own = np.broadcast_to(noise, left.shape)[box]
        lumps = rings.medians(squares[box] / own, good[box]) / MEDIAN_SQUARE - 1
        lumps = np.maximum(lumps, 0) * rings.medians(own, good[box])
        # Those that grow outward are other sources.
        lumps = np.fmin.accumulate(_smoothed(lumps, 2 * round(image.width / 2) + 1))
        lumps[: np.count_nonzero(np.isnan(lumps)) + round(_RAGGED * image.width)] = np.nan
        np.maximum(variance[box], rings.drawn(np.nan_to_num(lumps, nan=1e30)), out=variance[box])
    return variance


def outshining(image: DetectionImage, stars: Array) -> Array:
    """How far from each any lumps may be its own, and say nothing of those further out."""
    wings = image.area * np.outer(stars["flux"], _ring_means(image))
    bright = np.count_nonzero(wings > _OUTSHINES * math.sqrt(image.sky_variance), axis=1)
    return np.asarray(np.maximum(bright, stars["hole"] + _RAGGED * image.width))


def _ring_means(image: DetectionImage) -> Array:
    return ring_means(centred(image.central, max(image.central.shape) // 2))


def _wings(image: DetectionImage, stars: Array) -> Iterator[tuple[Rings, Array]]:
    """From the brightest down: the rings in which each stands out of the noise, and its light in them."""
    means = _ring_means(image)
    stars = stars.take(np.argsort(-stars["flux"], kind="stable"))
    for centre, flux in zip(image.pixels_of(places_of(stars)), stars["flux"].tolist(), strict=True):
        wing = image.area * flux * means
        count = math.ceil(1.4 * np.count_nonzero(wing > 0.3 * math.sqrt(image.sky_variance)))
        if count >= 3 and (rings := Rings(centre, count, image.signal.shape)).distances.size:
            yield rings, np.pad(wing, (0, count))[:count]


def _rays(rings: Rings, values: Array, good: Mask, width: float) -> Array:
    """Close to the core they are too short to tell a lobe from a lump, or from an error of its place."""
    inner = float(rings.distances[good].min())
    shares = np.clip((rings.distances - inner) / width - _CLEAR_RAYS, 0, 1)
    return np.asarray(rings.along_rays(values, good, width) * shares)


def _rim_level(profile: Array) -> float:
    return float(profile[~np.isnan(profile)][-3:].mean())


def _ended(profile: Array) -> Array:
    return np.asarray(profile * np.clip(np.arange(len(profile))[::-1] / 3, 0, 1))


def _excess(profile: Array, lumps: float, width: float) -> Array:
    """Over its last rings. It is smoothed in proportion to the radius, or it would take light from
    neighbours, and counts only beyond what `lumps` of that size and width would give by chance.
    """
    rings = np.flatnonzero(~np.isnan(profile))
    steps = (np.arange(len(profile))[:, None] - rings) / (_SMOOTHED * rings + 0.5)
    shares = np.exp(-0.5 * steps**2) / (_SMOOTHED * rings + 0.5) + 1e-30
    shares /= shares.sum(axis=1, keepdims=True)
    # Smoothing what the first pass leaves takes out its bias where the profile bends.
    excess = shares @ (2 * profile[rings] - shares[rings] @ profile[rings]) - _rim_level(profile)
    radius = np.arange(len(profile)) / width
    errors = lumps / np.sqrt(1 + math.pi * radius * (1 + 2.5 * _SMOOTHED * radius))
    return np.asarray(np.sign(excess) * np.maximum(np.abs(excess) - 2 * errors, 0))


def _own_light(profile: Array, wing: Array, reach: int) -> Array:
    """The part of a profile that is put down to a star with this wing, under a PSF of this reach."""
    far = len(profile)
    # From the outside in, the least light that is no moat, and that leaves the star no more than it may have.
    floor = np.fmax.accumulate((profile - _WING_ERROR * wing * (np.arange(far) < far - 1))[::-1])[::-1]
    # A corner in what is left, as where the PSF ends, would be sharpened into a rim.
    side = 2 * round(_ROUNDED * far) + 1
    floor = _smoothed(np.nan_to_num(floor, nan=np.nanmin(floor)), side)
    wing = np.maximum(wing, np.pad(wing, (side, 0), "edge")[:far].clip(max=wing[min(reach // 2, far - 1)]))
    return np.asarray(np.clip(np.nan_to_num(profile - floor), -wing, _WING_ERROR * wing))


def _smoothed(profile: Array, side: int) -> Array:
    taps = np.hanning(side + 2)
    return np.convolve(np.pad(profile, len(taps) // 2, "edge"), taps / taps.sum(), "valid")
