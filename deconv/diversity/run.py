"""A blind restoration from frames to result."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deconv.arrays import Array, Region, extent, whole
from deconv.blocks import Workers, one_blas_thread
from deconv.diversity.field.agreement import choose_probes, disagreement
from deconv.diversity.field.assembly import FieldAssembly
from deconv.diversity.field.layout import distances, lay_out, neighbours
from deconv.diversity.frames.burst import Burst
from deconv.diversity.frames.cutouts import cutout_side, detail
from deconv.diversity.instrument import Instrument
from deconv.diversity.modal.start import Hints, make_search
from deconv.diversity.options import JointOptions, SearchOptions
from deconv.diversity.pieces import BlindPiece, PieceRunner, Runnable, Scouted, Scouting
from deconv.diversity.restoration import Originals, leaves_the_object_open
from deconv.diversity.result import BlindResult
from deconv.errors import InputError, SettingsError
from deconv.model.fft import FFT
from deconv.restore.plan import check_settings
from deconv.restore.types import Choice, Observation, Progress
from deconv.settings.schema import Settings
from deconv.settings.solver import Solver

_NARROWEST = 12
"""The least side of a frame, in lambda/D. That of a patch is twice this."""
_PATCH = 48
"""The side of a patch, in lambda/D, unless it is given."""
_FEWEST, _MOST = 4, 24
"""Frames in a group."""
_FITTING, _RESTORING = 370, 100
"""Bytes for a pixel of one image: in the cut-outs that give the wavefronts, and in the whole piece."""
_MATRICES = 10_000_000
"""Bytes for a frame."""


@one_blas_thread()
def restore_blind(
    observations: Sequence[Sequence[Observation]],
    instrument: Instrument,
    settings: Settings,
    *,
    truth: Array | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    runner: PieceRunner | None = None,
    budget: int | None = None,
    scratch: Path | None = None,
) -> BlindResult:
    """observations[t][k] is frame t of channel k; its `psf` is not used.

    `runner` runs the pieces, each within `budget` bytes if it can. Large files go under `scratch`.
    """
    began = time.perf_counter()
    search, joint = SearchOptions.of(settings), JointOptions.of(settings)
    _check(observations, instrument.sampling, settings, truth)
    burst = Burst(observations, settings, instrument.sampling, scratch)
    fft = FFT(Workers(threads), settings.fft)
    observe = progress and partial(progress, "comparing patches")
    search_on = partial(make_search, instrument=instrument, options=search, fft=fft, observe=observe)
    regions, layout = _regions(burst, settings.blind.patch, settings.boundary == "periodic", search_on)
    per_frame = _bytes_per_frame(burst, regions[0])
    size = int(np.clip((budget or math.inf) / per_frame, _FEWEST, _MOST))
    # Each group takes frames from all through the burst, so that it sees the same seeing and the same place.
    count = -(-burst.count[0] // size)
    groups = [np.arange(start, burst.count[0], count) for start in range(count)]

    by_wiener = burst.even and leaves_the_object_open(settings)
    restoring = settings if len(regions) == 1 else settings.model_copy(update={"boundary": "free"})
    work = _Work(
        burst,
        regions,
        partial(Scouting, instrument=instrument, options=search, joint=joint, library=settings.fft),
        None if by_wiener else restoring,
        runner or partial(_in_turn, threads, progress),
        per_frame * len(groups[0]),
        FieldAssembly(burst.shape, regions, burst.count[0], scratch),
    )
    for frames in groups:
        work.restore(frames, count, truth)

    choices = {"sampling": Choice(instrument.sampling, instrument.sampling_source), **burst.choices, **layout}
    if count > 1:
        choices["groups"] = Choice(count, f"of up to {len(groups[0])} frames; their objects are averaged")
    result = work.assembly.result(instrument, burst.finite, choices, burst.warnings)
    return replace(result, ffts=result.ffts + fft.count, seconds=time.perf_counter() - began)


@dataclass(frozen=True)
class _Work:
    """Cuts pieces from a burst as they are needed, and hands their results to the assembly."""

    burst: Burst
    regions: list[Region]
    scouting: partial[Scouting]
    restoring: Settings | None
    """For `restore`; None if Wiener's filter gives the object."""
    runner: PieceRunner
    need: int
    assembly: FieldAssembly

    def restore(self, frames: Array, groups: int, truth: Array | None) -> None:
        """Every region of one group of frames."""
        hints, patched = self._hints(frames), len(self.regions) > 1
        anchor = self.assembly.blend.image() if frames[0] else None

        def piece(index: int) -> BlindPiece:
            region = self.regions[index]
            stack, originals = self.burst.stack(region, frames, patched), None
            if self.restoring:
                cut = self.burst.originals(region, frames, stack.shifts * patched)
                originals = Originals(cut, patched, self.restoring)
            return BlindPiece(
                self.scouting(stack),
                originals,
                groups,
                hints[index],
                None if anchor is None else anchor[region],
                None if truth is None or index or frames[0] else truth[region],
            )

        count = len(self.regions)
        # In order, so that the sums, and so the bytes of the output, do not depend on which ends first.
        for index, result in _in_order(self.runner(map(piece, range(count)), count, self.need)):
            self.assembly.add(index, frames, result, bool((hint := hints[index]) and hint.borrowed))

    def _hints(self, frames: Array) -> list[Hints | None]:
        regions = self.regions
        if len(regions) == 1:
            return [None]
        pieces = (self.scouting(self.burst.stack(region, frames, True)) for region in regions)
        found: dict[int, Scouted] = dict(self.runner(pieces, len(regions), self.need))
        self.assembly.ffts += sum(one.ffts for one in found.values())
        fits = {index: fit for index in sorted(found) if (fit := found[index].fit)}
        if not fits:
            return [None] * len(regions)

        usual = np.median([found[index].misfits for index in fits], axis=0)

        def hint(index: int) -> Hints:
            if index in fits:
                return Hints(fits[index], [fits[i] for i in neighbours(regions, index) if i in fits], usual)
            nearest = min(fits, key=distances(regions, regions[index]).__getitem__)
            return Hints(fits[nearest], borrowed=index > 0)

        return list(map(hint, range(len(regions))))


