"""`deconv blind` from its files to its output."""

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deconv import io
from deconv.arrays import Array, whole
from deconv.diversity.instrument import check_diversity
from deconv.diversity.joint.solve import solver_name
from deconv.diversity.pieces import PieceRunner
from deconv.diversity.result import BlindResult, PatchWavefronts
from deconv.diversity.run import restore_blind
from deconv.errors import InputError, SettingsError
from deconv.io.atomic import Staging, claim
from deconv.io.formats import output_format
from deconv.io.frame import Frame
from deconv.jobs.freshness import finished
from deconv.jobs.outcome import Outcome, Resources, Status, Tell
from deconv.jobs.solve import telling
from deconv.loading.companions import Library, with_stated_roles
from deconv.loading.instrument import load_instrument
from deconv.loading.job import Job
from deconv.loading.parts import Inputs
from deconv.outputs.names import default_name, full_path, output_folder
from deconv.outputs.records import Origin, Records, stage_records
from deconv.report.summary import choice_lines, describe, ending
from deconv.restore.types import Observation
from deconv.settings.files import with_value
from deconv.settings.schema import Settings
from deconv.version import __version__

_PART = "object"
_ANY_PSF = "gaussian:1"
"""Frames are read as `run` reads them, which takes a PSF. The blind restoration does not look at it."""


def blind_job(channels: Sequence[Path], out: str | None, settings: Settings) -> Job:
    """The job for these files, with all that can be checked before reading any."""
    check_diversity(settings.diversity, len(channels))
    solver_name(settings.solver)
    if settings.psf.source is not None:
        raise SettingsError("psf.source gives a known blur; use `deconv run`, or take it out of the settings")
    inputs = tuple(map(full_path, channels))
    folder = inputs[0].parent if out is None else output_folder(out)
    output = folder / default_name(inputs[0]) if folder else Path(out or "")
    if output_format(output) != "fits" and folder:
        output = output.with_suffix(".fits")
    return Job(inputs, (settings,) * len(inputs), full_path(output))


def run_blind(
    job: Job,
    resources: Resources,
    tell: Tell,
    runner: AbstractContextManager[PieceRunner],
    dry_run: bool = False,
) -> Outcome:
    """Make the output, unless it is up to date. The runner is entered only if there is work."""
    began, settings = time.perf_counter(), job.settings[0]
    sources = [("frame", path) for path in job.inputs] + ([("truth", job.truth)] if job.truth else [])
    origin = Origin.of("blind", settings, sources)
    seen = origin.glance()
    with ExitStack() as stack:
        if not dry_run:
            stack.enter_context(claim(job.output))
        if done := finished(job, origin):
            return done
        inputs = _open(job, Library(stack, None if dry_run else job.output.parent))
        first = inputs.frames[0]
        instrument = load_instrument(settings, len(job.inputs), first.science[0].facts.pixel_scale)
        observations = [part.observations for part in inputs.parts()]
        if dry_run:
            return Outcome(job, Status.PLANNED, f"{len(observations)} frames in each channel")

        truth = io.read_image(job.truth)[0] if job.truth else None
        result = restore_blind(
            observations,
            instrument,
            settings,
            truth=truth,
            threads=resources.threads,
            progress=telling(tell),
            runner=stack.enter_context(runner),
            budget=resources.budget,
            scratch=job.output.parent,
        )
        entry = describe(_PART, result)
        entry.update(misfits=result.misfits, fluxes=result.fluxes)
        if job.strict and not result.converged:
            raise InputError(f"{job.inputs[0]}: {ending(entry)}; drop --strict to have the result anyway")
        notes = inputs.warnings
        if output_format(job.output) != "fits":
            notes = [*notes, "only a FITS output has room for the PSFs and the wavefronts"]
        history = [
            f"deconv {__version__}: blind restoration of {', '.join(path.name for path in job.inputs)}",
            *(f"deconv: {name} {words}" for name, words in choice_lines(entry["choices"])),
            f"deconv: {ending(entry | {'error': None})}",
        ]
        page = _page(job, observations[0][0], result, notes) if job.report else None
        records = Records([entry], [(_PART, result.history)], notes + result.warnings, page)
        with Staging() as staging:
            extensions = list(_extensions(result, instrument.sampling))
            written = io.write_images(job.output, extensions, history, like=first, staging=staging)
            summary = stage_records(staging, job.output, written, origin, seen, records)
    return Outcome(job, Status.OK, summary=summary, seconds=time.perf_counter() - began)


