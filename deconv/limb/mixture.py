"""A PSF as a sum of Gaussians, which can only fall outward, with the detail of a given PSF on top.

Lengths are in widths of the edge.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from deconv.arrays import Array
from deconv.filters import interpolate
from deconv.psf.cleaning import non_negative
from deconv.psf.detail import centred, radii, round_off

_NARROWEST, _RATIO, _SIGMAS = 0.2, 1.45, 2.8
"""The sigma of the first Gaussian; the ratio of each to the last; and how many of the widest are drawn."""
_USUAL, _WINGS, _CUSP = 0.4, 1.5, 2.5
"""The sigma that usually has the most light, the power by which wider ones have less, and the curvature by
which narrower ones do."""
_HALO = (0.6, 1.2)
"""The sigmas over which the core gives way to the halo."""
_BUMPS, _BUMP_LENGTH, _SLOPE = 1.5, 0.7, 0.6
"""Standard deviations of the log of the weights: of bumps, which are so long in log sigma, and of the
power of the wings."""
_STRETCH, _DETAIL = 0.25, 0.3
"""Standard deviations of the log of the core's width, and of the log of the detail's strength."""
_UNFOLLOWED = 0.1
"""The share of the usual weights that is added to a given PSF's, whose wings may have been cut off."""
_DETAIL_REACH = 8.0
"""How far the rings and speckles of a given PSF are kept."""
_SAME_OPTICS = 0.15
"""The change in the log of its width beyond which its speckles are no longer believed."""
_FILLED, _BRIGHTEST = 0.2, 3.0
"""Speckles are ratios to its rings, once these are filled in by this share; and are at most this factor."""
_NEGLIGIBLE = 5e-4
"""The share of the light that may be cut off."""
_FREQUENCIES = np.linspace(0, 8, 1025)


@dataclass(frozen=True)
class Mixture:
    """One PSF, or with a last axis, several."""

    weights: Array
    sigmas: Array
    stretch: Array
    """Of the detail."""
    strength: Array
    """Of the detail."""


