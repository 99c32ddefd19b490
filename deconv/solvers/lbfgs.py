"""Projected L-BFGS on the free variables, with the objective's scaling as the first inverse Hessian."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot, lined_up
from deconv.solvers import lbfgs_passes as passes
from deconv.solvers.protocols import Bounds, Coarse, Measured, Point, Smooth

_SUFFICIENT = 1e-4
_BACKTRACKS = 20
_RESCALE = 6
"""The scaling is renewed this often."""

Coarsen = Callable[[Point, Array], Coarse | None]
"""Given a point and the diagonal scaling there, what coarser grids add to that."""


def lbfgs(
    objective: Smooth, bounds: Bounds, start: Array, memory: int = 4, coarsen: Coarsen | None = None
) -> Iterator[Measured]:
    """Step along the quasi-Newton direction, project, and backtrack until the decrease is sufficient."""
    state = _State(objective, bounds, start, memory, coarsen)
    del start  # It is as large as the frame.
    iteration = 0
    while True:
        yield state.measured
        if iteration % _RESCALE == 0:
            state.rescale()
        if not state.advance():
            if not state.order:
                return
            state.order.clear()
            state.rescale()
            if not state.advance():
                return
        iteration += 1


class _State:
    """The two-loop recursion is done on inner products, so that an iteration makes three passes over the
    stored vectors.
    """

    def __init__(
        self, objective: Smooth, bounds: Bounds, start: Array, memory: int, coarsen: Coarsen | None
    ) -> None:
        self.objective, self.bounds, self.workers = objective, bounds, objective.workers
        x, gradient, trial, slope, self.scaling = (lined_up(start.shape, start.dtype) for _ in range(5))
        np.clip(start, bounds.lower, bounds.upper, out=x)
        self.point, self.spare = objective.at(x, Point(x, 0.0, gradient)), Point(trial, 0.0, slope)
        self.limits = bounds.for_loops(x.dtype)
        self.coarsen = coarsen
        self.coarse: Coarse | None = None
        self.free = lined_up((x.size,), np.dtype(bool))
        self.steps, self.changes = lined_up((2, memory, x.size), x.dtype)
        self.order: list[int] = []
        """The rows of `steps` and `changes` that are in use, oldest first."""
        self.gram = np.zeros((memory, memory))
        """steps[i] . changes[j], for i no newer than j."""
        self.along = np.zeros(memory)
        """steps[i] . the projected gradient."""
        self.scaled_square = 0.0
        """The newest change, times the diagonal scaling, times itself."""
        self.measured = self._measure(0)  # Its step is zero, so no pair is stored.

    def rescale(self) -> None:
        self.scaling = self.objective.scaling(self.point, self.scaling)
        self.coarse = self.coarsen(self.point, self.scaling) if self.coarsen else None
        if self.order:
            self.scaled_square = float(
                self._each(passes.scaled_square, 1, self.changes[self.order[-1]], self.scaling.reshape(-1))[0]
            )

    def advance(self) -> bool:
        """Take one step; False if no step along the direction lowers the objective."""
        memory = len(self.steps)
        row = self.order[0] if len(self.order) == memory else min(set(range(memory)) - set(self.order))
        slope = self._first_trial(row)
        if row in self.order:
            self.order.remove(row)
        point, step = self.point, self.steps[row].reshape(self.point.x.shape)
        rounding = 4 * float(np.finfo(step.dtype).eps) ** 0.75 * abs(point.value)
        for _ in range(_BACKTRACKS):
            if not slope < 0:
                return False
            trial = self.spare = self.objective.at(self.spare.x, self.spare)
            rise = trial.value - point.value
            if abs(rise) <= rounding:
                # The values are lost in rounding, but the trapezoid rule on the slopes is not.
                rise = (slope + dot(trial.gradient, step)) / 2
            if rise <= _SUFFICIENT * slope:
                self.point, self.spare = trial, point
                self.measured = self._measure(row)
                return True
            shrink = min(max(slope / (2 * (slope - rise)), 0.05), 0.5) if np.isfinite(rise) else 0.05
            step *= shrink
            np.add(point.x, step, trial.x)
            np.clip(trial.x, self.bounds.lower, self.bounds.upper, out=trial.x)
            slope = dot(point.gradient, np.subtract(trial.x, point.x, step))
        return False

    def _first_trial(self, row: int) -> float:
        """Put the projected full step in `spare.x` and `steps[row]`, and return the slope along it."""
        x, gradient = self.point.x.reshape(-1), self.point.gradient.reshape(-1)
        trial = self.spare.x.reshape(-1)
        first, second = np.zeros((2, len(self.steps)))
        for i in reversed(self.order):
            first[i] = (self.along[i] - self.gram[i] @ first) / self.gram[i, i]
        weights, scaling, memory = first.astype(x.dtype), self.scaling.reshape(-1), len(self.steps)
        descent = (weights, self.changes, gradient, self.free, trial)
        if self.coarse:
            self._each(passes.descent, 0, *descent)
            self.coarse.apply(trial)
            across = self._each(passes.products, memory, self.changes, self.free, trial)
        else:
            across = self._each(passes.scaled_descent, memory, scaling, *descent)
        gamma = self._gamma()
        for i in self.order:
            second[i] = -first[i] - (gamma * across[i] + second @ self.gram[:, i]) / self.gram[i, i]
        terms = (
            second.astype(x.dtype),
            x.dtype.type(gamma),
            x.dtype.type(self.coarse.scale if self.coarse else np.inf),
            self.steps,
            row,
        )
        return float(self._each(passes.step, 1, *terms, x, gradient, self.free, trial, *self.limits)[0])

    def _gamma(self) -> float:
        if not self.order:
            return 1.0
        last = self.order[-1]
        scaled_square = self.scaled_square + (self.coarse.energy(self.changes[last]) if self.coarse else 0.0)
        return float(self.gram[last, last]) / scaled_square if scaled_square > 0 else 1.0

    def _measure(self, row: int) -> Measured:
        """Find the free variables, store the newest pair in `row`, and take the measures for the log."""
        point, memory = self.point, len(self.steps)
        planes = (
            values.reshape(-1) for values in (point.x, point.gradient, self.spare.gradient, self.scaling)
        )
        sums = self._each(
            passes.survey, 5 + 2 * memory, self.steps, self.changes, row, *planes, self.free, *self.limits
        )
        inside, slope, size, step, scaled_square = sums[:5].tolist()
        self.along, products = sums[5:].reshape(2, memory)
        if products[row] > 0 and scaled_square > 0:
            self.gram[:, row], self.scaled_square = products, scaled_square
            self.order.append(row)
        return Measured(
            point.x,
            point.value,
            point.chi2,
            slope**0.5,
            (step / (size or 1)) ** 0.5,
            1 - inside / point.x.size,
        )

    def _each(self, loop: Callable[..., None], count: int, *arguments: Any) -> Array:
        """Run a loop on every block, and add up the `count` sums that it makes."""

        def block(part: slice) -> Array:
            loop(part.start, part.stop, sums := np.zeros(count), *arguments)
            return sums

        return self.workers.sum(block, self.free.size)
