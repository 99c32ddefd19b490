"""How far each pixel may miss the model, because no PSF is exact."""

import numpy as np

from deconv.arrays import Array
from deconv.filters import box_mean
from deconv.points.detection import DetectionImage
from deconv.points.drawing import in_discs
from deconv.points.fit import Fit
from deconv.points.population import WHOLE
from deconv.points.sources import places_of

_LEAST, _MOST = 0.02, 0.2
"""The share of a point's light that the model may put in the wrong pixels."""
_SATURATED = 0.2
"""The same for a saturated star. It does not rise outward, since the star's own rings have corrected its
wing."""
_ROUGH, _KNOT = 0.02, 0.02
"""The same for the fine features of the extended light, and for a source that is nearly a point."""
_NEARLY = 0.3
"""The log size of such a source."""
_CLEAR = 6.0
"""The signal-to-noise ratio from which a source on a halo is no lump of it."""


def of_points(image: DetectionImage, points: Array, misfit: float, most: Array | float) -> Array:
    """For a frame from which these were subtracted, and whose PSF misses the share `misfit` of a bright
    star. Saturated stars add at `most` such a variance."""
    variance = np.zeros(image.signal.shape, np.float32)
    shares, is_saturated = np.hypot(_shares(points), 1.5 * misfit), points["hole"] > 0
    image.add_model_error(
        places_of(points), is_saturated * np.hypot(shares, _SATURATED) * points["flux"], variance, False
    )
    np.minimum(variance, most, out=variance)
    image.add_model_error(places_of(points), ~is_saturated * shares * points["flux"], variance)
    return np.asarray(np.sqrt(variance))


def under_sources(fit: Fit, light: Array) -> Array | float:
    """The variance that the fit has measured on a halo where it found compact sources that are no points, and
    infinity elsewhere. The usual error of a saturated star would erase them. `light` is that of the points.
    """
    if fit.halos is None:
        return np.inf
    others = fit.sources.compress((fit.sources["p_star"] < WHOLE) & (fit.sources["snr"] > _CLEAR))
    [image], side = fit.images, 2 * round(2 * fit.width) + 1
    is_near = in_discs(fit.shape, places_of(others), fit.radii(others))
    # A dip beside one is the halo's, and must dig no hole.
    left = box_mean((image.signal - light) * image.good, 3)
    is_near &= left > np.maximum(box_mean(left, side), 0)
    return np.where(is_near, np.square(fit.noises[0]), np.inf)


def of_the_rest(image: DetectionImage, light: Array, others: Array, misfit: float) -> Array:
    """For what the points' `light` leaves of a frame, in which `others` are the compact sources. The PSF
    misses the share `misfit` of a bright star.
    """
    variance = np.zeros(image.signal.shape, np.float32)
    # A knot or a nucleus that is nearly a point suffers nearly as much from the PSF's errors.
    nearly = np.exp(-np.square(np.maximum(others["log_size"], 0) / _NEARLY))
    image.add_model_error(
        places_of(others), nearly * np.hypot(_KNOT, 1.5 * misfit) * others["flux"], variance
    )
    return np.asarray(
        np.maximum(np.sqrt(variance), (_ROUGH + 3 * misfit) * _roughness(image, image.signal - light))
    )


def _shares(sources: Array) -> Array:
    return np.asarray(np.minimum(np.hypot(_LEAST, 0.6 * sources["misfit"]), _MOST))


def _roughness(image: DetectionImage, light: Array) -> Array:
    """Round each pixel, the size of the features that are about as fine as the PSF."""
    cover = 1 if image.good.all() else np.maximum(image.smoothed(image.good), 1e-2)
    fine = np.square(light - image.smoothed(light * image.good) / cover)
    # The noise has such features too.
    fine -= 2 * image.shared * image.variance_at(box_mean(image.signal, 3))
    return np.asarray(np.sqrt(np.maximum(image.smoothed(fine * image.good), 0)))
