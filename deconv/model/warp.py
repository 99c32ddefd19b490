"""The object as a frame sees it that is shifted, turned, scaled or distorted against the object's grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.model.blur import Operator


class WarpedBlur:
    """Cubic interpolation to the frame's own grid, then its blur. The two grids have one shape."""

    def __init__(self, blur: Operator, locate: Callable[[Array], Array], rows: int, columns: int) -> None:
        """`locate` takes (n, 2) y and x on the frame's grid, which has so many rows and columns, to the
        object's. It is followed as a cubic along each row.
        """
        self.transfer, self._blur = blur.transfer, blur
        nodes = np.linspace(0, max(columns - 1, 1), 4)
        places = locate(np.stack(np.meshgrid(np.arange(rows), nodes, indexing="ij"), -1).reshape(-1, 2))
        powers = np.linalg.inv(np.vander(nodes / nodes[-1])) / nodes[-1] ** np.arange(3, -1, -1)[:, None]
        self._cubics = np.ascontiguousarray((powers @ places.reshape(rows, 4, 2)).swapaxes(1, 2))

    def forward(self, x: Array, out: Array | None = None) -> Array:
        """S W x."""
        seen = np.empty_like(x)
        _interpolate(_planes(np.ascontiguousarray(x)), _planes(seen), self._cubics, False, *_room(x))
        return self._blur.forward(seen, seen if out is None else out)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """W' S' y."""
        seen, out = self._blur.adjoint(y), np.empty_like(y) if out is None else out
        out.fill(0)
        _interpolate(_planes(out), _planes(seen), self._cubics, True, *_room(y))
        return out


def _room(x: Array) -> tuple[Array, Array]:
    return np.empty((2, x.shape[-1]), np.int32), np.empty((8, x.shape[-1]), x.dtype)


def _planes(x: Array) -> Array:
    return x.reshape(-1, *x.shape[-2:])


@inlined
def _place(place: float, length: int) -> tuple[int, float]:
    """The first of four pixels, and how far past the second. Past the ends the object goes on as it was."""
    place = min(max(place, 1.0), length - 2.001)
    return int(place) - 1, place - int(place)


@inlined
def _taps(t: Any, one: Any) -> tuple[Any, Any, Any, Any]:
    """Lagrange's weights, in the precision of `one`."""
    two = one + one
    a, b = t * (t - one) * (one / (two + two + two)), (t + one) * (t - two) * (one / two)
    return a * (two - t), b * (t - one), -b * t, a * (t + one)


@inlined
def _cubic(factors: Array, at: float) -> float:
    return float(((factors[0] * at + factors[1]) * at + factors[2]) * at + factors[3])


@compiled
def _interpolate(scene: Array, seen: Array, cubics: Array, adjoint: bool, firsts: Array, taps: Array) -> None:
    """`firsts` and `taps` are room for one row, which are filled in a loop that can be vectorised."""
    real, (ny, nx) = scene.dtype.type, scene.shape[1:]
    for row in range(seen.shape[1]):
        down, across = cubics[row, 0], cubics[row, 1]
        for column in range(nx):
            (y, t), (x, u) = _place(_cubic(down, column), ny), _place(_cubic(across, column), nx)
            firsts[0, column], firsts[1, column] = y, x
            taps[0, column], taps[1, column], taps[2, column], taps[3, column] = _taps(real(t), real(1))
            taps[4, column], taps[5, column], taps[6, column], taps[7, column] = _taps(real(u), real(1))
        for z in range(len(seen)):
            for column in range(nx):
                a, b, c, d = taps[4, column], taps[5, column], taps[6, column], taps[7, column]
                value, left = seen[z, row, column] if adjoint else real(0), np.uint64(firsts[1, column])
                second, third, last = left + np.uint64(1), left + np.uint64(2), left + np.uint64(3)
                for i in range(4):
                    line = scene[z, np.uint64(firsts[0, column] + i)]
                    if adjoint:
                        share = value * taps[i, column]
                        line[left] += a * share
                        line[second] += b * share
                        line[third] += c * share
                        line[last] += d * share
                    else:
                        value += taps[i, column] * (
                            a * line[left] + b * line[second] + c * line[third] + d * line[last]
                        )
                seen[z, row, column] = value
