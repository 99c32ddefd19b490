"""Finds the point sources of a frame, and which of them look like unspoilt stars."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from deconv.arrays import Array, Mask
from deconv.psf.cleaning import spread

_BRIGHT = 12
"""The peak, in standard deviations of the sky, from which a star's shape can be judged."""
_MOST_SOURCES = 2000
_LOOK = 25
"""How far from a peak its half-maximum contour is followed."""


@dataclass(frozen=True)
class Field:
    """A frame less its sky, and its peaks from the brightest down."""

    image: Array
    """0 where a pixel is not `good`."""
    good: Mask
    noise: float
    peaks: Array
    """(n, 2) indices."""
    widths: Array
    """The FWHM of each peak; NaN if it is faint, outshone, spoilt by a bad pixel, or only a pixel wide."""


def find_sources(pixels: Array, saturation: float | None) -> Field:
    """Take out the sky and list the peaks. Pixels that are not finite are ignored."""
    from photutils.background import Background2D
    from photutils.detection import find_peaks

    finite = np.isfinite(pixels)
    top = pixels[finite].max()
    # Noise keeps the highest pixels of a frame apart, unless they were clipped.
    if np.count_nonzero(pixels == top) >= 3:
        saturation = min(top, math.inf if saturation is None else saturation)
    good = finite if saturation is None else finite & (pixels < saturation)
    # In units of the peak, since the libraries work in float32.
    scaled = np.where(finite, pixels, 0) / (np.abs(pixels[finite]).max() or 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        box = tuple(min(n, 64) for n in pixels.shape)
        image = (scaled - Background2D(scaled, box, mask=~finite, exclude_percentile=100).background) * finite
        noise = max(spread(image[finite]), 1e-5 * float(image.max()))
        smooth = ndimage.gaussian_filter(image, 1.0)
        found = find_peaks(smooth, max(4 * spread(smooth[finite]), noise), box_size=3)
    peaks = np.zeros((0, 2), int) if found is None else np.column_stack([found["y_peak"], found["x_peak"]])
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)], kind="stable")[:_MOST_SOURCES]]
    padded = np.pad(np.where(good, image, np.nan), _LOOK)
    widths = np.array([_width(padded[y : y + 2 * _LOOK + 1, x : x + 2 * _LOOK + 1], noise) for y, x in peaks])
    return Field(image * good, good, noise, peaks, widths)


def stellar(widths: Array, fewest: int) -> Mask:
    """The narrowest family of like widths: galaxies and blends are wider, and unlike each other."""
    known = np.sort(widths[np.isfinite(widths)])
    family = np.searchsorted(known, 1.25 * known) - np.arange(known.size)
    large = np.flatnonzero(family >= max(fewest, family.max(initial=0) / 2))
    if not large.size:
        return np.zeros(widths.shape, bool)
    typical = np.median(known[large[0] : large[0] + family[large[0]]])
    # Cosmic rays are a family too. Pixel-sized things are stars only if the brightest sources are like them.
    if typical < 1.8 and np.median(widths[np.isfinite(widths)][:3]) > 2 * typical:
        return stellar(np.where(widths < 1.8, np.nan, widths), fewest)
    return np.asarray((widths > typical / 1.2) & (widths < typical * 1.25))


def _width(stamp: Array, noise: float) -> float:
    """The FWHM of the Gaussian with the same ratio of flux to squared flux above a quarter of the peak."""
    core = stamp[_LOOK - 1 : _LOOK + 2, _LOOK - 1 : _LOOK + 2]
    peak = float(core.max())
    if (
        not peak > _BRIGHT * noise
        or min(np.sort(core.sum(axis=axis))[:2].sum() for axis in (0, 1)) < 0.3 * peak
    ):
        return math.nan
    # Optics cannot put all the light into two by two pixels.
    around = np.nan_to_num(stamp[_LOOK - 2 : _LOOK + 3, _LOOK - 2 : _LOOK + 3])
    if sliding_window_view(around, (2, 2)).sum(axis=(2, 3)).max() > 0.9 * around.sum():
        return math.nan
    # A knot in the rings or spikes of a bright star.
    if np.nanmax(stamp[_LOOK // 2 : -_LOOK // 2, _LOOK // 2 : -_LOOK // 2]) > 8 * peak:
        return math.nan
    above = np.nan_to_num(stamp, nan=peak) - peak / 4
    labels, _ = ndimage.label(above > 0)
    own = labels == labels[_LOOK, _LOOK]
    if above[_LOOK, _LOOK] <= 0 or np.isnan(stamp[own]).any():
        return math.nan
    # That ratio is 5.86 sigma^2, and unlike a count of pixels it does not jump.
    return 2.355 * math.sqrt(above[own].sum() ** 2 / (above[own] ** 2).sum() / 5.86)
