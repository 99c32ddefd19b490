"""The errors of listed points, once every source has been taken out.

The search weighs each source against the clutter that it had at the time, which includes the wings of stars
that were still to be found. Here the clutter is measured again, on what is finally left round each point.
"""

import math
from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array, Shape
from deconv.points.plate import Plate, point_fluxes
from deconv.points.sources import POINT, places_of
from deconv.psf.kernel import Kernel

_RING = np.sqrt(np.linspace(1.3**2, 4.5**2, 160)) * np.exp(2.39996j * np.arange(160))
"""Offsets, in widths of the PSF, that cover a ring evenly."""
_CHANCE = 1.15
"""The square of the scatter on that ring, over its noise, up to which it is taken as noise."""
_ALIASED = 0.11
"""Pixels by which a place is off, for each unit of the transfer at the Nyquist frequency of a PSF that is
known only at whole pixels."""
_PATCHES = 100.0
"""A misfit of so much chi-square doubles the variance. Most of a misfit does not move the fit."""


def with_errors(
    sources: Array, plates: Sequence[Plate], residuals: Sequence[Array], shape: Shape, width: float
) -> Array:
    """The points among the sources, with errors that hold the noise, the bumps of the scene round each,
    and its misfit. Their `odds` then include how common points are.
    """
    points = np.asarray(sources[sources["kind"] == POINT])
    points["odds"] += math.log((len(points) + 1) / (len(sources) - len(points) + 1))
    if not points.size:
        return points
    rng = np.random.default_rng(0)
    noises = [
        np.sqrt(plate.variance) * rng.standard_normal(plate.variance.shape, np.float32) for plate in plates
    ]
    (flux, error), (pure, _) = (point_fluxes(plates, images, shape) for images in (residuals, noises))
    around = places_of(points)[:, None] + width * np.column_stack([_RING.imag, _RING.real])
    # Past an edge the ring is folded back.
    ends = np.array(shape) - 1
    ring = tuple(
        np.moveaxis(np.clip(ends - np.abs(ends - np.abs(np.round(around))), 0, ends).astype(int), -1, 0)
    )
    # The noise under the point, as a share of all that it has, its own included.
    contrast = points["snr"] * np.sqrt(points["clutter"]) / np.abs(points["flux"])
    share = np.square(np.median(error[ring], axis=1) * contrast)
    misfit = np.square(points["misfit"] * points["flux"] * contrast) / _PATCHES

    def factor(bumps: Sequence[Array], noise: Sequence[Array]) -> Array:
        """The scene's bumps are broader than the noise's, so they disturb a flux more than a place."""
        found = np.median(np.abs(np.hstack([(image / error)[ring] for image in bumps])), axis=1)
        expected = np.median(np.abs([image / error for image in noise])) or math.inf
        confusion = np.maximum(np.square(found / expected) - _CHANCE, 0) * share
        return np.asarray(np.sqrt((1 + np.maximum(confusion, misfit)) / points["clutter"]))

    of_place = factor(list(np.gradient(flux)), list(np.gradient(pure)))
    points["flux_err"] *= factor([flux], [pure])
    points["y_err"] *= of_place
    points["x_err"] *= of_place
    return points


def with_aliasing(points: Array, psfs: Sequence[Kernel]) -> Array:
    """With the error of place that comes of guessing undersampled PSFs, one a frame, between their pixels."""
    points = points.copy()
    for axis, name in ((-2, "y_err"), (-1, "x_err")):
        profiles = [np.moveaxis(psf.mean, axis, 0) for psf in psfs if psf.fine is None]
        transfers = [profile[::2].sum() - profile[1::2].sum() for profile in profiles]
        points[name] = np.hypot(points[name], _ALIASED * np.linalg.norm(transfers) / len(psfs))
    return points
