"""Sums over the frames, for the solvers that treat each misfit apart."""

from collections.abc import Iterable, Sequence

import numpy as np

from deconv.arrays import Array
from deconv.solvers.protocols import Term


def misfit(terms: Sequence[Term], models: Iterable[Array]) -> tuple[float, float]:
    """The misfit of every frame's A x, and the reduced chi-square."""
    value, chi2 = np.sum([term.misfit(m.copy()) for term, m in zip(terms, models, strict=True)], axis=0)
    return float(value), float(chi2) / max(sum(term.pixels for term in terms), 1)


def back_project(terms: Sequence[Term], images: Iterable[Array]) -> Array:
    """The sum of A' y."""
    first, *others = (term.adjoint(y) for term, y in zip(terms, images, strict=True))
    return sum(others, first)


def row_sums(terms: Sequence[Term], weights: Sequence[Array], like: Array) -> Array:
    """The row sums of the sum of A' W A. As A has no negative entry, they bound that matrix from above."""
    ones = np.ones_like(like)
    return back_project(terms, (w * term.forward(ones) for term, w in zip(terms, weights, strict=True)))
