"""Where each of several frames lies against the first, and how its flux scale and sky compare."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from deconv.arrays import Array, Region, Shape, extent, whole
from deconv.errors import InputError
from deconv.psf.detail import centred, core_width
from deconv.restore.frame import Frame

_POWERS = [(i, n - i) for n in range(4) for i in range(n, -1, -1)]
"""Of y and x in a mapping: 1, y, x, and on to the cubes."""
_WINDOW = 320
_CLEAR = 8.0
"""Standard deviations by which a peak of correlation must stand out."""
_ERRORS = 4.0
"""Standard errors from which a correction is believed."""
_LEAST = np.array([0.02, 0.02, 0.05, 0.05, 0.05, 0.05, 0.003, 0.0])
"""Corrections too small to matter: the shift and the linear terms at the field's edge, in pixels; the scale; the sky."""


@dataclass(frozen=True)
class Alignment:
    """One frame against the first."""

    mapping: Array | None = None
    """(2, 10): y and x on this frame as cubics of those on the first; None if they are the same."""
    scale: float = 1.0
    """This frame's values over the first one's, for one surface brightness."""
    sky: float = 0.0
    """What is left of its sky after the survey's, in the first frame's noise."""

    def over(self, region: Region, shape: Shape) -> tuple[Region, Array | None] | None:
        """The part of a frame of this shape that shows a region of the first, and the linear map between the
        two. None if there is no such part.
        """
        if self.mapping is None:
            return region, None
        here = _lattice(region)
        there = _terms(here) @ self.mapping.T
        low, high = (
            np.maximum(np.floor(there.min(axis=0)), 0),
            np.minimum(np.ceil(there.max(axis=0)) + 1, shape[-2:]),
        )
        if np.any(high - low < 4):
            return None
        matrix = np.linalg.lstsq(np.c_[here - here[0], np.ones(len(here))], there - low, rcond=None)[0].T
        return (*region[:-2], *(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))), matrix

    def describe(self, shape: Shape) -> dict[str, float]:
        """For the summary: at the middle of the first frame."""
        middle = (np.array(shape[-2:]) - 1) / 2
        at, down, right = _terms(middle + np.array([[0, 0], [1, 0], [0, 1]])) @ _known(self.mapping).T
        area = abs(float(np.linalg.det([down - at, right - at])))
        return {
            "dy": at[0] - middle[0],
            "dx": at[1] - middle[1],
            "rotation": math.degrees(math.atan2(*(right - at))),
            "pixel_scale": area**-0.5,
            "flux_scale": self.scale * area,
        }


def fit_mapping(transform: Callable[[Array], Array], shape: Shape) -> Array:
    """The mapping closest to a function from (n, 2) pixels of a frame of this shape to those of another."""
    here = _lattice(whole(shape), 9)
    there, terms = transform(here), _terms(here)
    if not np.isfinite(there).all():
        raise InputError("by their WCS the frames do not overlap; check them, or set joint.align: pixels")
    sizes = np.maximum(np.abs(terms).max(axis=0), 1)
    return np.asarray(np.linalg.lstsq(terms / sizes, there, rcond=None)[0].T / sizes)


def inside(frame: Frame, first: Shape) -> Frame:
    """The frame without the pixels that show nothing of the first frame's region, which has this shape."""
    if frame.matrix is None:
        return frame
    back = np.linalg.inv(np.vstack([frame.matrix, [0, 0, 1]]))
    rows, columns = np.ogrid[: frame.signal.shape[-2], : frame.signal.shape[-1]]
    gaps = [
        np.abs(m[0] * rows + m[1] * columns + m[2] - (n - 1) / 2) - n / 2
        for m, n in zip(back, first[-2:], strict=False)
    ]
    outside = np.maximum(*gaps) > 0.5
    return replace(
        frame.without(outside), bounded=None if frame.bounded is None else frame.bounded & ~outside
    )


