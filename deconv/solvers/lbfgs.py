"""Projected L-BFGS on the free variables, with a diagonal scaling as the first inverse Hessian."""

from collections.abc import Iterator

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot, scratch
from deconv.solvers.problem import Bounds, Measured, Point, Smooth

_SUFFICIENT = 1e-4
_BACKTRACKS = 20
_RESCALE = 3
"""The scaling is renewed this often."""


def lbfgs(objective: Smooth, bounds: Bounds, start: Array, memory: int = 4) -> Iterator[Measured]:
    """Step along the quasi-Newton direction, project, and backtrack until the decrease is sufficient."""
    search = _Search(objective, bounds, start, memory)
    del start  # It is as large as the frame.
    iteration = 0
    while True:
        yield search.measured
        if iteration % _RESCALE == 0:
            search.rescale()
        if not search.advance():
            if not search.order:
                return
            search.order.clear()
            search.rescale()
            if not search.advance():
                return
        iteration += 1


class _Search:
    """The state of the method. The two-loop recursion is done on inner products, so that an iteration
    makes three passes over the stored vectors, each a block at a time.
    """

    def __init__(self, objective: Smooth, bounds: Bounds, start: Array, memory: int) -> None:
        self.objective, self.bounds, self.workers = objective, bounds, objective.workers
        self.point = objective.at(bounds.project(start))
        x = self.point.x
        self.spare = Point(np.empty_like(x), 0.0, np.empty_like(x))
        self.scaling = np.empty_like(x)
        self.free = np.empty(x.size, bool)
        self.steps, self.changes = np.zeros((2, memory, x.size), x.dtype)
        self.order: list[int] = []
        """The rows of `steps` and `changes` that are in use, oldest first."""
        self.gram = np.zeros((memory, memory))
        """steps[i] . changes[j], for i no newer than j."""
        self.along = np.zeros(memory)
        """steps[i] . the projected gradient."""
        self.gamma = 1.0
        self.measured = self._measure(None)

    def rescale(self) -> None:
        self.scaling = self.objective.scaling(self.point, self.scaling)
        if self.order:
            last = self.order[-1]
            change = self.changes[last]
            spread = np.multiply(change, self.scaling.reshape(-1), self.spare.x.reshape(-1))
            self.gamma = float(self.gram[last, last]) / dot(change, spread)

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
        trial, scaling = self.spare.x.reshape(-1), self.scaling.reshape(-1)
        gamma = self.gamma if self.order else 1.0
        first, second = np.zeros((2, len(self.steps)))
        for i in reversed(self.order):
            first[i] = (self.along[i] - self.gram[i] @ first) / self.gram[i, i]

        def middle(part: slice) -> Array:
            work = np.matmul(first.astype(x.dtype), self.changes[:, part], out=trial[part])
            work -= gradient[part]
            work *= scaling[part]
            work *= self.free[part]
            return np.array([dot(change, work) for change in self.changes[:, part]])

        def last(part: slice) -> list[float]:
            (work,) = scratch(1, x[part])
            np.matmul(weights, self.steps[:, part], out=work)
            work *= self.free[part]
            new, bounds = trial[part], self.bounds.block(part)
            new *= gamma
            new += work
            new += x[part]
            np.clip(new, bounds.lower, bounds.upper, out=new)
            return [dot(np.subtract(new, x[part], self.steps[row, part]), gradient[part])]

        across = gamma * self.workers.sum(middle, x.size)
        for i in self.order:
            second[i] = -first[i] - (across[i] + second @ self.gram[:, i]) / self.gram[i, i]
        weights = second.astype(x.dtype)
        return float(self.workers.sum(last, x.size)[0])

    def _measure(self, row: int | None) -> Measured:
        """Find the free variables, store the newest pair in `row`, and take the measures for the log."""
        point, memory = self.point, len(self.steps)
        x, gradient, before = point.x.reshape(-1), point.gradient.reshape(-1), self.spare.gradient.reshape(-1)

        def block(part: slice) -> Array:
            (work,) = scratch(1, x[part])
            bounds, free, sums = self.bounds.block(part), self.free[part], np.zeros(5 + 2 * memory)
            inside = x[part] > bounds.lower
            np.logical_or(inside, gradient[part] < 0, free)
            if bounds.capped:
                below = x[part] < bounds.upper
                free &= below | (gradient[part] > 0)
                inside &= below
            np.multiply(gradient[part], free, work)
            sums[:3] = np.count_nonzero(inside), dot(work, work), dot(x[part], x[part])
            if row is not None:
                step, change = self.steps[row, part], self.changes[row, part]
                np.subtract(gradient[part], before[part], change)
                change *= step != 0
                sums[5:] = np.transpose([(dot(s, work), dot(s, change)) for s in self.steps[:, part]]).ravel()
                np.multiply(change, self.scaling.reshape(-1)[part], work)
                sums[3:5] = dot(step, step), dot(change, work)
            return sums

        sums = self.workers.sum(block, x.size)
        inside, slope, size, step, spread = sums[:5].tolist()
        if row is not None:
            self.along, products = sums[5:].reshape(2, memory)
            if products[row] > 0 and spread > 0:
                self.gram[:, row] = products
                self.order.append(row)
                self.gamma = float(products[row]) / spread
        return Measured(
            point.x, point.value, point.chi2, slope**0.5, (step / (size or 1)) ** 0.5, 1 - inside / x.size
        )
