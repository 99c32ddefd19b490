"""Saturated stars whose cores a pipeline has filled in, often far below the level at which they clipped.

Such a core is ragged, striped, or flat along its rows, as nothing is that came through the PSF with its
noise. Round it lies the round, steep halo of a bright star.
"""

import math

import numpy as np

from deconv.arrays import Array, Mask
from deconv.filters import box_max, box_mean, box_min, median
from deconv.psf.detail import centred, core_width
from deconv.psf.peaks import joined
from deconv.restore.estimation.filters import FOURTH, separable
from deconv.restore.estimation.masks import all_of, grown

_BRIGHT, _OF_PEAK = 100.0, 0.03
"""The least height of such a core: in sigmas of the sky, and as a share of the frame's highest pixel."""
_RAGGED, _LEEWAY = 0.05, 3.0
"""A fourth difference is too large for the PSF above this share of the pixels round it, and so many times
what a star gives."""
_FLAT_RUN, _FLAT_ROWS = 4, 3
"""Pixels that are level along each of so many rows, which noise does not give by chance."""
_MOST = 400
_CENTRED = 0.03
"""A move, in widths of the PSF, after which a source is not measured again."""
_RAYS = np.exp(2j * math.pi * (np.arange(16) + 0.5) / 16)
_REACHES = np.concatenate([[0], np.geomspace(0.15, 24, 60)])
"""In widths of the PSF."""
_LEVELS = np.array([0.85, 0.6, 0.3, 0.1])
"""Shares of the top, whose contours are measured."""
_STEEP = (1.08, 2.0)
"""The radius of the last contour over that of the third. A planet has less, and a galaxy more."""
_ROUND = 0.25
"""How much the rays may usually differ in the radius of the third, as a share."""
_PEAKED, _DISC, _HALO = 6.0, (1.2, 3.6), 1.2
"""A core that was filled in smoothly: the most by which its middle outshines the lowest pixel within a width,
the range of the radius of its third contour in widths, and the least of the fourth over that."""
_STRIPED, _STRIPES, _ROUND_STRIPES = 2.2, 0.3, 0.06
"""Each row is filled in by itself, so such a core is this many times as rough across them as along them, and
its roughness is this share of its height. So is a row of stars, but it is less round: by more than the last
share for each time."""
_HABIT, _SOLID = 3, 0.18
"""So many cores show that the pipeline fills them in. A round, rough disc is then one too, unless it has gaps
below this share of its height, as a knot of stars does."""


