"""From the command line of `deconv series` to its job."""

from collections.abc import Callable
from pathlib import Path

from deconv.batch import discover
from deconv.batch.run import Request, check_files, check_psf
from deconv.errors import InputError, SettingsError
from deconv.io.formats import output_format
from deconv.jobs.arrivals import being_written
from deconv.loading import templates
from deconv.loading.job import Job
from deconv.outputs.names import full_path, output_folder
from deconv.outputs.series_store import Store

_NAME = "series.deconv.fits"


def series_job(request: Request, say: Callable[[str], None]) -> Job | None:
    """None if a directory has no frame yet. Files that are still arriving are left for the next run."""
    settings = [templates.absolute(one) for one in request.settings]
    check_files(settings, request.truth)
    first = full_path(request.inputs[0])
    folder = output_folder(request.output) if request.output else first if first.is_dir() else first.parent
    output = folder / _NAME if folder else full_path(Path(request.output or ""))
    output_format(output)
    found = discover.find_frames(request.inputs, request.recursive, settings, request.truth)[0]
    # A pattern such as *.fits brings the output of the last run along.
    if len(found) > 1 and Store(output).folder.is_dir():
        found = [one for one in found if one.path != output]
    for one in found:
        if one.problem:
            raise InputError(one.problem)
    if len(settings) not in (1, len(found)):
        raise SettingsError(
            f"--psf is given {len(settings)} times for {len(found)} inputs; give it once, or once for each"
        )
    arriving = being_written([one.path for one in found if one.root], request.settle)
    for path, reason in arriving.items():
        say(f"left for the next run: {path}: {reason}")
    files = [
        (one.path, own)
        for one, own in zip(found, settings * len(found), strict=False)
        if one.path not in arriving
    ]
    if not files:
        return None
    check_psf(settings, found)
    paths, each = zip(*files, strict=True)
    truth, scanned = request.truth and full_path(request.truth), any(one.root for one in found)
    return Job(paths, each, output, truth, request.report, request.overwrite, request.strict, scanned, True)
