"""The listed points as users get them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from deconv.arrays import Array, Region
from deconv.points.neighbours import has_near, pairs_within
from deconv.points.plate import Plate
from deconv.points.sources import places_of

SATURATED, BLENDED, EDGE, MASKED = 1, 2, 4, 8
FLAGS = {SATURATED: "saturated", BLENDED: "blended", EDGE: "at an edge", MASKED: "masked"}
"""The bits of `flags`."""
ROW = np.dtype(
    [*((name, "f8") for name in ("x", "y", "flux", "x_err", "y_err", "flux_err", "chi2")), ("flags", "i2")]
)
_SAME = 0.7
"""Pixels within which two regions' points are one."""


def flags_of(points: Array, sources: Array, plates: Sequence[Plate], width: float) -> Array:
    """For each point among all the sources. It is masked if no frame has the whole of its core."""
    places, first = places_of(points), plates[0]
    if not points.size:
        return np.zeros(0, int)
    blended = has_near(places, places_of(sources), 1.5 * width, 2)
    in_field = first.locate(places)
    flags = BLENDED * blended + SATURATED * (points["hole"] > 0)
    flags |= EDGE * (np.minimum(in_field, np.array(first.field) - 1 - in_field).min(axis=1) < 1.5 * width)
    whole = np.zeros(len(points), bool)
    for plate in plates:
        half = math.ceil(plate.width / 2)
        pixels = (
            np.round(plate.pixels_of(places)).astype(int)[:, None]
            + np.argwhere(np.ones((2 * half + 1,) * 2))
            - half
        )
        rows, columns = np.moveaxis(np.clip(pixels, 0, np.array(plate.good.shape) - 1), -1, 0)
        whole |= plate.good[rows, columns].all(axis=1)
    return np.asarray(flags | MASKED * (~whole & (points["hole"] == 0)))


def tabulate(points: Array, flags: Array, unit: float, region: Region, kept: Region) -> Array:
    """The rows of the points that were found in a region and lie in its kept part, or just beside that."""
    rows = np.zeros(len(points), ROW)
    for name in ROW.names or ():
        rows[name] = flags if name == "flags" else points[name] * (unit if "flux" in name else 1)
    near = np.ones(len(rows), bool)
    for name, span, own in zip("yx", region[-2:], kept[-2:], strict=True):
        rows[name] += span.start
        near &= (own.start == span.start) | (rows[name] >= own.start - 0.5 - _SAME / 2)
        near &= (own.stop == span.stop) | (rows[name] < own.stop - 0.5 + _SAME / 2)
    return np.asarray(rows[near])


def merged(tables: Iterable[Array]) -> Array:
    """The rows of neighbouring regions, each point once, the brightest first."""
    tables = list(tables)
    rows, owners = np.concatenate(tables), np.repeat(np.arange(len(tables)), list(map(len, tables)))
    first, second, _ = pairs_within(places_of(rows), places_of(rows), _SAME)
    rows = np.delete(rows, second[owners[first] < owners[second]])
    return np.asarray(rows[np.argsort(-np.abs(rows["flux"]), kind="stable")])
