"""Builds the scene if there is none, measures the frames that are new, and writes the outputs."""

import json
import shutil
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deconv import io
from deconv.blocks import Workers
from deconv.diversity.pieces import PieceRunner
from deconv.errors import InputError
from deconv.io.atomic import atomic, sweep
from deconv.io.series_tables import plainest
from deconv.io.storage import FixedAxes, Mapped, as_float
from deconv.jobs.freshness import unconverged
from deconv.jobs.outcome import Outcome, Resources, Status
from deconv.jobs.products import check_output
from deconv.jobs.run import claim_output
from deconv.jobs.series.roster import Due, frames_due
from deconv.jobs.series.writing import SUFFIXES, is_written, write_series
from deconv.lightcurves.building import Count, Tools, build_scene
from deconv.lightcurves.epoch import Epoch
from deconv.lightcurves.exposure import memory_of
from deconv.lightcurves.restoring import restore_within
from deconv.lightcurves.tables import Entry, ids_of
from deconv.lightcurves.zero_levels import quiet_levels
from deconv.loading import templates
from deconv.loading.exposures import FileExposure, check_filters, slots_in
from deconv.loading.job import Job
from deconv.model.fft import FFT
from deconv.outputs import stamps
from deconv.outputs.records import Origin, beside, up_to_date
from deconv.outputs.series_store import FIRST, Store, Track
from deconv.report.summary import describe
from deconv.settings.files import named_files, split_extension
from deconv.settings.schema import Settings
from deconv.version import __version__

_AGAIN = "give --overwrite to build the series again, or another -o"


def run_series(
    job: Job,
    resources: Resources,
    runner: AbstractContextManager[PieceRunner],
    count: Count,
    dry_run: bool = False,
) -> Outcome:
    """The runner is entered only if there is work."""
    began, store, origin = time.perf_counter(), Store(job.output), _origin(job.settings[0], job.truth)
    with ExitStack() as stack:
        if not dry_run:
            claim_output(job, stack, lambda text: count(text, 0, 0))
            sweep(job.output.parent)
            sweep(store.folder)
        facts = _stored(job, origin, store)
        files = list(zip(job.inputs, job.settings, strict=True))
        is_alone = len(files) == 1 and not job.scanned
        due = frames_due(
            files, store.records() if facts else (), len(facts["tracks"]) if facts else 1, is_alone
        )
        earlier = [("the scene", facts["filters"])] if facts else []
        check_filters([*earlier, *((one.exposure(0).name, one.slot.filters) for one in due)])
        if facts and not due and (summary := is_written(job, origin, store)):
            return Outcome(job, Status.UP_TO_DATE, summary=summary)
        if dry_run:
            return Outcome(job, Status.PLANNED, f"{len(due)} frames to measure")

        fft = FFT(Workers(resources.threads), job.settings[0].fft)
        truth = io.read_image(job.truth)[0] if job.truth else None
        restore = partial(restore_within, budget=resources.budget, threads=resources.threads, truth=truth)
        tools = Tools(stack.enter_context(runner), restore, fft, count)
        facts = facts or _build(job, origin, due, store, tools)
        tracks, first = store.tracks(), _stored_first(store, facts, job.settings[0])
        for part, track in enumerate(tracks):
            _measure(due, part, track, replace(first, part=part), store, tools)
        if (levels := store.levels()) is None:
            levels = [
                quiet_levels(t.scene, partial(store.entries, part), fft) for part, t in enumerate(tracks)
            ]
            store.save_levels(levels)
        if job.strict and (complaint := unconverged(job, {"results": [track.result for track in tracks]})):
            raise InputError(complaint)
        count("writing", 0, 0)
        notes = list(facts["warnings"])
        if (need := max(memory_of(track.scene) for track in tracks)) > resources.budget:
            notes.append(
                f"a frame is measured whole, in {need / 1e6:.0f} MB, which may have exceeded --max-memory"
            )
        summary = write_series(
            job, origin, store, tracks, levels, first, (facts["first"], facts["built"]), notes
        )
    return Outcome(job, Status.OK, summary=summary, seconds=time.perf_counter() - began)


def _origin(settings: Settings, truth: Path | None) -> Origin:
    """Frames come and go, and the files that templates name with them, so neither counts."""
    origin = Origin.of("series", settings, [("truth", truth)] if truth else [])
    open_ended = {
        split_extension(name)[0] for _, name in named_files(settings) if templates.is_template(name)
    }
    return replace(origin, sources=[source for source in origin.sources if source[1] not in open_ended])


