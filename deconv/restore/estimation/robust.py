"""Statistics that missing pixels and outliers do not move."""

import numpy as np

from deconv.arrays import Array

_MAD = 1.4826
"""Standard deviation of a Gaussian over its median absolute deviation."""


def quantiles(values: Array, *shares: float) -> list[Array]:
    """Along the last axis, without the NaNs; NaN where there is nothing else. Far faster than NumPy's."""
    ordered = np.sort(values, axis=-1)
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0)
    return [
        np.take_along_axis(ordered, np.rint(share * last).astype(np.intp), -1)[..., 0] for share in shares
    ]


def median(values: Array) -> Array:
    """Along the last axis, without the NaNs."""
    return quantiles(values, 0.5)[0]


def deviation(values: Array) -> Array:
    """A standard deviation along the last axis. Whole numbers that mostly agree do not make it zero."""
    half, most = quantiles(np.abs(values - median(values)[..., None]), 0.5, 0.9)
    return np.asarray(np.where(half > 0, _MAD * half, most / 1.645))
