"""The object as a frame sees it that is shifted, turned, scaled or distorted against the object's grid."""

from collections.abc import Callable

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
        _interpolate(_planes(np.ascontiguousarray(x)), _planes(seen), self._cubics, False)
        return self._blur.forward(seen, seen if out is None else out)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """W' S' y."""
        seen, out = self._blur.adjoint(y), np.empty_like(y) if out is None else out
        out.fill(0)
        _interpolate(_planes(out), _planes(seen), self._cubics, True)
        return out


def _planes(x: Array) -> Array:
    return x.reshape(-1, *x.shape[-2:])


@inlined
def _taps(place: float, length: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of four pixels, and Lagrange's weights. Past the ends the object goes on as it was."""
    place = min(max(place, 1.0), length - 2.001)
    t = place - int(place)
    a, b = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    return int(place) - 1, (a * (2 - t), b * (t - 1), -b * t, a * (t + 1))


@inlined
def _cubic(factors: Array, at: float) -> float:
    return float(((factors[0] * at + factors[1]) * at + factors[2]) * at + factors[3])


@compiled
def _interpolate(scene: Array, seen: Array, cubics: Array, adjoint: bool) -> None:
    for z, row, column in np.ndindex(seen.shape):
        y, down = _taps(_cubic(cubics[row, 0], column), scene.shape[1])
        x, across = _taps(_cubic(cubics[row, 1], column), scene.shape[2])
        value, left = seen[z, row, column] if adjoint else 0.0, np.uint64(x)
        for i in range(4):
            line = scene[z, np.uint64(y + i)]
            for j in range(4):
                if adjoint:
                    line[left + np.uint64(j)] += value * down[i] * across[j]
                else:
                    value += line[left + np.uint64(j)] * down[i] * across[j]
        seen[z, row, column] = value
