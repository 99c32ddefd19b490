"""PSFs that are known as a function of the place in the frame."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from deconv.arrays import Array, Shape

_EVEN = 2e-3
"""A PSF that changes by less than this over the frame, in the 2-norm, is taken as one."""
_MOST_CELLS = 5


class Field(Protocol):
    """The places are in pixels from 0."""

    @property
    def middle(self) -> tuple[float, float]: ...

    def at(self, y: float, x: float) -> Array: ...


@dataclass(frozen=True)
class Lattice:
    """Bilinear between PSFs (ny, nx, y, x) at rising `rows` and `columns`, and constant beyond them."""

    psfs: Array
    rows: Array
    columns: Array

    @property
    def middle(self) -> tuple[float, float]:
        return float(self.rows[[0, -1]].mean()), float(self.columns[[0, -1]].mean())

    def at(self, y: float, x: float) -> Array:
        psf = self.psfs
        for place, nodes in ((y, self.rows), (x, self.columns)):
            psf = np.tensordot([np.interp(place, nodes, unit) for unit in np.eye(len(nodes))], psf, 1)
        return psf


@dataclass(frozen=True)
class Polynomial:
    """The sum of each image of `basis` times its `powers` of the scaled y and x."""

    basis: Array
    powers: Array
    middle: tuple[float, float]
    scales: tuple[float, float]

    def at(self, y: float, x: float) -> Array:
        scaled = (np.array([y, x]) - self.middle) / self.scales
        return np.tensordot(np.prod(scaled**self.powers, axis=1), self.basis, 1)


def over_frame(
    field: Field, shape: Shape, corner: tuple[float, float], grid: tuple[int, int] | None
) -> tuple[Array, tuple[int, int] | None]:
    """The PSFs at the centres of a grid's cells, and that grid: if none is given, one as fine as is needed.

    The frame's first pixel is at `corner` in the field.
    """

    def at_cells(counts: tuple[int, int]) -> Array:
        ys, xs = (
            start + (np.arange(count) + 0.5) * n / count - 0.5
            for start, n, count in zip(corner, shape, counts, strict=True)
        )
        return np.array([[field.at(y, x) for x in xs] for y in ys])

    if grid:
        return at_cells(grid), grid
    psfs = at_cells((_MOST_CELLS, _MOST_CELLS))
    psfs /= psfs.sum(axis=(2, 3), keepdims=True)
    size = np.linalg.norm(psfs.mean(axis=(0, 1)))
    ny, nx = (
        int(min(1 + np.linalg.norm(np.ptp(psfs, axis=axis), axis=(1, 2)).max() / (_EVEN * size), _MOST_CELLS))
        for axis in (0, 1)
    )
    return (at_cells((ny, nx)), (ny, nx)) if ny * nx > 1 else (at_cells((1, 1))[0, 0], None)
