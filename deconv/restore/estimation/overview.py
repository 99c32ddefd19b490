"""One pass over a frame of any size, for a coarse picture of it and the places worth a closer look."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Region, Shape
from deconv.errors import InputError
from deconv.restore.estimation.bad_pixels import BadPixels, find_bad_pixels
from deconv.restore.types import Observation

_STRIP = 1 << 21
"""Pixels read at a time."""
_MAX_CELLS = 1 << 20


@dataclass(frozen=True)
class Overview:
    """The frame in cells. A cell that has too few good pixels is NaN."""

    shape: Shape
    cell: Shape
    means: Array
    lows: Array
    """The lowest pixel in each cell."""
    variances: Array
    """The mean of the variance map in each cell; 1 without a map."""
    peak: float
    at_peak: int
    """How many pixels have exactly the peak value."""
    bad_pixels: BadPixels
    masked: int
    """How many pixels are left out as bad."""

    def around(self, cell: int, size: Shape) -> Region:
        """A region of this size, or of the frame's, about a cell given by its flat index."""
        index = np.unravel_index(cell, self.means.shape)
        size = tuple(min(s, n) for s, n in zip(size, self.shape, strict=True))
        starts = (
            int(np.clip(i * c + c // 2 - s // 2, 0, n - s))
            for i, c, s, n in zip(index, self.cell, size, self.shape, strict=True)
        )
        return tuple(slice(start, start + s) for start, s in zip(starts, size, strict=True))

    def pick(self, worth: Array, size: Shape, count: int) -> list[Region]:
        """Regions about the cells that split the total of `worth`, in rising order, into equal shares."""
        worth = np.where(np.isnan(self.means), 0, np.nan_to_num(worth) + np.finfo(float).tiny)
        regions: list[Region] = []
        order = np.argsort(worth, axis=None, kind="stable")
        for share in (np.arange(count, 0, -1) - 0.5) / count:
            running = np.cumsum(worth.flat[order])
            if not running[-1]:
                break
            regions.append(self.around(int(order[np.searchsorted(running, share * running[-1])]), size))
            taken = zip(regions[-1], self.cell, strict=True)
            worth[tuple(slice(s.start // c, -(-s.stop // c)) for s, c in taken)] = 0
        return regions


def take_overview(observation: Observation, bad_pixels: BadPixels | None = None) -> Overview:
    """Read the frame a strip at a time, without these bad pixels, or those that it is found to have."""
    shape, bad_pixels, masked = observation.data.shape, bad_pixels or find_bad_pixels(observation), 0
    side = 8 if len(shape) == 2 else 4
    side = max(side, math.ceil((math.prod(shape) / _MAX_CELLS) ** (1 / len(shape))))
    cell = tuple(max(1, min(side, n // 6)) for n in shape)
    cells = tuple(n // c for n, c in zip(shape, cell, strict=True))
    means, variances = np.full(cells, np.nan), np.ones(cells)
    lows, peak, at_peak = means.copy(), -np.inf, 0
    for region in _strips(shape, cell):
        patch = bad_pixels.read(observation, region)
        masked += patch.masked
        top = float(np.fmax.reduce(patch.data, axis=None))
        if top >= peak:
            peak, at_peak = top, int(np.count_nonzero(patch.data == top)) + (at_peak if top == peak else 0)
        place = tuple(slice(s.start // c, s.stop // c) for s, c in zip(region, cell, strict=True))
        means[place] = _cell_means(patch.data, cell)
        lows[place] = _by_cell(np.fmin, patch.data, cell)
        if patch.variance is not None:
            variances[place] = _cell_means(patch.variance, cell)
    if np.isnan(means).all():
        raise InputError("the frame has too few good pixels: it is NaN, masked or of zero weight throughout")
    return Overview(shape, cell, means, lows, variances, peak, at_peak, bad_pixels, masked)


def _strips(shape: Shape, cell: Shape) -> Iterator[Region]:
    """Whole rows of whole cells."""
    depth = cell[:-2]
    rows = max(1, _STRIP // (math.prod(depth) * shape[-1] * cell[-2])) * cell[-2]
    steps = (*depth, rows, shape[-1])
    for corner in itertools.product(*(range(0, n, step) for n, step in zip(shape, steps, strict=True))):
        yield tuple(slice(c, min(c + step, n)) for c, step, n in zip(corner, steps, shape, strict=True))


def _cell_means(values: Array, cell: Shape) -> Array:
    good = ~np.isnan(values)
    if good.all():
        return _by_cell(np.add, values.astype(np.float64), cell) / math.prod(cell)
    totals, counts = (
        _by_cell(np.add, part, cell)
        for part in (np.where(good, values, np.float64(0)), good.astype(np.int32))
    )
    return np.asarray(np.where(counts * 4 >= math.prod(cell), totals / np.maximum(counts, 1), np.nan))


def _by_cell(combine: np.ufunc, values: Array, cell: Shape) -> Array:
    """Combine the pixels of each whole cell."""
    for axis, side in enumerate(cell):
        lines = np.moveaxis(values, axis, 0)
        end = len(lines) // side * side
        values = np.moveaxis(functools.reduce(combine, (lines[k:end:side] for k in range(side))), 0, axis)
    return values
