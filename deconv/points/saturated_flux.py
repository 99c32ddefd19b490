"""The flux of a saturated star, from what is left of it."""

import math

import numpy as np

from deconv.arrays import Array
from deconv.filters import interpolate
from deconv.points.detection import DetectionImage
from deconv.points.sources import places_of
from deconv.psf.detail import detailed, local
from deconv.psf.kernel import FINE

_EDGE, _EDGE_PIXELS, _FAR = 0.4, 12, 0.1
"""The edge of a saturated core: the share of the brightest good pixel down to which it goes, and its fewest
pixels. Its background is taken where the PSF has fallen to the last share."""
_EDGE_ERROR = 0.07
"""Of the PSF there, within two widths. It grows further out."""


def edge_flux(image: DetectionImage, star: Array, light: Array) -> tuple[float, float] | None:
    """A saturated star's flux and its error, from the brightest pixels that are left of it. There it
    outshines any background, and other stars have shown the PSF best. `light` is the frame less all other
    sources.
    """
    centre, reach = (
        image.pixels_of(places_of(star[None]))[0],
        min(image.radius_of(True), math.ceil(3 * star["hole"] + 4 * image.width)),
    )
    box = tuple(slice(max(round(c) - reach, 0), max(round(c) + reach + 1, 0)) for c in centre)
    offsets = np.argwhere(image.good[box]) + [s.start for s in box] - centre
    if len(offsets) < 4 * _EDGE_PIXELS:
        return None
    fine = detailed(local(image.psf, image.locate(centre[None])[0], image.field), reach + 1)
    psf, values = interpolate(fine, FINE * (offsets + reach + 1), 1), light[box][image.good[box]]
    order = np.argsort(-psf, kind="stable")
    edge = order[: max(np.count_nonzero(psf > _EDGE * psf.max()), _EDGE_PIXELS)]
    far = order[len(edge) :][np.abs(np.log(psf[order[len(edge) :]] / psf[edge].mean() / _FAR + 1e-9)) < 1]
    base, wing = (float(np.median(v[far])) if far.size else 0.0 for v in (values, psf))
    if psf[edge].min() <= wing:
        return None
    low, flux, high = np.quantile((values[edge] - base) / (psf[edge] - wing), [0.25, 0.5, 0.75]) / image.area
    error = _EDGE_ERROR * math.hypot(1, (np.hypot(*offsets[edge].T).mean() / (2 * image.width)) ** 2)
    return (float(flux), math.hypot(error * flux, (high - low) / 2)) if flux > 0 else None
