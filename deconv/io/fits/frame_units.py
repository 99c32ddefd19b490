"""The HDUs of an output: those of its input, with the restored images in their places."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from deconv.arrays import Array, Sliceable
from deconv.io.beam import BEAM_CARDS, beam_area, beam_on_sky, has_beam, is_per_beam
from deconv.io.fits.asdf import with_inputs_renamed
from deconv.io.fits.cards import Header, commentary, make_card
from deconv.io.fits.combined import combined_cards
from deconv.io.fits.finer import DISTORTION_TABLES, finer_cards, finer_table_cards
from deconv.io.fits.read import FitsLayout, pixel_axes
from deconv.io.fits.scan import TYPES, Hdu
from deconv.io.fits.write import Unit, copied_unit, image_unit, without
from deconv.io.frame import UNCERTAINTIES, Facts, Frame, Image
from deconv.io.hints import is_per_area
from deconv.io.planes import INPUT_PREFIX, OWNER, is_psf
from deconv.io.rendering import Rendering
from deconv.io.storage import RawArray, load

_BEAM = re.compile("|".join((*BEAM_CARDS, "CASAMBM", "BEAMFWHM")))
_INPUT_BEAM = re.compile("IN_(BMAJ|BMIN|BPA|BAREA)")
_OF_THE_IMAGE = re.compile(f"EXTNAME|EXTVER|HISTORY|COMMENT|NEXTEND|UTYPE|HDUCLAS.|QUALDATA|{OWNER}|")
_OTHER_WCS = ("ASDF", "HDRLET", "WCSCORR")
"""Extensions that state a WCS of the input's pixels in a form of their own."""


def frame_units(
    frame: Frame, restored: Mapping[int, Sliceable], history: Sequence[str], rendering: Rendering
) -> Iterator[Unit]:
    """Every HDU keeps its place, and the errors and masks of the result come last."""
    provenance = [card for line in history for card in commentary("HISTORY", line)]
    cards = {image.index: _science_cards(frame, image, rendering) for image in frame.science}
    if isinstance(frame.native, FitsLayout):
        for index, hdu in enumerate(frame.native.hdus):
            if index in restored:
                yield image_unit(restored[index], _counted(cards[index], rendering) + provenance, index == 0)
            elif index == 0 and not hdu.size:
                yield copied_unit(replace(hdu, header=_primary(hdu.header, frame, rendering)), provenance)
            else:
                yield _other_unit(frame, index, hdu, rendering, [] if index else provenance)
    else:
        for place, image in enumerate(frame.science):
            yield image_unit(
                _planar(image, restored[image.index]), cards[image.index] + provenance, place == 0
            )
    versions = [image.version for image in frame.science]
    for place, image in enumerate(frame.science if rendering.errors else ()):
        version = image.version if len(set(versions)) == len(versions) else place + 1
        owner = image.index if isinstance(frame.native, FitsLayout) else place
        shared = [
            make_card("EXTVER", version),
            make_card(OWNER, owner, "the HDU that this describes, from 0"),
        ]
        shared += without(cards[image.index], _OF_THE_IMAGE)
        errors = [make_card("EXTNAME", "ERR", "1 sigma; neighbouring pixels are correlated")]
        errors += [make_card("UTYPE", "StdDevUncertainty"), *shared]
        mask = [make_card("EXTNAME", "MASK", "1: the data did not constrain this pixel")]
        yield image_unit(_planar(image, rendering.errors[image.index]), errors, False)
        yield image_unit(
            _planar(image, rendering.masks[image.index]), mask + without(shared, re.compile("BUNIT")), False
        )


def stale_extensions(frame: Frame) -> list[str]:
    """The names of those whose WCS does not hold on finer pixels."""
    hdus = frame.native.hdus if isinstance(frame.native, FitsLayout) else []
    return sorted({str(hdu.header.get("EXTNAME")) for hdu in hdus} & set(_OTHER_WCS))


def _science_cards(frame: Frame, image: Image, rendering: Rendering) -> list[str]:
    keywords, axes = image.facts.keywords, pixel_axes(image)
    if isinstance(frame.native, FitsLayout):
        cards = without(frame.native.headers[image.index].cards, _BEAM)
    else:
        keywords, axes = (
            Header(cards := _tiff_cards(image)),
            pixel_axes(replace(image, axes=_planar_axes(image))),
        )
    if rendering.upsample > 1:
        cards = finer_cards(cards, rendering.upsample, axes, keywords, is_per_area(image.facts))
    if image.index in rendering.joined:
        cards = combined_cards(cards, rendering.joined[image.index], complete=True)
    if has_beam(keywords):
        cards = without(cards, _INPUT_BEAM) + _input_beam(image.facts, rendering)
    return cards + _beam(image.facts, rendering)


def _input_beam(facts: Facts, rendering: Rendering) -> list[str]:
    """Without a beam of its own the result is sharper, but a unit such as Jy/beam still means the input's."""
    keywords = facts.keywords
    cards = [
        make_card(f"IN_{key}", keywords[key], "of the input's beam") for key in BEAM_CARDS if key in keywords
    ]
    if area := beam_area(keywords):
        use = "" if rendering.resolution else ": flux = sum / IN_BAREA"
        cards.append(make_card("IN_BAREA", area * rendering.upsample**2, f"its area in pixels{use}"))
    return cards


