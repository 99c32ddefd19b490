"""The stars of a fit on which its PSF is best measured, and how well it suits them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deconv.arrays import Array, Mask
from deconv.filters import box_max, median
from deconv.points.detection import DetectionImage, core_radius
from deconv.points.fit import Fit
from deconv.points.neighbours import has_near, pairs_within
from deconv.points.sources import is_certain, nearest_pixels, places_of
from deconv.psf.correction import Stars
from deconv.psf.detail import radii

BRIGHT = 10.0
"""The signal-to-noise ratio from which a source's shape tells something."""
_PIXELS = 150_000
"""In the cut-outs of all the stars."""
_CLEAN = 0.2
"""The share of the bright stars that no faint companion spoils, even in a crowd."""
_RINGS, _RING_FLUX = 4.0, 0.03
"""How far out, in widths, a part of a star's pattern may pass for a source, and with what share of its
flux."""
_HOSTS, _LOBE_FLUX, _ECHOES = 40, 0.25, 0.3
"""Beside so many stars, up to this share of their flux is a lobe if that share of them have it too."""
_ONE_STAR = 0.06
"""The share of its light by which a PSF from a single star may miss other sources. That star cannot say."""
_FLOOR = 0.015
"""The share of a star's peak by which any pixel of its core may miss the model."""


@dataclass(frozen=True)
class PsfStars:
    sources: Array
    cut_outs: Stars
    left: float
    """The share of a bright one's light that is usually left of it."""
    misfit: float
    """The part of that which is due to the PSF, and not to fainter sources."""
    error: float
    """What they are too few to show of that, for a PSF that is measured on them alone."""


def is_whole(image: DetectionImage, sources: Array) -> Mask:
    """Whether most of each source's core has weight."""
    half = math.ceil(image.width)
    cores = _squares(image.good, sources, half)
    return np.asarray((cores.mean(axis=(1, 2)) > 0.85) & cores[:, half, half] & (sources["hole"] == 0))


def outshone(sources: Array, width: float) -> Mask:
    """The sources that may be only a ring or a spike of a brighter one."""
    first, second = pairs_within(places_of(sources), places_of(sources), _RINGS * width)
    found = echoes(sources, width)
    found[first[np.abs(sources["flux"][first]) < _RING_FLUX * sources["flux"][second]]] = True
    return found & ~is_certain(sources)


def echoes(sources: Array, width: float) -> Mask:
    """Those that lie alike, and with a like share of the light, beside many of the brightest."""
    places, fluxes = places_of(sources), sources["flux"]
    hosts = np.argsort(-fluxes, kind="stable")[:_HOSTS]
    host, near = pairs_within(places[hosts], places, _RINGS * width)
    shares = fluxes[near] / (np.abs(fluxes[hosts[host]]) + 1e-30)
    host, near, shares = (values[(shares > 0) & (shares < _LOBE_FLUX)] for values in (host, near, shares))
    offsets = places[near] - places[hosts[host]]
    one, other = pairs_within(offsets, offsets, width / 3)
    is_alike = (host[one] != host[other]) & (np.abs(np.log(shares[one] / shares[other])) < math.log(2))
    counts, found = np.bincount(one[is_alike], minlength=len(near)), np.zeros(len(sources), bool)
    found[near[counts >= max(_ECHOES * np.unique(host).size, 2)]] = True
    return found & ~is_certain(sources)


def best_stars(fit: Fit, tolerance: float, radius: int, galaxies: Array) -> PsfStars:
    """With cut-outs of this radius. No source at the (n, 2) places `galaxies` is among them."""
    [image], sources, most = fit.images, fit.sources, _PIXELS // (2 * radius + 1) ** 2
    is_star = (
        (sources["p_star"] > 0.3)
        & ~sources["is_extended"]
        & ~has_near(places_of(sources), galaxies, image.width / 2)
    )
    is_star &= np.abs(sources["log_size"]) < 3 * np.hypot(sources["size_err"], tolerance)
    is_star = (is_star | is_certain(sources)) & (sources["flux"] > 5 * sources["flux_err"])
    stars = sources[is_star & is_whole(image, sources)]
    stars, noise = stars[np.argsort(-stars["flux"], kind="stable")[: 2 * most]], fit.noise_variances()[0]
    snr, left, misfits = _misfits(fit, stars, noise)
    stars, left, misfits = (values[snr > 0.7 * BRIGHT] for values in (stars, left, misfits))
    brightest = slice(max(len(stars) // 6, 3))
    usual = [float(np.median(shares[brightest])) if stars.size else 0.0 for shares in (left, misfits)]
    clean = float(np.quantile(misfits[brightest], _CLEAN)) if stars.size else 0.0
    # A star that fits far worse than the others is a blend, or is not linear.
    order = np.argsort(-stars["flux"] / np.hypot(1, 20 * misfits), kind="stable")
    stars = stars[order[(misfits[order] <= 2.5 * usual[1] + 0.02) | (len(stars) <= 3)][:most]]
    around, places = fit.residuals[0] + fit.smooth_light()[0], places_of(stars)
    peaks = box_max(np.maximum(image.signal - around, 0), 2 * round(image.width / 2) + 1)
    weight = image.good / np.sqrt(noise + np.square(_FLOOR * peaks))
    residuals, weights = (_squares(plane, stars, radius) for plane in (around, weight))
    return PsfStars(
        stars,
        Stars(residuals, weights, places - np.round(places), stars["flux"], image.locate(places)),
        usual[0],
        clean,
        _ONE_STAR * float(np.sum(np.square(snr)) / np.sum(snr) ** 2) if snr.any() else _ONE_STAR,
    )


def _misfits(fit: Fit, stars: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Each star's signal-to-noise ratio; the share of its light that is left; and the same less what is left
    round it.
    """
    [image], half = fit.images, math.ceil(core_radius(fit.width) - 1)
    residual = fit.residuals[0] * image.good
    left, variance = (_squares(plane, stars, half) for plane in (residual, noise * image.good))
    around = median(np.abs(_squares(residual, stars, 3 * half)[:, radii(3 * half) > 1.5 * half])) / 0.675
    confusion = np.maximum(around**2 - variance.min(axis=(1, 2), initial=np.inf), 0) * (2 * half + 1) ** 2
    excess = np.sum(left**2 - variance, axis=(1, 2)) - 2 * np.sqrt(2 * np.sum(variance**2, axis=(1, 2)))
    own = np.linalg.norm(image.central) * stars["flux"]
    shares = np.sqrt(np.maximum([excess, excess - confusion], 0)) / own
    return own / np.sqrt(variance.mean(axis=(1, 2))), shares[0], shares[1]


def _squares(image: Array, sources: Array, half: int) -> Array:
    rows, columns = nearest_pixels(places_of(sources), image.shape)
    return np.asarray(sliding_window_view(np.pad(image, half), (2 * half + 1,) * 2)[rows, columns])
