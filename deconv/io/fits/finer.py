"""Header cards for the same field on finer pixels. Pixel p, from 1, becomes factor (p - 1/2) + 1/2."""

import math
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator
from typing import Any

from deconv.errors import InputError
from deconv.io.fits.cards import Header, with_values
from deconv.io.fits.per_pixel import on_finer_pixels
from deconv.io.fits.write import without
from deconv.io.hints import Keywords, number, sky_axes

DISTORTION_TABLES = ("WCSDVARR", "D2IMARR")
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


def finer_cards(
    cards: Iterable[str], factor: int, axes: tuple[int, int], keywords: Keywords, per_area: bool
) -> list[str]:
    """`axes` are the numbers of the two that are divided. `keywords` include those that are inherited.

    A card whose default no longer holds is added. Without `keywords`, none is.
    """
    own = Header(cards)
    by_pc = _scaled_by_pc(keywords or own, axes)
    values = ChainMap(own, dict(_defaults(keywords, axes, by_pc)))  # type: ignore[arg-type]
    changed = {
        key: new
        for key in values
        if (new := _finer_value(values, key, factor, axes, by_pc, per_area)) not in (None, values[key])
    }
    # CROTA may not stand beside PC, which has taken its turn.
    is_replaced = any(re.fullmatch(r"PC\d_\d", key) and key not in own for key in changed)
    return without(with_values(own, changed), *([re.compile(r"CROTA\d")] if is_replaced else []))


def finer_table_cards(cards: Iterable[str], factor: int) -> list[str]:
    """For a distortion table, whose coordinates are the image's pixels. Its values must be multiplied too."""
    own, changed = Header(cards), {}
    for axis in range(1, own["NAXIS"] + 1):
        changed[f"CRVAL{axis}"] = _place(number(own, f"CRVAL{axis}") or 0.0, factor)
        changed[f"CDELT{axis}"] = factor * (number(own, f"CDELT{axis}") or 1.0)
    return with_values(own, changed)


def _place(pixel: float, factor: int) -> float:
    return factor * (pixel - 0.5) + 0.5


def _entries(keywords: Keywords) -> Iterator[tuple[str, str, int, int, str]]:
    """Of each matrix element: its keyword, CD or PC, its row and column, and the letter of its WCS."""
    for key in keywords:
        if found := _MATRIX.fullmatch(key):
            yield key, found[1], int(found[2] or found[5]), int(found[3] or found[6]), found[4] or ""


def _scaled_by_pc(keywords: Keywords, axes: tuple[int, int]) -> set[str]:
    """The letters of the WCSs whose PC takes the factor, since CDELT would scale something else too: another
    axis, or a distortion that acts between the two.
    """
    letters = {
        letter
        for key, kind, row, column, letter in _entries(keywords)
        if kind == "PC" and (row in axes) != (column in axes) and number(keywords, key)
    }
    for key in keywords:
        if found := re.fullmatch(r"CQDIS\d([A-Z]?)", key):
            letters.add(found[1])
        elif found := re.fullmatch(r"PV(\d)_\d+([A-Z]?)", key):
            is_tangent = str(keywords.get(f"CTYPE{found[1]}{found[2]}"))[5:8] in ("TAN", "TPV")
            letters |= {found[2]} if is_tangent else set()
        elif (found := re.fullmatch(r"CTYPE\d([A-Z]?)", key)) and str(keywords[key])[5:8] in ("TNX", "ZPX"):
            letters.add(found[1])
    return letters - _by_cd(keywords)


def _by_cd(keywords: Keywords) -> set[str]:
    """The letters of the WCSs that have CD, and no PC that a reader might prefer."""
    cd, pc = ({entry[4] for entry in _entries(keywords) if entry[1] == kind} for kind in ("CD", "PC"))
    return cd - pc


def _defaults(keywords: Keywords, axes: tuple[int, int], by_pc: set[str]) -> Iterator[tuple[str, float]]:
    letters = {found[3] for key in keywords if (found := _AXIS.fullmatch(key)) and int(found[2]) in axes}
    stated = {f"PC{i}_{j}{letter}" for _, kind, i, j, letter in _entries(keywords) if kind == "PC"}
    implied = {}
    for axis in axes:
        for letter in sorted(letters):
            implied[f"CRPIX{axis}{letter}"] = 0.0
            if letter not in _by_cd(keywords):
                implied[f"PC{axis}_{axis}{letter}" if letter in by_pc else f"CDELT{axis}{letter}"] = 1.0
        if any(key.startswith(("LTV", "LTM")) for key in keywords):
            implied |= {f"LTV{axis}": 0.0, f"LTM{axis}_{axis}": 1.0}
    if "" in by_pc and not any(key[-1].isdigit() for key in stated):
        implied |= _turn_as_pc(keywords, *(sky_axes(keywords) or axes))
    return ((key, value) for key, value in implied.items() if key not in keywords and key not in stated)


def _turn_as_pc(keywords: Keywords, i: int, j: int) -> dict[str, float]:
    """The matrix that CROTA stands for, where i is the longitude's axis and j the latitude's."""
    if not (turn := math.radians(number(keywords, f"CROTA{j}") or 0)):
        return {}
    ratio = (number(keywords, f"CDELT{j}") or 1) / (number(keywords, f"CDELT{i}") or 1)
    c, s = math.cos(turn), math.sin(turn)
    return {f"PC{i}_{i}": c, f"PC{i}_{j}": -s * ratio, f"PC{j}_{i}": s / ratio, f"PC{j}_{j}": c}


def _finer_value(
    values: Keywords, key: str, factor: int, axes: tuple[int, int], by_pc: set[str], per_area: bool
) -> Any:
    """None for a card that has nothing to do with the size of the pixels."""
    if _SECTION.fullmatch(key):
        return re.sub(
            r"(\d+) *: *(\d+)", lambda ends: _span(int(ends[1]), int(ends[2]), factor), str(values[key])
        )
    if (value := number(values, key)) is None:
        return None
    if found := _SIP.fullmatch(key):
        return value * factor ** (1 - int(found[1]) - int(found[2]))
    if (found := re.fullmatch(r"(?:CRPIX|LTV)(\d)[A-Z]?", key)) and int(found[1]) in axes:
        return _place(value, factor)
    if (found := re.fullmatch(r"LTM(\d)_\d", key)) and int(found[1]) in axes:
        return value * factor
    if found := re.fullmatch(r"CDELT(\d)([A-Z]?)", key):
        return value / factor if int(found[1]) in axes and found[2] not in by_pc else None
    for _, kind, _, column, letter in _entries({key: value}):
        return value / factor if column in axes and (kind == "CD" or letter in by_pc) else None
    new = on_finer_pixels(values, key, value, factor, per_area)
    return int(new) if new is not None and type(values[key]) is int and new.is_integer() else new


def _span(first: int, last: int, factor: int) -> str:
    """Both ends are included, and they may come in either order."""
    if not first or not last:
        return f"{first}:{last}"
    low, high = factor * (min(first, last) - 1) + 1, factor * max(first, last)
    return f"{low}:{high}" if first <= last else f"{high}:{low}"
