"""The frames of a series in their files: which there are, when each was taken, and how to open one."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from deconv.errors import InputError, SettingsError
from deconv.io import hints, times
from deconv.io.frame import Frame, Image
from deconv.io.read import damage
from deconv.lightcurves.exposure import Exposure
from deconv.loading.companions import Index
from deconv.loading.job import Job
from deconv.loading.joining import wcs_mapping
from deconv.loading.parts import Inputs, open_inputs
from deconv.restore.types import Observation
from deconv.settings.files import with_value
from deconv.settings.schema import Settings

_FILTERS = ("FILTER", "FILTERS", "FILTER1", "FILTER2", "FILTNAM", "FILTNAME", "FILTNAM1", "FILTNAM2", "FILT",
            "FILTER01", "FILTERID", "INSFLNAM", "FILTBAND", "BAND", "PUPIL", "ESO INS FILT1 NAME",
            "ESO INS FILT NAME")  # fmt: skip
_CADENCES = ("CADENCE", "KCT", "CYCLTIME", "FRAMETIM", "FRMTIME")
"""Seconds from one plane of a cube to the next."""
_SECONDS = {"S": 1.0, "MS": 1e-3, "MIN": 60.0, "H": 3600.0, "D": times.DAY}
_GUESSED = (
    "the header gives no time from one plane to the next, so mjd assumes that each exposure began as the "
    "last ended; give it CADENCE in seconds"
)


@dataclass(frozen=True)
class Slot:
    """One frame in a file."""

    label: str
    """Empty if the file is one frame; else as in [3]."""
    planes: tuple[tuple[str, int, Index], ...]
    """The name, the science image and the index of each chip or colour."""
    mjd: float | None = None
    seconds: float | None = None
    filters: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class FileExposure:
    """One chip or colour of a frame."""

    path: Path
    settings: Settings
    slot: Slot
    part: int

    @property
    def name(self) -> str:
        return f"{self.path}{self.slot.label}"

    @property
    def mjd(self) -> float | None:
        return self.slot.mjd

    @property
    def seconds(self) -> float | None:
        return self.slot.seconds

    @contextmanager
    def opened(self, first: Exposure | None) -> Iterator[tuple[Observation, Settings]]:
        settings = with_value(self.settings, ("prior", "known_points"), []) if first else self.settings
        with _open(self.path, settings) as inputs:
            if self.part >= len(self.slot.planes):
                raise InputError("it has fewer chips or colours than the first frame")
            part = inputs.part_at(*self.slot.planes[self.part][1:])
            [observation] = part.observations
            if isinstance(first, FileExposure) and settings.joint.align in ("auto", "wcs"):
                with suppress(InputError), first.pixels() as (frame, image, index):
                    shape = tuple(image.shape[image.axes.index(letter)] for letter in "YX")
                    mapping = wcs_mapping((frame, image), (inputs.frames[0], part.image), index, shape)
                    observation = replace(observation, mapping=mapping)
            yield observation, part.settings

    @contextmanager
    def pixels(self) -> Iterator[tuple[Frame, Image, Index]]:
        """Where it lies in its file, with no PSF loaded."""
        with _open(self.path, self.settings) as inputs:
            _, place, index = self.slot.planes[self.part]
            yield inputs.frames[0], inputs.frames[0].science[place], index


@contextmanager
def _open(path: Path, settings: Settings) -> Iterator[Inputs]:
    with open_inputs(Job((path,), (settings,), path)) as inputs:
        yield inputs


def slots_in(path: Path, settings: Settings, is_alone: bool) -> list[Slot]:
    """The frames in a file. If it `is_alone`, it must be the whole series, so any stack of planes or of
    images is taken to be one over time.
    """
    with _open(path, settings) as inputs:
        [frame], planes = inputs.frames, tuple(inputs.planes())
        images, notes = frame.science, (*frame.warnings, *damage(frame))
        letters = {
            a for image in images for a, n in zip(image.axes, image.shape, strict=True) if n > 1
        } - set("YX")
        if not letters & set("TQZ"):
            if is_alone and len(planes) == len(images) > 1:
                return [
                    _slot(f"[{image.label}]", [plane], image, notes)
                    for plane, image in zip(planes, images, strict=True)
                ]
            return [_slot("", planes, images[0], notes)]
        if len(letters) > 1 or len(images) > 1 or (letters == {"Z"} and not is_alone):
            raise InputError(
                f"{path}: its axes are {images[0].axes}; a series takes frames, or cubes of one image over "
                "time. Split it, or if its planes are times, say so with --set axes=TYX"
            )
        return list(_of_cube(planes, images[0], notes))


def _slot(label: str, planes: Sequence[tuple[str, int, Index]], image: Image, notes: tuple[str, ...]) -> Slot:
    keywords = image.facts.all_keywords
    found = times.times_of(keywords)
    filters = tuple((key, name) for key in _FILTERS if (name := str(keywords.get(key) or "").strip()))
    return Slot(
        label, tuple(planes), found.middle if found else None, hints.exposure(keywords), filters, notes
    )


def _of_cube(
    planes: Sequence[tuple[str, int, Index]], image: Image, notes: tuple[str, ...]
) -> Iterator[Slot]:
    whole, keywords = _slot("", (), image, notes), image.facts.all_keywords
    first, step = _time_axis(keywords)
    step = step or next((value for key in _CADENCES if (value := hints.number(keywords, key))), None)
    if first is None and (found := times.times_of(keywords)):
        span, exposure = (found.end - found.start) * times.DAY, whole.seconds
        if step is None and span > 1.5 * (exposure or 0):
            step = (span - exposure) / (len(planes) - 1) if exposure else span / len(planes)
        elif step is None and exposure:
            step, notes = exposure, (*notes, _GUESSED)
        first = found.start + min(exposure or step or 0, step or 0) / 2 / times.DAY
    for number, plane in enumerate(planes):
        mjd = first + number * step / times.DAY if first is not None and step else None
        yield replace(whole, label=f"[{number}]", planes=(("image", *plane[1:]),), mjd=mjd, warnings=notes)


def _time_axis(keywords: Mapping[str, Any]) -> tuple[float | None, float | None]:
    """By the WCS of a cube: the MJD of its first plane if that says it, and the seconds to the next."""
    kind, unit = (str(keywords.get(key, "")).strip().upper() for key in ("CTYPE3", "CUNIT3"))
    seconds = _SECONDS.get(unit or ("D" if kind in ("MJD", "JD") else "S"))
    step = hints.number(keywords, "CD3_3") or hints.number(keywords, "CDELT3")
    if kind not in ("TIME", "UTC", "MJD", "JD") or not seconds or not step:
        return None, None
    value = (hints.number(keywords, "CRVAL3") or 0) + (1 - (hints.number(keywords, "CRPIX3") or 1)) * step
    zero = {"MJD": 0.0, "JD": -times.JD_OF_MJD_ZERO}.get(kind, hints.number(keywords, "MJDREF"))
    if zero is None or str(keywords.get("TIMESYS", "UTC")).strip().upper() != "UTC":
        return None, step * seconds
    return zero + value * seconds / times.DAY, step * seconds


def check_filters(frames: Sequence[tuple[str, Sequence[Sequence[str]]]]) -> None:
    """Raise InputError unless frames, each a name and its filters by keyword, agree in those that they
    state."""
    seen: dict[str, tuple[str, str]] = {}
    for name, filters in frames:
        for key, value in filters:
            if (first := seen.setdefault(key, (value, name)))[0] != value:
                raise InputError(
                    f"{name} has {key} = {value!r} and {first[1]} {first[0]!r}; a series is of one filter. "
                    "Put each filter's frames in a directory of their own, or name them with a pattern, and "
                    "run deconv series on each with its own -o"
                )


def try_slots(path: Path, settings: Settings, is_alone: bool) -> list[Slot] | InputError | OSError:
    """The frames in a file, or why it cannot be read."""
    try:
        return slots_in(path, settings, is_alone)
    except SettingsError:
        raise
    except (InputError, OSError) as error:
        return error
