"""Fisher's information on the unknowns of `Marginal`, as dense matrices.

The modes are so strongly coupled, within a frame and through the object, that a diagonal makes a poor
preconditioner and overstates by far what the data say of each. The information is an integral over frequency
of smooth functions, so it is taken on a coarse grid.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from deconv.arrays import Array
from deconv.diversity.imaging import Imager, Light
from deconv.diversity.modal.band import Band
from deconv.diversity.modal.marginal import Marginal
from deconv.diversity.modes import PhaseModes
from deconv.optics.units import NYQUIST

_SIZE = 64
_TOGETHER = 12
"""Frames in one matrix. The others are taken to hold the object in place."""
_ROUNDING = 1e-5
_BATCH = 32


class Information:
    """Forms the matrices for one set of modes."""

    def __init__(self, modes: PhaseModes) -> None:
        fine = modes.imager
        size = min(_SIZE, 2 * int(fine.grid.diameter))
        self.imager = imager = Imager(replace(fine.instrument, sampling=NYQUIST), size, fine.fft, fine.dtype)
        self.band, self._pixel = Band(size, NYQUIST), NYQUIST / fine.sampling
        hats = np.array([np.interp(imager.grid.axis, fine.grid.axis, row) for row in np.eye(fine.grid.size)])
        hats = hats.astype(fine.dtype)
        self.shapes = (hats.T @ modes.whole @ hats).reshape(len(modes.whole), -1)[:, imager.lit]
        self._density = (fine.grid.diameter / imager.grid.diameter) ** 2

    def matrices(self, objective: Marginal, x: Array, otfs: Array) -> list[Array]:
        """One for each run of frames, at the unknowns x, whose transfer functions are given."""
        imager, evidence, channels = self.imager, objective.evidence, objective.channels
        trims = x[:, : 3 * channels].reshape(len(x), channels, 3) * [1, self._pixel, self._pixel]
        phases = x[:, 3 * channels :].astype(imager.dtype) @ self.shapes
        light = imager.light(imager.exponent(phases, trims))
        coarse = self.band.take(imager.fft.forward(imager.psfs(light)))

        def resampled(values: Array) -> Array:
            return self.band.take(objective.band.over(values, self.imager.shape, NYQUIST))

        power = objective.band.ring_mean((np.abs(evidence.best_object(otfs)[0]) ** 2).sum(axis=0))
        weights = 1 / resampled(evidence.variance)
        precision = (np.abs(coarse) ** 2 * weights).sum(axis=(0, 1)) + resampled(evidence.precision)
        scales = np.sqrt(2 * self._density * resampled(power + 1e-30) * weights)
        shares = coarse.conj() * np.sqrt(weights / precision)
        exponents = np.vstack(
            [np.full_like(imager.ramps[:1], 0.5), 1j * self._pixel * imager.ramps, 1j * self.shapes]
        )

        matrices, width = [], x.shape[1]
        for frames in np.array_split(np.arange(len(x)), -(-len(x) // _TOGETHER)):
            matrix = np.zeros((len(frames), width) * 2, imager.dtype)
            absorbed = np.zeros((len(frames), width, coarse.shape[-1]), coarse.dtype)
            for place, t in enumerate(frames):
                for k in range(channels):
                    rows = np.r_[3 * k : 3 * k + 3, 3 * channels : width]
                    jacobian = self._jacobian(Light(light.pupil[t, k], light.focal[t, k]), exponents)
                    jacobian *= scales[t, k]
                    jacobian[:3] *= objective.loose[k, :, None]
                    real = jacobian.view(imager.dtype)
                    matrix[place, :, place][np.ix_(rows, rows)] += real @ real.T
                    absorbed[place, rows] += jacobian * shares[t, k]
            # The object takes up the part of a change that is alike in every image.
            real = absorbed.reshape(len(frames) * width, -1).view(imager.dtype)
            matrix = matrix.reshape(len(real), -1)
            matrix[np.diag_indices_from(matrix)] *= 1 + _ROUNDING
            matrices.append(matrix - real @ real.T)
        return matrices

    def _jacobian(self, light: Light, exponents: Array) -> Array:
        imager = self.imager
        batches = np.array_split(exponents, -(-len(exponents) // _BATCH))
        return np.vstack([self.band.take(imager.fft.forward(imager.change(light, b)[1])) for b in batches])


class Covariance:
    """The inverse of the information plus each frame's prior, as L^-T L^-1."""

    def __init__(self, matrices: list[Array], stiffness: Array) -> None:
        self._roots, self._width = [], len(stiffness)
        for matrix in matrices:
            total = matrix.copy()
            for own in self._frames(total):
                total[own, own] += stiffness
            invert = linalg.get_lapack_funcs("trtri", [total])
            self._roots.append(invert(_factor(total), lower=True, overwrite_c=True)[0])
        self._ends = np.cumsum([len(matrix) for matrix in matrices])[:-1]

    def __call__(self, v: Array) -> Array:
        pairs = zip(self._roots, np.split(v.ravel().astype(self._roots[0].dtype), self._ends), strict=True)
        return np.concatenate([root.T @ (root @ part) for root, part in pairs], dtype=float).reshape(v.shape)

    def blocks(self) -> list[Array]:
        """The covariance of each frame's own unknowns."""
        columns = (root[own.start :, own].astype(float) for root in self._roots for own in self._frames(root))
        return [part.T @ part for part in columns]

    def _frames(self, matrix: Array) -> list[slice]:
        return [slice(start, start + self._width) for start in range(0, len(matrix), self._width)]


def _factor(matrix: Array) -> Array:
    """Cholesky's, with the diagonal raised as far as rounding calls for."""
    for rise in np.geomspace(_ROUNDING, 1, 6):
        try:
            return np.asarray(linalg.cholesky(matrix.T, lower=True, check_finite=False))
        except linalg.LinAlgError:
            matrix[np.diag_indices_from(matrix)] += rise * np.abs(matrix.diagonal()).max()
    return np.diag(np.sqrt(np.abs(matrix.diagonal())))
