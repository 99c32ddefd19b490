"""One frame as the search for points needs it: its weights, its PSF in pieces, and its matched filter."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy

from deconv.arrays import Array, Mask, Shape
from deconv.compiled import compiled
from deconv.filters import box_max, box_mean, box_min, spline_matrix
from deconv.model.blur import Blur, Grid
from deconv.model.fft import FFT
from deconv.points.drawing import deposit
from deconv.points.fitting import window_radius
from deconv.psf.detail import centred, core_width, detailed, local, radii
from deconv.psf.kernel import FINE, Kernel

IDENTITY = np.eye(2, 3)
_FLOOR = 0.015
"""The share of a compact source's light by which any pixel may miss the model."""
_ALIKE = 0.012
"""Places whose PSFs differ by less than this share one stamp."""
_WIDEST_STAMP = 48


class Plate:
    """A point is a stamp, which is exact between pixels, and wings, which all go through one transform.

    A clipped star is fitted by its wings, so it has a stamp of the second, larger size.
    """

    def __init__(
        self,
        signal: Array,
        variance_at: Callable[[Array], Array | float],
        good: Mask,
        clipped: Mask | None,
        psf: Kernel,
        field: Shape,
        locate: Callable[[Array], Array],
        fft: FFT,
        matrix: Array = IDENTITY,
        shared: float = 1.0,
    ) -> None:
        """`locate` takes pixels of `signal` to those of the whole frame, whose shape is `field`. `matrix`
        takes the places of sources to pixels of `signal`. So many pixels have `shared` noise, which then
        averages down less.
        """
        self.signal, self.good, self.clipped = signal.astype(np.float32, copy=False), good, clipped
        self.field, self.locate, self.matrix, self.fft = field, locate, matrix, fft
        self._area = abs(float(np.linalg.det(matrix[:, :2])))
        self.use(psf)
        level = box_mean(self._filled(self.signal), 3)
        self.variance = np.broadcast_to(shared * variance_at(level), signal.shape).astype(np.float32)
        side = 2 * math.ceil(2 * self.width) + 1
        compact = np.maximum(level - box_max(box_min(level, side), side), 0)
        self.variance += np.square(_FLOOR * box_max(compact, 2 * round(self.width / 2) + 1))
        self.weight = good / np.sqrt(self.variance)

    def use(self, psf: Kernel) -> None:
        """Go on with another PSF."""
        self.psf = psf
        self.central = local(psf, self.locate(np.array([self.signal.shape]) / 2)[0], self.field).values
        self.width = core_width(self.central)
        inner = math.ceil(1.1 * window_radius(self.width) + self._taper_length)
        self._radii = inner, max(inner, min(max(psf.shape) // 2, _WIDEST_STAMP))
        self._wide = Grid.around(self.signal.shape, tuple(n + 6 for n in psf.shape), False)
        self._near = Grid.around(self.signal.shape, (2 * inner + 1,) * 2, False)
        self._wings: dict[int, Blur] = {}
        for name in ("spacing", "_matched"):
            self.__dict__.pop(name, None)

    @property
    def _taper_length(self) -> float:
        return max(3.0, 0.7 * self.width)

    def pixels_of(self, places: Array) -> Array:
        """Where sources lie on this frame."""
        return np.asarray(places @ self.matrix[:, :2].T + self.matrix[:, 2])

    @cached_property
    def spacing(self) -> float:
        """Pixels over which the PSF hardly changes."""
        if self.psf.grid is None:
            return math.inf
        values, cells = self.psf.values, zip(self.psf.grid, self.field, strict=True)
        slopes = [
            np.linalg.norm(np.diff(values, axis=axis), axis=(2, 3)).max(initial=1e-12) * count / length
            for axis, (count, length) in enumerate(cells)
        ]
        return max(float(_ALIKE * np.linalg.norm(self.central) / max(slopes)), self.width)

    def spline(self, place: Array, size: int) -> Array:
        """The coefficients of the stamp of one of the two sizes, for a source at a place."""
        psf = local(self.psf, self.locate(self.pixels_of(place[None]))[0], self.field)
        stamp = (
            self._area * detailed(psf, self._radii[size]) * self._taper(radii(self._radii[size], FINE), size)
        )
        matrix = spline_matrix(len(stamp) + 4, 3)[:, 2:-2]
        return np.asarray(matrix @ stamp @ matrix.T, np.float32)

    def wings(self, places: Array, fluxes: Array, size: int) -> Array:
        """The light of points past their stamps."""
        if size not in self._wings:
            radius = max(self.central.shape) // 2
            beyond = 1 - self._taper(radii(radius), size)
            self._wings[size] = self._blur(self._wide, centred(self.central, radius) * beyond)
        return self._spread(self._wings[size], places, fluxes, 6)

    def wing_profile(self) -> Array:
        """For each whole radius, the PSF's highest value there or further out: a null may not be where it is
        said.
        """
        reach = max(self.central.shape) // 2
        highest = np.zeros(2 * reach + 1)
        np.maximum.at(highest, np.round(radii(reach)).astype(int), centred(self.central, reach))
        return np.maximum.accumulate(highest[::-1])[::-1][: reach + 1]

    def doubt(self, places: Array, amounts: Array, part: str) -> Array:
        """How far pixels may miss the model, if so much of each point's flux is put in the wrong place.

        The `part` is the whole PSF with its "wings", its "core" and what is near it, or the "ring" round its
        core.
        """
        if not len(places):
            return np.zeros(self.signal.shape, np.float32)
        reach = max(self.central.shape) // 2
        radius = radii(reach) / self.width
        envelope = np.maximum(*(box_max(centred(self.central, reach), sides) for sides in ((1, 3), (3, 1))))
        envelope = np.maximum(
            envelope, 0.3 * np.interp(radii(reach), np.arange(reach + 1), self.wing_profile(), right=0)
        )
        # The further out, the less is known of a wing.
        envelope *= (
            np.hypot(1, np.minimum(radius, 10)) if part == "wings" else np.hypot(1, np.minimum(radius, 2))
        )
        envelope *= np.clip(radius - 0.5, 0, 1) if part == "ring" else 1
        return np.abs(self._spread(self._blur(self._wide, envelope), places, amounts, 2))

    def roughness(self, image: Array) -> Array:
        """Round each pixel, the size of the features that are about as fine as the PSF."""
        psf = centred(self.central, self._radii[0])
        blur, image = self._blur(self._near, psf / psf.sum()), self._filled(image)
        fine = np.square(image - self._near_filter(blur, image))
        # The noise has such features too.
        return np.sqrt(np.maximum(self._near_filter(blur, fine - 2 * self.variance), 0))

    def evidence(self, residual: Array) -> tuple[Array, Array]:
        """At each pixel, the flux of a point over its variance, and the inverse of that variance."""
        matched, information = self._matched
        return self._near_filter(matched, self._filled(residual), True) * information, information

    @cached_property
    def _matched(self) -> tuple[Blur, Array]:
        """The PSF less a wider shape of the same sum, so that a smooth background gives nothing."""
        psf, radius = centred(self.central, self._radii[0]), radii(self._radii[0])
        window = np.exp(-((radius / window_radius(self.width)) ** 4))
        shape = window * (psf - np.average(psf, weights=window))
        shape /= np.vdot(shape, psf)
        variance = self._near_filter(self._blur(self._near, shape**2), self.variance, True)
        variance = np.maximum(variance, np.float32(np.vdot(shape, shape)) * self.variance.min())
        return self._blur(self._near, shape / self._area), self._area**2 / variance

    def _taper(self, radius: Array, size: int) -> Array:
        t = np.clip((self._radii[size] - radius) / self._taper_length, 0, 1)
        return np.asarray(t * t * (3 - 2 * t))

    def _blur(self, grid: Grid, kernel: Array) -> Blur:
        return Blur(kernel.astype(np.float32), grid.shape, self.fft)

    def _spread(self, blur: Blur, places: Array, fluxes: Array, taps: int) -> Array:
        on_grid = self.pixels_of(places) + [s.start for s in self._wide.frame]
        image = deposit(on_grid, (self._area * fluxes).astype(np.float32), self._wide.shape, taps)
        return blur.forward(image, image)[self._wide.frame]

    def _near_filter(self, blur: Blur, image: Array, adjoint: bool = False) -> Array:
        padded = np.pad(image.astype(np.float32, copy=False), self._near.margins, "reflect")
        return (blur.adjoint if adjoint else blur.forward)(padded, padded)[self._near.frame]

    def _filled(self, image: Array) -> Array:
        if self.good.all():
            return image
        filled, shares = image.astype(np.float32, order="C"), np.exp(-3 * radii(self._radii[0]) / self.width)
        _fill(filled, np.ascontiguousarray(self.good), np.flatnonzero(~self.good), shares.astype(np.float32))
        return filled


@compiled
def _fill(image: Array, good: Mask, holes: Array, shares: Array) -> None:
    """Give each hole the mean of the good pixels round it. Far from any, that fades to 0."""
    (ny, nx), half = image.shape, len(shares) // 2
    for hole in holes:
        y, x = hole // nx, hole % nx
        total = cover = np.float32(0)
        first, last = max(x - half, 0), min(x + half + 1, nx)
        for row in range(max(y - half, 0), min(y + half + 1, ny)):
            values, known, weights = (
                image[row, first:last],
                good[row, first:],
                shares[row - y + half, first - x + half :],
            )
            for i in range(values.size):
                total += weights[i] * known[i] * values[i]
                cover += weights[i] * known[i]
        image[y, x] = total / np.maximum(cover, 1e-3)


def point_fluxes(plates: Sequence[Plate], images: Sequence[Array], shape: Shape) -> tuple[Array, Array]:
    """The flux of a further point at each pixel of a region, and its standard error, by an image a plate."""
    each = [
        [
            values
            if plate.matrix is IDENTITY
            else scipy.ndimage.affine_transform(values, plate.matrix, output_shape=shape, order=1)
            for values in plate.evidence(image)
        ]
        for plate, image in zip(plates, images, strict=True)
    ]
    evidence, information = (reduce(np.add, planes) for planes in zip(*each, strict=True))
    variance = 1 / np.maximum(information, 1e-30)
    return evidence * variance, np.sqrt(variance)
