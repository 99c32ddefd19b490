"""Writes out the PSF that a run would use."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from deconv import io
from deconv.arrays import Array
from deconv.blocks import Workers
from deconv.errors import InputError, SettingsError
from deconv.io.formats import output_format
from deconv.loading import templates
from deconv.loading.job import Job
from deconv.loading.parts import Part, open_inputs
from deconv.loading.psf_file import GRID
from deconv.loading.psf_source import READY, is_measured, load_kernel
from deconv.model.fft import FFT
from deconv.outputs.overwrite import check_replaceable
from deconv.psf.kernel import Kernel
from deconv.psf.models import fwhm_of
from deconv.report.text import brief
from deconv.restore.plan import calibrate
from deconv.restore.resolved import resolve
from deconv.settings.schema import Settings
from deconv.version import __version__


def write_psf(output: Path, settings: Settings, frame: Path | None, size: int, overwrite: bool) -> list[str]:
    """Write the PSF of a frame's first part, or without a frame, of the settings. Gives lines to print."""
    output_format(output)
    settings = templates.absolute(settings)
    kernel, settings, pitch = _kernel(settings, frame, output, size)
    values = kernel.values.reshape(-1, *kernel.shape) if kernel.grid else kernel.values
    check_replaceable([output], settings, [frame] if frame else [], overwrite=True)
    if not overwrite and _holds(output, values):
        return [f"{output} is up to date"]
    check_replaceable([output], settings, [], overwrite)
    cards: dict[str, tuple[float, str]] = {
        READY: (True, "unit sum, origin at index n//2"),
        "OVERSAMP": (1 if pitch == 1 else 1 / pitch, "PSF pixels per image pixel"),
    }
    if kernel.grid:
        cards |= {
            key: (n, "PSFs over the frame, row by row") for key, n in zip(GRID, kernel.grid, strict=True)
        }
    io.write_images(output, [io.Extension(values, cards=cards)], [f"deconv {__version__} psf", *kernel.notes])
    size_text = " x ".join(map(str, values.shape))
    return [
        f"{output}: {size_text}, FWHM {fwhm_of(kernel.mean):.2f} pixels",
        *(f"  {n}" for n in kernel.notes),
    ]


def _kernel(settings: Settings, frame: Path | None, output: Path, size: int) -> tuple[Kernel, Settings, int]:
    """The PSF, the settings with their templates filled in, and the frame's pixels across one of the PSF."""
    source = settings.psf.source
    if frame:
        with open_inputs(Job((frame.absolute(),), (settings,), output)) as inputs:
            part = next(inputs.parts())
            return _as_used(part), part.settings, part.observations[0].pitch
    if source and (is_measured(source) or templates.is_template(source)):
        raise SettingsError("this PSF depends on a frame; give one: deconv psf FRAME --psf ... -o OUT")
    return load_kernel(settings, source=source, data=np.broadcast_to(0.0, (size, size))), settings, 1


def _as_used(part: Part) -> Kernel:
    given = part.observations[0].psf
    if not given.is_guess and not (resolve(part.settings).refinement and len(given.shape) == 2):
        return given
    calibrations, _, _, choices = calibrate(
        part.observations, part.settings, FFT(Workers(None), part.settings.fft)
    )
    kernel, outcome = calibrations[0].refined.kernel, choices["refined psf"]
    notes = [*kernel.notes, f"{outcome.source}: {brief(outcome.value)}"]
    if kernel.grid:
        notes.append(
            f"it varies over the frame: psf.grid is {list(kernel.grid)}, which a FITS file states itself"
        )
    return replace(kernel, notes=tuple(notes))


def _holds(path: Path, values: Array) -> bool:
    try:
        return np.array_equal(io.read_image(path)[0], values)
    except InputError:
        return False
