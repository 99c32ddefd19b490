"""A large region in overlapping cells that fit the processor's cache, one to a thread.

Each cell stops when it has settled, so empty sky is soon done, and one hard source holds up only its own
cell. The cells do not depend on the number of threads.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Region, Shape
from deconv.psf.detail import core_width
from deconv.psf.kernel import Kernel
from deconv.restore.regions import overlap

_SIDE = 440
"""Of a cell, in output pixels, unless the PSF is wide."""
_BLEND = 4
"""Pixels each side of a border over which one cell gives way to the next."""


@dataclass(frozen=True)
class Tile:
    """`outer` is solved and `inner` is kept. The inner regions cover the frame once."""

    outer: Region
    inner: Region


def cell_side(psf: Kernel, upsample: float) -> tuple[int, int]:
    """The usual side of a cell's kept part, and the margin that it is solved with."""
    margin = max(16, math.ceil(4 * core_width(psf.mean)))
    return max(int(_SIDE / upsample), 8 * margin, 2 * max(psf.shape)), margin


def cell_borders(length: int, side: int) -> list[int]:
    """Along one axis of a whole frame."""
    count = max(round(length / side), 1)
    return [length * i // count for i in range(count + 1)]


def lay_cells(tile: Tile, shape: Shape, psf: Kernel, upsample: float) -> list[Tile]:
    """The cells of a 2-D frame of this shape that lie in a tile. They are the same in any tile that is made
    of whole ones, and so is the result.
    """
    (side, margin), spans = cell_side(psf, upsample), []
    for own, outer, length in zip(tile.inner, tile.outer, shape, strict=True):
        borders = cell_borders(length, side)
        ends = [own.start, *(b for b in borders if own.start + margin < b < own.stop - margin), own.stop]
        starts = [max(outer.start, end - margin) if end in borders else outer.start for end in ends[:-1]]
        stops = [min(outer.stop, end + margin) if end in borders else outer.stop for end in ends[1:]]
        spans.append(list(zip(map(slice, starts, stops), map(slice, ends, ends[1:]), strict=True)))
    return [Tile((rows[0], columns[0]), (rows[1], columns[1])) for rows, columns in itertools.product(*spans)]


def blend(cell: Tile, region: Region, factor: int) -> tuple[Region, Array]:
    """The part of a region that a cell adds to, and its weight on each output pixel. The weights add to 1."""
    reach = overlap(tuple(slice(s.start - _BLEND, s.stop + _BLEND) for s in cell.inner), region)
    assert reach is not None
    ramps = []
    for span, own in zip(reach[-2:], cell.inner[-2:], strict=True):
        at = (np.arange(factor * span.start, factor * span.stop) + 0.5) / factor
        rise = (
            np.clip((at - own.start) / (2 * _BLEND) + 0.5, 0, 1)
            if span.start < own.start
            else np.ones(at.size)
        )
        ramps.append(
            rise * (np.clip((own.stop - at) / (2 * _BLEND) + 0.5, 0, 1) if span.stop > own.stop else 1)
        )
    return reach, np.outer(*ramps).astype(np.float32)
