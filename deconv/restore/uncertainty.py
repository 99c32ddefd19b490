"""How far the result may be from the truth.

The scatter of a smoothed result is far less than its error, most of which is detail that the data do not show.
So the error of the extended light is the width of its posterior, with the weights of the data and of the prior
taken as constant round each pixel. The points add the errors of their fluxes and places.
"""

import math

import numpy as np
from scipy import ndimage

from deconv.arrays import Array, Mask
from deconv.model.priors import PRIORS
from deconv.model.priors.hessian import Hessian
from deconv.points.drawing import deposit, through_beam
from deconv.restore.problem import Problem, Recipe
from deconv.restore.render import beam_taps, fine_places

E = [2.0, 1.0]
_RATIOS = np.geomspace(1e-7, 1e7, 43)
"""Of the prior's weight over the data's, at which the posterior's width is tabulated."""


def errors(
    problem: Problem, recipe: Recipe, extended: Array, points: Array, resolution: float | None
) -> Array:
    """One standard error of each output pixel, in the units of a `Frame`."""
    factor, frame = problem.upsample, problem.grid.frame
    beam = resolution and factor * resolution
    precisions = [
        v.frame.good / v.frame.variance_at(p)
        for v, p in zip(problem.views, problem.predict(extended), strict=True)
    ]
    weights = [
        view.gathered(p / view.frame.redundancy) for view, p in zip(problem.views, precisions, strict=True)
    ]
    data = np.maximum(np.sum(weights, axis=0), 1e-12)
    kind = PRIORS[recipe.prior]
    prior = kind(recipe.delta) if kind.multilevel else Hessian(1.0)
    # The object is as rough at a pixel as it has been found to be near it.
    roughness = 1 / prior.curvature(np.ascontiguousarray(extended), extended.ndim)
    smoothing = [0.0] * (extended.ndim - 2) + [E[1] * factor] * 2
    ratio = E[0] / factor**0 / (ndimage.gaussian_filter(roughness, smoothing) * data)[frame]
    table = _variances(problem, [float(weight.mean()) for weight in weights], beam)
    variance = np.exp(np.interp(np.log(ratio), np.log(_RATIOS), np.log(table))) / data[frame]
    if points.size:
        variance += _of_points(points, variance.shape, factor, beam)
    return np.asarray(np.sqrt(variance), problem.dtype)


def unconstrained(problem: Problem) -> Mask:
    """The output pixels of whose light, where it falls thickest, the good pixels hold less than half."""
    shares = np.zeros(problem.grid.shape, problem.dtype)
    for view in problem.views:
        core = view.with_squared_psf()
        everything = core.gathered(np.ones_like(view.frame.good))
        shares += core.gathered(view.frame.good) / np.maximum(everything, 0.2 * everything.max())
    return np.asarray(shares[problem.grid.frame] < 0.5)


def _variances(problem: Problem, shares: list[float], beam: float | None) -> Array:
    """For each ratio, the mean over frequencies of beam^2 / (transfer^2 + ratio stiffness)."""
    shape = problem.grid.shape
    steps = [max(1, n // (96 if len(shape) == 2 else 24)) for n in shape]
    some = tuple(slice(step // 2, None, step) for step in steps)
    frequencies = [np.fft.fftfreq(n) for n in shape[:-1]] + [np.fft.rfftfreq(shape[-1])]
    angles = np.meshgrid(
        *(2 * math.pi * k[part] for k, part in zip(frequencies, some, strict=True)), indexing="ij"
    )
    transfers = [term.transfer() for term in problem.terms]
    power = sum(
        share * np.abs(t[some] / t.flat[0]) ** 2 for share, t in zip(shares, transfers, strict=True)
    ) / (sum(shares) or 1)
    bend, shown = sum(2 - 2 * np.cos(angle) for angle in angles), np.ones(angles[0].shape)
    if beam:
        taps = beam_taps(beam)
        for angle in angles[-2:]:
            shown *= (np.cos(angle[..., None] * (np.arange(taps.size) - taps.size // 2)) @ taps) ** 2
    return np.array(
        [np.mean(shown / (power + ratio * (bend**2 + Hessian.slope * bend) + 1e-12)) for ratio in _RATIOS]
    )


def _of_points(points: Array, shape: tuple[int, ...], factor: int, beam: float | None) -> Array:
    """Points are drawn in interleaved sets, far enough apart within each that their errors add in squares."""
    places, fluxes = fine_places(points, factor), points["flux"] * factor**2
    variance, order = np.zeros(shape), np.argsort(places[:, 0] + 0.618 * places[:, 1], kind="stable")

    def draw(at: Array, amounts: Array) -> Array:
        return through_beam(at, amounts, shape, beam) if beam else deposit(at, amounts, shape)

    for some in (order[k::3] for k in range(3)):
        variance += draw(places[some], points["flux_err"][some] * factor**2) ** 2
        for axis, name in enumerate(("y_err", "x_err")):
            step = factor * points[name][some, None] * np.eye(2)[axis]
            variance += (
                draw(places[some] + step, fluxes[some] / 2) - draw(places[some] - step, fluxes[some] / 2)
            ) ** 2
    return variance
