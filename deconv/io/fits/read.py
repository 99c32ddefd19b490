"""A FITS file as a Frame."""

import math
import re
import threading
import warnings
from collections import ChainMap
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from deconv.arrays import Array, Region, Shape, Sliceable
from deconv.errors import InputError
from deconv.io import limits
from deconv.io.fits.cards import Header, keyword
from deconv.io.fits.psfex import is_psfex
from deconv.io.fits.scan import TYPES, Hdu, dimensions, scan
from deconv.io.frame import Frame, Image
from deconv.io.hints import facts_of, number, sky_axes
from deconv.io.planes import with_roles
from deconv.io.storage import Mapped, RawArray, explicit

_AXES = {"TIME": "T", "UTC": "T", "MJD": "T", "STOK": "C", "RGB": "C", "CHAN": "C", "Z": "Z"} | dict.fromkeys(
    ("WAVE", "AWAV", "FREQ", "VELO", "VRAD", "VOPT", "FELO", "ENER", "WAVN", "ZOPT", "LAMB"), "C"
)
_OF_THE_PIXELS = re.compile(
    r"(CTYPE|CUNIT|CDELT|CROTA|LTV)\d|(CD|PC)\d_\d|PIXELSCL|PIXSCAL[E1]|SECPIX|OVERSAMP|DET_SAMP|\w+SEC[A-D\d]*"
    r"|BAYERPAT|PSFREADY"
)
ASTROPY = threading.Lock()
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
            images.append(_image(index, stored, header, hdus[0]))
    if not images:
        if any(map(is_psfex, hdus)):
            raise InputError("it is a PSFEx model, not an image; give it to --psf")
        tables = sum(not hdu.is_image for hdu in hdus)
        contents = "only tables" if tables else "no array of two or more axes"
        raise InputError(f"it holds no image, {contents}; give a file with an image")
    notes: list[str] = []
    declared = hdus[0].header.get("NEXTEND")
    if type(declared) is int and 0 < len(hdus) - 1 < declared:
        notes.append(f"NEXTEND promises {declared} extensions and there are {len(hdus) - 1}: is it complete?")
    return Frame(path, with_roles(images, notes), FitsLayout(hdus, headers), notes)


def pixel_axes(image: Image) -> tuple[int, int]:
    """The numbers that the header has for X and Y."""
    axes = (image.stored or image).axes
    return len(axes) - axes.index("X"), len(axes) - axes.index("Y")


def _image(index: int, stored: Sliceable, header: Header, primary: Hdu) -> Image:
    keywords: Any = ChainMap(header, _inherited(header, primary)) if index else header  # type: ignore[arg-type]
    version = header.get("EXTVER")
    return Image(
        index,
        name=str(header.get("EXTNAME") or ("" if index else "PRIMARY")).strip().upper(),
        version=version if type(version) is int else 1,
        pixels=_linear(_scaled(stored, header), header),
        axes=_axes(header, len(stored.shape)),
        facts=replace(facts_of(keywords, header), primary=primary.header),
    )


def _inherited(header: Header, primary: Hdu) -> Mapping[str, Any]:
    """Without INHERIT an extension takes what describes the observation, but not another image's pixels."""
    inherit = header.get("INHERIT")
    if inherit is False:
        return {}
    if inherit is True or not primary.size:
        return primary.header
    return Header(card for card in primary.header.cards if not _OF_THE_PIXELS.fullmatch(keyword(card)))


def _axes(header: Header, count: int) -> str:
    """The sky is on the first two axes, unless the header puts it on others."""
    on_sky = sky_axes(header)
    x, y = sorted(on_sky) if on_sky and max(on_sky) <= count else (1, 2)
    kinds = {
        axis: _AXES.get(str(header.get(f"CTYPE{axis}", ""))[:4].upper(), "Q") for axis in range(count + 1)
    }
    if not on_sky and count > 2 and kinds[1] == "C" and kinds[2] == kinds[3] == "Q":
        x, y = 2, 3
    return "".join((kinds | {x: "X", y: "Y"})[axis] for axis in range(count, 0, -1))


def _linear(pixels: Sliceable, header: Header) -> Sliceable:
    """Pan-STARRS stores its stacks as asinh magnitudes."""
    softening, offset = number(header, "BSOFTEN"), number(header, "BOFFSET") or 0.0
    if not softening:
        return pixels

    def convert(stored: Array) -> Array:
        with np.errstate(over="ignore"):
            values = offset + 2 * softening * np.sinh(stored.astype(np.float64) * (0.4 * math.log(10)))
            return np.asarray(values, np.result_type(stored.dtype, np.float32))

    return Mapped(pixels, convert)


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
    with ASTROPY, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return action()
        except MemoryError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise InputError(f"the compressed image is damaged ({error}); copy it again") from None
