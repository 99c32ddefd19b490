"""Which frames of a series are still to be measured, and under which numbers."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deconv.lightcurves.exposure import UNREADABLE
from deconv.loading.exposures import FileExposure, Slot, try_slots
from deconv.outputs import stamps
from deconv.report.text import explain
from deconv.settings.schema import Settings


@dataclass(frozen=True)
class Due:
    """A frame to measure."""

    number: int
    path: Path
    settings: Settings
    slot: Slot
    stamp: stamps.Stamp
    """Of its file, from before it was read."""
    frames: int = 1
    """In that file."""
    problem: str = ""
    """Its status, if the file cannot be read."""

    def exposure(self, part: int) -> FileExposure:
        return FileExposure(self.path, self.settings, self.slot, part)

    @property
    def source(self) -> dict[str, Any]:
        """For its record."""
        return {"path": str(self.path), "label": self.slot.label, "stamp": self.stamp, "frames": self.frames}


def frames_due(
    files: Sequence[tuple[Path, Settings]],
    records: Iterable[tuple[int, int, Mapping[str, Any]]],
    parts: int,
    is_alone: bool,
) -> list[Due]:
    """Those in the files that lack a record for each of so many `parts`. A frame keeps its number, and a new
    one takes the lowest that is free.
    """
    known: dict[str, list[tuple[int, Mapping[str, Any]]]] = {}
    for number, _, facts in records:
        known.setdefault(facts["source"]["path"], []).append((number, facts))
    taken = {number for own in known.values() for number, _ in own}
    free = (number for number in itertools.count() if number not in taken)
    # A night's directory may have been moved.
    gone = {Path(name).name: name for name in known.keys() - {str(path) for path, _ in files}}
    due = []
    for path, settings in files:
        moved = known.get(gone.get(path.name, ""), [])
        own = known.get(str(path)) or [
            (n, f) for n, f in moved if _is_same(path, f) or f["status"].startswith(UNREADABLE)
        ]
        kept = [
            facts for _, facts in own if _is_same(path, facts) and not facts["status"].startswith(UNREADABLE)
        ]
        if kept and len(kept) == parts * kept[0]["source"]["frames"]:
            continue
        stamp = stamps.stamp(path, stamps.glance(path)) if path.is_file() else {}
        found, numbers = try_slots(path, settings, is_alone), {f["source"]["label"]: n for n, f in own}
        if isinstance(found, Exception):
            status = f"{UNREADABLE}: {explain(found).removeprefix(f'{path}: ')}"
            if not own or all(f["status"].startswith(UNREADABLE) and f["status"] != status for _, f in own):
                due.append(
                    Due(own[0][0] if own else next(free), path, settings, Slot("", ()), stamp, 1, status)
                )
            continue
        # A cube that could not be read has had one number.
        numbers.setdefault(found[0].label, numbers.get("", -1))
        done = [facts["source"]["label"] for facts in kept]
        for slot in (slot for slot in found if done.count(slot.label) < parts):
            number = numbers.get(slot.label, -1)
            due.append(Due(next(free) if number < 0 else number, path, settings, slot, stamp, len(found)))
    return due


def _is_same(path: Path, facts: Mapping[str, Any]) -> bool:
    return stamps.matches(path, facts["source"]["stamp"])
