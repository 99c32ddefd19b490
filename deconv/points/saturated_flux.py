"""The flux of a saturated star, from what is left of it."""

import math

import numpy as np

from deconv.arrays import Array
from deconv.points import stamps
from deconv.points.detection import DetectionImage
from deconv.points.rings import Rings

_EDGE, _EDGE_PIXELS, _FAR = 0.4, 12, 0.1
"""The edge of a saturated core: the share of the brightest good pixel down to which it goes, and its fewest
pixels. Its background is taken where the PSF has fallen to the last share."""
_TAPERED = 0.15
"""The least share of the PSF that a stamp must hold at a pixel, to tell the whole."""
_EDGE_ERROR = 0.07
"""Of the PSF there, within two widths. It grows further out."""


def edge_flux(image: DetectionImage, star: Array, width: float) -> tuple[float, float] | None:
    """A saturated star's flux and its error, from the brightest pixels that are left of it. There it
    outshines any background, and other stars have shown the PSF best. `width` is the fit's.

    No other source is taken out: fewer are found close to it, so a crowd would pass for its light.
    """
    placed, reach = image.placed(star[None], np.ones(1), width), math.ceil(3 * star["hole"] + 4 * image.width)
    rings = Rings(placed.centres[0], reach, image.good.shape)
    drawn = np.zeros(rings.distances.shape, np.float32)
    stamps.draw(placed._replace(centres=placed.centres - [s.start for s in rings.box]), drawn)
    taper = image.taper(True, rings.distances)
    good = image.good[rings.box] & (taper > _TAPERED) & (drawn > 0)
    if np.count_nonzero(good) < 4 * _EDGE_PIXELS:
        return None
    psf, values, radii = drawn[good] / taper[good], image.signal[rings.box][good], rings.distances[good]
    order = np.argsort(-psf, kind="stable")
    edge = order[: max(np.count_nonzero(psf > _EDGE * psf.max()), _EDGE_PIXELS)]
    far = order[len(edge) :][np.abs(np.log(psf[order[len(edge) :]] / psf[edge].mean() / _FAR + 1e-9)) < 1]
    base, wing = (float(np.median(v[far])) if far.size else 0.0 for v in (values, psf))
    if psf[edge].min() <= wing:
        return None
    low, flux, high = np.quantile((values[edge] - base) / (psf[edge] - wing), [0.25, 0.5, 0.75])
    error = _EDGE_ERROR * math.hypot(1, (radii[edge].mean() / (2 * image.width)) ** 2)
    return (float(flux), math.hypot(error * flux, (high - low) / 2)) if flux > 0 else None
