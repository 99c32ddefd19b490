"""The passes of `lbfgs` over its vectors. Each runs from `start` to `stop`, and adds to `sums`."""

from typing import Any

from deconv.arrays import Array
from deconv.compiled import RUN, compiled, entry, inlined


@inlined
def _pair(weights: Array, k: int) -> tuple[int, Any, Any]:
    """The row that goes with row k, and their weights. A lone row goes with itself."""
    other = min(k + 1, weights.size - 1)
    return other, weights[k], weights[other] if other > k else weights.dtype.type(0)


@inlined
def _add_rows(weights: Array, rows: Array, at: int, out: Array) -> None:
    """From the third row on; the passes take the first two on their way."""
    for k in range(2, weights.size, 2):
        other, p, q = _pair(weights, k)
        a, b = rows[k, at:], rows[other, at:]
        for i in range(out.size):
            out[i] += p * a[i] + q * b[i]


@compiled
def descent(
    start: int,
    stop: int,
    sums: Array,
    weights: Array,
    changes: Array,
    gradient: Array,
    free: Array,
    out: Array,
) -> None:
    """out = a sum of the changes less the gradient, on the free variables."""
    other, p, q = _pair(weights, 0)
    for at in range(start, stop, RUN):
        run, slope, loose = out[at : min(at + RUN, stop)], gradient[at:], free[at:]
        a, b = changes[0, at:], changes[other, at:]
        for i in range(run.size):
            run[i] = (p * a[i] + q * b[i] - slope[i]) * loose[i]
        if weights.size > 2:
            _add_rows(weights, changes, at, run)
            for i in range(run.size):
                run[i] *= loose[i]


@compiled
def products(start: int, stop: int, sums: Array, changes: Array, free: Array, x: Array) -> None:
    """The sums are the products of x with the changes, on the free variables."""
    for at in range(start, stop, RUN):
        run, loose = x[at : min(at + RUN, stop)], free[at:]
        for k in range(0, len(changes), 2):
            other = min(k + 1, len(changes) - 1)
            a, b = changes[k, at:], changes[other, at:]
            p = q = x.dtype.type(0)
            for i in range(run.size):
                p += run[i] * loose[i] * a[i]
                q += run[i] * loose[i] * b[i]
            sums[k] += p
            sums[other] += q if other > k else 0


@compiled
def scaled_descent(
    start: int,
    stop: int,
    sums: Array,
    scaling: Array,
    weights: Array,
    changes: Array,
    gradient: Array,
    free: Array,
    out: Array,
) -> None:
    """`descent`, a diagonal scaling and `products`, in one pass."""
    for at in range(start, stop, RUN):
        run, scale = out[at : min(at + RUN, stop)], scaling[at:]
        descent(at, at + run.size, sums, weights, changes, gradient, free, out)
        for i in range(run.size):
            run[i] *= scale[i]
        products(at, at + run.size, sums, changes, free, out)


@compiled
def step(
    start: int,
    stop: int,
    sums: Array,
    weights: Array,
    gamma: Any,
    scale: Any,
    steps: Array,
    row: int,
    x: Array,
    gradient: Array,
    free: Array,
    trial: Array,
    lower: Any,
    upper: Any,
) -> None:
    """From the scaled descent in `trial` to the projected point, and its step to `row`. Sums the slope."""
    real, (other, p, q) = x.dtype.type, _pair(weights, 0)
    for at in range(start, stop, RUN):
        run, here, loose = trial[at : min(at + RUN, stop)], x[at:], free[at:]
        a, b = steps[0, at:], steps[other, at:]
        for i in range(run.size):
            run[i] = gamma * run[i] + p * a[i] + q * b[i]
        _add_rows(weights, steps, at, run)
        moves, slope, total = steps[row, at:], gradient[at:], real(0)
        for i in range(run.size):
            most = abs(here[i]) + scale
            move = min(max(run[i] * loose[i], real(-0.5) * most), most)
            there = min(max(here[i] + move, entry(lower, at + i)), entry(upper, at + i))
            move = there - here[i]
            total += move * slope[i]
            run[i], moves[i] = there, move
        sums[0] += total


@compiled
def scaled_square(start: int, stop: int, sums: Array, change: Array, scaling: Array) -> None:
    """The sum is the change, times the scaling, times the change."""
    for at in range(start, stop, RUN):
        run, scale, total = change[at : min(at + RUN, stop)], scaling[at:], change.dtype.type(0)
        for i in range(run.size):
            total += run[i] * run[i] * scale[i]
        sums[0] += total


@compiled
def survey(
    start: int,
    stop: int,
    sums: Array,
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
) -> None:
    """Mark the free variables, and put the change of the gradient in `row`.

    The sums are how many are inside; the squares of the projected gradient, x, the step and the scaled
    change; and each step's products with the projected gradient and with the change.
    """
    memory, real = len(steps), x.dtype.type
    zero = real(0)
    for at in range(start, stop, RUN):
        here, slope, loose, earlier = x[at : min(at + RUN, stop)], gradient[at:], free[at:], before[at:]
        taken, change, scale = steps[row, at:], changes[row, at:], scaling[at:]
        inside = steepness = size = length = scatter = zero
        for i in range(here.size):
            value, rate, move, old = here[i], slope[i], taken[i], earlier[i]
            above, below = value > entry(lower, at + i), value < entry(upper, at + i)
            moves = (above | (rate < zero)) & (below | (rate > zero))
            projected, difference = rate if moves else zero, rate - old if move != zero else zero
            inside += real(above & below)
            steepness += projected * projected
            size += value * value
            length += move * move
            scatter += difference * difference * scale[i]
            loose[i], change[i] = moves, difference
        for k, total in enumerate((inside, steepness, size, length, scatter)):
            sums[k] += total
        for k in range(0, memory, 2):
            other = min(k + 1, memory - 1)
            a, b, p, q, r, s = steps[k, at:], steps[other, at:], zero, zero, zero, zero
            for i in range(here.size):
                projected = slope[i] * loose[i]
                p, q, r, s = (
                    p + a[i] * projected,
                    q + a[i] * change[i],
                    r + b[i] * projected,
                    s + b[i] * change[i],
                )
            sums[5 + k] += p
            sums[5 + memory + k] += q
            if other > k:
                sums[5 + other] += r
                sums[5 + memory + other] += s
