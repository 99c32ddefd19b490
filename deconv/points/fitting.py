"""Fits each source, with its close neighbours and a sloping background, and decides what it is.

A source is a point, two points or an extended object, whichever the pixels round it make the most probable.
Everything here is compiled, and in one file because Numba's cache does not notice changes in others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.points.sources import EXTENDED, GONE, NEW, POINT
from deconv.psf.kernel import FINE

THRESHOLD = 4.0
"""The signal-to-noise ratio from which a source is kept."""
SHARP = -0.3
"""A source whose `grow` is clearly below this is too narrow to have come through the optics."""
_GROUP = 4
"""The most points that are fitted together, before one of them is split."""
_BEAMS = 6.0
"""About how many independent patches a window has, over which a misfit spreads."""
_SIZES, _SHEARS = 0.45, 0.3
"""The ranges of `grow` and of each shear among extended sources."""
_PAIR = 8.0
"""What a second point must gain in chi-square, beyond the price of its three parameters."""
_STEPS = 12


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


class Terms(NamedTuple):
    """What is believed before a source is looked at."""

    width: float
    """Of the PSF, in pixels."""
    tolerance: float
    """How much the size of a star may differ from the PSF's."""
    odds: float
    """The log of the odds that a source is a point."""
    k: Array


@inlined
def window_radius(width: float) -> float:
    """How far from a point the pixels are that it is fitted to."""
    return 1.5 * width + 1.2


@inlined
def _spline(table: Array, side: int, y: float, x: float) -> tuple[float, float, float]:
    """A cubic B-spline and its slopes, at an offset in pixels from its middle."""
    y, x = y * FINE + side // 2, x * FINE + side // 2
    if not (1 <= y < side - 2 and 1 <= x < side - 2):
        return 0.0, 0.0, 0.0
    row, column = int(y), int(x)
    t, u = y - row, x - column
    s, v = 1 - t, 1 - u
    across = (v * v * v, 4 - 3 * u * u * (1 + v), 4 - 3 * v * v * (1 + u), u * u * u)
    rises = (-v * v, u * (3 * u - 4), v * (4 - 3 * v), u * u)
    down = (s * s * s, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t * t * t)
    falls = (-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t)
    value = by_y = by_x = 0.0
    for k in range(4):
        at = np.uint64((row - 1 + k) * side + column - 1)
        a, b, c, d = table[at], table[at + np.uint64(1)], table[at + np.uint64(2)], table[at + np.uint64(3)]
        line = across[0] * a + across[1] * b + across[2] * c + across[3] * d
        value += down[k] * line
        by_y += falls[k] * line
        by_x += down[k] * (rises[0] * a + rises[1] * b + rises[2] * c + rises[3] * d)
    return value / 36, by_y * (FINE / 12), by_x * (FINE / 12)


@inlined
def _mapped(matrix: Array, y: float, x: float) -> tuple[float, float]:
    return matrix[0, 0] * y + matrix[0, 1] * x + matrix[0, 2], matrix[1, 0] * y + matrix[1, 1] * x + matrix[
        1, 2
    ]


@compiled
def draw(scene: Scene, sources: Array, sign: float) -> None:
    """Add sign times each source to the residual."""
    for source in sources:
        _draw(scene, source, sign)


@compiled
def _draw(scene: Scene, source: Any, sign: float) -> None:
    if source.kind < POINT:
        return
    shrink, plus, cross = math.exp(-source.grow), source.plus, source.cross
    height = sign * source.flux * shrink * shrink
    for frame in range(len(scene.maps)):
        start, side = scene.directory[frame, source.stamp]
        table, image = scene.splines[start:], scene.residual[frame]
        y, x = _mapped(scene.maps[frame], source.y, source.x)
        reach = side // 2 / FINE * min((1 + math.hypot(plus, cross)) / shrink, 3.0)
        for row in range(max(math.ceil(y - reach), 0), min(int(y + reach) + 1, image.shape[0])):
            span = math.sqrt(max(reach**2 - (row - y) ** 2, 0))
            for column in range(max(math.ceil(x - span), 0), min(int(x + span) + 1, image.shape[1])):
                v, u = shrink * (row - y), shrink * (column - x)
                value = _spline(table, side, v - plus * v - cross * u, u + plus * u - cross * v)[0]
                image[row, column] += height * value


