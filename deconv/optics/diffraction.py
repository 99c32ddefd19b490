"""The PSF of a pupil and a phase: s = |F^-1(p exp(i phi))|^2."""

import math

import numpy as np

from deconv.arrays import Array, Shape
from deconv.errors import InputError
from deconv.optics import units
from deconv.optics.pupil import Aperture, PupilGrid
from deconv.optics.zernike import zernike_modes
from deconv.psf.kernel import Kernel
from deconv.settings.optics import Optics

_WINGS = 128
"""The field, in lambda/D, that holds all but 0.3% of an Airy pattern."""
_FINE = 6
"""Samples per lambda/D from which the pixels of an undersampled PSF are summed."""
_LARGEST_PUPIL = 2048


def diffract(field: Array, diameter: float, sampling: float, shape: Shape) -> Array:
    """The share of the light that falls on each pixel, with the optical axis at index n//2.

    `field` is the complex pupil, `diameter` samples across. A matrix transform allows any sampling. At
    Nyquist or finer the pattern is sampled at the pixels' centres; below, it is summed over each pixel.
    """
    parts = 1 if sampling >= units.NYQUIST else math.ceil(_FINE / sampling)
    period = diameter * sampling
    rows, columns = (
        np.exp(
            2j
            * math.pi
            * np.outer((np.arange(n * parts) + 0.5) / parts - 0.5 - n // 2, np.arange(m))
            / period
        )
        for n, m in zip(shape, field.shape, strict=True)
    )
    fine = np.abs(rows @ field @ columns.T) ** 2
    binned = fine.reshape(shape[0], parts, shape[1], parts).mean(axis=(1, 3))
    return np.asarray(binned / (period**2 * np.sum(np.abs(field) ** 2)))


def known_phase(optics: Optics, aperture: Aperture, grid: PupilGrid, radians: Array | None) -> Array:
    """The phase image plus the Zernike terms of the settings, on a grid."""
    total = np.tensordot(list(optics.zernike.values()), zernike_modes(optics.zernike, *grid.points), 1)
    return total if radians is None else np.asarray(total + aperture.phase(radians, grid))


def optical_kernel(
    optics: Optics,
    shape: Shape,
    *,
    pupil: Array | None = None,
    phase: Array | None = None,
    phase_unit: str | None = None,
    pixel_scale: float | None = None,
) -> Kernel:
    """The PSF of a telescope, no larger than the last two axes of `shape`.

    `pupil` and `phase` are the pixels of the files that `optics` names, `phase_unit` is the phase file's
    BUNIT, and `pixel_scale` is the frame's, in arcseconds.
    """
    sampling, source = units.sampling(optics, pixel_scale)
    aperture = Aperture(optics.obstruction, pupil)
    outline = "an annulus" if optics.obstruction else "a disc"
    notes = [
        f"from {outline if pupil is None else 'the pupil'} at {sampling:.4g} pixels per lambda/D ({source})"
    ]
    if phase is not None:
        factor, unit = units.radians_per_unit(optics, phase_unit)
        phase = np.asarray(phase, np.float64) * factor
        notes.append(f"the phase file is read in {unit}")
    if sampling < units.NYQUIST:
        notes.append("formed on a finer grid and binned")

    # A pupil of n samples has a pattern that repeats every n lambda/D, so a wide blur needs a finer one.
    step = aperture.native_diameter or 2 * _WINGS
    size = step
    while True:
        grid = PupilGrid(size, size)
        amplitude, radians = aperture.amplitude(grid), known_phase(optics, aperture, grid, phase)
        blur_width = _geometric_blur(amplitude, radians)
        if size >= max(_WINGS / 2, 2 * blur_width):
            break
        size += step * max(1, size // step)
        if size > _LARGEST_PUPIL:
            raise InputError(
                "the phase is too steep to form a PSF; check optics.zernike and optics.phase_unit"
            )

    width = math.floor(sampling * min(size, _WINGS + blur_width))
    extent = tuple(min(n, width) for n in shape[-2:])
    values = diffract(amplitude * np.exp(1j * radians), size, sampling, extent)
    if values.sum() < 0.9:
        notes.append(f"{1 - values.sum():.0%} of its light falls outside the frame and is left out")
    return Kernel(values / values.sum(), notes=tuple(notes))


def _geometric_blur(amplitude: Array, radians: Array) -> float:
    """The width, in lambda/D, of the centred square that nearly all geometric rays land in."""
    lit = np.where(amplitude > 0.5 * amplitude.max(), radians, np.nan)
    steps = np.concatenate([np.diff(lit, axis=axis).ravel() for axis in (0, 1)])
    steps = steps[np.isfinite(steps)]
    if np.nanmax(lit) - np.nanmin(lit) <= 2 * math.pi:
        steps = np.angle(np.exp(1j * steps))
    return float(np.quantile(np.abs(steps), 0.98)) * len(lit) / math.pi if steps.size else 0.0
