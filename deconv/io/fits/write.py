"""FITS output, streamed from any source of pixels, with fresh checksums."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np

from deconv.arrays import Array, Sliceable
from deconv.io.fits.cards import conforming, keyword, make_card
from deconv.io.fits.checksum import encode, word_sum
from deconv.io.fits.scan import BLOCK, TYPES, Hdu
from deconv.io.storage import SLAB, RawArray, slabs

_STRUCTURE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|PCOUNT|GCOUNT|GROUPS|TFIELDS|CHECKSUM|DATASUM|END"
)
_STALE = re.compile(r"BSCALE|BZERO|Z?BLANK|DATAMIN|DATAMAX|ZHECKSUM|ZDATASUM|ERRDATA|BSOFTEN|BOFFSET")
_TABLES_ONLY = re.compile(r"THEAP|T(TYPE|FORM|BCOL|UNIT|SCAL|ZERO|NULL|DISP|DIM)\d+|P(TYPE|SCAL|ZERO)\d+")
_IMAGES_ONLY = re.compile("BSCALE|BZERO|BLANK|BUNIT|DATAMIN|DATAMAX")


@dataclass(frozen=True)
class Unit:
    """An HDU to write."""

    cards: list[str]
    chunks: Callable[[], Iterable[Array]]
    """Gives the data in order, as stored. It is called twice, since the header holds their checksum."""
    padding: bytes = b"\0"


def write_units(file: IO[bytes], units: Iterable[Unit]) -> None:
    """Write HDUs one after another, without seeking."""
    for unit in units:
        datasum = word_sum(_padded(unit))
        cards = [*unit.cards, make_card("CHECKSUM", "0" * 16), make_card("DATASUM", str(datasum))]
        cards[-2] = make_card("CHECKSUM", encode(word_sum([_header_bytes(cards)], datasum)))
        file.write(_header_bytes(cards))
        for chunk in _padded(unit):
            file.write(chunk)


def image_unit(pixels: Sliceable | None, cards: Iterable[str], primary: bool) -> Unit:
    """An image with these cards, less those that described how other pixels were stored."""
    shape = pixels.shape if pixels is not None else ()
    dtype = _stored_type(pixels)
    start = [
        make_card("SIMPLE", True, "conforms to the FITS standard")
        if primary
        else make_card("XTENSION", "IMAGE"),
        make_card("BITPIX", next(code for code, name in TYPES.items() if np.dtype(name) == dtype)),
        make_card("NAXIS", len(shape)),
        *(make_card(f"NAXIS{axis}", n) for axis, n in enumerate(reversed(shape), 1)),
        *([make_card("EXTEND", True)] if primary else [make_card("PCOUNT", 0), make_card("GCOUNT", 1)]),
    ]

    def chunks() -> Iterator[Array]:
        if pixels is not None:
            yield from (pixels[region].astype(dtype, order="C") for region in slabs(shape))

    return Unit(start + conforming(without(cards, _STRUCTURE, _STALE, _TABLES_ONLY)), chunks)


def copied_unit(hdu: Hdu, extra: Sequence[str] = (), name: str | None = None) -> Unit:
    """An HDU with its data as they are and its header made valid."""
    header = hdu.header
    kind = header.get("XTENSION")
    keys = ["BITPIX", "NAXIS", *(f"NAXIS{axis + 1}" for axis in range(len(hdu.shape)))]
    start = [make_card("XTENSION", kind) if kind else make_card("SIMPLE", True)]
    start += [make_card(key, header[key]) for key in keys]
    if kind or header.get("GROUPS"):
        start += [] if kind else [make_card("GROUPS", True)]
        start += [make_card("PCOUNT", header.get("PCOUNT", 0)), make_card("GCOUNT", header.get("GCOUNT", 1))]
    if not kind:
        start.append(make_card("EXTEND", True))
    if not hdu.is_image and "TFIELDS" in header:
        start.append(make_card("TFIELDS", header["TFIELDS"]))
    cards = without(header.cards, _STRUCTURE)
    if hdu.is_image:
        cards = without(cards, _TABLES_ONLY, *([re.compile("BLANK")] if header["BITPIX"] < 0 else []))
    elif kind and not hdu.is_tiled:
        cards = without(cards, _IMAGES_ONLY)
    if name:
        cards = [make_card("EXTNAME", name), *without(cards, re.compile("EXTNAME|UTYPE"))]
    data = RawArray(hdu.source, hdu.offset, (hdu.size,), np.uint8)
    return Unit(
        start + conforming([*cards, *extra]),
        lambda: (data[region] for region in slabs(data.shape, 4 * SLAB)),
        b" " if kind == "TABLE" else b"\0",
    )


def _stored_type(pixels: Sliceable | None) -> np.dtype:
    if pixels is None:
        return np.dtype(np.uint8)
    dtype = pixels[(slice(0, 1),) * len(pixels.shape)].dtype
    if dtype in (np.bool_, np.uint8):
        return np.dtype(np.uint8)
    return np.result_type(dtype, np.float32 if dtype.kind == "f" else np.int16).newbyteorder(">")


def without(cards: Iterable[str], *patterns: re.Pattern[str]) -> list[str]:
    """The cards whose keywords match none of the patterns."""
    return [card for card in cards if not any(pattern.fullmatch(keyword(card)) for pattern in patterns)]


def _header_bytes(cards: list[str]) -> bytes:
    text = "".join(cards) + "END"
    return text.ljust(len(text) + -len(text) % BLOCK).encode("ascii")


def _padded(unit: Unit) -> Iterator[bytes | memoryview]:
    size = 0
    for chunk in unit.chunks():
        size += chunk.nbytes
        yield chunk.reshape(-1).view(np.uint8).data
    yield unit.padding * (-size % BLOCK)
