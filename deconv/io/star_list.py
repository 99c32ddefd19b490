"""The catalogue of points as ECSV."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from deconv.arrays import Array
from deconv.io.sky import SkyPlaces
from deconv.points.catalog import FLAGS, ROW
from deconv.points.sources import places_of
from deconv.version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

_COLUMNS = {
    "part": (None, "the image or plane, as the summary names it"),
    "x": ("pix", "column in the input; the middle of the first pixel is 0"),
    "y": ("pix", "row in the input; the middle of the first pixel is 0"),
    "flux": (None, "in the input's units, summed over the input's pixels"),
    "x_err": ("pix", "standard error of x"),
    "y_err": ("pix", "standard error of y"),
    "flux_err": (None, "standard error of flux"),
    "ra": ("deg", "right ascension by the input's WCS"),
    "dec": ("deg", "declination by the input's WCS"),
    "chi2": (None, "reduced chi-square of the pixels round the point"),
    "flags": (None, "the sum of " + ", ".join(f"{bit} ({meaning})" for bit, meaning in FLAGS.items())),
    "p_star": (None, "the probability that it is a star, and not a small extended source or noise"),
    "id": (None, "as given with the point's place; in a series, any other point has a number"),
    "frames": (None, "in how many frames of the series it was measured"),
    "scatter": (None, "the standard deviation of its flux over those"),
    "variability": (
        None,
        "the reduced chi-square of its flux about a constant; 0 with fewer than two frames",
    ),
}


@dataclass(frozen=True)
class PartStars:
    """The points of one part, in the file's pixels."""

    part: str
    rows: Array
    sky: SkyPlaces | None


def write_star_list(
    path: Path, parts: Sequence[PartStars], facts: Mapping[str, str], ids: Array | None = None
) -> None:
    """Plain columns only, so that any reader of ECSV takes it. `facts` go into its header."""
    write_table(path, star_table(parts, facts, ids))


def write_table(path: Path, table: "Table") -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        table.write(file, format="ascii.ecsv")


def star_table(parts: Sequence[PartStars], facts: Mapping[str, str], ids: Array | None = None) -> "Table":
    """With `ids` for the rows of all parts, if they have none of their own."""
    from astropy.table import Column, Table

    rows = np.concatenate([stars.rows for stars in parts] or [np.zeros(0, ROW)])
    columns = {name: rows[name] for name in rows.dtype.names or ()} | ({} if ids is None else {"id": ids})
    columns["part"] = np.array([stars.part for stars in parts for _ in stars.rows], str)
    meta = {"creator": f"deconv {__version__}", **facts}
    if any(stars.sky for stars in parts):
        ras, decs, systems = zip(*map(_coordinates, parts), strict=True)
        columns |= {"ra": np.concatenate(ras), "dec": np.concatenate(decs)}
        meta["coordinates"] = ", ".join(filter(None, dict.fromkeys(systems)))
    described = [
        Column(columns[name], name, unit=unit, description=meaning)
        for name, (unit, meaning) in _COLUMNS.items()
        if name in columns
    ]
    return Table(described, meta=meta)


def _coordinates(stars: PartStars) -> tuple[Array, Array, str]:
    if stars.sky is None or not stars.rows.size:
        return np.full(len(stars.rows), np.nan), np.full(len(stars.rows), np.nan), ""
    return stars.sky.coordinates(places_of(stars.rows))
