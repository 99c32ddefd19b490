"""Refines a PSF on the stars of a frame: first its width, then its shape."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.points.detection import DetectionImage, core_radius
from deconv.points.fit import Fit
from deconv.points.measure import measure
from deconv.points.search import Beliefs, Search
from deconv.points.sources import MEASURED, columns, places_of
from deconv.psf.correction import Correction, Stars
from deconv.psf.detail import centred, normalised, stretched
from deconv.psf.kernel import Kernel
from deconv.psf.locus import Locus, find_locus
from deconv.psf.models import fwhm_of
from deconv.psf.stars import NO_STARS

_BRIGHT = 10.0
"""The signal-to-noise ratio from which a source's shape tells something."""
_WIDEST = 0.16
"""Sources that are wider than the PSF by more than this, in the log, are taken to be resolved."""
_SHARPEST = 1.5
"""The FWHM in pixels below which sources that are far narrower than the PSF are cosmic rays."""
_USUAL_ERROR = 0.07
"""Of the width of a PSF that a user gives."""
_SLIGHT = 0.035
"""A change of log size that does little harm, if it is wrong."""
_STARRY = 4.0
"""The log of the odds that a frame with compact sources has stars."""
_STRIKING = 25.0
"""The log of the odds from which sources far from the PSF's width are too alike to be galaxies or cosmic
rays."""
_PIXELS = 250_000
"""In the cut-outs of all the stars."""
_TURNS, _SETTLED = 6, 0.004
_LEAST_TOLERANCE = 0.012
_SHAPES_ONLY = -99.0
"""Odds at which every source is fitted as extended."""
TOLERANCE = 0.02
"""How much a star's width may differ from that of a PSF that has not been tried on any."""


@dataclass(frozen=True)
class Refined:
    """The PSF to use, and what the stars said of it."""

    kernel: Kernel
    tolerance: float = TOLERANCE
    stars: int = 0
    change: float = 0.0
    """From the PSF that was given, in the 2-norm; 0 if it is that PSF."""
    widths: tuple[float, float] | None = None
    """The FWHM of the PSF that was given and of the frame's most compact sources, if they are far apart."""
    is_tried: bool = False
    """It was open to correction."""
    misfit: float = 0.0
    """The share of a bright star's light that the PSF usually misses."""


def correction_radius(width: float) -> int:
    """How far from its centre a PSF of this width is corrected."""
    return round(min(max(6 * width, 20), max(40, 3 * width)))


def refine(image: DetectionImage, correct: bool, signed: bool) -> Refined:
    """Compare the image's PSF with its stars and, if asked, correct it. If `signed`, they may have negative
    neighbours.
    """
    given = image.psf
    image, locus, grow = _match_width(image, correct)
    if locus is None:
        if given.is_guess:
            raise InputError(NO_STARS)
        return Refined(given, is_tried=correct)
    count, before, widths = int(locus.members.sum()), fwhm_of(given.mean), None
    if abs(grow) > _WIDEST and not given.is_guess and (grow < 0 or locus.members.mean() > 0.5):
        widths = (before, before * math.exp(grow))
    if not given.is_guess and grow > _WIDEST:
        return Refined(given, widths=widths, is_tried=correct)
    if not given.is_guess and not correct:
        return Refined(
            given, math.hypot(TOLERANCE, grow, locus.scatter), count, widths=widths, misfit=abs(grow)
        )
    found = _match_shape(image, locus, signed)
    if given.is_guess and not found.stars:
        raise InputError(NO_STARS)
    found = replace(found, tolerance=math.hypot(_LEAST_TOLERANCE, found.tolerance), is_tried=True)
    if found.kernel is given or not found.stars:
        return replace(found, kernel=replace(given, is_guess=False))
    kernel = replace(normalised(found.kernel), is_guess=False)
    return replace(found, kernel=kernel, change=difference(kernel.mean, given.mean), widths=widths)


def difference(psf: Array, reference: Array) -> float:
    """In the 2-norm, relative, with both at unit sum."""
    reach = max(*psf.shape, *reference.shape) // 2
    psf, reference = (centred(values, reach) / values.sum() for values in (psf, reference))
    return float(np.linalg.norm(psf - reference) / np.linalg.norm(reference))


def _match_width(image: DetectionImage, correct: bool) -> tuple[DetectionImage, Locus | None, float]:
    """The image with its PSF stretched to the stellar locus, that locus, and the log of the stretch."""
    given = image.psf
    narrowest = -0.45 if given.is_guess else min(max(math.log(_SHARPEST / fwhm_of(given.mean)), -0.7), -0.25)
    shapes, errors = _shapes(image, narrowest)
    # A few stars that suit the PSF count for more than any number of wider things that are alike.
    for widest in (0.35,) if given.is_guess else (_WIDEST, math.inf):
        locus = find_locus(shapes, errors, widest)
        if locus and (given.is_guess or _is_credible(locus)):
            if np.abs(locus.shape).max() > _SLIGHT and (correct or given.is_guess):
                radius = correction_radius(image.width * math.exp(locus.log_size))
                image = replace(image, psf=stretched(given, locus.shape, radius))
            return image, locus, locus.log_size
    return image, None, 0.0


