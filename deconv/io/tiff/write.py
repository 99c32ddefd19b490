"""TIFF output in the dialect of the input, streamed from any source of pixels."""

import math
from collections.abc import Mapping, Sequence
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


def write_tiff(path: Path, frame: Frame, restored: Mapping[int, Sliceable], history: Sequence[str]) -> None:
    """Write the restored images of a frame, one series each."""
    layout = frame.native if isinstance(frame.native, TiffLayout) else TiffLayout("plain", {})
    images = [
        (restored[i.index], layout.series.get(i.index, Series(i.axes)), i.opacity) for i in frame.science
    ]
    dtype = _float_type(images[0][0])
    big = sum(math.prod(pixels.shape) for pixels, *_ in images) * dtype.itemsize > _CLASSIC_BYTES
    dialect = layout.dialect
    if dialect == "imagej" and (big or dtype != np.float32 or len(images) > 1 or "S" in images[0][1].axes):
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
