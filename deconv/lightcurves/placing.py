"""Where a frame lies against the scene."""

import math
from contextlib import suppress
from functools import partial

import numpy as np
import scipy

from deconv.arrays import Array, Region, Shape
from deconv.errors import InputError
from deconv.filters import box_mean
from deconv.lightcurves.quality import ELSEWHERE
from deconv.lightcurves.scene import Scene
from deconv.lightcurves.trends import fit_trend
from deconv.points.births import maxima
from deconv.points.detection import DetectionImage
from deconv.points.neighbours import nearest
from deconv.points.sources import places_of
from deconv.psf.detail import core_width
from deconv.restore.frames.alignment import Alignment, fit_mapping
from deconv.restore.frames.weighted import WeightedFrame
from deconv.restore.joint.registration import register

_PAIRED, _CHECKED = (20, 50), (80, 120)
"""How many of the frame's peaks and of the scene's points make pairs, and how many test each match."""
_PEAK = 5.0
"""Sigmas."""
_STANDS_OUT = 2.0
"""In the unit of the scene, which is about the noise of a frame."""
_ENOUGH = 14
"""Stars in each, from which the pixels would find no match that their pattern misses."""
_BY_CHANCE = 1e-3
"""The probability of as good a match between two fields that have nothing in common."""
_MOST_TRIED = 8000
_JITTER = 0.005
"""In widths of the PSF: how far the air and the pixels move even the brightest star."""


def place_roughly(
    frame: WeightedFrame, image: DetectionImage, scene: Scene, given: Array | None
) -> Alignment:
    """To a part of a pixel, from any mapping that is `given`. Raises InputError if it shows another field.

    The pattern of the brightest stars is far quicker than the pixels, which serve where there are few stars.
    """
    brightest = places_of(scene.points[np.argsort(-scene.points["flux"], kind="stable")[: _CHECKED[1]]])
    peaks = _peaks(image)
    mirror = Alignment(np.eye(2, 10, 1) * [[1], [-1]])
    for start in [Alignment(given)] * (given is not None) + [Alignment(), mirror]:
        if (turn := _by_stars(start.at(brightest), peaks, image)) is not None:
            return Alignment(fit_mapping(partial(_turned, start, *turn), scene.shape))
    if min(len(peaks), len(brightest)) < _ENOUGH and (found := _by_pixels(frame, image, scene, given, peaks)):
        return found
    raise InputError(f"{ELSEWHERE}: no shift, turn or mirror lays it on the scene")


def _by_pixels(
    frame: WeightedFrame, image: DetectionImage, scene: Scene, given: Array | None, peaks: Array
) -> Alignment | None:
    light = scene.seen_through(scene.psf, image.fft)

    def ours(region: Region) -> WeightedFrame:
        seen, corner = scene.is_seen[region], tuple(span.start for span in region)
        signal = light[region] * seen
        return WeightedFrame(signal, 1.0, 0.0, "gaussian", seen, seen, None, scene.psf, corner, scene.shape)

    with suppress(InputError):
        found = Alignment(
            register(ours, frame.cut, (scene.shape, frame.signal.shape), given, True, False).mapping
        )
        if _is_borne_out(
            found.inverse(scene.shape).at(peaks[: min(max(len(scene.points), 1), _PAIRED[0])]), light, scene
        ):
            return found
    return None


def _is_borne_out(peaks: Array, light: Array, scene: Scene) -> bool:
    """Whether the scene's `light` stands out at most of a frame's brightest peaks, in the scene's pixels.
    Some shift lays one or two stars of any field on those of another.
    """
    pixels = np.round(peaks).astype(int)
    pixels = pixels[np.all((pixels >= 0) & (pixels < scene.shape), axis=1)]
    side = 2 * round(1.5 * core_width(scene.psf.mean)) + 1
    shared = np.count_nonzero((light - box_mean(light, side))[tuple(pixels.T)] > _STANDS_OUT)
    return bool(shared >= max(len(pixels) / 2, min(len(peaks) / 2, 4)))


