"""What each source is, by its own shape and by what the sources round it and of its brightness are.

Shapes are a mixture of stars, of extended sources of a few sizes, and of defects. The share of each class is
fitted to the frame by expectation and maximisation, as a smooth function of the place and the flux. So the
faint sources, whose shapes say little, take after the brighter ones near them.
"""

import math

import numpy as np

from deconv.arrays import Array
from deconv.points.sources import MEASURED, columns, concatenated, is_certain, places_of, point_flux, shear_of
from deconv.psf.locus import class_likelihoods

LISTED, WHOLE = 0.15, 0.5
"""The probabilities of being a star from which a source is a point, and from which all its light is."""
STAR, DEFECT = 0, -1
"""The places of two classes. Those between them are extended."""
_LOG_SIZES = np.array([0.0, 0.08, 0.17, 0.33, 0.65, -0.45])
"""The mean log size of each class."""
_OTHERS = np.array([0.0, 0.12, 0.27, 0.33, 0.27, 0.01])
"""How common each class is among sources that are not stars, before any is seen."""
_BLENDS = np.array([0.0, 0.55, 0.35, 0.1, 0.0, 0.0])
"""What a star looks like with a companion that is not yet listed."""
_CROWD_OF_STARS = 0.9
"""The share of its sources that are surely stars."""
_REACH, _FLUX_REACH = 20.0, 0.7
"""Over how many widths of the PSF, and how far in the log of the flux, the shares stay alike."""
_PRIOR_COUNT, _FIELD_COUNT = 1.5, 8.0
"""As how many sources the usual shares count in the field's, and the field's in those of a place."""
_TURNS, _SETTLED = 12, 0.008


def classify(
    sources: Array, width: float, tolerance: float, star_share: float, blended: Array, in_crowd: Array
) -> tuple[Array, Array]:
    """(n, classes): the probability of each, and what it was before the source's own shape was seen.

    A star's log size may be off by `tolerance`. `star_share` is the share of stars that is expected, and
    `blended` the chance that each, as a star, has a companion that is not listed. Where a source is
    probably `in_crowd`, the lumps round it are stars, and so it is the likelier to be one.
    """
    errors = sources["size_err"], sources["shear_err"]
    # A wider source could lie in more places and give the same peak.
    room = np.exp(2 * _LOG_SIZES)
    likelihoods = room * class_likelihoods(columns(sources, MEASURED), *errors, _LOG_SIZES, tolerance)
    # One companion draws a star out along one axis. It takes a second to make it wider all round.
    shaped = blended + (1 - blended) * pair_likeness(sources, tolerance)
    likelihoods[:, STAR] += blended * (shaped * (likelihoods @ _BLENDS) - likelihoods[:, STAR])
    likelihoods[:, STAR] /= 1 - _CROWD_OF_STARS * in_crowd
    likelihoods[sources["on_ridge"]] = _OTHERS > 0.1
    likelihoods[is_certain(sources)] = np.arange(_LOG_SIZES.size) == STAR
    usual = (1 - star_share) * _OTHERS + star_share * (np.arange(_OTHERS.size) == STAR)
    fluxes = np.log(np.abs(point_flux(sources))) / _FLUX_REACH
    places = places_of(sources) / (_REACH * width)
    (levels, by_flux), (rows, by_y), (across, by_x) = (_binned(values) for values in (fluxes, *places.T))
    # With the classes first, every product below is one of large matrices.
    likelihoods = np.ascontiguousarray(_normalised(likelihoods.T) + 1e-20, np.float32)
    usual, shape = usual[:, None].astype(np.float32), (len(by_flux), len(by_y), len(by_x))
    bins = np.ravel_multi_index((levels, rows, across), shape)
    # The user's points are no sample of what the rest are.
    priors, is_counted = np.broadcast_to(usual, likelihoods.shape), sources["known"] < 0
    for _ in range(_TURNS):
        posteriors = _normalised(priors * likelihoods) * is_counted
        counts = np.array([np.bincount(bins, each, math.prod(shape)) for each in posteriors], np.float32)
        counts = by_flux @ counts.reshape(len(usual), shape[0], -1)
        # No source vouches for itself.
        field = _normalised(counts.sum(axis=2).take(levels, 1) - posteriors + _PRIOR_COUNT * usual)
        near = by_y @ (counts.reshape(-1, shape[2]) @ by_x).reshape(-1, *shape[1:])
        others = np.maximum(near.reshape(len(usual), -1).take(bins, 1) - posteriors, 0)
        priors, before = _normalised(others + _FIELD_COUNT * field), priors
        if np.abs(priors - before).max() < _SETTLED:
            break
    return _normalised(priors * likelihoods).T, priors.T


def pair_likeness(sources: Array, tolerance: float) -> Array:
    """From 0 to 1: how nearly each is as narrow as the PSF along its shorter axis."""
    shear = shear_of(sources)
    variance = sources["size_err"] ** 2 + sources["shear_err"] ** 2 + tolerance**2 + (0.15 * shear) ** 2
    return np.asarray(np.exp(-0.5 * np.maximum(sources["log_size"] - shear, 0) ** 2 / variance))


def as_drawn(points: Array) -> Array:
    """With the share of each one's flux that the image has as a point. The rest stays extended light, so the
    image changes smoothly with the odds.
    """
    points = concatenated(points)
    points["flux"] *= np.clip((points["p_star"] - LISTED) / (WHOLE - LISTED), 0, 1)
    return points


def _binned(values: Array) -> tuple[Array, Array]:
    """The bin of each value, and how much each bin counts in each other."""
    bins = np.floor(2 * values).astype(int)
    bins -= bins.min()
    steps = np.arange(bins.max() + 1) / 2
    shares = np.exp(-0.5 * (steps[:, None] - steps) ** 2)
    return bins, (shares * (shares > 1e-6)).astype(np.float32)  # Products that underflow are slow.


def _normalised(values: Array) -> Array:
    return np.asarray(values / values.sum(axis=0))
