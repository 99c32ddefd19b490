"""From a limb and the pixels round it to a PSF that is safe to restore with."""

import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.limb.fit import Solution, fit_psf
from deconv.limb.halo import with_uneven_halo
from deconv.limb.locating import Sighting
from deconv.limb.mixture import Family
from deconv.limb.pictures import blurred, filled
from deconv.limb.scene import Scene
from deconv.limb.sectors import cut_sectors
from deconv.limb.vetting import is_smooth
from deconv.psf.detail import centred, radii

_REACH = 0.75
"""The most that a PSF reaches, in sides of the picture: from the disc to the corners."""
_SPHERE = 0.75
"""The least ratio of the axes of a globe. A flatter ellipse is the edge of its rings."""
_PASSED = 0.1
"""PSFs are compared at the frequencies of which they pass this share, or of their core's share if less."""
_CAUTION = 1.4
"""Standard errors by which the PSF is made sharper than the best fit. One that is too soft rings, while one
that is too sharp only leaves some blur."""
_ALIKE = 0.07
"""The rms difference of the logs of two transfers that a limb cannot be trusted to show. It is that of some
3% in the width of a Gaussian."""
_VEILED, _UNVEILED = 0.35, 0.85
"""Up to this share of the light round it, a level floor on a dark disc is taken as scattered light; and so
much of it is taken out, which keeps the disc from being pressed against zero."""
_CORE, _SPECKLED = 1.5, 0.07
"""Beyond so many widths, this share of a PSF's light is in speckles and spikes, which a limb cannot show."""
_NUDGE = 1e-3


@dataclass(frozen=True)
class Measured:
    """What a limb says of the PSF."""

    psf: Array
    """On the frame's pixels."""
    error: float
    """The standard error of the mean log of its transfer, which is about twice that of its width."""
    agrees: bool
    """The limb cannot tell it from the PSF that was given."""
    sky: float
    """No higher than the level that is left where no light falls."""
    veil: float
    """The share of the light that was put in the widest wing, to account for the floor of a dark disc."""
    misfit: float
    """The share of a point's light that the PSF puts in the wrong pixels."""


def measure(
    light: Array, variance: Array, sighting: Sighting, given: Array | None, zero: float | None
) -> Measured | None:
    """`light` is the sighting's region, binned, and NaN where it is unknown. `zero` is the value of a pixel
    that holds nothing, or None if the sky has been taken off. None if the edge is no limb, or has too few
    good pixels.
    """
    limb, ellipse = sighting.limb, sighting.limb.ellipse
    reach = _REACH * max(light.shape) / limb.width
    if (sectors := cut_sectors(light, variance, limb, reach)) is None:
        return None
    family = Family(reach, limb.width * sighting.factor, given)
    scene = Scene(sectors, not limb.is_dark and ellipse.minor > _SPHERE * ellipse.major, zero is not None)
    level = float(np.median(scene.level))
    found = fit_psf(sectors, family, scene, zero)
    frequencies, slopes = _log_transfer_slopes(family, found.numbers)
    toward_sharp = found.covariance @ slopes.mean(axis=0)
    error = math.sqrt(slopes.mean(axis=0) @ toward_sharp)
    if not is_smooth(found.shifts, error):
        return None
    psf = family.drawn(found.numbers + _CAUTION * toward_sharp / error, found.shear)
    misfit = _SPECKLED * float(psf[radii(len(psf) // 2) > _CORE * sighting.in_frame.width].sum())
    sky, veil = found.sky - found.sky_error, 0.0
    if not limb.is_dark:
        psf = with_uneven_halo(psf, light - found.sky, variance, sighting)
    if limb.is_dark and zero is not None and 0 < sky - zero < _VEILED * (scene.zero + level - zero):
        psf, veil = _veiled(psf, light - zero, sighting, sky - zero)
        sky = zero + (sky - zero) * (1 - _UNVEILED) / 2
    return Measured(
        psf,
        error,
        given is not None and _agrees(family, found, frequencies, error),
        sky,
        veil,
        misfit,
    )


def _log_transfer_slopes(family: Family, numbers: Array) -> tuple[Array, Array]:
    """The frequencies that the PSF passes, and at each the slope of the log of its transfer in each
    number."""
    frequencies = np.linspace(0.02, 1.2, 60)
    nudged = numbers[:, None] + _NUDGE * np.eye(len(numbers), len(numbers) + 1, 1)
    smooth, wings, detail = family.transfers(nudged, np.append(0, frequencies))
    transfer = (smooth + detail)[1:]
    least = min(_PASSED * min(1.5 * (1 - wings[0, 0]), 1), transfer[2, 0])
    is_passed = np.minimum.accumulate(transfer[:, 0]) > least
    logs = np.log(transfer[is_passed])
    return frequencies[is_passed], (logs[:, 1:] - logs[:, :1]) / _NUDGE


def _agrees(family: Family, found: Solution, frequencies: Array, error: float) -> bool:
    smooth, _, detail = family.transfers(found.numbers[:, None], frequencies)
    gaps = np.log((smooth + detail)[:, 0] / np.maximum(family.given_at(frequencies), 1e-3))
    # A shear changes the log of the transfer by about as much, in rms over the directions.
    gap = math.hypot(math.sqrt(np.mean(gaps**2)), abs(found.shear - family.shear))
    return gap < math.hypot(_ALIKE, 1.5 * error)


def _veiled(psf: Array, light: Array, sighting: Sighting, floor: float) -> tuple[Array, float]:
    """The PSF with a wing as wide as the picture, which puts a floor on a dark disc; and its share."""
    radius = sighting.factor * (max(light.shape) // 2)
    sigma, centre = radius / 2.8, sighting.limb.ellipse.centre
    at = np.clip(np.round([centre.imag, centre.real]).astype(int), 0, np.array(light.shape) - 1)
    around = float(blurred(filled(light), sigma / sighting.factor)[tuple(at)])
    share = min(_UNVEILED * floor / max(around, floor), _VEILED)
    taps = np.exp(-0.5 * np.square(np.arange(-radius, radius + 1) / sigma))
    return (1 - share) * centred(psf, radius) + share * np.outer(taps, taps) / taps.sum() ** 2, share
