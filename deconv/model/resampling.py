"""A plane of one frame on the pixels of another, to look at and never to fit."""

import math

import numpy as np
import scipy

from deconv.arrays import Array, Shape
from deconv.compiled import compiled


def resampled(values: Array, matrix: Array | None, shape: Shape, order: int = 1, pad: bool = False) -> Array:
    """On the pixels that a (2, 3) `matrix` maps from, by a spline of an order. Past its edges it is 0, or if
    asked to `pad`, as at them.
    """
    if matrix is None:
        return values
    planes = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-2:])
    out = np.empty((len(planes), *shape[-2:]), np.float32)
    for plane, target in zip(planes, out, strict=True):
        if order > 1:
            mode = "nearest" if pad else "grid-constant"
            scipy.ndimage.affine_transform(plane, matrix, output=target, order=order, mode=mode)
        else:
            _resample(
                np.pad(plane, 1, "edge" if pad else "constant"),
                np.ascontiguousarray(matrix, float),
                order,
                target,
            )
    return out.reshape(*values.shape[:-2], *shape[-2:])


@compiled
def _resample(padded: Array, matrix: Array, order: int, out: Array) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            y = matrix[0, 0] * row + matrix[0, 1] * column + matrix[0, 2] + 1
            x = matrix[1, 0] * row + matrix[1, 1] * column + matrix[1, 2] + 1
            y, x = min(max(y, 0.0), padded.shape[0] - 1.0), min(max(x, 0.0), padded.shape[1] - 1.0)
            if order == 0:
                out[row, column] = padded[math.floor(y + 0.5), math.floor(x + 0.5)]
                continue
            i, j = min(int(y), padded.shape[0] - 2), min(int(x), padded.shape[1] - 2)
            upper = padded[i, j] + (x - j) * (padded[i, j + 1] - padded[i, j])
            lower = padded[i + 1, j] + (x - j) * (padded[i + 1, j + 1] - padded[i + 1, j])
            out[row, column] = upper + (y - i) * (lower - upper)
