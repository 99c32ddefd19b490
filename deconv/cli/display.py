"""What a run says as it goes: one progress display on a terminal, timestamped lines anywhere else."""

import os
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from deconv.batch.manifest import chosen
from deconv.jobs.outcome import COMPILING, Outcome, Status
from deconv.loading.job import Job
from deconv.report.summary import choice_lines, ending
from deconv.report.text import brief, printable

_HEARTBEAT = 15.0
"""Seconds between lines of progress when there is no terminal."""
_WORDS = {
    Status.OK: "restored",
    Status.UP_TO_DATE: "up to date",
    Status.PLANNED: "to restore",
    Status.WAITING: "left for the next run",
    Status.BUSY: "with another run",
    Status.FAILED: "failed",
}
_SHOWN_PARTS, _BAR = 3, 24


def shorten(text: str) -> str:
    """Text that is safe to print, with the working directory taken off its paths."""
    here = os.path.join(Path.cwd(), "")  # noqa: PTH118 (this adds the last slash)
    return printable(text.replace(f" {here}", " ").removeprefix(here) if here != "/" else text)


class Lines:
    """Plain lines on standard error."""

    def __init__(self, quiet: bool, verbose: bool) -> None:
        self.quiet, self.verbose = quiet, verbose
        self.total = self.passed_over = 0
        self.counts: Counter[Status] = Counter()
        self._spoke, self._has_compiled, self._has_said_what_is_off = time.monotonic(), False, False

    def begin(self, jobs: int, passed_over: Sequence[Path]) -> None:
        self.total, self.passed_over = jobs, len(passed_over)
        for path in passed_over if self.verbose or not jobs else ():
            self.say(f"{path}: passed over, since it is a PSF, a plane or an output")
        if not jobs:
            self.say("nothing to do: no FITS or TIFF frames there (--recursive looks in subdirectories)")

    def progress(self, job: Job, text: str) -> None:
        is_news = text == COMPILING and not self._has_compiled
        self._has_compiled |= is_news
        if is_news or time.monotonic() - self._spoke > _HEARTBEAT:
            self.say(f"{job.inputs[0]}: {text}")

    def count(self, job: Job, stage: str, done: int, total: int) -> None:
        """A stage of a job that goes through so many frames, or none."""
        self.progress(job, f"{stage}, {done} of {total}" if total else stage)

    def outcome(self, outcome: Outcome) -> None:
        self.counts[outcome.status] += 1
        job, status = outcome.job, outcome.status
        if status is Status.FAILED:
            self.error(outcome.message)
            for line in outcome.traceback.splitlines() if self.verbose else ():
                self.write(printable(line))
        elif status is Status.OK:
            for line in self._account(outcome):
                self.say(line)
        elif status is Status.PLANNED:
            self.say(f"{job.inputs[0]} -> {job.output} (would be written) {outcome.message}".strip())
        elif status is not Status.UP_TO_DATE:
            self.say(f"{_WORDS[status]}: {outcome.message}")
        elif self.verbose or self.total == 1:
            self.say(f"{job.output} is up to date")

    def warn(self, text: str) -> None:
        self.say(f"warning: {text}")

    def error(self, text: str) -> None:
        self.write(shorten(f"error: {text}"))

    def close(self) -> None:
        if self.total > 1:
            tally = [(self.counts[status], words) for status, words in _WORDS.items()]
            tally.append((self.passed_over, "passed over (-v names them)"))
            self.say(", ".join(f"{count} {words}" for count, words in tally if count))

    def say(self, text: str) -> None:
        if not self.quiet:
            self.write(shorten(text))

    def write(self, line: str) -> None:
        self._spoke = time.monotonic()
        # A log on a full disk, or a reader that has gone, must not end the run.
        with suppress(OSError):
            print(time.strftime("%Y-%m-%dT%H:%M:%S%z"), line, file=sys.stderr, flush=True)

    def _account(self, outcome: Outcome) -> Iterator[str]:
        job, summary = outcome.job, outcome.summary or {}
        results, warnings = summary["results"], summary["warnings"]
        others = f" and {len(job.inputs) - 1} more" if len(job.inputs) > 1 else ""
        head = f"{job.inputs[0]}{others} -> {job.output} ({outcome.seconds:.1f} s)"
        limit = None if self.verbose else _SHOWN_PARTS
        if self.total > 1 and not self.verbose:
            yield f"{head}: " + ", ".join(
                f"{name} {brief(chosen(outcome, name))}" for name in ("prior", "alpha", "chi2")
            )
            if not self._has_said_what_is_off and (lost := results[0]["choices"].get("turned off")):
                self._has_said_what_is_off = True
                yield f"  turned off  {lost['value']} ({lost['source']})"
        else:
            yield head
            for result in results[:limit]:
                yield from [f" {result['part']}"] if len(results) > 1 else []
                yield from (f"  {name:<11} {words}" for name, words in choice_lines(result["choices"]))
                yield f"  {ending(result)}"
            if len(results[:limit]) < len(results):
                yield f" and {len(results) - _SHOWN_PARTS} more parts; see {job.output}.json"
        yield from (f"  warning: {text}" for text in warnings[: limit and 4 * limit])
        if limit and len(warnings) > 4 * limit:
            yield f"  and {len(warnings) - 4 * limit} more warnings; see {job.output}.json"


