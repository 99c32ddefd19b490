"""Images whose pixels are stored in another arrangement than the one in which they are restored."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Region, Shape, Sliceable, extent
from deconv.errors import InputError
from deconv.io.frame import Frame, Image
from deconv.io.hints import Keywords, number
from deconv.io.storage import FixedAxes, as_float, explicit

_FILTERS = re.compile("(?!GREY$)[RGBCMYEWINLP]{3,}")
"""Red, green, blue, cyan or clear, magenta, yellow, emerald, white, infrared and panchromatic."""
_UNNAMED = "1234"
"""The sites of a mosaic whose header does not name its colours."""


@dataclass(frozen=True)
class Reordered:
    """Axis i is axis `order[i]` of the stored image."""

    order: Shape

    def apply(self, stored: Sliceable) -> Sliceable:
        return _Transposed(stored, self.order)

    def undo(self, pixels: Sliceable) -> Sliceable:
        return _Transposed(pixels, tuple(np.argsort(self.order).tolist()))


@dataclass(frozen=True)
class Mosaic:
    """The four sites of a colour camera's 2 x 2 cell, as four planes of half the size."""

    shape: Shape
    colours: str
    """Of the sites, row by row as they are stored."""
    channels: str
    """The colours in the order of a PSF's channels: RGB, or that in which the header names them."""

    def site_name(self, site: int) -> str:
        """Its colour, with a number if several sites have that."""
        colour = self.colours[site]
        return colour + (
            str(self.colours[: site + 1].count(colour)) if self.colours.count(colour) > 1 else ""
        )

    def apply(self, stored: Sliceable) -> Sliceable:
        return _Sites(stored)

    def undo(self, pixels: Sliceable) -> Sliceable:
        # A result may have several pixels for each of the input's.
        sizes = (
            n * made // ((n + 1) // 2) for n, made in zip(self.shape[-2:], pixels.shape[1:], strict=True)
        )
        return _Woven(pixels, (*self.shape[:-2], *sizes))


def arranged(image: Image, axes: str | None) -> Image:
    """A science image ready to be cut into parts, with these axes if the file's own labels are wrong."""
    if axes:
        image = replace(image, axes=_fitted(axes, image.shape), opacity=image.opacity if "S" in axes else ())
    elif mosaic := _mosaic(image):
        return replace(image, pixels=mosaic.apply(image.pixels), axes="CYX", arrangement=mosaic, stored=image)
    order = tuple(sorted(range(len(image.axes)), key=lambda axis: "YX".find(image.axes[axis])))
    if not set(image.axes[image.axes.index("Y") :]) & set("ZQ") and image.axes.index("Y") < image.axes.index(
        "X"
    ):
        return image
    turned = Reordered(order)
    letters = "".join(image.axes[axis] for axis in order)
    return replace(image, pixels=turned.apply(image.pixels), axes=letters, arrangement=turned, stored=image)


def as_stored(frame: Frame, restored: Mapping[int, Sliceable]) -> tuple[Frame, dict[int, Sliceable]]:
    """A frame and its restored pixels, by index, back in the arrangement of the file."""
    pixels = dict(restored)
    for image in frame.images:
        if image.arrangement and image.index in pixels:
            pixels[image.index] = image.arrangement.undo(pixels[image.index])
    return replace(frame, images=[image.stored or image for image in frame.images]), pixels


def _fitted(axes: str, shape: Shape) -> str:
    """A letter for every axis, from one for every axis or for those longer than one."""
    if len(axes) == len(shape):
        return axes
    if len(axes) != sum(n > 1 for n in shape):
        raise InputError(f"axes is {axes}, but the image has the shape {shape}; give a letter for each axis")
    letters = iter(axes)
    return "".join(next(letters) if n > 1 else "Q" for n in shape)


