"""Decides what each source is: a point, two points or an extended object, whichever the pixels round it make
the most probable.
"""

import math
from typing import Any, NamedTuple

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.points.fitting import FLUX, GROUP, Bench, Fit, contrast_of, descend, gather, newton, variance
from deconv.points.scene import Scene, draw_one
from deconv.points.sources import EXTENDED, GONE, NEW, POINT

THRESHOLD = 4.5
"""The signal-to-noise ratio from which a source is kept."""
SHARP = -0.3
"""A source whose `grow` is clearly below this is too narrow to have come through the optics."""
_SIZES, _SHEARS = 0.35, 0.2
"""The ranges of `grow` and of each shear among extended sources."""
_AS_POINT, _AS_EXTENDED, _AS_PAIR = 0, 2, 4
"""The slots that the three fits start from."""
_KEPT = 1
"""Where the Gauss-Newton step of the point outlasts the other fits."""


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


@compiled
def _as_listed(sources: Array, group: Array, p: Array) -> None:
    for at in range(p.size):
        p[at] = 0.0
    for i in range(len(group)):
        source = sources[group[i]]
        p[3 + 3 * i], p[4 + 3 * i], p[5 + 3 * i] = source.y, source.x, source.flux


@compiled
def _as_pair(shaped: Array, flux: float, width: float, pair: Array) -> None:
    """The parameters with the first source as two, along the long axis of its shape."""
    angle, shear = math.atan2(shaped[-1], shaped[-2]) / 2, math.hypot(shaped[-2], shaped[-1])
    gap, last = width * min(max(0.85 * math.sqrt(shear), 0.15), 0.7), shaped.size - 3
    for at in range(pair.size):
        pair[at] = shaped[at] if at < last else 0.0
    dy, dx = gap * math.cos(angle), gap * math.sin(angle)
    pair[3], pair[4], pair[FLUX] = shaped[3] + dy, shaped[4] + dx, 0.6 * flux
    pair[last], pair[last + 1], pair[last + 2] = shaped[3] - dy, shaped[4] - dx, 0.6 * flux


@compiled
def _both_stand(bench: Bench, pair: Fit, clutter: float) -> bool:
    """Whether each of the two is significant by itself, and can be told from those beside it."""
    count, stands = pair.size - 3, True
    newton(bench, pair, count, 0.0, 0)
    for at in (FLUX, count - 1):
        clear = min(contrast_of(bench, pair, at) / 4, 0.5 / math.sqrt(variance(bench, 0, at, count)))
        stands &= abs(bench.p[pair.slot, at]) * clear > math.sqrt(clutter)
    return stands


@compiled
def _towers(bench: Bench, fit: Fit) -> bool:
    """Whether the first source is far higher than the data. It then stands in a pit of the fitted
    background.
    """
    low, high, peak, pixels = math.inf, -math.inf, 0.0, bench.pixels
    for i in range(bench.starts[-1]):
        level = pixels[3, i] / pixels[2, i]
        low, high = min(low, level), max(high, level)
        peak = max(peak, abs(bench.p[fit.slot, FLUX] * bench.rows[fit.rows, FLUX, i]) / pixels[2, i])
    return peak > 2 * (high - low)


