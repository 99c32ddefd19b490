"""Short-exposure PSFs through turbulence, in one or several diversity channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Shape
from deconv.optics.diffraction import diffract
from deconv.optics.pupil import Aperture, PupilGrid
from deconv.optics.turbulence import phase_screen
from deconv.optics.zernike import defocus, fit_zernike
from deconv.simulate.camera import Camera, convolve

_FIELD = (128, 256)
"""The least and the most lambda/D over which a PSF is formed."""


@dataclass(frozen=True)
class Atmosphere:
    """A von Karman atmosphere."""

    strength: float
    """D / r0; 0 is no turbulence."""
    outer_scale: float = 20.0
    """In pupil diameters."""

    def wavefront(self, grid: PupilGrid, rng: np.random.Generator) -> Array:
        """One random phase, in radians."""
        if not self.strength:
            return np.zeros((grid.size, grid.size))
        return phase_screen(grid, 1 / self.strength, self.outer_scale, rng)


@dataclass(frozen=True)
class DiversitySet:
    """T frames in K channels, with all that made them."""

    data: Array
    """(T, K, y, x)."""
    truth: Array
    psfs: Array
    """(T, K, y, x) in the frame's shape, of unit sum, with the origin at n//2."""
    phases: Array
    pupil: Array
    sigma: float
    """The standard deviation of the Gaussian part of the noise."""


def pupil_grid(shape: Shape, sampling: float) -> PupilGrid:
    """A grid fine enough for a PSF that reaches from any pixel of a small frame to any other."""
    size = int(np.clip(math.ceil(2 * max(shape) / sampling), *_FIELD))
    return PupilGrid(size, size)


def observe(
    scene: Array,
    atmosphere: Atmosphere,
    camera: Camera,
    *,
    frames: int = 4,
    waves: Sequence[float] = (0.0, 1.0),
    aperture: Aperture | None = None,
    sampling: float = 2.0,
    static: Array | float = 0.0,
    periodic: bool = False,
    seed: int = 0,
) -> DiversitySet:
    """Observe a scene of unit sum with `waves` of defocus (peak-to-valley) in each channel.

    `static` is a phase on `pupil_grid` that every frame shares.
    """
    rng = np.random.default_rng(seed)
    grid = pupil_grid(scene.shape, sampling)
    pupil = (aperture or Aperture()).amplitude(grid)
    phases = np.array([atmosphere.wavefront(grid, rng) + static for _ in range(frames)])
    # No method can tell a tilt that all frames share from the object's place, so the truth takes it.
    y, x = grid.points
    _, along_x, along_y = 2 * fit_zernike(phases.mean(axis=0)[None], pupil, y, x, 3)[0]
    phases -= along_x * x + along_y * y
    truth = scene * camera.photons
    reach = tuple(min(n if periodic else 2 * n, math.floor(grid.size * sampling)) for n in scene.shape)
    blurred, psfs = np.zeros((2, frames, len(waves), *scene.shape))
    for t, k in np.ndindex(frames, len(waves)):
        field = pupil * np.exp(1j * (phases[t] + defocus(waves[k], *grid.points)))
        psf = diffract(field, grid.diameter, sampling, reach)
        psf /= psf.sum()
        blurred[t, k] = convolve(truth, psf, periodic)
        psfs[t, k] = about_origin(psf, scene.shape)
    psfs /= psfs.sum(axis=(2, 3), keepdims=True)
    return DiversitySet(
        camera.expose(blurred, rng), truth, psfs, phases * (pupil > 0), pupil, camera.sigma(blurred)
    )


def about_origin(psf: Array, shape: Shape) -> Array:
    """A PSF cut or padded to a shape, with its origin still at n//2."""
    padded = np.pad(psf, [(n, n) for n in shape])
    starts = [n + m // 2 - n // 2 for n, m in zip(shape, psf.shape, strict=True)]
    return padded[tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))]
