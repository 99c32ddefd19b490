"""Frames to an objective, bounds and a start, and the solve of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deconv.arrays import Array
from deconv.filters import box_mean
from deconv.model.fft import FFT
from deconv.model.grain import soften
from deconv.model.objective import Objective, Penalty
from deconv.model.priors import PRIORS
from deconv.model.priors.points import Points
from deconv.model.priors.quadratic import Laplacian
from deconv.psf.detail import core_width
from deconv.restore.fit import floor
from deconv.restore.fit.render import enlarged
from deconv.restore.fit.views import View, lay_grid
from deconv.restore.frames.weighted import WeightedFrame
from deconv.restore.resolved import DEFAULT_PRIORS
from deconv.settings.solver import Solver
from deconv.solvers.driver import Record, Rules, Solution, drive
from deconv.solvers.protocols import Bounds, Iterate
from deconv.solvers.table import METHODS

_BRIDGE = 31
_FINE_DELTA = 5.0
"""Sigmas. A larger delta is itself a floor under the prior, which then needs no origin."""


@dataclass(frozen=True)
class Hyperparameters:
    """A solver and a prior with every number known, in the units of a `WeightedFrame`."""

    solver: Solver
    prior: str = "none"
    alpha: float = 0.0
    delta: float = 1.0
    p: float = 1.0
    level: float = 1.0
    grain: float = 0.0
    calm: float = 0.0
    threshold: float = 3.0
    lower: float = 0.0
    upper: float = np.inf
    periodic: bool = False
    upsample: int = 1
    local_floor: bool = False
    """The prior's origin and the lower bound follow the scene, as `floor` has it."""
    is_local: bool = False
    """The object at a place depends so little on far pixels that the solve may cut corners there."""
    settles_in_asinh: bool = False
    """The solve ends when asinh(object) has settled, and not the object itself."""

    @property
    def degree(self) -> float:
        """The power of the unit that turns an alpha in image units into this one."""
        return PRIORS[self.prior](p=self.p).degree

    @property
    def has_delta(self) -> bool:
        """Whether the prior uses delta."""
        return PRIORS[self.prior].form == "smooth"

    @property
    def rules(self) -> Rules:
        """What `auto` means in the stop settings."""
        rules = METHODS[self.solver.name].rules
        return replace(rules, settled=0.006, knee=3.0) if self.settles_in_asinh else rules

    def image_alpha(self, unit: float) -> float:
        """Alpha in image units, for a frame with this unit."""
        return float(self.alpha / unit**self.degree)

    def weighted(self, alpha: float) -> "Hyperparameters":
        """The same with another alpha."""
        return replace(self, alpha=alpha)