@compiled
def _gather(scene: Scene, sources: Array, group: Array, width: float) -> tuple[Array, Array]:
    """The good pixels round a group, as rows of y, x, 1 / sigma, the residual over sigma, and the background's
    two slopes; and where each frame's pixels begin.
    """
    lead = sources[group[0]]
    radius = window_radius(width) * min(math.exp(max(lead.grow, 0)), 2) + 1.5 * lead.hole
    frames, (ny, nx) = len(scene.maps), scene.residual.shape[1:]
    zoom = max([math.hypot(matrix[0, 0], matrix[0, 1]) for matrix in scene.maps])
    pixels = np.empty((6, frames * len(group) * int(2 * radius * zoom + 2) ** 2))
    starts, count = np.zeros(frames + 1, np.int64), 0
    discs = np.empty((len(group), 3))
    for frame in range(frames):
        m = scene.maps[frame]
        zoom = math.hypot(m[0, 0], m[0, 1])
        for i, k in enumerate(group):
            y, x = _mapped(m, sources[k].y, sources[k].x)
            reach = zoom * (0.7 * window_radius(width) if i else radius)
            discs[i, 0], discs[i, 1], discs[i, 2] = y, x, reach
            for row in range(max(math.ceil(y - reach), 0), min(int(y + reach) + 1, ny)):
                for column in range(max(math.ceil(x - reach), 0), min(int(x + reach) + 1, nx)):
                    weight = scene.weight[frame, row, column]
                    wanted = weight > 0 and (row - y) ** 2 + (column - x) ** 2 <= reach**2
                    for j in range(i):
                        wanted &= (row - discs[j, 0]) ** 2 + (column - discs[j, 1]) ** 2 > discs[j, 2] ** 2
                    if wanted:
                        v, u = (row - discs[0, 0]) / radius, (column - discs[0, 1]) / radius
                        pixels[0, count], pixels[1, count], pixels[2, count] = row, column, weight
                        pixels[3, count] = weight * scene.residual[frame, row, column]
                        pixels[4, count] = weight * (m[0, 0] * v + m[1, 0] * u)
                        pixels[5, count] = weight * (m[0, 1] * v + m[1, 1] * u)
                        count += 1
        starts[frame + 1] = count
    return pixels[:, :count].copy(), starts


@compiled
def _linearise(scene: Scene, window: tuple[Array, Array], stamps: Array, p: Array, rows: Array) -> float:
    """Put the slope along each parameter in `rows`, and the residual in the last one; return the chi-square.

    The parameters are three of the background; y, x and flux of each source; and the shape of the first.
    """
    (pixels, starts), shape = window, 3 + 3 * len(stamps)
    residual = rows[-1]
    for i in range(pixels.shape[1]):
        rows[0, i], rows[1, i], rows[2, i] = pixels[2, i], pixels[4, i], pixels[5, i]
        residual[i] = pixels[3, i] - p[0] * pixels[2, i] - p[1] * pixels[4, i] - p[2] * pixels[5, i]
    for k in range(len(stamps)):
        at = 3 + 3 * k
        shrink, plus, cross = (1.0, 0.0, 0.0) if k else (math.exp(-p[shape]), p[shape + 1], p[shape + 2])
        flux = p[at + 2]
        for frame in range(len(scene.maps)):
            m = scene.maps[frame]
            start, side = scene.directory[frame, stamps[k]]
            table = scene.splines[start:]
            y, x = _mapped(m, p[at], p[at + 1])
            for i in range(starts[frame], starts[frame + 1]):
                v, u = shrink * (pixels[0, i] - y), shrink * (pixels[1, i] - x)
                value, by_y, by_x = _spline(table, side, v - plus * v - cross * u, u + plus * u - cross * v)
                weight = pixels[2, i] * shrink * shrink
                down = -flux * weight * (by_y - plus * by_y - cross * by_x)
                right = -flux * weight * (by_x + plus * by_x - cross * by_y)
                rows[at, i] = shrink * (down * m[0, 0] + right * m[1, 0])
                rows[at + 1, i] = shrink * (down * m[0, 1] + right * m[1, 1])
                rows[at + 2, i] = weight * value
                residual[i] -= flux * weight * value
                if not k:
                    rows[shape, i] = down * v + right * u - 2 * flux * weight * value
                    rows[shape + 1, i] = flux * weight * (u * by_x - v * by_y)
                    rows[shape + 2, i] = -flux * weight * (u * by_y + v * by_x)
    return _dot(residual, residual)


