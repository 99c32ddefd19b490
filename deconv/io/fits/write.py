"""FITS output, streamed from any source of pixels, with fresh checksums."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from deconv.arrays import Array, Sliceable
from deconv.io.beam import BEAM_CARDS, beam_area, has_beam
from deconv.io.fits.asdf import with_inputs_renamed
from deconv.io.fits.cards import Header, commentary, conforming, keyword, make_card
from deconv.io.fits.checksum import encode, word_sum
from deconv.io.fits.read import FitsLayout
from deconv.io.fits.scan import BLOCK, TYPES, Hdu
from deconv.io.frame import UNCERTAINTIES, Frame, Image
from deconv.io.hints import Keywords
from deconv.io.planes import INPUT_PREFIX
from deconv.io.storage import SLAB, RawArray, load, slabs

_STRUCTURE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|PCOUNT|GCOUNT|GROUPS|TFIELDS|CHECKSUM|DATASUM|END"
)
_STALE = re.compile(r"BSCALE|BZERO|Z?BLANK|DATAMIN|DATAMAX|ZHECKSUM|ZDATASUM|ERRDATA|BSOFTEN|BOFFSET")
_TABLES_ONLY = re.compile(r"THEAP|T(TYPE|FORM|BCOL|UNIT|SCAL|ZERO|NULL|DISP|DIM)\d+|P(TYPE|SCAL|ZERO)\d+")
_IMAGES_ONLY = re.compile("BSCALE|BZERO|BLANK|BUNIT|DATAMIN|DATAMAX")
_BEAM = re.compile("|".join((*BEAM_CARDS, "CASAMBM")))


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

    return Unit(start + conforming(_without(cards, _STRUCTURE, _STALE, _TABLES_ONLY)), chunks)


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
    cards = _without(header.cards, _STRUCTURE)
    if hdu.is_image:
        cards = _without(cards, _TABLES_ONLY, *([re.compile("BLANK")] if header["BITPIX"] < 0 else []))
    elif kind and not hdu.is_tiled:
        cards = _without(cards, _IMAGES_ONLY)
    if name:
        cards = [make_card("EXTNAME", name), *_without(cards, re.compile("EXTNAME|UTYPE"))]
    data = RawArray(hdu.source, hdu.offset, (hdu.size,), np.uint8)
    return Unit(
        start + conforming([*cards, *extra]),
        lambda: (data[region] for region in slabs(data.shape, 4 * SLAB)),
        b" " if kind == "TABLE" else b"\0",
    )


def frame_units(frame: Frame, restored: Mapping[int, Sliceable], history: Sequence[str]) -> Iterator[Unit]:
    """The HDUs of a frame, with the restored pixels in the place of the science images."""
    provenance = [card for line in history for card in commentary("HISTORY", line)]
    if not isinstance(frame.native, FitsLayout):
        for place, image in enumerate(frame.science):
            pixels, cards = _from_tiff(image, restored[image.index])
            yield image_unit(pixels, cards + provenance, primary=place == 0)
        return
    errors = {image.index: image.name for image in frame.images if image.role in UNCERTAINTIES}
    keywords = {image.index: image.facts.keywords for image in frame.images}
    for index, hdu in enumerate(frame.native.hdus):
        name = hdu.header.get("EXTNAME")
        if index in restored:
            cards = _without(frame.native.headers[index].cards, _BEAM) + _input_beam(keywords[index])
            yield image_unit(restored[index], cards + provenance, index == 0)
        elif name == "ASDF" and errors and hdu.header.get("TFIELDS") == 1:
            yield _asdf_unit(hdu, set(errors.values()))
        elif name == "BEAMS" and not hdu.is_image:
            yield copied_unit(hdu, name=INPUT_PREFIX + name)
        elif index in errors:
            # Renamed, it cannot be taken for the error of the result; kept, it holds the others in place.
            note = commentary("COMMENT", "This plane describes the input of deconv, not the restored image.")
            yield copied_unit(hdu, note, INPUT_PREFIX + (errors[index] or "ERR"))
        elif index == 0:
            header = hdu.header if hdu.size else Header(_without(hdu.header.cards, _BEAM))
            yield copied_unit(replace(hdu, header=header), provenance)
        else:
            yield copied_unit(hdu)


def _input_beam(keywords: Keywords) -> list[str]:
    """The result is sharper than the beam, but a unit such as Jy/beam still means the input's."""
    if not has_beam(keywords):
        return []
    cards = [
        make_card(f"IN_{key}", keywords[key], "of the input's beam") for key in BEAM_CARDS if key in keywords
    ]
    if area := beam_area(keywords):
        cards.append(make_card("IN_BAREA", area, "its area in pixels: flux = sum / IN_BAREA"))
    return cards


def _asdf_unit(hdu: Hdu, renamed: set[str]) -> Unit:
    stored = load(RawArray(hdu.source, hdu.offset, (hdu.size,), np.uint8)).tobytes()
    data = np.frombuffer(with_inputs_renamed(stored, filter(None, renamed)), np.uint8)
    sizes = [make_card("NAXIS1", data.size), make_card("NAXIS2", 1), make_card("TFORM1", f"{data.size}B")]
    header = Header(_without(hdu.header.cards, re.compile("NAXIS[12]|TFORM1|TDIM1")) + sizes)
    return replace(copied_unit(replace(hdu, header=header)), chunks=lambda: [data])


def _from_tiff(image: Image, pixels: Sliceable) -> tuple[Sliceable, list[str]]:
    """A TIFF image with its colours as planes, and its axes and pixel size as cards."""
    axes = image.axes
    if axes.endswith("S"):
        axes, pixels = axes[:-3] + "SYX", _ColourFirst(pixels)
    cards = []
    if image.facts.spacing or image.facts.origin or set(axes) - set("QYX"):
        kinds = {"T": "TIME", "C": "CHANNEL", "S": "RGB", "Q": ""}
        for axis, letter in enumerate(reversed(axes), 1):
            cards += [make_card(f"CTYPE{axis}", kinds.get(letter, letter))]
            cards += [
                make_card(f"CRPIX{axis}", 1.0 + image.facts.origin.get(letter, 0)),
                make_card(f"CRVAL{axis}", 0.0),
            ]
            if size := image.facts.spacing.get(letter):
                cards += [make_card(f"CDELT{axis}", size), make_card(f"CUNIT{axis}", "um")]
    return pixels, cards


class _ColourFirst:
    def __init__(self, base: Sliceable) -> None:
        *leading, y, x, samples = base.shape
        self.base, self.shape = base, (*leading, samples, y, x)

    def __getitem__(self, region: tuple[slice, ...], /) -> Array:
        *leading, samples, y, x = region
        return np.moveaxis(self.base[(*leading, y, x, samples)], -1, -3)


def _stored_type(pixels: Sliceable | None) -> np.dtype:
    if pixels is None:
        return np.dtype(np.uint8)
    dtype = pixels[(slice(0, 1),) * len(pixels.shape)].dtype
    if dtype in (np.bool_, np.uint8):
        return np.dtype(np.uint8)
    return np.result_type(dtype, np.float32 if dtype.kind == "f" else np.int16).newbyteorder(">")


def _without(cards: Iterable[str], *patterns: re.Pattern[str]) -> list[str]:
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
