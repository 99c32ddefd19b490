"""Chooses the prior, its weight, or the number of iterations, on a sample of the frame."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Mask
from deconv.model.fft import FFT
from deconv.model.priors import PRIORS
from deconv.restore import hidden, scores
from deconv.restore.frame import Frame
from deconv.restore.problem import Problem, Recipe
from deconv.restore.types import Progress
from deconv.restore.walk import STEP, Trial, Walk, walk
from deconv.settings.schema import Settings
from deconv.solvers.driver import Record

_CLASSIC = {"discrepancy": scores.discrepancy, "gcv": scores.gcv, "upre": scores.upre}
_NEGLIGIBLE = 0.005
"""A misfit that chance may give."""
_SIGNIFICANTLY = 1.0
"""Standard errors by which a prior must beat a plainer one to be chosen."""


@dataclass
class Search:
    """Trial fits to the sample, each starting from a neighbour's result."""

    frames: Sequence[Frame]
    settings: Settings
    unit: float
    fft: FFT
    block: int
    """The side of the hidden squares: more than 1 where neighbours share their noise."""
    progress: Progress | None = None
    trials: list[Trial] = field(default_factory=list)

    @cached_property
    def _hidden(self) -> list[Mask]:
        return hidden.hide(self.frames, self.block)

    @cached_property
    def _training(self) -> Problem:
        frames = [frame.without(mask) for frame, mask in zip(self.frames, self._hidden, strict=True)]
        return Problem(frames, self.settings, self.unit, self.fft)

    @cached_property
    def complete(self) -> Problem:
        """The sample with nothing hidden."""
        return Problem(self.frames, self.settings, self.unit, self.fft)

    def by_cv(self, candidates: Sequence[Recipe]) -> Recipe:
        """The candidate, at its best alpha, that best predicts the hidden pixels. Ties go to the first."""
        walks: dict[str, Walk] = {}
        # `log` goes first because its alpha has no unit and depends least on the scene.
        for recipe in sorted(candidates, key=lambda recipe: recipe.prior != "log"):
            leader = min(walks.values(), key=lambda result: result.best.score, default=None)
            first = (
                self._matched(recipe, leader) if leader and not PRIORS[recipe.prior].has_points else recipe
            )
            walks[recipe.prior] = walk(self._validate, first, leader)
            self.trials += walks[recipe.prior].trials
        top = min(walks.values(), key=lambda result: result.best.score)
        toll = self._misfit(top.x)
        if toll > _NEGLIGIBLE:
            # Hidden pixels reward an object that soaks up the errors of the PSF, which it does as rings and
            # speckle. So gains that are small beside the misfit do not count, for a prior or for an alpha.
            near_top = (result for result in walks.values() if result.best.score <= top.best.score + toll)
            cautious = walk(self._validate, next(near_top).best.recipe, toll=toll)
            self.trials += cautious.trials
            return cautious.recipe
        # With correlated noise a tie goes to `log`, which keeps the sky smoothest.
        ranked = walks.values() if self.block > 1 else [walks[recipe.prior] for recipe in candidates]
        return next(result for result in ranked if not top.best.beats(result.best, _SIGNIFICANTLY)).recipe

    def by_rule(self, rule: str, recipe: Recipe) -> Recipe:
        """The recipe at the alpha that one of the classic rules chooses."""
        if rule == "l-curve":
            return self._by_corner(recipe)

        def fit(recipe: Recipe, near: Array | None) -> tuple[Trial, Array]:
            x, iterations = self._fit(self.complete, recipe, near)
            return Trial(recipe, np.array([_CLASSIC[rule](self.complete, recipe, x)]), iterations), x

        result = walk(fit, recipe)
        self.trials += result.trials
        return result.recipe

    def _by_corner(self, first: Recipe) -> Recipe:
        problem = self.complete
        recipes = [first.weighted(first.alpha * STEP**k) for k in range(5, -8, -1)]
        x, rows = None, []
        for recipe in recipes:
            x, iterations = self._fit(problem, recipe, x)
            smooth = x.reshape(-1, *problem.grid.shape)[0]
            rows.append(
                (scores.chi_square(problem, x), problem.objective(recipe).prior.value(smooth), iterations)
            )
        misfits, penalties, counts = zip(*rows[::-1], strict=True)
        trials = list(map(Trial, recipes[::-1], np.c_[scores.corner_scores(misfits, penalties)], counts))
        self.trials += trials
        return min(trials, key=lambda trial: trial.score).recipe

    def best_iteration(self, recipe: Recipe, most: int) -> int:
        """The iteration at which a solver with no prior best predicts the hidden pixels."""
        best = Trial(recipe, np.array([np.inf]), 1)
        check = 1
        for count, iterate in enumerate(itertools.islice(self._training.iterates(recipe), most + 1)):
            if count not in (check, most):
                continue
            check = math.ceil(1.2 * check)
            self.trials.append(Trial(recipe, self._losses(iterate.x), count))
            if self.progress:
                self.progress("choosing the iterations", Record(count, *(None,) * 5, self.fft.count, 0.0))
            best = min(best, self.trials[-1], key=lambda trial: trial.score)
            if count >= 2 * best.iterations + 5:
                break
        return best.iterations

    def _matched(self, recipe: Recipe, leader: Walk) -> Recipe:
        """A first alpha: half a step above that which charges the leader's solution as the leader does."""
        scene = np.maximum(self._training.scene(leader.x), 0)
        priors = (self._training.objective(r).prior for r in (leader.recipe, recipe))
        theirs, ours = (prior.value(scene) - prior.value(np.zeros_like(scene)) for prior in priors)
        return (
            recipe.weighted(leader.recipe.alpha * math.sqrt(STEP) * theirs / ours)
            if min(theirs, ours) > 0
            else recipe
        )

    @cached_property
    def _weights(self) -> Array:
        return hidden.emphasis(self.frames, self._hidden, self._training.scene(self._training.smoothed()))

    def _misfit(self, x: Array) -> float:
        """What noise cannot explain on the pixels that were fitted: the wild losses, and a high mean."""
        fitted = self._training
        losses = hidden.losses(fitted.frames, [frame.good for frame in fitted.frames], fitted.predict(x))
        if not losses.size:
            return 0.0
        return float(np.maximum(losses - 12, 0).mean() / 2 + 2 * max(losses.mean() - 1.5, 0))

    def _losses(self, x: Array) -> Array:
        return hidden.losses(self.frames, self._hidden, self._training.predict(x)) * self._weights

    def _validate(self, recipe: Recipe, near: Array | None) -> tuple[Trial, Array]:
        x, iterations = self._fit(self._training, recipe, near)
        return Trial(recipe, self._losses(x), iterations, self.block**2), x

    def _fit(self, problem: Problem, recipe: Recipe, start: Array | None) -> tuple[Array, int]:
        rules = recipe.rules
        rules = replace(
            rules, step=3 * rules.step, settled=3 * rules.settled, max_iterations=rules.max_iterations // 16
        )
        progress = self.progress
        observe = (lambda record: progress(f"trying {recipe.prior}", record)) if progress else None
        solution = problem.minimise(recipe, rules, start, observe=observe)
        return solution.x, solution.history[-1].iteration
