"""The diagonal of the misfit's Hessian, for the preconditioner of the Newton solvers."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from deconv.arrays import Array
from deconv.model.fft import FFT
from deconv.model.likelihood import Likelihood

_squares: WeakKeyDictionary[Likelihood, Array] = WeakKeyDictionary()


def misfit_diagonal(terms: Sequence[Likelihood], curvatures: Sequence[Array], fft: FFT) -> Array:
    """(A^2)' c, with A squared entry by entry and c the curvature of the misfit."""
    shape, pairs = curvatures[0].shape, zip(terms, curvatures, strict=True)
    spectra = [fft.forward(curvature, len(shape)) * _squared_adjoint(term, fft) for term, curvature in pairs]
    diagonal = fft.inverse(np.sum(spectra, axis=0), shape)
    # Pixels that the data barely see would take wild steps.
    return np.maximum(diagonal, 1e-3 * float(diagonal.mean()) or 1.0, out=diagonal)


def _squared_adjoint(term: Likelihood, fft: FFT) -> Array:
    """The half spectrum of correlation with the square of the PSF."""
    if term not in _squares:
        psf = fft.inverse(term.transfer().copy(), term.data.shape)
        _squares[term] = fft.forward(psf * psf, psf.ndim).conj()
    return _squares[term]