@compiled
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@compiled
def _newton(rows: Array, count: int, damping: float) -> tuple[Array, Array, float]:
    """The Gauss-Newton step in the first `count` parameters, their variances, and the gain that it promises."""
    lower, inverse = np.zeros((count, count)), np.zeros((count, count))
    half, step, variances = np.empty(count), np.zeros(count), np.zeros(count)
    for i in range(count):
        for j in range(i + 1):
            total = _dot(rows[i], rows[j])
            left = total * (1 + damping * (i == j))
            for k in range(j):
                left -= lower[i, k] * lower[j, k]
            lower[i, j] = left / lower[j, j] if j < i else math.sqrt(max(left, 1e-9 * total, 1e-60))
        half[i], inverse[i, i] = _dot(rows[i], rows[-1]), 1
        for k in range(i):
            half[i] -= lower[i, k] * half[k]
            for j in range(k + 1):
                inverse[i, j] -= lower[i, k] * inverse[k, j]
        half[i] /= lower[i, i]
        for j in range(i + 1):
            inverse[i, j] /= lower[i, i]
            step[j] += inverse[i, j] * half[i]
            variances[j] += inverse[i, j] ** 2
    return step, variances, _dot(half, half)


@compiled
def _fit(
    scene: Scene, window: tuple[Array, Array], stamps: Array, p: Array, shaped: bool, width: float
) -> tuple[float, Array, Array]:
    """Levenberg-Marquardt on p, in place. Gives the chi-square, the variances and the last linearisation."""
    shape = 3 + 3 * len(stamps)
    rows, spare = np.empty((shape + 4, window[0].shape[1])), np.empty((shape + 4, window[0].shape[1]))
    chi2, damping, count = _linearise(scene, window, stamps, p, rows), 0.0, shape + 3 * shaped
    for _ in range(_STEPS):
        step, variances, gain = _newton(rows, count, damping)
        if gain < 0.02 + 2e-4 * chi2:
            return chi2, _newton(rows, count, 0.0)[1] if damping else variances, rows
        trial = p.copy()
        trial[:count] += step
        for at in range(3, shape, 3):
            far = max(math.hypot(step[at], step[at + 1]) / (0.35 * width), 1)
            trial[at], trial[at + 1] = p[at] + step[at] / far, p[at + 1] + step[at + 1] / far
            trial[at + 2] = p[at + 2] * max(trial[at + 2] / p[at + 2], 0.2)
        trial[shape] = min(max(trial[shape], p[shape] - 0.3, -1), p[shape] + 0.3, 1.5)
        trial[shape + 1 :] /= max(math.hypot(trial[shape + 1], trial[shape + 2]) / 0.7, 1)
        new = _linearise(scene, window, stamps, trial, spare)
        if new < chi2:
            p[:], chi2, damping, rows, spare = trial, new, damping / 10, spare, rows
        else:
            damping = max(10 * damping, 0.03)
    return chi2, _newton(rows, count, 0.0)[1], rows


@compiled
def _contrast(rows: Array, at: int) -> float:
    """The norm of a parameter's slope, less what a flat background could take of it."""
    return math.sqrt(
        max(_dot(rows[at], rows[at]) - _dot(rows[at], rows[0]) ** 2 / _dot(rows[0], rows[0]), 1e-60)
    )


@compiled
def _split(p: Array, shaped: Array, width: float) -> Array:
    """The parameters with the first source as two, along the long axis of its shape."""
    shear = math.hypot(shaped[-2], shaped[-1])
    angle, gap = math.atan2(shaped[-1], shaped[-2]) / 2, width * min(max(0.85 * math.sqrt(shear), 0.15), 0.7)
    pair = np.zeros(p.size + 3)
    pair[: p.size - 3] = shaped[:-3]
    for at, sign in ((3, 1.0), (p.size - 3, -1.0)):
        pair[at], pair[at + 1] = (
            shaped[3] + sign * gap * math.cos(angle),
            shaped[4] + sign * gap * math.sin(angle),
        )
        pair[at + 2] = p[5] * 0.6
    return pair


