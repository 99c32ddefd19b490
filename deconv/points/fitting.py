"""Fits a source, with its close neighbours and a sloping background, by least squares."""

import math
from typing import NamedTuple

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.points.scene import Scene, mapped, sample_shaped
from deconv.points.splines import RUN, rounded_up

GROUP = 4
"""The most points that are fitted together, before one of them is split."""
FLUX = 5
"""The parameters are three of the background; y, x and flux of each source; and the first one's shape. This
is the place of its flux."""
SLOTS = 6
"""A fit takes turns between two."""
_LARGEST = 0.9
"""The most that a source may `grow`. What is wider still could not be told from the background in its
window."""
_LONGEST = 1.15
"""The same along its long axis. Light drawn far past the window digs a pit, with false peaks round it."""
_STEPS = 8
_WIDEST_WINDOW = 1.5
"""Of an extended source, against that of a point."""


class Bench(NamedTuple):
    """The room that fits work in."""

    pixels: Array
    """Rows of y, x, 1 / sigma, the residual over sigma, and the background's two slopes over sigma. Zeros
    fill them up to whole vectors."""
    starts: Array
    """Where each frame's pixels begin, and where the last end."""
    group: Array
    """The numbers of the sources."""
    stamps: Array
    """Of those, and of one more that the first may split off."""
    discs: Array
    """y, x and the squared radius of the pixels that each brings."""
    p: Array
    """In each slot, the parameters."""
    rows: Array
    """In each slot, the slope along each parameter, and after those the residual."""
    steps: Array
    lowers: Array
    """Two Gauss-Newton steps, and their Cholesky factors. A fit overwrites the first."""
    column: Array


class Fit(NamedTuple):
    slot: int
    size: int
    """The number of parameters."""
    chi2: float
    rows: int
    """The slot of its slopes."""


@inlined
def window_radius(width: float) -> float:
    """How far from a point the pixels are that it is fitted to."""
    return 1.5 * width + 1.2


def bench_for(scene: Scene, width: float, hole: float) -> Bench:
    """For sources whose clipped cores have at most this radius."""
    radii = [_WIDEST_WINDOW * window_radius(width) + 1.5 * hole, *[0.7 * window_radius(width)] * (GROUP - 1)]
    scales = np.hypot(scene.maps[:, 0, 0], scene.maps[:, 0, 1])
    room, most = rounded_up(int(np.sum(np.ceil(2 * np.outer(scales, radii) + 2) ** 2))), 6 + 3 * (GROUP + 1)
    counts = (np.zeros(n, np.int64) for n in (len(scales) + 1, GROUP, GROUP + 1))
    shapes = (GROUP, 3), (SLOTS, most), (SLOTS, most + 1, room), (2, most), (2, most, most), (most,)
    return Bench(np.empty((6, room)), *counts, *map(np.empty, shapes))


@compiled
def gather(scene: Scene, bench: Bench, sources: Array, members: int, width: float) -> None:
    """Put the good pixels round the group on the bench."""
    pixels, starts, group, stamps, discs = bench.pixels, bench.starts, bench.group, bench.stamps, bench.discs
    lead, m, (frames, ny, nx), count = sources[group[0]], scene.maps, scene.residual.shape, 0
    radius = window_radius(width) * min(math.exp(max(lead.grow, 0.0)), _WIDEST_WINDOW) + 1.5 * lead.hole
    for frame in range(frames):
        for i in range(members):
            y, x = mapped(m, frame, sources[group[i]].y, sources[group[i]].x)
            reach = math.hypot(m[frame, 0, 0], m[frame, 0, 1]) * (0.7 * window_radius(width) if i else radius)
            discs[i, 0], discs[i, 1], discs[i, 2], stamps[i] = y, x, reach * reach, sources[group[i]].stamp
            for row in range(max(math.ceil(y - reach), 0), min(int(y + reach) + 1, ny)):
                for column in range(max(math.ceil(x - reach), 0), min(int(x + reach) + 1, nx)):
                    weight = scene.weight[frame, row, column]
                    wanted = weight > 0 and count < pixels.shape[1]
                    for j in range(i + 1):
                        v, u = row - discs[j, 0], column - discs[j, 1]
                        wanted &= (v * v + u * u <= discs[j, 2]) == (j == i)
                    if wanted:
                        v, u = (row - discs[0, 0]) / radius, (column - discs[0, 1]) / radius
                        pixels[0, count], pixels[1, count], pixels[2, count] = row, column, weight
                        pixels[3, count] = weight * scene.residual[frame, row, column]
                        pixels[4, count] = weight * (m[frame, 0, 0] * v + m[frame, 1, 0] * u)
                        pixels[5, count] = weight * (m[frame, 0, 1] * v + m[frame, 1, 1] * u)
                        count += 1
        starts[frame + 1] = count
    stamps[members] = lead.stamp
    for i in range(count, rounded_up(count)):
        for k in range(len(pixels)):
            pixels[k, i] = 0.0


