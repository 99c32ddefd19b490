"""Borders, wedges and lines that software has filled with a constant.

Photon counts, clipped skies and saturated stars have runs of one value too. But they fade into the rest of
the frame, whereas beside a fill the data begin at full strength and seldom have that value again.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask
from deconv.restore.estimation.masks import all_of, grown, in_runs

MARGIN = 24
"""The pixels around a region that decide which of its own are filled."""
_RUN = 12
_SHORT_RUN = 5
_RAY = 10
_WIDEST_RIM = 7
_MOST_RAYS = 4000
_CANDIDATES = 6
_THICK = 5
_FULL = 0.15
"""The share of the range of values by which clipped pixels may differ."""


@dataclass(frozen=True)
class Fill:
    """A value that stands for no data wherever `run` pixels in a line have it."""

    value: float
    run: int
    rim: int
    """How many pixels beside it were blended with it when the frame was resampled."""

    def find(self, data: Array) -> tuple[Mask, Mask]:
        """The pixels that it spoils, and those of them that are an area rather than a thin line."""
        equal = data == self.value
        if not equal.any() and not self.rim:
            return equal, equal
        filled = in_runs(equal, self.run)
        filled = equal & grown(filled, 2)
        area = np.pad(filled, _THICK - 1, constant_values=True)
        for axis in range(area.ndim):
            area = all_of(area, axis, _THICK)
        for axis in range(area.ndim):
            area = ~all_of(~area, axis, _THICK)
        area = filled & grown(area, 2)
        # Where a wedge runs out, its blended rim goes on along the edge of the frame.
        edge = np.ones(data.shape, bool)
        edge[..., self.rim : data.shape[-2] - self.rim, self.rim : data.shape[-1] - self.rim] = False
        return grown(filled, self.rim) | edge, grown(area, self.rim) | edge


def find_fills(blocks: Iterable[Array]) -> tuple[Fill, ...]:
    """The fills of a frame that comes in overlapping blocks, with NaN for the pixels known to be bad."""
    rays: dict[float, list[Array]] = defaultdict(list)
    edges: dict[float, int] = defaultdict(int)
    at_border, peak, lowest = set(), -math.inf, math.inf
    for block in blocks:
        peak = max(peak, float(np.fmax.reduce(block, axis=None, initial=-np.inf)))
        lowest = min(lowest, float(np.fmin.reduce(block, axis=None, initial=np.inf)))
        for value in _repeated(block):
            runs = in_runs(block == value, _RUN)
            found, count = _rays(block, runs, value)
            rays[value].append(found)
            edges[value] += count
            if any(runs.take([0, -1], axis).mean() > 0.1 for axis in (-2, -1)):
                at_border.add(value)
    # What is about the highest value is saturation, bleed trails and all, unless it lines the frame.
    full = peak - _FULL * (peak - max(lowest, 0))
    values = [value for value in rays if value < min(full, peak) or value in at_border]
    fills = (_judge(value, np.concatenate(rays[value], axis=1), edges[value]) for value in values)
    return tuple(fill for fill in fills if fill)


def _judge(value: float, rays: Array, edges: int) -> Fill | None:
    """`rays` has the pixels less `value` on the way out from the runs, nearest first."""
    if rays.shape[1] < max(8, 0.2 * edges):
        return None
    again = float(np.mean(rays[1:] == 0))
    first, second, third, fourth = np.median(np.abs(rays[:4]), axis=1)
    noise = float(np.quantile(np.abs(rays[-1] - rays[-3]), 0.7))
    level = float(np.median(rays[-1]))
    at_once = first >= 0.15 * third and second >= 0.7 * fourth
    # Interpolation across the edge rings to the far side of the fill's value, which light never does.
    rings = abs(level) > 3 * noise and np.mean((rays[:4] * level < 0).any(axis=0)) > 0.3
    if again > 0.15 or not noise or not (at_once or rings):
        return None
    rim = 0
    for depth in range(_WIDEST_RIM if rings else 3):
        if np.mean(np.abs(rays[depth] - rays[-2 if rings else depth + 2]) > 3 * noise) > 0.15:
            rim = depth + 1
    return Fill(value, _SHORT_RUN if again < 0.01 else _RUN, rim)


def _repeated(block: Array) -> list[float]:
    """The commonest values of long runs."""
    found = [np.empty(0)]
    for axis in (-2, -1):
        lines = np.moveaxis(block, axis, 0)
        if len(lines) >= _RUN:
            starts = all_of(lines[1:] == lines[:-1], 0, _RUN - 1)
            if starts.any():
                values = lines[: len(starts)][starts]
                found.append(values[:: 1 + values.size // 100_000])
    values, counts = np.unique(np.concatenate(found), return_counts=True)
    return list(values[np.argsort(-counts)[:_CANDIDATES]].tolist())


def _rays(block: Array, runs: Mask, value: float) -> tuple[Array, int]:
    """The rays that leave the runs and meet no other, and the number of all that leave."""
    found, count = [np.empty((_RAY, 0))], 0
    for axis in range(block.ndim):
        for way in (1, -1):
            lines, inside = (np.moveaxis(array, axis, 0)[::way] for array in (block, runs))
            if len(lines) <= _RAY:
                continue
            leaving = inside[:-_RAY] & (lines[1 : 1 - _RAY] != value)
            along, *across = np.nonzero(leaving)
            some = slice(None, None, 1 + along.size // _MOST_RAYS)
            index = (along[some] + np.arange(1, _RAY + 1)[:, None], *(a[some] for a in across))
            ray = lines[index].astype(np.float64) - value
            known = ~np.isnan(ray).any(axis=0)
            found.append(ray[:, known & ~inside[index].any(axis=0)])
            count += int(np.count_nonzero(known))
    return np.concatenate(found, axis=1), count
