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
from deconv.psf.centring import middle, windowed_centroid
from deconv.psf.cleaning import distances, non_negative, spread
from deconv.psf.kernel import Kernel
from deconv.psf.prepare import prepare_kernel
from deconv.psf.star_finding import Field, find_sources, stellar

FEWEST = 4
_MOST = 150
_ROUNDS = 5
_WORST_MISFIT = 0.4
"""A star whose core differs from the PSF by this much, beyond its noise, is something else."""
_TYPICAL_MISFIT = 0.15
_WIDEST_COSMIC_RAY = 2.5


def stars_kernel(pixels: Array, saturation: float | None = None) -> Kernel:
    """The mean of the isolated, unsaturated stars of a 2-D frame, aligned to a fraction of a pixel."""
    if min(pixels.shape) < 16 or not np.isfinite(pixels).any():
        raise _too_few()
    field = find_sources(pixels, saturation)
    widths, best = field.widths, None
    while (candidates := np.flatnonzero(stellar(widths, FEWEST))).size >= FEWEST:
        fit = _Fit(field, float(np.median(widths[candidates])))
        if fit.converge(candidates) and (best is None or (fit.misfit < best.misfit and fit.flux > best.flux)):
            best = fit
        if fit.fwhm > _WIDEST_COSMIC_RAY:
            break
        # These may be cosmic rays. If so, the next wider family is brighter and more alike.
        widths = np.where(widths > 1.4 * fit.fwhm, widths, np.nan)
    if best is None:
        raise _too_few()
    notes = [f"from {best.count} stars of the frame"]
    if best.fwhm < 2:
        notes.append("they are under two pixels wide, so the PSF may be off by a tenth")
    return replace(
        prepare_kernel(non_negative(best.with_wings()), centre="middle", trusted=True), notes=(*notes,)
    )


def _too_few() -> InputError:
    return InputError(
        f"--psf stars needs {FEWEST} or more isolated, unsaturated stars of one shape, and found too few; "
        "give a PSF file, or moffat:FWHM with the width of a star in pixels"
    )


@dataclass
class _Source:
    window: tuple[slice, slice]
    duplicate: bool
    """It is a second peak on the core of a brighter source."""
    outshone: bool
    """It lies in the wings of a far brighter source."""
    model: Array | float = 0.0
    flux: float = 0.0
    offset: tuple[float, float] = (0.0, 0.0)
    """From the middle of the window."""


