"""Sources that some frames show and the scene lacks."""

import math

import numpy as np

from deconv.arrays import Array
from deconv.lightcurves.fluxes import Windows
from deconv.lightcurves.forced import Forced
from deconv.points import normal
from deconv.points.births import maxima
from deconv.points.neighbours import has_near, nearest
from deconv.points.sources import new_sources, places_of

SIGHTING = np.dtype([("y", "f8"), ("x", "f8"), ("snr", "f8")])
"""In the scene's pixels. It is negative if the scene has more light there than the frame."""
_CANDIDATE = np.dtype(
    [
        ("y", "f8"),
        ("x", "f8"),
        ("weight", "f8"),
        ("strongest", "f8"),
        ("frames", "i8"),
        ("rises", "i8"),
        ("best", "i8"),
    ]
)
_SEEN = 4.0
"""The signal-to-noise ratio of a sighting."""
_MOST, _KEPT = 100, 4000
"""Sightings in a frame, and candidates in all."""
_APART = 0.5
"""In widths of the PSF: closer than this, two sources are one."""
_POINT_LIKE = 0.6
"""The share of what is left round it, beyond the noise, that a point must explain."""
_ODDS = 6.0
"""The log of the odds against noise, over the whole scene, from which a candidate is real."""
_STEPS = 4


def add_newcomers(fit: Forced) -> None:
    """Give the fit a point at each peak of its residual that has the shape of one."""
    image, weight = fit.image, fit.weight
    heights = np.abs(signed := image.filtered(fit.residual() * weight) * fit.good)
    pixels, offsets = maxima(heights, np.full_like(heights, 0.85 * _SEEN))
    best = np.argsort(-heights[tuple(pixels.T)], kind="stable")[: 3 * _MOST]
    at = tuple(pixels[best].T)
    points = new_sources((pixels + offsets)[best], signed[at] / weight[at] / image.contrast)
    points = points[~has_near(places_of(points), places_of(fit.points), _APART * image.width)]
    if not points.size:
        return
    own, pulls, squares, counts = Windows(image, points, weight).moments(fit.residual() * weight)
    gains = pulls[:, 0] ** 2 / (own[:, 0, 0] + 1e-30)
    excess = np.maximum(squares - counts - 2 * np.sqrt(2 * counts), 0)
    points = points[(gains > _SEEN**2) & (gains > _POINT_LIKE * excess) & (pulls[:, 0] * points["flux"] > 0)][
        :_MOST
    ]
    for _ in range(_STEPS if points.size else 0):
        fit.add(points)
        own, pulls, _, _ = Windows(image, points, weight).moments(fit.residual() * weight)
        steps = (normal.inverses(own * (1 + 0.05 * np.eye(3))) @ pulls[..., None])[..., 0]
        points["flux"] *= np.maximum(1 + steps[:, 0] / points["flux"], 0.3)
        moves = np.clip(steps[:, 1:] / points["flux"][:, None], -0.2 * image.width, 0.2 * image.width)
        points["y"], points["x"] = (places_of(points) + moves).T
    fit.add(points)


def sightings_of(fit: Forced) -> Array:
    """The points that this frame alone has."""
    points = fit.points[fit.count :]
    found = np.zeros(len(points), SIGHTING)
    if points.size:
        found["y"], found["x"] = fit.placed.inverse(fit.scene.shape).at(places_of(points)).T
        own = slice(fit.count, None)
        variances = fit.scatter.variances(fit.noises[own], 0 * points["flux"], fit.others[own])
        found["snr"] = fit.fluxes.free[own] / np.sqrt(variances * np.maximum(fit.chi2[own], 1))
    inside = (
        np.abs(places_of(found) - (np.array(fit.scene.shape) - 1) / 2) < np.array(fit.scene.shape) / 2 - 1
    )
    return np.asarray(found[(np.abs(found["snr"]) > _SEEN) & inside.all(axis=1)])


class Candidates:
    """Places at which sightings have gathered. However many frames there are, it keeps only the best."""

    def __init__(self, width: float, pixels: int) -> None:
        self._reach, self._cells = _APART * width, pixels / width**2
        self._found, self._frames = np.zeros(0, _CANDIDATE), 0

    def add(self, sightings: Array, frame: int) -> None:
        """Those of one frame."""
        self._frames += 1
        found, squares = self._found, sightings["snr"] ** 2
        same = nearest(places_of(sightings), places_of(found), 1, self._reach)[:, 0]
        is_new = same == len(found)
        rows, first = np.unique(same[~is_new], return_index=True)
        again, weights = sightings[~is_new][first], squares[~is_new][first]
        found["weight"][rows] += weights
        for axis in "yx":
            found[axis][rows] += (again[axis] - found[axis][rows]) * weights / found["weight"][rows]
        found["best"][rows[weights > found["strongest"][rows]]] = frame
        found["strongest"][rows] = np.maximum(found["strongest"][rows], weights)
        found["frames"][rows] += 1
        found["rises"][rows] += again["snr"] > 0
        new = np.ones(np.count_nonzero(is_new), _CANDIDATE)
        new["y"], new["x"] = places_of(sightings[is_new]).T
        new["weight"] = new["strongest"] = squares[is_new]
        new["best"], new["rises"] = frame, sightings["snr"][is_new] > 0
        found = np.concatenate([found, new])
        self._found = found[np.argsort(-found["weight"], kind="stable")[:_KEPT]]

    def confirmed(self) -> Array:
        """Their places, and the frames that show them `best`. No one frame proves a source, since a cosmic
        ray or an asteroid could be there."""
        found, frames = self._found, max(self._frames, 1)
        evidence = (found["weight"] - found["strongest"]) / 2 - (found["frames"] - 1) * np.log(
            frames / found["frames"]
        )
        first = np.minimum(found["strongest"] / 2 - math.log(self._cells * frames), 0)
        found = found[(found["rises"] > 1) & (evidence + first > _ODDS)]
        # A bright one leaves weaker sightings round itself.
        places = places_of(found)
        return np.asarray(
            found[nearest(places, places, 4, 2 * self._reach).min(axis=1) == np.arange(len(found))]
        )