class Terminal(Lines):
    """The same lines above one progress display, and a closing table."""

    def __init__(self, verbose: bool) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__(False, verbose)
        self.console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        # Refreshed by hand: a thread of its own would not be safe to fork workers beside.
        self.bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.TimeElapsedColumn(),
            console=self.console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self.overall: Any = None
        self.rows: dict[Path, Any] = {}
        self.worked: list[Outcome] = []

    def begin(self, jobs: int, passed_over: Sequence[Path]) -> None:
        super().begin(jobs, passed_over)
        self.overall = self.bar.add_task(f"0 of {jobs} frames", visible=jobs > 1)
        self.bar.start()

    def progress(self, job: Job, text: str) -> None:
        if job.output not in self.rows:
            self.rows[job.output] = self.bar.add_task("")
        self.bar.update(
            self.rows[job.output], description=printable(f"{job.inputs[0].name}: {text}"), refresh=True
        )

    def count(self, job: Job, stage: str, done: int, total: int) -> None:
        bar = ("#" * (_BAR * done // total)).ljust(_BAR, "-") if total else ""
        super().count(job, f"{stage} {bar}", done, total)

    def outcome(self, outcome: Outcome) -> None:
        if outcome.job.output in self.rows:
            self.bar.remove_task(self.rows.pop(outcome.job.output))
        self.bar.update(self.overall, description=f"{self.counts.total() + 1} of {self.total} frames")
        super().outcome(outcome)
        if outcome.status not in (Status.UP_TO_DATE, Status.PLANNED):
            self.worked.append(outcome)
            self.bar.refresh()

    def close(self) -> None:
        from rich.table import Table

        if self.overall is not None:
            self.bar.stop()
        if self.total > 1 and self.worked:
            names = ("solver", "prior", "alpha", "iterations", "chi2")
            table = Table("input", "status", *names, "seconds", box=None)
            for one in sorted(self.worked, key=lambda one: one.job.inputs):
                cells = [brief(chosen(one, name)) for name in names]
                table.add_row(shorten(str(one.job.inputs[0])), one.status.value, *cells, f"{one.seconds:.1f}")
            self.console.print(table)
        super().close()

    def write(self, line: str) -> None:
        style = (
            "red" if line.startswith("error:") else "yellow" if line.lstrip().startswith("warning:") else None
        )
        self.console.print(line, style=style, soft_wrap=True)


def display(quiet: bool, verbose: bool) -> Lines:
    """The display that suits standard error."""
    if not quiet and sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        return Terminal(verbose)
    return Lines(quiet, verbose)
