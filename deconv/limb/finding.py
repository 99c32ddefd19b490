"""Finds the limb in a picture: the ellipse that the most edges into darkness lie along."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.filters import box_max, box_mean, box_min, gaussian, interpolate
from deconv.limb.ellipse import as_ellipse, conics, offsets
from deconv.limb.outline import Limb, appraised
from deconv.limb.pictures import binned
from deconv.psf.cleaning import robust_sigma

_SMOOTHING = 1.2
"""The sigma, in pixels, under which slopes are taken."""
_CLEAR = 4.0
"""Standard errors from which a slope is an edge."""
_SMALLEST, _SHARP = 40, 1.25
"""Pixels that binning must leave: of the picture, and across the edge."""
_EDGES, _VOTERS, _GUESSES, _POLISHED = 1500, 400, 300, 5
"""Edge pixels that are kept and that vote; ellipses that are drawn through them, and that are improved."""
_NEAR, _PARALLEL = 1.2, 0.94
"""An edge lies along an ellipse within so many pixels, and from this cosine between their normals."""
_OBLATE = 0.1
"""How far from round a disc is expected to be, where its arc is too short to show that."""


@dataclass(frozen=True)
class _Edges:
    places: Array
    normals: Array
    """Toward the dark side."""
    weights: Array

    def __getitem__(self, some: Array) -> "_Edges":
        return _Edges(self.places[some], self.normals[some], self.weights[some])

    def votes(self, conic: Array, near: float = _NEAR) -> Array:
        """For each conic and edge: positive for a bright disc, and negative for a dark one."""
        distance, normal = offsets(conic, self.places)
        cosine = (normal * self.normals.conj()).real
        closeness = np.maximum(1 - np.square(distance / near), 0)
        return np.asarray(self.weights * closeness * np.sign(cosine) * (np.abs(cosine) > _PARALLEL))


def find_limb(picture: Array, expected: float | None = None) -> Limb | None:
    """In a plane of a few hundred pixels a side, which is NaN where it is unknown."""
    # Noise breaks up an edge that is many pixels wide, which coarser ones keep whole.
    factors = [factor for factor in (1, 2, 4) if factor == 1 or min(picture.shape) >= factor * _SMALLEST]
    if expected:
        factors = [factor for factor in factors if factor == 1 or expected >= factor * _SHARP][-2:]
    for factor in factors:
        found = [
            appraised(picture, limb.moved(factor, (factor - 1) * (0.5 + 0.5j)))
            for limb in _ellipses(_edges(binned(picture, factor)))
        ]
        if any(found):
            return max(filter(None, found), key=lambda limb: limb.merit)
    return None


def _edges(picture: Array) -> _Edges:
    """The ridges of the slope. Each weighs as much as the share of its light that is lost across it."""
    known = ~np.isnan(picture)
    steps = np.diff(picture, 2, axis=1)
    if (steps := steps[~np.isnan(steps)]).size < 100 or not (span := np.ptp(picture[known])):
        return _Edges(*np.zeros((3, 0)))
    picture = np.where(known, picture - np.quantile(picture[known], 0.002), 0) / span
    # One hot pixel should not make a ring of edges.
    picture = np.minimum(picture, box_max(box_min(picture + ~known, 2), 3))
    smooth = gaussian(picture * known, _SMOOTHING) / np.maximum(gaussian(known * 1.0, _SMOOTHING), 1e-9)
    down, across = (np.asarray(np.gradient(smooth, axis=axis)) for axis in (0, 1))
    slope = np.hypot(down, across)
    # White noise of unit variance has second differences of variance 6, and slopes of 1 / (8 pi sigma^4).
    error = robust_sigma(steps) / span / math.sqrt(48 * math.pi) / _SMOOTHING**2
    is_inland = box_mean(np.pad(known[1:-1, 1:-1], 1) * 1.0, 5) > 0.85
    y, x = np.nonzero(is_inland & (slope > max(_CLEAR * error, 0.02 * slope.max(where=is_inland, initial=0))))
    normals, here = -(across[y, x] + 1j * down[y, x]) / slope[y, x], slope[y, x]
    before, after = (
        interpolate(slope, np.column_stack([y + k * normals.imag, x + k * normals.real]), 1) for k in (-1, 1)
    )
    is_ridge = (here > before) & (here >= after)
    shift = (after - before) / np.maximum(4 * here - 2 * before - 2 * after, 1e-30)
    weights = here / (np.maximum(smooth[y, x], 0) + 0.1 * np.quantile(smooth[known], 0.995) + 3 * error)
    edges = _Edges(x + 1j * y + shift * normals, normals, weights)[is_ridge]
    return edges[np.argsort(-edges.weights, kind="stable")[:_EDGES]]


def _ellipses(edges: _Edges) -> Iterator[Limb]:
    """By random sample consensus, on threes of edges that lie at every distance from each other."""
    if len(edges.places) < 16:
        return
    rng, shares = np.random.default_rng(0), edges.weights**2 / np.sum(edges.weights**2)
    voters = edges[rng.choice(len(shares), _VOTERS, p=shares)]
    gaps = np.abs(voters.places[:_GUESSES, None] - voters.places)
    is_partner = (gaps > 3) & (gaps < np.geomspace(12, max(gaps.max(), 12), _GUESSES)[:, None])
    partners = np.argpartition(-rng.random(gaps.shape) * is_partner, 2, axis=1)[:, :2]
    threes = voters[np.column_stack([np.arange(_GUESSES), partners])]
    roundness = 1e12 * (np.arange(_GUESSES) % 2)
    guesses = conics(threes.places, threes.normals, np.ones(threes.places.shape), roundness, 5.0)
    scores = (replace(voters, weights=1 / voters.weights).votes(guesses, 2 * _NEAR)).sum(axis=1)
    taken = np.zeros(_VOTERS, bool)
    for _ in range(_POLISHED):
        leader = int(np.argmax(np.abs(scores)))
        sign, conic = np.sign(scores[leader]), guesses[leader]
        for near in _NEAR * np.array([2, 3, 3, 2, 2, 1.5, 1, 1]):
            votes, ellipse = np.maximum(sign * edges.votes(conic, near), 0), as_ellipse(conic)
            if np.count_nonzero(votes) < 8:
                break
            own, stiffness = edges[votes > 0], 2 * (ellipse.radius if ellipse else 100) * _NEAR / _OBLATE
            conic = conics(own.places, own.normals, votes[votes > 0] / votes.max(), np.array(stiffness**2), 1)
        along = sign * edges.votes(conic, 2 * _NEAR) > 0
        if along.any() and (ellipse := as_ellipse(conic)):
            yield Limb(ellipse, bool(sign < 0), edges.places[along])
        # The next guess should be of something else.
        taken |= voters.votes(conic, 2 * _NEAR) != 0
        scores[taken[:_GUESSES]] = scores[leader] = 0
