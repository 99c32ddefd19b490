"""The most probable PSF for the sectors, by damped steps between which the scene's scatter is measured."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.limb.likelihood import Layout, Likelihood
from deconv.limb.mixture import Family
from deconv.limb.scene import Scatter, Scene
from deconv.limb.sectors import Sectors

_SHEAR = 0.06
"""The standard deviation of each shear."""
_SHIFT, _SHIFT_AMONG = 0.5, 0.3
"""In widths: the same for the true edge about the ellipse, and among its sectors."""
_STRIDE, _LOCAL_STRIDE = 2.0, 0.3
"""The longest step in a number of the PSF, and in a sector's shift or power."""
_FEWEST, _MOST, _SETTLED = 6, 20, 0.3
"""Steps, and the gain in log probability at which they end."""
_TRIES = 5


@dataclass(frozen=True)
class Solution:
    """What the sectors say."""

    numbers: Array
    """Of the PSF in its family."""
    covariance: Array
    """Of those numbers."""
    shear: complex
    sky: float
    sky_error: float
    shifts: Array
    """Of the edge in each sector, in widths."""
    powers: Array


@dataclass(frozen=True)
class _State:
    x: Array
    scatter: Scatter
    covariance: Array
    kept: float = 1.0
    """The share of a level sky that is left when the halo is taken out."""


def fit_psf(sectors: Sectors, family: Family, scene: Scene, zero: float | None) -> Solution:
    """`zero` is the value of a pixel that holds nothing, if the sky is unknown."""
    likelihood = Likelihood(sectors, family, scene)
    layout, mean = likelihood.layout, np.zeros(likelihood.layout.size)
    mean[layout.shear] = family.shear.real, family.shear.imag
    mean[layout.powers] = scene.usual_power
    found = _descend(likelihood, mean, _State(mean, scene.first_scatter(), np.zeros(0)), _FEWEST)
    sky = scene.zero + float(found.x[layout.sky] / found.kept)
    error = math.sqrt(found.covariance[layout.sky, layout.sky]) / found.kept
    # A far wing looks like a sky. As many frames have had their sky taken off as have not, so none at all is
    # the more probable where its misfit is less than the Occam factor of a free one.
    if zero is not None and 0 < (sky - zero) / error < math.sqrt(2 * math.log1p(scene.sky_sigma / error)):
        pull = found.covariance[layout.sky] * (zero - sky) / (found.kept * error**2)
        start = np.where(np.arange(layout.size) == layout.sky, 0, found.x + pull)
        likelihood = Likelihood(sectors, family, scene.with_sky(zero))
        found, sky, error = _descend(likelihood, mean, replace(found, x=start), 1), zero, 0.0
    return Solution(
        found.x[layout.psf],
        found.covariance[layout.psf, layout.psf],
        complex(*found.x[layout.shear]),
        sky,
        error,
        found.x[layout.shifts],
        found.x[layout.powers],
    )


def _descend(likelihood: Likelihood, mean: Array, start: _State, fewest: int) -> _State:
    """Levenberg and Marquardt's steps, under a prior of this `mean`."""
    layout, scene, x, scatter, damping = likelihood.layout, likelihood.scene, start.x, start.scatter, 1.0
    for turn in range(_MOST):
        local, precision = likelihood.quadratic(x, scatter), _precision(layout, scene, scatter)
        curvature, pull = local.curvature + precision, precision @ (x - mean)
        for _ in range(_TRIES):
            step = -np.linalg.solve(curvature + damping * precision, local.gradient + pull)
            sizes = np.abs(step)
            step /= max(1, sizes[layout.psf].max() / _STRIDE, sizes[layout.shared :].max() / _LOCAL_STRIDE)
            cost, residuals = likelihood.cost(x + step, scatter)
            gain = local.cost - cost - step @ (pull + precision @ step / 2)
            if gain > 0:
                break
            damping = 5 * damping + 1
        else:
            step, gain, residuals = 0 * step, 0.0, likelihood.cost(x, scatter)[1]
        x, damping = x + step, damping / 3
        if turn >= fewest and gain < _SETTLED:
            break
        scatter = scene.rescaled(scatter, residuals, x[layout.powers])
    return _State(x, scatter, np.linalg.inv(curvature), local.kept)


def _precision(layout: Layout, scene: Scene, scatter: Scatter) -> Array:
    """Of the prior."""
    precision = np.eye(layout.size)
    precision[layout.shear, layout.shear] /= _SHEAR**2
    precision[layout.sky, layout.sky] /= scene.sky_sigma**2
    shifts = _SHIFT_AMONG**2 * np.eye(len(scatter.power)) + _SHIFT**2
    precision[layout.shifts, layout.shifts] = np.linalg.inv(shifts)
    precision[layout.powers, layout.powers] = np.linalg.inv(np.diag(scatter.power**2) + scene.power_sigma**2)
    return precision
