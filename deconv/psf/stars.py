"""A first guess at the PSF of `--psf stars`, from the outlines of the frame's highest peaks.

The noise cannot be measured, nor sources fitted, without some PSF. `points.refinement` measures it properly.
"""

import math
from dataclasses import replace

import numpy as np

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.filters import box_mean, gaussian, interpolate, median
from deconv.psf.cleaning import robust_sigma
from deconv.psf.detail import centred, normalised, radii, round_off
from deconv.psf.kernel import FINE, Kernel
from deconv.psf.locus import find_locus
from deconv.psf.models import DEFAULT_BETA
from deconv.psf.peaks import Outline, highest_peaks, outline, plateau

NO_STARS = (
    "--psf stars found no bright, unsaturated star; "
    "give a PSF file, or moffat:FWHM with the width of a star in pixels. "
    "For a planet, the Moon or the Sun, use --psf limb"
)
_BRIGHT = 7.0
"""The peak, over the scatter of the pixels round it, from which a source's width can be judged."""
_BINNINGS = (1, 2, 4)
_LOOKED_AT, _JUDGED = 70, 60
"""Peaks at each binning, and sources in all."""
_REACH = 36
"""How far from a peak its light is followed."""
_SHOULDER, _WING = 0.02, 0.004
"""Shares of its peak that a star has on every side one pixel out, and on most sides two pixels out. A cosmic
ray or a hot pixel has less."""
_UNLIKE_MOFFAT = 0.2
"""In the 2-norm. Stars that differ by more, such as rings and trails, give the guess their own shape."""
_STRETCHES, _BETAS = np.geomspace(0.76, 1.15, 13), np.array([1.8, 2.2, 2.7, 3.4, 4.5, 6.5])
_STACKED = 25
_HALO = 0.12
"""The share of a star's light that passes for its background."""


def stars_kernel(pixels: Array, saturation: float | None = None) -> Kernel:
    """From a 2-D frame. Pixels that are not finite are ignored."""
    found = _candidates(pixels, saturation)
    # Under a very narrow PSF the wings may be lost in the noise, and the shoulders must do.
    found = [one for one in found if _has_wings(one)] or (found if len(found) >= 3 else [])
    if not found:
        raise InputError(NO_STARS)
    found = sorted(found, key=lambda one: one.confusion / one.peak)[:_JUDGED]
    shapes = np.array([(math.log(one.fwhm), *one.shears) for one in found])
    # The outline of a narrow star depends on where in its pixel it falls.
    errors = np.hypot([1.2 * one.confusion / one.peak for one in found], 0.3 * np.exp(-2 * shapes[:, 0]))
    if (locus := find_locus(shapes, errors)) is None:
        raise InputError(NO_STARS)
    stars = [one for one, is_star in zip(found, locus.members, strict=True) if is_star][:_STACKED]
    kernel = _moffat(locus.shape[1:], *_profile(stars, locus.shape))
    if (stack := _stack(stars, kernel.values)) is not None:
        kernel = Kernel(stack)
    return replace(kernel, notes=("from the stars of the frame",), is_guess=True)


