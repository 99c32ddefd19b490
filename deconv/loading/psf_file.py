"""From a file of any kind that holds PSFs to the one that restores a part."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from deconv import io
from deconv.arrays import Array, Region, Shape, Sliceable
from deconv.errors import InputError
from deconv.io import psf_grids
from deconv.io.fits.psfex import is_psfex, read_psfex
from deconv.io.fits.read import FitsLayout
from deconv.io.frame import Facts, Frame, Image
from deconv.io.hints import number
from deconv.io.read import damage
from deconv.loading.psf_choice import Target, candidates, choose_image, for_channel, pixels_of
from deconv.psf.field import Field, Polynomial, over_frame
from deconv.psf.kernel import Kernel
from deconv.psf.prepare import prepare_kernel
from deconv.settings.files import split_extension
from deconv.settings.schema import Psf

READY = "PSFREADY"
"""The keyword by which `deconv psf` marks a PSF that is clean and has its origin at n//2."""
GRID = ("PSFROWS", "PSFCOLS")
"""Those by which it states psf.grid."""
_SAME_SCALE = 0.02


class PsfFile:
    """An open file of PSFs, which can serve many parts."""

    def __init__(self, source: str, stack: ExitStack) -> None:
        self._source, (self._path, self._extension) = source, split_extension(source)
        self._damage: list[str] | None = None
        with self._named_in_errors():
            self._file, self._models = _opened(self._path, stack)
            self._images = candidates(self._file, self._extension) if self._file else []

    @property
    def depends_on_channel(self) -> bool:
        """Whether it may hold a PSF for each channel."""
        return len(self._images) > 1 or any(len(i.shape) > 2 and not _is_grid(i) for i in self._images)

    @property
    def depends_on_pixels(self) -> bool:
        """Whether it is the output of `deconv blind`, with a PSF for each plane of a stack."""
        return self._file is not None and _is_from_blind(self._file, self._images[0])

    def kernel(self, psf: Psf, data: Sliceable, frame: Facts, target: Target) -> Kernel:
        """The PSF for the pixels `data`, of a frame with these facts."""
        with self._named_in_errors():
            if self._file is None:
                model, oversample = _chip_model(self._models, self._extension, self._path, target)
                kernel = _from_field(model, "a PSFEx model", oversample, psf, (0, 0), data.shape, target)
            else:
                if self._damage is None:
                    self._damage = damage(self._file)
                    for text in self._damage:
                        target.warn(text)
                image = choose_image(self._images, self._path.name, target)
                kernel = _from_image(self._file, image, psf, data, frame, target)
        return replace(kernel, notes=(f"from {self._path.name}", *kernel.notes))

    @contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            is_named = str(error).startswith(str(self._path))
            raise (error if is_named else type(error)(f"{self._source}: {error}")) from None


