"""How far the result may be from the truth.

The scatter of a smoothed result is far less than its error, most of which is detail that the data do not
show. So the error of the extended light is the width of its posterior, with the weights of the data and of
the prior taken as constant round each pixel. The points add the errors of their fluxes, places and kinds.
"""

import math

import numpy as np
import scipy

from deconv.arrays import Array, Mask
from deconv.model.grain import FWHM_PER_SIGMA
from deconv.model.priors import PRIORS
from deconv.model.priors.hessian import Hessian
from deconv.points.drawing import deposit, through_beam
from deconv.psf.detail import core_width
from deconv.restore.fit.problem import Hyperparameters, Problem
from deconv.restore.fit.render import beam_taps, fine_places
from deconv.restore.resolved import DEFAULT_PRIORS

_FIRMNESS = 0.95
"""Of the prior, against alpha^1.5. Both were set on the benchmarks' tuning scenes, to cover 70% of pixels."""
_CHANCE = 2.0
"""The square of a matched filter's signal-to-noise ratio up to which it hints at nothing."""
_USUAL_ALPHA, _ALPHAS = 0.7, (0.2, 3.0)
"""The errors were calibrated over this range. An alpha beyond it is no belief about the object."""
_HALO = 0.7
"""The FWHM, over the PSF's, of a galaxy that may pass for a point."""
_SKY_RATIO = 1e4
_RATIOS = np.geomspace(1e-7, 1e7, 43)
"""Of the prior's weight over the data's, at which the posterior's width is tabulated."""


def errors(
    problem: Problem,
    hyper: Hyperparameters,
    extended: Array,
    points: Array,
    resolution: float | None,
    is_sky: bool,
) -> Array:
    """One standard error of each output pixel, in the units of a `WeightedFrame`. `is_sky` says that the
    extended light is known to be smooth.
    """
    factor, frame = problem.upsample, problem.grid.frame
    beam = resolution and factor * resolution
    weights, (pull, information) = [], np.zeros((2, *extended[frame].shape), problem.dtype)
    for view, prediction in zip(problem.views, problem.predict(extended), strict=True):
        precision = view.frame.good / (view.frame.redundancy * view.frame.variance_at(prediction))
        weights.append(np.maximum(view.gathered(precision)[frame], 1e-12))
        pull += view.gathered(precision * (view.frame.signal - prediction))[frame]
        information += weights[-1] * np.sum(np.square(view.frame.psf.mean)) / factor**2
    data = np.sum(weights, axis=0)
    ratio = np.full(data.shape, _SKY_RATIO) if is_sky else _stiffness(hyper, extended)[frame] / data
    table = _variances(problem, [float(weight.mean()) for weight in weights], beam)
    variance = np.exp(np.interp(np.log(ratio), np.log(_RATIOS), np.log(table))) / data
    # A source that the residuals hint at may lie anywhere under the PSF.
    hinted = np.maximum(np.square(pull) / information - _CHANCE, 0) / data
    variance += hinted * (np.sum(np.square(beam_taps(beam))) ** 2 if beam else 1 / factor**2)
    if points.size:
        width = factor * core_width(problem.frames[0].psf.mean)
        variance += _of_points(points, variance.shape, factor, beam, width)
    return np.asarray(np.sqrt(variance), problem.dtype)


def _stiffness(hyper: Hyperparameters, extended: Array) -> Array:
    """The weight of the object's curvature, if it is as rough at each pixel as it was found to be near it.

    Other priors than the default say nothing of that, so their results are judged by the default's.
    """
    kind, factor = PRIORS[hyper.prior], hyper.upsample
    prior, alpha = (
        (kind(hyper.delta), hyper.alpha) if hyper.prior in DEFAULT_PRIORS else (Hessian(1.0), _USUAL_ALPHA)
    )
    roughness = 1 / prior.curvature(np.ascontiguousarray(extended), extended.ndim)
    roughness = scipy.ndimage.gaussian_filter(roughness, factor, axes=(-2, -1))
    return np.asarray(_FIRMNESS * np.clip(alpha, *_ALPHAS) ** 1.5 / (math.sqrt(factor) * roughness))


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


def _of_points(points: Array, shape: tuple[int, ...], factor: int, beam: float | None, width: float) -> Array:
    """Points are drawn in interleaved sets, far enough apart within each that their errors add in squares."""
    places, fluxes = fine_places(points, factor), points["flux"] * factor**2
    variance, order = np.zeros(shape), np.argsort(places[:, 0] + 0.618 * places[:, 1], kind="stable")

    def draw(at: Array, amounts: Array) -> Array:
        return through_beam(at, amounts, shape, beam) if beam else deposit(at, amounts, shape)

    # A faint point may be a small galaxy. It then has a halo, with about as much light again.
    growth = np.expm1(2 * np.hypot(np.maximum(points["log_size"], 0), np.minimum(points["size_err"], 1)))
    halos = 2 * fluxes * np.minimum(growth / _HALO**2, 1) * np.sqrt(1 - points["p_star"])
    for some in (order[k::3] for k in range(3)):
        cores = draw(places[some], halos[some])
        variance += (cores - scipy.ndimage.gaussian_filter(cores, _HALO * width / FWHM_PER_SIGMA)) ** 2
        variance += draw(places[some], points["flux_err"][some] * factor**2) ** 2
        for axis, name in enumerate(("y_err", "x_err")):
            step = factor * points[name][some, None] * np.eye(2)[axis]
            variance += (
                draw(places[some] + step, fluxes[some] / 2) - draw(places[some] - step, fluxes[some] / 2)
            ) ** 2
    return variance
