"""TIFF output in the dialect of the input, streamed from any source of pixels."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from deconv.arrays import Sliceable
from deconv.io.fits.cards import to_ascii
from deconv.io.frame import Frame
from deconv.io.storage import Bytes, RawArray, as_float, slabs
from deconv.io.tiff.read import Series, TiffLayout
from deconv.version import __version__

_CLASSIC_BYTES = (1 << 32) - (1 << 26)
"""What fits in a file with 32-bit offsets, with room for the tags."""


def write_tiff(
    path: Path, frame: Frame, restored: Mapping[int, Sliceable], history: Sequence[str], upsample: int
) -> None:
    """Write the restored images of a frame, one series each. Their pixels are `upsample` times finer."""
    layout = frame.native if isinstance(frame.native, TiffLayout) else TiffLayout("plain", {})
    images = [
        (restored[i.index], _finer(_labelled(layout.series.get(i.index), i.axes), upsample), i.opacity)
        for i in frame.science
    ]
    dtype = _float_type(images[0][0])
    big = sum(math.prod(pixels.shape) for pixels, *_ in images) * dtype.itemsize > _CLASSIC_BYTES
    dialect = layout.dialect
    in_order = re.fullmatch("T?Z?C?YX", images[0][1].axes)
    if dialect == "imagej" and (big or dtype != np.float32 or len(images) > 1 or not in_order):
        dialect = "plain"  # ImageJ's format has no place for these.
    offsets = []
    with tifffile.TiffWriter(path, bigtiff=big, imagej=dialect == "imagej", ome=dialect == "ome") as writer:
        for pixels, series, opacity in images:
            options = _options(series, pixels, bool(opacity))
            options["metadata"] = _metadata(series, dialect, [to_ascii(line) for line in history])
            place: Any = writer.write(None, shape=pixels.shape, dtype=dtype, returnoffset=True, **options)
            offsets.append(place[0])
    with path.open("r+b") as file:
        for (pixels, *_), offset in zip(images, offsets, strict=True):
            target = RawArray(Bytes(file), offset, pixels.shape, dtype)
            for region in slabs(pixels.shape):
                target[region] = pixels[region]


def _labelled(series: Series | None, axes: str) -> Series:
    """The series with the axes that it was restored along, where the format has a place for those."""
    if series is None:
        return Series(axes)
    if (
        axes == series.axes
        or not re.fullmatch("[TZC]+YX", axes)
        or not re.fullmatch("[TZCQI]+YX", series.axes)
    ):
        return series
    kept = {k: v for k, v in (series.metadata or {}).items() if k not in ("Channel", "LUTs", "mode")}
    return replace(series, axes=axes, metadata=kept)


def _finer(series: Series, factor: int) -> Series:
    if factor == 1:
        return series
    metadata, resolution = dict(series.metadata or {}), series.resolution
    for key in metadata.keys() & {"PhysicalSizeX", "PhysicalSizeY"}:
        with suppress(ValueError):
            metadata[key] = float(metadata[key]) / factor
    for key in metadata.keys() & {"xorigin", "yorigin"}:
        with suppress(ValueError):
            metadata[key] = float(metadata[key]) * factor  # ImageJ counts from the corner of a pixel.
    if resolution:
        resolution = (resolution[0] * factor, resolution[1] * factor, resolution[2])
    return replace(series, metadata=metadata, resolution=resolution)


def _float_type(pixels: Sliceable) -> np.dtype:
    return as_float(pixels[(slice(0, 1),) * len(pixels.shape)]).dtype


def _options(series: Series, pixels: Sliceable, opacity: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"photometric": "minisblack", "software": f"deconv {__version__}"}
    if "S" in series.axes:
        extra = pixels.shape[series.axes.index("S")] - (3 if series.rgb else 1)
        options |= {
            "photometric": "rgb" if series.rgb else "minisblack",
            "planarconfig": "contig" if series.axes.endswith("S") else "separate",
            "extrasamples": ["unassalpha" if opacity else "unspecified"] * extra,
        }
    if series.resolution:
        options |= {"resolution": series.resolution[:2], "resolutionunit": series.resolution[2]}
    if series.orientation != 1:
        options["extratags"] = [(274, "H", 1, series.orientation, False)]
    return options


def _metadata(series: Series, dialect: str, history: list[str]) -> dict[str, Any]:
    metadata = {**(series.metadata or {}), "axes": series.axes}
    if dialect == "plain":
        metadata.pop("LUTs", None)
        earlier = metadata.get("history")
        metadata["history"] = [*(earlier if isinstance(earlier, list) else []), *history]
        return metadata | ({"description": series.description} if series.description else {})
    key = "Info" if dialect == "imagej" else "Description"
    return metadata | {key: "\n".join(filter(None, [metadata.get(key), *history]))}
