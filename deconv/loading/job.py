"""The files and settings of one output. It can be pickled."""

from dataclasses import dataclass
from pathlib import Path

from deconv.settings.schema import Settings


@dataclass(frozen=True)
class Job:
    """One output to make. Every path is absolute, so that another machine can do it."""

    inputs: tuple[Path, ...]
    """One file, or the frames of --joint."""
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