def middle_plane(pixels: Sliceable, side: int) -> tuple[Array, Region]:
    """The middle of the middle plane, and where it lies."""
    sizes = [1] * (len(pixels.shape) - 2) + [min(n, side) for n in pixels.shape[-2:]]
    region = tuple(slice((n - k) // 2, (n + k) // 2) for n, k in zip(pixels.shape, sizes, strict=True))
    values = np.array(pixels[region], np.float64)
    return values.reshape(values.shape[-2:]), region


def _opened(path: Path, stack: ExitStack) -> tuple[Frame | None, list[tuple[Polynomial, float]]]:
    """The file's images, or else its PSFEx models."""
    try:
        file = stack.enter_context(io.open_frame(path))
    except InputError:
        if not (models := read_psfex(path)):
            raise
        return None, models
    has_models = isinstance(file.native, FitsLayout) and any(map(is_psfex, file.native.hdus))
    return (None, read_psfex(path)) if has_models else (file, [])


def _is_grid(image: Image) -> bool:
    return psf_grids.is_stdpsf(image.facts.keywords) or psf_grids.is_webbpsf_grid(image.facts.keywords)


def _is_from_blind(file: Frame, image: Image) -> bool:
    return image.name == "PSF" and len(image.shape) == 4 and bool(file.named("PUPIL"))


def _chip_model(
    models: list[tuple[Polynomial, float]], extension: str | None, path: Path, target: Target
) -> tuple[Polynomial, float]:
    """PSFEx's tables have no names of their own, and come in the order of the frame's images."""
    if extension is not None and extension.isdigit() and 1 <= int(extension) <= len(models):
        return models[int(extension) - 1]
    if len(models) == 1:
        return models[0]
    if len(models) == len(target.peers) and target.science:
        return models[[peer.index for peer in target.peers].index(target.science.index)]
    raise InputError(
        f"it holds PSFEx models of {len(models)} chips, which is not one for each image of the frame; "
        f"name one by its number, as in {path.name}[1]"
    )


def _from_image(file: Frame, image: Image, psf: Psf, data: Sliceable, frame: Facts, target: Target) -> Kernel:
    facts, from_blind = image.facts, _is_from_blind(file, image)
    if _is_grid(image):
        return _from_grid(image, psf, data.shape, frame, target)
    rows, columns = (int(number(facts.keywords, key) or 0) for key in GRID)
    if not psf.grid and rows > 0 and columns > 0:
        psf = psf.model_copy(update={"grid": (rows, columns)})
    if from_blind:
        values, notes = _recovered(pixels_of(image), pixels_of((file.science or file.images)[0]), data)
    else:
        values, notes = (pixels_of(image), []) if psf.grid else for_channel(image, target)
    if len(candidates(file, None)) > 1:
        notes.insert(0, f"image {image.label}")
    ready = from_blind or facts.keywords.get(READY) is True
    kernel = prepare_kernel(
        values,
        centre="middle" if ready and psf.centre == "auto" else psf.centre,
        oversample=_oversample(facts, frame) if psf.oversample == "auto" else psf.oversample,
        grid=psf.grid,
        trusted=ready,
        depth_step=_depth_step(facts, frame, psf, target) if np.squeeze(values).ndim == 3 else 1.0,
    )
    return replace(kernel, notes=(*notes, *kernel.notes))


def _from_grid(image: Image, psf: Psf, shape: Shape, frame: Facts, target: Target) -> Kernel:
    cube, facts = pixels_of(image).astype(np.float64), image.facts
    if psf_grids.is_stdpsf(facts.keywords):
        lattice = psf_grids.stdpsf_lattice(
            cube, facts.keywords, frame.all_keywords, target.field or shape[-2:]
        )
        name, facts = "an STDPSF library", replace(facts, oversample=psf_grids.STDPSF_OVERSAMPLE)
    else:
        name, lattice = "a WebbPSF grid", psf_grids.webbpsf_lattice(cube, facts.keywords)
    # Whatever pixel scale these state may be the detector's or their own.
    oversample, corner = facts.oversample or 1.0, psf_grids.detector_corner(frame.all_keywords)
    return _from_field(lattice, name, oversample, psf, corner, shape, target)


def _from_field(
    field: Field,
    name: str,
    oversample: float,
    psf: Psf,
    corner: tuple[float, float],
    shape: Shape,
    target: Target,
) -> Kernel:
    """All these formats include the pixel's response, and have their origin in the middle."""
    if target.field or psf.grid:
        values, grid = over_frame(field, target.field or shape[-2:], corner, psf.grid)
        note = (
            f"{name}, at {grid[0]} x {grid[1]} places in the frame"
            if grid
            else f"{name}, even over the frame"
        )
    else:
        values, grid, note = field.at(*field.middle), None, f"{name}, in the middle of its field"
    middle = [n // 2 if isinstance(field, Polynomial) else (n - 1) / 2 for n in values.shape[-2:]]
    kernel = prepare_kernel(
        values,
        centre=middle if psf.centre == "auto" else psf.centre,
        oversample=oversample if psf.oversample == "auto" else psf.oversample,
        grid=grid,
        trusted=True,
        integrated=True,
    )
    return replace(kernel, notes=(note, *(n for n in kernel.notes if not n.startswith("PSF "))))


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


def _depth_step(facts: Facts, frame: Facts, psf: Psf, target: Target) -> float:
    """PSF planes from one plane of the image to the next."""
    ours, theirs = facts.spacing.get("Z"), frame.spacing.get("Z")
    if not ours or not theirs or abs(ours / theirs - 1) <= _SAME_SCALE:
        return 1.0
    apart = f"the PSF's planes are {ours:g} um apart and those of the image {theirs:g} um"
    if psf.oversample == 1:
        target.warn(f"{apart}; it was not resampled, because psf.oversample is 1 and not auto")
        return 1.0
    if not 0.05 <= theirs / ours <= 100:
        raise InputError(f"{apart}, which is not credible; mend the z spacing of the one that is wrong")
    return theirs / ours


def _recovered(psfs: Array, scene: Array, data: Sliceable) -> tuple[Array, list[str]]:
    """Of the (T, K) PSFs that `deconv blind` found, the one that turns its object into this frame."""
    if data.shape[-2:] == scene.shape and np.prod(data.shape[:-2]) == 1:
        from scipy.signal import fftconvolve

        pixels, region = middle_plane(data, 512)
        scene, good = np.nan_to_num(scene[region[-2:]]), np.isfinite(pixels)
        padded = np.pad(scene, [(n - 1 - n // 2, n // 2) for n in psfs.shape[2:]], "edge")
        if good.any() and np.ptp(pixels[good]):
            match = np.zeros(psfs.shape[:2])
            for index in np.ndindex(match.shape):
                blurred = fftconvolve(padded, psfs[index], "valid")
                match[index] = np.corrcoef(blurred[good], pixels[good])[0, 1]
            t, k = np.unravel_index(np.argmax(match), match.shape)
            if match[t, k] > 0.5:
                return psfs[t, k], [f"frame {t} of channel {k}, which matches this image best"]
    return psfs[:, 0].mean(axis=0), [f"the mean over {len(psfs)} frames of the first channel"]
