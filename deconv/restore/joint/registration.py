"""Finds where a frame lies against the first, and its flux scale and sky.

A correlation gives the place to a pixel, and Gauss-Newton on the difference of the frames gives the rest.
Only corrections that stand clear of their errors are kept, so frames that agree are left exactly as they are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from deconv.arrays import Array, Region, Shape, whole
from deconv.errors import InputError
from deconv.filters import MEDIAN_SQUARE
from deconv.restore.frames.alignment import Alignment, fit_mapping, lattice
from deconv.restore.frames.weighted import WeightedFrame
from deconv.restore.joint import difference, matching
from deconv.restore.joint.difference import BLUR, COUNT, SCALE, SHIFT, SKY, STRETCH, TURN
from deconv.restore.joint.pictures import Picture, features

Reader = Callable[[Region], WeightedFrame]

_SEARCHED, _WINDOW, _WINDOWS = 1280, 256, 3
"""The side of the part that is correlated; that of a window for the fit, and the most along each axis."""
_FINEST_WINDOW = 512
"""The most that a window's side may be in the pixels of the finer frame."""
_ALIKE, _UNSURE, _UNLIKE = 0.95, 0.75, 0.5
"""Likenesses: from the first no turn is sought; below the others a place is doubted, or refused."""
_CROWD, _CROWD_ALIKE = 40, 0.9
"""Under so many shared sources a lower likeness does, since each seeing blends a crowd in its own way."""
_LUCK = 3.0
"""What noise may add to the best score of all turns, over the root of that score times the width."""
_ERRORS = 4.0
"""Standard errors from which a correction is believed; fewer once the frames are known to differ."""
_LEAST = np.array([0.01, 0.01, 0.02, 0.02, 0.02, 0.02, 0.002, 0, 0, 0, 0])
"""Corrections too small to matter. It takes four times as much to show that frames differ at all."""
_RANGES = np.array([2, 2, 10, 2, 1, 1, 3, 1e6, 10, 10, 10])
"""Of the corrections before the pixels are seen. They hold those that the scene leaves open."""
_UNMEASURED, _SAME_UNITS = 0.2, math.log(2)
"""Logarithms: the error from which a flux scale is unknown, and the ratio of noise that passes for chance."""
_NO_SCALE = "too little stands out in both it and the first to fix its flux scale; check that in the summary"


def register(
    first: Reader, other: Reader, shapes: Sequence[Shape], given: Array | None, move: bool, per_area: bool
) -> Alignment:
    """Each reader prepares a region of its frame. The mapping that is `given` stays unless it may `move`."""
    start = Alignment(given)
    if given is not None and not _is_unmoved(start, shapes):
        _shared(start, shapes)
        start = replace(start, scale=1.0 if per_area else 1 / start.describe(shapes[0])["flux_scale"])
    placed = _roughly(first, other, shapes, start) if move else start
    groups = [SHIFT, TURN, STRETCH] if move and not (placed.warning and placed.mapping is given) else []
    found = _fitted(first, other, shapes, placed, [*groups, SCALE, SKY, BLUR], placed.mapping is not given)
    return replace(found, mapping=None if _is_unmoved(found, shapes) else fit_mapping(found.at, shapes[0]))


def _is_unmoved(found: Alignment, shapes: Sequence[Shape]) -> bool:
    corners = lattice(whole(shapes[0]))
    return shapes[0] == shapes[1] and bool(np.abs(found.at(corners) - corners).max() < _LEAST[0])


def _shared(found: Alignment, shapes: Sequence[Shape]) -> Region:
    """The box round what both frames show, in the pixels of the first."""
    places = lattice(whole(shapes[0]), 129)
    there = found.at(places)
    shared = places[np.all((there >= -0.5) & (there <= np.array(shapes[1][-2:]) - 0.5), axis=1)]
    if not len(shared) or np.any(np.ptp(shared, axis=0) < np.minimum(np.array(shapes[0][-2:]) - 2, 4)):
        raise InputError("it does not overlap the first; check their WCS, or set joint.align: pixels")
    ends = zip(shared.min(axis=0), shared.max(axis=0), shapes[0][-2:], strict=True)
    return (*whole(shapes[0][:-2]), *(slice(int(low), min(int(high) + 1, n)) for low, high, n in ends))