def _shapes(image: DetectionImage, narrowest: float) -> tuple[Array, Array]:
    """Of the brightest sources, with their errors."""
    sources = Search(Fit([image], image.signal.shape, 0.005), Beliefs(TOLERANCE)).shapes(_BRIGHT, 200)
    sources = sources[_is_whole(image, sources) & (sources["size_err"] < 0.2) & (sources["log_size"] > narrowest)]
    return columns(sources, MEASURED), sources["size_err"]


def _is_credible(locus: Locus) -> bool:
    """The further a locus is from the PSF, the more it must stand out. A little narrower is no surprise,
    since nothing can be narrower than the true PSF.
    """
    if not -2 * _WIDEST < locus.log_size < _WIDEST:
        return locus.odds > _STRIKING
    widening = max(locus.log_size, 0) ** 2 + locus.shape[1:] @ locus.shape[1:]
    # Two sources may be twins, as moons or a lens's images are.
    is_many = np.count_nonzero(locus.members) > 2
    return bool(widening < _SLIGHT**2 or (is_many and locus.odds + _STARRY > 3 * math.log1p(widening / _USUAL_ERROR**2 / 2)))


def _match_shape(image: DetectionImage, locus: Locus, signed: bool) -> Refined:
    """Correct the PSF and fit the stars in turn. A correction after which they fit worse is not kept."""
    start, radius = image.psf, correction_radius(image.width)
    correction = Correction(start, image.field, radius, 1.1 * core_radius(image.width) + image.width / 2)
    # Until the PSF has its own rings and spikes, they would be fitted as neighbours.
    fit = Fit([image], image.signal.shape, 0.06)
    search = Search(fit, Beliefs(math.hypot(0.04, locus.scatter), signed=signed))
    search.run(3, 0.6 * _BRIGHT)
    fit.model_error = 0.01
    fit.reweigh()
    measure(fit)
    best, most, moved = Refined(start, locus.scatter), _PIXELS // (2 * radius + 1) ** 2, 0.0
    lowest = math.inf
    for turn in range(_TURNS):
        if not (chosen := _best_stars(search, most)).size:
            break
        bright = chosen[np.argsort(-chosen["flux"])[: max(len(chosen) // 4, 3)]]
        if (chi2 := float(np.median(bright["chi2"]))) > 1.3 * lowest:
            break
        scatter = math.sqrt(max(np.median(chosen["log_size"] ** 2 / 0.455 - chosen["size_err"] ** 2), 0))
        best = Refined(image.psf, scatter, len(chosen), misfit=float(np.quantile(bright["misfit"], 0.3)))
        stars, lowest = _cut_out(search, chosen, radius), min(chi2, lowest)
        if turn == _TURNS - 1:
            break
        if not turn or (turn < 3 and moved > 2 * _SETTLED):
            correction.fit_modes(stars, image.fft.workers)
        elif len(chosen) < 3 or not correction.fit_detail(stars):
            break
        if correction.is_empty:
            break
        image = replace(image, psf=correction.kernel())
        if (moved := difference(image.psf.mean, best.kernel.mean)) < _SETTLED and turn:
            return replace(best, kernel=image.psf)
        search.beliefs = replace(search.beliefs, tolerance=math.hypot(0.025, scatter))
        fit.use([image])
        search.run(1, 0.6 * _BRIGHT) if turn == 1 else search.settle()
    return best


def _is_whole(image: DetectionImage, sources: Array) -> Array:
    """Whether most of each source's core has weight."""
    half = math.ceil(image.width)
    cores = _squares(image.good, sources, half)
    return np.asarray((cores.mean(axis=(1, 2)) > 0.85) & cores[:, half, half] & (sources["hole"] == 0))


def _best_stars(search: Search, most: int) -> Array:
    sources = search.fit.sources
    doubt = np.hypot(sources["size_err"], search.beliefs.tolerance)
    fit = (
        (sources["p_star"] > 0.5) & (sources["snr"] > 0.7 * _BRIGHT) & (np.abs(sources["log_size"]) < 3 * doubt)
    )
    stars = sources[fit & (sources["flux"] > 7 * sources["flux_err"]) & _is_whole(search.fit.images[0], sources)]
    # A star that fits far worse than the others is a blend, or is not linear.
    if len(stars) > 3:
        typical = np.median(stars["misfit"][np.argsort(-stars["flux"])[: max(len(stars) // 4, 4)]])
        stars = stars[stars["misfit"] <= 2.5 * typical + 0.02]
    return np.asarray(
        stars[np.argsort(-stars["flux"] / np.hypot(1, 20 * stars["misfit"]), kind="stable")[:most]]
    )


def _squares(image: Array, sources: Array, half: int) -> Array:
    rows, columns = np.clip(np.round(places_of(sources)).astype(int), 0, np.array(image.shape) - 1).T
    return np.asarray(sliding_window_view(np.pad(image, half), (2 * half + 1,) * 2)[rows, columns])


def _cut_out(search: Search, stars: Array, radius: int) -> Stars:
    image, places = search.fit.images[0], places_of(stars)
    residuals, weights = (_squares(image, stars, radius) for image in (search.fit.residuals[0] + search.fit.smooth_light()[0], search.fit.weights[0]))
    return Stars(residuals, weights, places - np.round(places), stars["flux"], image.locate(places))
