"""Refines a PSF on the stars of a frame: first its width, then its shape."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.points.family import Family, find_family
from deconv.points.finder import Finder
from deconv.points.fitting import window_radius
from deconv.points.plate import Plate
from deconv.points.sources import POINT, places_of
from deconv.psf.correction import Correction, Stars
from deconv.psf.detail import centred, normalised, stretched
from deconv.psf.kernel import Kernel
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


def refine(plate: Plate, correct: bool, signed: bool) -> Refined:
    """Compare the plate's PSF with its stars and, if asked, correct it. If `signed`, they may have negative
    neighbours.
    """
    given = plate.psf
    family, grow = _match_width(plate, correct)
    if family is None:
        if given.is_guess:
            raise InputError(NO_STARS)
        return Refined(given, is_tried=correct)
    count, before, widths = int(family.members.sum()), fwhm_of(given.mean), None
    if abs(grow) > _WIDEST and not given.is_guess and (grow < 0 or family.members.mean() > 0.5):
        widths = (before, before * math.exp(grow))
    if not given.is_guess and grow > _WIDEST:
        return Refined(given, widths=widths, is_tried=correct)
    if not given.is_guess and not correct:
        return Refined(
            given, math.hypot(TOLERANCE, grow, family.scatter), count, widths=widths, misfit=abs(grow)
        )
    found = _match_shape(plate, family, signed)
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


def _match_width(plate: Plate, correct: bool) -> tuple[Family | None, float]:
    """Stretch the plate's PSF to the stars' family, and give the log of the factor."""
    given, total, family = plate.psf, np.zeros(3), None
    narrowest = -0.95 if given.is_guess else min(max(math.log(_SHARPEST / fwhm_of(given.mean)), -0.7), -0.25)
    for turn in range(3):
        finder = Finder([plate], plate.signal.shape, TOLERANCE)
        finder.search(1, _BRIGHT, _SHAPES_ONLY, most=300)
        sources = finder.sources
        sources = sources[
            _is_whole(plate, sources) & (sources["size_err"] < 0.2) & (sources["size"] > narrowest - total[0])
        ]
        # A few stars that suit the PSF count for more than any number of wider things that are alike.
        families = (find_family(sources, widest) for widest in (_WIDEST, math.inf))
        found = next((f for f in families if f and (turn or given.is_guess or _is_credible(f))), None)
        if found is None:
            break
        if found.grow > _WIDEST and not turn and not given.is_guess:
            return found, found.grow
        family, step = found, np.array([found.grow, found.plus, found.cross])
        if np.abs(step).max() < 0.04 or not correct:
            return family, float(total[0] + found.grow)
        total += step
        plate.use(stretched(given, total, correction_radius(plate.width * math.exp(step[0]))))
    return family, float(total[0])


def _is_credible(family: Family) -> bool:
    """The further a family is from the PSF, the more it must stand out. A little narrower is no surprise,
    since nothing can be narrower than the true PSF.
    """
    if not -2 * _WIDEST < family.grow < _WIDEST:
        return family.odds > _STRIKING
    surprise = (max(family.grow, 0) ** 2 + family.plus**2 + family.cross**2) / _USUAL_ERROR**2
    return surprise < 0.3 or family.odds + 2.0 > 3 * math.log1p(surprise / 2)


def _match_shape(plate: Plate, family: Family, signed: bool) -> Refined:
    """Correct the PSF and fit the stars in turn. A correction after which they fit worse is not kept."""
    start, radius = plate.psf, correction_radius(plate.width)
    correction = Correction(start, plate.field, radius, 1.1 * window_radius(plate.width) + plate.width / 2)
    finder = Finder([plate], plate.signal.shape, math.hypot(0.04, family.scatter), signed)
    # Until the PSF has its own rings and spikes, they would be fitted as neighbours.
    finder.search(3, 0.6 * _BRIGHT, outshone=1.5)
    best, most, moved = Refined(start, family.scatter), _PIXELS // (2 * radius + 1) ** 2, 0.0
    lowest = math.inf
    for turn in range(_TURNS):
        if not (chosen := _best_stars(finder, most)).size:
            break
        bright = chosen[np.argsort(-chosen["flux"])[: max(len(chosen) // 4, 3)]]
        if (chi2 := float(np.median(bright["chi2"]))) > 1.3 * lowest:
            break
        scatter = math.sqrt(max(np.median(chosen["size"] ** 2 / 0.455 - chosen["size_err"] ** 2), 0))
        best = Refined(plate.psf, scatter, len(chosen), misfit=float(np.quantile(bright["misfit"], 0.3)))
        stars, lowest = _cut_out(finder, chosen, radius), min(chi2, lowest)
        if turn == _TURNS - 1:
            break
        if not turn or (turn < 3 and moved > 2 * _SETTLED):
            correction.fit_modes(stars, plate.fft.workers)
        elif len(chosen) < 3 or not correction.fit_detail(stars):
            break
        if correction.is_empty:
            break
        plate.use(correction.kernel())
        if (moved := difference(plate.psf.mean, best.kernel.mean)) < _SETTLED and turn:
            return replace(best, kernel=plate.psf)
        finder.tolerance = math.hypot(0.025, scatter)
        finder.refit()
    return best


def _is_whole(plate: Plate, sources: Array) -> Array:
    """Whether most of each source's core has weight."""
    half = math.ceil(plate.width)
    cores = _squares(plate.good, sources, half)
    return np.asarray((cores.mean(axis=(1, 2)) > 0.85) & cores[:, half, half] & (sources["hole"] == 0))


def _best_stars(finder: Finder, most: int) -> Array:
    sources = finder.sources
    doubt = np.hypot(sources["size_err"], finder.tolerance)
    fit = (
        (sources["kind"] == POINT) & (sources["snr"] > 0.7 * _BRIGHT) & (np.abs(sources["size"]) < 3 * doubt)
    )
    stars = sources[fit & (sources["flux"] > 7 * sources["flux_err"]) & _is_whole(finder.plates[0], sources)]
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


def _cut_out(finder: Finder, stars: Array, radius: int) -> Stars:
    plate, places = finder.plates[0], places_of(stars)
    residuals, weights = (_squares(image, stars, radius) for image in (finder.residuals()[0], plate.weight))
    return Stars(residuals, weights, places - np.round(places), stars["flux"], plate.locate(places))
