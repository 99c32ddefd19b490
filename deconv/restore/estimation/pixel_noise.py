"""Measures the noise in the pixels, and how it grows with the level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from deconv.arrays import Array
from deconv.restore.estimation.correlation import Correlation, measure_correlation
from deconv.restore.estimation.filters import FOURTH, SECOND, along, energy, separable
from deconv.restore.estimation.patch import Patch

_SYSTEMATIC = 0.04
"""No bin is trusted to better than this share of its variance."""
_NEIGHBOURS = 128
"""So many responses of nearly one level are kept or dropped together."""
_FEWEST_COUNTS = 200
_THINNED = 40_000
"""Of more responses than this, only some of the faint ones are used: those are plentiful."""
Filter = Callable[[Array, Array], Array]
_FILTERS: list[tuple[Array, Filter]] = [
    (FOURTH, separable),
    (FOURTH, partial(along, axis=-1)),
    (SECOND, partial(along, axis=-1)),
]
"""Where scattered bad pixels leave too few whole squares, rows must do, though they pass more of the
scene."""
_ENOUGH = 2000


@dataclass(frozen=True)
class Scatter:
    """variance = floor x (the variance map, or 1) + slope x (level - pivot), as the pixels have it."""

    floor: float
    slope: float
    slope_error: float
    pivot: float
    correlation: Correlation = field(default_factory=Correlation)
    leak: float = 0.0
    """How far the slope may be too high, because the sharpness of the sources passes for noise."""

    def allows(self, slope: float, factor: float = 1.0) -> bool:
        """Whether the pixels agree with a slope, to within a factor."""
        slope_margin = 3 * self.slope_error
        return (
            (self.slope - slope_margin - self.leak) / factor <= slope <= (self.slope + slope_margin) * factor
        )


def measure_scatter(patches: Sequence[Patch], psf: Array, unit: float, has_beam: bool = False) -> Scatter:
    """Fit the law to the response of a filter that the blur leaves almost nothing to pass.

    `unit` is the rough size of the pixel values, which keeps their squares in range.
    """
    samples = [(p.data / p.data.dtype.type(unit), p.variance) for p in patches]
    whole = all(np.array_equal(p.data[..., ::7], np.rint(p.data[..., ::7]), equal_nan=True) for p in patches)
    pixels = sum(np.count_nonzero(~np.isnan(data)) for data, _ in samples)
    for taps, through in _FILTERS:
        responses = np.concatenate([_responses(*sample, whole, taps, through) for sample in samples], axis=1)
        if responses.shape[1] >= min(_ENOUGH, 0.05 * pixels):
            break
    if responses.shape[1] < 16:
        values = np.concatenate([data[~np.isnan(data)] for data, _ in samples]).astype(np.float64)
        return Scatter(float(np.var(values)) * unit**2, 0.0, np.inf, float(values.mean()) * unit)
    some = responses[:, :: 1 + responses.shape[1] // _THINNED]
    pivot, bright = np.quantile(some[1], [0.2, 0.875]).tolist()
    typical = float(np.median(some[2]))
    rounding = 1 / (12 * unit**2 * typical) if whole else 0.0
    correlation = measure_correlation(samples, psf, has_beam, rounding)
    if correlation.smooth_variance:
        # How it grows cannot be seen. A sky that stands well above zero may be photons.
        is_lit = not has_beam and pivot**2 > 25 * correlation.smooth_variance
        slope_margin = correlation.smooth_variance * unit / pivot if is_lit and pivot > 0 else 0.0
        return Scatter(correlation.smooth_variance * unit**2, 0.0, slope_margin, pivot * unit, correlation)
    if some.size < responses.size:
        responses = np.hstack([some[:, some[1] <= bright], responses[:, responses[1] > bright]])
    power, level, shape, structure = responses[:, np.argsort(responses[1])].astype(np.float64)
    power, structure, height = (a * (typical / shape) for a in (power, structure, level - pivot))
    line = _fit_law(height, power, structure, energy(psf, FOURTH) / energy(psf, SECOND), level > bright)
    rise = correlation.excess * unit
    return Scatter(
        line.floor * rise * unit / typical,
        line.slope * rise,
        line.slope_error * rise,
        pivot * unit,
        correlation,
        line.leak * rise,
    )


def _responses(data: Array, variance: Array | None, counts: bool, taps: Array, through: Filter) -> Array:
    """For each good pixel: the squared response, the level and map that it sees, and the local curvature."""
    if max(data.shape[-2:]) < len(FOURTH):
        return np.empty((4, 0))
    power = through(data, taps) ** 2
    has_room = min(data.shape[-2:]) > 4 and taps is FOURTH
    structure = through(through(data, SECOND) ** 2, np.ones(3) / 3) if has_room else power
    level = through(data, taps**2)
    shape = np.ones_like(level) if variance is None else through(variance, taps**2)
    good = ~np.isnan(power)
    # Stretches of one value say nothing of the noise, unless the frame is mostly such and not of
    # whole `counts`, which may be photons on an empty sky.
    lively = good & (structure > (np.finfo(data.dtype).eps * level) ** 2)
    if np.count_nonzero(lively) > min(0.25 * np.count_nonzero(good), _FEWEST_COUNTS if counts else np.inf):
        good = lively
    rows = (power, level, shape, structure)
    return np.stack([row.ravel() for row in rows] if good.all() else [row[good] for row in rows])


def _fit_law(height: Array, power: Array, structure: Array, leak: float, bright: Array) -> Scatter:
    """The line through responses in rising order of level, of which the `bright` ones come last.

    Sharp sources pass the filter, with `leak` times the power of their curvature. Where that is much the
    pixels are dropped, and what remains of it is reported.
    """
    line = first = _fit_line(height, power, structure, bright, leak)
    for _ in range(3):
        if line.leak < 0.2 * line.slope:
            break
        clean = min(1.5 * leak, 0.05) * structure <= 0.3 * (line.floor + line.slope * np.maximum(height, 0))
        # At a level where few are left, those few are freaks, such as the repaired cores of saturated stars.
        starts = np.arange(0, clean.size, _NEIGHBOURS)
        kept = np.add.reduceat(clean, starts, dtype=int) / np.diff(starts, append=clean.size)
        clean &= np.repeat(kept > 0.25, _NEIGHBOURS)[: clean.size]
        if not 16 <= np.count_nonzero(clean) < clean.size:
            break
        line = _fit_line(height[clean], power[clean], structure[clean], bright[clean], leak)
    if line is not first and line.slope < 1.5 * line.slope_error:  # All that could tell has been dropped.
        return replace(line, leak=min(line.slope_error, first.leak))
    return line


def _mean_power(power: Array) -> float:
    """The mean of squared responses without their outliers."""
    rank = int(0.8 * (power.size - 1))
    mean = float(np.partition(power, rank)[rank]) / 1.64
    for _ in range(3):
        mean = float(power.mean(where=power <= 14 * mean)) / 0.997
    return mean


def _spill(power: Array, curvature: Array, leak: float) -> Array:
    """The sources' part of each bin, from power = noise + leak x S and curvature = k x noise + S."""
    noise = float(np.median(power[:3])) or float(power.max())
    k = float(np.median(curvature[:3])) / noise
    # If sources pass the filter as readily as noise does, nothing tells the two apart.
    sources = (curvature - k * power) / (1 - leak * k) if leak * k < 0.8 else curvature - k * noise
    return np.asarray(np.clip(1.5 * leak * sources, 0, np.maximum(power - noise, 0)))


