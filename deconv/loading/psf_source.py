"""From the settings and a frame to the PSF that restores it."""

from dataclasses import replace

import numpy as np

from deconv import io
from deconv.arrays import Array, Region, Shape, Sliceable
from deconv.errors import InputError, SettingsError
from deconv.io.frame import Facts
from deconv.io.read import select
from deconv.psf.kernel import Kernel
from deconv.psf.models import is_model, model_kernel
from deconv.psf.prepare import prepare_kernel
from deconv.settings.files import split_extension
from deconv.settings.optics import Optics
from deconv.settings.schema import Psf, Settings

READY = "PSFREADY"
"""The keyword by which `deconv psf` marks a PSF that is clean and has its origin at n//2."""
_SAME_SCALE = 0.02
_STAR_FIELD = 2048
"""The side of the central part of a frame in which stars are looked for."""


def load_kernel(
    settings: Settings,
    *,
    source: str | None,
    data: Sliceable,
    pixel_scale: float | None = None,
    facts: Facts | None = None,
    bad: Sliceable | None = None,
    saturation: float | None = None,
) -> Kernel:
    """The PSF for one part of a frame.

    `source` is psf.source with its template filled in; None means the optics. `pixel_scale` (arcseconds) and
    `facts` are the frame's. `bad` and `saturation` keep spoilt stars out of the source `stars`.
    """
    facts = facts or Facts()
    facts = replace(facts, pixel_scale=pixel_scale or facts.pixel_scale)
    if source is not None and not is_model(source) and not is_stars(source):
        return _from_file(source, settings.psf, data, facts)
    if settings.psf.grid:
        raise SettingsError("psf.grid needs a file of PSFs in psf.source")
    if source is None:
        return _from_optics(settings.optics, data.shape, facts.pixel_scale)
    if is_model(source):
        return model_kernel(source)

    from deconv.psf.stars import stars_kernel

    if settings.noise.saturation != "auto":
        saturation = settings.noise.saturation
    region = _centre_of(data.shape, _STAR_FIELD)
    pixels = _plane(data, region)
    if bad is not None:
        pixels[_plane(bad, region) != 0] = np.nan
    return stars_kernel(pixels, saturation)


def is_stars(source: str | None) -> bool:
    """Whether the PSF is to be built from the stars of the frame."""
    return source is not None and source.strip().lower() == "stars"


def depends_on_pixels(source: str | None) -> bool:
    """Whether each plane of a stack needs its own PSF: one from its stars, or its own of `deconv blind`."""
    if source is None or is_model(source):
        return False
    return is_stars(source) or _describe(source)[1]


def _describe(source: str) -> tuple[str, bool]:
    """The axes of a PSF file, and whether it is the output of `deconv blind`."""
    path, extension = split_extension(source)
    with io.open_frame(path) as file:
        image = select(file, extension, "PSF")[0]
        return image.axes, image.name == "PSF" and len(image.shape) == 4 and bool(file.named("PUPIL"))


def _from_optics(optics: Optics, shape: Shape, pixel_scale: float | None) -> Kernel:
    from deconv.optics.diffraction import optical_kernel

    if not optics.model_fields_set:
        raise SettingsError(
            "no PSF: give --psf a file, stars, gaussian:FWHM or moffat:FWHM, or describe the optics"
        )
    pupil = io.read_image(optics.pupil, prefer="PUPIL")[0] if optics.pupil else None
    phase, facts = io.read_image(optics.phase, prefer="PHASE") if optics.phase else (None, Facts())
    return optical_kernel(
        optics, shape, pupil=pupil, phase=phase, phase_unit=facts.unit, pixel_scale=pixel_scale
    )


