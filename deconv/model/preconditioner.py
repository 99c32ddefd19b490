"""The preconditioner of the Newton solvers: mostly the diagonal of the Hessian.

Under photon noise the diagonal spans orders of magnitude between a star and the sky, and the free pixels of
a sparse object hardly overlap. Sparse and circulant stand-ins for the rest cost more time than they save.
"""

from __future__ import annotations

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from deconv.arrays import Array, Mask
from deconv.model.fft import FFT
from deconv.model.likelihood import Likelihood
from deconv.solvers.problem import Operator, Point

if TYPE_CHECKING:
    from deconv.model.objective import Objective

_squares: WeakKeyDictionary[Likelihood, Array] = WeakKeyDictionary()


def make_preconditioner(objective: Objective, point: Point, free: Mask) -> Operator:
    """Division by (A^2)' c + alpha R'', with A squared entry by entry and c the curvature of the misfit."""
    fft, x = objective.fft, point.x
    pairs = zip(objective.terms, objective.curvatures(point), strict=True)
    spectra = [fft.forward(curvature, x.ndim) * _squared_adjoint(term, fft) for term, curvature in pairs]
    diagonal = fft.inverse(np.sum(spectra, axis=0), x.shape)
    # Pixels that the data barely see would take wild steps.
    np.maximum(diagonal, 1e-3 * float(diagonal.mean()) or 1.0, out=diagonal)
    diagonal += objective.alpha * objective.prior.curvature(x, x.ndim)
    # A little of the scaling, which is small near zero, keeps faint pixels from hopping on and off the bound.
    scaling = free * objective.scaling(point) ** 0.25 / diagonal**0.75
    return lambda residual: scaling * residual


def _squared_adjoint(term: Likelihood, fft: FFT) -> Array:
    """The half spectrum of correlation with the square of the PSF."""
    if term not in _squares:
        psf = fft.inverse(term.transfer().copy(), term.data.shape)
        _squares[term] = fft.forward(psf * psf, psf.ndim).conj()
    return _squares[term]
