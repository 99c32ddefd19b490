"""Tables of places at which the user knows of a point."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.errors import InputError

_LARGEST = 1 << 30
"""Bytes."""
_PIXELS = (("y", "x"), ("ycentroid", "xcentroid"), ("y_centroid", "x_centroid"))
_SKY = (("ra", "dec"), ("ra_icrs", "de_icrs"), ("raj2000", "dej2000"))
_IDS = ("id", "source_id", "source", "name")


@dataclass(frozen=True)
class PointTable:
    """It has `pixels`, or `sky`, or both."""

    pixels: Array | None
    """(n, 2) y and x, from 0."""
    sky: Array | None
    """(n, 2) right ascension and declination, in degrees."""
    ids: list[str]
    """Empty where a row has none."""


def read_point_table(path: Path, extension: str | None = None) -> PointTable:
    """From ECSV, CSV or FITS. The letter case of the columns' names does not matter."""
    table = _read(path, extension)
    named = {name.strip().lower(): table[name] for name in table.colnames}
    pixels, sky = (
        next(([named[a], named[b]] for a, b in pairs if a in named and b in named), None)
        for pairs in (_PIXELS, _SKY)
    )
    if pixels is None and sky is None:
        raise InputError(
            f"{path}: a table of points needs the columns x and y, or ra and dec; it has "
            f"{', '.join(table.colnames[:12]) or 'none'}"
        )
    ids = next((named[name] for name in _IDS if name in named), None)
    return PointTable(
        None if pixels is None else np.column_stack([_numbers(path, column) for column in pixels]),
        None
        if sky is None
        else np.column_stack([_degrees(path, sky[0], "hourangle"), _degrees(path, sky[1], "deg")]),
        [""] * len(table)
        if ids is None
        else ["" if name is np.ma.masked else str(name).strip() for name in ids],
    )


def _read(path: Path, extension: str | None) -> Any:
    from astropy.table import Table

    if not path.is_file():
        raise InputError(f"{path}: no such file (prior.known_points); give a table, or a place as X,Y")
    if path.stat().st_size > _LARGEST:
        raise InputError(
            f"{path}: a table of points may have at most {_LARGEST >> 20} MB; cut it to the field"
        )
    content = path.read_bytes()
    try:
        with warnings.catch_warnings(action="ignore"):
            if content.startswith((b"SIMPLE  =", b"\x1f\x8b")):
                hdu = int(extension) if extension and extension.isdecimal() else extension
                return Table.read(path, format="fits", hdu=hdu, character_as_bytes=False)
            encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
            return _from_text(content.decode(encoding, "replace").strip().splitlines())
    except (ValueError, OSError, KeyError, IndexError, StopIteration) as error:
        reason = str(error).strip().partition("\n")[0] or "it is empty"
        raise InputError(f"{path}: it cannot be read as a table of ECSV, CSV or FITS ({reason})") from None


def _from_text(lines: list[str]) -> Any:
    from astropy.io import ascii

    if lines[0].startswith("# %ECSV"):
        return ascii.read(lines, format="ecsv")
    head = next(line for line in lines if line.strip() and not line.startswith("#"))
    delimiter = next((mark for mark in "\t;," if mark in head), " ")
    # Where a spreadsheet does not part its cells with commas, it may have them in its numbers.
    lines = [
        line if delimiter == "," else line.replace(",", ".") for line in lines if line.strip(f"{delimiter} ")
    ]
    names = {name.strip(' "'): str for name in head.split(delimiter) if name.strip(' "').lower() in _IDS}
    return ascii.read(
        lines, format="basic", delimiter=delimiter, guess=False, fast_reader=False, converters=names
    )


def _numbers(path: Path, column: Any) -> Array:
    try:
        values = np.ma.filled(np.ma.asarray(column).astype(float), np.nan)
    except ValueError:
        raise InputError(f"{path}: the column {column.name} holds something other than numbers") from None
    return np.asarray(values)


def _degrees(path: Path, column: Any, sexagesimal: str) -> Array:
    from astropy.coordinates import Angle

    try:
        if column.dtype.kind in "US":
            return np.asarray(Angle(list(column), sexagesimal).deg)
        return np.asarray(_numbers(path, column) * (column.unit.to("deg") if column.unit else 1))
    except ValueError:
        raise InputError(f"{path}: the column {column.name} does not hold angles; give degrees") from None
