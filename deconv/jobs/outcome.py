"""What a job may use, and how it ended. All of it can be pickled."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from deconv.loading.job import Job
from deconv.report.summary import Summary

Tell = Callable[[str], None]
"""Hears what a job is doing now. It may raise to stop the job."""
COMPILING = "compiling loops for this processor, which only the first run has to do"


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
