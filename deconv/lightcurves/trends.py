"""A smooth trend through the stars of a frame, with no more terms than they ask for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.filters import median

_TAILS = 4.0
"""The degrees of freedom of Student's distribution, by which a star that strays loses its weight."""
_PRICE = 4.0
"""The log of the odds that each further term must gain."""
_STARS_A_TERM = 3
_ROUNDS, _SETTLED = 8, 0.005


@dataclass(frozen=True)
class Trend:
    amounts: Array
    """Of the first terms."""
    covariance: Array
    weights: Array
    """Of each star, in the end."""

    def at(self, terms: Array) -> Array:
        return np.asarray(terms[:, : len(self.amounts)] @ self.amounts)

    def variances(self, terms: Array) -> Array:
        used = terms[:, : len(self.amounts)]
        return np.asarray(np.sum((used @ self.covariance) * used.conj(), axis=1).real)


def neg_log_prior(squares: Array) -> Array:
    """Minus the log of Student's density, at these squared pulls."""
    return np.asarray((_TAILS + 1) / 2 * np.log1p(squares / _TAILS))


def fit_trend(terms: Array, values: Array, variances: Array, counts: Sequence[int]) -> Trend:
    """The best fit with the first so many columns of `terms`, for one of the `counts`. The first column is
    constant. All may be complex.
    """
    order = np.argsort(values.real, kind="stable")
    shares = np.cumsum(1 / variances[order])
    left, best, lowest = values - values[order[np.searchsorted(shares, shares[-1] / 2)]], None, math.inf
    for count in counts:
        if best is not None and len(values) < _STARS_A_TERM * (count - 1):
            break
        used, weights = terms[:, :count], 0 * variances
        for turn in range(_ROUNDS):
            squares, before = np.abs(left) ** 2 / variances, weights
            # While the fit is far off, no star is stray.
            scale = max(float(median(squares)), 1.0) if turn or best is None else math.inf
            weights = 1 / (variances * np.maximum((_TAILS + squares / scale) / (_TAILS + 4), 1))
            weighted = used.conj().T * weights
            normal = weighted @ used
            covariance = np.linalg.inv(normal + 1e-13 * np.diag(normal.diagonal() + 1e-6 * normal[0, 0]))
            amounts = covariance @ (weighted @ values)
            left = values - used @ amounts
            if np.abs(weights - before).sum() < _SETTLED * weights.sum():
                break
        cost = float(neg_log_prior(np.abs(left) ** 2 / variances).sum()) + _PRICE * count
        if cost < lowest:
            best, lowest = Trend(amounts, covariance, weights), cost
    assert best is not None
    return best