def follow_stars(
    start: Alignment, shape: Shape, places: Array, found: Array, variances: Array, width: float
) -> Alignment:
    """`start` with the simplest correction that puts (n, 2) places of a scene where they were `found`: a
    shift, a turn and a zoom, a shear, or a distortion.
    """

    def terms(at: Array) -> Array:
        z = _complex(at - np.array(shape) / 2) / max(shape)
        return np.column_stack([z ** (n - k) * z.conj() ** k for n in range(4) for k in range(n + 1)])

    moves = _complex(found - start.at(places))
    trend = fit_trend(terms(places), moves, 2 * (variances + (_JITTER * width) ** 2), (1, 2, 3, 6, 10))
    return Alignment(fit_mapping(lambda at: start.at(at) + _real(trend.at(terms(at))), shape))


def _turned(start: Alignment, turn: complex, shift: complex, places: Array) -> Array:
    return _real(turn * _complex(start.at(places)) + shift)


def _complex(places: Array) -> Array:
    return np.asarray(places[:, 1] + 1j * places[:, 0])


def _real(places: Array) -> Array:
    return np.column_stack([places.imag, places.real])


def _peaks(image: DetectionImage) -> Array:
    """The brightest first."""
    signal = (
        image.signal if image.clipped is None else np.where(image.clipped, image.signal.max(), image.signal)
    )
    heights = image.filtered(signal)
    pixels, offsets = maxima(heights, np.full_like(heights, _PEAK * math.sqrt(image.sky_variance)))
    return np.asarray((pixels + offsets)[np.argsort(-heights[tuple(pixels.T)], kind="stable")[: _CHECKED[0]]])


def _by_stars(points: Array, peaks: Array, image: DetectionImage) -> tuple[complex, complex] | None:
    """The turn and the shift that lay most points on peaks, among those that lay one pair on another of the
    same length. None if chance could do as well.
    """
    shape, reach = image.signal.shape, max(0.5 * image.width, 1.5)
    ours, theirs = _complex(points), _complex(peaks)
    a, b = np.nonzero(~np.eye(min(len(ours), _PAIRED[1]), dtype=bool))
    # Pairs of the brightest come first.
    p, q = np.tril_indices(min(len(theirs), _PAIRED[0]), -1)
    lengths, wanted = np.abs(ours[a] - ours[b]), np.abs(theirs[p] - theirs[q])[:, None]
    j, i = np.nonzero((np.abs(lengths - wanted) < 0.6 * reach + 0.002 * wanted) & (wanted > 4 * reach))
    if not i.size:
        return None
    j, i = j[:_MOST_TRIED], i[:_MOST_TRIED]
    turns = (theirs[p[j]] - theirs[q[j]]) / (ours[a[i]] - ours[b[i]])
    shifts = theirs[p[j]] - turns * ours[a[i]]
    is_peak = np.zeros((shape[0] + 2, shape[1] + 2), bool)
    disc = np.argwhere(np.ones((2 * math.ceil(reach) + 1,) * 2)) - math.ceil(reach)
    pixels = np.round(peaks[:, None] + disc[np.hypot(*disc.T) <= reach]).astype(int).reshape(-1, 2)
    is_peak[tuple((np.clip(pixels, 0, np.array(shape) - 1) + 1).T)] = True
    laid = turns[:, None].astype(np.complex64) * ours.astype(np.complex64) + shifts[:, None].astype(
        np.complex64
    )
    rows, columns = (
        np.clip(part + 1.5, 0, n + 1).astype(int)
        for part, n in zip((laid.imag, laid.real), shape, strict=True)
    )
    counts = is_peak[rows, columns].sum(axis=1)
    best = int(np.argmax(counts))
    # Stars gather, so chance is what the other matches do, if that is more than the area gives.
    expected = max(
        len(ours) * is_peak.mean(),
        float(counts[counts < (counts[best] + 2) / 2].mean()) - 2
        if counts.min() < (counts[best] + 2) / 2
        else 0.0,
    )
    if counts[best] < 4 or len(counts) * scipy.special.pdtrc(counts[best] - 3, 2 * expected) > _BY_CHANCE:
        return None
    near = nearest(_real(turns[best] * ours + shifts[best]), peaks, 1, reach + 1)[:, 0]
    design = np.column_stack([np.ones(len(ours)), ours])[near < len(peaks)]
    shift, turn = fit_trend(design, theirs[near[near < len(peaks)]], np.full(len(design), 0.1), (2,)).amounts
    return complex(turn), complex(shift)