def _stored(job: Job, origin: Origin, store: Store) -> dict[str, Any] | None:
    """What was stored with the scene, or None if it is to be built. Raises InputError if that would replace
    what must be kept.
    """
    facts = None if job.overwrite else store.facts()
    if facts:
        ours = [path for role, path in origin.sources if role != "truth"]
        if facts["recipe"] != origin.recipe or len(ours) != len(facts["sources"]):
            raise InputError(f"{job.output} exists, made with other settings; {_AGAIN}")
        for path in (
            path
            for path, stamp in zip(ours, facts["sources"], strict=True)
            if not stamps.matches(path, stamp)
        ):
            raise InputError(
                f"{job.output} exists, made from other contents than {path.name} has now; {_AGAIN}"
            )
    frames = [("frame", path) for path in job.inputs]
    up_to_date(job.output, replace(origin, sources=origin.sources + frames), overwrite=True)
    if not facts and not job.overwrite:
        for path in filter(Path.exists, (beside(job.output, suffix) for suffix in ("", *SUFFIXES))):
            raise InputError(
                f"{path} exists, and {store.folder.name} has no scene to add frames to; {_AGAIN}"
            )
        up_to_date(job.output, origin, report=job.report)
    return facts


def _build(job: Job, origin: Origin, due: Sequence[Due], store: Store, tools: Tools) -> dict[str, Any]:
    if not (usable := [one for one in due if not one.problem]):
        raise InputError(f"no frame can be used. {due[0].path}, for one: {due[0].problem}")
    seen, layouts = origin.glance(), Counter(len(one.slot.planes) for one in usable)
    usable = [one for one in usable if len(one.slot.planes) == layouts.most_common(1)[0][0]]
    with usable[0].exposure(0).pixels() as (frame, *_):
        notes = check_output(frame, job.settings[0].output, job.output)
    tracks, first, taken = [], None, set[str]()
    for part, (name, *_) in enumerate(usable[0].slot.planes):
        built = build_scene([one.exposure(part) for one in usable], tools, first)
        first, result = built.first, built.result
        ids = ids_of(built.scene.points, built.ids, taken)
        tracks.append(
            Track(
                name, built.scene, built.picture, ids, describe(name, result), result.history, result.warnings
            )
        )
    tracks = [
        replace(track, ids=ids) for track, ids in zip(tracks, plainest([t.ids for t in tracks]), strict=True)
    ]
    own = usable[first or 0]
    store.clear()
    facts = {
        "version": __version__,
        "recipe": origin.recipe,
        "sources": [stamps.stamp(path, seen[path]) for role, path in origin.sources if role != "truth"],
        "first": own.number,
        "built": len(due),
        "copy": _copy(own, store.folder),
        "is_plane": bool(own.slot.label),
        "filters": list(dict(pair for one in usable for pair in one.slot.filters).items()),
        "warnings": notes,
    }
    store.save_scene(facts, tracks)
    return dict(json.loads(json.dumps(facts)))


def _copy(first: Due, folder: Path) -> str:
    """Later runs need its header, and it may have been archived by then."""
    if not first.slot.label:
        with atomic(folder / (FIRST + first.path.name[-100:])) as target:
            shutil.copyfile(first.path, target)
        return FIRST + first.path.name[-100:]
    with first.exposure(0).pixels() as (frame, image, index):
        plane = np.asarray(FixedAxes(Mapped(image.pixels, as_float), index)[:, :])
        io.write_images(folder / (FIRST + "fits"), [io.Extension(plane)], like=replace(frame, images=[image]))
    return FIRST + "fits"


def _stored_first(store: Store, facts: dict[str, Any], settings: Settings) -> FileExposure:
    path, settings = store.folder / facts["copy"], Settings() if facts["is_plane"] else settings
    return FileExposure(path, settings, slots_in(path, settings, False)[0], 0)


def _measure(
    due: Sequence[Due], part: int, track: Track, first: FileExposure, store: Store, tools: Tools
) -> None:
    """Each frame is stored as it ends."""
    usable = [one for one in due if not one.problem]

    def save(one: Due, epoch: Epoch) -> None:
        epoch = replace(epoch, warnings=one.slot.warnings + epoch.warnings)
        store.save_frame(part, Entry(one.number, one.exposure(part).name, one.slot.mjd, epoch), one.source)

    for one in due:
        if one.problem:
            save(one, Epoch(one.problem))
    for rank, epoch in tools.measure("measuring", [one.exposure(part) for one in usable], first, track.scene):
        save(usable[rank], epoch)