def _open(job: Job, library: Library) -> Inputs:
    frames = [with_stated_roles(library.open(path), job.settings[0]) for path in job.inputs]
    for frame in frames:
        if _shapes(frame) != _shapes(frames[0]):
            raise InputError(
                f"{frame.path} has the shape {_shapes(frame)} and {frames[0].path.name} "
                f"{_shapes(frames[0])}; each channel must hold the same frames of one field"
            )
        colours = any(
            n > 1
            for image in frame.science
            for n, a in zip(image.shape, image.axes, strict=True)
            if a in "SC"
        )
        if colours or len({image.shape[-2:] for image in frame.science}) > 1:
            raise InputError(
                f"{frame.path} is not one frame or a series of like frames; give one file a channel"
            )
    readable = tuple(with_value(one, ("psf", "source"), _ANY_PSF) for one in job.settings)
    return Inputs(replace(job, settings=readable, truth=None), library)


def _shapes(frame: Frame) -> str:
    return ", ".join(str(image.shape) for image in frame.science)


def _extensions(result: BlindResult, sampling: float) -> Iterator[io.Extension]:
    yield io.Extension(result.image)
    cards: dict[str, Any] = {"SAMPLING": (sampling, "pixels per lambda/D")}
    if result.patches:
        rows, columns = result.patches[0].region
        section = f"[{columns.start + 1}:{columns.stop},{rows.start + 1}:{rows.stop}]"
        cards["PATCHSEC"] = (section, "the only part of the field that these hold for")
    yield io.Extension(result.psfs, "PSF", cards)
    yield io.Extension(result.phases, "PHASE", {"BUNIT": "rad"})
    yield io.Extension(result.pupil, "PUPIL")
    terms = result.zernike[:, 1:]
    table = np.empty(terms.size, [("frame", "i4"), ("noll", "i4"), ("radians", "f8")])
    frame, column = np.indices(terms.shape).reshape(2, -1)
    table["frame"], table["noll"], table["radians"] = frame, column + 2, terms.ravel()
    yield io.Extension(table, "ZERNIKE")
    if result.patches:
        yield io.Extension(_patch_table(result.patches), "PATCHES")


def _patch_table(patches: Sequence[PatchWavefronts]) -> Array:
    frames, terms = patches[0].zernike.shape
    whole_numbers = [(name, "i4") for name in ("patch", "frame", "y0", "y1", "x0", "x1")]
    table = np.empty((len(patches), frames), [*whole_numbers, ("misfit", "f4"), ("radians", "f4", terms - 1)])
    table["patch"], table["frame"] = np.indices(table.shape)
    for rows, patch in zip(table, patches, strict=True):
        for axis, span in zip("yx", patch.region, strict=True):
            rows[f"{axis}0"], rows[f"{axis}1"] = span.start, span.stop
        rows["misfit"], rows["radians"] = patch.misfits, patch.zernike[:, 1:]
    return table.ravel()


def _page(job: Job, first: Observation, result: BlindResult, warnings: list[str]) -> str:
    from deconv.report.page import blind_page

    before = first.data[whole(result.image.shape)]
    return blind_page(
        job.inputs[0].name,
        before,
        result,
        psfs=result.psfs,
        phases=result.phases,
        pupil=result.pupil,
        warnings=warnings,
    )
