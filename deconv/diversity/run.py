"""A blind restoration from frames to result."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from deconv.arrays import Array, Mask, whole
from deconv.blocks import Workers, one_blas_thread
from deconv.diversity.frames.stack import Stack, above, build_stack
from deconv.diversity.instrument import Instrument
from deconv.diversity.joint.pose import JointProblem, pose
from deconv.diversity.joint.solve import solver_name
from deconv.diversity.result import BlindResult, Wavefronts, centred, expected_psfs, pupil_phases
from deconv.errors import InputError, SettingsError
from deconv.model.fft import FFT
from deconv.psf.kernel import Kernel
from deconv.restore.plan import check_settings, make_plan
from deconv.restore.run import restore
from deconv.restore.types import Choice, Observation, Progress, Result
from deconv.settings.schema import Settings
from deconv.settings.solver import Solver, Stop
from deconv.solvers.driver import Solution

_GOOD, _POOR = 0.12, 0.25
"""Misfits. Between them a fit is fair, as for real frames, unless it is much worse than another frame's."""
_NARROWEST = 12
"""The least side of a frame, in lambda/D."""
_ALIASED = 1.7
_FAINT = 0.2
"""Frames need signal out to this share of the diffraction limit."""


@dataclass(frozen=True)
class Finding:
    """All that comes before the final restoration."""

    stack: Stack
    problem: JointProblem
    solution: Solution
    wavefronts: Wavefronts


def find_wavefronts(
    observations: Sequence[Sequence[Observation]],
    instrument: Instrument,
    settings: Settings,
    fft: FFT,
    truth: Array | None = None,
    progress: Progress | None = None,
) -> Finding:
    """observations[t][k] is frame t of channel k; its `psf` is not used."""
    _check(observations, instrument, settings, truth)
    stack = build_stack(observations, settings, instrument)
    problem = pose(stack, instrument, settings, fft, progress and partial(progress, "fitting modes"))
    error = None if truth is None else _error_from(truth / stack.unit, stack, problem)
    solution = problem.joint.solve(settings, error, progress and partial(progress, "solving jointly"))
    objective, x, shape = problem.joint.objective, solution.x, problem.patches.shape
    psfs, fluxes = expected_psfs(objective, x, problem.caution), stack.fluxes * _gains(problem, x)
    phases, zernike = pupil_phases(objective, x, stack.shifts[:, 0])
    wavefronts = Wavefronts(
        psfs=centred(psfs, shape, stack.shifts),
        phases=phases,
        pupil=objective.imager.amplitude.astype(phases.dtype),
        zernike=zernike,
        fluxes=fluxes / fluxes[:, 0].mean(),
        misfits=problem.misfits(x),
    )
    return Finding(stack, problem, solution, wavefronts)


