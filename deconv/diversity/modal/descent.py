"""L-BFGS for a few thousand unknowns without bounds.

The one in `solvers` is built for whole frames, and its bookkeeping would cost as much as this objective.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from deconv.arrays import Array
from deconv.solvers.protocols import Measured, Operator, Point

_MEMORY = 20
_SUFFICIENT = 1e-4
_BACKTRACKS = 8


def quasi_newton(at: Callable[[Array], Point], point: Point, inverse: Operator) -> Iterator[Measured]:
    """`inverse` is the first inverse Hessian."""
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    gamma, moved = 1.0, 0.0
    while True:
        yield Measured(point.x, point.value, point.chi2, float(np.linalg.norm(point.gradient)), moved, 0.0)
        step, shares = -point.gradient, []
        for taken, change, product in reversed(pairs):
            shares.append(np.vdot(taken, step) / product)
            step -= shares[-1] * change
        step = gamma * inverse(step)
        for (taken, change, product), share in zip(pairs, reversed(shares), strict=True):
            step += (share - np.vdot(change, step) / product) * taken
        for _ in range(_BACKTRACKS):
            slope, trial = float(np.vdot(point.gradient, step)), at(point.x + step)
            rise = trial.value - point.value
            if rise < _SUFFICIENT * slope < 0:
                break
            step *= np.clip(slope / (2 * (slope - rise)), 0.05, 0.5) if slope < rise < np.inf else 0.05
        else:
            return
        change = trial.gradient - point.gradient
        if (product := float(np.vdot(step, change))) > 0:
            pairs.append((step, change, product))
            gamma = product / float(np.vdot(change, inverse(change)))
        point, moved = trial, float(np.linalg.norm(step) / (np.linalg.norm(trial.x) or 1.0))
