"""The pupil's amplitude and phase, drawn on any grid."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from deconv.arrays import Array, Mask
from deconv.errors import InputError

_LIT = 0.1
"""The share of the peak amplitude above which a pixel counts towards the diameter."""
_STEEPEST = 2.0
"""A median step between neighbours, in radians, past which a phase file cannot be meant as given."""


@dataclass(frozen=True)
class PupilGrid:
    """A square of `size` samples, centred on a pupil that is `diameter` samples across."""

    size: int
    diameter: float

    @property
    def axis(self) -> Array:
        """The position of each sample, in pupil radii."""
        return np.asarray((np.arange(self.size) - (self.size - 1) / 2) * 2 / self.diameter)

    @property
    def points(self) -> tuple[Array, Array]:
        """(y, x) of each sample, in pupil radii."""
        y, x = np.meshgrid(self.axis, self.axis, indexing="ij")
        return y, x


@dataclass(frozen=True)
class _Square:
    """Where the pupil lies in a file: its lowest corner and its side, in that file's pixels."""

    corner: tuple[float, ...]
    side: tuple[float, ...]

    def locate(self, position: Array, axis: int) -> Array:
        """Pupil radii to distance from the file's edge."""
        return np.asarray(self.corner[axis] + (position + 1) / 2 * self.side[axis])


class Aperture:
    """An annulus, or an amplitude image whose lit part is one diameter across along its longer side."""

    def __init__(self, obstruction: float = 0.0, image: Array | None = None) -> None:
        self.obstruction = obstruction
        self.image = None if image is None else _amplitude(image)

    @property
    def native_diameter(self) -> int | None:
        """The diameter in the image's own pixels; None for an annulus."""
        return None if self.image is None else round(_enclose(self.image > _LIT).side[0])

    def amplitude(self, grid: PupilGrid) -> Array:
        """The mean amplitude over each cell of the grid."""
        if self.image is None:
            radius = np.hypot(*grid.points)
            outer = np.clip((1 - radius) * grid.diameter / 2 + 0.5, 0, 1)
            inner = np.clip((self.obstruction - radius) * grid.diameter / 2 + 0.5, 0, 1)
            return np.asarray(outer - inner if self.obstruction else outer)
        square = _enclose(self.image > _LIT)
        edges = (np.arange(grid.size + 1) - grid.size / 2) * 2 / grid.diameter
        rows, columns = (_overlap(square.locate(edges, axis), self.image.shape[axis]) for axis in (0, 1))
        return np.asarray(rows @ self.image @ columns.T)

    def phase(self, radians: Array, grid: PupilGrid) -> Array:
        """A phase image on the grid. It spans what the pupil's image spans, or else the annulus."""
        radians = _plane(radians, "phase")
        known = np.isfinite(radians)
        if self.image is None:
            square = _span(known & (radians != 0))
        else:
            whole = _enclose(self.image > _LIT)
            zoom = np.divide(radians.shape, self.image.shape)
            if not math.isclose(zoom[0], zoom[1], rel_tol=0.02):
                raise InputError(
                    f"the phase {radians.shape} and the pupil {self.image.shape} differ in outline; "
                    "they must span the same area"
                )
            square = _Square(tuple(whole.corner * zoom), tuple(whole.side * zoom))
            if radians.shape == self.image.shape:
                known &= self.image > 0
        if not known.any():
            raise InputError("the phase has no finite value inside the pupil")
        steps = np.abs(np.diff(np.where(known, radians, np.nan)))
        steps = steps[steps > 0]
        if steps.size > known.sum() / 4 and np.median(steps) > _STEEPEST:
            raise InputError(
                f"the phase changes by {np.median(steps):.3g} rad from pixel to pixel; if it is a path, "
                "set optics.phase_unit (nm, um or m) and optics.wavelength"
            )
        # Values from outside the pupil must not leak into its rim.
        filled = radians[tuple(ndimage.distance_transform_edt(~known, None, False, True))]
        places = np.meshgrid(*(square.locate(grid.axis, axis) - 0.5 for axis in (0, 1)), indexing="ij")
        if np.ptp(filled) <= 2 * math.pi + 1e-5:
            # It may be wrapped, and only the phasor is continuous then.
            phasor = ndimage.map_coordinates(np.exp(1j * filled), places, order=1, mode="nearest")
            return np.asarray(np.angle(phasor))
        return np.asarray(ndimage.map_coordinates(filled, places, order=1, mode="nearest"))


def _plane(image: Array, name: str) -> Array:
    plane = np.squeeze(np.asarray(image, np.float64))
    if plane.ndim != 2:
        raise InputError(f"the {name} must be one 2-D image, but its shape is {np.shape(image)}")
    return plane


def _amplitude(image: Array) -> Array:
    """The image with a peak of 1 and no missing values."""
    plane = np.nan_to_num(_plane(image, "pupil"), nan=0.0, posinf=0.0, neginf=0.0)
    if plane.max() <= 0:
        raise InputError("the pupil lets no light through: it has no positive pixel")
    if plane.min() < -_LIT * plane.max():
        raise InputError("the pupil has negative amplitudes; if it is a phase, give it as optics.phase")
    return np.asarray(np.maximum(plane, 0) / plane.max())


def _enclose(lit: Mask) -> _Square:
    """The smallest square of whole pixels round the lit ones."""
    ends = [np.flatnonzero(lit.any(axis=other))[[0, -1]] for other in (1, 0)]
    side = float(max(last - first + 1 for first, last in ends))
    y, x = (float((first + last + 1 - side) // 2) for first, last in ends)
    return _Square((y, x), (side, side))


def _span(filled: Mask) -> _Square:
    """The whole of a phase image, or the disc in its middle if all round that is blank."""
    if filled.any():
        square = _enclose(filled)
        side = square.side[0]
        centred = np.allclose(np.add(square.corner, side / 2), np.divide(filled.shape, 2), atol=1)
        if centred and filled.sum() > 0.4 * side**2:
            return square
    return _Square((0, 0), (filled.shape[0], filled.shape[1]))


def _overlap(edges: Array, length: int) -> Array:
    """The matrix that averages `length` unit cells over the intervals between `edges`."""
    cells = np.arange(length)
    shared = np.minimum(edges[1:, None], cells + 1) - np.maximum(edges[:-1, None], cells)
    return np.asarray(np.where(shared > 1e-9, shared, 0) / np.diff(edges)[:, None])