def _in_turn(
    threads: int | None, progress: Progress | None, pieces: Iterable[Runnable], _count: int, _need: int
) -> Iterator[tuple[int, Any]]:
    return enumerate(piece.run(threads, progress) for piece in pieces)


def _in_order(ends: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    early, due = {}, 0
    for index, result in ends:
        early[index] = result
        while due in early:
            yield due, early.pop(due)
            due += 1


def _regions(
    burst: Burst, patch: int | str | None, periodic: bool, search_on: Any
) -> tuple[list[Region], dict[str, Choice]]:
    """The whole field, or patches with the richest first; and the record of that choice."""
    everything = whole(burst.shape)
    side = patch if isinstance(patch, int) else max(64, 2 * round(_PATCH * burst.sampling / 2))
    least = side + 1 if isinstance(patch, int) else 2 * side
    if patch is None or max(burst.shape) < least or (periodic and patch == "auto"):
        return [everything], {"patch": Choice(None, "settings" if patch is None else "the field is small")}
    worth, source = detail(burst.stack(everything, np.arange(1)), burst.sampling), "settings"
    if patch == "auto":
        probes = choose_probes(lay_out(burst.shape, side, short=False), worth)
        frames = np.arange(0, burst.count[0], max(1, burst.count[0] // 6))
        if not (added := disagreement(burst, probes, frames, search_on)):
            reason = f"{len(probes)} patches agree" if len(probes) > 1 else "only one patch shows enough"
            return [everything], {"patch": Choice(None, reason)}
        source = f"one wavefront for all adds {added:.0%} to a patch's misfit"
    regions = lay_out(burst.shape, side)
    regions.insert(0, regions.pop(int(np.argmax([worth[region].sum() for region in regions]))))
    place = ", ".join(f"{s.start}:{s.stop}" for s in regions[0])
    return regions, {
        "patch": Choice(side, source),
        "patches": Choice(len(regions), f"the PSFs and phases are those of {place}"),
    }


def _bytes_per_frame(burst: Burst, region: Region) -> int:
    pixels = math.prod(extent(region))
    fitted = min(pixels, 4 * cutout_side(burst.sampling) ** 2)
    return burst.count[1] * (_FITTING * fitted + _RESTORING * pixels) + _MATRICES


def _check(
    observations: Sequence[Sequence[Observation]], sampling: float, settings: Settings, truth: Array | None
) -> None:
    check_settings(settings.model_copy(update={"solver": Solver()}))
    if asked := [name for name, value in settings.output if value != getattr(Settings().output, name)]:
        raise SettingsError(
            f"output.{asked[0]} needs a known blur; give it to `deconv run`, with this output as the PSF"
        )
    if sampling < 1:
        raise SettingsError(
            f"at {sampling:.3g} pixels per lambda/D the frames are too coarse for phase "
            "diversity, which needs about 2; check the optics"
        )
    if isinstance(patch := settings.blind.patch, int) and patch < 2 * _NARROWEST * sampling:
        raise SettingsError(
            f"blind.patch: {patch} pixels are too few to measure a wavefront on; give at least "
            f"{math.ceil(2 * _NARROWEST * sampling)}, which is {2 * _NARROWEST} lambda/D"
        )
    shape = tuple(observations[0][0].data.shape)
    if len(observations) * len(observations[0]) < 2:
        raise InputError(
            "one frame cannot give both the object and its blur; give a second, defocused channel or "
            "more frames, or use `deconv run` with a PSF"
        )
    if min(shape) < _NARROWEST * sampling:
        raise InputError(
            f"frames of the shape {shape} are too small: they must span {_NARROWEST} lambda/D, "
            f"which is {_NARROWEST * sampling:.0f} pixels"
        )
    if truth is not None and truth.shape != shape:
        raise InputError(f"the truth has the shape {truth.shape} and the frames {shape}")
