"""What is asked of a worker, and what it answers. All of it can be pickled."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from deconv.report.summary import Summary
from deconv.settings.schema import Settings

Tell = Callable[[str], None]
"""Hears what a job is doing now. It may raise to stop the job."""


@dataclass(frozen=True)
class Job:
    """One output to make. Every path is absolute, so that another machine can do it."""

    inputs: tuple[Path, ...]
    """One file, or the aligned frames of --joint."""
    settings: tuple[Settings, ...]
    """For each input. They differ in psf.source alone."""
    output: Path
    truth: Path | None = None
    report: bool = False
    overwrite: bool = False
    strict: bool = False
    scanned: bool = False
    """It was found in a directory, where files may still be arriving."""
    alone: bool = False
    """It is all that was asked for, so it waits for a run that has it: success must mean an output."""


@dataclass(frozen=True)
class Resources:
    """What one job may use."""

    threads: int
    budget: int
    """Bytes for a solve, apart from the interpreter and the buffers for reading and writing."""
    may_tile: bool = True
    """If not, a frame that exceeds the budget is handed back, to be run again with more."""


class Status(StrEnum):
    """How a job ended."""

    OK = "ok"
    UP_TO_DATE = "up-to-date"
    FAILED = "failed"
    WAITING = "waiting"
    """The input is still being written."""
    BUSY = "busy"
    """Another run has it."""
    PLANNED = "planned"
    """A dry run would make it."""
    TOO_LARGE = "too-large"
    """For the resources that it was given. The batch runs it again, so users never see this."""


@dataclass(frozen=True)
class Outcome:
    """A job and its end."""

    job: Job
    status: Status
    message: str = ""
    summary: Summary | None = None
    seconds: float = 0.0
    memory: int = 0
    """too-large: the bytes that the solve needs."""
    bad_settings: bool = False
    traceback: str = ""
