"""A whole run: find the frames, pass over what is done, and share out the rest."""

import time
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from deconv.batch import discover, garbage
from deconv.batch.manifest import update_manifest
from deconv.errors import SettingsError
from deconv.io.atomic import sweep
from deconv.jobs.arrivals import being_written
from deconv.jobs.freshness import finished_at_a_glance
from deconv.jobs.outcome import Outcome, Status
from deconv.loading import templates
from deconv.loading.job import Job
from deconv.outputs.names import full_path, output_folder
from deconv.report.text import explain
from deconv.settings.files import named_files, split_extension
from deconv.settings.optics import Optics
from deconv.settings.schema import Settings

_MANIFEST_EVERY = 10.0
"""Seconds between updates of the manifest during a run."""


@dataclass(frozen=True)
class Request:
    """The command line of `deconv run`."""

    inputs: Sequence[Path]
    settings: Sequence[Settings]
    """One, or with `joint` one for each frame."""
    output: str | None = None
    truth: Path | None = None
    joint: bool = False
    recursive: bool = False
    report: bool = False
    overwrite: bool = False
    strict: bool = False
    dry_run: bool = False
    settle: float = 0.0
    jobs: int | None = None
    threads: int | None = None
    max_memory: int | None = None
    scheduler: str | None = None


class Listener(Protocol):
    """Is told how a run goes."""

    def begin(self, jobs: int, passed_over: Sequence[Path]) -> None: ...

    def progress(self, job: Job, text: str) -> None: ...

    def outcome(self, outcome: Outcome) -> None: ...

    def warn(self, text: str) -> None: ...

    def error(self, text: str) -> None: ...


def run_batch(request: Request, listener: Listener) -> int:
    """Do all that is asked, and give the exit code. Wrong settings raise SettingsError before any work."""
    request = replace(request, settings=[templates.absolute(one) for one in request.settings])
    check_files(request.settings, request.truth)
    found, passed_over = discover.find_frames(
        request.inputs, request.recursive, request.settings, request.truth
    )
    check_psf(request.settings, found)
    jobs, settled = _make_jobs(request, found)
    pending = _triage(jobs, request.settle, settled)
    if pending or not settled:
        from deconv.restore.plan import check_settings

        check_settings(request.settings[0])
    listener.begin(len(settled) + len(pending), passed_over)
    book = _Book(request, listener)
    folders = set() if request.dry_run else {job.output.parent for job in jobs} | {book.folder}
    try:
        _sweep(folders)
        for outcome in settled:
            book.enter(outcome)
        with closing(_work(request, pending, listener)) as outcomes:
            for outcome in outcomes:
                book.enter(outcome)
    finally:
        book.flush()
        _sweep(folders if pending else set())
    return book.exit_code()


def check_files(every: Sequence[Settings], truth: Path | None) -> None:
    for settings in every:
        for key, name in named_files(settings):
            if not templates.is_template(name) and not split_extension(name)[0].is_file():
                raise SettingsError(f"{'.'.join(key)}: {name}: no such file; check the name")
    if truth and not truth.is_file():
        raise SettingsError(f"--truth {truth}: no such file; check the name")


def check_psf(settings: Sequence[Settings], found: list[discover.Found]) -> None:
    if any(one.psf.source is None and one.optics == Optics() for one in settings):
        from deconv.io.read import states_beam

        if not any(states_beam(one.path) for one in found):
            raise SettingsError(
                "no PSF: give --psf FILE, --psf moffat:FWHM, --psf stars or --psf limb, or describe the "
                "optics"
            )


