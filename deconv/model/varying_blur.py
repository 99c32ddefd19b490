"""A blur that varies over the field."""

import numpy as np

from deconv.arrays import Array, Shape
from deconv.model.blur import transfer_function
from deconv.model.fft import FFT

_NEGLIGIBLE = 1e-5
"""Modes weaker than this, against the mean PSF, are dropped."""


def cell_weights(positions: Array, length: int, cells: int) -> Array:
    """(position, cell) weights: linear between the centres of the cells, constant beyond the outer ones."""
    centres = (np.arange(cells) + 0.5) * length / cells - 0.5
    return np.stack([np.interp(positions, centres, unit) for unit in np.eye(cells)], axis=1)


class VaryingBlur:
    """Each object pixel spreads by its own PSF, bilinear between those of a grid, so flux is conserved.

    The PSFs are expanded in their principal components, S = S_0 + sum_k S_k diag(c_k), which takes one
    transform a component and not one a cell.
    """

    def __init__(self, psfs: Array, shape: Shape, corner: Shape, field: Shape, fft: FFT) -> None:
        """`psfs` is (ny, nx, y, x) over a frame of shape `field`, in which the grid begins at `corner`."""
        ny, nx, *size = psfs.shape
        mean = psfs.mean(axis=(0, 1), dtype=np.float64)
        amounts, strengths, modes = np.linalg.svd((psfs - mean).reshape(ny * nx, -1), full_matrices=False)
        rank = np.count_nonzero(strengths > _NEGLIGIBLE * np.linalg.norm(mean))
        rows = cell_weights(np.arange(shape[0]) + corner[0], field[0], ny).astype(psfs.dtype)
        self._columns = cell_weights(np.arange(shape[1]) + corner[1], field[1], nx).T.astype(psfs.dtype)
        self.transfer = transfer_function(mean.astype(psfs.dtype), shape, fft)
        self._components = [
            (
                rows @ amounts[:, k].reshape(ny, nx).astype(psfs.dtype),
                transfer_function((strengths[k] * modes[k]).reshape(size).astype(psfs.dtype), shape, fft),
            )
            for k in range(rank)
        ]
        self._fft = fft

    def forward(self, x: Array, out: Array | None = None) -> Array:
        """S x."""
        spectrum = self._fft.forward(x) * self.transfer
        for rows, response in self._components:
            spectrum += self._fft.forward(x * (rows @ self._columns)) * response
        return self._fft.inverse(spectrum, x.shape, out)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """S' y."""
        spectrum = self._fft.forward(y)
        total = self._fft.inverse(spectrum * self.transfer.conj(), y.shape, out)
        for rows, response in self._components:
            total += self._fft.inverse(spectrum * response.conj(), y.shape) * (rows @ self._columns)
        return total
