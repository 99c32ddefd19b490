"""The planes that go with a science image: its variance, mask, background and support."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from deconv.arrays import Sliceable
from deconv.errors import InputError
from deconv.io import hints, planes
from deconv.io.frame import UNCERTAINTIES, Frame, Image, Role
from deconv.io.read import open_frame, select
from deconv.io.storage import FixedAxes, Mapped, as_float, slabs
from deconv.loading.psf_file import PsfFile
from deconv.settings.files import PLANES, names_file, split_extension
from deconv.settings.schema import Noise, Settings

Index = tuple[int | None, ...]
"""For each axis of an image, the position that a part has on it, or None if the part spans it."""
_STATED = {"variance": Role.VARIANCE, "error": Role.ERROR, "weight": Role.WEIGHT}


@dataclass(frozen=True)
class Plane:
    """Pixels ready for use, and where they came from."""

    pixels: Sliceable
    source: str
    relative: bool = False
    """Of a variance: it is known only up to a factor."""


@dataclass
class Library:
    """The files of one job. Each is opened once, and stays open until the stack closes."""

    stack: ExitStack
    scratch: Path | None
    frames: dict[Path, Frame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _psf_files: dict[str, PsfFile] = field(default_factory=dict)

    def open(self, path: Path) -> Frame:
        if path not in self.frames:
            self.frames[path] = self.stack.enter_context(open_frame(path, self.scratch))
        return self.frames[path]

    def psf_file(self, source: str) -> PsfFile:
        if source not in self._psf_files:
            self._psf_files[source] = PsfFile(source, self.stack)
        return self._psf_files[source]

    def counterpart(self, name: str, frame: Frame, science: Image, role: Role = Role.SCIENCE) -> Image:
        """The image of another file for this science image: its only one, or by name, or by place."""
        path, extension = split_extension(name)
        other = self.open(path)
        fitting = [image for image in other.images if image.role is role and extension is None]
        images = fitting or select(other, extension)
        if len(images) == 1:
            return images[0]
        if found := planes.matching(science, frame.science, images):
            return found
        raise InputError(
            f"{path} has {len(images)} images for the {len(frame.science)} of {frame.path.name}, and none is "
            f"plainly for {science.label}; name one, as in {path.name}[{images[0].label}]"
        )


def with_stated_roles(frame: Frame, settings: Settings) -> Frame:
    """The frame, in which an extension that the settings name as a plane is no longer taken for science."""
    roles: dict[int, Role] = {}
    for key in PLANES:
        name = getattr(settings.noise, key[1])
        if name not in ("auto", None) and not names_file(key, name):
            roles |= {image.index: _STATED.get(key[1], Role.MASK) for image in select(frame, name)}
    frame = replace(frame, images=[replace(i, role=roles.get(i.index, i.role)) for i in frame.images])
    if not frame.science:
        labels = " ".join(image.label for image in frame.images[:20])
        raise InputError(f"{frame.path}: it has only error planes or masks ({labels}); give the science file")
    return frame


def find_planes(library: Library, frame: Frame, science: Image, settings: Settings) -> dict[str, Plane]:
    """The planes of one image, under the names that an Observation has for them."""
    found = {
        "variance": _variance(library, frame, science, settings.noise),
        "bad": _mask(library, frame, science, settings.noise),
    }
    for label, name in (("background", settings.background), ("support", settings.constraints.support)):
        if isinstance(name, str) and name != "auto":
            found[label] = Plane(
                Mapped(library.counterpart(name, frame, science).pixels, as_float), Path(name).name
            )
    return {label: plane for label, plane in found.items() if plane}


def cut(plane: Plane, image: Image, index: Index) -> Sliceable:
    """A plane's share of a part. It has the shape of the image, or that of the part, and then serves all."""
    if image.arrangement and image.stored and plane.pixels.shape == image.stored.shape:
        return FixedAxes(image.arrangement.apply(plane.pixels), index)
    shape = plane.pixels.shape
    spanned = tuple(n for n, i in zip(image.shape, index, strict=True) if i is None)
    if shape == image.shape:
        return FixedAxes(plane.pixels, index)
    extra = len(shape) - len(spanned)
    if extra >= 0 and shape == (1,) * extra + spanned:
        return FixedAxes(plane.pixels, (0,) * extra + (None,) * len(spanned))
    raise InputError(
        f"{plane.source} has the shape {shape} and the image {(image.stored or image).shape}; they must match"
    )


def _variance(library: Library, frame: Frame, science: Image, noise: Noise) -> Plane | None:
    for key, role in _STATED.items():
        if (name := getattr(noise, key)) not in ("auto", None):
            image, source = _stated(library, frame, science, key, name, role)
            return Plane(planes.variance_from(image.pixels, role), source, role is Role.WEIGHT)
    for role in UNCERTAINTIES if noise.variance == "auto" else ():
        if own := _own(library, frame, science, role):
            # Raw frames come with an error plane of zeros, which would give every pixel weight zero.
            if any(np.any(own.pixels[region] > 0) for region in slabs(own.shape)):
                return Plane(
                    planes.variance_from(own.pixels, role), f"extension {own.label}", role is Role.WEIGHT
                )
            library.warnings.append(f"extension {own.label} has no positive value, so it was not used")
    return None


def _mask(library: Library, frame: Frame, science: Image, noise: Noise) -> Plane | None:
    if noise.mask is None:
        return None
    if noise.mask != "auto":
        image, source = _stated(library, frame, science, "mask", noise.mask, Role.MASK)
    elif own := _own(library, frame, science, Role.MASK):
        image, source = own, f"extension {own.label}"
    else:
        return None
    bits = hints.bad_bits(image.facts) if noise.bad_bits is None else noise.bad_bits
    if bits != -1:
        source += f", bits {bits:#x}" if bits >= 0 else f", all bits but {~bits:#x}"
    return Plane(planes.bad_from(image.pixels, bits), source)


def _own(library: Library, frame: Frame, science: Image, role: Role) -> Image | None:
    candidates = [image for image in frame.images if image.role is role and not planes.is_share(image)]
    image = planes.belonging(frame, science, candidates)
    if image and image.shape != (science.stored or science).shape[-len(image.shape) :]:
        library.warnings.append(
            f"extension {image.label} has another shape than {science.label}, so it was not used"
        )
        return None
    return image


def _stated(
    library: Library, frame: Frame, science: Image, key: str, name: str, role: Role
) -> tuple[Image, str]:
    if names_file(("noise", key), name):
        return library.counterpart(name, frame, science, role), Path(name).name
    candidates = select(frame, name)
    image = candidates[0] if len(candidates) == 1 else planes.belonging(frame, science, candidates)
    if image is None:
        raise InputError(f"{frame.path}: no extension {name} goes with {science.label}; check noise.{key}")
    return image, f"extension {image.label}"
