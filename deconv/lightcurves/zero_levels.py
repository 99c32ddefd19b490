"""The zero of a transient's light curve.

Steady light in the shape of the PSF can be given to a point or to the galaxy under it, and no frame tells
which. But a source that lay quiet before it rose, at a level which that error covers, was not there yet. Nor
can any source lie quiet below zero.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from deconv.arrays import Array
from deconv.lightcurves.scene import Scene, blurred
from deconv.lightcurves.statistics import Statistics
from deconv.lightcurves.tables import Entry
from deconv.model.fft import FFT
from deconv.points.sources import nearest_pixels, places_of

_LEVEL_ERROR = 0.05
"""The share of the extended light under a point that a restoration may give to the wrong one of them."""
_SIGMAS, _RISE = 3.0, 6.0
"""Standard errors: within which fluxes agree, and by which a transient rises."""
_QUIET = 3
"""The fewest frames that show a level."""
_MOST = 200


def quiet_levels(scene: Scene, entries: Callable[[], Iterable[Entry]], fft: FFT) -> Array:
    """What to take off each point's fluxes. The `entries` are gone through twice."""
    points, levels = scene.points, np.zeros(len(scene.points))
    statistics = Statistics(scene.unit * points["flux"], scene.unit)
    for entry in entries():
        statistics.add(entry.epoch.readings)
    rows = np.flatnonzero(statistics.varies)
    if not (rows := rows[np.argsort(-statistics.variability[rows], kind="stable")[:_MOST]]).size:
        return levels
    under = blurred(blurred(scene.extended, scene.psf, fft), scene.psf, fft) / np.sum(scene.psf.mean**2)
    at = nearest_pixels(places_of(points), scene.shape)
    level_errors = scene.unit * np.hypot(_LEVEL_ERROR * under[at], points["flux_err"])
    timed = [
        ((entry.mjd or 0.0, entry.number), entry.epoch.readings[np.isin(entry.epoch.readings["point"], rows)])
        for entry in entries()
    ]
    readings = np.concatenate([some for _, some in sorted(timed, key=lambda pair: pair[0])])
    for row in rows:
        own = readings[readings["point"] == row]
        before, after = (_level(own["flux"][::way], own["flux_err"][::way]) for way in (1, -1))
        if before and before[0] < _SIGMAS * level_errors[row]:
            levels[row] = before[0] / (1 + (before[1] / max(level_errors[row], -before[0])) ** 2)
        elif after and after[0] < -_SIGMAS * after[1]:
            levels[row] = after[0]
    return levels


def _level(fluxes: Array, errors: Array) -> tuple[float, float] | None:
    """The mean of the first fluxes and its error, if they agree, and the rest rise from there and never fall
    below it.
    """
    weights = (errors.min() / errors) ** 2
    means, spreads = (
        np.cumsum(weights * fluxes) / np.cumsum(weights),
        errors.min() / np.sqrt(np.cumsum(weights)),
    )
    has_left = np.abs(fluxes[1:] - means[:-1]) > _SIGMAS * np.hypot(errors[1:], spreads[:-1])
    # One odd frame is no rise.
    has_left[:-1] &= has_left[1:] | (fluxes[1:-1] - means[:-2] > _RISE * errors[1:-1])
    if not has_left.any() or (count := int(np.argmax(has_left)) + 1) < _QUIET:
        return None
    # The last of them may have begun to rise.
    count = max(math.ceil(0.85 * count) - 1, _QUIET)
    pulls = (fluxes - means[count - 1]) / np.hypot(errors, spreads[count - 1])
    if pulls.max() < _RISE or np.sort(pulls)[1] < -_SIGMAS - 1:
        return None
    return float(means[count - 1]), float(spreads[count - 1])
