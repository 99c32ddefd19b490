"""The extended light and the points as one image."""

import math

import numpy as np
import scipy

from deconv.arrays import Array
from deconv.model.blur import Grid
from deconv.points.drawing import beam_reach, beam_shares, deposit, through_beam
from deconv.points.sources import places_of

_PASSED = 0.56
"""A beam of this FWHM, over a frequency, passes a third of it."""


def enlarged(values: Array, factor: int) -> Array:
    """Each pixel repeated along y and x."""
    return values if factor == 1 else np.asarray(values.repeat(factor, -1).repeat(factor, -2))


def fine_places(points: Array, factor: int) -> Array:
    """The places of points, in output pixels."""
    return np.asarray(factor * places_of(points) + (factor - 1) / 2)


def beam_taps(fwhm: float) -> Array:
    """A beam along one axis."""
    return beam_shares(np.arange(-beam_reach(fwhm), beam_reach(fwhm) + 1), fwhm)


def blurred(image: Array, fwhm: float) -> Array:
    """Through a beam along y and x. NaN stays where it is."""
    if (blank := np.isnan(image)).any():
        return np.where(
            blank, image, blurred(np.nan_to_num(image), fwhm) / np.maximum(blurred(1.0 - blank, fwhm), 1e-9)
        )
    for axis in (-2, -1):
        image = scipy.ndimage.convolve1d(image, beam_taps(fwhm), axis, mode="nearest")
    return image


def drawn(
    extended: Array,
    grid: Grid,
    points: Array,
    factor: int,
    beam: float | None,
    unit: float,
    sky: Array | float,
) -> Array:
    """On the output's pixels, as a surface brightness in image units, with the sky. The `beam` is in the
    frame's pixels.
    """
    real = extended.dtype.type
    if isinstance(sky, np.ndarray):
        extended = extended + np.pad(
            enlarged((sky - sky.flat[0]) / unit, factor), grid.margins, "edge"
        ).astype(real)
        sky = float(sky.flat[0])
    if beam:
        extended = blurred(extended, factor * beam)
    image = extended[grid.frame].copy()
    if points.size:
        places, fluxes = fine_places(points, factor), (points["flux"] * factor**2).astype(real)
        if beam:
            image += through_beam(places, fluxes, image.shape, factor * beam)
        else:
            image += deposit(places, fluxes, image.shape)
    image *= real(unit)
    image += sky
    return image


def on_pixels(extended: Array, grid: Grid, points: Array, factor: int) -> Array:
    """The object on the frame's own pixels."""
    image = extended[grid.frame]
    if factor > 1:
        *depth, ny, nx = image.shape
        image = image.reshape(*depth, ny // factor, factor, nx // factor, factor).mean(axis=(-3, -1))
    return (
        image + deposit(places_of(points), points["flux"].astype(image.dtype), image.shape)
        if points.size
        else image
    )


def finest_beam(psfs: list[Array], contrast: float, upsample: int) -> float:
    """The FWHM of the narrowest beam that shows little of what the PSFs lose in the noise.

    `contrast` is the brightest pixel over its noise. Only dithered frames reach past the pixels' own limit.
    """
    side = 128
    rings = (
        np.round(side * np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))).astype(int).ravel()
    )
    power = np.zeros(rings.size)
    for psf in psfs:
        plane = np.zeros((side, side))
        flat = psf.reshape(-1, *psf.shape[-2:]).sum(axis=0)
        np.add.at(plane, np.ix_(*(np.arange(n) % side for n in flat.shape)), flat)
        power += np.abs(np.fft.rfft2(plane)).ravel() ** 2
    passed = (np.bincount(rings, power) / np.bincount(rings))[: side // 2 + 1] * min(
        max(contrast, 10), 1000
    ) ** 2 > 1
    highest = max(np.flatnonzero(passed).max(initial=0), 0.5) / side
    return float(_PASSED / highest / (min(upsample, math.sqrt(len(psfs))) if passed[-1] else 1))