@compiled
def _judge(
    scene: Scene, bench: Bench, sources: Array, members: int, beliefs: Beliefs, may_split: bool
) -> Fit:
    """Fit a group that is not drawn, and describe its first member. Gives the fit that was chosen."""
    lead, width, crowd, p = sources[bench.group[0]], beliefs.width, beliefs.crowd, bench.p
    gather(scene, bench, sources, members, width)
    _as_listed(sources, bench.group[:members], p[_AS_POINT])
    size, count, whole = bench.starts[-1], 3 + 3 * members, 6 + 3 * members
    if size < whole + 6:
        lead.kind = GONE
        return Fit(_AS_POINT, whole, 0.0, _AS_POINT)
    point = descend(scene, bench, _AS_POINT, whole, count, width)
    gain, step, flux = newton(bench, point, whole, 0.0, _KEPT), bench.steps[_KEPT], p[point.slot, FLUX]
    size_variance, shear_variance = (
        variance(bench, _KEPT, count, whole),
        variance(bench, _KEPT, count + 1, whole),
    )
    contrast = contrast_of(bench, point, FLUX)
    # The scene's bumps, and what the PSF's own errors could gain, count as noise.
    confusion, slack = max((lead.confusion * contrast) ** 2, 1.0), beliefs.tolerance**2 / size_variance
    bold, shaped, pair = gain > 8 * (confusion + slack), p[_AS_EXTENDED, :whole], point
    for at in range(whole):
        shaped[at] = p[point.slot, at]
    if lead.kind == EXTENDED:
        _as_listed(sources, bench.group[:members], shaped)
        shaped[-3], shaped[-2], shaped[-1] = lead.grow, lead.plus, lead.cross
    if bold or lead.kind == EXTENDED or abs(step[count]) > 0.1 + 2 * math.sqrt(size_variance):
        extended = descend(scene, bench, _AS_EXTENDED, whole, whole, width)
    else:
        for at in range(count, whole):
            shaped[at] = min(max(step[at], -0.4), 0.4)
        extended = Fit(_AS_EXTENDED, whole, point.chi2 - gain, point.rows)
    shaped = p[extended.slot, :whole]
    grow, plus, cross = shaped[-3], shaped[-2], shaped[-1]
    # A pair is drawn out along one axis only.
    drawn_out = math.hypot(plus, cross) > 0.5 * (1 - crowd) * grow - math.sqrt(size_variance * confusion)
    if bold and drawn_out and may_split and not lead.hole:
        _as_pair(shaped, flux, width, p[_AS_PAIR])
        pair = descend(scene, bench, _AS_PAIR, whole + 3, whole, width)

    # A misfit spreads over the few independent patches of a window, and not over its pixels.
    noise = size - whole + 2 * math.sqrt(2 * size)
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
    splits = as_two < as_one and _both_stand(bench, pair, clutter)
    odds = (extended.chi2 / doubt + price - refund + narrow - (as_two if splits else as_one)) / 2
    # A source that hardly stands out of the clutter may be a part of it.
    odds -= 0.4 * (1 - crowd) * math.log(clutter) * min(36 * clutter / (flux * contrast) ** 2, 1.0)
    # Two points are that much less likely where points are rare.
    kind = POINT if odds + beliefs.odds + splits * min(beliefs.odds, 0.0) > 0 else EXTENDED
    if grow < SHARP and point.chi2 - extended.chi2 > 25 * doubt:
        kind, odds = EXTENDED, 0.0

    fit = extended if kind == EXTENDED else pair if splits else point
    light = abs(p[fit.slot, FLUX]) * contrast_of(bench, fit, FLUX)
    lead.size, lead.size_plus, lead.size_cross, lead.size_err = (
        grow,
        plus,
        cross,
        math.sqrt(size_variance * clutter),
    )
    lead.odds, lead.snr, lead.chi2 = odds, light / math.sqrt(clutter), fit.chi2 / (size - count)
    lead.misfit = math.sqrt(max(fit.chi2 - noise, 0.0)) / light
    lead.y_err = math.sqrt(variance(bench, _KEPT, 3, count) * clutter)
    lead.x_err = math.sqrt(variance(bench, _KEPT, 4, count) * clutter)
    lead.flux_err = math.sqrt(variance(bench, _KEPT, FLUX, count) * clutter)
    lead.clutter = clutter
    faint = (
        light < THRESHOLD or lead.snr < 3.8 - 0.8 * crowd or abs(flux) < 1.5 * lead.flux_err * (kind == POINT)
    )
    lost = math.hypot(p[fit.slot, 3] - lead.y, p[fit.slot, 4] - lead.x) > 2 * width + lead.hole
    # Of a source beyond the edge only a wing is seen, which any flux would fit.
    _, ny, nx = scene.residual.shape
    lost |= (
        max(-p[fit.slot, 3], -p[fit.slot, 4], p[fit.slot, 3] - ny + 1, p[fit.slot, 4] - nx + 1)
        > 1.2 * width + lead.hole
    )
    lead.kind = GONE if faint or lost or (not lead.hole and _towers(bench, fit)) else kind
    return fit


@compiled
def _companions(
    sources: Array, k: int, near: Array, listed: int, count: int, width: float, group: Array
) -> int:
    """Put a source and the points to be fitted with it in `group`, and give their number. That is 0 for a new
    peak on a source that is known.
    """
    lead, group[0], size, taken = sources[k], k, 1, False
    for j in near:
        if j < listed and j != k and sources[j].kind >= POINT:
            gap = math.hypot(sources[j].y - lead.y, sources[j].x - lead.x)
            taken |= lead.kind == NEW and gap < 0.5 * width + sources[j].hole
            if sources[j].kind == POINT and not sources[j].hole and gap < 1.3 * width + 1 and size < GROUP:
                group[size], size = j, size + 1
    for j in range(listed, count if lead.kind == NEW else listed):
        taken |= max(abs(sources[j].y - lead.y), abs(sources[j].x - lead.x)) < 0.5 * width
    return 0 if taken else size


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
def sweep(
    scene: Scene, bench: Bench, sources: Array, count: int, order: Array, neighbours: Array, beliefs: Beliefs
) -> int:
    """Judge the stale sources in turn. Those that split add to the first `count`; gives the new count.

    `neighbours` has the nearest others of each source, and `count` where there are no more.
    """
    listed = count
    for k in order:
        lead = sources[k]
        if not lead.stale or lead.kind == GONE:
            continue
        group = bench.group[
            : _companions(sources, k, neighbours[k], listed, count, beliefs.width, bench.group)
        ]
        if not group.size:
            lead.kind = GONE
            continue
        for j in group:
            draw_one(scene, sources[j], 1.0)
        kind, fit = lead.kind, _judge(scene, bench, sources, len(group), beliefs, count < len(sources))
        p = bench.p[fit.slot, : fit.size]
        change = abs(1 - lead.flux / p[FLUX]) + math.hypot(p[3] - lead.y, p[4] - lead.x) / beliefs.width
        splits = lead.kind == POINT and p.size > 6 + 3 * len(group)
        lead.stale = splits or (kind == NEW and lead.kind == EXTENDED and p[-3] < 0.4 + beliefs.crowd)
        lead.grow, lead.plus, lead.cross = p[-3], p[-2], p[-1]
        if splits:
            sources[count] = lead
        for i in range(len(group) + splits):
            source = sources[group[i] if i < len(group) else count]
            if lead.kind != GONE:
                source.y, source.x, source.flux = p[3 + 3 * i], p[4 + 3 * i], p[5 + 3 * i]
            draw_one(scene, source, -1.0)
        count += splits
        share = min(change, 1.0) if lead.kind == kind else 1.0 if kind != NEW or lead.kind != GONE else 0.0
        if share * lead.snr > 3:
            for j in neighbours[k]:
                if j < listed and j != k and _feels(sources[j], lead, share, beliefs.width, beliefs.crowd):
                    sources[j].stale = True
    return count