class Problem:
    """Frames of one object, on the grid of that object, which the first frame's pixels set.

    It serves every candidate that differs from the one it was made with only in the prior's numbers.
    """

    def __init__(self, frames: Sequence[WeightedFrame], hyper: Hyperparameters, fft: FFT) -> None:
        self.frames, self.fft, self.upsample, self._hyper = frames, fft, hyper.upsample, hyper
        self.grid = lay_grid(frames, hyper.upsample, hyper.periodic, hyper.is_local)
        self.dtype = frames[0].signal.dtype
        self.views = self._views(frames)
        self._lift: Array | None = None
        """What x has over the object. It keeps x positive in dark places, as most priors and solvers need."""
        if hyper.prior not in DEFAULT_PRIORS and (room := self._floor[1]) is not None:
            self.views = self._views([view.frame.less(view.predict(room), 0.0) for view in self.views])
            self._lift, self._floor = -room, (None, None)
            del self.smoothed
        self.terms = [view.term for view in self.views]

    def _views(self, frames: Sequence[WeightedFrame]) -> list[View]:
        hyper, one_sided = self._hyper, METHODS[self._hyper.solver.name].one_sided
        return [
            View(frame, self.grid, self.fft, hyper.upsample, hyper.grain, one_sided, hyper.is_local)
            for frame in frames
        ]

    def objective(self, hyper: Hyperparameters) -> Objective:
        """J for some hyperparameters."""
        periodic, workers = hyper.periodic, self.fft.workers
        prior, more = PRIORS[hyper.prior](hyper.delta, hyper.p, periodic, hyper.level, workers), []
        if prior.has_points:
            more.append(
                Penalty(Points(periodic=periodic, workers=workers), hyper.threshold, self._precision, 1)
            )
        if hyper.calm:
            # An alpha that suits a bright planet hardly smooths the sky round it, where the noise then grows.
            faintness = 5 / np.maximum(self.smoothed, 5)
            more.append(Penalty(Laplacian(periodic=periodic, workers=workers), hyper.calm, faintness))
        return Objective(
            self.terms,
            prior,
            hyper.alpha,
            self.fft,
            more,
            self._floor[0] if hyper.delta < _FINE_DELTA else None,
        )

    def bounds(self, hyper: Hyperparameters) -> Bounds:
        """The constraints, unless the solver cannot keep to any."""
        if not METHODS[hyper.solver.name].bounded:
            return Bounds()
        lower = hyper.lower if self._floor[1] is None or hyper.lower else self._floor[1]
        if (support := self.frames[0].support) is None:
            return Bounds(lower, hyper.upper)
        inside = self.on_grid(support)
        if PRIORS[hyper.prior].has_points:
            inside = np.stack([inside, inside])
        return Bounds(*(np.where(inside, bound, 0).astype(self.dtype) for bound in (lower, hyper.upper)))

    def start(self, hyper: Hyperparameters, near: Array | None = None) -> Array:
        """A feasible start: the smoothed data, or the solution for another candidate."""
        x = self.smoothed if near is None else near
        if PRIORS[hyper.prior].has_points and x.shape == self.grid.shape:
            x = np.stack([x / 2, x / 2])
        if METHODS[hyper.solver.name].multiplicative:
            x = np.maximum(x, 0.1)
        return self.bounds(hyper).project(x)

    def iterates(self, hyper: Hyperparameters, near: Array | None = None) -> Iterator[Iterate]:
        """The solver's iterates."""
        solver = hyper.solver
        if PRIORS[hyper.prior].has_points:
            # Each stored step has two layers.
            solver = solver.model_copy(update={"memory": (solver.memory + 1) // 2})
        elif PRIORS[hyper.prior].multilevel and "memory" not in solver.model_fields_set:
            # The coarse levels do what a longer memory would.
            solver = solver.model_copy(update={"memory": 2})
        objective, start = self.objective(hyper), self.start(hyper, near)
        self.__dict__.pop("smoothed", None)  # It is as large as the frame.
        return METHODS[solver.name].run(objective, self.bounds(hyper), start, solver)

    def minimise(
        self,
        hyper: Hyperparameters,
        rules: Rules,
        near: Array | None = None,
        error: Callable[[Array], float] | None = None,
        observe: Callable[[Record], None] | None = None,
        cut: Callable[[Iterator[Iterate]], Iterator[Iterate]] = iter,
    ) -> Solution:
        """Run the solver until a rule is met, or until `cut` ends its iterates."""
        before, iterates = self.fft.count, cut(self.iterates(hyper, near))

        def visible(x: Array) -> Array:
            return x.reshape(-1, *self.grid.shape)[(slice(None), *self.grid.frame)]

        return drive(
            iterates, self.bounds(hyper), rules, lambda: self.fft.count - before, error, observe, visible
        )

    def object(self, x: Array) -> Array:
        """The object on the grid: the sum of its layers, if it has two."""
        x = x if x.shape == self.grid.shape else x[0] + x[1]
        return x if self._lift is None else x - self._lift

    def extended(self, x: Array) -> Array:
        """The object on the grid, with its grain."""
        hyper = self._hyper
        return soften(self.object(x), hyper.grain * hyper.upsample, len(self.grid.shape), hyper.periodic)

    def predict(self, x: Array) -> list[Array]:
        """The signal that x gives in each frame."""
        return [view.predict(self.object(x)) for view in self.views]

    @cached_property
    def smoothed(self) -> Array:
        """The data through the PSF once more, carried on into every place that has none."""
        total, seen = np.zeros((2, *self.grid.shape), self.dtype)
        for view in self.views:
            signal, good = view.frame.with_bounds()
            total += view.gathered(signal * view.frame.trust)
            seen += view.gathered(good * view.frame.trust)
        if np.ndim(self.frames[0].trust):
            # Under a bright star, the level comes from further out.
            for plane in (total, seen):
                plane += 0.1 * box_mean(plane, _BRIDGE * self.upsample)
        total += 1e-3 * max(float(total.sum() / (seen.sum() or 1)), 0.0)
        total /= np.maximum(seen, 0, out=seen) + 1e-3
        return np.pad(total[self.grid.frame], self.grid.margins, mode="edge")

    @cached_property
    def _floor(self) -> tuple[Array | None, Array | None]:
        """The prior's origin and the lower bound, where they are not 0."""
        if not self._hyper.local_floor:
            return None, None
        first = self.frames[0]
        psf = first.psf.mean
        width = self.upsample * core_width(psf[len(psf) // 2] if psf.ndim == 3 else psf)
        variance = np.broadcast_to(first.variance_at(np.zeros((), self.dtype)), first.signal.shape)
        error = self.on_grid(np.sqrt(variance * min(float(np.sum(np.square(psf))) * first.redundancy, 1)))
        has_origin = psf.ndim == 2 and self._hyper.prior in DEFAULT_PRIORS
        origin = floor.prior_origin(self.smoothed, width) if has_origin else None
        return origin, floor.room_below(self.smoothed, error, width)

    @cached_property
    def _precision(self) -> Array:
        """1 over the standard error of the flux of a point: the root of sum psf^2 / variance."""
        factor = self._hyper.upsample
        level = self.smoothed[self.grid.frame][..., ::factor, ::factor]
        aligned = [frame for frame in self.frames if frame.matrix is None]
        information = np.zeros_like(level)
        for frame in aligned:
            information += (
                float(np.sum(np.square(frame.psf.mean))) * frame.redundancy / frame.variance_at(level)
            )
        return self.on_grid(np.sqrt(information * (len(self.frames) / len(aligned))) / factor**2)

    def on_grid(self, values: Array) -> Array:
        """A plane of the first frame, carried on past its edges."""
        return np.pad(enlarged(values, self.upsample), self.grid.margins, mode="edge")