@compiled
def _linearise(scene: Scene, bench: Bench, slot: int, size: int) -> Fit:
    pixels, starts, p, rows = bench.pixels, bench.starts, bench.p[slot], bench.rows[slot]
    padded, left, (a, b, c) = rounded_up(starts[-1]), rows[size], (p[0], p[1], p[2])
    for k, source in ((0, 2), (1, 4), (2, 5)):
        for i in range(padded):
            rows[k, i] = pixels[source, i]
    for i in range(padded):
        left[i] = pixels[3, i] - a * pixels[2, i] - b * pixels[4, i] - c * pixels[5, i]
    for at in range(3, size - 3, 3):
        for frame in range(len(scene.maps)):
            end = starts[frame + 1] if frame + 2 < starts.size else padded
            for first in range(starts[frame], end, RUN):
                _add_source(scene, bench, slot, size, at, frame, first, min(end - first, RUN))
    return Fit(slot, size, _dot(rows, size, size, padded), slot)


@compiled
def _add_source(
    scene: Scene, bench: Bench, slot: int, size: int, at: int, frame: int, first: int, count: int
) -> None:
    """Its slopes, and its light off the residual, for a run of one frame's pixels."""
    p, rows, m, shape, (v, u, value, by_y, by_x, _, _, _) = (
        bench.p[slot],
        bench.rows[slot],
        scene.maps,
        size - 3,
        scene.sampler,
    )
    shrink, plus, cross = (math.exp(-p[shape]), p[shape + 1], p[shape + 2]) if at == 3 else (1.0, 0.0, 0.0)
    (y, x), flux, area = mapped(m, frame, p[at], p[at + 1]), p[at + 2], shrink * shrink
    ys, xs, weights = bench.pixels[0, first:], bench.pixels[1, first:], bench.pixels[2, first:]
    for i in range(count):
        v[i], u[i] = ys[i] - y, xs[i] - x
    sample_shaped(scene, frame, bench.stamps[at // 3 - 1], shrink, plus, cross, count)
    along_y, along_x, light, left = (
        rows[at, first:],
        rows[at + 1, first:],
        rows[at + 2, first:],
        rows[size, first:],
    )
    yy, yx, xy, xx = m[frame, 0, 0], m[frame, 0, 1], m[frame, 1, 0], m[frame, 1, 1]
    for i in range(count):
        weight = area * weights[i]
        down = -flux * shrink * weight * (by_y[i] - plus * by_y[i] - cross * by_x[i])
        right = -flux * shrink * weight * (by_x[i] + plus * by_x[i] - cross * by_y[i])
        along_y[i], along_x[i], light[i] = down * yy + right * xy, down * yx + right * xx, weight * value[i]
        left[i] -= flux * weight * value[i]
    wider, even, odd = rows[shape, first:], rows[shape + 1, first:], rows[shape + 2, first:]
    for i in range(count if at == 3 else 0):
        weight, dy, dx = flux * area * weights[i], shrink * (ys[i] - y), shrink * (xs[i] - x)
        stretch, turn = weight * (dx * by_x[i] - dy * by_y[i]), -weight * (dx * by_y[i] + dy * by_x[i])
        wider[i] = -weight * (2 * value[i] + dy * by_y[i] + dx * by_x[i]) - plus * stretch - cross * turn
        even[i], odd[i] = stretch, turn


@inlined
def _dot(rows: Array, a: int, b: int, pixels: int) -> float:
    total, first, second = 0.0, rows[np.uint64(a)], rows[np.uint64(b)]
    for i in range(pixels):
        total += first[i] * second[i]
    return total


@compiled
def newton(bench: Bench, fit: Fit, count: int, damping: float, which: int) -> float:
    """The gain that the Gauss-Newton step in the first `count` parameters promises. `which` is where the step
    and its Cholesky factor are put.
    """
    rows, pixels, lower, step = (
        bench.rows[fit.rows],
        rounded_up(bench.starts[-1]),
        bench.lowers[which],
        bench.steps[which],
    )
    gain = 0.0
    for i in range(count, fit.size):
        step[i] = 0.0
    for i in range(count):
        for j in range(i + 1):
            total = _dot(rows, i, j, pixels)
            left = total * (1 + damping * (i == j))
            for k in range(j):
                left -= lower[i, k] * lower[j, k]
            lower[i, j] = left / lower[j, j] if j < i else math.sqrt(max(left, 1e-9 * total, 1e-60))
        step[i] = _dot(rows, i, fit.size, pixels)
        for k in range(i):
            step[i] -= lower[i, k] * step[k]
        step[i] /= lower[i, i]
        gain += step[i] * step[i]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            step[i] -= lower[k, i] * step[k]
        step[i] /= lower[i, i]
    return gain


@compiled
def variance(bench: Bench, which: int, at: int, count: int) -> float:
    """Of one of the first `count` parameters, when those are free, by a factor that `newton` has left."""
    column, lower, total = bench.column, bench.lowers[which], 0.0
    for i in range(at, count):
        column[i] = i == at
        for k in range(at, i):
            column[i] -= lower[i, k] * column[k]
        column[i] /= lower[i, i]
        total += column[i] * column[i]
    return total


@compiled
def descend(scene: Scene, bench: Bench, slot: int, size: int, count: int, width: float) -> Fit:
    """Levenberg-Marquardt in the first `count` parameters, from those in an even slot."""
    best, damping, shape, step = _linearise(scene, bench, slot, size), 0.0, size - 3, bench.steps[0]
    for _ in range(_STEPS):
        if newton(bench, best, count, damping, 0) < 0.1 + 4e-3 * max(best.chi2 - bench.starts[-1], 0.0):
            break
        p, trial = bench.p[best.slot], bench.p[best.slot ^ 1]
        for at in range(3, shape, 3):
            far = max(math.hypot(step[at], step[at + 1]) / (0.35 * width), 1.0)
            step[at], step[at + 1] = step[at] / far, step[at + 1] / far
            step[at + 2] = p[at + 2] * max(step[at + 2] / p[at + 2], -0.8)
        step[shape] = min(max(step[shape], -0.3, -1 - p[shape]), 0.3, _LARGEST - p[shape])
        for at in range(size):
            trial[at] = step[at] + p[at]
        most = min(1 - math.exp(trial[shape] - _LONGEST), 0.7)
        far = max(math.hypot(trial[shape + 1], trial[shape + 2]) / most, 1.0)
        trial[shape + 1], trial[shape + 2] = trial[shape + 1] / far, trial[shape + 2] / far
        new = _linearise(scene, bench, best.slot ^ 1, size)
        best, damping = (new, damping / 10) if new.chi2 < best.chi2 else (best, max(10 * damping, 0.05))
    return best


@compiled
def contrast_of(bench: Bench, fit: Fit, at: int) -> float:
    """The norm of a parameter's slope, less what a flat background could take of it."""
    rows, pixels = bench.rows[fit.rows], rounded_up(bench.starts[-1])
    overlap = _dot(rows, at, 0, pixels)
    return math.sqrt(max(_dot(rows, at, at, pixels) - overlap * overlap / _dot(rows, 0, 0, pixels), 1e-60))