def resampled(values: Array, matrix: Array | None, shape: Shape, order: int = 1) -> Array:
    """A plane of a frame on the pixels that `matrix` maps from; 0 where it has none. Never used on what is fitted."""
    if matrix is None:
        return values
    planes = [
        ndimage.affine_transform(plane, matrix, output_shape=shape[-2:], order=order, mode="grid-constant")
        for plane in values.reshape(-1, *values.shape[-2:]).astype(np.float32)
    ]
    return np.reshape(planes, (*values.shape[:-2], *shape[-2:]))


def align(
    first: Callable[[Region], Frame],
    other: Callable[[Region], Frame],
    shapes: Sequence[Shape],
    given: Array | None,
    move: bool,
) -> Alignment:
    """Each function prepares a region of its frame. Starts from a mapping, if one is given, and changes it if it may `move`."""
    found = Alignment(given if given is not None or shapes[0] == shapes[1] else _known(None))
    if move:
        found = _roughly(first, other, shapes, found)
    windows = [(first(region), region) for region in _windows(found, shapes)]
    for turn in range(12):
        pairs = [(ours, *placed) for ours, region in windows if (placed := found.over(region, shapes[1]))]
        equations = [
            _equations(ours, other(region), matrix, found, shapes[0], turn) for ours, region, matrix in pairs
        ]
        step = _believed(np.sum(equations, axis=0), move)
        if not step[:7].any() and turn:
            break
        found = _corrected(found, step, shapes[0])
        if turn and np.all(np.abs(step[:7]) < _LEAST[:7]):
            break
    if not 0 < found.scale < math.inf or not _windows(found, shapes):
        raise InputError("the frames do not show one scene; check them, or set joint.align: none")
    unmoved = (
        np.abs(_terms(_lattice(whole(shapes[0]))) @ (_known(found.mapping) - _known(None)).T).max() < 0.02
    )
    return replace(found, mapping=None) if unmoved and shapes[0] == shapes[1] else found


def _known(mapping: Array | None) -> Array:
    return np.eye(2, len(_POWERS), 1) if mapping is None else mapping


def _lattice(region: Region, count: int = 3) -> Array:
    axes = (np.linspace(s.start, max(s.stop - 1, s.start + 1), count) for s in region[-2:])
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def _terms(places: Array) -> Array:
    return np.column_stack([places[:, 0] ** i * places[:, 1] ** j for i, j in _POWERS])


def _windows(found: Alignment, shapes: Sequence[Shape], side: int = _WINDOW, most: int = 3) -> list[Region]:
    """Regions of the first frame, spread over what the other shows of it."""
    places = _lattice(whole(shapes[0]), 33)
    there = _terms(places) @ _known(found.mapping).T
    shared = places[np.all((there >= 0) & (there <= np.array(shapes[1][-2:]) - 1), axis=1)]
    if len(shared) < 9 or np.ptp(shared, axis=0).min() < 4:
        raise InputError("the frames do not overlap; check their WCS, or set joint.align: pixels")
    spans = []
    for low, high in zip(shared.min(axis=0).astype(int), shared.max(axis=0).astype(int) + 1, strict=True):
        length = min(side, high - low)
        starts = np.linspace(low, high - length, min(most, max(round((high - low) / side), 1)) + 2)
        spans.append(
            [
                slice(int(s), int(s) + length)
                for s in (
                    starts[1:-1] if len(starts) == 3 else np.linspace(low, high - length, len(starts) - 2)
                )
            ]
        )
    return [(*whole(shapes[0][:-2]), rows, columns) for rows in spans[0] for columns in spans[1]]


def _plane(frame: Frame) -> tuple[Array, Array]:
    """A volume is summed along its depth."""
    planes = (-1, *frame.signal.shape[-2:])
    return frame.signal.reshape(planes).mean(axis=0, dtype=np.float32), frame.good.reshape(planes).mean(
        axis=0
    ) > 0.8


