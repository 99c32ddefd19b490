"""The folder OUT.series: the scene of a series, and a record of each frame that has been measured.

Every file appears whole or not at all, and the scene's comes last, so a run may be killed at any moment.
Records are NumPy archives with no pickles, whose member `facts` is JSON.
"""

import json
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.io.atomic import atomic
from deconv.lightcurves.epoch import Epoch
from deconv.lightcurves.quality import Conditions
from deconv.lightcurves.restoring import Picture
from deconv.lightcurves.scene import Scene, Usual
from deconv.lightcurves.tables import Entry
from deconv.psf.kernel import Kernel
from deconv.solvers.driver import Record

FOLDER, FORMAT = ".series", 1
FIRST = "first.deconv."
"""Begins the name of the copy of the first frame. A scan of a directory passes over such a name."""
_SCENE, _LEVELS = "scene.npz", "levels.npz"
_FRAME = re.compile(r"frame-(\d+)-(\d+)\.npz")


@dataclass(frozen=True)
class Track:
    """One chip or colour of a series."""

    name: str
    scene: Scene
    picture: Picture
    ids: Array
    result: dict[str, Any]
    """For the summary."""
    history: list[Record]
    warnings: list[str]


class Store:
    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(output.name + FOLDER)

    def facts(self) -> dict[str, Any] | None:
        """What was stored with the scene; None if there is no scene."""
        if not (self.folder / _SCENE).exists():
            return None
        facts, _ = self._read(_SCENE, ())
        if facts.get("format") != FORMAT:
            raise InputError(f"{self.folder} is from a later release of deconv; upgrade, or give --overwrite")
        return facts

    def clear(self) -> None:
        """Remove what is ours, the scene first."""
        names = [path.name for path in self.folder.iterdir()] if self.folder.is_dir() else []
        for name in [_SCENE, _LEVELS, *(n for n in names if _FRAME.fullmatch(n) or n.startswith(FIRST))]:
            (self.folder / name).unlink(missing_ok=True)

    def save_scene(self, facts: Mapping[str, Any], tracks: Sequence[Track]) -> None:
        arrays: dict[str, Array | None] = {}
        described = []
        for number, track in enumerate(tracks):
            scene, picture = track.scene, track.picture
            own = {
                "points": scene.points,
                "extended": scene.extended,
                "is_seen": scene.is_seen,
                "ids": track.ids,
            }
            own |= {"psf": scene.psf.values, "fine": scene.psf.fine, "hot": scene.hot}  # type: ignore[dict-item]
            own |= {name: getattr(picture, name) for name in ("image", "errors", "mask", "fluxes")}
            arrays |= {f"{name} {number}": values for name, values in own.items()}
            described.append(
                {
                    "name": track.name,
                    "unit": scene.unit,
                    "sky": scene.sky,
                    "grid": scene.psf.grid,
                    "first_scale": scene.first_scale,
                }
                | {
                    "usual": scene.usual and asdict(scene.usual),
                    "result": track.result,
                    "warnings": track.warnings,
                }
                | {"history": list(map(astuple, track.history))}
                | {name: getattr(picture, name) for name in ("upsample", "beam", "per_area")}
            )
        self._write(_SCENE, {"format": FORMAT, **facts, "tracks": described}, arrays)

    def tracks(self) -> list[Track]:
        facts, arrays = self._read(_SCENE)
        found = []
        for number, one in enumerate(facts["tracks"]):
            own = {name.split()[0]: values for name, values in arrays.items() if name.endswith(f" {number}")}
            psf = Kernel(own["psf"], one["grid"] and tuple(one["grid"]), fine=own.get("fine"))
            usual = Usual(**one["usual"])
            scene = Scene(
                own["points"],
                own["extended"],
                own["is_seen"],
                psf,
                one["unit"],
                one["sky"],
                usual,
                own.get("hot"),
                one["first_scale"],
            )
            shown = own["image"], own.get("errors"), own.get("mask"), own["fluxes"]
            picture = Picture(*shown, one["upsample"], one["beam"], one["per_area"])
            history = [Record(*row) for row in one["history"]]
            found.append(
                Track(one["name"], scene, picture, own["ids"], one["result"], history, one["warnings"])
            )
        return found

    def levels(self) -> list[Array] | None:
        """For each track, as `zero_levels.quiet_levels` gave them."""
        return list(self._read(_LEVELS)[1].values()) if (self.folder / _LEVELS).exists() else None

    def save_levels(self, levels: Sequence[Array]) -> None:
        self._write(_LEVELS, {}, {str(track): values for track, values in enumerate(levels)})

    def save_frame(self, track: int, entry: Entry, source: Mapping[str, Any]) -> None:
        """`source` says which file it came from."""
        epoch = entry.epoch
        facts = {"source": source, "name": entry.name, "mjd": entry.mjd, "status": epoch.status}
        facts |= {"conditions": epoch.conditions and asdict(epoch.conditions), "warnings": epoch.warnings}  # type: ignore[dict-item]
        arrays = {"readings": epoch.readings, "sightings": epoch.sightings, "mapping": epoch.mapping}
        self._write(f"frame-{entry.number:06}-{track}.npz", facts, arrays)

    def records(self) -> Iterator[tuple[int, int, dict[str, Any]]]:
        """The number, the track and the facts of each frame. A damaged record is as good as none."""
        for number, track, name in self._frames():
            try:
                yield number, track, self._read(name, ())[0]
            except InputError:
                (self.folder / name).unlink()

    def entries(self, track: int) -> Iterator[Entry]:
        """In the order of their numbers."""
        for number, name in ((number, name) for number, own, name in self._frames() if own == track):
            facts, arrays = self._read(name)
            conditions = facts["conditions"] and Conditions(**facts["conditions"])
            epoch = Epoch(facts["status"], conditions, warnings=tuple(facts["warnings"]), **arrays)  # type: ignore[arg-type]
            yield Entry(number, facts["name"], facts["mjd"], epoch)

    def _frames(self) -> list[tuple[int, int, str]]:
        found = (
            (_FRAME.fullmatch(path.name) for path in self.folder.iterdir()) if self.folder.is_dir() else ()
        )
        return sorted((int(name[1]), int(name[2]), name[0]) for name in found if name)

    def _write(self, name: str, facts: Mapping[str, Any], arrays: Mapping[str, Array | None]) -> None:
        members: dict[str, Any] = {key: values for key, values in arrays.items() if values is not None}
        text = json.dumps(facts, default=lambda value: value.tolist())
        with atomic(self.folder / name) as path, path.open("wb") as file:
            np.savez(file, facts=np.frombuffer(text.encode(), np.uint8), **members)

    def _read(
        self, name: str, wanted: Sequence[str] | None = None
    ) -> tuple[dict[str, Any], dict[str, Array]]:
        try:
            with (self.folder / name).open("rb") as file, np.load(file) as archive:
                names = [key for key in archive.files if key != "facts"] if wanted is None else wanted
                return json.loads(archive["facts"].tobytes()), {key: archive[key] for key in names}
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
            raise InputError(
                f"{self.folder / name} is damaged; give --overwrite to build the series again"
            ) from None
