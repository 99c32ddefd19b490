"""From the settings and a frame to the PSF that restores it."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from deconv import io
from deconv.arrays import Shape, Sliceable
from deconv.errors import SettingsError
from deconv.io.beam import beam_axes, has_beam
from deconv.io.frame import Facts
from deconv.loading.psf_choice import Target
from deconv.loading.psf_file import READY, PsfFile, middle_plane
from deconv.psf.kernel import Kernel
from deconv.psf.models import beam_kernel, is_model, model_kernel, moffat
from deconv.settings.optics import Optics
from deconv.settings.schema import Settings

__all__ = ["READY", "is_file", "is_measured", "load_kernel"]

_STAR_FIELD = 2048
"""The side of the central part of a frame in which stars are looked for."""
_STAND_IN = 2.0
"""The FWHM in pixels under which a frame has its noise measured before its limb is measured. It is narrow, so
that no real feature is taken for a defect."""


def load_kernel(
    settings: Settings,
    *,
    source: str | None,
    data: Sliceable,
    pixel_scale: float | None = None,
    facts: Facts | None = None,
    bad: Sliceable | None = None,
    saturation: float | None = None,
    target: Target | None = None,
    file: PsfFile | None = None,
) -> Kernel:
    """The PSF for one part of a frame.

    `source` is psf.source with its template filled in; None means the optics, or else the header's beam.
    `pixel_scale` (arcseconds) and `facts` are the frame's. `bad` and `saturation` keep spoilt stars out of
    the source `stars`. `target` picks among the PSFs of a file, which may be given as `file` if it is open.
    """
    facts = facts or Facts()
    facts = replace(facts, pixel_scale=pixel_scale or facts.pixel_scale)
    if is_file(source):
        with ExitStack() as stack:
            return (file or PsfFile(str(source), stack)).kernel(settings.psf, data, facts, target or Target())
    if settings.psf.grid:
        raise SettingsError("psf.grid needs a file of PSFs in psf.source")
    if source is None and not settings.optics.model_fields_set and has_beam(facts.keywords):
        return beam_kernel(beam_axes(facts.keywords))
    if source is None:
        return _from_optics(settings.optics, data.shape, facts.pixel_scale)
    if is_model(source):
        return model_kernel(source)
    if source.strip().lower() == "limb":
        return Kernel(moffat(_STAND_IN), notes=("from the limb of the frame",), is_guess=True, on_limb=True)

    from deconv.psf.stars import stars_kernel

    if settings.noise.saturation != "auto":
        saturation = settings.noise.saturation
    pixels = middle_plane(data, _STAR_FIELD)[0]
    if bad is not None:
        pixels[middle_plane(bad, _STAR_FIELD)[0] != 0] = np.nan
    return stars_kernel(pixels, saturation)


def is_measured(source: str | None) -> bool:
    """Whether the PSF is to be built from the frame's own stars or limb."""
    return source is not None and source.strip().lower() in ("stars", "limb")


def is_file(source: str | None) -> bool:
    """Whether the PSF is read from a file."""
    return source is not None and not is_model(source) and not is_measured(source)


def _from_optics(optics: Optics, shape: Shape, pixel_scale: float | None) -> Kernel:
    from deconv.optics.diffraction import optical_kernel

    if not optics.model_fields_set:
        raise SettingsError(
            "no PSF: give --psf a file, stars, limb, gaussian:FWHM or moffat:FWHM, or describe the optics"
        )
    pupil = io.read_image(optics.pupil, prefer="PUPIL")[0] if optics.pupil else None
    phase, facts = io.read_image(optics.phase, prefer="PHASE") if optics.phase else (None, Facts())
    return optical_kernel(
        optics, shape, pupil=pupil, phase=phase, phase_unit=facts.unit, pixel_scale=pixel_scale
    )