@compiled
def _judge(scene: Scene, sources: Array, group: Array, terms: Terms, spare: int) -> Array:
    """Fit a group that is not drawn, and decide on its first member. Gives the group, with `spare` if it split."""
    lead, window = sources[group[0]], _gather(scene, sources, group, terms.width)
    stamps, size = np.array([sources[k].stamp for k in group]), window[0].shape[1]
    p = np.zeros(6 + 3 * len(group))
    if size < p.size + 6:
        lead.kind = GONE
        return group
    for i, k in enumerate(group):
        p[3 + 3 * i], p[4 + 3 * i], p[5 + 3 * i] = sources[k].y, sources[k].x, sources[k].flux
    shaped = p.copy()
    if lead.kind != POINT:
        rows = np.empty((p.size + 1, size))
        p[5] = 0
        _linearise(scene, window, stamps, p, rows)
        overlap = _dot(rows[5], rows[0]) / _dot(rows[0], rows[0])
        p[5] = (_dot(rows[5], rows[-1]) - overlap * _dot(rows[0], rows[-1])) / _contrast(rows, 5) ** 2
        sign = math.copysign(1, lead.flux)
        p[5] = sign * max(sign * p[5], 1 / _contrast(rows, 5))
    as_point, variances, rows = _fit(scene, window, stamps, p, False, terms.width)
    step, shape_variances, gain = _newton(rows, p.size, 0.0)
    error, shear_error = math.sqrt(shape_variances[-3]), math.sqrt(shape_variances[-2])
    confusion = max((lead.confusion * _contrast(rows, 5)) ** 2, 1)
    # What the PSF's own errors could gain, and the scene's clutter, count as noise.
    slack, as_extended, as_pair, pair = (terms.tolerance / error) ** 2, as_point - gain, math.inf, p
    if lead.kind == EXTENDED:
        shaped[-3], shaped[-2], shaped[-1] = lead.grow, lead.plus, lead.cross
    else:
        shaped = p.copy()
    shaped_rows, bold = rows, gain > 8 * (confusion + slack)
    if bold or lead.kind == EXTENDED or abs(step[-3]) > 0.1 + 2 * error:
        as_extended, _, shaped_rows = _fit(scene, window, stamps, shaped, True, terms.width)
    else:
        shaped[-3:] = np.minimum(np.maximum(step[-3:], -0.4), 0.4)
    pair_variances, pair_rows = variances, rows
    if bold and terms.odds > -20 and spare >= 0 and not lead.hole:
        pair = _split(p, shaped, terms.width)
        as_pair, pair_variances, pair_rows = _fit(
            scene, window, np.append(stamps, stamps[0]), pair, False, terms.width
        )
    noise = size - p.size + 2 * math.sqrt(2 * size)
    clutter = max(confusion, 1 + max(min(as_extended, as_pair) - noise, 0) / terms.k[3])
    doubt = clutter + slack
    price = _occam(terms.k[0], error**2 * doubt) + 2 * _occam(terms.k[1], shear_error**2 * doubt)
    # Nothing is narrower than the PSF.
    narrow = min(shaped[-3] - math.hypot(shaped[-2], shaped[-1]), 0) ** 2 / (
        (error**2 + shear_error**2) * doubt
    )
    costs = as_point / doubt, as_pair / doubt + price + terms.k[2], as_extended / doubt + price + narrow
    second = p.size - 1
    splits = costs[1] < costs[0] and _stands(pair, pair_variances, pair_rows, second, clutter)
    splits = splits and _stands(pair, pair_variances, pair_rows, 5, clutter)
    lead.odds = (costs[2] - costs[1 if splits else 0]) / 2 - terms.k[4] * math.log(clutter)
    lead.size, lead.size_plus, lead.size_cross = shaped[-3], shaped[-2], shaped[-1]
    lead.size_err, before = error * math.sqrt(clutter), lead.grow
    # Twice the points are that much less likely where points are rare.
    lead.kind = POINT if lead.odds + terms.odds + splits * min(terms.odds, 0) > 0 else EXTENDED
    if shaped[-3] < SHARP and as_point - as_extended > 25 * doubt:
        lead.kind, lead.odds = EXTENDED, 0
    chi2 = as_point
    if lead.kind == EXTENDED:
        p, chi2, rows = shaped, as_extended, shaped_rows
    elif splits:
        p, chi2, rows, variances = pair, as_pair, pair_rows, pair_variances
        sources[spare] = lead
        group = np.append(group, spare)
    lead.grow, lead.plus, lead.cross = p[-3], p[-2], p[-1]
    lead.stale = abs(lead.grow - before) > 0.25 or (splits and lead.kind == POINT)
    for i, k in enumerate(group):
        source, at = sources[k], 3 + 3 * i
        source.y, source.x, source.flux = p[at], p[at + 1], p[at + 2]
        if k == spare:
            source.grow, source.plus, source.cross, source.stale = 0, 0, 0, True
    light = abs(p[5]) * _contrast(rows, 5)
    lead.snr, lead.chi2 = light / math.sqrt(clutter), chi2 / (size - p.size + 3)
    lead.misfit = math.sqrt(max(chi2 - noise, 0)) / light
    lead.y_err, lead.x_err, lead.flux_err = np.sqrt(variances[3:6] * clutter)
    if (
        light < terms.k[5]
        or lead.snr < terms.k[6]
        or (lead.kind == POINT and abs(lead.flux) < 1.5 * lead.flux_err)
    ):
        lead.kind = GONE
    return group


