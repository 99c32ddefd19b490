"""One job from its files to its output. Whatever goes wrong becomes an outcome."""

import errno
import math
import shutil
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from deconv.arrays import Shape
from deconv.errors import DeconvError, InputError, SettingsError
from deconv.io.atomic import BusyError, Staging, claim
from deconv.io.formats import output_format
from deconv.io.storage import TruncatedError, slabs
from deconv.io.write import write_frame
from deconv.jobs import arrivals
from deconv.jobs.address_space import with_its_cause
from deconv.jobs.canvas import Canvas
from deconv.jobs.freshness import finished, origin_of, unconverged
from deconv.jobs.machine import compiling_for
from deconv.jobs.outcome import Outcome, Resources, Status, Tell
from deconv.jobs.products import StarList, check_output, stage_products
from deconv.jobs.solve import Solved, TileRunner, memory_for, solve_part
from deconv.loading.job import Job
from deconv.loading.joining import joined_times
from deconv.loading.parts import Inputs, Part, open_inputs
from deconv.outputs import stamps
from deconv.outputs.records import Records, stage_records
from deconv.report.summary import choice_lines, ending
from deconv.report.text import explain
from deconv.restore.types import Observation, Result
from deconv.settings.files import with_value
from deconv.version import __version__

_RECORDED_PARTS = 20
"""The parts of one file that HISTORY describes. The summary has them all."""


def execute(job: Job, resources: Resources, tell: Tell, run_tiles: TileRunner | None = None) -> Outcome:
    """Do a job, unless it is up to date or another run has it."""
    with compiling_for(resources, tell):
        return _guarded(job, partial(_claim_and_make, job, resources, tell, run_tiles))


def rehearse(job: Job) -> Outcome:
    """What would become of a job, as far as its headers and its PSF tell. Nothing is written."""

    def look() -> Outcome:
        with open_inputs(job) as inputs:
            if done := finished(job, origin_of(job, inputs.keywords)):
                return done
            check_output(inputs.frames[0], job.settings[0].output, job.output)
            count = sum(1 for _ in inputs.parts())
        return Outcome(job, Status.PLANNED, f"{count} parts" if count > 1 else "")

    return _guarded(job, look)


def _guarded(job: Job, action: Callable[[], Outcome]) -> Outcome:
    began = time.perf_counter()
    try:
        outcome = action()
    except BusyError:
        outcome = Outcome(job, Status.BUSY, f"{job.inputs[0]}: another run is working on it")
    except Exception as raised:  # One frame must never end the night.
        error = with_its_cause(raised)
        message = explain(error)
        if not isinstance(error, SettingsError) and not any(str(path) in message for path in job.inputs):
            message = f"{job.inputs[0]}: {message}"
        expected = isinstance(error, DeconvError | OSError | MemoryError)
        outcome = Outcome(
            job,
            Status.WAITING if _is_arriving(job, error) else Status.FAILED,
            message,
            bad_settings=isinstance(error, SettingsError),
            traceback="" if expected else traceback.format_exc(),
        )
    return replace(outcome, seconds=time.perf_counter() - began)


def _is_arriving(job: Job, error: Exception) -> bool:
    if job.scanned and isinstance(error, TruncatedError):
        return any(
            str(error).startswith(str(path)) and arrivals.age(path) < arrivals.PATIENCE for path in job.inputs
        )
    return job.scanned and isinstance(error, stamps.ChangedError)


def _claim_and_make(job: Job, resources: Resources, tell: Tell, run_tiles: TileRunner | None) -> Outcome:
    began = time.perf_counter()
    with ExitStack() as stack:
        # A missing input is reported when it is opened, and should not leave a new directory behind.
        if all(path.is_file() for path in job.inputs):
            claim_output(job, stack, tell)
        seen = {path: stamps.glance(path) for path in job.inputs if path.is_file()}
        inputs = stack.enter_context(open_inputs(job, job.output.parent))
        origin = origin_of(job, inputs.keywords)
        if done := finished(job, origin):
            return done
        seen = origin.glance() | seen
        frame, output = inputs.frames[0], job.settings[0].output
        notes = check_output(frame, output, job.output)
        _check_room(inputs)
        parts = list(inputs.parts())
        need = max(map(memory_for, parts))
        if need > resources.budget and not resources.may_tile:
            return Outcome(job, Status.TOO_LARGE, memory=need)

        canvas = Canvas(frame, job.settings[0], stack, job.output)
        stars = StarList(frame, notes.append) if output.catalog else None
        solve = partial(solve_part, canvas=canvas, resources=resources, run_tiles=run_tiles)
        records = _solve_all(inputs, parts, canvas, stars, solve, notes, tell)
        if job.strict and (complaint := unconverged(job, {"results": records.results})):
            raise InputError(complaint)

        tell("writing")
        with Staging() as staging:
            written = staging.add(job.output)
            history = list(_history(job, records.results))
            rendering = replace(canvas.rendering, joined=joined_times(inputs.frames))
            write_frame(written, job.output, frame, canvas.images, history, rendering)
            listed = stars.parts if stars else []
            products = stage_products(staging, job.output, output, frame, canvas.rendering, listed)
            finished(job, origin)  # Raises if a file has taken the output's place during the solve.
            more = {"keywords": inputs.keywords, "seconds": round(time.perf_counter() - began, 4)}
            records = replace(records, more=more, products=products)
            summary = stage_records(staging, job.output, written, origin, seen, records)
        return Outcome(job, Status.OK, summary=summary)


