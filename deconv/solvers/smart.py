"""The simultaneous multiplicative algebraic reconstruction technique, and its rescaled block form."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.solvers.protocols import Bounds, Composite, Measured, Term
from deconv.solvers.rl import block_gains
from deconv.solvers.terms import misfit

_FEWEST = 0.5
"""What an empty pixel counts as: its logarithm would otherwise wipe out all that it sees."""


def smart(objective: Composite, bounds: Bounds, start: Array) -> Iterator[Measured]:
    """x <- x exp(A' log(z / u) / A'1), frame by frame. It lowers KL(u, z), where EMML lowers KL(z, u)."""
    terms, gains = objective.terms, block_gains(objective)
    x = bounds.project(start)
    while True:
        models = [term.forward(x) for term in terms]
        distances, logs = zip(
            *(_distance(term, m) for term, m in zip(terms, models, strict=True)), strict=True
        )
        yield Measured(x, sum(distances), misfit(terms, models)[1])
        for index, (term, gain) in enumerate(zip(terms, gains, strict=True)):
            log = _distance(term, term.forward(x))[1] if index else logs[0]
            x = bounds.project(x * np.exp(-gain * term.adjoint(log)))


def _distance(term: Term, model: Array) -> tuple[float, Array]:
    """KL(u, z), and its slope log(u / z)."""
    counts = np.maximum(term.counts, _FEWEST)
    mean = np.maximum(model + (term.counts - term.data), np.finfo(model.dtype).eps)
    log = np.log(mean / counts) * term.weight
    return dot(mean * log - (mean - counts), term.weight), log