@one_blas_thread()
def restore_blind(
    observations: Sequence[Sequence[Observation]],
    instrument: Instrument,
    settings: Settings,
    *,
    truth: Array | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> BlindResult:
    """Find the wavefronts, then restore the whole field through them as `restore` does."""
    began, fft = time.perf_counter(), FFT(Workers(threads), settings.fft)
    finding = find_wavefronts(observations, instrument, settings, fft, truth, progress)
    stack, problem, solution, found = finding.stack, finding.problem, finding.solution, finding.wavefronts
    best = float(found.misfits.min())
    poor = found.misfits > np.clip(2 * best, _GOOD, _POOR)
    used = ~poor | (found.misfits <= 1.5 * best)
    grade = "poor" if poor.any() else "good" if found.misfits.max() <= _GOOD else "fair"
    final = _restore_object(finding, used, settings, threads, progress)

    warnings = [*stack.warnings, *_doubts(instrument, problem), *_verdict(found.misfits, poor, used)]
    if not solution.converged:
        warnings.append(f"the joint solve did not converge: it reached stop.{solution.reason}")
    if not final.converged:
        warnings.append(f"the restoration of the object did not converge: it reached stop.{final.reason}")
    choices = {
        "sampling": Choice(instrument.sampling, instrument.sampling_source),
        **stack.choices,
        **problem.choices,
        "solver": Choice(solver_name(settings), "default" if settings.solver.name == "auto" else "settings"),
        "fit": Choice(grade, f"at most {found.misfits.max():.1%} unexplained"),
        **{name: final.choices[name] for name in ("prior", "alpha")},
    }
    failures = [one.reason for one in (solution, final) if not one.converged]
    reason = "poor fit" if poor.any() else (*failures, solution.reason)[0]
    return BlindResult(
        final.image,
        solution.history,
        not (failures or poor.any()),
        reason,
        choices,
        final.trials,
        warnings,
        final.residual,
        final.ignored,
        fft.count + final.ffts,
        time.perf_counter() - began,
        **vars(found),
    )


def _check(
    observations: Sequence[Sequence[Observation]],
    instrument: Instrument,
    settings: Settings,
    truth: Array | None,
) -> None:
    solver_name(settings)
    check_settings(settings.model_copy(update={"solver": Solver()}))
    if instrument.sampling < 1:
        raise SettingsError(
            f"at {instrument.sampling:.3g} pixels per lambda/D the frames are too coarse for phase "
            "diversity, which needs about 2; check the optics"
        )
    shape = tuple(observations[0][0].data.shape)
    if len(observations) * len(observations[0]) < 2:
        raise InputError(
            "one frame cannot give both the object and its blur; give a second, defocused channel or "
            "more frames, or use `deconv run` with a PSF"
        )
    if min(shape) < _NARROWEST * instrument.sampling:
        raise InputError(
            f"frames of the shape {shape} are too small: they must span {_NARROWEST} lambda/D, "
            f"which is {_NARROWEST * instrument.sampling:.0f} pixels"
        )
    if truth is not None and truth.shape != shape:
        raise InputError(f"the truth has the shape {truth.shape} and the frames {shape}")


def _gains(problem: JointProblem, x: Array) -> Array:
    """The flux of each image over the stack's estimate of it."""
    objective = problem.joint.objective
    return np.asarray(np.exp(objective.trims(objective.split(x))[..., 0]))


def _error_from(truth: Array, stack: Stack, problem: JointProblem) -> Callable[[Array], float]:
    """|object - truth| / |truth| over the patches, where the truth has no background."""
    objective, (ny, nx) = problem.joint.objective, problem.patches.shape
    wanted = np.array([truth[region] for region in problem.patches.regions])
    size = float(np.sqrt(np.nansum(wanted**2))) or 1.0

    def error(x: Array) -> float:
        scale = objective.priors.unit * (stack.fluxes * _gains(problem, x))[:, 0].mean()
        return (
            float(np.sqrt(np.nansum((objective.split(x).objects[:, :ny, :nx] * scale - wanted) ** 2))) / size
        )

    return error


def _restore_object(
    finding: Finding, used: Mask, settings: Settings, threads: int | None, progress: Progress | None
) -> Result:
    """The object from the frames that are `used`, on the mean sky of their first channel."""
    stack, found, objective = finding.stack, finding.wavefronts, finding.problem.joint.objective
    offsets = objective.trims(objective.split(finding.solution.x))[..., 3] * stack.fluxes * stack.unit
    # Each PSF carries its frame's flux and shift, so that the frames keep their own pixels and noise laws.
    frames = [
        replace(above(original, float(offsets[t, k])), psf=Kernel(found.psfs[t, k] * found.fluxes[t, k]))
        for t in np.flatnonzero(used)
        for k, original in enumerate(stack.originals[t])
    ]
    known = {
        "noise": settings.noise.model_copy(update={"saturation": None, "outliers": False}),
        "background": "the fit",
        "solver": Solver(),
        "stop": Stop(max_seconds=settings.stop.max_seconds),
    }
    settings = settings.model_copy(update=known)
    if found.misfits[used].min() <= _GOOD:
        result = restore(frames, settings, threads=threads, progress=progress)
    else:
        # Frames that contradict one another would swamp the rule for alpha, so it sees the sharpest alone.
        sharpest = max(frames, key=lambda frame: np.sum(frame.psf.values**2) / frame.psf.values.sum() ** 2)
        plan = make_plan([sharpest], settings, threads=threads, progress=progress, tiled=False)
        chosen: dict[str, Any] = {
            key: plan.choices[key].value for key in ("alpha", "delta", "grain") if key in plan.choices
        }
        prior = settings.prior.model_copy(
            update={"grain": 0.0, **chosen, "name": plan.choices["prior"].value}
        )
        result = restore(
            frames, settings.model_copy(update={"prior": prior}), threads=threads, progress=progress
        )
        result = replace(
            result, choices=result.choices | plan.choices, trials=plan.trials, ffts=result.ffts + plan.ffts
        )
    everything = whole(result.image.shape)
    skies = [
        frame.background[everything] for frame in frames[:: offsets.shape[1]] if frame.background is not None
    ]
    return replace(
        result, image=(result.image + (sum(skies) / len(skies) - skies[0])).astype(result.image.dtype)
    )


def _doubts(instrument: Instrument, problem: JointProblem) -> list[str]:
    """What the data cannot determine, however well they are fitted."""
    doubts = []
    if not instrument.is_diverse:
        doubts.append(
            "with no diversity, a blur that all frames share cannot be told from the object, and the sign of "
            "each wavefront's even part is unknown; add a defocused channel"
        )
    if instrument.sampling < _ALIASED:
        doubts.append(
            f"at {instrument.sampling:.3g} pixels per lambda/D the frames are aliased, which the model "
            "of the object leaves out; the wavefronts are approximate"
        )
    if (reach := problem.search.reach(0.4)) < _FAINT:
        doubts.append(
            f"the frames show detail only to {reach:.0%} of the diffraction limit, too little to measure "
            "the wavefronts by; they are mostly a guess"
        )
    return doubts


def _verdict(misfits: Array, poor: Mask, used: Mask) -> list[str]:
    left = f"up to {misfits.max():.0%} of the signal is unexplained"
    causes = "check the sampling, the pupil and the diversity"
    if not poor.any():
        fair = f"the fit is only fair: {left}; unless the scene changed between exposures, {causes}"
        return [fair] if misfits.max() > _GOOD else []
    if poor.all():
        return [f"the fit is poor: {left}, so do not trust the result; {causes}"]
    text = f"the fit is poor in {_named(poor)} (counted from 0): {left}"
    return [text if used.all() else f"{text}; the object is restored without {_named(~used)}"]


def _named(frames: Mask) -> str:
    return f"frame{'s' * int(frames.sum() > 1)} {', '.join(map(str, np.flatnonzero(frames)))}"
