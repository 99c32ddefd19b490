"""The spectrum of the aberrations as the data have it, and the halo of the part that they cannot resolve.

The prior on a wavefront is von Karman's, with the Zernike terms of each radial order scaled to a strength of
their own. Turbulence gives every order the strength (D / r0)^(5/3); polished optics give the high ones none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from deconv.arrays import Array
from deconv.diversity.modes import PhaseModes
from deconv.optics.turbulence import von_karman

_CYCLES = 0.387
"""Order n ends at n + 1 times this many cycles per diameter: there von Karman's tail has Noll's variance."""
_DRIFT = -0.1
"""The change of log strength from one order to the next where the data say nothing. It is negative, since
too little halo leaves the object soft and too much invents contrast."""
_SMOOTH = 0.25
_RISING = 10.0
"""What a rise from one order to the next costs besides. Errors of the model look like fine aberrations."""
_RANGE = (1e-3, 1e4)
_LACKING = 1 / 3
"""The share of the modes' posterior variance that their fit lacks. It is below 1 because they also stand
in for finer modes, whose light must not count twice; the value is from simulations."""
_STEADY = 4
"""From this order on, turbulence is as the modes have it; below, it is stronger."""


def at_frequency(levels: Array, frequency: Array) -> Array:
    """Positive values for each radial order, at these cycles per diameter."""
    middles = _CYCLES * (np.arange(levels.size) + 1.5)
    return np.asarray(np.exp(np.interp(frequency, middles, np.log(levels))))


def by_order(values: Array, modes: PhaseModes) -> Array:
    """The mean of a value for each mode over each radial order."""
    return np.asarray(np.bincount(modes.orders, values)[1:] / np.bincount(modes.orders)[1:])


def variances(modes: PhaseModes, strengths: Array) -> Array:
    """The prior variance of the weights of each radial order."""
    root = (modes.from_terms * strengths[modes.orders - 1] ** 0.5) @ modes.to_terms
    return by_order((root**2).sum(axis=1), modes)


@dataclass(frozen=True)
class Halo:
    """Ripples that the fitted wavefronts lack. They scatter light, and so lower every transfer function."""

    levels: Array
    """Their power over that of turbulence with r0 = D, for each radial order and then for all beyond."""
    outer_scale: float

    def __call__(self, radius: Array) -> Array:
        """exp(-D / 2), where D is their structure function, at shares of the diffraction limit."""
        lags = np.linspace(0, 1, 129)
        frequency = np.geomspace(2 * _CYCLES, 100, 600)
        power = 2 * np.pi * frequency * von_karman(frequency, 1.0, self.outer_scale) * np.gradient(frequency)
        power *= self.levels.take((frequency / _CYCLES).astype(int) - 1, mode="clip")
        structure = (1 - special.j0(2 * np.pi * np.outer(lags, frequency))) @ power
        return np.asarray(np.exp(-np.interp(radius, lags, structure)))

    @property
    def share(self) -> float:
        """Of the light."""
        return 1 - float(self(np.array(0.3)))


def halos(modes: PhaseModes, strengths: Array, mode_variances: Array) -> tuple[Halo, Halo]:
    """The halo to take, and the largest that would fit, given the posterior variance of each mode.

    A halo that all images share looks just like an object of less contrast, so it can only be inferred from
    the spectrum. The one to take lets no strength rise above that of a lower order. The largest continues
    the last order that the data measure as turbulence would.
    """
    falling = np.append(strengths[: _STEADY - 1], np.minimum.accumulate(strengths[_STEADY - 1 :]))
    posterior = by_order(mode_variances, modes)
    lacking = _LACKING * np.minimum(variances(modes, falling), posterior)
    # An order is measured if the data could show the strength of the one before.
    curvature = 1 / posterior - 1 / variances(modes, strengths)
    unseen = np.flatnonzero(curvature[2:] * falling[1:-1] < 1) + 2
    last = unseen[0] - 1 if unseen.size else falling.size - 1
    most = np.append(posterior[: last + 1], 1 / (np.maximum(curvature[last + 1 :], 0) + 1 / falling[last]))
    scale = modes.prior.outer_scale
    return Halo(np.append(lacking, falling[-1]), scale), Halo(np.append(most, falling[last]), scale)


def stiffness(modes: PhaseModes, strengths: Array) -> Array:
    """The inverse covariance of the modes' weights."""
    root = (modes.from_terms * strengths[modes.orders - 1] ** -0.5) @ modes.to_terms
    return np.asarray(root.T @ root)


def likeliest_strengths(
    modes: PhaseModes, means: Array, covariances: Sequence[Array], before: Array
) -> Array:
    """From each frame's posterior under the strengths `before`, with the wavefronts integrated out.

    Neighbouring orders are taken to be alike, with a penalty that is linear for large steps and so allows a
    cliff. The tilts keep their strength: they are only what alignment left.
    """
    old = stiffness(modes, before)
    precisions = [_inverse(covariance)[0] for covariance in covariances]
    pulls = [precision @ mean for precision, mean in zip(precisions, means, strict=True)]
    counts = len(means) * np.bincount(modes.orders)[1:]
    coupling = modes.from_terms.T @ modes.from_terms

    def cost(logs: Array) -> tuple[float, Array]:
        strengths = np.append(before[0], np.exp(logs))
        change = stiffness(modes, strengths) - old
        value, moments = float(counts @ np.log(strengths)) / 2, np.zeros_like(old)
        for precision, pull in zip(precisions, pulls, strict=True):
            covariance, log_determinant = _inverse(precision + change)
            mean = covariance @ pull
            value += (log_determinant - mean @ pull) / 2
            moments += covariance + np.outer(mean, mean)
        scaled = modes.to_terms * strengths[modes.orders - 1, None] ** -0.5
        seen = np.bincount(modes.orders, (coupling * (scaled @ moments @ scaled.T)).sum(axis=1))[1:]
        steps = (np.diff(logs) - _DRIFT) / _SMOOTH
        bends, rises = np.sqrt(1 + steps**2), _RISING * np.maximum(np.diff(logs), 0) / _SMOOTH
        turns = (steps / bends + _RISING * rises / np.sqrt(1 + rises**2)) / _SMOOTH
        penalty = bends.sum() + np.sqrt(1 + rises**2).sum()
        return value + penalty, (counts - seen)[1:] / 2 - np.diff(turns, prepend=0, append=0)

    # In terms of the first value and the steps, the orders that the data cannot see move together.
    sums = np.tril(np.ones((before.size - 1,) * 2)) * _SMOOTH
    start, bounds = np.log(before[1:]), np.log(_RANGE)
    first = cost(start)[0]

    def by_steps(steps: Array) -> tuple[float, Array]:
        logs = start + sums @ steps
        value, slope = cost(np.clip(logs, *bounds))
        return value - first + 1e3, (slope * (logs == np.clip(logs, *bounds))) @ sums

    options = {"maxfun": 12, "ftol": 1e-4}
    found = optimize.minimize(by_steps, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return np.append(before[0], np.exp(np.clip(start + sums @ found.x, *bounds)))


def _inverse(matrix: Array) -> tuple[Array, float]:
    """Of a matrix that is positive definite but for rounding, and its log determinant."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
        values = np.maximum(np.abs(values), 1e-9 * values[-1])
        return (vectors / values) @ vectors.T, float(np.log(values).sum())
    root = linalg.lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root, 2 * float(np.log(factor.diagonal()).sum())