def claim_output(job: Job, stack: ExitStack, tell: Tell) -> None:
    """Until the stack closes. A job that is alone waits for a run that has it; any other raises BusyError."""
    try:
        stack.enter_context(claim(job.output))
    except BusyError:
        if not job.alone:
            raise
        tell("waiting for another run that has it")
        stack.enter_context(claim(job.output, wait=True))


def _check_room(inputs: Inputs) -> None:
    """Fail now rather than after the solve, if the output cannot fit on its disk."""
    job = inputs.job
    if output_format(job.output) == "png" or job.output.suffix.lower() == ".gz":
        return
    pixels = sum(math.prod(image.shape) for image in inputs.frames[0].science)
    output = job.settings[0].output
    usage = shutil.disk_usage(job.output.parent)
    if usage.total and usage.free < (9 if output.errors else 4) * pixels * output.upsample**2:
        raise OSError(errno.ENOSPC, "No space left on device", str(job.output))


def _with_light(parts: list[Part], canvas: Canvas, warnings: list[str]) -> list[Part]:
    """The parts to solve. Opacity and blank planes go onto the canvas as they are."""
    kept, blank = [], []
    for part in parts:
        if not part.is_opacity and not _is_blank(part):
            kept.append(part)
            continue
        canvas.copy(part)
        blank += [] if part.is_opacity else [part.name]
    if not kept:
        raise InputError("it has no finite pixel; check the file")
    if blank:
        warnings.append(f"passed on unchanged, having no finite pixel: {', '.join(blank[:20])}")
    return kept


def _solve_all(
    inputs: Inputs,
    parts: list[Part],
    canvas: Canvas,
    stars: StarList | None,
    solve: Callable[..., Solved],
    notes: list[str],
    tell: Tell,
) -> Records:
    """Restore every part onto the canvas. If there are several, each message says which it is about."""
    notes, report = inputs.warnings + inputs.damage() + notes, _Report() if inputs.job.report else None
    parts = _with_light(parts, canvas, notes)
    results, histories, warnings = [], [], list(notes)
    for number, part in enumerate(parts, 1):
        label = f"{part.name}: " if len(parts) > 1 else ""
        tell_part = partial(_prefixed, tell, label and f"part {number} of {len(parts)}, ")
        if canvas.beam:  # A file states one beam, so its first part chooses for all.
            part = replace(part, settings=with_value(part.settings, ("output", "resolution"), canvas.beam))
        try:
            solved = solve(part, tell=tell_part, draw=report.draw if report else None)
        except InputError as error:
            raise type(error)(f"{label}{error}") from None
        results.append(solved.entry)
        if stars and solved.catalog is not None:
            stars.add(part, solved.catalog)
        histories += solved.histories
        warnings += [label + text for text in solved.warnings]
    return Records(
        results, histories, warnings, report.finish(inputs.job.inputs[0].name, notes) if report else None
    )


class _Report:
    """The HTML page, drawn a part at a time."""

    def __init__(self) -> None:
        from deconv.report import page

        self._page = page
        self._sections: list[Any] = []

    def draw(self, name: str, observation: Observation, result: Result, corner: Shape) -> None:
        self._sections.append(self._page.part_section(name, observation, result, len(self._sections), corner))

    def finish(self, title: str, warnings: list[str]) -> str:
        return self._page.assemble(title, self._sections, warnings)


def _prefixed(tell: Tell, prefix: str, text: str) -> None:
    tell(prefix + text)


def _is_blank(part: Part) -> bool:
    """The ends of a spectral cube are often all NaN, which is no reason to refuse the rest."""
    return not any(
        np.isfinite(o.data[r]).any() for o in part.observations for r in slabs(part.shape, 1 << 16)
    )


def _history(job: Job, results: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Provenance for the header. It has no times, so that the same input gives the same bytes."""
    yield f"deconv {__version__}: deconvolved {', '.join(path.name for path in job.inputs)}"
    for result in results[:_RECORDED_PARTS]:
        prefix = f"deconv {result['part']}:" if len(results) > 1 else "deconv:"
        yield from (f"{prefix} {name} {words}" for name, words in choice_lines(result["choices"]))
        yield f"{prefix} {ending({**result, 'error': None})}"
