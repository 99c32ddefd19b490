"""Header cards for the same field on finer pixels. Pixel p, from 1, becomes factor (p - 1/2) + 1/2."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from deconv.errors import InputError
from deconv.io.fits.cards import Header, keyword, make_card
from deconv.io.hints import Keywords, number

DISTORTION_TABLES = ("WCSDVARR", "D2IMARR")
_POWERS = {
    -2: re.compile(r"PIXAR_(SR|A2)"),
    -1: re.compile(r"PIXELSCL|PIXSCAL[E12]|SECPIX[12]?|[XY]PIXSZ|[XY]PIXELSZ|PIXSIZE[12]"),
    1: re.compile(r"[AB]_DMAX|(CP|D2IM)ERR\d?[A-Z]?|CNPIX[12]"),
}
"""Of the factor, for areas of a pixel, sides of a pixel, and lengths in pixels."""
_SIP = re.compile(r"[AB]P?_(\d+)_(\d+)")
_MATRIX = re.compile(r"(CD|PC)(?:(\d)_(\d)([A-Z]?)|00(\d)00(\d))")
_AXIS = re.compile(r"(CTYPE|CRPIX|CRVAL|CDELT)(\d)([A-Z]?)")
_SECTION = re.compile(r"(DATASEC|TRIMSEC|BIASSEC|BSEC|TSEC|PRESEC|POSTSEC)[A-D\d]*")


def check_rescalable(keywords: Keywords) -> None:
    """Raise InputError if the WCS has a distortion in pixels that `finer_cards` cannot follow."""
    for key in keywords:
        if re.fullmatch(r"CPDIS\d[A-Z]?", key) and str(keywords[key]).strip().lower() != "lookup":
            raise InputError(
                f"its WCS has a distortion ({key} = {keywords[key]}) that cannot be carried to finer pixels; "
                "drop --upsample, or convert the distortion to SIP or TPV"
            )


def finer_cards(cards: Iterable[str], factor: int, axes: tuple[int, int], keywords: Keywords) -> list[str]:
    """`axes` are the numbers of the two that are divided. `keywords` include those that are inherited.

    A card whose default no longer holds is added. Without `keywords`, none is.
    """
    own = Header(cards)
    known = keywords or own
    sheared = _sheared(known, axes)
    values = dict(_defaults(keywords, axes, sheared)) | {key: own[key] for key in own}
    changed = {
        key: new
        for key in values
        if (new := _finer_value(values, key, factor, axes, sheared)) is not None and new != values[key]
    }
    return _with_values(own, changed)


def finer_table_cards(cards: Iterable[str], factor: int) -> list[str]:
    """For a distortion table, whose coordinates are the image's pixels. Its values must be multiplied too."""
    own, changed = Header(cards), {}
    for axis in range(1, own["NAXIS"] + 1):
        changed[f"CRVAL{axis}"] = _place(number(own, f"CRVAL{axis}") or 0.0, factor)
        changed[f"CDELT{axis}"] = factor * (number(own, f"CDELT{axis}") or 1.0)
    return _with_values(own, changed)


def _with_values(header: Header, values: Keywords) -> list[str]:
    def renewed(card: str) -> str:
        return make_card(keyword(card), values[keyword(card)], card.partition(" /")[2].strip())

    kept = [renewed(card) if keyword(card) in values else card for card in header.cards]
    return kept + [make_card(key, value) for key, value in values.items() if key not in header]


def _place(pixel: float, factor: int) -> float:
    return factor * (pixel - 0.5) + 0.5


def _entries(keywords: Keywords) -> Iterator[tuple[str, str, int, int, str]]:
    """Of each matrix element: its keyword, CD or PC, its row and column, and the letter of its WCS."""
    for key in keywords:
        if found := _MATRIX.fullmatch(key):
            yield key, found[1], int(found[2] or found[5]), int(found[3] or found[6]), found[4] or ""


def _sheared(keywords: Keywords, axes: tuple[int, int]) -> set[str]:
    """The letters of the WCSs whose PC takes the factor, since CDELT would scale something else too."""
    mixed = {
        letter
        for key, kind, row, column, letter in _entries(keywords)
        if kind == "PC" and (row in axes) != (column in axes) and number(keywords, key)
    }
    return mixed | ({key[6:] for key in keywords if key.startswith("CQDIS")} - _with_cd(keywords))


def _with_cd(keywords: Keywords) -> set[str]:
    return {letter for _, kind, _, _, letter in _entries(keywords) if kind == "CD"}


def _defaults(keywords: Keywords, axes: tuple[int, int], sheared: set[str]) -> Iterator[tuple[str, float]]:
    letters = {found[3] for key in keywords if (found := _AXIS.fullmatch(key)) and int(found[2]) in axes}
    implied = {}
    for axis in axes:
        for letter in sorted(letters):
            implied[f"CRPIX{axis}{letter}"] = 0.0
            if letter not in _with_cd(keywords):
                implied[f"PC{axis}_{axis}{letter}" if letter in sheared else f"CDELT{axis}{letter}"] = 1.0
        if any(key.startswith(("LTV", "LTM")) for key in keywords):
            implied |= {f"LTV{axis}": 0.0, f"LTM{axis}_{axis}": 1.0}
    return ((key, value) for key, value in implied.items() if key not in keywords)


def _finer_value(values: Keywords, key: str, factor: int, axes: tuple[int, int], sheared: set[str]) -> Any:
    """None for a card that has nothing to do with the size of the pixels."""
    if _SECTION.fullmatch(key):
        return re.sub(
            r"(\d+) *: *(\d+)", lambda ends: _span(int(ends[1]), int(ends[2]), factor), str(values[key])
        )
    if (value := number(values, key)) is None:
        return None
    for power, pattern in _POWERS.items():
        if pattern.fullmatch(key):
            return (
                type(values[key])(value * factor)
                if power == 1 and type(values[key]) is int
                else value * factor**power
            )
    if found := _SIP.fullmatch(key):
        return value * factor ** (1 - int(found[1]) - int(found[2]))
    if (found := re.fullmatch(r"(?:CRPIX|LTV)(\d)[A-Z]?", key)) and int(found[1]) in axes:
        return _place(value, factor)
    if (found := re.fullmatch(r"LTM(\d)_\d", key)) and int(found[1]) in axes:
        return value * factor
    if (found := re.fullmatch(r"CDELT(\d)([A-Z]?)", key)) and int(found[1]) in axes:
        return None if found[2] in sheared else value / factor
    for _, kind, _, column, letter in _entries({key: value}):
        if column in axes and (kind == "CD" or letter in sheared):
            return value / factor
    return None


def _span(first: int, last: int, factor: int) -> str:
    """Both ends are included, and they may come in either order."""
    if not first or not last:
        return f"{first}:{last}"
    low, high = factor * (min(first, last) - 1) + 1, factor * max(first, last)
    return f"{low}:{high}" if first <= last else f"{high}:{low}"
