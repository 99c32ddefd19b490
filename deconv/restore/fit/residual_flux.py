"""Gives back the light that the model error has let a fit leave out.

That error should keep a misfit from shaping the object, and should not lose its flux. So what the residuals
hold where it outweighs the noise goes back, by one step of Richardson-Lucy.
"""

from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array
from deconv.filters import interpolate
from deconv.points.drawing import deposit
from deconv.points.population import as_drawn
from deconv.restore.fit.problem import Problem
from deconv.restore.fit.render import fine_places
from deconv.restore.fit.subtraction import StarSubtracted


def with_residual_flux(
    problem: Problem, x: Array, predictions: Sequence[Array], subtracted: StarSubtracted
) -> tuple[Array, Array]:
    """The extended light and the points, each with the share of the residuals that is due to its own
    error."""
    points, portions = subtracted.points.copy(), subtracted.portions
    if not np.ndim(portions[0].extended_error) or x.shape != problem.grid.shape:
        return x, points
    # Even where the object is dark, light must have somewhere to go.
    room = np.abs(x) + problem.views[0].gathered(np.asarray(portions[0].extended_error))
    gains = np.zeros((3, *problem.grid.shape), problem.dtype)
    for view, portion, prediction in zip(problem.views, portions, predictions, strict=True):
        rest = portion.rest
        left = (rest.signal - prediction) * rest.good / rest.variance_at(prediction)
        shares = (portion.extended_error, view.predict(room)), (portion.point_error, portion.light)
        for gain, (error, light), least in zip(gains, shares, (0.0, 0.3), strict=False):
            gain += view.gathered(
                left * np.square(error) * light / (np.square(light) + np.square(least * error) + 1e-2)
            )
        gains[2] += view.gathered(np.ones_like(rest.good))
    gains = np.maximum(gains[:2] / np.maximum(gains[2], 1 / problem.upsample**2), -0.5)
    places = fine_places(points, problem.upsample) + [s.start for s in problem.grid.frame]
    more = interpolate(gains[1], np.clip(places, 0, np.array(x.shape) - 1), 1)
    # What would more than double a point is no light of its own, but of something that its error has hidden.
    hidden = (problem.upsample**2 * np.maximum(more - 1, 0) * as_drawn(points)["flux"]).astype(x.dtype)
    points["flux"] *= 1 + np.minimum(more, 1)
    return x + room * gains[0] + deposit(places, hidden, x.shape), points
