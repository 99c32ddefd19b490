"""A TIFF file as a Frame."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from deconv.arrays import Array, Region, Shape, Sliceable
from deconv.errors import DeconvError, InputError
from deconv.io import limits
from deconv.io.frame import Facts, Frame, Image
from deconv.io.storage import IN_MEMORY, Bytes, Mapped, RawArray, scratch_array, scratch_file, truncated
from deconv.io.tiff import imagej
from deconv.io.tiff.metadata import ome_metadata, origin, spacing

_COLOUR = tifffile.PHOTOMETRIC


@dataclass(frozen=True)
class Series:
    """What to write again with one image."""

    axes: str
    rgb: bool = False
    resolution: tuple[float, float, int] | None = None
    """Pixels per unit along x and y, and the code of the unit."""
    metadata: dict[str, Any] | None = None
    description: str = ""
    orientation: int = 1


@dataclass(frozen=True)
class TiffLayout:
    """The dialect of the file (imagej, ome or plain) and its images by index."""

    dialect: str
    series: dict[int, Series]


def read_tiff(path: Path, file: IO[bytes], stack: ExitStack, scratch: Path | None) -> Frame:
    """The frame in an open TIFF file."""
    notes: list[str] = []
    images, kept = [], {}
    with _checked(notes):
        # tifffile gets a handle of its own, since it moves the position without our lock.
        tiff = stack.enter_context(tifffile.TiffFile(path, _multifile=False))
        length = tiff.filehandle.size
        dialect = "ome" if tiff.is_ome else "imagej" if tiff.is_imagej else "plain"
        if dialect == "ome":
            _check_ome_planes(tiff.ome_metadata or "")
        every = [series for series in tiff.series if len(series.shape) >= 2 and 0 not in series.shape]
        for series in every:
            limits.check_shape(series.shape)
        limits.check_swelling(sum(series.nbytes for series in every if series.dataoffset is None), length)
        for index, series in enumerate(every):
            page = series.keyframe
            if index and page.is_reduced:
                continue
            _check_contents(series, length, dialect)
            kept[index] = _describe(tiff, series, index, dialect)
            pixels = _pixels(series, file, stack, scratch)
            if dialect == "imagej":
                # To ImageJ white as zero is only a way of showing the numbers, as a palette is.
                if convert := imagej.calibration(tiff.imagej_metadata or {}, series.dtype):
                    pixels = Mapped(pixels, convert)
            elif page.photometric == _COLOUR.MINISWHITE and series.dtype.kind == "u":
                pixels = Mapped(pixels, _inverter(page.bitspersample))
                notes.append(
                    "the file stores white as zero; its values were inverted, so that they measure light"
                )
            axes = "".join(
                letter if letter in "ZTCSYX" else "Q" if letter in "QI" else "C"
                for letter in kept[index].axes
            )
            first = page.samplesperpixel - len(page.extrasamples)
            opacity = tuple(first + i for i, kind in enumerate(page.extrasamples) if kind and "S" in axes)
            metadata = kept[index].metadata or {}
            facts = Facts(spacing=spacing(metadata, kept[index].resolution), origin=origin(metadata))
            images.append(Image(index, "", 1, pixels, axes, facts=facts, opacity=opacity))
    if not images:
        raise InputError("it holds no image; give a file with an image")
    return Frame(path, images, TiffLayout(dialect, kept), notes)


def _inverter(bits: int) -> Any:
    return lambda values: ((1 << bits) - 1) - values


def _check_ome_planes(xml: str) -> None:
    """tifffile makes a list as long as the XML says, before any shape can be checked."""
    sizes = [re.findall(r"Size[ZCT]\s*=\s*.(\d{1,30})", tag) for tag in re.findall(r"Pixels\s[^<>]*", xml)]
    counts = [math.prod(map(int, found)) for found in sizes]
    limits.check_planes(max([sum(counts), *map(int, re.findall(r"PlaneCount\s*=\s*.(\d{1,30})", xml))]))


def _check_contents(series: Any, length: int, dialect: str) -> None:
    page = series.keyframe
    if page.photometric == _COLOUR.PALETTE and not (
        dialect == "imagej" and imagej.is_lookup_table(page.colormap)
    ):
        raise InputError("it is a palette image, whose numbers are indices; convert it to greyscale or RGB")
    plain = page.photometric in (_COLOUR.MINISBLACK, _COLOUR.MINISWHITE, _COLOUR.RGB, _COLOUR.PALETTE)
    if not plain and not (
        page.photometric == _COLOUR.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
    ):
        kind = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"its colour space ({kind}) does not measure light; convert it to greyscale or RGB")
    if series.dtype.kind not in "buif" or "Y" not in series.axes or "X" not in series.axes:
        raise InputError(
            f"it holds {series.dtype} values on the axes {series.axes}; give a real-valued image"
        )
    if series.dataoffset is not None:
        end = series.dataoffset + series.nbytes
    elif any(member is None for member in series.pages):
        raise InputError("some planes are missing or lie in other files; save the stack as one file")
    else:
        limits.check_block(math.prod(page.chunks) * series.dtype.itemsize)
        blocks = [
            pair
            for member in series.pages
            for pair in zip(member.dataoffsets, member.databytecounts, strict=True)
        ]
        if len(blocks) < len(series.pages) * math.prod(page.chunked):
            raise InputError("it has fewer strips or tiles than its size calls for; the file is damaged")
        end = max(offset + count for offset, count in blocks)
    if end > length:
        raise truncated(f"its pixels end at byte {end:,} and it has {length:,}")


def _describe(tiff: Any, series: Any, index: int, dialect: str) -> Series:
    page, axes = series.keyframe, series.axes
    rgb = page.photometric in (_COLOUR.RGB, _COLOUR.YCBCR)
    metadata: dict[str, Any] = {}
    if dialect == "imagej":
        metadata = imagej.kept_metadata(tiff.imagej_metadata)
        if page.photometric == _COLOUR.PALETTE:
            metadata.setdefault("LUTs", [(page.colormap >> 8).astype(np.uint8)])
        elif page.photometric == _COLOUR.MINISWHITE:
            metadata.setdefault("LUTs", [np.tile(np.arange(256, dtype=np.uint8)[::-1], (3, 1))])
    elif dialect == "ome":
        metadata = ome_metadata(tiff.ome_metadata, index, axes, series.shape)
    elif series.kind == "shaped":
        metadata = dict(tiff.shaped_metadata[min(index, len(tiff.shaped_metadata) - 1)])
        # Given an array of three or four planes and no word on colour, tifffile stores it as planar RGB.
        if axes.endswith("SYX") and "axes" not in metadata:
            axes, rgb = axes.replace("S", "Q"), False
        metadata = {
            key: value for key, value in metadata.items() if key not in ("shape", "axes", "truncated")
        }
    x, y = page.resolution
    stated = "XResolution" in page.tags and 0 < x < math.inf and 0 < y < math.inf
    stated = stated and page.resolutionunit in list(tifffile.RESUNIT)
    description = page.description if series.kind in ("generic", "uniform") else ""
    resolution = (x, y, int(page.resolutionunit)) if stated else None
    orientation = page.tags.valueof("Orientation")
    return Series(
        axes, rgb, resolution, metadata, description, int(orientation) if orientation in range(1, 9) else 1
    )


def _pixels(series: Any, file: IO[bytes], stack: ExitStack, scratch: Path | None) -> Sliceable:
    if series.dataoffset is not None:
        return RawArray(
            Bytes(file), series.dataoffset, series.shape, series.dtype.newbyteorder(series.parent.byteorder)
        )
    return _Decoded(series, stack, scratch)


class _Decoded:
    """A compressed or scattered image. It is decoded on first use, into a scratch file if it is large."""

    def __init__(self, series: Any, stack: ExitStack, scratch: Path | None) -> None:
        self.shape: Shape = series.shape
        self._series, self._stack, self._scratch = series, stack, scratch

    def __getitem__(self, region: Region, /) -> Array:
        return np.array(self._pixels[region])

    @cached_property
    def _pixels(self) -> Sliceable:
        series = self._series
        with _checked([]):
            if series.nbytes <= IN_MEMORY:
                return np.asarray(series.asarray(maxworkers=1))
            file = self._stack.enter_context(scratch_file(self._scratch))
            pages = scratch_array(file, (len(series.pages), *series.keyframe.shaped), series.dtype)
            for number, page in enumerate(series.pages):
                for block, corner, _ in page.segments(maxworkers=1, buffersize=1 << 22):
                    if block is not None:
                        _place(pages, block[None, None], (number, *corner))
            return RawArray(pages.source, pages.offset, self.shape, series.dtype)


def _place(target: RawArray, block: Array, corner: Shape) -> None:
    """Write a strip or a tile, less whatever overhangs the image."""
    sizes = [min(n, whole - start) for n, whole, start in zip(block.shape, target.shape, corner, strict=True)]
    region = tuple(slice(start, start + n) for start, n in zip(corner, sizes, strict=True))
    target[region] = block[tuple(slice(n) for n in sizes)]


class _Complaints(logging.Filter):
    """Takes what tifffile logs on this thread."""

    def __init__(self) -> None:
        super().__init__()
        self.thread = threading.get_ident()
        self.records: list[logging.LogRecord] = []

    def filter(self, record: logging.LogRecord) -> bool:
        if record.thread == self.thread:
            self.records.append(record)
        return record.thread != self.thread


@contextmanager
def _checked(notes: list[str]) -> Iterator[None]:
    """Turn damage into an error. tifffile only logs some, and goes on with fewer planes or with zeros."""
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addFilter(complaints)
    try:
        yield
    except (DeconvError, MemoryError):
        _raise_if_cut(complaints)
        raise
    except Exception as error:  # Each codec has errors of its own.
        if isinstance(error, OSError) and error.errno:
            raise
        _raise_if_cut(complaints, str(error))
        raise InputError(f"the TIFF file is damaged ({error}); copy it again") from None
    finally:
        logger.removeFilter(complaints)
    _raise_if_cut(complaints)
    for record in complaints.records:
        message = record.getMessage().rpartition("> ")[2]
        if any(word in message.lower() for word in ("missing", "failed to re", "zeroed", "incorrect")):
            raise InputError(f"the TIFF file is damaged or incomplete ({message}); save it again as one file")
        notes.append(f"the TIFF file is irregular: {message}")


def _raise_if_cut(complaints: _Complaints, failure: str = "") -> None:
    for message in (*(record.getMessage() for record in complaints.records), failure):
        if any(
            sign in message
            for sign in ("page offset", "first page", "no pages", "corrupted", "unpack requires")
        ):
            raise truncated(message.rpartition("> ")[2]) from None
