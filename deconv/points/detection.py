"""One frame as the fit of sources needs it: its noise, its PSF in pieces, and its matched filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Mask, Shape
from deconv.filters import box_max
from deconv.model.blur import Blur, Grid
from deconv.model.fft import FFT
from deconv.model.varying_blur import cell_weights
from deconv.points.drawing import deposit
from deconv.points.neighbours import has_near
from deconv.points.ridges import spike_pixels
from deconv.points.sources import SHAPE, columns, places_of
from deconv.points.stamps import Placed, add_squares, coefficients, warps_of
from deconv.psf.detail import centred, core_width, detailed, local, radii, ring_means
from deconv.psf.kernel import FINE, Kernel

IDENTITY = np.eye(2, 3)
_ALIKE = 0.012
"""Places whose PSFs differ by less than this, in the 2-norm, share one stamp."""
_VARIES = 0.003
"""The share of its peak by which a PSF's wings may change over the field unheeded."""
_WIDEST_STAMP = 48
"""Pixels from the centre of a saturated star that its stamp may reach."""
_UNROUND = 5.0
"""How many times as uncertain a wing's lobes and spikes are as its mean on a ring."""
_NEGLIGIBLE = 0.3
"""A model error below this share of the noise is left out."""


def core_radius(width: float) -> float:
    """How far from a point the pixels are that tell its flux, place and shape."""
    return 1.5 * width + 1.2


