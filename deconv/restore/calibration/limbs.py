"""Brings a frame's limb to the measurement of its PSF, and decides what to take from it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Region
from deconv.errors import InputError
from deconv.limb.locating import Sighting, locate
from deconv.limb.measure import Measured, measure
from deconv.limb.pictures import Reader, binned, read_binned
from deconv.limb.vetting import is_disc, is_transit
from deconv.points.refinement import TOLERANCE, Refined
from deconv.psf.detail import core_width, difference
from deconv.psf.kernel import Kernel
from deconv.psf.models import fwhm_of
from deconv.restore.calibration.refining import describe
from deconv.restore.estimation.background import Sky
from deconv.restore.estimation.findings import Estimates
from deconv.restore.frames.weighted import Reading, prepare_frame, sky_over
from deconv.restore.types import Choice, Observation

NO_LIMB = (
    "--psf limb found no limb: it needs a long, unsaturated edge of a disc against the dark, and a disc at "
    "least five times as wide as the blur. Give a PSF file, stars, or moffat:FWHM"
)
_FEW_STARS = 8
"""From so many, a frame is a field of stars, and not a planet with its moons."""
_SOFTEST = 2.2
"""An edge that is so many times as wide as a given PSF is the object's own, as a nebula's is."""
_HAZY = 1.15
"""From this ratio of widths, the frame's few stars are believed and not its limb."""
_FAR = 1.6
"""The ratio of widths from which a given PSF is likely to be that of another frame."""
_RESOLVED = 1.2
"""The least radius of a disc, in widths of a given PSF. A smaller one may be a star that is out of focus."""
_UNSURE = 0.15
"""The error of the log of the transfer from which there is a warning."""
_PLAIN_VEIL = 0.05
"""The same for the share of the light that is put down to scattering."""


@dataclass(frozen=True)
class OnLimb:
    """The frame's PSF and its estimates, after a limb has tested them."""

    refined: Refined
    estimates: Estimates
    choice: Choice


def on_limb(
    observation: Observation, estimates: Estimates, refined: Refined, reading: Reading, free_sky: bool
) -> OnLimb | None:
    """None if there is no limb to go by."""
    psf, shape = refined.kernel, observation.data.shape
    if len(shape) != 2 or psf.grid or refined.stars >= _FEW_STARS:
        return None
    given = None if psf.on_limb else psf.values
    # A halo that fills the frame passes for a sky that varies.
    level = estimates.sky.level if free_sky and estimates.sky else 0.0
    flat = replace(estimates, sky=Sky(level)) if free_sky else estimates

    def glance(region: Region) -> Array:
        pixels = estimates.bad_pixels.read(observation, region).data
        is_clipped = pixels >= (math.inf if estimates.saturation is None else estimates.saturation)
        return np.where(is_clipped, np.nan, pixels - sky_over(observation, flat, region)) / estimates.sigma

    sighting = locate(glance, shape, None if given is None else fwhm_of(given))
    measured = None
    if sighting and _may_be_limb(sighting, glance, given):
        light, variance = _pixels(replace(observation, psf=psf), flat, reading, sighting)
        measured = measure(light, variance, sighting, given, -level / estimates.sigma if free_sky else None)
    if sighting is None or measured is None:
        if given is None:
            raise InputError(NO_LIMB)
        return None
    # Nothing is narrower than the PSF, whereas a limb may be hazy.
    if refined.stars and fwhm_of(measured.psf) > _HAZY * fwhm_of(psf.mean):
        return None
    return _taken(measured, sighting, observation.psf, refined, estimates, level if free_sky else None)


def _may_be_limb(sighting: Sighting, glance: Reader, given: Array | None) -> bool:
    """With a `given` PSF nobody has said that there is a limb, so the edge must suit that PSF too."""
    limb = sighting.in_frame
    if given is not None:
        width = max(core_width(given), fwhm_of(given))
        if limb.width > _SOFTEST * width or limb.ellipse.radius < _RESOLVED * width:
            return False
    if limb.is_dark:
        return given is None or is_transit(limb)
    return is_disc(read_binned(glance, sighting.region, sighting.factor), sighting.limb)


def _pixels(
    observation: Observation, estimates: Estimates, reading: Reading, sighting: Sighting
) -> tuple[Array, Array]:
    """The light round a limb and its variance, binned, in sigmas of the sky."""
    frame = prepare_frame(observation, estimates, replace(reading, unit=estimates.sigma), sighting.region)
    variance = frame.variance_at(frame.signal) * frame.redundancy / sighting.factor**2
    light, variance = (
        np.where(frame.good, plane, np.nan).astype(float) for plane in (frame.signal, variance)
    )
    return binned(light, sighting.factor), binned(variance, sighting.factor)


def _taken(
    measured: Measured,
    sighting: Sighting,
    first: Kernel,
    refined: Refined,
    estimates: Estimates,
    level: float | None,
) -> OnLimb:
    ellipse, source = sighting.in_frame.ellipse, "kept: the limb agrees with it"
    facts = {"limb_x": ellipse.centre.real, "limb_y": ellipse.centre.imag, "limb_radius": ellipse.radius}
    facts["width_error"] = measured.error / 2
    if measured.veil or not measured.agrees:
        source, kernel = (
            "measured on the frame's limb",
            Kernel(measured.psf, notes=first.notes, misfit=measured.misfit),
        )
        # What passed for stars under the old PSF may be moons, so nothing is kept of what they showed.
        tolerance, change = math.hypot(TOLERANCE, measured.error / 2), difference(kernel.mean, first.mean)
        refined = Refined(kernel, tolerance, change=change, is_tried=True)
        estimates = replace(estimates, warnings=[*estimates.warnings, *_warnings(measured, first)])
        facts |= {"scattered": measured.veil} if measured.veil else {}
        if level is not None:
            sky = level + estimates.sigma * (measured.sky if measured.veil else min(measured.sky, 0))
            said = {"background": Choice(sky, "the limb's dark side")}
            estimates = replace(estimates, sky=Sky(sky), choices=estimates.choices | said)
    elif refined.change:
        source = "measured on the frame's stars, and the limb agrees with it"
    return OnLimb(refined, estimates, Choice(describe(refined, first.mean).value | facts, source))


def _warnings(measured: Measured, first: Kernel) -> Iterator[str]:
    before, after = fwhm_of(first.mean), fwhm_of(measured.psf)
    if not first.is_guess and max(before / after, after / before) > _FAR:
        yield (
            f"the PSF has a FWHM of {before:.2f} pixels and the frame's limb shows {after:.2f}; it was made "
            "to match the limb. If that edge is the object's own and not sharp, set psf.refine: false"
        )
    if measured.error > _UNSURE:
        yield (
            f"the limb fixes the PSF's width only to {measured.error / 2:.0%}, so the PSF was made narrower "
            "than the best fit and some blur is left; a deeper frame, or more of the limb, would do better"
        )
    if measured.veil > _PLAIN_VEIL:
        yield (
            f"the dark disc is not black, and {measured.veil:.0%} of all light was taken to be scattered. If "
            "its floor is a sky or a bias, give that level as background"
        )
