"""Refines a PSF on the stars of a frame: first its width, then its shape."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.filters import MEDIAN_SQUARE
from deconv.points.detection import DetectionImage, core_radius
from deconv.points.fit import Fit
from deconv.points.psf_stars import BRIGHT, best_stars, echoes, is_whole, outshone
from deconv.points.search import Beliefs, Search
from deconv.points.seeds import follow_saturated, seed
from deconv.points.sources import MEASURED, columns, new_sources, places_of, point_flux
from deconv.psf.correction import Correction
from deconv.psf.detail import difference, normalised, stretched
from deconv.psf.kernel import Kernel
from deconv.psf.locus import Locus, find_locus, swelling, widths_over_field
from deconv.psf.models import fwhm_of
from deconv.psf.stars import NO_STARS

TOLERANCE, _LEAST_TOLERANCE = 0.02, 0.012
"""How much a star's log size may differ from that of a PSF that has not been tried on any, and that has."""
_USUAL_ERROR = 0.07
"""Of the log size of a PSF that a user gives."""
_SLIGHT, _WIDEST = 0.035, 0.16
"""A change of log size that does little harm if it is wrong; and that beyond which sources are resolved."""
_SHARPEST = 1.5
"""The FWHM in pixels below which sources that are far narrower than the PSF are cosmic rays."""
_STARRY, _STRIKING = 4.0, 25.0
"""Logs of odds: that a frame with compact sources has stars, and from which sources far from the PSF's width
are too alike to be galaxies or cosmic rays."""
_FIRST_ERROR, _LEAST_ERROR = 0.06, 0.015
"""The share of a star's light that the PSF may misplace: before it is corrected, and in any case."""
_TURNS, _SETTLED = 6, 0.004
"""The most corrections, and the change in the 2-norm that ends them."""
_HALO, _WIDEST_HALO = 4.0, 64
"""A measured PSF reaches so many radii of the largest saturated core, whose flux is read there; and the most
pixels for that."""
_SHAPES = 200
"""Sources in which the stellar locus is sought."""
_PICKED = 8
"""The most known points that are a user's pick, and not a catalogue of the field."""


@dataclass(frozen=True)
class Refined:
    """The PSF to use, and what the frame said of it."""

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
    known: int = 0
    """How many of the stars the user gave."""
    swelling: float = 0.0
    """How many times as wide the brightest stars are as the faint ones, if the frame is not linear."""

    @property
    def is_confirmed(self) -> bool:
        """Whether enough stars have put its width beyond doubt."""
        return self.is_tried and self.stars >= 3

    @property
    def is_starry(self) -> bool:
        """Whether further sources are likely to be stars. A few that the user has picked do not show that."""
        return not self.swelling and self.stars > (self.known if self.known <= _PICKED else 0)


@dataclass(frozen=True)
class _Census:
    """What the shapes of the brightest sources say, before any correction."""

    locus: Locus
    galaxies: Array
    """The places of the sources that are wider than a star there."""
    stars: Array
    """Those that are taken for stars until the PSF has been corrected, as points."""
    varies: bool
    """Their widths change so much over the field that one correction will not do."""


def correction_radius(width: float) -> int:
    """How far from its centre a PSF of this width is corrected."""
    return round(min(max(6 * width, 20), max(40, 3 * width)))


def refine(
    image: DetectionImage, sources: Array, known: Array | None, correct: bool, signed: bool
) -> Refined:
    """Compare the image's PSF with its stars and, if asked, correct it. If `signed`, they may have negative
    neighbours. `known` are (n, 2) places that hold a point, and `sources` are what `brightest` gives.
    """
    sources = sources[sources["size_err"] < 0.2]
    found = _refined(image, _take_census(image, sources), known, correct, signed)
    # With no stars among them, it is only that bright galaxies are large.
    swollen = swelling(columns(sources, MEASURED), sources["flux"] / (1 + sources["size"]))
    return replace(found, swelling=math.exp(swollen)) if swollen > _WIDEST and found.stars else found


