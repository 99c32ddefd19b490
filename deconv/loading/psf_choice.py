"""Which of the PSFs in a file belongs to a part of a frame."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Shape
from deconv.errors import InputError
from deconv.io import limits, planes
from deconv.io.frame import Frame, Image
from deconv.io.read import select
from deconv.io.storage import FixedAxes, as_float, load

_VERSIONS = {"OVERSAMP", "DET_SAMP", "OVERDIST", "DET_DIST"}
"""WebbPSF's extensions, which are all one PSF."""
AS_DEPTH = "if they are the slices of a z-stack, call them depth with --set axes={}"


@dataclass(frozen=True)
class Target:
    """The part of a frame that a PSF is for. By default there is no frame, or only an array."""

    field: Shape | None = None
    """The frame's shape along y and x."""
    science: Image | None = None
    peers: Sequence[Image] = ()
    """All the science images of its file."""
    channel: int = 0
    channels: int = 1
    axes_stated: bool = False
    warn: Callable[[str], None] = lambda _: None

    @property
    def has_depth(self) -> bool:
        """Whether the frame has an axis that a PSF of three axes would be solved along."""
        if self.science is None:
            return True
        return any(a in "ZQ" and n > 1 for a, n in zip(self.science.axes, self.science.shape, strict=True))


def candidates(file: Frame, extension: str | None) -> list[Image]:
    """The images of a file that may be the PSF."""
    if extension is None and (named := [image for image in file.images if planes.is_psf(image)]):
        return named
    if extension is None and {image.name for image in file.images} <= _VERSIONS:
        return file.images[:1]
    return select(file, extension)


def choose_image(images: list[Image], file_name: str, target: Target) -> Image:
    """The only one, or the one for the target's chip or channel."""
    if len(images) == 1:
        return images[0]
    if len(target.peers) > 1 and target.science:
        if found := planes.matching(target.science, target.peers, images):
            return found
    elif len(images) == target.channels:
        return images[target.channel]
    elif target.science and (found := planes.matching(target.science, target.peers, images)):
        return found
    labels = " ".join(image.label for image in images[:20])
    raise InputError(
        f"it holds {len(images)} images ({labels}), and none is plainly the PSF for this frame; give one for "
        f"each of its images or channels, or name one, as in {file_name}[{images[0].label}]"
    )


def pixels_of(image: Image) -> Array:
    """All of a PSF image."""
    limits.check_shape(image.shape, limits.MAX_LOADED_PIXELS)
    return as_float(load(image.pixels))


def for_channel(image: Image, target: Target) -> tuple[Array, list[str]]:
    """The plane or volume of a PSF image for the target's channel, and a note if there was a choice."""
    limits.check_shape(image.shape, limits.MAX_LOADED_PIXELS)
    long = [axis for axis, letter in enumerate(image.axes) if letter not in "YX" and image.shape[axis] > 1]
    axis = next((axis for axis in long if image.axes[axis] in "CS"), None)
    if axis is None and long and image.axes[long[0]] == "Q" and (len(long) > 1 or not target.has_depth):
        axis = long[0] if image.shape[long[0]] == target.channels else None
    if axis is None:
        return _spatial(pixels_of(image), image.axes), []

    def layer(place: int) -> Array:
        index = tuple(place if a == axis else None for a in range(len(image.axes)))
        return _spatial(
            as_float(load(FixedAxes(image.pixels, index))), image.axes[:axis] + image.axes[axis + 1 :]
        )

    places = [i for i in range(image.shape[axis]) if image.axes[axis] != "S" or i not in image.opacity]
    alone = len(long) == 1 and image.axes[axis] != "S"
    if len(places) == target.channels and not (alone and _is_focus_series(layer, len(places), target)):
        return layer(places[target.channel]), [f"channel {target.channel} of {len(places)}"]
    layers = [values for values in map(layer, places) if np.ptp(values)] or [layer(0)]
    if all(np.array_equal(values, layers[0], equal_nan=True) for values in layers):
        return layers[0], []  # A grey PSF that was saved in colour.
    if alone and target.channels == 1 and target.has_depth:
        return _spatial(pixels_of(image), image.axes), ["took its channels as depth"]
    advice = "give a PSF with one channel, or with one for each of the image's"
    if alone and target.science and target.channels > 1:
        advice = f"{AS_DEPTH.format(target.science.axes.replace('C', 'Z'))}; else {advice}"
    raise InputError(
        f"its {len(places)} planes are labelled as channels, and the image has {target.channels}; {advice}"
    )


def _spatial(values: Array, axes: str) -> Array:
    """With Y and X last."""
    return np.moveaxis(values, (axes.index("Y"), axes.index("X")), (-2, -1))


def _is_focus_series(layer: Callable[[int], Array], count: int, target: Target) -> bool:
    """Whether the planes are far sharper in the middle than at either end, which channels are not."""
    if count < 5 or target.axes_stated:
        return False
    first, middle, last = (float(np.nanmax(layer(place))) for place in (0, count // 2, count - 1))
    return middle > 2 * max(first, last)
