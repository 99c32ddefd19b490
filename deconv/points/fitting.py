"""Fits each source, with its close neighbours and a sloping background, and decides what it is.

A source is a point, two points or an extended object, whichever the pixels round it make the most probable.
All of this is compiled. It is in one file because Numba's cache does not notice changes in others, and it is
written in plain loops because those compile several times sooner than array expressions.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.points.sources import EXTENDED, GONE, NEW, POINT
from deconv.psf.kernel import FINE

THRESHOLD = 4.5
"""The signal-to-noise ratio from which a source is kept."""
SHARP = -0.3
"""A source whose `grow` is clearly below this is too narrow to have come through the optics."""
_LARGEST = 0.9
"""The most that a source may `grow`. What is wider still could not be told from the background in its
window."""
_LONGEST = 1.15
"""The same along its long axis. Light drawn far past the window digs a pit, with false peaks round it."""
_SIZES, _SHEARS = 0.35, 0.2
"""The ranges of `grow` and of each shear among extended sources."""
_GROUP = 4
"""The most points that are fitted together, before one of them is split."""
_STEPS = 8
_FLUX = 5
"""The parameters are three of the background; y, x and flux of each source; and the first one's shape. This
is the place of its flux."""


class Scene(NamedTuple):
    """The frames, padded to one shape. Each has a leading axis over them."""

    residual: Array
    """The data less every source."""
    weight: Array
    """1 / sigma."""
    maps: Array
    """(2, 3): from a source's place to the frame's pixels."""
    directory: Array
    """For each stamp, where its spline begins in `splines`, and its side."""
    splines: Array


class Beliefs(NamedTuple):
    """What is believed before a source is looked at."""

    width: float
    """Of the PSF, in pixels."""
    tolerance: float
    """How much the size of a star may differ from the PSF's."""
    odds: float
    """The log of the odds that a source is a point."""
    crowd: float
    """From 0 to 1: how surely what clutters a window is other stars, which a later round will take out."""


class _Window(NamedTuple):
    pixels: Array
    """Rows of y, x, 1 / sigma, the residual over sigma, and the background's two slopes over sigma."""
    starts: Array
    """Where each frame's pixels begin, and where the last end."""
    stamps: Array
    """Of the sources, and of one more that the first may split off."""


class _Fit(NamedTuple):
    p: Array
    chi2: float
    rows: Array
    """The slope along each parameter at p, and last the residual."""


@inlined
def window_radius(width: float) -> float:
    """How far from a point the pixels are that it is fitted to."""
    return 1.5 * width + 1.2


@inlined
def _basis(place: float, side: int) -> tuple[int, Any, Any]:
    """For an offset in pixels from a spline's middle: the first of four knots, their weights and their
    slopes.
    """
    place = place * FINE + side // 2
    knot = math.floor(place)
    t, s, rate = place - knot, 1 - place + knot, FINE / 2
    weights = (s * s * s / 6, 2 / 3 - t * t * (1 + s) / 2, 2 / 3 - s * s * (1 + t) / 2, t * t * t / 6)
    return knot - 1, weights, (-rate * s * s, rate * t * (3 * t - 4), rate * s * (4 - 3 * s), rate * t * t)


@inlined
def _spline(splines: Array, start: int, side: int, along_y: Any, along_x: Any) -> tuple[float, float, float]:
    """A cubic B-spline and its slopes."""
    (row, down, falls), (column, across, rises) = along_y, along_x
    value = by_y = by_x = 0.0
    if 0 <= row < side - 3 and 0 <= column < side - 3:
        for k in range(4):
            at = start + (row + k) * side + column
            a, b = splines[np.uint64(at)], splines[np.uint64(at + 1)]
            c, d = splines[np.uint64(at + 2)], splines[np.uint64(at + 3)]
            line = across[0] * a + across[1] * b + across[2] * c + across[3] * d
            value += down[k] * line
            by_y += falls[k] * line
            by_x += down[k] * (rises[0] * a + rises[1] * b + rises[2] * c + rises[3] * d)
    return value, by_y, by_x