class Family:
    """The PSFs that some numbers stand for. Each number has a standard normal prior."""

    def __init__(self, reach: float, width: float, given: Array | None) -> None:
        """For a PSF that reaches so far, under an edge of this `width` in the pixels of the `given` one."""
        self.reach, self.width, self.given = reach, width, given
        widest = max(reach / _SIGMAS, 2.0)
        self.sigmas = np.geomspace(_NARROWEST, widest, 2 + int(math.log(widest / _NARROWEST, _RATIO)))
        logs = np.log(self.sigmas / _USUAL)
        self.in_halo = np.interp(np.log(self.sigmas), np.log(_HALO), (0, 1))
        self._mean = -np.where(logs < 0, _CUSP * logs**2, _WINGS * (np.hypot(logs, 0.3) - 0.3))
        gaps, rise = np.abs(logs[:, None] - logs) * math.sqrt(3) / _BUMP_LENGTH, np.maximum(logs, 0)
        self._modes = np.linalg.cholesky(
            _BUMPS**2 * (1 + gaps) * np.exp(-gaps) + _SLOPE**2 * np.outer(rise, rise)
        )
        self.count = len(logs) + 2
        self.shear = 0j
        self._detail = np.zeros(_FREQUENCIES.size)
        if given is not None:
            self._follow(given)

    def mixtures(self, numbers: Array) -> Mixture:
        """For each column of numbers."""
        logs = self._mean[:, None] + self._modes @ numbers[2:]
        weights, stretch = np.exp(logs - logs.max(axis=0)), np.exp(_STRETCH * numbers[0])
        sigmas = self.sigmas[:, None] * stretch ** (1 - self.in_halo[:, None])
        return Mixture(weights / weights.sum(axis=0), sigmas, stretch, np.exp(_DETAIL * numbers[1]))

    def transfers(self, numbers: Array, frequencies: Array) -> tuple[Array, Array, Array]:
        """At each frequency, for each column of numbers: those of the Gaussians, of their halo, and of the
        detail.
        """
        found = self.mixtures(numbers)
        each = found.weights * _gaussians(frequencies[:, None, None] * found.sigmas)
        detail = found.strength * np.interp(frequencies[:, None] * found.stretch, _FREQUENCIES, self._detail)
        return each.sum(axis=1), self.in_halo @ each, detail

    def drawn(self, numbers: Array, shear: complex) -> Array:
        """On pixels, with a sum of 1."""
        found = self.mixtures(numbers[:, None])
        weights, sigmas = found.weights[:, 0], found.sigmas[:, 0]
        places = np.linspace(4, max(self.reach, 4), 200)
        beyond = np.exp(-0.5 * np.square(places[:, None] / sigmas)) @ weights
        radius = math.ceil(self.width * min(1.2 * places[beyond >= _NEGLIGIBLE].max(initial=4), places[-1]))
        psf = self._on_pixels(weights, sigmas, shear, radius)
        if self.given is not None:
            stretch, near = float(found.stretch[0]), len(self._rings) // 2
            at = (np.moveaxis(np.indices((2 * near + 1,) * 2), 0, -1) - near) / stretch + near
            rings, speckles = (centred(interpolate(p, at, 3), radius) for p in (self._rings, self._speckles))
            belief = math.exp(-0.5 * (math.log(stretch) / _SAME_OPTICS) ** 2)
            psf = non_negative(psf + rings * found.strength / stretch**2) * np.exp(belief * speckles)
        # A step where the PSF ends would leave a ghost of the limb.
        psf *= round_off(radii(radius), 1.15 * radius + 1) * (radii(radius) <= radius)
        return np.asarray(psf / psf.sum())

    def given_at(self, frequencies: Array) -> Array:
        """The transfer of the given PSF, as a mean over all directions."""
        return np.asarray(np.interp(frequencies, _FREQUENCIES, self._given_transfer))

    def _follow(self, given: Array) -> None:
        """Put the prior about the Gaussians that best fit a PSF, and keep the rest of it as the detail."""
        self._given_transfer = _round_transfer(given, self.width)
        some = np.unique(np.geomspace(1, 300, 80).astype(int))
        design = _gaussians(_FREQUENCIES[some, None] * self.sigmas)
        # The Gaussians are so alike that the fit needs a pull toward even weights.
        steps = 0.003 * np.diff(np.eye(len(self.sigmas)), axis=0)
        wanted = np.concatenate([[10], self._given_transfer[some], np.zeros(len(steps))])
        weights = scipy.optimize.nnls(np.vstack([np.full(len(self.sigmas), 10), design, steps]), wanted)[0]
        weights /= weights.sum()
        usual = np.exp(self._mean) / np.exp(self._mean).sum()
        self._mean = np.log(weights + _UNFOLLOWED * usual)
        self.shear = _shear(given, self.width)
        # Its corners, and the step where it ends, are no part of the optics.
        reach = min(_DETAIL_REACH * self.width, min(given.shape) / 2)
        near = math.ceil(reach * math.exp(2 * _STRETCH))
        smooth, given = self._on_pixels(weights, self.sigmas, self.shear, near), centred(given, near)
        rings, window = _round_mean(given - smooth), round_off(radii(near), reach)
        floor = _FILLED * smooth + 1e-30
        ratios = (np.maximum(given, 0) + floor) / (np.maximum(smooth + rings, 0) + floor)
        self._speckles = window * np.log(np.clip(ratios, 1 / _BRIGHTEST, _BRIGHTEST))
        self._rings = window * (rings - smooth * np.sum(window * rings) / np.sum(window * smooth))
        self._detail = _round_transfer(self._rings, self.width)

    def _on_pixels(self, weights: Array, sigmas: Array, shear: complex, radius: int) -> Array:
        y, x = (np.indices((2 * radius + 1,) * 2) - radius) / self.width
        plain, sheared = y * y + x * x, np.square(np.abs(x + 1j * y - shear * (x - 1j * y)))
        psf = np.zeros(plain.shape)
        for weight, sigma, in_halo in zip(weights, sigmas, self.in_halo, strict=True):
            # The shear is the core's alone.
            one = np.exp(np.maximum((in_halo * (sheared - plain) - sheared) / (2 * sigma**2), -60))
            is_whole = radius > 5 * sigma * self.width
            psf += one * weight / (one.sum() if is_whole else 2 * math.pi * (sigma * self.width) ** 2)
        return psf


def _gaussians(products: Array) -> Array:
    """The transfer of a Gaussian, given frequency times sigma."""
    return np.asarray(np.exp(np.maximum(-2 * np.square(np.pi * products), -60)))


def _round_mean(plane: Array) -> Array:
    """Its mean over each circle about its middle."""
    circles = np.rint(3 * radii(len(plane) // 2)).astype(int)
    means = np.bincount(circles.ravel(), plane.ravel()) / np.maximum(np.bincount(circles.ravel()), 1)
    return np.asarray(means[circles])


def _round_transfer(psf: Array, width: float) -> Array:
    """It is 0 from a little beyond what the pixels can hold."""
    y, x = np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2
    distances = np.hypot(y, x).ravel()
    rings = np.where(distances < 30, np.rint(8 * distances), 8 * np.rint(distances)).astype(int)
    used = np.flatnonzero(counts := np.bincount(rings))
    middles, light = np.bincount(rings, distances)[used] / counts[used], np.bincount(rings, psf.ravel())[used]
    held = _FREQUENCIES[min(0.7 * width, 4) > _FREQUENCIES]
    transfer = scipy.special.j0(2 * np.pi * np.outer(held / width, middles)) @ light
    return np.pad(transfer * round_off(held, held[-1]), (0, _FREQUENCIES.size - held.size))


def _shear(psf: Array, width: float) -> complex:
    """Of the core, from the moments of the squared PSF."""
    near = math.ceil(2 * width)
    y, x = np.indices((2 * near + 1,) * 2) - near
    weights = np.square(centred(psf, near))
    return complex(np.sum(weights * (x + 1j * y) ** 2) / (2 * np.sum(weights * (x * x + y * y)) + 1e-30))