@dataclass(frozen=True)
class DetectionImage:
    """A source is a stamp, which is exact between pixels, and wings, which all go through one transform.

    A saturated star is fitted by its wings, so it has a larger stamp.
    """

    signal: Array
    """float32, and 0 where it is not good."""
    variance_at: Callable[[Array], Array | float]
    good: Mask
    clipped: Mask | None
    psf: Kernel
    field: Shape
    """The shape of the whole frame."""
    locate: Callable[[Array], Array]
    """From pixels of `signal` to those of the whole frame."""
    fft: FFT
    matrix: Array | None = None
    """(2, 3): from the places of sources to pixels of `signal`; None if they are the same."""
    bend: Callable[[Array], Array] | None = None
    """What distortion adds to that, at (n, 2) places."""
    shared: float = 1.0
    """How many pixels share one sample of the noise, which then averages down less."""

    @cached_property
    def middle(self) -> Kernel:
        """The PSF in the middle of the image."""
        return local(self.psf, self.locate(np.array([self.signal.shape]) / 2)[0], self.field)

    @property
    def central(self) -> Array:
        """Its pixels."""
        return self.middle.values

    @cached_property
    def corner(self) -> Shape:
        """Of the image in the whole frame."""
        return tuple(np.round(self.locate(np.zeros((1, 2)))[0]).astype(int).tolist())

    @cached_property
    def width(self) -> float:
        return core_width(self.central)

    @cached_property
    def linear(self) -> Array:
        """(2, 2): how a source moves on this frame."""
        return (IDENTITY if self.matrix is None else self.matrix)[:, :2]

    @cached_property
    def area(self) -> float:
        """This frame's pixels in one of the sources'."""
        return abs(float(np.linalg.det(self.linear)))

    def pixels_of(self, places: Array) -> Array:
        """Where sources lie on this frame."""
        if self.matrix is None:
            return places
        return np.asarray(
            places @ self.linear.T + self.matrix[:, 2] + (self.bend(places) if self.bend else 0)
        )

    @cached_property
    def clipped_pixels(self) -> Array:
        """(n, 2)."""
        return np.zeros((0, 2)) if self.clipped is None else np.argwhere(self.clipped).astype(float)

    def is_whole_at(self, places: Array) -> Mask:
        """Whether sources there lie on this frame, and have not saturated it."""
        pixels = self.pixels_of(places)
        is_on = np.all((pixels >= 0) & (pixels <= np.array(self.signal.shape) - 1), axis=1)
        return np.asarray(is_on & ~has_near(pixels, self.clipped_pixels, self.width))

    def shape_map(self, width: float) -> Array:
        """(3, 3): from a source's shape against a PSF of this width to that against this frame's."""
        (a, b), (c, d) = self.linear
        turn = [
            [self.area, 0, 0],
            [0, (a * a - b * b - c * c + d * d) / 2, a * b - c * d],
            [0, a * c - b * d, a * d + b * c],
        ]
        return np.asarray(np.array(turn) * (width / self.width) ** 2)

    def placed(self, sources: Array, fluxes: Array, width: float) -> Placed:
        """With these fluxes. Their shapes are against a PSF of this width."""
        warps, scales = np.tile([1.0, 1.0, 0.0], (len(sources), 1)), np.ones(len(sources))
        if (some := np.flatnonzero(sources["is_extended"])).size:
            warps[some], scales[some] = warps_of(columns(sources.take(some), SHAPE) @ self.shape_map(width).T)
        centres = np.ascontiguousarray(self.pixels_of(places_of(sources)))
        return Placed(centres, self.area * fluxes * scales, warps, *self._stamps.pick(sources))

    def wings(self, sources: Array, fluxes: Array) -> Array | float:
        """Their light past their stamps."""
        total: Array | float = 0.0
        for is_large in (False, True):
            if (some := (sources["hole"] > 0) == is_large).any() and (blur := self._wing_blur(is_large)):
                at = self.pixels_of(places_of(sources)[some]) + [s.start for s in self._wide.frame]
                image = deposit(at, (self.area * fluxes[some]).astype(np.float32), self._wide.shape, 6)
                total = total + blur.forward(image, image)[self._wide.frame]
        return total

    def add_model_error(self, places: Array, amounts: Array, variance: Array, is_rising: bool = True) -> None:
        """Add how far pixels may miss the model, if so much of each point's flux is put in the wrong place.
        If `is_rising`, the share grows outward, since less is known of a wing. If not, the wing has been
        measured in rings, and what is not round of it is the least known.
        """
        squares, highest = self._error_patterns[is_rising]
        amounts = np.square(self.area * amounts)
        reaches = np.searchsorted(-highest, -(_NEGLIGIBLE**2) * self.sky_variance / (amounts + 1e-30)) - 1
        centres = np.round(self.pixels_of(places)).astype(int)
        some = reaches >= 0
        add_squares(centres[some], amounts[some].astype(np.float32), reaches[some], squares, variance)

    @cached_property
    def sky_variance(self) -> float:
        return self.shared * float(
            np.median(np.atleast_2d(self.variance_at(np.zeros((), np.float32)))[::4, ::4])
        )

    @property
    def sky_noise(self) -> float:
        """Of one pixel."""
        return math.sqrt(self.sky_variance / self.shared)

    @cached_property
    def matched(self) -> Array:
        """The PSF less a wider shape of the same sum, so that smooth light gives nothing. Its norm is 1."""
        psf, radius = centred(self.central, self.stamp_radius), radii(self.stamp_radius)
        window = np.exp(-((radius / core_radius(self.width)) ** 4))
        kernel = window * (psf - np.average(psf, weights=window))
        return np.asarray(kernel / np.linalg.norm(kernel))

    @cached_property
    def contrast(self) -> float:
        """What that filter gives for a point of unit flux."""
        return self.area * float(np.vdot(self.matched, centred(self.central, self.stamp_radius)))

    def filtered(self, image: Array) -> Array:
        """Through the matched filter."""
        padded = np.pad(image, self._near.margins, "reflect")
        return self._matched_blur.adjoint(padded, padded)[self._near.frame]

    def smoothed(self, image: Array) -> Array:
        """Through the core of the PSF."""
        padded = np.pad(image.astype(np.float32, copy=False), self._near.margins, "reflect")
        return self._core_blur.forward(padded, padded)[self._near.frame]

    @cached_property
    def through_core(self) -> Array:
        """The signal so smoothed, with its saturated pixels as high as any."""
        filled = (
            self.signal if self.clipped is None else np.where(self.clipped, self.signal.max(), self.signal)
        )
        return np.ascontiguousarray(self.smoothed(filled))

    def spikes(self, stars: Array) -> Mask:
        """The pixels on the axes of those of these saturated stars."""
        found, noise = (
            np.zeros(self.signal.shape, bool),
            math.sqrt(self.sky_variance) * float(np.linalg.norm(self.central)),
        )
        for place, hole in zip(self.pixels_of(places_of(stars)), stars["hole"].tolist(), strict=True):
            found[tuple(spike_pixels(self.through_core, place, hole, self.width, noise).T)] = True
        return found

    @cached_property
    def stamp_radius(self) -> int:
        """The wings are those of the middle of the image, so the stamp holds what varies over the field."""
        radius = core_radius(self.width) - 1
        if self.psf.grid:
            changes = centred(np.ptp(self.psf.values, axis=(0, 1)), max(self.psf.shape) // 2)
            varies = radii(len(changes) // 2)[changes > _VARIES * self.central.max()]
            radius = max(radius, min(varies.max(initial=0), 4 * self.width) - 1)
        return math.ceil(radius + self._taper_length)

    def radius_of(self, is_large: bool) -> int:
        return max(self.stamp_radius, is_large * min(max(self.psf.shape) // 2, _WIDEST_STAMP))

    def taper(self, is_large: bool, radius: Array) -> Array:
        """The share of the PSF that is in the stamp."""
        t = np.clip((self.radius_of(is_large) - radius) / self._taper_length, 0, 1)
        return np.asarray(t * t * (3 - 2 * t))

    @property
    def _taper_length(self) -> float:
        return max(3.0, 0.7 * self.width)

    @cached_property
    def _stamps(self) -> "_Stamps":
        return _Stamps(self)

    @cached_property
    def _near(self) -> Grid:
        return Grid.around(self.signal.shape, (2 * self.stamp_radius + 1,) * 2, False)

    @cached_property
    def _wide(self) -> Grid:
        return Grid.around(
            self.signal.shape, tuple(n // 2 + 8 + self.stamp_radius for n in self.psf.shape), False
        )

    @cached_property
    def _matched_blur(self) -> Blur:
        return Blur(self.matched.astype(np.float32), self._near.shape, self.fft)

    @cached_property
    def _core_blur(self) -> Blur:
        core = centred(self.central, self.stamp_radius).astype(np.float32)
        return Blur(core / core.sum(), self._near.shape, self.fft)

    @cached_property
    def _wing_blurs(self) -> dict[bool, Blur | None]:
        return {}

    def _wing_blur(self, is_large: bool) -> Blur | None:
        if is_large not in self._wing_blurs:
            radius = max(self.central.shape) // 2
            wings = (centred(self.central, radius) * (1 - self.taper(is_large, radii(radius)))).astype(
                np.float32
            )
            # The corners of a square would show round a very bright star.
            wings *= (not is_large) | (radii(radius) < radius + 0.5)
            self._wing_blurs[is_large] = Blur(wings, self._wide.shape, self.fft) if wings.any() else None
        return self._wing_blurs[is_large]

    @cached_property
    def _error_patterns(self) -> list[tuple[Array, Array]]:
        """The square of a point's model error, and its highest value at each radius or further out."""
        reach = max(max(self.central.shape) // 2, self.stamp_radius)
        psf, radius = centred(self.central, reach), radii(reach)
        # A null or a spike may not be where it is said.
        highest = _outer_maximum(psf, radius)
        pattern = np.maximum(
            np.maximum(box_max(psf, (1, 3)), box_max(psf, (3, 1))),
            0.3 * highest[np.round(radius).astype(int)],
        )
        unround = np.abs(psf - ring_means(psf)[np.round(radius).astype(int)])
        each = (
            np.square(pattern) + np.square(_UNROUND * box_max(unround * (radius > 2 * self.width), 3)),
            np.square(pattern) * (1 + np.minimum(2 * radius / self.width, 20) ** 2),
        )
        return [
            (squares.astype(np.float32), _outer_maximum(squares, radius)[: reach + 1]) for squares in each
        ]


def _outer_maximum(values: Array, radius: Array) -> Array:
    highest = np.zeros(round(radius.max()) + 1)
    np.maximum.at(highest, np.round(radius).astype(int), values)
    return np.maximum.accumulate(highest[::-1])[::-1]


class _Stamps:
    """The splines of a frame's stamps, each made when a source first needs it."""

    def __init__(self, image: DetectionImage) -> None:
        self._image, self._splines = image, np.zeros(0, np.float32)
        self._keys, self._directory = np.zeros(0, int), np.zeros((0, 2), int)
        self._nodes: dict[int, Array] = {}
        psf, self._spacing = image.psf, 4.0 * max(image.field)
        if psf.grid:
            slopes = [
                np.linalg.norm(np.diff(psf.values, axis=axis), axis=(2, 3)).max(initial=1e-12)
                * count
                / length
                for axis, (count, length) in enumerate(zip(psf.grid, image.field, strict=True))
            ]
            self._spacing = float(
                np.clip(
                    _ALIKE * np.linalg.norm(psf.mean) / max(slopes), 3 * image.width, max(image.field) / 8
                )
            )

    def pick(self, sources: Array) -> tuple[Array, Array]:
        """`Placed.stamps` and `Placed.splines`."""
        image, keys = self._image, (sources["hole"] > 0).astype(int)
        if image.psf.grid:
            homes = image.locate(image.pixels_of(columns(sources, ("home_y", "home_x"))))
            keys += 2 * np.dot((np.clip(homes, 0, image.field) / self._spacing).astype(int), (1 << 20, 1))
        found = np.searchsorted(self._keys, keys)
        if (missing := np.append(self._keys, -1)[found] != keys).any():
            self._add(np.unique(keys[missing]))
            found = np.searchsorted(self._keys, keys)
        return self._directory[found], self._splines

    def _add(self, keys: Array) -> None:
        places = (np.column_stack(np.divmod(keys // 2, 1 << 20)) + 0.5) * self._spacing
        splines = [
            self._outer + np.pad(spline, (len(self._outer) - len(spline)) // 2) if key % 2 else spline
            for key, spline in zip(keys.tolist(), self._small(places), strict=True)
        ]
        sides = np.array([len(spline) for spline in splines])
        directory = np.column_stack([self._splines.size + np.cumsum(sides**2) - sides**2, sides])
        self._splines = np.concatenate([self._splines, *(spline.ravel() for spline in splines)])
        order = np.argsort(keys := np.concatenate([self._keys, keys]))
        self._keys, self._directory = keys[order], np.concatenate([self._directory, directory])[order]

    def _small(self, places: Array) -> Array:
        """At (n, 2) places in the whole frame."""
        image, psf = self._image, self._image.psf
        grid = psf.grid or (1, 1)
        rows, across = (cell_weights(places[:, a], image.field[a], grid[a]) for a in (0, 1))
        shares = (rows[:, :, None] * across[:, None]).reshape(len(places), -1).astype(np.float32)
        used = np.flatnonzero(shares.any(axis=0)).tolist()
        if new := [number for number in used if number not in self._nodes]:
            fine = (
                None
                if psf.fine is None
                else centred(psf.fine, min(FINE * (image.stamp_radius + 1), min(psf.fine.shape[-2:]) // 2))
            )
            values = psf.values.reshape(-1, *psf.shape)[new]
            fine = None if fine is None else fine.reshape(-1, *fine.shape[-2:])[new]
            self._nodes.update(zip(new, self._splines_of(values, fine, False), strict=True))
        return np.tensordot(shares[:, used], np.array([self._nodes[number] for number in used]), 1)

    @cached_property
    def _outer(self) -> Array:
        """What a large stamp has beyond a small one. Like the wings, it is that of the middle of the
        image."""
        middle = self._image.middle
        large, small = (self._splines_of(middle.values, middle.fine, is_large) for is_large in (True, False))
        return np.asarray(large - np.pad(small, (len(large) - len(small)) // 2))

    def _splines_of(self, values: Array, fine: Array | None, is_large: bool) -> Array:
        radius = self._image.radius_of(is_large)
        taper = self._image.taper(is_large, radii(radius, FINE)).astype(np.float32)
        return coefficients(detailed(Kernel(values, fine=fine), radius) * taper)
