"""The restoration of a frame, or of one region of it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from deconv.arrays import Array, Region, Sliceable, whole
from deconv.blocks import Workers, norm, one_blas_thread
from deconv.errors import InputError
from deconv.model.fft import FFT
from deconv.restore.frame import copy_unlit, sky_over
from deconv.restore.plan import Plan, make_plan
from deconv.restore.problem import Problem
from deconv.restore.residuals import diagnose, in_sigmas, lost_light, pedestal
from deconv.restore.types import Choice, Observation, Progress, Result
from deconv.settings.schema import Settings


def restore(
    observations: Sequence[Observation],
    settings: Settings,
    *,
    truth: Sliceable | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Restore one object from one frame, or from several aligned ones."""
    began = time.perf_counter()
    _check_truth(truth, observations[0])
    plan = make_plan(observations, settings, threads=threads, progress=progress, tiled=False)
    result = solve(observations, plan, settings, truth=truth, threads=threads, progress=progress)
    return replace(result, ffts=result.ffts + plan.ffts, seconds=time.perf_counter() - began)


@one_blas_thread()
def solve(
    observations: Sequence[Observation],
    plan: Plan,
    settings: Settings,
    region: Region | None = None,
    *,
    truth: Sliceable | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Carry out a plan on a region, or on the whole frame."""
    began, first = time.perf_counter(), observations[0]
    _check_truth(truth, first)
    region = region or whole(first.data.shape)
    frames, fft = plan.frames(observations, settings, region), FFT(Workers(threads), settings.fft)
    problem = Problem(frames, settings, plan.unit, fft, plan.recipe.grain)
    solution = problem.minimise(
        plan.recipe,
        plan.rules,
        error=None if truth is None else _error_from(np.asarray(truth[region]), problem),
        observe=(lambda record: progress("solving", record)) if progress else None,
    )
    predictions = problem.predict(solution.x)
    choices, shift = dict(plan.choices), 0.0
    if settings.background == "auto":
        shift = plan.unit * (pedestal(frames, predictions) if plan.pedestal is None else plan.pedestal)
        choices["background"] = replace(choices["background"], value=choices["background"].value + shift)
    if settings.noise.outliers:
        choices["outliers"] = Choice(sum(frame.outliers for frame in frames), "pixels")
    scene = problem.scene(solution.x)
    image = scene * problem.dtype.type(plan.unit)
    image += sky_over(first, plan.surveys[0], region) + shift
    copy_unlit(image, first, plan.surveys[0], region, np.logical_or.reduce([f.good for f in frames]))
    image[~np.logical_or.reduce([frame.finite for frame in frames])] = np.nan

    residuals = [in_sigmas(frame, prediction) for frame, prediction in zip(frames, predictions, strict=True)]
    warnings = lost_light(frames[0], scene) if scene.shape == tuple(first.data.shape) else []
    for index, (found, frame, residual) in enumerate(zip(plan.surveys, frames, residuals, strict=True)):
        label = f"frame {index + 1}: " if len(frames) > 1 else ""
        warnings += [
            label + text for text in (*found.warnings, *diagnose(residual, frame, found.law.noiseless))
        ]
    if not solution.converged:
        warnings.append(f"the solver did not converge: it reached stop.{solution.reason}")
    return Result(
        image,
        solution.history,
        solution.converged,
        solution.reason,
        choices,
        plan.trials,
        warnings,
        residuals[0],
        ~frames[0].good,
        fft.count,
        time.perf_counter() - began,
    )


def _check_truth(truth: Sliceable | None, observation: Observation) -> None:
    if truth is not None and tuple(truth.shape) != tuple(observation.data.shape):
        raise InputError(f"the truth has the shape {truth.shape} and the frame {observation.data.shape}")


def _error_from(truth: Array, problem: Problem) -> Callable[[Array], float]:
    """|object - truth| / |truth|, where the truth has no background."""
    known = np.isfinite(truth)
    wanted = (np.where(known, truth, 0) / np.float64(problem.unit)).astype(problem.dtype)
    size = norm(wanted) or 1.0
    return lambda x: norm((problem.scene(x) - wanted) * known) / size