def _beam(facts: Facts, rendering: Rendering) -> list[str]:
    if not rendering.resolution:
        return []
    width = rendering.resolution * rendering.upsample
    cards = [make_card("BEAMFWHM", float(width), "[pixel] FWHM of this image's Gaussian beam")]
    on_sky = beam_on_sky(facts.keywords, rendering.resolution)
    # BMAJ would change the meaning of values per beam that could not be converted.
    if on_sky and (has_beam(facts.keywords) or not is_per_beam(facts)):
        cards += [make_card(key, value, "[deg] this image's beam") for key, value in on_sky.items()]
    return cards


def _counted(cards: list[str], rendering: Rendering) -> list[str]:
    count = Header(cards).get("NEXTEND")
    if not rendering.errors or type(count) is not int:
        return cards
    return [*without(cards, re.compile("NEXTEND")), make_card("NEXTEND", count + 2 * len(rendering.errors))]


def _primary(header: Header, frame: Frame, rendering: Rendering) -> Header:
    """An empty primary HDU, whose cards the images inherit."""
    cards, first = _counted(without(header.cards, _BEAM), rendering), frame.science[0]
    if rendering.upsample > 1:
        cards = finer_cards(cards, rendering.upsample, pixel_axes(first), {}, is_per_area(first.facts))
    if first.index in rendering.joined:
        cards = combined_cards(cards, rendering.joined[first.index], complete=False)
    return Header(cards)


def _other_unit(frame: Frame, index: int, hdu: Hdu, rendering: Rendering, more: list[str]) -> Unit:
    name, finer = hdu.header.get("EXTNAME"), rendering.upsample > 1
    image = next((image for image in frame.images if image.index == index), None)
    errors = {image.name for image in frame.images if image.role in UNCERTAINTIES}
    if finer and name in DISTORTION_TABLES and hdu.is_image:
        table = load(RawArray(hdu.source, hdu.offset, hdu.shape, TYPES[hdu.header["BITPIX"]]))
        return image_unit(
            table * rendering.upsample, finer_table_cards(hdu.header.cards, rendering.upsample), False
        )
    if (name == "BEAMS" and not hdu.is_image) or (finer and name in _OTHER_WCS):
        return copied_unit(hdu, name=INPUT_PREFIX + name)
    if name == "ASDF" and errors and hdu.header.get("TFIELDS") == 1:
        return _asdf_unit(hdu, errors)
    note = commentary("COMMENT", "This plane describes the input of deconv, not the restored image.")
    if image and _describes_input(image, frame, rendering):
        # Renamed, it cannot be taken for a plane of the result; kept, it holds the others in place.
        usual = "ERR" if image.role in UNCERTAINTIES else image.role.name
        return copied_unit(hdu, note + more, INPUT_PREFIX + (image.name or usual))
    return copied_unit(hdu, note + more if image and is_psf(image) else more)


def _describes_input(image: Image, frame: Frame, rendering: Rendering) -> bool:
    if image.role in UNCERTAINTIES or (rendering.errors and image.name in ("ERR", "MASK")):
        return True
    if is_psf(image):
        return bool(rendering.resolution or rendering.errors or rendering.upsample > 1)
    on_its_pixels = any(image.shape[-2:] == science.shape[-2:] for science in frame.science)
    return rendering.upsample > 1 and on_its_pixels and not image.name.startswith(INPUT_PREFIX)


def _asdf_unit(hdu: Hdu, renamed: set[str]) -> Unit:
    stored = load(RawArray(hdu.source, hdu.offset, (hdu.size,), np.uint8)).tobytes()
    data = np.frombuffer(with_inputs_renamed(stored, filter(None, renamed)), np.uint8)
    sizes = [make_card("NAXIS1", data.size), make_card("NAXIS2", 1), make_card("TFORM1", f"{data.size}B")]
    header = Header(without(hdu.header.cards, re.compile("NAXIS[12]|TFORM1|TDIM1")) + sizes)
    return replace(copied_unit(replace(hdu, header=header)), chunks=lambda: [data])


def _planar_axes(image: Image) -> str:
    return image.axes[:-3] + "SYX" if image.axes.endswith("S") else image.axes


def _planar(image: Image, pixels: Sliceable) -> Sliceable:
    """With the colours of a TIFF image as planes."""
    return _ColourFirst(pixels) if image.axes.endswith("YXS") and not image.facts.keywords else pixels


def _tiff_cards(image: Image) -> list[str]:
    """The axes and the pixel size."""
    axes, cards = _planar_axes(image), []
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
    return cards


class _ColourFirst:
    def __init__(self, base: Sliceable) -> None:
        *leading, y, x, samples = base.shape
        self.base, self.shape = base, (*leading, samples, y, x)

    def __getitem__(self, region: tuple[slice, ...], /) -> Array:
        *leading, samples, y, x = region
        return np.moveaxis(self.base[(*leading, y, x, samples)], -1, -3)