def _make_jobs(request: Request, found: list[discover.Found]) -> tuple[list[Job], list[Outcome]]:
    """The jobs, and the failures of those that cannot even begin."""
    single = request.joint or (len(request.inputs) == 1 and not request.inputs[0].is_dir())
    outputs = discover.name_outputs(found, request.inputs, request.output, single)
    groups = [found] if request.joint and found else [[one] for one in found]
    if len(request.settings) > 1 and not (request.joint and len(request.settings) == len(found)):
        raise SettingsError(
            f"--psf is given {len(request.settings)} times for {len(found)} inputs; give it once, "
            "or with --joint once for each. One file can hold a PSF for each channel or chip"
        )
    jobs, failures, makers = [], [], {one.path: one.path for one in found}
    for group, output in zip(groups, outputs, strict=False):
        job = Job(
            tuple(one.path for one in group),
            tuple(request.settings) * (len(group) // len(request.settings)),
            output,
            request.truth and full_path(request.truth),
            request.report,
            request.overwrite,
            request.strict,
            scanned=any(one.root for one in group),
            alone=single,
        )
        problem = "".join(one.problem for one in group)
        rival = makers.setdefault(output, job.inputs[0])
        if rival == output:
            problem = f"{output} is an input, and an input is never overwritten; choose another -o"
        elif rival != job.inputs[0]:
            problem = (
                f"{job.inputs[0]}: {rival.name} has the same output, {output}; rename or remove one of them"
            )
        if problem:
            failures.append(Outcome(job, Status.FAILED, problem))
        else:
            jobs.append(job)
    return jobs, failures


def _triage(jobs: list[Job], settle: float, settled: list[Outcome]) -> list[Job]:
    """The jobs that need a worker. The outcomes of the others are added to `settled`."""
    unfinished, pending = [], []
    for job in jobs:
        if outcome := finished_at_a_glance(job):
            settled.append(outcome)
        else:
            unfinished.append(job)
    arriving = being_written([path for job in unfinished if job.scanned for path in job.inputs], settle)
    for job in unfinished:
        if path := next((path for path in job.inputs if path in arriving), None):
            settled.append(Outcome(job, Status.WAITING, f"{path}: {arriving[path]}"))
        else:
            pending.append(job)
    return pending


def _work(request: Request, jobs: list[Job], listener: Listener) -> Generator[Outcome, None, None]:
    if not jobs:
        return
    garbage.resume()
    if request.dry_run:
        from deconv.jobs.run import rehearse

        yield from map(rehearse, jobs)
    elif request.scheduler:
        from deconv.batch.cluster import run_on_cluster

        yield from run_on_cluster(
            request.scheduler,
            jobs,
            request.jobs,
            request.threads,
            request.max_memory,
            listener.progress,
            listener.warn,
        )
    else:
        yield from _work_here(request, jobs, listener)


def _work_here(request: Request, jobs: list[Job], listener: Listener) -> Iterator[Outcome]:
    """Run the jobs side by side; then those that were too large for that, fewer at a time."""
    from deconv.batch.pool import run_in_workers
    from deconv.jobs.machine import PARENT, WORKER, Allowance
    from deconv.jobs.run import execute

    allowance = Allowance.of(request.max_memory, request.threads)
    if allowance.is_too_small:
        listener.warn(
            f"deconv itself takes up to {(PARENT + WORKER) // 10**6} MB, so it may exceed --max-memory"
        )
    most, need = request.jobs or (1 if request.threads else allowance.cores), 0
    while jobs:
        workers = allowance.workers(min(most, len(jobs)), need)
        large = []
        with closing(
            run_in_workers(execute, jobs, workers, allowance.share(workers), listener.progress)
        ) as ends:
            for outcome in ends:
                if outcome.status is Status.TOO_LARGE:
                    large.append(outcome)
                else:
                    yield outcome
        jobs, most = [outcome.job for outcome in large], workers - 1
        need = min((outcome.memory for outcome in large), default=0)


def _sweep(folders: set[Path | None]) -> None:
    for folder in filter(None, folders):
        sweep(folder)


class _Book:
    """Keeps the count of outcomes, and the manifest."""

    def __init__(self, request: Request, listener: Listener) -> None:
        self.listener = listener
        self.folder = output_folder(request.output)
        if request.output is None and len(request.inputs) == 1 and request.inputs[0].is_dir():
            self.folder = request.inputs[0].resolve()
        if request.dry_run:
            self.folder = None
        self.counts: Counter[Status] = Counter()
        self.bad_settings = 0
        self.unwritten: list[Outcome] = []
        self.trouble = ""
        self.written_at = time.monotonic()

    def enter(self, outcome: Outcome) -> None:
        self.counts[outcome.status] += 1
        self.bad_settings += outcome.bad_settings
        self.unwritten.append(outcome)
        self.listener.outcome(outcome)
        if time.monotonic() - self.written_at > _MANIFEST_EVERY:
            self.flush()

    def flush(self) -> None:
        self.written_at = time.monotonic()
        try:
            if self.folder and self.unwritten:
                update_manifest(self.folder, self.unwritten)
        except OSError as error:
            self.trouble = f"{self.folder}: the manifest could not be written: {explain(error)}"
        else:
            self.unwritten, self.trouble = [], ""

    def exit_code(self) -> int:
        if self.trouble:
            self.listener.error(self.trouble)
        if self.bad_settings and self.bad_settings == self.counts.total():
            return 2
        return 1 if self.counts[Status.FAILED] or self.trouble else 0