def _windows(box: Region, side: int, most: int) -> list[Region]:
    spans = []
    for span in box[-2:]:
        length = span.stop - span.start
        count = min(most, max(round(length / side), 1))
        size = min(length // count, side * 3 // 2 if most > 1 else side)
        starts = np.linspace(0, length - size, count) if count > 1 else [(length - size) // 2]
        spans.append([slice(span.start + int(start), span.start + int(start) + size) for start in starts])
    return [(*box[:-2], rows, columns) for rows in spans[0] for columns in spans[1]]


def _facing(
    other: Reader, shapes: Sequence[Shape], found: Alignment, region: Region, margin: int
) -> Picture | None:
    """What the other frame shows of a region of the first, and a margin of the coarser pixels round it."""
    there, zoom, shape = found.at(lattice(region)), _zoom(found, shapes[0]), shapes[1]
    margin = round(margin * max(zoom, 1))
    low = np.maximum(np.floor(there.min(axis=0)) - margin, 0).astype(int)
    high = np.minimum(np.ceil(there.max(axis=0)) + margin + 1, shape[-2:]).astype(int)
    if np.any(high <= low):
        return None
    return Picture.of(other((*region[:-2], *map(slice, low.tolist(), high.tolist()))), zoom)


def _zoom(found: Alignment, shape: Shape) -> float:
    """The other frame's pixels along one of the first."""
    return 1 / found.describe(shape)["pixel_scale"]


def _roughly(first: Reader, other: Reader, shapes: Sequence[Shape], start: Alignment) -> Alignment:
    """To a pixel. Gives `start` itself if no other place is clearly better."""
    has_wcs = start.mapping is not None
    side = round(_SEARCHED / max(_zoom(start, shapes[0]), 1))
    [region] = _windows(_shared(start, shapes) if has_wcs else whole(shapes[0]), side, 1)
    ours = Picture.of(first(region))
    theirs = _facing(other, shapes, start, region, min(64, side // 16)) if has_wcs else None
    theirs = theirs or Picture.of(other(_windows(whole(shapes[1]), _SEARCHED, 1)[0]))
    matrix = theirs.seen_from(region, start)
    zoom = math.sqrt(abs(np.linalg.det(matrix[:, :2])))
    # Faint, extended light stands out only on a larger scale.
    for width in max(ours.width, theirs.width / zoom, 2.0) * np.array([1, 3]):
        a, b = features(ours, width), features(theirs, width * zoom)
        if (stated := matching.likeness(a, b, matrix)) is not None:
            break
    if stated is None and not has_wcs and shapes[0] != shapes[1]:
        raise InputError(
            "it or the first has nothing that stands out to align them by; give both a WCS, or cut them to "
            "one shape"
        )
    if stated is None:
        warning = (
            "it or the first has nothing that stands out, so they were taken as aligned; check that they are"
        )
        return start if has_wcs else replace(start, warning=warning)
    best, alike = _near_wcs(a, b, matrix, width) if has_wcs else _anywhere(a, b, matrix, width)
    if max(alike, stated) < _UNLIKE:
        if has_wcs:
            return replace(
                start, warning="its pixels do not confirm its WCS; check that it shows the same field"
            )
        raise InputError(
            "no shift, turn or mirror lays it on the first, so they do not overlap or their pixels differ "
            "in size; give both a WCS, or set joint.align: none if they are aligned already"
        )
    if np.abs(best - matrix).max() < 1e-6 or stated >= alike:
        return start
    change = np.linalg.solve(np.vstack([matrix, [0, 0, 1]]), np.vstack([best, [0, 0, 1]]))[:2]

    def moved(places: Array) -> Array:
        return start.at((places - ours.corner) @ change[:, :2].T + change[:, 2] + ours.corner)

    warning = "few sources fix its place; check its alignment in the summary" if alike < _UNSURE else ""
    return replace(start, mapping=fit_mapping(moved, shapes[0]), warning=warning)


def _near_wcs(ours: Array, theirs: Array, matrix: Array, width: float) -> tuple[Array, float]:
    """The best matrix and its likeness. It takes many sources to overrule a WCS by more than a few widths."""
    near = matching.best_shift(ours, theirs, matrix, 6 * width).matrix
    is_sure = np.abs(near - matrix).max() <= width or matching.is_beyond_chance(
        ours, theirs, near, or_most=True
    )
    if (alike := is_sure * (matching.likeness(ours, theirs, near) or 0.0)) < _UNLIKE:
        far = matching.best_shift(ours, theirs, matrix).matrix
        if matching.is_beyond_chance(ours, theirs, far, or_most=False):
            return far, matching.likeness(ours, theirs, far) or 0.0
    return near, alike


def _anywhere(ours: Array, theirs: Array, matrix: Array, width: float) -> tuple[Array, float]:
    """The best matrix and its likeness. A turn must do clearly better than none, and a mirror than either."""
    best = matching.best_shift(ours, theirs, matrix)
    is_sure = matching.is_beyond_chance(ours, theirs, best.matrix, or_most=True)
    for mirrored in (False, True):
        enough = _CROWD_ALIKE if matching.shared_sources(ours, theirs, best.matrix) >= _CROWD else _ALIKE
        if is_sure and (matching.likeness(ours, theirs, best.matrix) or 0.0) >= enough:
            break
        turned = matching.best_turn(ours, theirs, width, mirrored)
        if turned.score > best.score + max(0.05 * best.score, _LUCK * math.sqrt(abs(best.score)) * width):
            # Two sources, or one that is symmetric, fit their mirror image too.
            is_real = matching.is_beyond_chance(ours, theirs, turned.matrix, or_most=not mirrored)
            best, is_sure = (turned, is_real) if is_real or not mirrored else (best, is_sure)
    return best.matrix, (matching.likeness(ours, theirs, best.matrix) or 0.0) * is_sure


def _fitted(
    first: Reader,
    other: Reader,
    shapes: Sequence[Shape],
    start: Alignment,
    groups: list[list[int]],
    has_moved: bool,
) -> Alignment:
    """`start` with these groups of corrections, where the pixels ask for them."""
    pairs = _pairs(first, other, shapes, start)
    free, total, expected = np.concatenate(groups), np.zeros(COUNT), np.zeros(COUNT)
    # Until a source says more, the frames are equally deep.
    by_noise = math.log(
        np.median([theirs.unit / theirs.pitch / ours.unit for ours, theirs in pairs]) / start.scale
    )
    total[SCALE] = by_noise
    even = _corrected(start, total, shapes[0])
    ratios = np.concatenate([difference.ratios(difference.compare(*pair, even, 1.0)) for pair in pairs])
    total[SCALE] = expected[SCALE] = by_noise + (math.log(np.median(ratios)) if ratios.size else 0.0)
    # The first looks go through a wider blur, to catch a frame that is a few pixels off at its edge.
    reaches = [1.0, 1.0, 0.5] * (SHIFT in groups) + [0.0] * 12
    for reach in reaches:
        found = _corrected(start, total, shapes[0])
        table = np.hstack(
            [
                difference.equations(difference.compare(ours, theirs, found, reach), shapes[0], ours.unit)
                for ours, theirs in pairs
            ]
        )
        normal, step = table[:-1] @ table[:-1].T + np.diag(_RANGES**-2.0), np.zeros(COUNT)
        pull = table[:-1] @ table[-1] - (total - expected) / _RANGES**2 * (np.arange(COUNT) < SKY[0])
        step[free] = np.linalg.solve(normal[np.ix_(free, free)], pull[free])
        step[SCALE] = np.clip(step[SCALE], -1, 1)
        total[SKY] = (total[SKY] + step[SKY]) * np.exp(-step[SCALE]) - step[SKY]
        total += step
        total[BLUR] = 0
        errors = _errors(normal, free)
        if not reach and np.all(np.abs(step[: SKY[0]]) <= np.maximum(0.2 * errors, 0.2 * _LEAST)[: SKY[0]]):
            break
    # The sources' own scatter, where that is more than their noise.
    left, leverage = table[-1] - step @ table[:-1], np.sum(np.square(table[:2]), axis=0)
    usual = float(np.median(left**2)) / MEDIAN_SQUARE if left.size else 0.0
    excess = max(float(leverage @ left**2 / (leverage.sum() * usual or 1)), 1.0)
    # A place that the correlation found is good only to a pixel, so there is nothing to fall back on.
    settled = [BLUR, SHIFT] if has_moved else [BLUR]
    if errors[SCALE[0]] > _UNMEASURED and abs(expected[SCALE[0]]) > _SAME_UNITS:
        # On the stated scale one frame would outweigh the other for nothing but its units.
        total[SCALE], settled = expected[SCALE], [*settled, SCALE]
        start = replace(start, warning=start.warning or _NO_SCALE)
    optional = [group for group in groups if group not in settled]
    kept = _believed(total, normal / excess, free, optional, _ERRORS, 4 * _LEAST)
    if kept[: SKY[0]].any() or not _is_unmoved(start, shapes):
        # A turn that two sources barely show would do harm far from them.
        errors = np.where(np.isin(np.arange(COUNT), TURN + STRETCH), 0.75, 0.5) * _ERRORS
        kept = _believed(total, normal / excess, free, optional, errors, _LEAST)
    return _corrected(start, kept, shapes[0])


def _pairs(
    first: Reader, other: Reader, shapes: Sequence[Shape], found: Alignment
) -> list[tuple[Picture, Picture]]:
    """Windows on what both frames show. They follow the coarser pixels, as far as the finer ones allow."""
    zoom = _zoom(found, shapes[0])
    side = min(_WINDOW * max(1 / zoom, 1), _FINEST_WINDOW / max(zoom, 1))
    regions = _windows(_shared(found, shapes), round(side), _WINDOWS)
    facing = [(region, _facing(other, shapes, found, region, 16)) for region in regions]
    return [(Picture.of(first(region)), theirs) for region, theirs in facing if theirs]


def _errors(normal: Array, free: Array) -> Array:
    errors = np.zeros(COUNT)
    errors[free] = np.sqrt(np.diag(np.linalg.inv(normal[np.ix_(free, free)])))
    return errors


def _believed(
    total: Array, normal: Array, free: Array, optional: list[list[int]], errors: Array | float, least: Array
) -> Array:
    """Drop the least clear group, and let the others make up for it, until all that remain are clear."""
    total, optional = total.copy(), list(optional)
    while optional:
        clear = np.abs(total) / np.maximum(np.maximum(errors * _errors(normal, free), least), 1e-30)
        weakest = min(optional, key=lambda group: clear[group].max())
        if clear[weakest].max() > 1:
            break
        optional.remove(weakest)
        free = np.setdiff1d(free, weakest)
        total[free] += np.linalg.solve(normal[free][:, free], normal[free][:, weakest] @ total[weakest])
        total[weakest] = 0
    return total


def _corrected(start: Alignment, total: Array, shape: Shape) -> Alignment:
    found = replace(start, scale=start.scale * math.exp(total[SCALE[0]]), sky=float(total[SKY[0]]))
    if not total[: SCALE[0]].any():
        return found
    # A true turn, which shortens nothing however large it is.
    radius, geometry = max(shape[-2:]) / 2, total[: SCALE[0]].copy()
    angle = geometry[TURN[0]] / radius
    geometry[TURN[0]] = radius * math.sin(angle)
    geometry[STRETCH[0]] += radius * (math.cos(angle) - 1)

    def moved(places: Array) -> Array:
        return start.at(places + np.tensordot(geometry, difference.moves(places, shape), 1).T)

    return replace(found, mapping=fit_mapping(moved, shape))
