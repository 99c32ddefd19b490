"""Frames to an objective, bounds and a start, and the solve of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deconv.arrays import Array
from deconv.model.blur import Blur, Grid, Operator
from deconv.model.fft import FFT
from deconv.model.grain import soften, widen
from deconv.model.likelihood import Gaussian, Likelihood, Poisson
from deconv.model.objective import Objective, Penalty
from deconv.model.priors import PRIORS
from deconv.model.priors.points import Points
from deconv.model.priors.quadratic import Laplacian
from deconv.model.varying_blur import VaryingBlur
from deconv.restore.frame import Frame
from deconv.settings.schema import Settings
from deconv.solvers.driver import Record, Rules, Solution, drive
from deconv.solvers.problem import Bounds, Iterate
from deconv.solvers.table import METHODS


@dataclass(frozen=True)
class Recipe:
    """A solver and a prior with every number known, in the units of a `Frame`."""

    solver: str
    prior: str = "none"
    alpha: float = 0.0
    delta: float = 1.0
    p: float = 1.0
    level: float = 1.0
    grain: float = 0.0
    calm: float = 0.0

    @property
    def degree(self) -> float:
        """The power of the unit that turns an alpha in image units into this one."""
        return PRIORS[self.prior](p=self.p).degree

    @property
    def has_delta(self) -> bool:
        """Whether the prior uses delta."""
        return PRIORS[self.prior].form == "smooth"

    def image_alpha(self, unit: float) -> float:
        """Alpha in image units, for a frame with this unit."""
        return float(self.alpha / unit**self.degree)

    def weighted(self, alpha: float) -> "Recipe":
        """The same with another alpha."""
        return replace(self, alpha=alpha)


class Problem:
    """Aligned frames of one object, on the grid of that object."""

    def __init__(
        self, frames: Sequence[Frame], settings: Settings, unit: float, fft: FFT, grain: float = 0.0
    ) -> None:
        self.frames, self.settings, self.fft = frames, settings, fft
        self.unit, self.grain = unit, grain
        self.periodic = settings.boundary == "periodic"
        reach = tuple(int(n) for n in np.max([frame.psf.shape for frame in frames], axis=0))
        self.grid = Grid.around(frames[0].signal.shape, reach, self.periodic)
        self.dtype = frames[0].signal.dtype
        self.terms = [self._term(frame) for frame in frames]

    def objective(self, recipe: Recipe) -> Objective:
        """J for a recipe."""
        prior = PRIORS[recipe.prior](recipe.delta, recipe.p, self.periodic, recipe.level, self.fft.workers)
        more, common = [], {"periodic": self.periodic, "workers": self.fft.workers}
        if prior.has_points:
            more.append(Penalty(Points(**common), self.settings.prior.threshold, self.precision, layer=1))
        if recipe.calm:
            more.append(Penalty(Laplacian(**common), recipe.calm, self._faintness))
        return Objective(self.terms, prior, recipe.alpha, self.fft, more)

    def bounds(self, recipe: Recipe) -> Bounds:
        """The constraints, unless the solver cannot keep to any."""
        if not METHODS[recipe.solver].bounded:
            return Bounds()
        given = self.settings.constraints
        lower = -np.inf if given.lower is None else given.lower / self.unit
        upper = np.inf if given.upper is None else given.upper / self.unit
        if (support := self.frames[0].support) is None:
            return Bounds(lower, upper)
        inside = np.pad(support, self.grid.margins, mode="edge")
        if PRIORS[recipe.prior].has_points:
            inside = np.stack([inside, inside])
        return Bounds(*(np.where(inside, bound, 0).astype(self.dtype) for bound in (lower, upper)))

    def start(self, recipe: Recipe, near: Array | None = None) -> Array:
        """A feasible start: the smoothed data, or the solution for another recipe."""
        x = self.smoothed() if near is None else near
        if PRIORS[recipe.prior].has_points:
            x = x if x.shape != self.grid.shape else np.stack([x / 2, x / 2])
        else:
            x = self.object(x)
        if METHODS[recipe.solver].multiplicative:
            x = np.maximum(x, 0.1)
        return self.bounds(recipe).project(x)

    def iterates(self, recipe: Recipe, near: Array | None = None) -> Iterator[Iterate]:
        """The solver's iterates."""
        solver = self.settings.solver
        if PRIORS[recipe.prior].has_points:
            # Each stored step has two layers.
            solver = solver.model_copy(update={"memory": (solver.memory + 1) // 2})
        return METHODS[recipe.solver].run(
            self.objective(recipe), self.bounds(recipe), self.start(recipe, near), solver
        )

    def minimise(
        self,
        recipe: Recipe,
        rules: Rules,
        near: Array | None = None,
        error: Callable[[Array], float] | None = None,
        observe: Callable[[Record], None] | None = None,
    ) -> Solution:
        """Run the recipe's solver until a rule is met."""
        before = self.fft.count
        iterates = self.iterates(recipe, near)
        return drive(
            iterates,
            self.bounds(recipe),
            rules,
            lambda: self.fft.count - before,
            error,
            observe,
            self._visible,
        )

    def object(self, x: Array) -> Array:
        """The object on the grid: the sum of its layers, if it has two."""
        return x if x.shape == self.grid.shape else x[0] + x[1]

    def scene(self, x: Array) -> Array:
        """The object within the frame, with its grain."""
        return soften(self.object(x), self.grain, len(self.grid.shape), self.periodic)[self.grid.frame]

    def _visible(self, x: Array) -> Array:
        return x.reshape(-1, *self.grid.shape)[(slice(None), *self.grid.frame)]

    def predict(self, x: Array) -> list[Array]:
        """The signal that x gives in each frame."""
        pairs = zip(self.frames, self.terms, strict=True)
        return [term.forward(self.object(x))[self.grid.frame] / _gain(frame) for frame, term in pairs]

    def smoothed(self) -> Array:
        """The data through the PSF once more, carried on into every place that has none."""
        seen, total = np.zeros(self.grid.shape, self.dtype), np.zeros(self.grid.shape, self.dtype)
        for frame, term in zip(self.frames, self.terms, strict=True):
            for target, values in ((total, frame.signal), (seen, frame.good)):
                embedded = self.grid.embed(values, self.dtype)
                target += term.adjoint(embedded, embedded) / _gain(frame)
        total += 1e-3 * max(float(total.sum() / (seen.sum() or 1)), 0.0)
        total /= np.maximum(seen, 0, out=seen) + 1e-3
        return np.pad(total[self.grid.frame], self.grid.margins, mode="edge")

    @cached_property
    def _faintness(self) -> Array:
        """1 up to 5 sigma above the background, and the inverse of the level beyond."""
        return np.asarray(5 / np.maximum(self.smoothed(), 5))

    @cached_property
    def precision(self) -> Array:
        """1 over the standard error of the flux of a point: the root of sum psf^2 / variance."""
        level = self.smoothed()[self.grid.frame]
        information = np.zeros_like(level)
        for frame in self.frames:
            energy = float(np.sum(np.square(frame.psf.mean))) * frame.redundancy
            information += energy / frame.variance_at(level)
        return np.pad(np.sqrt(information), self.grid.margins, mode="edge")

    def _blur(self, frame: Frame) -> Operator:
        psf = (widen(frame.psf.values, self.grain, frame.signal.ndim) * _gain(frame)).astype(self.dtype)
        if frame.psf.grid is None:
            return Blur(psf, self.grid.shape, self.fft)
        corner = tuple(c - s.start for c, s in zip(frame.corner, self.grid.frame, strict=True))
        return VaryingBlur(psf, self.grid.shape, corner, frame.field, self.fft)

    def _term(self, frame: Frame) -> Likelihood:
        embed, dtype, workers = self.grid.embed, self.dtype, self.fft.workers
        if frame.model == "gaussian":
            return Gaussian(
                self._blur(frame),
                embed(frame.signal, dtype),
                embed(frame.good / np.asarray(frame.variance, dtype), dtype),
                workers,
            )
        gain = _gain(frame)
        data = frame.signal * gain
        # An offset below the rounding error of the FFT would let the model's mean reach zero.
        least = 8 * float(np.finfo(dtype).eps) * max(float(data.max()), 1.0)
        offset = np.maximum(frame.variance * gain**2, least).astype(dtype)
        np.maximum(data, -offset, out=data)
        counts = np.where(frame.good, data + offset, 1)
        return Poisson(
            self._blur(frame), embed(data, dtype), embed(frame.good, dtype), embed(counts, dtype, 1), workers
        )


def _gain(frame: Frame) -> float:
    """A Poisson term works in counts."""
    return 1 / frame.slope if frame.model == "poisson" else 1.0
