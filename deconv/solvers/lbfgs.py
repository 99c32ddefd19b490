"""Projected L-BFGS on the free variables, with the objective's scaling as the first inverse Hessian."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.compiled import compiled, entry
from deconv.solvers.protocols import Bounds, Coarse, Measured, Point, Smooth

_SUFFICIENT = 1e-4
_BACKTRACKS = 20
_RESCALE = 6
"""The scaling is renewed this often."""
_RUN = 2048
"""Elements that stay in the fastest cache while each stored vector passes over them."""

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
        self.point = objective.at(bounds.project(start))
        x = self.point.x
        self.spare = Point(np.empty_like(x), 0.0, np.empty_like(x))
        self.scaling = np.zeros_like(x)
        self.coarsen = coarsen
        self.coarse: Coarse | None = None
        self.free = np.empty(x.size, bool)
        self.steps, self.changes = np.zeros((2, memory, x.size), x.dtype)
        self.order: list[int] = []
        """The rows of `steps` and `changes` that are in use, oldest first."""
        self.gram = np.zeros((memory, memory))
        """steps[i] . changes[j], for i no newer than j."""
        self.along = np.zeros(memory)
        """steps[i] . the projected gradient."""
        self.spread = 0.0
        """The newest change, times the diagonal scaling, times itself."""
        self.measured = self._measure(-1)

    def rescale(self) -> None:
        self.scaling = self.objective.scaling(self.point, self.scaling)
        self.coarse = self.coarsen(self.point, self.scaling) if self.coarsen else None
        if self.order:
            change = self.changes[self.order[-1]]
            self.spread = dot(change, np.multiply(change, self.scaling.reshape(-1), self.spare.x.reshape(-1)))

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
        trial, extra = self.spare.x.reshape(-1), self.spare.gradient.reshape(-1)
        first, second = np.zeros((2, len(self.steps)))
        for i in reversed(self.order):
            first[i] = (self.along[i] - self.gram[i] @ first) / self.gram[i, i]
        weights, scaling = first.astype(x.dtype), self.scaling.reshape(-1)
        if self.coarse:
            self._each(_descent, weights, self.changes, gradient, self.free, trial)
            self.coarse.apply(trial, extra)
            across = self._each(_scaled, scaling, extra, self.changes, self.free, trial)
        else:
            across = self._each(_scaled_descent, weights, scaling, self.changes, gradient, self.free, trial)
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
        return float(self._each(_step, *terms, x, gradient, self.free, trial, bounded=True)[0])

    def _gamma(self) -> float:
        if not self.order:
            return 1.0
        last = self.order[-1]
        spread = self.spread + (self.coarse.energy(self.changes[last]) if self.coarse else 0.0)
        return float(self.gram[last, last]) / spread if spread > 0 else 1.0

    def _measure(self, row: int) -> Measured:
        """Find the free variables, store the newest pair in `row`, and take the measures for the log."""
        point, memory = self.point, len(self.steps)
        planes = (
            values.reshape(-1) for values in (point.x, point.gradient, self.spare.gradient, self.scaling)
        )
        sums = self._each(_survey, self.steps, self.changes, row, *planes, self.free, bounded=True)
        inside, slope, size, step, spread = sums[:5].tolist()
        self.along, products = sums[5:].reshape(2, memory)
        if row >= 0 and products[row] > 0 and spread > 0:
            self.gram[:, row], self.spread = products, spread
            self.order.append(row)
        return Measured(
            point.x,
            point.value,
            point.chi2,
            slope**0.5,
            (step / (size or 1)) ** 0.5,
            1 - inside / point.x.size,
        )

    def _each(self, loop: Callable[..., Array], *arguments: Any, bounded: bool = False) -> Array:
        """Run a loop on every block, and add up its results."""
        real = self.steps.dtype.type

        def block(part: slice) -> Array:
            bounds = self.bounds.block(part)
            limits = (b if isinstance(b, np.ndarray) else real(b) for b in (bounds.lower, bounds.upper))
            return loop(part.start, part.stop, *arguments, *(limits if bounded else ()))

        return self.workers.sum(block, self.free.size)


@compiled
def _dot(a: Array, b: Array) -> float:
    total = a.dtype.type(0)
    for i in range(a.size):
        total += a[i] * b[i]
    return float(total)


@compiled
def _add_rows(weights: Array, rows: Array, start: int, out: Array) -> None:
    for k in range(weights.size):
        row, weight = rows[k, start:], weights[k]
        for i in range(out.size):
            out[i] += weight * row[i]


@compiled
def _descent(
    start: int, stop: int, weights: Array, changes: Array, gradient: Array, free: Array, out: Array
) -> Array:
    for at in range(start, stop, _RUN):
        run, slope, loose = out[at : min(at + _RUN, stop)], gradient[at:], free[at:]
        for i in range(run.size):
            run[i] = -slope[i]
        _add_rows(weights, changes, at, run)
        for i in range(run.size):
            run[i] *= loose[i]
    return np.zeros(1)


@compiled
def _scaled(
    start: int, stop: int, scaling: Array, extra: Array, changes: Array, free: Array, out: Array
) -> Array:
    across = np.zeros(len(changes))
    for at in range(start, stop, _RUN):
        run, scale, more, loose = out[at : min(at + _RUN, stop)], scaling[at:], extra[at:], free[at:]
        for i in range(run.size):
            run[i] = (run[i] * scale[i] + more[i]) * loose[i]
        for k in range(len(changes)):
            across[k] += _dot(run, changes[k, at:])
    return across


@compiled
def _scaled_descent(
    start: int,
    stop: int,
    weights: Array,
    scaling: Array,
    changes: Array,
    gradient: Array,
    free: Array,
    out: Array,
) -> Array:
    across = np.zeros(len(changes))
    for at in range(start, stop, _RUN):
        run, scale = out[at : min(at + _RUN, stop)], scaling[at:]
        _descent(at, at + run.size, weights, changes, gradient, free, out)
        for i in range(run.size):
            run[i] *= scale[i]
        for k in range(len(changes)):
            across[k] += _dot(run, changes[k, at:])
    return across


@compiled
def _step(
    start: int,
    stop: int,
    weights: Array,
    gamma: float,
    scale: float,
    steps: Array,
    row: int,
    x: Array,
    gradient: Array,
    free: Array,
    trial: Array,
    lower: Any,
    upper: Any,
) -> Array:
    slope = np.zeros(1)
    for at in range(start, stop, _RUN):
        run, here, loose, step = trial[at : min(at + _RUN, stop)], x[at:], free[at:], steps[row, at:]
        for i in range(run.size):
            run[i] *= gamma
        _add_rows(weights, steps, at, run)
        for i in range(run.size):
            most = abs(here[i]) + scale
            move = min(max(run[i] * loose[i], x.dtype.type(-0.5) * most), most)
            run[i] = min(max(here[i] + move, entry(lower, at - start + i)), entry(upper, at - start + i))
            step[i] = run[i] - here[i]
        slope[0] += _dot(step[: run.size], gradient[at:])
    return slope


@compiled
def _survey(
    start: int,
    stop: int,
    steps: Array,
    changes: Array,
    row: int,
    x: Array,
    gradient: Array,
    before: Array,
    scaling: Array,
    free: Array,
    lower: Any,
    upper: Any,
) -> Array:
    """How many are inside; the squares of the projected gradient, x, the step and the scaled change; and
    each step's products with the projected gradient and the change.
    """
    memory, zero = len(steps), x.dtype.type(0)
    sums, buffer = np.zeros(5 + 2 * memory), np.empty(_RUN, x.dtype)
    for at in range(start, stop, _RUN):
        here, slope, loose = x[at : min(at + _RUN, stop)], gradient[at:], free[at:]
        work, inside = buffer[: here.size], zero
        for i in range(here.size):
            above, below = here[i] > entry(lower, at - start + i), here[i] < entry(upper, at - start + i)
            moves = (above | (slope[i] < 0)) & (below | (slope[i] > 0))
            loose[i], work[i] = moves, slope[i] if moves else zero
            inside += x.dtype.type(above & below)
        sums[0] += inside
        sums[1] += _dot(work, work)
        sums[2] += _dot(here, here)
        if row < 0:
            continue
        step, change, old, scale = (
            steps[row, at : at + here.size],
            changes[row, at:],
            before[at:],
            scaling[at:],
        )
        spread = zero
        for i in range(here.size):
            difference = slope[i] - old[i] if step[i] != 0 else zero
            change[i] = difference
            spread += difference * difference * scale[i]
        sums[3] += _dot(step, step)
        sums[4] += spread
        for k in range(memory):
            sums[5 + k] += _dot(work, steps[k, at:])
            sums[5 + memory + k] += _dot(change[: here.size], steps[k, at:])
    return sums