class _Fit:
    """A PSF, a flux and a place for every source, and the frame less all of them."""

    def __init__(self, field: Field, fwhm: float) -> None:
        self.field, self.fwhm = field, fwhm
        self.count, self.flux, self.misfit = 0, 0.0, math.inf
        """Of the stars in use: how many, and their median flux and misfit."""
        reach = int(min(max(6 * fwhm, 24), max(3 * fwhm, min(field.image.shape) / 4), 100))
        size = 2 * reach + 1
        radius = distances((size, size), np.array([reach, reach]))
        self.core, self.rim = radius <= max(1.5 * fwhm, 2.5), radius > reach - max(2, reach / 6)
        self.disc = np.clip((reach - radius) / 2, 0, 1)
        self.psf = self.disc * (1 + 1.04 * (radius / fwhm) ** 2) ** -3
        self.psf /= self.psf.sum()
        self.residual, self.good = np.pad(field.image, reach), np.pad(field.good, reach)
        tree, heights = KDTree(field.peaks), field.image[tuple(field.peaks.T)]
        self.sources = [
            _Source(
                (slice(y, y + size), slice(x, x + size)),
                duplicate=min(tree.query_ball_point((y, x), 0.8 * fwhm)) < i,
                outshone=heights[tree.query_ball_point((y, x), reach)].max() > 8 * heights[i],
            )
            for i, (y, x) in enumerate(field.peaks)
        ]
        self._tree = tree
        self._rings = np.round(radius).astype(int)
        self._plane = np.array([np.ones_like(radius), *(np.indices(radius.shape) - reach)])
        self._waves = -2j * np.pi * fft.fftfreq(size)[:, None], -2j * np.pi * fft.rfftfreq(size)

    def converge(self, candidates: Array) -> bool:
        """Fit the sources and the PSF in turn. False if too few of the candidates share a shape."""
        for turn in range(_ROUNDS):
            # Faint peaks wait until the PSF has its rings and spikes, or they would be fitted to those.
            self.refit_sources(faint=turn >= 2)
            if len(stars := self.best(candidates)) < FEWEST:
                return False
            self.count, self.flux = len(stars), float(np.median([star.flux for star in stars]))
            self.misfit = float(np.median([self._misfit(star) for star in stars]))
            self.correct_psf(stars)
        return self.misfit < _TYPICAL_MISFIT

    def refit_sources(self, faint: bool) -> None:
        """Gauss-Newton steps on the flux and the place of each source in turn, over a local sky."""
        spectrum = fft.rfft2(self.psf)
        for source in self.sources:
            if source.duplicate or (source.outshone and not faint):
                continue
            good = self.good[source.window]
            stamp = self.residual[source.window] + source.model
            used = self.core & good
            target = (stamp - self._sky(source))[used]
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
        near = self._tree.query_ball_point(self.field.peaks[candidates], 2.5 * self.fwhm)
        stars = [
            self.sources[i]
            for i, group in zip(candidates, near, strict=True)
            if fluxes[group].sum() < 1.2 * fluxes[i] and self.good[self.sources[i].window][self.core].all()
        ][:_MOST]
        if len(stars) >= FEWEST:
            misfits = np.array([self._misfit(star) for star in stars])
            limit = min(np.median(misfits) + 3 * spread(misfits) + 0.02, _WORST_MISFIT)
            stars = [star for star, misfit in zip(stars, misfits, strict=True) if misfit <= limit]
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
        # In a crowd the scatter round a star is more than the sky's noise.
        scatter = np.array([spread(stamp[~self.core]) for stamp in left])[:, None, None] * fluxes
        noises = np.maximum(scatter, self.field.noise / 2)
        # That noise, and a few percent for photon noise and true differences, so no one star rules.
        sigma = np.hypot(noises / fluxes, 0.02 * self.psf)
        off = np.abs(left - np.median(left, axis=0)) / sigma
        weights = seen * (off <= 3.5 * np.maximum(1.4826 * np.median(off, axis=0), 1)) / sigma**2
        weights /= np.maximum(weights.sum(axis=0), 1e-30)
        mean = (weights * left).sum(axis=0)
        variance = ndimage.uniform_filter(((weights * (left - mean)) ** 2).sum(axis=0), 5)
        psf = np.where(self.core, self.psf + mean, self._rounded(self.psf + mean, variance))
        centre = middle(psf)
        dy, dx = centre - windowed_centroid(np.maximum(psf, 0), centre, max(self.fwhm / 2, 1))
        psf = self.disc * self._moved(fft.rfft2(psf - np.median(psf[self.rim])), (dy, dx))
        self.psf = psf / psf.sum()

    def with_wings(self) -> Array:
        """The PSF with the light that its rim lost to the sky, taking the wings to fall as r^-3."""
        outer = float(np.median(self._rings[self.rim]))
        band = (self._rings > 0.5 * outer) & (self._rings < 0.75 * outer)
        ratio = outer**3 * float(np.mean(self._rings[band] ** -3.0))
        return np.asarray(self.psf + self.disc * max(float(self.psf[band].mean()), 0) / (ratio - 1))

    def _misfit(self, star: _Source) -> float:
        left = (self.residual[star.window] - self._sky(star))[self.core]
        excess = max(float(left @ left) - left.size * self.field.noise**2, 0)
        return math.sqrt(excess) / (star.flux * float(np.linalg.norm(self.psf)))

    def _sky(self, source: _Source) -> Array:
        """A plane through the rim of the window, with whatever stands out of it clipped."""
        used = self.rim & self.good[source.window]
        if used.sum() < 20:
            return np.zeros(used.shape)
        rim, basis = self.residual[source.window][used], self._plane[:, used]
        level = np.median(rim)
        reach = 4 * np.median(np.abs(rim - level))
        terms = np.linalg.lstsq(basis.T, np.clip(rim, level - reach, level + reach), rcond=None)[0]
        return np.tensordot(terms, self._plane, 1)

    def _rounded(self, psf: Array, variance: Array) -> Array:
        """The mean of each ring, plus as much of the structure on it as stands out of the noise."""
        means = (np.bincount(self._rings.ravel(), psf.ravel()) / np.bincount(self._rings.ravel()))[
            self._rings
        ]
        power = ndimage.uniform_filter((psf - means) ** 2, 5)
        return np.asarray(means + (psf - means) * np.clip(1 - 3 * variance / np.maximum(power, 1e-30), 0, 1))

    def _moved(self, spectrum: Array, offset: tuple[float, float]) -> Array:
        ramp = np.exp(self._waves[0] * offset[0]) * np.exp(self._waves[1] * offset[1])
        return np.asarray(fft.irfft2(spectrum * ramp, self.psf.shape))