@inlined
def _occam(span: float, variance: float) -> float:
    """What a parameter costs in chi-square: how much the data narrow its range."""
    return math.log1p(span**2 / variance)


@compiled
def _stands(p: Array, variances: Array, rows: Array, at: int, clutter: float) -> bool:
    """Whether a flux is significant by itself, and can be told from those beside it."""
    return bool(p[at] ** 2 * min((_contrast(rows, at) / THRESHOLD) ** 2, 0.25 / variances[at]) > clutter)


@compiled
def sweep(scene: Scene, sources: Array, count: int, order: Array, neighbours: Array, terms: Terms) -> int:
    """Judge the stale sources in turn. Those that split add to the first `count`; gives the new count.

    `neighbours` has the nearest others of each source, and `count` where there are no more.
    """
    listed = count
    for k in order:
        lead = sources[k]
        if not lead.stale or lead.kind == GONE:
            continue
        members, taken = [k], False
        for j in neighbours[k]:
            if j < listed and j != k and sources[j].kind >= POINT:
                gap = math.hypot(sources[j].y - lead.y, sources[j].x - lead.x)
                taken |= lead.kind == NEW and gap < 0.5 * terms.width + sources[j].hole
                movable = sources[j].kind == POINT and not sources[j].hole
                if movable and gap < 1.3 * terms.width + 1 and len(members) < _GROUP:
                    members.append(j)
        for j in range(listed, count if lead.kind == NEW else listed):
            taken |= (sources[j].y - lead.y) ** 2 + (sources[j].x - lead.x) ** 2 < (0.6 * terms.width) ** 2
        if taken:
            lead.kind = GONE
            continue
        group, y, x, flux, kind = np.array(members), lead.y, lead.x, lead.flux, lead.kind
        for j in group:
            _draw(scene, sources[j], 1.0)
        group = _judge(scene, sources, group, terms, count if count < len(sources) else -1)
        if math.hypot(lead.y - y, lead.x - x) > 2 * terms.width + lead.hole:
            lead.kind = GONE
        for j in group:
            _draw(scene, sources[j], -1.0)
        count += len(group) - len(members)
        change = abs(1 - flux / lead.flux) + math.hypot(lead.y - y, lead.x - x) / terms.width
        if (lead.kind != kind and (lead.kind, kind) != (GONE, NEW)) or (
            lead.kind != GONE and change * lead.snr > 3
        ):
            for j in neighbours[k]:
                if j < listed and j != k:
                    sources[j].stale = True
    return count
