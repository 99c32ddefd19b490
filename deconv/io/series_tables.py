"""The tables of light curves and of frames, as ECSV."""

import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deconv.arrays import Array
from deconv.lightcurves.tables import Entry
from deconv.points.catalog import FLAGS
from deconv.version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

_FRAME = ("frame", None, "counted from 0")
_MJD = ("mjd", "d", "modified Julian date of the middle of the exposure, in UTC")
_CURVES = (
    ("id", None, "of the point, as in the table of stars"),
    _FRAME,
    _MJD,
    ("flux", None, "on the first frame's scale; it may be negative"),
    ("flux_err", None, "standard error of flux"),
    ("chi2", None, "reduced chi-square of the pixels round the point"),
    ("flags", None, "the sum of " + ", ".join(f"{bit} ({meaning})" for bit, meaning in FLAGS.items())),
)
_FRAMES = (
    _FRAME,
    ("file", None, "with the plane, if it is a cube"),
    _MJD,
    ("fwhm", "pix", "of its PSF"),
    ("sky", None, "in its own units"),
    ("flux_scale", None, "a steady star's flux in it, over that in the first frame"),
    ("dx", "pix", "where it shows the middle of the first frame, less that middle"),
    ("dy", "pix", "the same along y"),
    ("rotation", "deg", "against the first frame"),
    ("status", None, "ok, or why it was left out"),
    ("part", None, "the image or plane"),
)


def plainest(ids: Sequence[Array]) -> list[Array]:
    """As integers, if all of them are."""
    is_whole = all(re.fullmatch(r"0|[1-9]\d{0,17}|[1-8]\d{18}", name) for some in ids for name in some)
    return [some.astype(np.int64) if is_whole else some for some in ids]


def curve_rows(entry: Entry, ids: Array) -> Array:
    """One frame's rows of the table of curves."""
    kinds = [ids.dtype, "i4", "f8", "f8", "f8", "f4", "i2"]
    rows = np.zeros(
        len(entry.epoch.readings), [(column[0], kind) for column, kind in zip(_CURVES, kinds, strict=True)]
    )
    rows["id"], rows["frame"] = ids[entry.epoch.readings["point"]], entry.number
    rows["mjd"] = math.nan if entry.mjd is None else entry.mjd
    for name in ("flux", "flux_err", "chi2", "flags"):
        rows[name] = entry.epoch.readings[name]
    return rows


def curve_table(rows: Array) -> "Table":
    return _table(_CURVES, [rows[name] for name, *_ in _CURVES])


def write_curves(path: Path, frames: Iterable[Array]) -> None:
    """From the rows of at least one frame. Only one frame's are in memory at a time."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for number, rows in enumerate(frames):
            if not number:
                curve_table(rows[:0]).write(header := io.StringIO(), format="ascii.ecsv")
                file.write(header.getvalue())
            if rows.size:
                mjd = float(rows["mjd"][0])
                shared = f"{rows['frame'][0]} " + ('""' if math.isnan(mjd) else repr(mjd))
                file.writelines(
                    f"{_quoted(name)} {shared} {flux:.9g} {error:.6g} {chi2:.4g} {flags}\n"
                    for name, _, _, flux, error, chi2, flags in rows.tolist()
                )


def frame_table(parts: Mapping[str, Sequence[Sequence[Any]]]) -> "Table":
    """From the rows of each part. It has the column `part` only if there are several."""
    rows = sorted(((*row, part) for part, own in parts.items() for row in own), key=lambda row: row[0])
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    return _table(_FRAMES, columns) if len(parts) > 1 else _table(_FRAMES[:-1], columns[:-1])


def _quoted(name: int | str) -> str:
    return '"' + name.replace('"', '""') + '"' if isinstance(name, str) else str(name)


def _table(columns: Sequence[tuple[str, str | None, str]], values: Sequence[Array]) -> "Table":
    """A number that is not known is left empty."""
    from astropy.table import Column, MaskedColumn, Table

    made = []
    for (name, unit, meaning), data in zip(columns, values, strict=True):
        column = Column(data, name, unit=unit, description=meaning)
        is_missing = np.isnan(data) if data.dtype.kind == "f" else np.zeros(1, bool)
        made.append(MaskedColumn(column, mask=is_missing) if is_missing.any() else column)
    return Table(made, meta={"creator": f"deconv {__version__}"})
