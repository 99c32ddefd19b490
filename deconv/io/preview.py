"""A stretched 8-bit picture of an image, for looking at and not for measuring."""

import math
from pathlib import Path

import numpy as np

from deconv.arrays import Array, Sliceable
from deconv.io.frame import Image
from deconv.io.storage import SLAB, FixedAxes

LONGEST_SIDE = 4096
_SOFTENING = 10.0
"""The asinh stretch is linear over about the lowest tenth of the range."""


def write_preview(path: Path, image: Image, pixels: Sliceable, orientation: int) -> None:
    """Write a PNG of the first channel and time, in colour if it is RGB, with the brightest along depth.

    `orientation` is TIFF's number for the corner of the first pixel; from 5 on, the rows run up or down.
    """
    from imagecodecs import png_encode

    sizes = dict(zip(image.axes, pixels.shape, strict=True))
    colours = [i for i in range(sizes.get("S", 1)) if i not in image.opacity]
    depth = "Z" if "Z" in sizes else "Q"
    channels: list[Array] = []
    for colour in colours if len(colours) == 3 else colours[:1]:
        for level in range(sizes.get(depth, 1)):
            fixed: list[int | None] = [
                {"Y": None, "X": None, "S": colour}.get(letter, 0) for letter in image.axes
            ]
            if depth in sizes:
                fixed[image.axes.rindex(depth)] = level
            plane = _binned(FixedAxes(pixels, tuple(fixed)))
            channels.append(np.fmax(channels.pop(), plane) if level else plane)
    picture = _stretched(np.stack(channels, axis=-1))
    picture = picture.swapaxes(0, 1) if orientation > 4 else picture
    corner = (orientation - 1) % 4
    picture = picture[:: -1 if corner in (2, 3) else 1, :: -1 if corner in (1, 2) else 1]
    path.write_bytes(png_encode(np.ascontiguousarray(picture if len(channels) == 3 else picture[..., 0])))


def _binned(plane: Sliceable) -> Array:
    """The plane, reduced until it fits by keeping the brightest of each block, so that stars survive."""
    height, width = plane.shape
    factor = math.ceil(max(height, width) / LONGEST_SIDE)
    rows = factor * max(1, SLAB // (factor * width))
    bands = []
    for top in range(0, height, rows):
        band = plane[slice(top, top + rows), slice(0, width)]
        for axis in (0, 1) if factor > 1 else ():
            band = np.fmax.reduceat(band, np.arange(0, band.shape[axis], factor), axis)
        bands.append(band)
    return np.concatenate(bands, dtype=np.result_type(bands[0], np.float32))


def _stretched(values: Array) -> Array:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return np.zeros(values.shape, np.uint8)
    low, high = np.percentile(finite, [0.5, 99.9]).tolist()
    span = (high if high > low else float(finite.max())) - low or 1.0
    level = np.clip(np.nan_to_num((values - low) / span), 0, 1)
    return np.asarray(255 * np.arcsinh(_SOFTENING * level) / math.asinh(_SOFTENING) + 0.5, np.uint8)
