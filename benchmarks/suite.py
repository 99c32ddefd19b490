"""The quality suite: frames that our model did not make, and their score."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from benchmarks import skies
from benchmarks.skies import FINE, binned, diffraction, lumpy, seeing, together
from deconv.arrays import Array

SIDE = 192
MARGIN = 24
BEAM = 2 / 2.355
"""The sigma of the Gaussian through which result and truth are compared."""
GIVEN = {
    "exact": (1.0, 1.0),
    "5% wide": (1.05, 1.0),
    "10% wide": (1.1, 1.0),
    "5% narrow": (0.95, 1.0),
    "10% narrow": (0.9, 1.0),
    "heavy wings": (1.0, 1.7),
    "light wings": (1.0, 0.4),
}


@dataclass(frozen=True)
class Case:
    """A frame in electrons, the PSF that its user believes in, and the truth as the beam shows it."""

    data: Array
    psf: Array
    truth: Array
    sky: float
    read_noise: float

    def error(self, image: Array) -> float:
        """The rms difference of asinh(image / 3 sigma), for an image that includes the sky."""
        return self.error_through_beam(
            ndimage.gaussian_filter(image - self.sky, BEAM, mode="nearest", truncate=7)
        )

    def error_through_beam(self, seen: Array) -> float:
        """The same for one that has been through the beam, and has no sky."""
        scale = 3 * np.sqrt(self.sky + self.read_noise**2)
        inner = (slice(3, -3),) * seen.ndim
        return float(
            np.sqrt(np.mean((np.arcsinh(seen / scale) - np.arcsinh(self.truth / scale))[inner] ** 2))
        )


def expose(
    scene: Array, psf: Array, given: Array, sky: float, read_noise: float, rng: np.random.Generator
) -> Case:
    """A fine scene through a fine PSF. The frame is cut from within, so that light crosses its edges."""
    inner = (slice(MARGIN, -MARGIN),) * 2
    mean = np.maximum(binned(signal.fftconvolve(scene, psf, "same"))[inner], 0) / FINE**2 + sky
    truth = binned(ndimage.gaussian_filter(scene, FINE * BEAM, truncate=7))[inner] / FINE**2
    data = rng.poisson(mean) + rng.normal(0, read_noise, mean.shape)
    return Case(data.astype(np.float32), binned(given), truth, sky, read_noise)


# name: scene, optics, the PSF that is given, sky, read noise
TUNING = {
    "sparse stars": (skies.stars(0.002, 1e6, 3.5), seeing(3.5), "5% wide", 100, 5),
    "crowded stars": (skies.stars(0.02, 1e5, 2.7), lumpy(3), "light wings", 50, 3),
    "globular cluster": (skies.cluster(0.3, 5e5), seeing(2.4), "5% narrow", 300, 5),
    "small bright galaxies": (skies.small_galaxies(5e5, 1.5e-3), seeing(3.5), "exact", 100, 5),
    "small galaxies": (skies.small_galaxies(1e5, 2e-3), lumpy(3.5), "10% wide", 100, 5),
    "undersampled stars": (skies.stars(0.003, 1e5, 3), diffraction(1.5), "exact", 30, 4),
    "galaxies": (skies.galaxies(2e3), seeing(4), "exact", 200, 5),
    "galaxies and stars": (
        together(skies.galaxies(300), skies.stars(6e-4, 2e5, 2.5)),
        lumpy(4.5),
        "10% narrow",
        100,
        4,
    ),
    "stars on a spiral": (
        together(skies.spiral(400), skies.stars(1e-3, 3e5, 2.5)),
        seeing(3),
        "10% wide",
        50,
        4,
    ),
    "nebula, faint": (skies.nebula(20), seeing(5), "heavy wings", 30, 3),
    "planet": (skies.planet(1e4), seeing(6, 61), "exact", 20, 8),
    "granulation": (skies.granulation(1e4), diffraction(3), "exact", 0, 10),
    "cells, faint": (skies.cells(40), lumpy(3.5), "5% narrow", 2, 1),
    "photograph": (skies.photograph("camera", 2e3), lumpy(4), "5% wide", 10, 3),
}
HELD_OUT = {
    "sparse stars, faint": (skies.stars(0.0015, 3e4, 2.2), diffraction(2.5), "5% narrow", 30, 4),
    "crowded stars, wide PSF": (skies.stars(0.012, 5e5, 3), seeing(4.5), "5% wide", 300, 6),
    "undersampled stars and galaxies": (
        together(skies.galaxies(200), skies.stars(1e-3, 1e5, 2.5)),
        lumpy(1.7, 21),
        "heavy wings",
        40,
        4,
    ),
    "galaxy behind a crowd": (
        together(skies.spiral(300), skies.cluster(0.1, 1e6)),
        lumpy(3),
        "heavy wings",
        200,
        4,
    ),
    "small bright galaxies, wide PSF": (skies.small_galaxies(2e6, 1e-3), lumpy(4.5), "5% narrow", 300, 5),
    "small bright galaxies, narrow PSF": (skies.small_galaxies(1e6, 1.5e-3), seeing(3), "5% wide", 200, 4),
    "deep field": (skies.photograph("hubble_deep_field", 2e3), seeing(4), "10% narrow", 100, 4),
    "galaxies, faint, wide PSF": (skies.galaxies(300), lumpy(6.5, 51), "5% wide", 40, 3),
    "stars on a spiral, bright": (
        together(skies.spiral(4e3), skies.stars(8e-4, 3e6, 2.5)),
        lumpy(3.5),
        "light wings",
        200,
        5,
    ),
    "stars on a nebula": (
        together(skies.nebula(150), skies.stars(2e-3, 3e5, 2.5)),
        diffraction(3),
        "10% wide",
        50,
        5,
    ),
    "spiral": (skies.spiral(200), seeing(3.5), "heavy wings", 100, 5),
    "planet, faint": (skies.planet(300), diffraction(4, 51), "5% narrow", 5, 2),
    "lunar surface": (skies.photograph("moon", 2e4), seeing(4), "exact", 0, 5),
    "cells, bright": (skies.cells(2e3), diffraction(3), "exact", 50, 2),
}


def make(name: str, seed: int = 0, side: int = SIDE) -> Case:
    """One case of either half."""
    draw, optics, given, sky, read_noise = (TUNING | HELD_OUT)[name]
    rng = np.random.default_rng([seed, *name.encode()])
    return expose(draw(rng, side + 2 * MARGIN), optics(1, 1), optics(*GIVEN[given]), sky, read_noise, rng)
