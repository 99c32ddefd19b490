"""The search along alpha for one prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.restore.fit.problem import Hyperparameters

STEP = math.sqrt(10)
"""Between the values of alpha that are tried."""
MAX_STEPS = 12
_MARGIN = 0.7
"""Standard errors that a step to less smoothing must gain. A score barely feels the noise that a wide PSF
lets into the object, so where it is flat the larger alpha is the better one."""


@dataclass(frozen=True)
class Trial:
    """A candidate and how it did. Its score is the mean of `losses` plus `penalty`, and lower is better."""

    hyper: Hyperparameters
    losses: Array
    iterations: int
    shared: int = 1
    """How many of the losses share one sample of the noise."""
    penalty: float = 0.0
    """Minus the log prior of its hyperparameters."""

    @property
    def score(self) -> float:
        return self.penalty + (float(self.losses.mean()) if self.losses.size else 0.0)

    def error_against(self, other: "Trial") -> float:
        """The standard error of the difference of two scores on the same pixels."""
        count = self.losses.size
        return float(np.std(self.losses - other.losses)) * math.sqrt(self.shared / count) if count else 0.0


Fit = Callable[[Hyperparameters, Array | None], tuple[Trial, Array]]
"""Solves for a candidate, from a neighbour's solution if there is one, and scores the result."""


@dataclass(frozen=True)
class Walk:
    """The best trial with its solution, and the candidate chosen near it."""

    best: Trial
    x: Array
    hyper: Hyperparameters


def walk(fit: Fit, first: Hyperparameters, steps: int = MAX_STEPS) -> Walk:
    """Step alpha downhill from a first guess, at most so many steps, until the score turns; then fit a
    parabola.
    """
    done: dict[int, Trial] = {}

    def attempt(k: int, start: Array | None) -> Array:
        done[k], x = fit(first.weighted(first.alpha * STEP**k), start)
        return x

    def rise(k: int) -> float:
        """The cost of going from k to k + 1."""
        return done[k + 1].score - done[k].score - _MARGIN * done[k].error_against(done[k + 1])

    best, x = 0, attempt(0, None)
    for direction in (1, -1):
        while abs(best) < steps:
            step = attempt(best + direction, x)
            gain = -rise(best) if direction > 0 else rise(best - 1)
            if gain <= 1e-6 * abs(done[best].score):
                break
            best, x = best + direction, step
        if best:
            break
    shift = 0.0
    if best - 1 in done and best + 1 in done:
        shift = _vertex(rise(best - 1), rise(best))
    chosen = first.weighted(first.alpha * STEP ** (best + shift))
    return Walk(done[best], x, chosen)


def _vertex(before: float, after: float) -> float:
    """Where a parabola with these two successive rises is lowest, in steps from the point between them."""
    return float(np.clip((before + after) / (2 * (before - after)), -0.5, 0.5)) if after > before else 0.0
