"""Chooses the prior, its weight, or the number of iterations, on a sample of the frame."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Mask
from deconv.model.fft import FFT
from deconv.restore import hidden, scores
from deconv.restore.frame import Frame
from deconv.restore.problem import Problem, Recipe
from deconv.restore.types import Progress
from deconv.settings.schema import Settings
from deconv.solvers.driver import Record
from deconv.solvers.table import METHODS

_STEP = math.sqrt(10)
"""Between the values of alpha that are tried."""
_MAX_STEPS = 12
_CLASSIC = {"discrepancy": scores.discrepancy, "gcv": scores.gcv, "upre": scores.upre}

Score = Callable[[Recipe, Array], float]


@dataclass(frozen=True)
class Trial:
    """A recipe and how it did; lower is better."""

    recipe: Recipe
    score: float
    iterations: int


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
        """The candidate, at its best alpha, that best predicts the hidden pixels."""
        results = [self._walk(self._training, recipe, self._cv_score) for recipe in candidates]
        return min(results, key=lambda trial: trial.score).recipe

    def by_rule(self, rule: str, recipe: Recipe) -> Recipe:
        """The recipe at the alpha that one of the classic rules chooses."""
        problem = self.complete
        if rule in _CLASSIC:
            return self._walk(problem, recipe, lambda r, x: _CLASSIC[rule](problem, r, x)).recipe
        recipes = [recipe.weighted(recipe.alpha * _STEP**k) for k in range(5, -8, -1)]
        x, rows = None, []
        for candidate in recipes:
            x, iterations = self._fit(problem, candidate, x)
            rows.append(
                (scores.chi_square(problem, x), problem.objective(candidate).prior.value(x), iterations)
            )
        misfits, penalties, counts = zip(*rows[::-1], strict=True)
        trials = list(map(Trial, recipes[::-1], scores.corner_scores(misfits, penalties), counts))
        self.trials += trials
        return min(trials, key=lambda trial: trial.score).recipe

    def best_iteration(self, recipe: Recipe, most: int) -> int:
        """The iteration at which a solver with no prior best predicts the hidden pixels."""
        best = Trial(recipe, math.inf, 1)
        check = 1
        for count, iterate in enumerate(itertools.islice(self._training.iterates(recipe), most + 1)):
            if count not in (check, most):
                continue
            check = math.ceil(1.2 * check)
            self.trials.append(Trial(recipe, self._cv_score(recipe, iterate.x), count))
            if self.progress:
                self.progress("choosing the iterations", Record(count, *(None,) * 5, self.fft.count, 0.0))
            best = min(best, self.trials[-1], key=lambda trial: trial.score)
            if count >= 2 * best.iterations + 5:
                break
        return best.iterations

    def _cv_score(self, recipe: Recipe, x: Array) -> float:
        loss = hidden.losses(self.frames, self._hidden, self._training.predict(x))
        return float(loss.mean()) if loss.size else 0.0

    def _fit(self, problem: Problem, recipe: Recipe, start: Array | None) -> tuple[Array, int]:
        rules = METHODS[recipe.solver].rules
        rules = replace(rules, step=3 * rules.step, max_iterations=min(rules.max_iterations, 200))
        progress = self.progress
        observe = (lambda record: progress(f"trying {recipe.prior}", record)) if progress else None
        solution = problem.minimise(recipe, rules, start, observe=observe)
        return solution.x, solution.history[-1].iteration

    def _walk(self, problem: Problem, first: Recipe, score: Score) -> Trial:
        """Step alpha downhill from a first guess until the score turns, then fit a parabola."""
        done: dict[int, Trial] = {}

        def attempt(k: int, start: Array | None) -> Array:
            recipe = first.weighted(first.alpha * _STEP**k)
            x, iterations = self._fit(problem, recipe, start)
            done[k] = Trial(recipe, score(recipe, x), iterations)
            return x

        best, origin = 0, attempt(0, None)
        for direction in (-1, 1):
            x = origin
            while abs(best) < _MAX_STEPS:
                x = attempt(best + direction, x)
                if done[best + direction].score >= done[best].score - 1e-5 * abs(done[best].score):
                    break
                best += direction
            if best:
                break
        self.trials += [done[k] for k in sorted(done)]
        if best - 1 not in done or best + 1 not in done:
            return done[best]
        below, middle, above = (done[best + k].score for k in (-1, 0, 1))
        bend = below - 2 * middle + above
        shift = float(np.clip((below - above) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0
        return replace(done[best], recipe=first.weighted(first.alpha * _STEP ** (best + shift)))
