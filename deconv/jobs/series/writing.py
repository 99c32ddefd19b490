"""The image, the tables and the report of a series, from what is stored. They appear together."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deconv.arrays import Array, whole
from deconv.errors import InputError
from deconv.io import series_tables
from deconv.io.atomic import Staging
from deconv.io.frame import Frame
from deconv.io.sky import site_of
from deconv.io.star_list import write_star_list, write_table
from deconv.io.storage import FixedAxes, Mapped, as_float
from deconv.io.times import Times
from deconv.io.write import write_frame
from deconv.jobs.canvas import Canvas
from deconv.jobs.products import StarList, stage_products
from deconv.lightcurves.quality import OK
from deconv.lightcurves.tables import Entry, Summing
from deconv.loading.exposures import FileExposure, try_slots
from deconv.loading.job import Job
from deconv.loading.parts import Part
from deconv.outputs import stamps
from deconv.outputs.records import CATALOG, LOG, REPORT, SUMMARY, Origin, Records, beside, stage_records
from deconv.outputs.series_store import Store, Track
from deconv.report.summary import Summary, choice_lines, read_summary
from deconv.restore.types import Observation, Result
from deconv.version import __version__

CURVES, FRAMES = ".curves.ecsv", ".frames.ecsv"
SUFFIXES = CATALOG, CURVES, FRAMES


def is_written(job: Job, origin: Origin, store: Store) -> Summary | None:
    """The summary, if the outputs are all there and hold every frame that is stored."""
    summary = read_summary(beside(job.output, SUMMARY))
    if not summary or summary.get("records") != _digest(store) or summary["recipe"] != origin.recipe:
        return None
    written = {"": summary["output"], **summary["output"].get("products", {})}
    has_report = summary["output"].get("report") and beside(job.output, REPORT).exists()
    is_whole = all(stamps.matches(beside(job.output, suffix), stamp) for suffix, stamp in written.items())
    return (
        summary if is_whole and beside(job.output, LOG).exists() and (has_report or not job.report) else None
    )


def _digest(store: Store) -> str:
    digest = hashlib.sha256(repr((store.facts() or {}).get("tracks")).encode())
    for record in store.records():
        digest.update(repr(record).encode())
    return digest.hexdigest()


def write_series(
    job: Job,
    origin: Origin,
    store: Store,
    tracks: Sequence[Track],
    levels: Sequence[Array],
    first: FileExposure,
    numbers: tuple[int, int],
    notes: list[str],
) -> Summary:
    """The scene has the pixels of `first`, of which `numbers` has the number, and then how many frames made
    it."""

    def entries(part: int) -> Iterator[Entry]:
        return (entry.less(levels[part]) for entry in store.entries(part))

    settings, seen = job.settings[0], origin.glance()
    with ExitStack() as stack:
        frame = stack.enter_context(first.pixels())[0]
        canvas, stars = Canvas(frame, settings, stack, job.output), StarList(frame, notes.append)
        for image in (image for image in frame.science if image.opacity):
            plane = canvas.images[image.index]
            plane[whole(plane.shape)] = np.ones(plane.shape, canvas.dtype)
        sums, results, sections, warnings = [], [], [], list(notes)
        for rank, track in enumerate(tracks):
            part = _part(frame, replace(first, part=rank), track)
            summing = Summing(track.scene, *numbers, part.observations[0].pitch)
            for entry in entries(rank):
                summing.add(entry)
            sums.append(summing)
            rows, picture = summing.stars(), track.picture
            shown = picture.with_fluxes(rows, rows["flux"] + levels[rank])
            beam = picture.beam and picture.beam * part.observations[0].pitch
            result = Result(shown, [], True, "", errors=picture.errors, mask=picture.mask, beam=beam)
            canvas.put(part, whole(part.shape), result)
            stars.add(part, rows)
            results.append(_result(track, summing, levels[rank]))
            label = f"{track.name}: " * (len(tracks) > 1)
            warnings += [label + text for text in (*summing.warnings(), *track.warnings)]
            if job.report:
                from deconv.report import series_page

                peek = partial(_cut_out, job, rank)
                sections.append(
                    series_page.section(label, summing, track.ids, shown, partial(entries, rank), peek)
                )
        with Staging() as staging:
            written = staging.add(job.output)
            times = [
                None if np.isnan(row[2]) else Times(row[2], row[2], row[2], None)
                for row in sums[0].frames
                if row[-1] == OK
            ]
            rendering = replace(
                canvas.rendering, joined={image.index: times for image in frame.science if times}
            )
            write_frame(written, job.output, frame, canvas.images, _history(results[0]), rendering)
            output = settings.output.model_copy(update={"catalog": False})
            products = stage_products(staging, job.output, output, frame, canvas.rendering, [])
            products |= {suffix: staging.add(beside(job.output, suffix)) for suffix in SUFFIXES}
            write_star_list(
                products[CATALOG], stars.parts, {}, np.concatenate([track.ids for track in tracks])
            )
            curves = (
                series_tables.curve_rows(e, track.ids)
                for rank, track in enumerate(tracks)
                for e in entries(rank)
            )
            series_tables.write_curves(products[CURVES], curves)
            frames = {track.name: summing.frames for track, summing in zip(tracks, sums, strict=True)}
            write_table(products[FRAMES], series_tables.frame_table(frames))
            page = series_page.assemble(job.output.name, sections, warnings) if job.report else None
            histories = [(track.name, track.history) for track in tracks]
            records = Records(results, histories, warnings, page, {"records": _digest(store)}, products)
            return stage_records(staging, job.output, written, origin, seen, records)


def _part(frame: Frame, first: FileExposure, track: Track) -> Part:
    _, place, index = first.slot.planes[first.part]
    image = frame.science[place]
    pixels = Observation(FixedAxes(image.pixels, index), track.scene.psf, pitch=site_of(image, index)[0])
    return Part(track.name, place, image, index, [pixels], first.settings, {})


def _result(track: Track, summing: Summing, levels: Array) -> dict[str, Any]:
    """That of the stack's restoration, with what the frames add."""
    used = sum(row[-1] == OK for row in summing.frames)
    more = {
        "frames": (used, f"of {len(summing.frames)}"),
        "variable points": (int(np.count_nonzero(summing.statistics.varies)), "their curves"),
    }
    if zeroed := track.ids[levels != 0].tolist():
        more["zero from quiet frames"] = (", ".join(map(str, zeroed)), "ids of points that rose from nothing")  # type: ignore[assignment]
    choices = {name: {"value": value, "source": source} for name, (value, source) in more.items()}
    return track.result | {"choices": choices | track.result["choices"]}


def _history(result: dict[str, Any]) -> list[str]:
    lines = (f"deconv: {name} {words}" for name, words in choice_lines(result["choices"]))
    return [f"deconv {__version__}: the scene of a series, with each point at its mean flux", *lines]


def _cut_out(job: Job, part: int, name: str, region: tuple[slice, slice]) -> Array | None:
    """Of the frame that has this name, if it is still among the inputs."""
    for path, settings in zip(job.inputs, job.settings, strict=True):
        if name.startswith(str(path)) and isinstance(
            slots := try_slots(path, settings, len(job.inputs) == 1), list
        ):
            for exposure in (FileExposure(Path(path), settings, slot, part) for slot in slots):
                if exposure.name == name:
                    with suppress(InputError, OSError), exposure.pixels() as (_, image, index):
                        return np.asarray(FixedAxes(Mapped(image.pixels, as_float), index)[region])
    return None