@inlined
def _stepped(basis: Any, pixels: int) -> Any:
    """Whole pixels further on, the weights are the same."""
    return basis[0] + FINE * pixels, basis[1], basis[2]


@inlined
def _mapped(m: Array, frame: int, y: float, x: float) -> tuple[float, float]:
    return m[frame, 0, 0] * y + m[frame, 0, 1] * x + m[frame, 0, 2], m[frame, 1, 0] * y + m[
        frame, 1, 1
    ] * x + m[frame, 1, 2]


@compiled
def draw(scene: Scene, sources: Array, sign: float) -> None:
    """Add sign times each source to the residual."""
    for k in range(len(sources)):
        _draw(scene, sources[k], sign)


@compiled
def _draw(scene: Scene, source: Any, sign: float) -> None:
    shrink, plus, cross = math.exp(-source.grow), source.plus, source.cross
    height, images, splines = sign * source.flux * shrink * shrink, scene.residual, scene.splines
    for frame in range(len(images) if source.kind >= POINT else 0):
        start, side = scene.directory[frame, source.stamp, 0], scene.directory[frame, source.stamp, 1]
        y, x = _mapped(scene.maps, frame, source.y, source.x)
        reach = side // 2 / FINE * (1 + math.hypot(plus, cross)) / shrink
        at_y, at_x = _basis(-y, side), _basis(-x, side)
        for row in range(max(math.ceil(y - reach), 0), min(int(y + reach) + 1, images.shape[1])):
            span = math.sqrt(max(reach * reach - (row - y) * (row - y), 0.0))
            for column in range(max(math.ceil(x - span), 0), min(int(x + span) + 1, images.shape[2])):
                along_y, along_x = _stepped(at_y, row), _stepped(at_x, column)
                if source.kind == EXTENDED:
                    v, u = shrink * (row - y), shrink * (column - x)
                    along_y, along_x = (
                        _basis(v - plus * v - cross * u, side),
                        _basis(u + plus * u - cross * v, side),
                    )
                images[frame, row, column] += height * _spline(splines, start, side, along_y, along_x)[0]


@compiled
def _gather(scene: Scene, sources: Array, group: Array, width: float) -> _Window:
    """The good pixels round a group."""
    lead, m, (frames, ny, nx) = sources[group[0]], scene.maps, scene.residual.shape
    radius, room = window_radius(width) * min(math.exp(max(lead.grow, 0.0)), 1.5) + 1.5 * lead.hole, 0
    for frame in range(frames):
        room += len(group) * int(2 * radius * math.hypot(m[frame, 0, 0], m[frame, 0, 1]) + 2) ** 2
    pixels, discs, count = np.empty((6, room)), np.empty((len(group), 3)), 0
    starts, stamps = np.zeros(frames + 1, np.int64), np.zeros(len(group) + 1, np.int64)
    for frame in range(frames):
        for i in range(len(group)):
            y, x = _mapped(m, frame, sources[group[i]].y, sources[group[i]].x)
            reach = math.hypot(m[frame, 0, 0], m[frame, 0, 1]) * (0.7 * window_radius(width) if i else radius)
            discs[i, 0], discs[i, 1], discs[i, 2], stamps[i] = y, x, reach * reach, sources[group[i]].stamp
            for row in range(max(math.ceil(y - reach), 0), min(int(y + reach) + 1, ny)):
                for column in range(max(math.ceil(x - reach), 0), min(int(x + reach) + 1, nx)):
                    weight = scene.weight[frame, row, column]
                    wanted = weight > 0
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
    stamps[-1] = lead.stamp
    return _Window(pixels, starts, stamps)


