"""The most probable PSF for the sectors, by damped steps between which the scene's scatter is measured."""

from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.limb.likelihood import Layout, Likelihood
from deconv.limb.mixture import Family, P
from deconv.limb.scene import Scatter, Scene
from deconv.limb.sectors import Sectors

_SHEAR = 0.06
"""The standard deviation of each shear."""
_SHIFT, _SHIFT_AMONG = 0.5, 0.3
"""In widths: the same for the true edge about the ellipse, and among its sectors."""
_STRIDE, _LOCAL_STRIDE = 2.0, 0.3
"""The longest step in a number of the PSF, and in a sector's shift or power."""
_FEWEST, _MOST, _SETTLED = 6, int(P('IT',20)), P('TOL',0.3)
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
    scatter: Scatter
    it: int
    cost: float


def fit_psf(sectors: Sectors, family: Family, scene: Scene) -> Solution:
    likelihood, scatter = Likelihood(sectors, family, scene), scene.first_scatter()
    layout, damping = likelihood.layout, 1.0
    mean = np.zeros(layout.size)
    mean[layout.shear] = family.shear.real, family.shear.imag
    mean[layout.powers] = scene.usual_power
    x = mean.copy()
    for turn in range(_MOST):
        local, precision = likelihood.quadratic(x, scatter), _precision(layout, scene, scatter)
        curvature, pull = local.curvature + precision, precision @ (x - mean)
        for _ in range(_TRIES):
            step = -np.linalg.solve(curvature + damping * precision, local.gradient + pull)
            longest = np.abs(step[layout.psf]).max() / _STRIDE, np.abs(step[layout.shared :]).max() / _LOCAL_STRIDE
            step /= max(1, *longest)
            cost, residuals = likelihood.cost(x + step, scatter)
            gain = local.cost - cost - step @ (pull + precision @ step / 2)
            if gain > 0:
                break
            damping = 5 * damping + 1
        else:
            step, gain, residuals = 0 * step, 0.0, likelihood.cost(x, scatter)[1]
        if P('V',0): print(turn, round(local.cost,1), round(gain,2), round(damping,2), np.median(scatter.texture,axis=0).round(3), np.median(x[layout.powers]).round(3), x[layout.sky].round(2), round(scatter.uneven,3))
        x, damping = x + step, damping / 3
        if turn >= _FEWEST and gain < _SETTLED:
            break
        scatter = scene.rescaled(scatter, residuals, x[layout.powers])
    covariance = np.linalg.inv(curvature)
    return Solution(
        x[layout.psf],
        covariance[layout.psf, layout.psf],
        complex(*x[layout.shear]),
        scene.zero + float(x[layout.sky] / local.kept),
        float(np.sqrt(covariance[layout.sky, layout.sky]) / local.kept),
        x[layout.shifts],
        x[layout.powers],
        scatter, turn, local.cost
    )


def _precision(layout: Layout, scene: Scene, scatter: Scatter) -> Array:
    """Of the prior."""
    precision = np.eye(layout.size)
    precision[layout.shear, layout.shear] /= _SHEAR**2
    precision[layout.sky, layout.sky] /= scene.sky_doubt**2
    shifts = _SHIFT_AMONG**2 * np.eye(len(scatter.power)) + _SHIFT**2
    precision[layout.shifts, layout.shifts] = np.linalg.inv(shifts)
    precision[layout.powers, layout.powers] = np.linalg.inv(np.diag(scatter.power**2) + scene.power_doubt**2)
    return precision
