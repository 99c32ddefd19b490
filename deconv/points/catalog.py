"""The listed points as users get them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from deconv.arrays import Array, Region
from deconv.points.detection import DetectionImage
from deconv.points.neighbours import has_near, pairs_within
from deconv.points.sources import places_of
from deconv.psf.kernel import Kernel

SATURATED, BLENDED, EDGE, MASKED, KNOWN = 1, 2, 4, 8, 16
FLAGS = {SATURATED: "saturated", BLENDED: "blended", EDGE: "at an edge", MASKED: "masked", KNOWN: "given"}
"""The bits of `flags`."""
ROW = np.dtype(
    [
        *((name, "f8") for name in ("x", "y", "flux", "x_err", "y_err", "flux_err", "chi2")),
        ("flags", "i2"),
        ("p_star", "f8"),
    ]
)
_ALIASED = 0.11
"""Pixels by which a place is off, for each unit of the transfer at the Nyquist frequency of a PSF that is
known only at whole pixels."""
_SAME = 0.7
"""Pixels within which two regions' points are one."""


def flags_of(points: Array, sources: Array, images: Sequence[DetectionImage], width: float) -> Array:
    """For each point among all the sources. It is masked if no frame has the whole of its core."""
    places, first = places_of(points), images[0]
    if not points.size:
        return np.zeros(0, int)
    blended = has_near(places, places_of(sources), 1.5 * width, 2)
    in_field = first.locate(places)
    flags = BLENDED * blended + SATURATED * (points["hole"] > 0) + KNOWN * (points["known"] >= 0)
    flags |= EDGE * (np.minimum(in_field, np.array(first.field) - 1 - in_field).min(axis=1) < 1.5 * width)
    whole = np.zeros(len(points), bool)
    for image in images:
        half = math.ceil(image.width / 2)
        pixels = (
            np.round(image.pixels_of(places)).astype(int)[:, None]
            + np.argwhere(np.ones((2 * half + 1,) * 2))
            - half
        )
        rows, columns = np.moveaxis(np.clip(pixels, 0, np.array(image.good.shape) - 1), -1, 0)
        whole |= image.good[rows, columns].all(axis=1)
    return np.asarray(flags | MASKED * (~whole & (points["hole"] == 0)))


def tabulate(
    points: Array, flags: Array, unit: float, region: Region, kept: Region, ids: Sequence[str] = ()
) -> Array:
    """The rows of the points that were found in a region and lie in its kept part, or just beside that.

    If any of the known points has one of the `ids`, there is a column for those.
    """
    names = np.array([*ids, ""])
    rows = np.zeros(len(points), [*ROW.descr, ("id", names.dtype)] if any(ids) else ROW)
    if any(ids):
        rows["id"] = names[points["known"]]
    for name in ROW.names or ():
        rows[name] = flags if name == "flags" else points[name] * (unit if "flux" in name else 1)
    near, is_known = np.ones(len(rows), bool), points["known"] >= 0
    for name, span, own in zip("yx", region[-2:], kept[-2:], strict=True):
        rows[name] += span.start
        # A known point belongs to the one region that it was given in.
        at = np.where(is_known, points[f"home_{name}"] + span.start, rows[name])
        slack = ~is_known * _SAME / 2
        near &= (own.start == span.start) | (at >= own.start - 0.5 - slack)
        near &= (own.stop == span.stop) | (at < own.stop - 0.5 + slack)
    return np.asarray(rows[near])


def merged(tables: Iterable[Array]) -> Array:
    """The rows of neighbouring regions, each point once, the brightest first."""
    tables = list(tables)
    rows, owners = np.concatenate(tables), np.repeat(np.arange(len(tables)), list(map(len, tables)))
    first, second = pairs_within(places_of(rows), places_of(rows), _SAME)
    # A known point stands for itself alone, however close the next one is.
    is_known = (rows["flags"] & KNOWN) > 0
    twins = owners[first] != owners[second]
    twins &= np.where(is_known[first] == is_known[second], owners[first] < owners[second], is_known[first])
    twins &= ~is_known[second]
    rows = np.delete(rows, second[twins])
    return np.asarray(rows[np.argsort(-np.abs(rows["flux"]), kind="stable")])


def with_aliasing(points: Array, psfs: Sequence[Kernel]) -> Array:
    """With the error of place that comes of guessing undersampled PSFs, one a frame, between their pixels."""
    points = points.copy()
    for axis, name in ((-2, "y_err"), (-1, "x_err")):
        profiles = [np.moveaxis(psf.mean, axis, 0) for psf in psfs if psf.fine is None]
        transfers = [profile[::2].sum() - profile[1::2].sum() for profile in profiles]
        points[name] = np.hypot(points[name], _ALIASED * np.linalg.norm(transfers) / len(psfs))
    return points
