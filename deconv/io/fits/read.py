"""A FITS file as a Frame."""

import math
import threading
import warnings
from collections import ChainMap
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from deconv.arrays import Array, Region, Shape, Sliceable
from deconv.errors import InputError
from deconv.io import limits
from deconv.io.fits.cards import Header
from deconv.io.fits.scan import TYPES, Hdu, dimensions, scan
from deconv.io.frame import Frame, Image
from deconv.io.hints import facts_of, number
from deconv.io.planes import with_roles
from deconv.io.storage import Mapped, RawArray, explicit

_AXES = {"TIME": "T", "UTC": "T", "MJD": "T", "STOK": "C", "RGB": "C", "CHAN": "C", "Z": "Z"} | dict.fromkeys(
    ("WAVE", "AWAV", "FREQ", "VELO", "VRAD", "VOPT", "FELO", "ENER", "WAVN", "ZOPT", "LAMB"), "C"
)
_ASTROPY = threading.Lock()
"""Silencing astropy's warnings changes the whole process, so one thread does it at a time."""


@dataclass(frozen=True)
class FitsLayout:
    """Every HDU of the file, and the header of each image as it is when uncompressed."""

    hdus: list[Hdu]
    headers: dict[int, Header]


def read_fits(path: Path, file: IO[bytes], stack: ExitStack, scratch: Path | None) -> Frame:
    """The frame in an open FITS file."""
    hdus = scan(file, stack, scratch)
    images, headers = [], {}
    tiled = _TiledFile(path, stack)
    stored: Sliceable
    for index, hdu in enumerate(hdus):
        if hdu.is_tiled:
            stored, header = tiled.image(index, hdu)
        elif hdu.is_image:
            stored, header = (
                RawArray(hdu.source, hdu.offset, hdu.shape, TYPES[hdu.header["BITPIX"]]),
                hdu.header,
            )
        else:
            continue
        if len(stored.shape) >= 2 and 0 not in stored.shape:
            headers[index] = header
            images.append(_image(index, stored, header, hdus[0].header))
    if not images:
        tables = sum(not hdu.is_image for hdu in hdus)
        contents = "only tables" if tables else "no array of two or more axes"
        raise InputError(f"it holds no image, {contents}; give a file with an image")
    notes: list[str] = []
    declared = hdus[0].header.get("NEXTEND")
    if type(declared) is int and 0 < len(hdus) - 1 < declared:
        notes.append(f"NEXTEND promises {declared} extensions and there are {len(hdus) - 1}: is it complete?")
    return Frame(path, with_roles(images, notes), FitsLayout(hdus, headers), notes)


def _image(index: int, stored: Sliceable, header: Header, primary: Header) -> Image:
    keywords: Any = ChainMap(header, primary) if index else header  # type: ignore[arg-type]
    version = header.get("EXTVER")
    kinds = (str(header.get(f"CTYPE{axis}", ""))[:4].upper() for axis in range(len(stored.shape), 2, -1))
    return Image(
        index,
        name=str(header.get("EXTNAME") or ("" if index else "PRIMARY")).strip().upper(),
        version=version if type(version) is int else 1,
        pixels=_scaled(stored, header),
        axes="".join(_AXES.get(kind, "Q") for kind in kinds) + "YX",
        facts=facts_of(keywords),
    )


def _scaled(stored: Sliceable, header: Header) -> Sliceable:
    scale, zero = (
        number(header, key) if key in header else usual for key, usual in (("BSCALE", 1), ("BZERO", 0))
    )
    if not scale or zero is None:
        raise InputError(
            "BSCALE or BZERO is not a usable number, so the true values are unknown; mend the header"
        )
    blank = header.get("BLANK")
    if type(blank) is not int or header["BITPIX"] < 0:
        blank = None
    if (scale, zero, blank) == (1, 0, None):
        return stored
    return Mapped(stored, partial(_true_values, scale=scale, zero=zero, blank=blank))


def _true_values(stored: Array, scale: float, zero: float, blank: int | None) -> Array:
    if stored.dtype == np.int64 and (scale, zero) == (1, 2**63):
        # Adding in floating point would round small unsigned values to multiples of 1024.
        values = (stored.view(np.uint64) ^ np.uint64(1 << 63)).astype(np.float64)
    else:
        exact = stored.itemsize <= 2 and scale == 1 and zero == round(zero) and abs(zero) < 1 << 23
        values = stored.astype(np.float32 if exact else np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            values *= scale
            values += zero
    if blank is not None:
        values[stored == blank] = np.nan
    return values


class _TiledFile:
    """Tile-compressed images, which astropy unpacks one region at a time."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        self._hdus: Any = None
        self._unpacked = 0

    def image(self, index: int, hdu: Hdu) -> tuple[Sliceable, Header]:
        from astropy.io import fits

        shape = dimensions(hdu.header, "Z")
        limits.check_shape(shape)
        width = abs(hdu.header["ZBITPIX"]) // 8
        self._unpacked += math.prod(shape) * width
        limits.check_swelling(self._unpacked, self._path.stat().st_size)
        tile = [number(hdu.header, f"ZTILE{axis + 1}") or 1 for axis in range(len(shape))]
        limits.check_block(int(math.prod(tile)) * width)

        def open_it() -> Any:
            if self._hdus is None:
                self._hdus = self._stack.enter_context(
                    fits.open(self._path, memmap=False, do_not_scale_image_data=True)
                )
            image = self._hdus[index]
            text = image.header.tostring(endcard=False, padding=False)
            return _Tiles(image.section, shape), Header.from_bytes(text.encode("latin-1", "replace"))

        opened: tuple[Sliceable, Header] = _quietly(open_it)
        return opened


@dataclass(frozen=True)
class _Tiles:
    section: Any
    shape: Shape

    def __getitem__(self, region: Region, /) -> Array:
        values = np.asarray(_quietly(lambda: self.section[explicit(region, self.shape)]))
        return values.astype(values.dtype.newbyteorder("="), copy=False)


def _quietly(action: Any) -> Any:
    with _ASTROPY, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return action()
        except MemoryError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise InputError(f"the compressed image is damaged ({error}); copy it again") from None