@compiled
def _linearise(scene: Scene, window: _Window, p: Array) -> _Fit:
    pixels, starts, m, splines, shape = window.pixels, window.starts, scene.maps, scene.splines, p.size - 3
    rows, left = np.empty((p.size + 1, starts[-1])), p.size
    for i in range(starts[-1]):
        rows[0, i], rows[1, i], rows[2, i] = pixels[2, i], pixels[4, i], pixels[5, i]
        rows[left, i] = pixels[3, i] - p[0] * pixels[2, i] - p[1] * pixels[4, i] - p[2] * pixels[5, i]
    for at in range(3, shape, 3):
        shaped = at == 3 and (p[shape] != 0 or p[shape + 1] != 0 or p[shape + 2] != 0)
        shrink, plus, cross = (math.exp(-p[shape]), p[shape + 1], p[shape + 2]) if shaped else (1.0, 0.0, 0.0)
        flux, stamp = p[at + 2], window.stamps[at // 3 - 1]
        for frame in range(len(m)):
            start, side = scene.directory[frame, stamp, 0], scene.directory[frame, stamp, 1]
            y, x = _mapped(m, frame, p[at], p[at + 1])
            at_y, at_x = _basis(-y, side), _basis(-x, side)
            yy, yx, xy, xx = m[frame, 0, 0], m[frame, 0, 1], m[frame, 1, 0], m[frame, 1, 1]
            for i in range(np.uint64(starts[frame]), np.uint64(starts[frame + 1])):
                v, u = shrink * (pixels[0, i] - y), shrink * (pixels[1, i] - x)
                along_y, along_x = _stepped(at_y, int(pixels[0, i])), _stepped(at_x, int(pixels[1, i]))
                if shaped:
                    along_y, along_x = (
                        _basis(v - plus * v - cross * u, side),
                        _basis(u + plus * u - cross * v, side),
                    )
                value, by_y, by_x = _spline(splines, start, side, along_y, along_x)
                weight = pixels[2, i] * shrink * shrink
                down = -flux * weight * (by_y - plus * by_y - cross * by_x)
                right = -flux * weight * (by_x + plus * by_x - cross * by_y)
                rows[at, i], rows[at + 1, i] = (
                    shrink * (down * yy + right * xy),
                    shrink * (down * yx + right * xx),
                )
                rows[at + 2, i] = weight * value
                rows[left, i] -= flux * weight * value
                if at == 3:
                    rows[shape, i] = down * v + right * u - 2 * flux * weight * value
                    rows[shape + 1, i] = flux * weight * (u * by_x - v * by_y)
                    rows[shape + 2, i] = -flux * weight * (u * by_y + v * by_x)
    return _Fit(p, _dot(rows, left, left), rows)


@inlined
def _dot(rows: Array, a: int, b: int) -> float:
    total = 0.0
    for i in range(rows.shape[1]):
        total += rows[np.uint64(a), i] * rows[np.uint64(b), i]
    return total


@compiled
def _newton(rows: Array, count: int, damping: float) -> tuple[Array, float, Array]:
    """The Gauss-Newton step in the first `count` parameters, the gain that it promises, and the Cholesky
    factor.
    """
    lower, step, gain = np.empty((count, count)), np.zeros(len(rows) - 1), 0.0
    for i in range(count):
        for j in range(i + 1):
            total = _dot(rows, i, j)
            left = total * (1 + damping * (i == j))
            for k in range(j):
                left -= lower[i, k] * lower[j, k]
            lower[i, j] = left / lower[j, j] if j < i else math.sqrt(max(left, 1e-9 * total, 1e-60))
        step[i] = _dot(rows, i, len(rows) - 1)
        for k in range(i):
            step[i] -= lower[i, k] * step[k]
        step[i] /= lower[i, i]
        gain += step[i] * step[i]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            step[i] -= lower[k, i] * step[k]
        step[i] /= lower[i, i]
    return step, gain, lower


@compiled
def _variance(lower: Array, at: int, count: int) -> float:
    """Of one of the first `count` parameters, when those are free."""
    column, total = np.zeros(count), 0.0
    for i in range(at, count):
        column[i] = i == at
        for k in range(at, i):
            column[i] -= lower[i, k] * column[k]
        column[i] /= lower[i, i]
        total += column[i] * column[i]
    return total


@compiled
def _fit(scene: Scene, window: _Window, p: Array, count: int, width: float) -> _Fit:
    """Levenberg-Marquardt in the first `count` parameters."""
    best, damping, shape = _linearise(scene, window, p), 0.0, p.size - 3
    for _ in range(_STEPS):
        trial, gain, _ = _newton(best.rows, count, damping)
        if gain < 0.1 + 4e-3 * max(best.chi2 - window.starts[-1], 0.0):
            break
        p = best.p
        for at in range(3, shape, 3):
            far = max(math.hypot(trial[at], trial[at + 1]) / (0.35 * width), 1.0)
            trial[at], trial[at + 1] = trial[at] / far, trial[at + 1] / far
            trial[at + 2] = p[at + 2] * max(trial[at + 2] / p[at + 2], -0.8)
        trial[shape] = min(max(trial[shape], -0.3, -1 - p[shape]), 0.3, _LARGEST - p[shape])
        for at in range(p.size):
            trial[at] += p[at]
        most = min(1 - math.exp(trial[shape] - _LONGEST), 0.7)
        far = max(math.hypot(trial[shape + 1], trial[shape + 2]) / most, 1.0)
        trial[shape + 1], trial[shape + 2] = trial[shape + 1] / far, trial[shape + 2] / far
        new = _linearise(scene, window, trial)
        best, damping = (new, damping / 10) if new.chi2 < best.chi2 else (best, max(10 * damping, 0.05))
    return best


@compiled
def _contrast(rows: Array, at: int) -> float:
    """The norm of a parameter's slope, less what a flat background could take of it."""
    overlap = _dot(rows, at, 0)
    return math.sqrt(max(_dot(rows, at, at) - overlap * overlap / _dot(rows, 0, 0), 1e-60))


@compiled
def _as_listed(sources: Array, group: Array) -> Array:
    p = np.zeros(6 + 3 * len(group))
    for i in range(len(group)):
        p[3 + 3 * i], p[4 + 3 * i], p[5 + 3 * i] = (
            sources[group[i]].y,
            sources[group[i]].x,
            sources[group[i]].flux,
        )
    return p


@compiled
def _as_pair(shaped: Array, flux: float, width: float) -> Array:
    """The parameters with the first source as two, along the long axis of its shape."""
    angle, shear = math.atan2(shaped[-1], shaped[-2]) / 2, math.hypot(shaped[-2], shaped[-1])
    gap, pair, last = (
        width * min(max(0.85 * math.sqrt(shear), 0.15), 0.7),
        np.zeros(shaped.size + 3),
        shaped.size - 3,
    )
    for at in range(last):
        pair[at] = shaped[at]
    dy, dx = gap * math.cos(angle), gap * math.sin(angle)
    pair[3], pair[4], pair[_FLUX] = shaped[3] + dy, shaped[4] + dx, 0.6 * flux
    pair[last], pair[last + 1], pair[last + 2] = shaped[3] - dy, shaped[4] - dx, 0.6 * flux
    return pair


@compiled
def _both_stand(pair: _Fit, clutter: float) -> bool:
    """Whether each of the two is significant by itself, and can be told from those beside it."""
    count, stands = pair.p.size - 3, True
    lower = _newton(pair.rows, count, 0.0)[2]
    for at in (_FLUX, count - 1):
        clear = min(_contrast(pair.rows, at) / 4, 0.5 / math.sqrt(_variance(lower, at, count)))
        stands &= abs(pair.p[at]) * clear > math.sqrt(clutter)
    return stands


@compiled
def _towers(window: _Window, fit: _Fit) -> bool:
    """Whether the first source is far higher than the data. It then stands in a pit of the fitted
    background.
    """
    low, high, peak = math.inf, -math.inf, 0.0
    for i in range(window.starts[-1]):
        level = window.pixels[3, i] / window.pixels[2, i]
        low, high = min(low, level), max(high, level)
        peak = max(peak, abs(fit.p[_FLUX] * fit.rows[_FLUX, i]) / window.pixels[2, i])
    return peak > 2 * (high - low)


@compiled
def _judge(scene: Scene, sources: Array, group: Array, beliefs: Beliefs, may_split: bool) -> Array:
    """Fit a group that is not drawn, and describe its first member. Gives the parameters that were chosen."""
    lead, width, crowd = sources[group[0]], beliefs.width, beliefs.crowd
    window, p = _gather(scene, sources, group, width), _as_listed(sources, group)
    size, count = window.starts[-1], p.size - 3
    if size < p.size + 6:
        lead.kind = GONE
        return p
    point = _fit(scene, window, p.copy(), count, width)
    step, gain, lower = _newton(point.rows, p.size, 0.0)
    size_variance, shear_variance = _variance(lower, count, p.size), _variance(lower, count + 1, p.size)
    contrast = _contrast(point.rows, _FLUX)
    # The scene's bumps, and what the PSF's own errors could gain, count as noise.
    confusion, slack = max((lead.confusion * contrast) ** 2, 1.0), beliefs.tolerance**2 / size_variance
    bold, shaped, pair = gain > 8 * (confusion + slack), point.p.copy(), point
    if lead.kind == EXTENDED:
        shaped, p[-3], p[-2], p[-1] = p, lead.grow, lead.plus, lead.cross
    if bold or lead.kind == EXTENDED or abs(step[count]) > 0.1 + 2 * math.sqrt(size_variance):
        extended = _fit(scene, window, shaped, p.size, width)
    else:
        for at in range(count, p.size):
            shaped[at] = min(max(step[at], -0.4), 0.4)
        extended = _Fit(shaped, point.chi2 - gain, point.rows)
    grow, plus, cross = extended.p[-3], extended.p[-2], extended.p[-1]
    # A pair is drawn out along one axis only.
    drawn_out = math.hypot(plus, cross) > 0.5 * (1 - crowd) * grow - math.sqrt(size_variance * confusion)
    if bold and drawn_out and may_split and not lead.hole:
        pair = _fit(scene, window, _as_pair(extended.p, point.p[_FLUX], width), p.size, width)

    # A misfit spreads over the few independent patches of a window, and not over its pixels.
    noise = size - p.size + 2 * math.sqrt(2 * size)
    clutter = max(confusion, 1 + max(min(extended.chi2, pair.chi2) - noise, 0.0) / (10 + 15 * crowd))
    doubt = clutter + slack
    # Three more parameters cost as much as the data narrow their ranges. Nothing is narrower than the PSF.
    price = math.log1p(_SIZES**2 / (size_variance * doubt)) + 2 * math.log1p(
        _SHEARS**2 / (shear_variance * doubt)
    )
    # What is barely resolved cannot be far from round.
    shears = min(max(0.03 + 0.5 * abs(grow), 5 * math.sqrt(shear_variance * doubt)), _SHEARS)
    refund = 2 * math.log((shear_variance * doubt + _SHEARS**2) / (shear_variance * doubt + shears**2))
    narrow = min(grow - math.hypot(plus, cross), 0.0) ** 2 / ((size_variance + shear_variance) * doubt)
    as_one, as_two = point.chi2 / doubt, pair.chi2 / doubt + price + 5 * (1 - crowd)
    splits = as_two < as_one and _both_stand(pair, clutter)
    odds = (extended.chi2 / doubt + price - refund + narrow - (as_two if splits else as_one)) / 2
    # A source that hardly stands out of the clutter may be a part of it.
    odds -= 0.4 * (1 - crowd) * math.log(clutter) * min(36 * clutter / (point.p[_FLUX] * contrast) ** 2, 1.0)
    # Two points are that much less likely where points are rare.
    kind = POINT if odds + beliefs.odds + splits * min(beliefs.odds, 0.0) > 0 else EXTENDED
    if grow < SHARP and point.chi2 - extended.chi2 > 25 * doubt:
        kind, odds = EXTENDED, 0.0

    fit = extended if kind == EXTENDED else pair if splits else point
    light = abs(fit.p[_FLUX]) * _contrast(fit.rows, _FLUX)
    lead.size, lead.size_plus, lead.size_cross, lead.size_err = (
        grow,
        plus,
        cross,
        math.sqrt(size_variance * clutter),
    )
    lead.odds, lead.snr, lead.chi2 = odds, light / math.sqrt(clutter), fit.chi2 / (size - count)
    lead.misfit = math.sqrt(max(fit.chi2 - noise, 0.0)) / light
    errors = [math.sqrt(_variance(lower, at, count) * clutter) for at in range(3, 6)]
    lead.y_err, lead.x_err, lead.flux_err = errors[0], errors[1], errors[2]
    lead.clutter = clutter
    faint = (
        light < THRESHOLD
        or lead.snr < 3.8 - 0.8 * crowd
        or abs(point.p[_FLUX]) < 1.5 * lead.flux_err * (kind == POINT)
    )
    lost = math.hypot(fit.p[3] - lead.y, fit.p[4] - lead.x) > 2 * width + lead.hole
    # Of a source beyond the edge only a wing is seen, which any flux would fit.
    _, ny, nx = scene.residual.shape
    lost |= max(-fit.p[3], -fit.p[4], fit.p[3] - ny + 1, fit.p[4] - nx + 1) > 1.2 * width + lead.hole
    lead.kind = GONE if faint or lost or (not lead.hole and _towers(window, fit)) else kind
    return fit.p


@compiled
def _companions(sources: Array, k: int, near: Array, listed: int, count: int, width: float) -> Array:
    """A source and the points to be fitted with it; none at all if it is a new peak on a source that is
    known.
    """
    lead, group, size, taken = sources[k], np.full(_GROUP, k), 1, False
    for j in near:
        if j < listed and j != k and sources[j].kind >= POINT:
            gap = math.hypot(sources[j].y - lead.y, sources[j].x - lead.x)
            taken |= lead.kind == NEW and gap < 0.5 * width + sources[j].hole
            if sources[j].kind == POINT and not sources[j].hole and gap < 1.3 * width + 1 and size < _GROUP:
                group[size], size = j, size + 1
    for j in range(listed, count if lead.kind == NEW else listed):
        taken |= max(abs(sources[j].y - lead.y), abs(sources[j].x - lead.x)) < 0.5 * width
    return group[: 0 if taken else size]


@inlined
def _feels(source: Any, other: Any, share: float, width: float, crowd: float) -> bool:
    """Whether a source's fit is worth doing again, now that a share of another's light has moved."""
    gap = math.hypot(source.y - other.y, source.x - other.x) / (width * math.exp(max(other.grow, 0.0)))
    moved = share * abs(other.flux) * 0.5 / (1 + gap**4)
    return bool(
        moved
        > max(source.flux_err, (0.1 - 0.09 * crowd if source.kind == EXTENDED else 0.003) * abs(source.flux))
    )


@compiled
def sweep(scene: Scene, sources: Array, count: int, order: Array, neighbours: Array, beliefs: Beliefs) -> int:
    """Judge the stale sources in turn. Those that split add to the first `count`; gives the new count.

    `neighbours` has the nearest others of each source, and `count` where there are no more.
    """
    listed = count
    for k in order:
        lead = sources[k]
        if not lead.stale or lead.kind == GONE:
            continue
        group = _companions(sources, k, neighbours[k], listed, count, beliefs.width)
        if not group.size:
            lead.kind = GONE
            continue
        for j in group:
            _draw(scene, sources[j], 1.0)
        kind, p = lead.kind, _judge(scene, sources, group, beliefs, count < len(sources))
        change = abs(1 - lead.flux / p[_FLUX]) + math.hypot(p[3] - lead.y, p[4] - lead.x) / beliefs.width
        splits = lead.kind == POINT and p.size > 6 + 3 * len(group)
        lead.stale = splits or (kind == NEW and lead.kind == EXTENDED and p[-3] < 0.4 + beliefs.crowd)
        lead.grow, lead.plus, lead.cross = p[-3], p[-2], p[-1]
        if splits:
            sources[count] = lead
        for i in range(len(group) + splits):
            source = sources[group[i] if i < len(group) else count]
            if lead.kind != GONE:
                source.y, source.x, source.flux = p[3 + 3 * i], p[4 + 3 * i], p[5 + 3 * i]
            _draw(scene, source, -1.0)
        count += splits
        share = min(change, 1.0) if lead.kind == kind else 1.0 if kind != NEW or lead.kind != GONE else 0.0
        if share * lead.snr > 3:
            for j in neighbours[k]:
                if j < listed and j != k and _feels(sources[j], lead, share, beliefs.width, beliefs.crowd):
                    sources[j].stale = True
    return count