def _pattern(keywords: Keywords) -> str | None:
    """MaxIm DL says only that the pattern is VALID, and some programs name it in COLORTYP."""
    stated = [str(keywords.get(key) or "").strip().upper() for key in ("BAYERPAT", "COLORTYP")]
    named = [text for text in stated if _FILTERS.fullmatch(text) and len(set(text)) > 1]
    if stated[0] in named:
        return stated[0]
    return next(
        (text for text in named if len(text) == 4), _UNNAMED if stated[0] in ("VALID", "TRUE") else None
    )


def _mosaic(image: Image) -> Mosaic | None:
    keywords = image.facts.keywords
    # A picture that has been split into colours often keeps the card.
    if (
        not (pattern := _pattern(keywords))
        or any(n > 1 for n in image.shape[:-2])
        or min(image.shape[-2:]) < 2
    ):
        return None
    if len(pattern) != 4:
        raise InputError(
            f"BAYERPAT is {pattern}, and only 2 x 2 mosaics can be restored; turn it into RGB planes first, "
            "or set axes: YX if it is no mosaic"
        )
    dy, dx = (int(number(keywords, f"{axis}BAYROFF") or 0) for axis in "YX")
    # The pattern begins at the top of the picture.
    if str(keywords.get("ROWORDER")).strip().upper() == "BOTTOM-UP":
        dy += image.shape[-2] - 1
    colours = "".join(pattern[(y + dy) % 2 * 2 + (x + dx) % 2] for y in (0, 1) for x in (0, 1))
    return Mosaic(
        image.shape, colours, "RGB" if set(pattern) == set("RGB") else "".join(dict.fromkeys(pattern))
    )


@dataclass(frozen=True)
class _Transposed:
    base: Sliceable
    order: Shape

    @property
    def shape(self) -> Shape:
        return tuple(self.base.shape[axis] for axis in self.order)

    def __getitem__(self, region: Region, /) -> Array:
        spans = dict(zip(self.order, explicit(region, self.shape), strict=True))
        return np.ascontiguousarray(self.base[tuple(spans[a] for a in sorted(spans))].transpose(self.order))


@dataclass(frozen=True)
class _Sites:
    """An odd last row or column leaves some sites without a pixel, and those are NaN."""

    base: Sliceable

    @property
    def shape(self) -> Shape:
        return (4, *((n + 1) // 2 for n in self.base.shape[-2:]))

    def __getitem__(self, region: Region, /) -> Array:
        sites, *box = explicit(region, self.shape)
        stored = (
            slice(2 * s.start, min(2 * s.stop, n)) for s, n in zip(box, self.base.shape[-2:], strict=True)
        )
        block: Array = FixedAxes(self.base, (0,) * (len(self.base.shape) - 2) + (None, None))[tuple(stored)]
        ny, nx = extent(tuple(box))
        if block.shape != (2 * ny, 2 * nx):
            padding = [(0, 2 * ny - len(block)), (0, 2 * nx - block.shape[1])]
            block = (
                np.pad(block, padding)
                if block.dtype == bool
                else np.pad(as_float(block), padding, constant_values=np.nan)
            )
        return (
            block.reshape(ny, 2, nx, 2)
            .transpose(1, 3, 0, 2)
            .reshape(4, ny, nx)[sites, :: box[0].step, :: box[1].step]
        )


@dataclass(frozen=True)
class _Woven:
    sites: Sliceable
    shape: Shape

    def __getitem__(self, region: Region, /) -> Array:
        rows, columns = explicit(region, self.shape)[-2:]
        block = self.sites[(slice(0, 4), *(slice(s.start // 2, (s.stop + 1) // 2) for s in (rows, columns)))]
        _, ny, nx = block.shape
        woven = block.reshape(2, 2, ny, nx).transpose(2, 0, 3, 1).reshape(2 * ny, 2 * nx)
        kept = tuple(slice(s.start % 2, s.start % 2 + s.stop - s.start, s.step) for s in (rows, columns))
        return np.expand_dims(woven[kept], tuple(range(len(self.shape) - 2)))
