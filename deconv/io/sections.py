"""The parts of a raw frame that its header says had no light, in IRAF's notation."""

import re

from deconv.arrays import Region, Shape
from deconv.io.hints import Keywords

_SECTION = re.compile(r"\[(\d+):(\d+),(\d+):(\d+)\]")
_LIT = ("DATASEC", "TRIMSEC")
_UNLIT = re.compile(r"(BIASSEC|BSEC|PRESEC|POSTSEC)[A-D\d]*")


def overscan(keywords: Keywords, shape: Shape) -> list[tuple[Region, str]]:
    """Regions along y and x, each with its source. None, if the cards are left from before a trim."""
    named = {key: _region(keywords[key]) for key in keywords if key in _LIT or _UNLIT.fullmatch(key)}
    sections = {key: region for key, region in named.items() if region}
    if any(s.stop > n for region in sections.values() for s, n in zip(region, shape, strict=True)):
        return []
    found: list[tuple[Region, str]] = []
    everything = slice(0, shape[0]), slice(0, shape[1])
    for key in filter(sections.__contains__, _LIT):
        rows, columns = sections.pop(key)
        strips = [(everything[0], s) for s in (slice(0, columns.start), slice(columns.stop, shape[1]))]
        strips += [(s, everything[1]) for s in (slice(0, rows.start), slice(rows.stop, shape[0]))]
        found += [(strip, key) for strip in strips if all(s.start < s.stop for s in strip)]
    found += [(region, key) for key, region in sections.items() if region != everything]
    distinct: list[tuple[Region, str]] = []
    for region, key in found:
        if not any(_holds(earlier, region) for earlier, _ in distinct):
            distinct.append((region, f"header {key}"))
    return distinct


def _region(text: object) -> Region | None:
    """[x1:x2,y1:y2] counts from 1 and includes its ends, in either order."""
    found = _SECTION.fullmatch(str(text).replace(" ", ""))
    if not found:
        return None
    columns, rows = (sorted(map(int, found.groups()[i : i + 2])) for i in (0, 2))
    return tuple(slice(low - 1, high) for low, high in (rows, columns)) if min(*rows, *columns) else None


def _holds(outer: Region, inner: Region) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))
