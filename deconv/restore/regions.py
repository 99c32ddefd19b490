"""Arithmetic on regions whose slices have explicit ends."""

import itertools
from collections.abc import Sequence

from deconv.arrays import Region, Shape


def widened(region: Region, margin: int | Shape, shape: Shape) -> Region:
    """The region with a margin, as far as the frame goes."""
    margins = (margin,) * len(shape) if isinstance(margin, int) else margin
    return tuple(
        slice(max(s.start - m, 0), min(s.stop + m, n)) for s, m, n in zip(region, margins, shape, strict=True)
    )


def even_borders(length: int, count: int) -> list[int]:
    """The ends of so many spans of about one size."""
    return [length * i // count for i in range(count + 1)]


def between(borders: Sequence[Sequence[int]]) -> list[Region]:
    """The regions that these borders, along each axis, cut out. The last axis runs fastest."""
    return list(itertools.product(*(map(slice, ends, ends[1:]) for ends in borders)))


def overlap(one: Region, other: Region) -> Region | None:
    """What two regions share, if anything."""
    shared = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))
    return shared if all(s.start < s.stop for s in shared) else None


def within(inner: Region, outer: Region) -> Region:
    """A region as an index into the pixels of another that holds it."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))
