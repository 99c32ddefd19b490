"""A first guess at the PSF of `--psf stars`: a Moffat profile as wide as the frame's stars.

`points.refinement` measures the rest, once the noise and the sky are known.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deconv.arrays import Array
from deconv.compiled import compiled
from deconv.errors import InputError
from deconv.filters import median
from deconv.psf.cleaning import spread
from deconv.psf.detail import centred, radii
from deconv.psf.kernel import Kernel
from deconv.psf.models import moffat

NO_STARS = (
    "--psf stars found no bright, unsaturated star; "
    "give a PSF file, or moffat:FWHM with the width of a star in pixels"
)
_BRIGHT = 8
"""The peak, in standard deviations of the sky, from which a source's width can be judged."""
_BOX = 24
"""Each box of this side offers its brightest peak."""
_MOST = 200
_LOOK = 24
"""How far from a peak its light is followed."""
_RADII = radii(_LOOK)


def stars_kernel(pixels: Array, saturation: float | None = None) -> Kernel:
    """From a 2-D frame. Pixels that are not finite are ignored."""
    finite = np.isfinite(pixels)
    if min(pixels.shape) < 16 or not finite.any():
        raise InputError(NO_STARS)
    top = pixels.max() if finite.all() else pixels[finite].max()
    # Noise keeps the highest pixels of a frame apart, unless they were clipped.
    if np.count_nonzero(pixels == top) >= 3:
        saturation = min(top, math.inf if saturation is None else saturation)
    sample = pixels[:: 1 + pixels.size // 200_000]
    steps = (sample[:, 3:] - sample[:, :-3]).ravel()
    if not (steps := steps[np.isfinite(steps)]).size:
        raise InputError(NO_STARS)
    level = np.median(sample[np.isfinite(sample)]) if np.isfinite(sample).any() else top
    noise = max(spread(steps) / math.sqrt(2), 1e-5 * (top - level)) or 1.0
    image = np.pad((np.where(finite, pixels - level, 0) / noise).astype(np.float32), _LOOK, "reflect")
    ceiling = math.inf if saturation is None else (saturation - level) / noise * (1 - 1e-6)
    squares = sliding_window_view(image, (2 * _LOOK + 1,) * 2)
    sizes = np.array([_size(squares[y, x], ceiling) for y, x in _peaks(image)]).reshape(-1, 2)
    fwhm = _stellar_width(*sizes[np.isfinite(sizes[:, 0])].T)
    values = centred(moffat(fwhm), math.ceil(max(min(8 * fwhm, 48), 28, 4 * fwhm)))
    return Kernel(values / values.sum(), notes=("from the stars of the frame",), is_guess=True)


def _peaks(padded: Array) -> Array:
    """The highest, by the mean of three by three pixels over the level of their box."""
    image = padded[_LOOK - 1 : 1 - _LOOK, _LOOK - 1 : 1 - _LOOK]
    image = image[:-2] + image[1:-1] + image[2:]
    image = image[:, :-2] + image[:, 1:-1] + image[:, 2:]
    shape = image.shape
    image = np.pad(image, [(0, -n % _BOX) for n in shape], "edge")
    boxes = image.reshape(len(image) // _BOX, _BOX, -1, _BOX).swapaxes(1, 2).reshape(-1, _BOX**2)
    corners = _BOX * np.indices((len(image) // _BOX, image.shape[1] // _BOX)).reshape(2, -1).T
    places = np.minimum(corners + np.column_stack(np.divmod(boxes.argmax(axis=1), _BOX)), np.array(shape) - 1)
    heights = boxes.max(axis=1) - median(boxes[:, ::7])
    order = np.argsort(-heights, kind="stable")[:_MOST]
    return np.asarray(places[order[heights[order] > 2 * _BRIGHT]])


def _size(stamp: Array, ceiling: float) -> tuple[float, float]:
    """The FWHM of the Gaussian with the same ratio of flux to squared flux above a third of the peak, and the
    flux there. NaN for what is faint, clipped, outshone, or sharper than optics can make.
    """
    nothing, middle = (math.nan, 0.0), np.s_[_LOOK - 1 : _LOOK + 2, _LOOK - 1 : _LOOK + 2]
    if stamp[middle].max() >= ceiling:
        return nothing
    radius, reach = _RADII, float(_LOOK)
    for _ in range(2):
        light = stamp - median(stamp[(radius <= reach) & (radius > 0.7 * reach)])
        peak = float(light[middle].max())
        if peak < _BRIGHT or light[radius < 4].max() > 1.2 * peak or light[radius < 12].max() > 8 * peak:
            return nothing
        joined = np.zeros(light.shape, bool)
        joined[middle] = light[middle] == peak
        _flood(joined, light > peak / 3)
        above = light[joined] - peak / 3
        # That ratio is 4.65 sigma^2, and unlike a count of pixels it does not jump.
        fwhm = 2.355 * math.sqrt(above.sum() ** 2 / (above**2).sum() / 4.65)
        reach = min(max(3 * fwhm, 6), _LOOK)
    around = light[_LOOK - 2 : _LOOK + 3, _LOOK - 2 : _LOOK + 3]
    thin = min(np.sort(light[middle].sum(axis=axis))[:2].sum() for axis in (0, 1)) < 0.3 * peak
    if thin or sliding_window_view(around, (2, 2)).sum(axis=(2, 3)).max() > 0.9 * around.sum() - 10:
        return nothing
    return fwhm, float(above.sum())


@compiled
def _flood(joined: Array, open_: Array) -> None:
    """Add the open pixels that can be reached along rows and columns."""
    (ny, nx), grows = joined.shape, True
    while grows:
        grows = False
        for y in range(ny):
            for x in range(nx):
                if open_[y, x] and not joined[y, x]:
                    joined[y, x] = (
                        joined[max(y - 1, 0), x]
                        | joined[min(y + 1, ny - 1), x]
                        | joined[y, max(x - 1, 0)]
                        | joined[y, min(x + 1, nx - 1)]
                    )
                    grows |= joined[y, x]


def _stellar_width(widths: Array, fluxes: Array) -> float:
    """Of the narrowest large family of like widths: galaxies and blends are wider, and unlike each other."""
    if not widths.size:
        raise InputError(NO_STARS)
    # Cosmic rays are a family too. Pixel-sized things are stars only if the brightest sources are like them.
    if (brightest := np.median(widths[np.argsort(-fluxes)[:3]])) > 3.6 or widths[
        np.argmax(fluxes)
    ] > 2 * brightest:
        widths = widths[widths > min(2.4, 0.9 * widths.max())]
    widths = np.sort(widths)
    family = np.searchsorted(widths, 1.2 * widths) - np.arange(widths.size)
    first = int(np.argmax(family >= family.max() / 2))
    width = float(np.median(widths[first : first + family[first]]))
    if width < 2 and family[first] < 3:
        raise InputError(NO_STARS)
    return width
