"""A frame's transparency from its steady stars, and its errors from how far they scatter about that."""

import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask, Shape
from deconv.lightcurves.trends import fit_trend, neg_log_prior

FLOOR = 0.002
"""The share of its flux by which a bright star is expected to scatter, until the frames have shown it."""
_CLEAR = 5.0
"""The signal-to-noise ratio from which a star is compared."""
_LEAK, _LEAST_LEAK = 0.3, 0.008
"""The usual share of the other light under a star that its flux is off by: over the misfit of the PSF, and
for the wings of a PSF that shows none."""
_PRIOR_SIGMAS = np.array([0.1, 0.5, 0.7])
"""How much the logs of the three parts of `Scatter` differ from frame to frame."""
_STEPS = np.linspace(-4, 4, 17)
"""In those units: the changes that are tried."""
_JUDGED = 1500


@dataclass(frozen=True)
class Scatter:
    """error^2 = (excess x noise)^2 + (floor x flux)^2 + (leak x the other light under the star)^2."""

    excess: float = 1.0
    floor: float = FLOOR
    leak: float = 0.01

    def variances(self, noises: Array, fluxes: Array, others: Array) -> Array:
        return np.asarray(
            (self.excess * noises) ** 2 + (self.floor * fluxes) ** 2 + (self.leak * others) ** 2
        )


@dataclass(frozen=True)
class Transparency:
    """A frame's fluxes over the scene's."""

    mean: float
    """In the middle of the stars."""
    each: Array
    """At each star, by the other stars alone."""
    variances: Array


def transparency_of(
    places: Array, shape: Shape, ratios: Array, variances: Array, usable: Mask, guess: float
) -> Transparency | None:
    """From the `ratios` of stars at (n, 2) places of a frame, which are about `guess`. Cloud and vignetting
    may tilt or bend it. None if fewer than two stars can be compared.
    """
    usable = usable & (variances < (guess / _CLEAR) ** 2)
    if np.count_nonzero(usable) < 2:
        return None
    y, x = ((places - places[usable].mean(axis=0)) / max(shape)).T
    terms = np.column_stack([np.ones(len(y)), y, x, y * y, x * x, x * y])
    trend = fit_trend(terms[usable], ratios[usable], variances[usable], (1, 3, 6))
    each, errors = trend.at(terms), trend.variances(terms)
    mean = float(np.average(each[usable], weights=trend.weights))
    leverage = np.minimum(errors[usable] * trend.weights, 1 - 1e-9)
    each[usable] = (each[usable] - leverage * ratios[usable]) / (1 - leverage)
    errors[usable] /= 1 - leverage
    return Transparency(mean, np.clip(each, mean / 3, 3 * mean), errors) if mean > 0 else None


def scatter_of(stars: Array, floor: float, misfit: float) -> Scatter:
    """The most probable, where frames usually have this `floor`. The rows of `stars` are how far each lies
    from its usual flux, the variance of that which is known to have other causes, its noise, that flux, and
    the other light under it.
    """
    gaps, known, noises, fluxes, others = stars
    some = np.argsort(-fluxes, kind="stable")
    some = np.concatenate([some[: _JUDGED // 2], some[_JUDGED // 2 :: math.ceil(len(some) / _JUDGED + 1e-9)]])
    parts, usual = (
        np.square([noises[some], fluxes[some], others[some]]),
        np.array([1, floor, math.hypot(_LEAK * misfit, _LEAST_LEAK)]),
    )
    logs = np.zeros(3)
    for part in [1, 2, 0] * 2:
        trials = np.tile(logs, (len(_STEPS), 1))
        trials[:, part] += _STEPS * _PRIOR_SIGMAS[part]
        variances = (usual * np.exp(trials)) ** 2 @ parts + known[some]
        # A normal distribution's sigma is 1.2 times the scale of the Student's distribution that fits it
        # best.
        costs = np.sum(np.log(variances) / 2 + neg_log_prior(1.44 * gaps[some] ** 2 / variances), axis=1)
        logs = trials[np.argmin(costs + neg_log_prior((trials[:, part] / _PRIOR_SIGMAS[part]) ** 2))]
    return Scatter(*(usual * np.exp(logs)).tolist())