def _refined(
    image: DetectionImage, census: _Census | None, known: Array | None, correct: bool, signed: bool
) -> Refined:
    given, widths = image.psf, None
    if census is None and (known is None or not correct):
        return Refined(given, is_tried=correct)
    if census and not given.is_guess:
        locus, before = census.locus, fwhm_of(given.mean)
        if abs(locus.log_size) > _WIDEST and (locus.log_size < 0 or locus.members.mean() > 0.5):
            widths = (before, before * math.exp(locus.log_size))
        if locus.log_size > _WIDEST:
            return Refined(given, widths=widths, is_tried=correct)
        if not correct:
            tolerance = math.hypot(TOLERANCE, locus.log_size, locus.scatter)
            return Refined(
                given, tolerance, int(locus.members.sum()), widths=widths, misfit=abs(locus.log_size)
            )
        if np.abs(locus.shape).max() > _SLIGHT:
            radius = correction_radius(image.width * math.exp(locus.log_size))
            image = replace(image, psf=stretched(given, locus.shape, radius))
    found = _match_shape(image, census, signed, known)
    if census is None and found.misfit > _FIRST_ERROR:
        # No width explains what lies round the known points, so it is a lens or a host.
        found = _match_shape(image, census, signed, known, is_open=True)
    if given.is_guess and not found.stars:
        raise InputError(NO_STARS)
    found = replace(found, tolerance=math.hypot(_LEAST_TOLERANCE, found.tolerance), is_tried=True)
    if found.kernel is given or not found.stars:
        return replace(found, kernel=replace(given, is_guess=False))
    kernel = replace(normalised(found.kernel), is_guess=False)
    return replace(found, kernel=kernel, change=difference(kernel.mean, given.mean), widths=widths)


def brightest(image: DetectionImage) -> Array:
    """The sources whose shapes can be measured, each with its own."""
    sources = Search(Fit([image], image.signal.shape, 0.005), Beliefs(TOLERANCE)).shapes(BRIGHT, _SHAPES)
    return np.asarray(sources[is_whole(image, sources)])


def _take_census(image: DetectionImage, sources: Array) -> _Census | None:
    """None if the sources show no stellar locus."""
    narrowest = min(max(math.log(_SHARPEST / fwhm_of(image.psf.mean)), -0.7), -0.3)
    sources = sources[sources["log_size"] > narrowest]
    shapes, errors, places = columns(sources, MEASURED), sources["size_err"], places_of(sources)
    if image.psf.is_guess:
        # It has the width of the stars' cores. They seem wider if it lacks their rings.
        locus: Locus | None = find_locus(shapes, errors, _WIDEST) or Locus(
            np.zeros(3), 0.0, np.zeros(len(places), bool), 0.0
        )
    else:
        # A few stars that suit the PSF count for more than any number of wider things that are alike.
        loci = (find_locus(shapes, errors, widest) for widest in (_WIDEST, math.inf))
        locus = next((one for one in loci if one and _is_credible(one)), None)
    if locus is None:
        return None
    stellar = widths_over_field(shapes[:, 0], errors, places, locus.log_size)
    is_wider = shapes[:, 0] > stellar + _USUAL_ERROR + 2 * errors
    varies = bool(stellar.size and np.std(stellar) > _SLIGHT)
    is_star = ~is_wider & (varies | locus.members)
    stars = new_sources(places, point_flux(sources))
    return _Census(locus, places[is_wider], stars[is_star], varies)


def _is_credible(locus: Locus) -> bool:
    """The further a locus is from the PSF, the more it must stand out. A little narrower is no surprise,
    since nothing can be narrower than the true PSF.
    """
    if not -2 * _WIDEST < locus.log_size < _WIDEST:
        return locus.odds > _STRIKING
    widening = max(locus.log_size, 0) ** 2 + locus.shape[1:] @ locus.shape[1:]
    # Two sources may be twins, as moons or a lens's images are.
    is_many = np.count_nonzero(locus.members) > 2
    # A PSF that is wrongly widened turns galaxies into points, so the odds must outweigh that harm too.
    harm = widening / _USUAL_ERROR**2 / 2
    return bool(widening < _SLIGHT**2 or (is_many and locus.odds + _STARRY > 3 * math.log1p(harm) + harm))