def _candidates(pixels: Array, saturation: float | None) -> list[Outline]:
    finite = np.isfinite(pixels)
    sample = pixels[:: 1 + pixels.size // 200_000]
    steps = (sample[:, 3:] - sample[:, :-3]).ravel()
    if min(pixels.shape) < 16 or not (steps := steps[np.isfinite(steps)]).size:
        return []
    top, level = pixels[finite].max(), np.median(sample[np.isfinite(sample)])
    noise = max(robust_sigma(steps) / math.sqrt(2), 1e-5 * (top - level)) or 1.0
    image = np.ascontiguousarray(np.where(finite, (pixels - level) / noise, np.nan), np.float32)
    # Noise keeps the highest pixels of a frame apart, unless they were clipped.
    if np.count_nonzero(pixels == top) >= 3:
        saturation = min(top, math.inf if saturation is None else saturation)
    ceiling = math.inf if saturation is None else (saturation - level) / noise * (1 - 1e-6)
    padded, found, places = np.pad(image, _REACH, constant_values=np.nan), [], [np.full(2, -np.inf)]
    for y, x in _peaks(image).tolist():
        square = padded[y : y + 2 * _REACH + 1, x : x + 2 * _REACH + 1]
        if np.hypot(*(np.array(places) - (y, x)).T).min() < 2.5 or (one := outline(square)) is None:
            continue
        near, place = centred(square, len(one.light) // 2), one.centre + np.array([y, x])
        is_new = np.hypot(*(np.array(places) - place).T).min() > 1
        places.append(place)
        one = Outline(one.light, one.inside, one.peak, max(one.confusion, 1.0), one.centre)
        is_whole = np.all(near[box_mean(one.inside * 1.0, 3) > 0] < ceiling)
        if (
            is_new
            and is_whole
            and one.peak > _BRIGHT * one.confusion
            and _has_shoulders(one)
            and not plateau(one.light[box_mean(one.inside * 1.0, 3) > 0])
        ):
            found.append(one)
    return found


def _peaks(image: Array) -> Array:
    """(n, 2) pixels, for sources of every width."""
    found = []
    for binning in _BINNINGS:
        if binning > 1:
            even = image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2]
            image = (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4
        peaks = highest_peaks(image, 2, max(16 // binning, 6))
        peaks = peaks[np.argsort(-peaks[:, 2], kind="stable")[: _LOOKED_AT // min(binning, 2)]]
        found.append(binning * peaks[peaks[:, 2] > 0.4 * _BRIGHT, :2].astype(int) + binning // 2)
    return np.concatenate(found)


def _around_peak(one: Outline, step: int) -> Array:
    y, x = np.argwhere(one.inside & (one.light == one.peak))[0] + step
    return np.asarray(
        np.pad(one.light, step)[y + step * np.array([0, 0, 1, -1]), x + step * np.array([1, -1, 0, 0])]
    )


def _has_shoulders(one: Outline) -> bool:
    return bool(_around_peak(one, 1).min() > max(_SHOULDER * one.peak, 1.5 * one.confusion))


def _has_wings(one: Outline) -> bool:
    return bool(np.sort(_around_peak(one, 2))[:3].mean() > max(_WING * one.peak, 1.5 * one.confusion))


def _squares(y: Array, x: Array, shears: Array) -> Array:
    """Of the radius, in ellipses of these shears."""
    shear = math.hypot(*shears)
    along = (shears[0] * (y * y - x * x) + shears[1] * 2 * x * y) / (shear or 1)
    return np.asarray(math.cosh(2 * shear) * (y * y + x * x) - math.sinh(2 * shear) * along)


def _profile(stars: list[Outline], shape: Array) -> tuple[float, float]:
    """The FWHM and the beta of the Moffat profile that most of the stars follow."""
    widths, betas = (grid.reshape(-1, 1) for grid in np.meshgrid(math.exp(shape[0]) * _STRETCHES, _BETAS))
    misses = []
    for one in stars:
        y, x = np.indices(one.light.shape) - len(one.light) // 2 - one.centre[:, None, None]
        squares = _squares(y, x, shape[1:])
        is_near = squares < (2 * math.exp(shape[0]) + 1) ** 2
        step = 1 + np.count_nonzero(is_near) // 300
        squares, light = squares[is_near][::step], one.light[is_near][::step] / one.peak
        weights = 1 / (np.square(np.maximum(light, 0) + 0.1) + 25 * (one.confusion / one.peak) ** 2)
        models = (1 + 4 * (2 ** (1 / betas) - 1) * squares / widths**2) ** -betas
        # Its height and its background are free.
        models, light = (v - np.average(v, -1, weights, keepdims=True) for v in (models, light))
        left = light**2 @ weights - (models @ (weights * light)) ** 2 / (models**2 @ weights)
        misses.append(np.log(np.maximum(left, 1e-9)))
    best = np.argmin(np.mean(misses, axis=0) + 0.03 * np.log(betas[:, 0] / DEFAULT_BETA) ** 2)
    return float(widths[best, 0]), float(betas[best, 0])


def _moffat(shears: Array, fwhm: float, beta: float) -> Kernel:
    """As whole pixels collect it."""
    reach = math.ceil(max(min(8 * fwhm, 48), 28, 4 * fwhm))
    y, x = np.indices((2 * FINE * reach + 1,) * 2, np.float32) / FINE - reach
    squares = _squares(y, x, shears).astype(float)
    # A pixel is itself as wide as a Gaussian of FWHM 0.68.
    core = max(fwhm**2 - 0.68**2, 0.5**2) / (4 * math.expm1(math.log(2) / beta))
    fine = box_mean(box_mean(np.pad((1 + squares / core) ** -beta, 1, "edge"), FINE), 2)[2:, 2:]
    fine *= round_off(np.hypot(y, x), reach)
    return normalised(Kernel(fine[::FINE, ::FINE], fine=centred(fine, FINE * min(reach, 24))))


def _stack(stars: list[Outline], moffat: Array) -> Array | None:
    """The median of the stars on a smooth halo; None if it is much like the Moffat profile."""
    stars = [one for one in stars if one.fwhm > 3]
    if len(stars) < 3:
        return None
    extents = [np.hypot(*(np.argwhere(o.inside) - len(o.light) // 2 - o.centre).T).max() for o in stars]
    reach = min(math.ceil(2 * np.median(extents) + 3), len(moffat) // 2)
    offsets = np.moveaxis(np.indices((2 * reach + 1,) * 2), 0, -1) - reach
    each = np.array(
        [
            interpolate(one.light, offsets + len(one.light) // 2 + one.centre, 1) / one.excess.sum()
            for one in stars
        ]
    )
    stack, core = median(np.moveaxis(each, 0, -1)), centred(moffat, reach)
    noise = (
        1.25 * float(np.median([one.confusion / one.excess.sum() for one in stars])) / math.sqrt(len(stars))
    )
    scale = np.vdot(stack, core) / np.vdot(core, core)
    gap = stack / scale - core
    if np.vdot(gap, gap) - gap.size * (noise / scale) ** 2 < _UNLIKE_MOFFAT**2 * np.vdot(core, core):
        return None
    power = gaussian(stack**2, 1.0)
    stack = np.maximum(stack, 0) * power**2 / (power**2 + 4 * noise**4) * round_off(radii(reach), reach + 1)
    halo = (1 + (radii(len(moffat) // 2) / (0.7 * reach)) ** 2) ** -DEFAULT_BETA
    halo *= round_off(radii(len(moffat) // 2), len(moffat) // 2)
    return np.asarray(
        (1 - _HALO) * centred(stack, len(moffat) // 2) / stack.sum() + _HALO * halo / halo.sum()
    )
