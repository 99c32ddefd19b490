"""Richardson-Lucy (EMML), and its rescaled block form over several frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.compiled import RUN, compiled, entry
from deconv.solvers.protocols import Bounds, Composite, Measured, Point


def block_gains(objective: Composite) -> list[Array]:
    """For each frame, 1 / (m s): s is A'1 summed over the frames, m this frame's largest share of it."""
    shares = [term.adjoint(term.weight) for term in objective.terms]
    total = np.sum(shares, axis=0)
    # Where the data barely see a pixel, the sensitivity is the FFT's rounding error.
    total = np.maximum(total, np.sqrt(np.finfo(total.dtype).eps) * total.max())
    return [1 / (max((share / total).max(), np.finfo(total.dtype).eps) * total) for share in shares]


def richardson_lucy(objective: Composite, bounds: Bounds, start: Array) -> Iterator[Measured]:
    """x <- x A'(z / u) / A'1, which is x (1 - gradient / A'1). The start must be positive."""
    gains = block_gains(objective)
    x = bounds.project(start)
    flat, update, limits = x.reshape(-1), np.empty_like(x), bounds.for_loops(x.dtype)

    def multiply(gradient: Array, gain: Array) -> Array:
        def block(part: slice) -> Array:
            planes, sums = (flat, gradient.reshape(-1), gain.reshape(-1)), np.zeros(2)
            _multiply(part.start, part.stop, sums, *planes, *limits)
            return sums

        return objective.workers.sum(block, x.size)

    point, step = Point(x, 0.0, update), 0.0
    while True:
        point = objective.at(x, point)
        yield Measured(x, point.value, point.chi2, step=step)
        if len(gains) == 1:
            moved, size = multiply(point.gradient, gains[0])
        else:
            before = x.copy()
            for term, gain in zip(objective.terms, gains, strict=True):
                term.misfit(term.forward(x, update))
                _, size = multiply(term.adjoint(update, update), gain)
            before -= x
            moved = dot(before, before)
        step = float(moved / (size or 1)) ** 0.5


@compiled
def _multiply(
    start: int, stop: int, sums: Array, x: Array, gradient: Array, gain: Array, lower: Any, upper: Any
) -> None:
    """The sums are the squares of the step and of the new x."""
    for at in range(start, stop, RUN):
        run, slope, rate = x[at : min(at + RUN, stop)], gradient[at:], gain[at:]
        moved = size = x.dtype.type(0)
        for i in range(run.size):
            step = slope[i] * rate[i] * run[i]
            new = run[i] = min(max(run[i] - step, entry(lower, at + i)), entry(upper, at + i))
            moved, size = moved + step * step, size + new * new
        sums[0] += moved
        sums[1] += size