def _psf(frame: Frame) -> Array:
    psf = frame.psf.mean.reshape(-1, *frame.psf.shape[-2:]).sum(axis=0)
    return centred(psf, min(max(psf.shape) // 2, 40))


def _roughly(
    first: Callable[[Region], Frame],
    other: Callable[[Region], Frame],
    shapes: Sequence[Shape],
    found: Alignment,
) -> Alignment:
    """To a pixel, by the correlation of the two frames' compact features."""
    [region] = _windows(found, shapes, 1024, 1)
    placed = found.over(region, shapes[1])
    assert placed is not None
    ours, theirs, size = first(region), other(placed[0]), extent(region)[-2:]
    width, spectra = max(core_width(_psf(frame)) for frame in (ours, theirs)), []
    padded = [fft.next_fast_len(2 * n, real=True) for n in size]
    for frame, matrix in ((ours, None), (theirs, placed[1])):
        signal, good = (resampled(plane.astype(np.float32), matrix, size) for plane in _plane(frame))
        near, far = (
            ndimage.gaussian_filter(signal, s) / np.maximum(ndimage.gaussian_filter(good, s), 0.05)
            for s in (width / 3, 1.5 * width)
        )
        features = (near - far) * good
        # Compressed, so that many sources vote and not the brightest alone.
        spectra.append(
            fft.rfft2(np.arcsinh(features / (4 * np.median(np.abs(features[good > 0.5])) or 1)), padded)
        )
    match = fft.irfft2(spectra[1] * spectra[0].conj(), padded)
    peak = np.array(np.unravel_index(np.argmax(match), padded))
    shift, scatter = (peak + size) % padded - size, float(np.sqrt(np.mean(match**2))) * 2
    if match.max() < _CLEAR * scatter / 2 or match[0, 0] > 0.8 * match.max():
        return found
    return _corrected(found, np.array([*shift, 0, 0, 0, 0, 0, 0]), shapes[0])


def _equations(
    ours: Frame, theirs: Frame, matrix: Array | None, found: Alignment, shape: Shape, turn: int
) -> Array:
    """The normal equations of a correction, from the two frames brought to one PSF, with their right side, the
    sum of squares and the number of pixels in further columns.
    """
    size, width = ours.signal.shape[-2:], max(core_width(_psf(frame)) for frame in (ours, theirs))
    (a, a_good), (b, b_good) = _plane(ours), _plane(theirs)
    a, b = (
        np.where(good, v, ndimage.median_filter(v, 3)) if not good.all() else v
        for v, good in ((a, a_good), (b, b_good))
    )
    good = a_good & (resampled(b_good.astype(np.float32), matrix, size) > 0.99)
    b, other_psf = resampled(b, matrix, size, 3) / found.scale - found.sky, _psf(theirs)
    if matrix is not None:
        middle = np.full(2, len(other_psf) // 2)
        other_psf = resampled(
            other_psf, np.c_[matrix[:, :2], middle - matrix[:, :2] @ middle], other_psf.shape, 3
        )
    # The first turns look through a wider blur, to catch a frame that is turned by a few pixels at its edge.
    blur = width / 2 * (3, 2, 1)[min(turn, 2)]
    a, b = (_blurred(v, good, psf / psf.sum(), blur) for v, psf in ((a, other_psf), (b, _psf(ours))))
    cover = ndimage.gaussian_filter(good.astype(np.float32), math.hypot(blur, width / 2), mode="constant")
    mean, step = (a + b) / 2, max(1, round(width / 2))
    y, x = (
        (np.arange(s) + c - (n - 1) / 2) / (max(shape[-2:]) / 2)
        for s, c, n in zip(size, ours.corner[-2:], shape[-2:], strict=True)
    )
    by_y, by_x = np.gradient(mean) if min(size) > 1 else (0 * mean, 0 * mean)
    rows = [
        by_y,
        by_x,
        by_y * y[:, None],
        by_y * x,
        by_x * y[:, None],
        by_x * x,
        -mean,
        -np.ones_like(mean),
        a - b,
    ]
    used = np.zeros(size, bool)
    used[::step, ::step] = cover[::step, ::step] > 0.97
    table, level = np.array([row[used] for row in rows], float), np.abs(mean[used] - np.median(mean))
    if table.shape[1] < 16:
        return np.zeros((9, 10))
    noise = 1.48 * np.median(np.abs(table[8] - np.median(table[8]))) or 1e-6
    weight = 1 / np.hypot(noise, 0.02 * level)
    # What differs between the frames, such as a variable star or a cosmic ray, must not steer.
    scaled = np.abs(table[8] - np.median(table[8])) * weight
    bright = level > 10 * noise
    weight /= np.hypot(1, scaled / (3 * max(np.median(scaled[bright]), 1) if bright.any() else 3))
    # Noise alone gives slopes and levels too, which would pull the scale and the shift towards nothing.
    table[:7] *= ndimage.maximum_filter(np.abs(mean - np.median(mean)), 2 * step + 1)[used] > 2 * noise
    table *= weight
    shared = 4 * math.pi * (blur**2 + (width / 2.355) ** 2) / step**2
    return np.c_[table @ table.T, np.full(9, table.shape[1])] / shared


def _blurred(values: Array, good: Array, psf: Array, sigma: float) -> Array:
    psf = ndimage.gaussian_filter(np.pad(psf, math.ceil(3 * sigma)), sigma, mode="constant").astype(
        np.float32
    )
    padded, half = [fft.next_fast_len(n + len(psf), real=True) for n in values.shape], len(psf) // 2
    total, cover = fft.irfft2(
        fft.rfft2(np.stack([values * good, good]).astype(np.float32), padded) * fft.rfft2(psf, padded), padded
    )
    return np.asarray(
        (total / np.maximum(cover, 0.01))[half : half + values.shape[0], half : half + values.shape[1]]
    )


def _believed(equations: Array, move: bool) -> Array:
    """The correction, in those groups of its parameters that the pixels clearly ask for."""
    groups = [[0, 1], [2, 3, 4, 5], [6], [7]] if move else [[6], [7]]
    step = np.zeros(8)
    while groups and equations[8, 9] > 0:
        free = np.concatenate(groups)
        inverse = np.linalg.pinv(equations[np.ix_(free, free)], 1e-12, hermitian=True)
        step, errors = np.zeros((2, 8))
        step[free] = inverse @ equations[free, 8]
        spread = max(equations[8, 8] - step[free] @ equations[free, 8], 0) / equations[8, 9]
        errors[free] = np.sqrt(np.maximum(np.diag(inverse), 0) * max(spread, 1))
        clear = np.abs(step) / np.maximum(np.maximum(_ERRORS * errors, _LEAST / 2), 1e-30)
        weakest = min(groups, key=lambda group: clear[group].max())
        if clear[weakest].max() > 1:
            return step
        groups.remove(weakest)
    return np.zeros(8)


def _corrected(found: Alignment, step: Array, shape: Shape) -> Alignment:
    scale = found.scale * math.exp(np.clip(2 * np.arctanh(np.clip(step[6] / 2, -0.999, 0.999)), -5, 5))
    found = replace(found, scale=scale, sky=(found.sky + step[7]) * found.scale / scale)
    if not step[:6].any():
        return found
    middle, reach = (np.array(shape[-2:]) - 1) / 2, max(shape[-2:]) / 2

    def moved(places: Array) -> Array:
        places = places + step[:2] + (places - middle) / reach @ step[2:6].reshape(2, 2).T
        return np.asarray(_terms(places) @ _known(found.mapping).T)

    return replace(found, mapping=fit_mapping(moved, shape))
