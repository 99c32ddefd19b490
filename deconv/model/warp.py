"""The object as a frame sees it that is shifted, turned or scaled against the object's grid."""

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.model.blur import Operator


class WarpedBlur:
    """Cubic interpolation to the frame's own grid, then its blur. The two grids have one shape."""

    def __init__(self, blur: Operator, matrix: Array) -> None:
        """`matrix` is (2, 3), and takes y and x on the frame's grid to the object's."""
        self.transfer = blur.transfer
        self._blur, self._matrix = blur, np.ascontiguousarray(matrix, np.float64)

    def forward(self, x: Array, out: Array | None = None) -> Array:
        """S W x."""
        seen = np.empty_like(x)
        _interpolate(_planes(np.ascontiguousarray(x)), _planes(seen), self._matrix, False)
        return self._blur.forward(seen, seen if out is None else out)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """W' S' y."""
        seen, out = self._blur.adjoint(y), np.empty_like(y) if out is None else out
        out.fill(0)
        _interpolate(_planes(out), _planes(seen), self._matrix, True)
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


@compiled
def _interpolate(scene: Array, seen: Array, matrix: Array, adjoint: bool) -> None:
    for z, row, column in np.ndindex(seen.shape):
        y, down = _taps(matrix[0, 0] * row + matrix[0, 1] * column + matrix[0, 2], scene.shape[1])
        x, across = _taps(matrix[1, 0] * row + matrix[1, 1] * column + matrix[1, 2], scene.shape[2])
        value, left = seen[z, row, column] if adjoint else 0.0, np.uint64(x)
        for i in range(4):
            line = scene[z, np.uint64(y + i)]
            for j in range(4):
                if adjoint:
                    line[left + np.uint64(j)] += value * down[i] * across[j]
                else:
                    value += line[left + np.uint64(j)] * down[i] * across[j]
        seen[z, row, column] = value