def _match_shape(
    image: DetectionImage, census: _Census | None, signed: bool, known: Array | None, is_open: bool = False
) -> Refined:
    """Correct the PSF and fit the stars in turn. A correction after which they fit worse is not kept.

    With no census, the known points are too blended to show their shapes, and can show only a width. If
    `is_open`, they may have close companions.
    """
    radius, scatter = correction_radius(image.width), census.locus.scatter if census else 0.0
    # Until the PSF has its own rings and spikes, they would be fitted as neighbours.
    fit = Fit([image], image.signal.shape, _FIRST_ERROR)
    seed(fit, known, census.stars if census else None)
    reach = min(math.ceil(_HALO * fit.sources["hole"].max(initial=0)), _WIDEST_HALO) * image.psf.is_guess
    correction = Correction(
        image.psf, image.field, radius, 1.1 * core_radius(image.width) + image.width / 2, reach
    )
    search = Search(
        fit, Beliefs(math.hypot(0.04, scatter), 0.7, signed, bool(census and census.varies), is_open)
    )
    search.run(2, 0.6 * BRIGHT, False)
    if (rings := outshone(fit.sources, fit.width)).any():
        fit.exchange(rings, fit.sources[:0])
        search.run(0, is_final=False)
    is_guess = image.psf.is_guess
    best, lowest, moved = Refined(image.psf, scatter), math.inf, 0.0
    galaxies = census.galaxies if census else np.zeros((0, 2))
    for turn in range(_TURNS):
        found = best_stars(fit, search.beliefs.tolerance, radius, galaxies)
        stars = found.sources
        # Stars that have only now been recognised fit the worst.
        if not stars.size or (found.left > 1.15 * lowest + 0.003 and len(stars) <= 1.1 * best.stars):
            break
        scatter = math.sqrt(
            max(np.median(stars["log_size"] ** 2 / MEDIAN_SQUARE - stars["size_err"] ** 2), 0)
        )
        given = int(np.count_nonzero(stars["known"] >= 0))
        best, lowest = (
            Refined(
                image.psf,
                scatter,
                len(stars),
                misfit=math.hypot(found.misfit, is_guess * found.error),
                known=given,
            ),
            found.left if len(stars) > 1.1 * best.stars else min(found.left, lowest),
        )
        if turn == _TURNS - 1:
            break
        if not turn or not census or (turn < 4 and moved > 2 * _SETTLED):
            correction.fit_modes(found.cut_outs, image.fft.workers, not census)
        elif len(stars) < 3 or not correction.fit_detail(found.cut_outs):
            break
        if correction.is_empty:
            if found.misfit > _LEAST_ERROR:
                # No PSF would do better, so the stars were fitted too loosely.
                fit.model_error = _LEAST_ERROR
                fit.reweigh()
                search.run(0, is_final=False)
                found = best_stars(fit, search.beliefs.tolerance, radius, galaxies)
                best = replace(best, misfit=math.hypot(found.misfit, is_guess * found.error))
            break
        image = replace(image, psf=correction.kernel())
        if (moved := _change(image.psf, best.kernel)) < _SETTLED:
            return replace(best, kernel=image.psf)
        search.beliefs = replace(search.beliefs, tolerance=math.hypot(0.025, scatter))
        fit.model_error = min(max(found.misfit, _LEAST_ERROR), _FIRST_ERROR)
        if turn < 2:
            fit.exchange(outshone(fit.sources, fit.width), fit.sources[:0])
        if census and not census.varies:
            fit.sources["is_assumed"] = False
        fit.use([image])
        follow_saturated(fit)
        search.run(int(turn < 2), 0.6 * BRIGHT, False)
        if turn < 2 and (lobes := echoes(fit.sources, fit.width)).any():
            fit.exchange(lobes, fit.sources[:0])
            search.run(0, is_final=False)
    return best


def _change(new: Kernel, old: Kernel) -> float:
    """In the 2-norm: of the mean, and of how it varies over the field."""
    ranges = [
        np.linalg.norm(k.values.std(axis=(0, 1))) / np.linalg.norm(k.mean) if k.grid else 0.0
        for k in (new, old)
    ]
    return math.hypot(difference(new.mean, old.mean), ranges[0] - ranges[1])
