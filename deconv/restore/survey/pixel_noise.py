"""Measures the noise in the pixels: how it grows with the level, and whether neighbours share it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.restore.survey.patch import Patch

_FOURTH = np.array([1.0, -4, 6, -4, 1]) / np.sqrt(70)
_SECOND = np.array([1.0, -2, 1]) / np.sqrt(6)
_SYSTEMATIC = 0.04
"""No bin is trusted to better than this share of its variance."""


@dataclass(frozen=True)
class Scatter:
    """variance = floor x (the variance map, or 1) + slope x (level - pivot), as the pixels have it."""

    floor: float
    slope: float
    slope_error: float
    pivot: float
    correlation: float = 1.0
    """The variance of a pixel over what differences of neighbours suggest; 1 for white noise."""


def measure_scatter(patches: Sequence[Patch], psf: Array, unit: float) -> Scatter:
    """Fit the law to the response of a filter that the blur leaves almost nothing to pass.

    `unit` is the rough size of the pixel values, which keeps their squares in range.
    """
    frames = [(p.data / np.float64(unit), _relative_map(p)) for p in patches]
    power, level, shape, structure = (
        np.concatenate(parts) for parts in zip(*(_responses(*frame) for frame in frames), strict=True)
    )
    if power.size < 16:
        spread = np.concatenate([data[~np.isnan(data)] for data, _ in frames])
        return Scatter(float(np.var(spread)) * unit**2, 0.0, np.inf, float(spread.mean()) * unit)
    pivot, typical = float(np.quantile(level, 0.2)), float(np.median(shape))
    power, structure, height = (a * (typical / shape) for a in (power, structure, level - pivot))
    floor, slope, error = _fit_line(height, power)
    # Sharp bright sources leak through the filter, in proportion to their curvature.
    padded = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(4, 4)] * 2)
    leak = min(1.5 * _energy(padded, _FOURTH) / _energy(padded, _SECOND), 0.05)
    for _ in range(3):
        clean = leak * structure <= 0.3 * (floor + slope * np.maximum(height, 0))
        if 16 <= np.count_nonzero(clean) < clean.size:
            floor, slope, error = _fit_line(height[clean], power[clean])
    correlation = _correlation(frames, psf)
    return Scatter(
        floor * correlation * unit**2 / typical,
        slope * correlation * unit,
        error * correlation * unit,
        pivot * unit,
        correlation,
    )


def _relative_map(patch: Patch) -> Array:
    return np.ones(patch.data.shape) if patch.variance is None else patch.variance


def _filter(values: Array, taps: Array, gap: int = 1, span: int | None = None) -> Array:
    """A separable filter over the last two axes, where `span` pixels fit. Shorter axes are passed over."""
    reach = (len(taps) - 1) * gap
    span = span or reach + 1
    for axis in (-2, -1):
        if (count := values.shape[axis] - span + 1) > 0:
            lines, first = np.moveaxis(values, axis, 0), (span - 1 - reach) // 2
            total = sum(tap * lines[first + i * gap :][:count] for i, tap in enumerate(taps))
            values = np.moveaxis(np.asarray(total), 0, axis)
    return values


def _energy(psf: Array, taps: Array, gap: int = 1) -> float:
    return float(np.sum(_filter(psf, taps, gap) ** 2)) or 1e-300


def _responses(data: Array, variance: Array) -> tuple[Array, ...]:
    """For each good pixel: the squared response, the level and map that it sees, and the local curvature."""
    if max(data.shape[-2:]) < len(_FOURTH):
        return (np.empty(0),) * 4
    power = _filter(data, _FOURTH) ** 2
    structure = (
        _filter(_filter(data, _SECOND, span=3) ** 2, np.ones(3) / 3) if min(data.shape[-2:]) > 4 else power
    )
    level = _filter(data, _FOURTH**2)
    good = ~np.isnan(power)
    # Borders filled with one value say nothing of the noise, unless the frame is mostly such.
    lively = good & (power > 1e-26 * level**2)
    if np.count_nonzero(lively) > 0.25 * np.count_nonzero(good):
        good = lively
    return power[good], level[good], _filter(variance, _FOURTH**2)[good], structure[good]


def _mean_power(power: Array) -> float:
    """The mean of squared responses without their outliers."""
    mean = float(np.quantile(power, 0.8)) / 1.64
    for _ in range(3):
        mean = float(power[power <= 14 * mean].mean()) / 0.997
    return mean


def _fit_line(height: Array, power: Array) -> tuple[float, float, float]:
    """The floor, the slope and its standard error, from a robust fit to bins of height."""
    order = np.argsort(height, kind="stable")
    # Bins halve towards the bright end, where pixels are few and the lever is long.
    tail = [1 - 0.125 / 1.7**k for k in range(1, 40) if height.size * 0.125 / 1.7**k >= 40]
    body = [k / 8 for k in range(1, 8)] if height.size >= 320 else []
    bins = np.split(order, [int(height.size * share) for share in (*body, *tail)])
    x = np.array([height[b].mean() for b in bins])
    y = np.array([_mean_power(power[b]) for b in bins])
    overall = _mean_power(power)
    if len(bins) < 3 or np.ptp(x) <= 0 or not overall:
        return overall, 0.0, np.inf
    # Neighbouring responses overlap, so about seven of them count as one.
    relative = np.sqrt(2 * 7 / np.array([b.size for b in bins]) + _SYSTEMATIC**2)
    design = np.stack([np.ones_like(x), x / np.ptp(x)], axis=1)
    least = 0.05 * overall
    fit, trust = np.maximum(y, least), np.ones_like(y)
    for _ in range(12):
        weight = trust / (relative * fit) ** 2
        covariance = np.linalg.pinv(design.T @ (design * weight[:, None]))
        floor, slope = covariance @ (design.T @ (weight * y))
        fit = np.maximum(design @ (floor, slope), np.maximum(least, y / 10))
        trust = 1 / (1 + ((y - fit) / (2 * relative * fit)) ** 2)
    slope, error = slope / np.ptp(x), np.sqrt(covariance[1, 1]) / np.ptp(x)
    if slope <= 0:
        return overall, 0.0, float(error)
    return max(float(floor), 0.0), float(slope), float(error)


def _correlation(frames: Sequence[tuple[Array, Array]], psf: Array) -> float:
    """Compare second differences over gaps of 1 to 4 pixels, in the quietest parts of the frame.

    White noise gives the same power at every gap. Resampled noise rises to a plateau at once. A scene
    cannot: seen through the PSF, it rises no sooner than the PSF's own response does.
    """
    rows = []
    for data, variance in frames:
        if min(data.shape[-2:]) >= 24:
            filters = [(_FOURTH, 1), *((_SECOND, gap) for gap in (2, 3, 4))]
            powers = [_filter(data, taps, gap, 9) ** 2 / variance[..., 4:-4, 4:-4] for taps, gap in filters]
            boxes = np.stack([_boxes(power, 16) for power in (*powers, data[..., 4:-4, 4:-4])], axis=1)
            rows.append(boxes[np.isfinite(boxes).all(axis=1) & (boxes[:, 0] > 0)])
    if sum(map(len, rows)) < 8:
        return 1.0
    table = np.concatenate(rows)
    faint = table[table[:, -1] <= np.quantile(table[:, -1], 0.4)]
    white, two, three, four = np.median(faint[:, :4], axis=0)
    if min(two, three) < 1.5 * white:
        return 1.0
    padded = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(8, 8)] * 2)
    rise_of_scene = _energy(padded, _SECOND, 2) / _energy(padded, _SECOND, 4)
    if (two - white) < min(1.5 * rise_of_scene + 0.15, 0.75) * (four - white):
        return 1.0
    return float(min(three, 1.3 * two) / white)


def _boxes(values: Array, side: int) -> Array:
    """Means over squares in the last two axes."""
    ny, nx = (n // side for n in values.shape[-2:])
    return np.asarray(
        values[..., : ny * side, : nx * side].reshape(-1, ny, side, nx, side).mean((2, 4)).ravel()
    )
