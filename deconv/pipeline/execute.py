"""One job from its files to its output. Whatever goes wrong becomes an outcome, and nothing is left half made."""

import errno
import math
import shutil
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from deconv.errors import DeconvError, InputError, SettingsError
from deconv.io.atomic import BusyError, Staging, claim
from deconv.io.formats import output_format
from deconv.io.storage import TruncatedError, slabs
from deconv.io.write import write_frame
from deconv.pipeline import arrivals, stamps
from deconv.pipeline.freshness import finished, origin_of, unconverged
from deconv.pipeline.job import Job, Outcome, Resources, Status, Tell
from deconv.pipeline.outputs import Records, stage_records
from deconv.pipeline.parts import Inputs, Part, open_inputs
from deconv.pipeline.solve import Canvas, Solved, TileRunner, memory_for, solve_part
from deconv.report.summary import choice_lines, ending
from deconv.report.text import explain
from deconv.version import __version__

_REPORTED_PARTS = 4
_RECORDED_PARTS = 20
"""The parts of one file that the report shows, and that HISTORY describes. The summary has them all."""


def execute(job: Job, resources: Resources, tell: Tell, run_tiles: TileRunner | None = None) -> Outcome:
    """Do a job, unless it is up to date or another run has it."""
    return _guarded(job, partial(_claim_and_make, job, resources, tell, run_tiles))


def rehearse(job: Job) -> Outcome:
    """What would become of a job, as far as its headers and its PSF tell. Nothing is written."""

    def look() -> Outcome:
        with open_inputs(job) as inputs:
            if done := finished(job, origin_of(job, inputs.keywords)):
                return done
            count = sum(1 for _ in inputs.parts())
        return Outcome(job, Status.PLANNED, f"{count} parts" if count > 1 else "")

    return _guarded(job, look)


def _guarded(job: Job, action: Callable[[], Outcome]) -> Outcome:
    began = time.perf_counter()
    try:
        outcome = action()
    except BusyError:
        outcome = Outcome(job, Status.BUSY, f"{job.inputs[0]}: another run is working on it")
    except Exception as error:  # One frame must never end the night.
        message = explain(error)
        if not isinstance(error, SettingsError) and not any(str(path) in message for path in job.inputs):
            message = f"{job.inputs[0]}: {message}"
        expected = isinstance(error, DeconvError | OSError | MemoryError)
        outcome = Outcome(
            job,
            Status.WAITING if _is_arriving(job, error, message) else Status.FAILED,
            message,
            bad_settings=isinstance(error, SettingsError),
            traceback="" if expected else traceback.format_exc(),
        )
    return replace(outcome, seconds=time.perf_counter() - began)


def _is_arriving(job: Job, error: Exception, message: str) -> bool:
    if job.scanned and isinstance(error, TruncatedError):
        return any(str(path) in message and arrivals.age(path) < arrivals.PATIENCE for path in job.inputs)
    return job.scanned and isinstance(error, stamps.ChangedError)


def _claim_and_make(job: Job, resources: Resources, tell: Tell, run_tiles: TileRunner | None) -> Outcome:
    began = time.perf_counter()
    seen = {path: stamps.glance(path) for path in job.inputs if path.is_file()}
    with ExitStack() as stack:
        if len(seen) == len(job.inputs):  # A missing input should not leave a new directory behind.
            stack.enter_context(claim(job.output))
        inputs = stack.enter_context(open_inputs(job, job.output.parent))
        origin = origin_of(job, inputs.keywords)
        if done := finished(job, origin):
            return done
        seen = origin.glance() | seen
        _check_room(inputs)
        parts = list(inputs.parts())
        need = max(map(memory_for, parts))
        if need > resources.budget and not resources.may_tile:
            return Outcome(job, Status.TOO_LARGE, memory=need)

        canvas = Canvas(inputs.frames[0], job.settings[0].precision, stack, job.output.parent)
        warnings = inputs.warnings
        solved = list(_solve_all(parts, canvas, resources, tell, job.report, run_tiles, warnings))
        results = [one.entry for _, one in solved]
        if job.strict and (complaint := unconverged(job, {"results": results})):
            raise InputError(complaint)

        tell("writing")
        with Staging() as staging:
            written = staging.add(job.output)
            write_frame(written, job.output, inputs.frames[0], canvas.images, list(_history(job, solved)))
            page = _page(job, solved, warnings) if job.report else None
            more = {"keywords": inputs.keywords, "seconds": round(time.perf_counter() - began, 4)}
            records = Records(results, [h for _, one in solved for h in one.histories], warnings, page, more)
            finished(job, origin)  # A file may have taken the output's place during the solve.
            summary = stage_records(staging, job.output, written, origin, seen, records)
        return Outcome(job, Status.OK, summary=summary)


def _check_room(inputs: Inputs) -> None:
    """Fail now rather than after the solve, if the output cannot fit on its disk."""
    job = inputs.job
    if output_format(job.output) == "png" or job.output.suffix.lower() == ".gz":
        return
    pixels = sum(math.prod(image.shape) for image in inputs.frames[0].science)
    if 0 < (usage := shutil.disk_usage(job.output.parent)).total and usage.free < 4 * pixels:
        raise OSError(errno.ENOSPC, "No space left on device", str(job.output))


def _solve_all(
    parts: list[Part],
    canvas: Canvas,
    resources: Resources,
    tell: Tell,
    report: bool,
    run_tiles: TileRunner | None,
    warnings: list[str],
) -> Iterator[tuple[Part, Solved]]:
    """Solve each part, and add what it warns of to `warnings`."""
    blank = {number: part.name for number, part in enumerate(parts, 1) if len(parts) > 1 and _is_blank(part)}
    if all(number in blank or part.is_opacity for number, part in enumerate(parts, 1)):
        raise InputError("it has no finite pixel; check the file")
    if blank:
        warnings.append(f"passed on unchanged, having no finite pixel: {', '.join([*blank.values()][:20])}")
    samples = _REPORTED_PARTS if report else 0
    for number, part in enumerate(parts, 1):
        if number in blank or part.is_opacity:
            canvas.copy(part)
            continue
        label = f"{part.name}: " if len(parts) > 1 else ""
        place = f"part {number} of {len(parts)}, " if label else ""
        try:
            one = solve_part(part, canvas, resources, partial(_prefixed, tell, place), samples > 0, run_tiles)
        except InputError as error:
            raise type(error)(f"{label}{error}") from None
        samples -= 1
        warnings += [label + text for text in one.warnings]
        yield part, one


def _prefixed(tell: Tell, prefix: str, text: str) -> None:
    tell(prefix + text)


def _is_blank(part: Part) -> bool:
    """The ends of a spectral cube are often all NaN, which is no reason to refuse the rest."""
    regions = list(slabs(part.shape))
    return not any(np.isfinite(o.data[region]).any() for o in part.observations for region in regions)


def _history(job: Job, solved: list[tuple[Part, Solved]]) -> Iterator[str]:
    """Provenance for the header. It has no times, so that the same input gives the same bytes."""
    yield f"deconv {__version__}: deconvolved {', '.join(path.name for path in job.inputs)}"
    for part, one in solved[:_RECORDED_PARTS]:
        prefix = f"deconv {part.name}:" if len(solved) > 1 else "deconv:"
        yield from (f"{prefix} {name} {words}" for name, words in choice_lines(one.entry["choices"]))
        yield f"{prefix} {ending(one.entry | {'error': None})}"


def _page(job: Job, solved: list[tuple[Part, Solved]], warnings: list[str]) -> str:
    raise NotImplementedError
