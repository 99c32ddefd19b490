"""The PSF from the stars of the frame itself.

Every source is fitted with the current PSF and taken out. What is left round the best stars, aligned and
averaged, corrects the PSF. So neighbours do not end up in the wings, even in a cluster.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.optics.centring import middle, windowed_centroid
from deconv.optics.cleaning import distances, spread
from deconv.optics.models import fwhm_of
from deconv.optics.prepare import prepare_kernel
from deconv.optics.psf import Kernel
from deconv.optics.star_finding import Field, find_sources, stellar

FEWEST = 4
_MOST = 150
_ROUNDS = 5
_WORST_MISFIT = 0.4
"""A star whose core differs from the PSF by this much, beyond its noise, is something else."""


def stars_kernel(pixels: Array, saturation: float | None = None) -> Kernel:
    """The mean of the isolated, unsaturated stars of a 2-D frame, aligned to a fraction of a pixel."""
    if min(pixels.shape) < 16 or not np.isfinite(pixels).any():
        raise _too_few(0)
    field = find_sources(pixels, saturation)
    candidates = np.flatnonzero(stellar(field.widths, FEWEST))
    if candidates.size < FEWEST:
        raise _too_few(min(np.isfinite(field.widths).sum(), FEWEST - 1))
    fit = _Fit(field, float(np.median(field.widths[candidates])))
    for _ in range(_ROUNDS):
        fit.refit_sources()
        chosen = fit.best(candidates)
        fit.correct_psf(chosen)
    kernel = prepare_kernel(fit.psf, centre="middle")
    note = f"from {len(chosen)} stars of the frame, FWHM {fwhm_of(kernel.values):.2f} pixels"
    return replace(kernel, notes=(note,))


def _too_few(count: int) -> InputError:
    return InputError(
        f"--psf stars needs {FEWEST} isolated, unsaturated stars of one shape and found {count}; "
        "give a PSF file, or moffat:FWHM with the width of a star in pixels"
    )


@dataclass
class _Source:
    window: tuple[slice, slice]
    model: Array | float = 0.0
    flux: float = 0.0
    offset: tuple[float, float] = (0.0, 0.0)
    """From the middle of the window."""


class _Fit:
    """A PSF, a flux and a place for every source, and the frame less all of them."""

    def __init__(self, field: Field, fwhm: float) -> None:
        self.field, self.fwhm = field, fwhm
        reach = int(min(max(6 * fwhm, 10), max(3 * fwhm, min(field.image.shape) / 4), 100))
        size = 2 * reach + 1
        radius = distances((size, size), np.array([reach, reach]))
        self.core, self.rim = radius <= max(1.5 * fwhm, 2.5), radius > reach - max(2, reach / 6)
        self.disc = np.clip((reach - radius) / 2, 0, 1)
        self.psf = self.disc * (1 + 1.04 * (radius / fwhm) ** 2) ** -3
        self.psf /= self.psf.sum()
        self.residual, self.good = np.pad(field.image, reach), np.pad(field.good, reach)
        self.sources = [_Source((slice(y, y + size), slice(x, x + size))) for y, x in field.peaks]
        self._waves = -2j * np.pi * fft.fftfreq(size)[:, None], -2j * np.pi * fft.rfftfreq(size)

    def refit_sources(self) -> None:
        """Gauss-Newton steps on the flux and the place of each source in turn, over a local sky."""
        spectrum = fft.rfft2(self.psf)
        for source in self.sources:
            good = self.good[source.window]
            stamp = self.residual[source.window] + source.model
            used = self.core & good
            target = stamp[used] - self._sky(source)
            for _ in range(1 if source.flux else 3):
                shape = self._moved(spectrum, source.offset)
                basis = np.array([shape[used], *(-slope[used] for slope in np.gradient(shape))])
                flux, *moves = np.linalg.lstsq(basis.T, target, rcond=None)[0]
                if flux > 0:
                    dy, dx = np.clip(source.offset + np.clip(np.divide(moves, flux), -0.5, 0.5), -2, 2)
                    source.offset = dy, dx
            shape = self._moved(spectrum, source.offset)
            source.flux = max(float(shape[used] @ target / (shape[used] @ shape[used] or 1)), 0.0)
            source.model = source.flux * shape * good
            self.residual[source.window] = stamp - source.model

    def best(self, candidates: Array) -> list[_Source]:
        """The candidates that are whole, have no strong neighbour, and fit as well as most."""
        fluxes = np.array([source.flux for source in self.sources])
        near = KDTree(self.field.peaks).query_ball_point(self.field.peaks[candidates], 2.5 * self.fwhm)
        stars = [
            self.sources[i]
            for i, group in zip(candidates, near, strict=True)
            if fluxes[group].sum() < 1.2 * fluxes[i] and self.good[self.sources[i].window][self.core].all()
        ][:_MOST]
        if len(stars) >= FEWEST:
            misfits = np.array([self._misfit(star) for star in stars])
            limit = min(np.median(misfits) + 3 * spread(misfits) + 0.02, _WORST_MISFIT)
            stars = [star for star, misfit in zip(stars, misfits, strict=True) if misfit <= limit]
        if len(stars) < FEWEST:
            raise _too_few(len(stars))
        return stars

    def correct_psf(self, stars: list[_Source]) -> None:
        """Add the clipped, weighted mean of what the stars leave, and put the centroid back in the middle."""
        left, seen = np.zeros((2, len(stars), *self.psf.shape))
        for index, star in enumerate(stars):
            good = self.good[star.window]
            stamp = (self.residual[star.window] - self._sky(star)) * good / star.flux
            left[index] = self._moved(fft.rfft2(stamp), (-star.offset[0], -star.offset[1]))
            seen[index] = ndimage.minimum_filter(good, 3)
        fluxes = np.array([star.flux for star in stars])[:, None, None]
        # The sky's noise, and a few percent for photon noise and true differences, so no one star rules.
        sigma = np.hypot(self.field.noise / fluxes, 0.02 * self.psf)
        off = np.abs(left - np.median(left, axis=0)) / sigma
        weights = seen * (off <= 3.5 * np.maximum(1.4826 * np.median(off, axis=0), 1)) / sigma**2
        psf = self.psf + (weights * left).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-30)
        centre = middle(psf)
        dy, dx = centre - windowed_centroid(np.maximum(psf, 0), centre, max(self.fwhm / 2, 1))
        psf = self.disc * self._moved(fft.rfft2(psf - np.median(psf[self.rim])), (dy, dx))
        self.psf = psf / psf.sum()

    def _misfit(self, star: _Source) -> float:
        left = self.residual[star.window][self.core] - self._sky(star)
        excess = max(float(left @ left) - left.size * self.field.noise**2, 0)
        return math.sqrt(excess) / (star.flux * float(np.linalg.norm(self.psf)))

    def _sky(self, source: _Source) -> float:
        rim = self.residual[source.window][self.rim & self.good[source.window]]
        return float(np.median(rim)) if rim.size else 0.0

    def _moved(self, spectrum: Array, offset: tuple[float, float]) -> Array:
        ramp = np.exp(self._waves[0] * offset[0]) * np.exp(self._waves[1] * offset[1])
        return np.asarray(fft.irfft2(spectrum * ramp, self.psf.shape))
