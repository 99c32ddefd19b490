"""Runs any solver: stopping, logging and progress."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.blocks import norm
from deconv.errors import InputError
from deconv.filters import asinh
from deconv.settings.solver import Stop
from deconv.solvers.protocols import Bounds, Iterate, Measured, Point

WINDOW = 8
_LARGE = 300**2
"""Pixels of a plane from which every other row tells whether it has settled."""
_LEVEL = 1e-3
"""The relative decrease of the objective over a window that counts as level."""
_BRISK, _FADE = 16, 0.6
"""At iteration n, progress is not believed to fall in one window by a larger share than _BRISK / n. The
change of the object may always fall to _FADE of what it was."""


@dataclass(frozen=True)
class Record:
    """One row of the convergence log. None is a quantity that the solver does not have.

    Attributes
    ----------
    iteration : int
        0 is the starting point.
    objective : float or None
        The misfit plus alpha times the prior.
    chi2 : float or None
        The reduced chi-square.
    projected_gradient : float or None
        The norm of the gradient on the pixels that are free to move along it.
    step : float or None
        The relative change of the object in this iteration, in the 2-norm.
    active_fraction : float or None
        The share of the pixels that lie on a bound.
    ffts : int
        Transforms so far.
    seconds : float
        Since the solve began.
    error : float or None
        With `truth`: the relative error of the object, in the 2-norm.
    """

    iteration: int
    objective: float | None
    chi2: float | None
    projected_gradient: float | None
    step: float | None
    active_fraction: float | None
    ffts: int
    seconds: float
    error: float | None = None


@dataclass(frozen=True)
class Rules:
    """Stopping rules with every value known. A tolerance of 0 is off."""

    max_iterations: int = 1000
    gradient: float = 0.0
    step: float = 0.0
    objective: float = 0.0
    discrepancy: float | None = None
    max_seconds: float | None = None
    iterations: int | None = None
    settled: float = 0.0
    """The relative change of the visible object over `WINDOW` iterations, once the objective is level."""
    knee: float = 0.0
    """If not 0, `settled` is instead the rms change of asinh(object / knee), over half a window on a
    plane."""
    planned: int | None = None
    """Stop here at the latest, because held-out pixels were predicted best at this iteration."""
    patience: int = 3
    """The step and objective rules must hold this many times running: one short step proves nothing."""

    def overridden(self, stop: Stop) -> "Rules":
        """These rules as the meaning of `auto`, under what the user set."""
        given = {key: value for key, value in stop if value not in ("auto", None)}
        if given.keys() & {"gradient", "step", "objective"}:
            given["settled"] = 0.0
        return replace(self, **given)


@dataclass(frozen=True)
class Solution:
    """The last iterate, how it was reached and why the solver stopped there."""

    x: Array
    history: list[Record]
    converged: bool
    reason: str


def drive(
    iterates: Iterator[Iterate],
    bounds: Bounds,
    rules: Rules,
    ffts: Callable[[], int] = lambda: 0,
    error: Callable[[Array], float] | None = None,
    observe: Callable[[Record], None] | None = None,
    visible: Callable[[Array], Array] = lambda x: x[None],
) -> Solution:
    """Take iterates until a rule is met. The first is the starting point, iteration 0.

    A solver returns when it can lower the objective no further; its last `x` must still be intact then.
    `visible` gives the part of x that must settle, as layers to be added.
    """
    began = time.perf_counter()
    history: list[Record] = []
    previous: Array | None = None
    ending = None
    settling = _Settling(rules, visible)
    for iteration, iterate in enumerate(iterates):
        now = _measure(iterate, bounds)
        if now.value is not None and not math.isfinite(now.value):
            raise InputError(f"the objective is not finite at iteration {iteration}; try precision: float64")
        if now.step is None:
            step = None if previous is None else norm(now.x - previous) / (norm(now.x) or 1.0)
            previous = now.x.copy()
        else:
            step = now.step if iteration else None
        history.append(
            Record(
                iteration,
                now.value,
                now.chi2,
                now.projected_gradient,
                step,
                now.active_fraction,
                ffts(),
                time.perf_counter() - began,
                error(now.x) if error else None,
            )
        )
        if observe:
            observe(history[-1])
        if ending := settling.ending(now, iteration) or _ending(history, rules):
            break
    return Solution(now.x, history, *(ending or (True, "stationary")))


class _Settling:
    """Single steps mislead: they swing in size, and are mostly taken by pixels that the data barely see."""

    def __init__(self, rules: Rules, visible: Callable[[Array], Array]) -> None:
        self._tolerance = rules.settled if rules.iterations is None else 0.0
        self._visible, self._knee = visible, rules.knee
        self._patience = rules.patience
        self._quiet, self._change, self._decrease = 0, 0.0, 0.0
        self._value = math.inf
        self._object: Array | None = None

    def ending(self, now: Measured, iteration: int) -> tuple[bool, str] | None:
        window = WINDOW // 2 if self._knee and now.x.ndim == 2 else WINDOW
        if not self._tolerance or iteration % window or now.value is None:
            return None
        layers, decrease, self._value = self._visible(now.x), self._value - now.value, now.value
        settled = self._on_asinh_scale if self._knee else self._in_the_norm
        return (True, "step") if settled(layers, decrease, iteration) else None

    def _on_asinh_scale(self, layers: Array, decrease: float, iteration: int) -> bool:
        step = 2 if layers[0].ndim == 2 and layers[0].size > _LARGE else 1
        before, self._object = self._object, asinh(layers[0][::step] / self._knee)
        if before is None:
            return False
        before -= self._object
        # A solver may pause and then go on as before, and the slower it is, the longer it pauses. The
        # window of a volume is long enough by itself.
        fade = max(1 - _BRISK / iteration, 0.0) if before.ndim == 2 else 0.0
        self._change = max(norm(before) / math.sqrt(before.size), min(fade, _FADE) * self._change)
        self._decrease = max(decrease, fade * self._decrease)
        # Its first steps are short too, before it has learnt any curvature.
        is_level = iteration > WINDOW and self._decrease <= _LEVEL * abs(self._value)
        return is_level and self._change <= self._tolerance

    def _in_the_norm(self, layers: Array, decrease: float, iteration: int) -> bool:
        change = math.inf
        if self._object is not None:
            for layer in layers:
                self._object -= layer
            change = norm(self._object)
        self._object = layers.sum(axis=0, out=self._object)
        size = max(norm(self._object), 1.0)
        level = iteration >= 2 * WINDOW and decrease <= _LEVEL * abs(self._value)
        self._quiet = self._quiet + 1 if level and change <= self._tolerance * size else 0
        # Many sources never pause together, but one that outshines the rest does, for a window or two.
        needed = self._patience if self._object.max() > 0.3 * size else 1
        return self._quiet >= needed


def _measure(iterate: Iterate, bounds: Bounds) -> Measured:
    if not isinstance(iterate, Point):
        return iterate
    x = iterate.x
    slope = norm(bounds.projected_gradient(x, iterate.gradient))
    return Measured(x, iterate.value, iterate.chi2, slope, None, np.count_nonzero(bounds.active(x)) / x.size)


def _ending(history: list[Record], rules: Rules) -> tuple[bool, str] | None:
    """(converged, reason) if the solve ends here."""
    first, last = history[0], history[-1]
    if rules.iterations is not None:
        return (True, "iterations") if last.iteration >= rules.iterations else None
    if rules.discrepancy and last.chi2 is not None and last.chi2 <= rules.discrepancy:
        return True, "discrepancy"
    slope, first_slope = last.projected_gradient, first.projected_gradient
    if rules.gradient and slope is not None and first_slope is not None:  # noqa: SIM102
        if slope <= rules.gradient * first_slope:
            return True, "gradient"
    if last.iteration >= rules.patience:
        recent = history[-rules.patience - 1 :]
        if rules.step and all(r.step is not None and r.step <= rules.step for r in recent[1:]):
            return True, "step"
        values = [r.objective for r in recent if r.objective is not None]
        if rules.objective and values and np.abs(np.diff(values)).max() <= rules.objective * abs(values[-1]):
            return True, "objective"
    if rules.planned is not None and rules.planned <= last.iteration < rules.max_iterations:
        return True, "cv"
    if last.iteration >= rules.max_iterations:
        return False, "max_iterations"
    if rules.max_seconds is not None and last.seconds >= rules.max_seconds:
        return False, "max_seconds"
    return None
