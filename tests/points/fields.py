"""Star fields that are drawn three times finer than the frame, with their truth."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from benchmarks.skies import FINE, binned, seeing

SKY, OPTICS = 100.0, seeing(3.2, 41)


@dataclass(frozen=True)
class Field:
    data: np.ndarray
    places: np.ndarray
    fluxes: np.ndarray
    smooth: np.ndarray

    def radii(self, k):
        return np.hypot(*(np.indices(self.data.shape) - self.places[k, :, None, None]))

    def kept(self, image):
        """Each star's flux within 4 pixels, over the true one."""
        excess, radii = image - self.smooth, map(self.radii, range(len(self.places)))
        sums = [(excess[r < 4] - np.median(excess[(r > 6) & (r < 10)])).sum() for r in radii]
        return sums / self.fluxes

    def deepest_ring(self, image):
        sigmas = (image - self.smooth) / np.sqrt(self.smooth)
        rings = (self.radii(k).astype(int) for k in range(len(self.places)))
        return -min(sigmas[ring == r].mean() for ring in rings for r in range(2, 9))


def lattice(side, step=24):
    count = side // step
    jitter = np.random.default_rng(side).uniform(-2, 2, (count**2, 2))
    return np.indices((count, count)).reshape(2, -1).T * step + step / 2 + jitter


def blob(side, place, sigma, flux):
    """A round Gaussian on the fine grid."""
    y, x = (np.indices((side * FINE,) * 2) - 1) / FINE - np.reshape(place, (2, 1, 1))
    values = np.exp(-(y**2 + x**2) / (2 * sigma**2))
    return flux * values / values.sum()


def observe(side, places, fluxes, extended=0.0, psf=None, seed=0):
    """`psf` may be a function of a star's place."""
    psf = OPTICS(1, 1) if psf is None else psf
    fine, fluxes = np.round(np.array(places) * FINE + 1).astype(int), np.resize(fluxes, len(places))
    extended, half = np.zeros((side * FINE,) * 2) + extended, len(psf((0, 0)) if callable(psf) else psf) // 2
    light = signal.fftconvolve(np.pad(extended, half, "edge"), psf((0, 0)) if callable(psf) else psf, "same")
    for (y, x), flux in zip(fine, fluxes, strict=True):
        light[y : y + 2 * half + 1, x : x + 2 * half + 1] += flux * (
            psf((y / FINE, x / FINE)) if callable(psf) else psf
        )
    data = (
        np.random.default_rng(seed).poisson(binned(light[half:-half, half:-half]).clip(0) + SKY).astype(float)
    )
    return Field(data, (fine - 1) / FINE, fluxes, binned(extended) + SKY)


def given(width=1.0, wings=1.0):
    return binned(OPTICS(width, wings))