def _fit_line(height: Array, power: Array, structure: Array, bright: Array, leak: float) -> Scatter:
    """A robust fit to bins of level."""
    count = int(np.count_nonzero(bright))
    # Bins halve towards the bright end, where pixels are few and the lever is long.
    tail = [height.size - int(count / 1.7**k) for k in range(1, 40) if count / 1.7**k >= 40]
    body = [(height.size - count) * k // 7 for k in range(1, 8)] if height.size >= 320 else []
    edges = np.unique([0, *body, *tail, height.size])
    sizes = np.diff(edges)
    x, curvature = (np.add.reduceat(values, edges[:-1]) / sizes for values in (height, structure))
    y = np.array([_mean_power(part) for part in np.split(power, edges[1:-1])])
    overall = _mean_power(power)
    flat = Scatter(overall, 0.0, np.inf, 0.0)
    if len(y) < 3 or np.ptp(x) <= 0 or not overall:
        return flat
    spill = _spill(y, curvature, leak)
    # Neighbouring responses overlap, so about seven of them count as one.
    relative = np.sqrt(2 * 7 / sizes + _SYSTEMATIC**2)
    design = np.stack([np.ones_like(x), x / np.ptp(x)], axis=1)
    least = 0.05 * min(overall, float(np.median(y[:7])) or overall)
    fit, trust = np.maximum(y, least), np.ones_like(y)
    for _ in range(12):
        weight = trust / (relative * fit) ** 2
        covariance = np.linalg.pinv(design.T @ (design * weight[:, None]), hermitian=True)
        floor, slope = covariance @ (design.T @ (weight * y))
        fit = np.maximum(design @ (floor, slope), np.maximum(least, y / 10))
        trust = 1 / (1 + ((y - fit) / (2 * relative * fit)) ** 2)
    spilt = (covariance @ (design.T @ (weight * spill)))[1]
    slope, error, spilt = (float(value / np.ptp(x)) for value in (slope, np.sqrt(covariance[1, 1]), spilt))
    if slope <= 0:
        return replace(flat, slope_error=error, leak=max(spilt, 0.0))
    spilt = min(max(spilt, 0.0), slope)
    return Scatter(max(float(floor), 0.0), slope, error, 0.0, leak=spilt)
