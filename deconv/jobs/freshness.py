"""Whether a job has anything to do."""

from contextlib import suppress
from dataclasses import replace

from deconv.errors import InputError
from deconv.jobs.outcome import Outcome, Status
from deconv.loading import templates
from deconv.loading.job import Job
from deconv.loading.templates import Keywords
from deconv.outputs.records import SUMMARY, Origin, beside, up_to_date
from deconv.report.summary import Summary, ending, read_summary
from deconv.settings.schema import Settings


def origin_of(job: Job, keywords: Keywords) -> Origin:
    """All that decides a job's output, with its templates filled in."""
    every: list[Settings] = []
    for path, settings, images in zip(job.inputs, job.settings, keywords, strict=True):
        filled = [templates.expanded(settings, path, fields) for fields in images]
        every += filled[:1] if all(one == filled[0] for one in filled) else filled
    sources = [("frame", path) for path in job.inputs] + ([("truth", job.truth)] if job.truth else [])
    return replace(Origin.of("run", every[0], sources, every[1:]), given=job.settings)


def finished(job: Job, origin: Origin) -> Outcome | None:
    """The outcome of a job that needs no work. Raises InputError if another file is in the output's place."""
    summary = up_to_date(job.output, origin, overwrite=job.overwrite, report=job.report)
    if summary is None:
        return None
    if job.strict and (complaint := unconverged(job, summary)):
        return Outcome(job, Status.FAILED, complaint, summary)
    return Outcome(job, Status.UP_TO_DATE, summary=summary)


def finished_at_a_glance(job: Job) -> Outcome | None:
    """The same without opening the input, from the header values in the summary; None if in any doubt.

    Those values hold if the input is unchanged, and if it has changed the output is not up to date anyway.
    """
    if not job.output.exists():
        return None
    keywords: Keywords = [[{}]] * len(job.inputs)
    if any(map(templates.keywords_used, job.settings)):
        keywords = (read_summary(beside(job.output, SUMMARY)) or {}).get("keywords", [])
    with suppress(InputError, OSError):
        return finished(job, origin_of(job, keywords)) if len(keywords) == len(job.inputs) else None
    return None


def unconverged(job: Job, summary: Summary) -> str | None:
    """What --strict holds against these results, if anything."""
    for result in summary["results"]:
        if not result["converged"]:
            return f"{job.inputs[0]}: {ending(result)}; raise that limit under `stop`, or drop --strict"
    return None
