"""A blur that varies over the field."""

import numpy as np

from deconv.arrays import Array, Shape
from deconv.model.blur import Blur, transfer_function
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

    def __init__(
        self, psfs: Array, shape: Shape, corner: Shape, field: Shape, fft: FFT, tolerance: float = 0.0
    ) -> None:
        """`psfs` is (ny, nx, y, x) over a frame of shape `field`, in which the grid begins at `corner`.

        Components that change the PSF by less than `tolerance`, as an rms over the grid, are dropped.
        """
        ny, nx, *size = psfs.shape
        rows, columns = (
            cell_weights(np.arange(shape[a]) + corner[a], field[a], psfs.shape[a]) for a in (0, 1)
        )
        shares = np.outer(rows.mean(axis=0), columns.mean(axis=0)).ravel()
        members, used = psfs.reshape(ny * nx, -1), shares > 0
        mean = shares[used] @ members[used]
        gaps = np.sqrt(shares[used, None]) * (members[used] - mean)
        powers, mixes = np.linalg.eigh(gaps @ gaps.T)
        strong = powers > (max(tolerance, _NEGLIGIBLE) * np.linalg.norm(mean)) ** 2
        modes, amounts = mixes[:, strong].T @ gaps, np.zeros((ny * nx, np.count_nonzero(strong)))
        amounts[used] = mixes[:, strong] / np.sqrt(shares[used, None])
        rows, self._columns, mean = rows.astype(psfs.dtype), columns.T.astype(psfs.dtype), mean.reshape(size)
        self.mean = Blur(mean.astype(psfs.dtype), shape, fft)
        self.transfer, self.varies = self.mean.transfer, bool(len(modes))
        self._components = [
            (
                rows @ amounts[:, k].reshape(ny, nx).astype(psfs.dtype),
                transfer_function(modes[k].reshape(size).astype(psfs.dtype), shape, fft),
            )
            for k in range(len(modes))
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
