"""The three tables of a series, as record arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.lightcurves.epoch import Epoch
from deconv.lightcurves.quality import OK
from deconv.lightcurves.scene import Scene
from deconv.lightcurves.statistics import Statistics
from deconv.lightcurves.transients import Candidates
from deconv.points import catalog
from deconv.points.sources import places_of
from deconv.psf.detail import core_width

CONDITIONS = ("fwhm", "sky", "flux_scale", "dx", "dy", "rotation")
_NAMED = 5
"""Frames or places in one warning."""


@dataclass(frozen=True)
class Entry:
    """A frame that has been dealt with."""

    number: int
    name: str
    mjd: float | None
    epoch: Epoch

    def less(self, levels: Array) -> "Entry":
        """With a level taken off each point's flux."""
        readings = self.epoch.readings.copy()
        readings["flux"] -= levels[readings["point"]]
        return replace(self, epoch=replace(self.epoch, readings=readings))


def ids_of(points: Array, given: Sequence[str], taken: set[str]) -> Array:
    """The user's names where there are any, and else numbers. None is `taken` already, as all then are."""
    ids, number, used = [], 0, set(taken)
    taken |= set(given)
    for row in points["known"].tolist():
        name = given[row] if 0 <= row < len(given) else ""
        while not name or name in used:
            name, number = "" if str(number) in taken else str(number), number + 1
        used.add(name)
        ids.append(name)
    taken |= used
    return np.array(ids, str)


class Summing:
    """Takes the frames one by one, and keeps only a row for each."""

    def __init__(self, scene: Scene, first: int, built: int, pitch: int = 1) -> None:
        """The scene has the pixels of the `first` frame, and was made from those before `built`."""
        self.scene, self._first, self._built, self._pitch = scene, first, built, pitch
        self.statistics = Statistics(scene.unit * (scene.points["flux"] + scene.points["rest"]), scene.unit)
        self._candidates = Candidates(core_width(scene.psf.mean), scene.extended.size)
        self.frames: list[tuple[int, str, float, *tuple[float, ...], str]] = []
        self._warnings: dict[str, list[str]] = {}

    def add(self, entry: Entry) -> None:
        facts = {name: getattr(entry.epoch.conditions, name, math.nan) for name in CONDITIONS}
        if entry.number == self._first and entry.epoch.conditions:
            facts |= {"flux_scale": 1.0, "dx": 0.0, "dy": 0.0, "rotation": 0.0}
        values = [
            value * (self._pitch if name in ("fwhm", "dx", "dy") else 1) for name, value in facts.items()
        ]
        self.frames.append(
            (
                entry.number,
                entry.name,
                math.nan if entry.mjd is None else entry.mjd,
                *values,
                entry.epoch.status,
            )
        )
        self.statistics.add(entry.epoch.readings)
        if entry.epoch.status == OK and entry.number >= self._built:
            self._candidates.add(entry.epoch.sightings[entry.epoch.sightings["snr"] > 0], entry.number)
        for text in entry.epoch.warnings:
            kind = "".join(letter for letter in text if not letter.isdigit())
            self._warnings.setdefault(kind, [text]).append(entry.name)

    def stars(self) -> Array:
        """The catalogue's rows with the mean fluxes, and what the curves add."""
        points, statistics = self.scene.points, self.statistics
        more = {
            name: np.nan_to_num(getattr(statistics, name)) for name in ("frames", "scatter", "variability")
        }
        rows = np.zeros(
            len(points), [*catalog.ROW.descr, *((name, values.dtype) for name, values in more.items())]
        )
        for name in rows.dtype.names or ():
            rows[name] = more[name] if name in more else points[name]
        rows["flux"] = statistics.mean
        rows["flux_err"] = np.fmax(
            self.scene.unit * points["flux_err"], statistics.error / np.sqrt(np.maximum(statistics.frames, 1))
        )
        return rows

    def warnings(self) -> list[str]:
        said = [f"frame {row[0]} ({row[1]}) was left out: {row[-1]}" for row in self.frames if row[-1] != OK]
        if self._first:
            said.append(
                f"places are in the pixels of frame {self._first} and fluxes on its scale, since no earlier "
                "frame would do"
            )
        if timeless := [row[1] for row in self.frames if row[-1] == OK and math.isnan(row[2])]:
            said.append(
                f"{_frames(timeless)} no time, so mjd is empty; give the headers MJD-OBS, JD or DATE-OBS"
            )
        said += [f"{_frames(names)} this: {text}" for text, *names in self._warnings.values()]
        if len(places := self._pitch * places_of(self._candidates.confirmed())):
            where = "; ".join(f"x={x:.1f} y={y:.1f}" for y, x in places[:_NAMED])
            said.append(
                f"later frames show {len(places)} source{'s' * (len(places) > 1)} that the scene lacks, at "
                f"{where}. Give --overwrite to build it again, with --points if that is not enough"
            )
        return said


def _frames(names: Sequence[str]) -> str:
    return f"{names[0]} has" if len(names) == 1 else f"{len(names)} frames, such as {names[0]}, have"
