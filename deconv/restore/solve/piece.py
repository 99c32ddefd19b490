"""The solve of one region in one piece."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Mask, Region, Shape, Sliceable
from deconv.blocks import dot
from deconv.model.fft import FFT
from deconv.model.resampling import resampled
from deconv.points.catalog import tabulate, with_aliasing
from deconv.points.population import as_drawn
from deconv.points.sources import places_of
from deconv.restore.appraisal import uncertainty
from deconv.restore.appraisal.residuals import Spot, Tally, in_sigmas, pedestal, take_tally
from deconv.restore.cells import Tile
from deconv.restore.fit import render
from deconv.restore.fit.problem import Problem
from deconv.restore.fit.residual_flux import with_residual_flux
from deconv.restore.frames.weighted import WeightedFrame, sky_over
from deconv.restore.plan import Plan
from deconv.restore.regions import within
from deconv.restore.types import Observation
from deconv.settings.schema import Output
from deconv.solvers.driver import Record, Solution


@dataclass(frozen=True)
class Ending:
    """How the solve of a piece went."""

    history: list[Record]
    converged: bool
    reason: str
    ffts: int
    pixels: int
    truth_square: float
    shift: float
    """The correction of the sky, in image units."""


@dataclass(frozen=True)
class Piece:
    """The planes cover the region that was solved, and the rest speaks of the part of it that is kept."""

    image: Array
    """The object plus the sky, as a surface brightness in the first frame's units, on the output's pixels."""
    errors: Array | None
    mask: Mask | None
    residual: Array
    seen: Mask
    """Where any frame has a good pixel."""
    finite: Mask
    catalog: Array
    tallies: list[Tally]
    ending: Ending


def solve_piece(
    observations: Sequence[Observation],
    plan: Plan,
    output: Output,
    cell: Tile,
    free_sky: bool,
    truth: Sliceable | None,
    fft: FFT,
    observe: Callable[[Record], None] | None,
) -> Piece:
    """List the points, solve for the extended light, and draw both."""
    region, kept, unit = cell.outer, cell.inner, plan.reading.unit
    subtracted, own = plan.part(observations, region, fft), within(kept, region)
    problem = Problem(subtracted.rests, plan.hyper, fft)
    error, truth_square, beam = None, 0.0, plan.beam / observations[0].pitch if output.resolution else None
    if truth is not None:
        error, truth_square = _error_from(
            np.asarray(truth[region]) / np.float64(unit), own, problem, as_drawn(subtracted.points)
        )
    if subtracted.portions[0].sky is None:
        solution = problem.minimise(plan.hyper, plan.rules, error=error, observe=observe)
        predictions, shift = problem.predict(solution.x), 0.0
        if free_sky:
            shift = pedestal(subtracted.rests[0], predictions[0]) if plan.pedestal is None else plan.pedestal
        x, points = with_residual_flux(problem, solution.x, predictions, subtracted)
        x = x if x is solution.x else problem.bounds(plan.hyper).project(x)
    else:
        predictions, shift, points = (
            [np.asarray(portion.sky) for portion in subtracted.portions],
            0.0,
            subtracted.points,
        )
        x = problem.on_grid(predictions[0].astype(problem.dtype))
        solution = _as_solution(x, subtracted.rests[0], predictions[0], fft.count, error)
    listed = with_aliasing(points, [observation.psf for observation in observations])
    points = as_drawn(listed)
    extended, errors, mask = problem.extended(x), None, None
    if output.errors:
        errors = uncertainty.errors(
            problem, plan.hyper, extended, listed, beam, subtracted.portions[0].sky is not None
        )
        errors, mask = errors * problem.dtype.type(unit), uncertainty.unconstrained(problem)
    sky = sky_over(observations[0], plan.calibrations[0].estimates, region) + unit * shift
    image = render.drawn(extended, problem.grid, points, output.upsample, beam, unit, sky)
    frames = [portion.whole for portion in subtracted.portions]
    stars, tallies = places_of(points[points["hole"] > 0]), []
    for portion, prediction in zip(subtracted.portions, predictions, strict=True):
        seen = stars if (m := portion.whole.matrix) is None else stars @ m[:, :2].T + m[:, 2]
        tally = take_tally(portion, prediction, seen, own)
        tallies.append(replace(tally, clipped=_saturated_in_all(tally.clipped, portion.whole, frames)))
    scene, rest = (
        render.on_pixels(extended, problem.grid, some, output.upsample) for some in (points, points[:0])
    )
    tallies[0] = tallies[0].with_result(frames[0], scene, rest, own)
    if len(frames) == 1 and len(stars):
        tallies[0] = tallies[0].with_saturated(frames[0], points, own)
    return Piece(
        image,
        errors,
        mask,
        in_sigmas(frames[0], predictions[0] + subtracted.portions[0].light),
        _anywhere(frames, "good"),
        _anywhere(frames, "finite"),
        tabulate(
            listed,
            subtracted.flags,
            unit,
            region,
            kept,
            observations[0].known.ids if observations[0].known else (),
        ),
        tallies,
        Ending(
            solution.history,
            solution.converged,
            solution.reason,
            fft.count,
            tallies[0].pixels,
            truth_square,
            unit * shift,
        ),
    )


def _as_solution(
    x: Array, rest: WeightedFrame, sky: Array, ffts: int, error: Callable[[Array], float] | None
) -> Solution:
    """Of a frame that has only points and a sky, which have been fitted already."""
    squares = np.square(np.nan_to_num(in_sigmas(rest, sky)), dtype=float).sum()
    record = Record(
        0, squares / 2, squares / max(rest.good.sum(), 1), None, None, None, ffts, 0.0, error and error(x)
    )
    return Solution(x, [record], True, "points")


def _saturated_in_all(spots: list[Spot], frame: WeightedFrame, frames: Sequence[WeightedFrame]) -> list[Spot]:
    """Those of one frame's saturated patches at whose middle no other frame has a good pixel."""

    def is_measured(place: Shape, other: WeightedFrame) -> bool:
        *depth, y, x = np.subtract(place, frame.corner)
        at = np.array([y, x], float)
        if frame.matrix is not None:
            at = np.linalg.solve(frame.matrix[:, :2], at - frame.matrix[:, 2])
        if other.matrix is not None:
            at = other.matrix[:, :2] @ at + other.matrix[:, 2]
        pixel = (*depth, *np.round(at).astype(int))
        return all(0 <= i < n for i, n in zip(pixel, other.good.shape, strict=True)) and other.good[pixel]

    others = [other for other in frames if other is not frame]
    return [spot for spot in spots if not any(is_measured(spot[1], other) for other in others)]


def _anywhere(frames: Sequence[WeightedFrame], name: str) -> Mask:
    planes = [
        resampled(getattr(frame, name), frame.matrix, frames[0].signal.shape, 0) > 0 for frame in frames
    ]
    return np.asarray(np.logical_or.reduce(planes))


def _error_from(
    truth: Array, own: Region, problem: Problem, points: Array
) -> tuple[Callable[[Array], float], float]:
    """|object - truth| / |truth| on the frame's pixels, where the truth has no background; and |truth|^2."""
    known, factor = np.isfinite(truth[own]), problem.upsample
    wanted = np.where(known, truth[own], 0).astype(problem.dtype)
    square = dot(wanted, wanted) or 1.0

    def error(x: Array) -> float:
        gap = (render.on_pixels(problem.extended(x), problem.grid, points, factor)[own] - wanted) * known
        return float((dot(gap, gap) / square) ** 0.5)

    return error, square