def _from_file(source: str, psf: Psf, data: Sliceable, frame: Facts) -> Kernel:
    values, facts = io.read_image(source, prefer="PSF")
    path, (axes, from_blind) = split_extension(source)[0], _describe(source)
    notes = [f"from {path.name}"]
    try:
        if from_blind:
            values, note = _recovered(values, io.read_image(path)[0], data)
            notes.append(note)
        elif not psf.grid:
            values = _without_colour(values, axes)
        ready = from_blind or facts.keywords.get(READY) is True
        oversample = _oversample(facts, frame) if psf.oversample == "auto" else psf.oversample
        centre = "middle" if ready and psf.centre == "auto" else psf.centre
        kernel = prepare_kernel(values, centre=centre, oversample=oversample, grid=psf.grid, trusted=ready)
        if len(kernel.shape) == 3 and psf.oversample == "auto":
            _check_depth(facts, frame)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return replace(kernel, notes=(*notes, *kernel.notes))


def _oversample(psf: Facts, frame: Facts) -> float:
    """PSF pixels across an image pixel, by the headers."""
    ratio, stated = 1.0, psf.oversample or 1.0
    if psf.pixel_scale and frame.pixel_scale:
        ratio = frame.pixel_scale / psf.pixel_scale
    elif psf.spacing.get("X") and frame.spacing.get("X"):
        ratio = frame.spacing["X"] / psf.spacing["X"]
    # Equal scales may be a header copied from the frame. Others beat OVERSAMP, since frames get resampled.
    if min(abs(ratio - 1), abs(ratio / stated - 1)) < _SAME_SCALE:
        ratio = stated
    if not 0.2 <= ratio <= 100:
        raise InputError(
            f"by the headers a pixel of the image is {ratio:.3g} pixels of the PSF, which is not credible; "
            "set psf.oversample"
        )
    return ratio


def _check_depth(psf: Facts, frame: Facts) -> None:
    ours, theirs = psf.spacing.get("Z"), frame.spacing.get("Z")
    if ours and theirs and abs(ours / theirs - 1) > 0.05:
        raise InputError(
            f"its planes are {ours:g} um apart and those of the image {theirs:g} um; give a PSF with "
            "the image's spacing, or set psf.oversample to use it as it is"
        )


def _without_colour(values: Array, axes: str) -> Array:
    """A grey PSF that was saved in colour. Colours must not pass for the planes of a volume."""
    for axis in reversed([i for i, letter in enumerate(axes) if letter in "SC"]):
        layers = [layer for layer in np.moveaxis(values, axis, 0) if np.ptp(layer)] or [values.take(0, axis)]
        if not all(np.array_equal(layer, layers[0], equal_nan=True) for layer in layers):
            raise InputError(
                "the PSF has several channels that differ; split the image and the PSF by channel"
            )
        values = layers[0]
    return values


def _recovered(psfs: Array, scene: Array, data: Sliceable) -> tuple[Array, str]:
    """Of the (T, K) PSFs that `deconv blind` found, the one that turns its object into this frame."""
    if data.shape[-2:] == scene.shape and np.prod(data.shape[:-2]) == 1:
        from scipy.signal import fftconvolve

        region = _centre_of(data.shape, 512)
        pixels, scene = _plane(data, region), np.nan_to_num(scene[region[-2:]])
        good = np.isfinite(pixels)
        padded = np.pad(scene, [(n - 1 - n // 2, n // 2) for n in psfs.shape[2:]], "edge")
        if good.any() and np.ptp(pixels[good]):
            match = np.zeros(psfs.shape[:2])
            for index in np.ndindex(match.shape):
                match[index] = np.corrcoef(fftconvolve(padded, psfs[index], "valid")[good], pixels[good])[
                    0, 1
                ]
            t, k = np.unravel_index(np.argmax(match), match.shape)
            if match[t, k] > 0.5:
                return psfs[t, k], f"frame {t} of channel {k}, which matches this image best"
    return psfs[:, 0].mean(axis=0), f"the mean over {len(psfs)} frames of the first channel"


def _centre_of(shape: Shape, side: int) -> Region:
    """The middle of the middle plane."""
    sizes = [1] * (len(shape) - 2) + [min(n, side) for n in shape[-2:]]
    return tuple(slice((n - size) // 2, (n + size) // 2) for n, size in zip(shape, sizes, strict=True))


def _plane(pixels: Sliceable, region: Region) -> Array:
    values = np.array(pixels[region], np.float64)
    return values.reshape(values.shape[-2:])