def interpolated_cores(
    signal: Array, good: Mask, sigma: float, slope: float, peak: float, psf: Array
) -> Mask | None:
    """Their pixels, if there are any, in a plane less its sky. A pixel's variance is sigma^2 + slope x
    its value, and the frame's highest pixel is `peak`.
    """
    width, bright = core_width(psf), max(_BRIGHT * sigma, _OF_PEAK * peak)
    is_bright = signal > bright
    if min(signal.shape) < max(4 * width, 16) or not is_bright.any():
        return None
    signal = np.ascontiguousarray(signal, np.float32)
    marks = _ragged(signal, good, np.argwhere(is_bright), psf, sigma, slope) | _flat_rows(
        signal, is_bright, sigma, 3.0
    )
    marked = _highest(signal * marks, width)
    centres = np.vstack([marked, _discs(signal, signal > bright / 2, width)])
    if not centres.size:
        return None
    radii, rays, top, base = (np.zeros((len(centres), *more)) for more in ((4,), (_RAYS.size,), (), ()))
    moving = np.arange(len(centres))
    for _ in range(4):
        found = _contours(_sampled(signal, centres[moving], width * _REACHES), width)
        radii[moving], rays[moving], top[moving], base[moving] = found
        # Opposite rays of a round source cross a contour equally far out.
        shift = np.mean(np.clip(rays - radii[:, 2:3], -radii[:, 2:3], radii[:, 2:3]) * _RAYS, axis=1)
        centres[moving] += 1.5 * np.column_stack([shift.imag, shift.real])[moving]
        if not (moving := moving[np.abs(shift[moving]) > _CENTRED * width]).size:
            break
    _, second, third, fourth = radii.T
    height, unround = top - base, median(np.abs(rays - third[:, None])) / np.maximum(third, 1e-3)
    is_star = (height > bright) & (third > 0.8 * width) & (top > 1.5 * base)
    is_star &= (fourth > _STEEP[0] * third) & (fourth < _STEEP[1] * third) & (unround < _ROUND)
    # At an edge, the mirrored rays would make any blend round.
    is_inland = np.minimum(centres, np.array(signal.shape) - 1 - centres).min(axis=1) > third
    is_star[len(marked) :] &= (is_inland & (third < _DISC[1] * width))[len(marked) :]
    is_wide, own = (
        (third > _DISC[0] * width) & (fourth > _HALO * third),
        np.array([np.linalg.norm(np.diff(psf, 4, axis)) + 1e-30 for axis in (0, 1)]),
    )
    spoilt, alike = np.zeros((2, *signal.shape), bool)
    proven = set()
    for k in np.flatnonzero(is_star).tolist():
        centre, radius = centres[k], min(third[k], second[k] + width)
        rows, columns = box = tuple(
            slice(max(int(c - radius) - 1, 0), max(int(c + radius) + 3, 0)) for c in centre
        )
        y, x = np.ogrid[rows, columns]
        inside = (np.hypot(y - centre[0], x - centre[1]) < radius)[tuple(map(slice, spoilt[box].shape))]
        is_filled = top[k] > 2 * base[k] and marks[box][inside].any()
        if is_wide[k] and not is_filled and good[box][inside].all():
            rough = _roughness(signal[box], inside)
            ratio = (rough / own).max() / (rough / own).min()
            least = max(_STRIPES * height[k], 20 * math.sqrt(sigma**2 + slope * top[k]))
            is_filled = rough.max() > least and ratio > max(_STRIPED, unround[k] / _ROUND_STRIPES)
            is_solid = np.quantile(signal[box][inside] - base[k], 0.1) > _SOLID * height[k]
            alike[box] |= inside & (is_solid and unround[k] < _ROUND / 1.6 and rough.max() > least / 2)
        if is_filled:
            spoilt[box] |= inside
            proven.add(tuple(centre // (4 * width)))
    if len(proven) >= _HABIT:
        spoilt |= alike
    if not spoilt.any():
        return None
    # A bleed that was filled in goes on from the core as rows with no noise.
    bleeds = grown(_flat_rows(signal, good, sigma, 0.0), _FLAT_RUN)
    return joined(bleeds, spoilt)


def _highest(heights: Array, width: float) -> Array:
    """The (n, 2) pixels that are above 0 and all near them."""
    if not heights.any():
        return np.zeros((0, 2))
    found: Array = np.argwhere((heights > 0) & (heights == box_max(heights, 2 * round(width) + 1)))
    return np.asarray(found[np.argsort(-heights[tuple(found.T)], kind="stable")[:_MOST]], float)


def _discs(signal: Array, is_bright: Mask, width: float) -> Array:
    """The (n, 2) middles of sources that are bright over more than twice the PSF's width."""
    side = 2 * round(width) + 1
    if min(signal.shape) < side or not all_of(all_of(is_bright, 0, side), 1, side).any():
        return np.zeros((0, 2))
    lowest = box_min(signal * is_bright, side)
    # An unsaturated star is far higher in its middle.
    return _highest(box_mean(lowest * (box_mean(signal, 3) < _PEAKED * lowest), 3), width)


def _roughness(plane: Array, inside: Mask) -> Array:
    """The usual size of its fourth differences at some pixels: along y, and along x."""
    sizes = []
    for axis in (0, 1):
        used = np.moveaxis(inside, axis, 0)[2:-2]
        differences = np.diff(np.moveaxis(plane, axis, 0), 4, axis=0)
        sizes.append(float(median(np.abs(differences[used]))) if used.any() else 0.0)
    return np.asarray(np.array(sizes) + 1e-30)


def _ragged(signal: Array, good: Mask, pixels: Array, psf: Array, sigma: float, slope: float) -> Mask:
    """Those of (n, 2) pixels that are much rougher than a star, though their neighbours are bright too."""
    pixels = pixels[np.all((pixels >= 2) & (pixels < np.array(signal.shape) - 2), axis=1)]
    offsets = np.add.outer(np.arange(-2, 3) * signal.shape[1], np.arange(-2, 3)).ravel()
    at, marks = (
        (pixels @ (signal.shape[1], 1))[:: 1 + len(pixels) // 50_000, None] + offsets,
        np.zeros(signal.shape, bool),
    )
    squares, leak = signal.take(at), np.abs(separable(centred(psf, 6), FOURTH)).max() / psf.max()
    rough, highest = np.abs(squares @ np.outer(FOURTH, FOURTH).ravel()), squares.max(axis=1, initial=0)
    is_ragged = (
        rough > max(_RAGGED, _LEEWAY * leak) * highest + 6 * np.sqrt(sigma**2 + slope * highest)
    ) & good.take(at).all(axis=1)
    marks.flat[at[is_ragged & (median(squares) > 0.06 * squares[:, 12]), 12]] = True
    return marks


def _flat_rows(signal: Array, is_bright: Mask, sigma: float, step: float) -> Mask:
    """Runs that have no noise, beside rows that differ from them by so many sigmas."""
    marks = np.zeros(signal.shape, bool)
    for lines, bright, found in ((signal, is_bright, marks), (signal.T, is_bright.T, marks.T)):
        is_level = bright[1:, 1:] & (np.abs(lines[1:, 1:] - lines[1:, :-1]) < 0.2 * sigma)
        if np.count_nonzero(is_level) >= _FLAT_RUN - 1:
            runs = all_of(all_of(is_level, 1, _FLAT_RUN - 1), 0, _FLAT_ROWS)
            ny, nx = runs.shape
            found[1 : ny + 1, 1 : nx + 1] |= runs & (
                np.abs(lines[1 : ny + 1, 1 : nx + 1] - lines[2 : ny + 2, 1 : nx + 1]) > step * sigma
            )
    return marks


def _sampled(image: Array, centres: Array, radii: Array) -> Array:
    """(centre, radius, ray), linear between pixels. Past an edge a ray goes on as the image's mirror."""
    offsets, ends = radii[:, None] * _RAYS, np.array(image.shape) - 1.001
    y, x = (
        np.clip(end - np.abs(end - np.abs(centres[:, axis, None, None] + part)), 0, end).astype(np.float32)
        for axis, (part, end) in enumerate(zip((offsets.imag, offsets.real), ends, strict=True))
    )
    rows, columns = np.floor(y), np.floor(x)
    at, down, across = rows.astype(int) * image.shape[1] + columns.astype(int), y - rows, x - columns
    upper, lower = (
        image.take(k) * (1 - across) + image.take(k + 1) * across for k in (at, at + image.shape[1])
    )
    return np.asarray(upper + down * (lower - upper))


def _contours(rays: Array, width: float) -> tuple[Array, Array, Array, Array]:
    """For each source: the radii of its median profile at `_LEVELS`, the radius of the third along each ray,
    its top and its base. A crater counts as full, and a ragged pixel or two as nothing.
    """
    profiles, reaches = median(rays), width * _REACHES
    top, base = profiles[:, reaches > 0.3 * width].max(axis=1), profiles[:, reaches < 8 * width].min(axis=1)
    start = np.argmax(profiles >= 0.9 * top[:, None] + 0.1 * base[:, None], axis=1)
    for _ in range(2):
        shares = (profiles - base[:, None]) / np.maximum(top - base, 1e-30)[:, None]
        radii = np.column_stack([_crossing(shares, level, start, reaches) for level in _LEVELS])
        base = np.where(reaches < 4 * radii[:, 1:2] + width, profiles, np.inf)[:, ::-1]
        base = np.minimum(np.where(reaches[::-1] > radii[:, 1:2], base, np.inf).min(axis=1), top)
    shares = (rays - base[:, None, None]) / np.maximum(top - base, 1e-30)[:, None, None]
    start = np.maximum(np.searchsorted(reaches, 0.7 * radii[:, 0]), start)
    each = _crossing(
        shares.swapaxes(1, 2).reshape(-1, reaches.size), _LEVELS[2], start.repeat(_RAYS.size), reaches
    )
    return radii, each.reshape(-1, _RAYS.size), top, base


def _crossing(shares: Array, level: float, start: Array, reaches: Array) -> Array:
    """Where each row first falls below a level, after its `start`; the last reach if it never does."""
    is_below = (shares < level) & (np.arange(reaches.size) > start[:, None])
    is_below[:, -1] = True
    after = np.argmax(is_below, axis=1)
    high, low = (shares[np.arange(len(shares)), after - back] for back in (1, 0))
    part = np.clip((high - level) / np.maximum(high - low, 1e-9), 0, 1)
    return np.asarray(reaches[after - 1] + part * (reaches[after] - reaches[after - 1]))
