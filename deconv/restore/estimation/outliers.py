"""Pixels that the blur cannot explain: hot and cold ones, traps, and cosmic rays."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask, Shape
from deconv.psf.detail import centred
from deconv.restore.estimation.noise import NoiseLaw
from deconv.restore.estimation.patch import Patch
from deconv.restore.estimation.robust import quantiles
from deconv.restore.estimation.sharpness import REACH, core_shoulder, groove_depth

_SIGMAS = 5.0
_FRINGE_SIGMAS = 3.0
_SAFETY = 0.55
"""The allowed ratio of shoulder to peak is raised to a power and cut by this, so that stars are safe even
from a PSF that is given twice too wide."""
_UNDERSAMPLED = 0.2
"""A shoulder below this depends too much on where in its pixel a star falls to tell it from a defect."""
_OFFSETS = [(k * dy, k * dx) for k in (1, 2) for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1))]
_RING = [(dy, dx) for dy, dx in itertools.product((-3, 0, 3), repeat=2) if dy or dx]
_TOUCHING, _NEAR, _FAR = (
    list(itertools.product(span, span)) for span in (range(-1, 2), range(-2, 3), range(-4, 5, 2))
)
_FAINTEST = 3e-3
"""Of its peak. What is fainter in a PSF may be its own noise."""
_LONGEST_TRACK = 40
_IN_CACHE = 1 << 17


@dataclass(frozen=True)
class _Pixels:
    """A patch with a margin of NaN along y and x, whose pixels go by their flat index."""

    values: Array
    variance_map: Array | None
    law: NoiseLaw

    def steps(self, offsets: list[tuple[int, int]]) -> Array:
        return np.array([dy * self.values.shape[-1] + dx for dy, dx in offsets])

    def around(self, places: Array, offsets: list[tuple[int, int]]) -> Array:
        """A row for each offset."""
        return np.asarray(self.values.take(places + self.steps(offsets)[:, None]))

    def sigma(self, places: Array, level: Array) -> Array:
        known = None if self.variance_map is None else self.variance_map.take(places)
        return np.asarray(np.sqrt(self.law.variance(level, known)))

    def roughness(self, places: Array) -> Array:
        """How far the pixels nearby stand off their neighbours, in a measure that plain noise keeps below its
        sigma. Among crowded stars it is far more, and any shape turns up there by chance.
        """
        nearby = (places + self.steps(_FAR)[:, None]).ravel()
        centre, *sides = self.around(nearby, [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)])
        bends = np.abs(centre - sum(sides) / 4).reshape(len(_FAR), -1)
        return np.asarray(1.3 * np.nan_to_num(quantiles(bends.T, 0.4)[0]))


def find_outliers(patch: Patch, law: NoiseLaw, psf: Array) -> Mask:
    """Peaks, pits and streaks that are sharper than any blurred scene could have them, with their fringes."""
    if law.noiseless:
        return np.zeros(patch.data.shape, bool)
    pixels = _Pixels(
        _with_margin(patch.data), None if patch.variance is None else _with_margin(patch.variance), law
    )
    suspects, shoulders = _suspects(pixels), _least_shoulders(psf)
    limits = _limits(pixels, suspects, psf, shoulders)
    # A test that a star itself would fail, as under a thin trail, shows nothing.
    limits = limits[_spares_stars(psf, shoulders)] if limits.any() else limits
    limits = np.fmax.reduce(limits, initial=0)
    suspects, limits = suspects[limits > 0], limits[limits > 0]
    seeds = suspects[limits > pixels.roughness(suspects)]
    found = _with_fringes(pixels, seeds, min(shoulders[0, 2], shoulders[2, 0]))
    return found[..., REACH:-REACH, REACH:-REACH]


def _with_margin(values: Array) -> Array:
    return np.pad(values, [(0, 0)] * (values.ndim - 2) + [(REACH, REACH)] * 2, constant_values=np.nan)


def _limits(pixels: _Pixels, places: Array, psf: Array, shoulders: dict[Shape, float]) -> Array:
    """A row for each test: the noise that would excuse each pixel, or 0 if it passes."""
    streaks = [_streak_limits(pixels, places, psf, sign, axis) for sign in (1, -1) for axis in (-2, -1)]
    return np.array([_spike_limits(pixels, places, shoulders), *streaks])


def _spares_stars(psf: Array, shoulders: dict[Shape, float]) -> Mask:
    """For each test, whether the PSF passes it: as it is, and half way between pixels."""
    plane = psf.reshape(-1, *psf.shape[-2:])[np.argmax(psf) // math.prod(psf.shape[-2:])]
    star = centred(plane / plane.max(), min(max(plane.shape) // 2 + REACH, _LONGEST_TRACK))
    stars = np.array([star, *((star + np.roll(star, 1, axis)) / 2 for axis in (0, 1))])
    pixels = _Pixels(_with_margin(stars), None, NoiseLaw("gaussian", _FAINTEST**2))
    return np.asarray(~(_limits(pixels, _suspects(pixels), psf, shoulders) > 0).any(axis=1))


def _suspects(pixels: _Pixels) -> Array:
    """The pixels whose fourth difference along y or x is large, against both the noise and the second."""
    flat, law = pixels.values.reshape(-1), pixels.law
    limit = 3.3 * np.sqrt(70 * law.variance(law.pivot, pixels.variance_map))
    limit = np.broadcast_to(
        np.asarray(np.minimum(limit, np.finfo(flat.dtype).max), flat.dtype).reshape(-1), flat.shape
    )
    found = np.zeros(flat.shape, bool)
    for start, step in itertools.product(range(0, flat.size, _IN_CACHE), (1, pixels.values.shape[-1])):
        bend = flat[start : start + _IN_CACHE + 4 * step]
        for _ in range(4):
            bend = bend[step:] - bend[:-step]
        np.abs(bend, bend)
        large = np.flatnonzero(bend > limit[start + 2 * step :][: bend.size])
        middle = large + start + 2 * step
        wide = flat[middle - 2 * step] + flat[middle + 2 * step] - 2 * flat[middle]
        found[middle[bend[large] > 0.8 * np.abs(wide)]] = True
    places = np.flatnonzero(found)
    # Bright parts are noisier than the limit allowed for.
    near = pixels.around(places, [(0, 0), (0, 2), (0, -2), (2, 0), (-2, 0)])
    return np.asarray(places[np.fmax.reduce(np.abs(near - near[0])) > 4 * pixels.sigma(places, near[0])])


def _spike_limits(pixels: _Pixels, places: Array, shoulders: dict[Shape, float]) -> Array:
    """For a peak or pit with shoulders too low in some direction, the noise that would excuse it; else 0."""
    centre, base = pixels.around(places, [(0, 0)])[0], np.fmin.reduce(pixels.around(places, _RING))
    height, sign = np.abs(centre - base), np.sign(centre - base)
    limits = np.zeros(places.shape)
    for dy, dx in _OFFSETS:
        if shoulders[dy, dx] >= _UNDERSAMPLED:
            least = _SAFETY * min(shoulders[dy, dx], 0.9) ** (1 + max(abs(dy), abs(dx)))
            shoulder = pixels.around(places, [(dy, dx), (-dy, -dx)]).mean(axis=0)
            lack = least * height - np.maximum(sign * (shoulder - base), 0)
            limit = lack / (_SIGMAS * np.sqrt(least**2 + 0.5))
            some = np.flatnonzero(limit > limits)
            clear = limit[some] > pixels.sigma(places[some], np.fmax(centre[some], shoulder[some]))
            limits[some[clear]] = limit[some[clear]]
    return limits


def _streak_limits(pixels: _Pixels, places: Array, psf: Array, sign: int, axis: int) -> Array:
    """The same for a pixel in a streak that is thin along an axis: the dark one of a trap (sign 1), or a
    bright track (-1).
    """
    limits, (dy, dx) = np.zeros(places.shape), (1, 0) if axis == -2 else (0, 1)
    centre, *banks = sign * pixels.around(places, [(0, 0), (3 * dy, 3 * dx), (-3 * dy, -3 * dx)])
    bank = np.minimum(*banks)
    some = np.flatnonzero(bank - centre > 2 * pixels.sigma(places, sign * centre))
    # A star may be as thin as a track, if the PSF is given too wide, but it does not go on to both sides.
    for way in (2, -2) if sign < 0 else ():
        ahead = pixels.around(places[some], [(k * dy + way * dx, k * dx + way * dy) for k in range(-2, 3)])
        some = some[np.fmax.reduce(ahead) + bank[some] > 0.5 * (bank - centre)[some]]
    profiles = sign * pixels.around(places[some], [(k * dy, k * dx) for k in range(-REACH, REACH + 1)])
    depth = groove_depth(profiles, core_shoulder(psf, axis), 0.4 if sign > 0 else 0.2)
    limit = depth / (1.25 * _SIGMAS)
    limits[some] = limit * (limit > pixels.sigma(places[some], sign * profiles[REACH] + depth * (sign > 0)))
    return limits


def _with_fringes(pixels: _Pixels, seeds: Array, shoulder: float) -> Mask:
    """The seeds, and all that is joined to them by pixels that stand off their surroundings.

    A star under a defect lifts those surroundings by at least the PSF's `shoulder` two pixels out, and so
    is not taken along.
    """
    found = np.zeros(pixels.values.shape, bool)
    lift = 2 / max(shoulder, 0.1) ** 1.5
    for _ in range(_LONGEST_TRACK):
        found.put(seeds, True)
        pixels.values.put(seeds, np.nan)
        places = np.unique(seeds + pixels.steps(_TOUCHING)[:, None])
        places = places[~np.isnan(pixels.values.take(places))]
        if not places.size:
            break
        low, level, high = quantiles(pixels.around(places, _NEAR).T, 0.25, 0.5, 0.75)
        (base,) = quantiles(pixels.around(places, _FAR).T, 0.25)
        sigma, excess = pixels.sigma(places, level), pixels.values.take(places) - level
        least = _FRINGE_SIGMAS * np.maximum(sigma, pixels.roughness(places))
        bright = excess > least + lift * np.maximum(level - base - 2 * sigma, 0)
        dark = -excess > least + np.maximum(high - low - 2 * sigma, 0)
        seeds = places[bright | dark]
    return found


def _least_shoulders(psf: Array) -> dict[Shape, float]:
    """By offset, the lowest ratio of shoulders to centre where the PSF is clear of its noise."""
    padded = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(2, 2)] * 2)
    clear = np.flatnonzero(padded >= min(max(5e-3 * psf.max(), 10 * np.median(psf[..., 0, :])), psf.max()))
    steps = {offset: offset[0] * padded.shape[-1] + offset[1] for offset in _OFFSETS}
    return {
        offset: float(((padded.take(clear + s) + padded.take(clear - s)) / (2 * padded.take(clear))).min())
        for offset, s in steps.items()
    }
