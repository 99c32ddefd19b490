"""Trial fits to a sample of the frame, and the rules that need nothing more than a score of each."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from deconv.arrays import Array, Mask
from deconv.blocks import Workers
from deconv.model.fft import FFT
from deconv.restore.choice import cross_validation, scores
from deconv.restore.choice.alpha_search import STEP, Fit, Trial, Walk, walk
from deconv.restore.estimation.noise import NoiseLaw
from deconv.restore.fit.problem import Hyperparameters, Problem
from deconv.restore.frames.weighted import WeightedFrame
from deconv.restore.resolved import DEFAULT_PRIORS
from deconv.restore.types import Progress
from deconv.solvers.driver import Record
from deconv.solvers.protocols import Iterate

_TRIAL = {2: 64, 3: 32}
"""The most iterations of a trial, for a prior that is solved on several levels, by the frame's axes."""
_GLANCES = (4, 8, 12)
_CLOSE, _PATIENCE = 0.5, 12
"""A trial goes on if so many times its gain between two glances would bring it this close, in the units of a
penalty."""
_CLASSIC = {"discrepancy": scores.discrepancy, "gcv": scores.gcv, "upre": scores.upre}
_News = tuple[str, Record]


@dataclass
class Search:
    """The sample, and the record of what has been tried on it."""

    frames: Sequence[WeightedFrame]
    fft: FFT
    law: NoiseLaw
    """Of the frame whose noise is the most correlated."""
    progress: Progress | None = None
    trials: list[Trial] = field(default_factory=list)
    _problems: dict[tuple[float, bool], Problem] = field(default_factory=dict)
    _emphasis: Array | None = None

    @property
    def block(self) -> int:
        """The side of the held-out squares: more than 1 where neighbours share their noise."""
        return 4 if self.law.correlation > 1 else 1

    @cached_property
    def _masks(self) -> tuple[list[Mask], list[Mask]]:
        return cross_validation.hold_out(self.frames, self.block)

    def problem(self, hyper: Hyperparameters, holding_out: bool = False) -> Problem:
        """The sample as a candidate needs it, with or without the held-out pixels."""
        if (key := (hyper.grain, holding_out)) not in self._problems:
            frames = (
                list(map(WeightedFrame.without, self.frames, self._masks[0])) if holding_out else self.frames
            )
            self._problems[key] = Problem(frames, hyper, self.fft)
        return self._problems[key]

    def validate(
        self, hyper: Hyperparameters, near: Array | None, penalty: float = 0.0
    ) -> tuple[Trial, Array]:
        """Fit without the held-out pixels, and score on them. The penalty is divided by the root of
        their number.
        """
        return self.validate_each([(hyper, penalty)], near)[0]

    def validate_each(
        self,
        penalised: Sequence[tuple[Hyperparameters, float]],
        near: Array | None,
        to_beat: Trial | None = None,
    ) -> list[tuple[Trial, Array]]:
        """The same for several candidates and their penalties, side by side. One that has no hope of beating
        a given trial is given up.
        """
        for hyper, _ in penalised:
            self.problem(hyper, holding_out=True)

        def task(
            entry: tuple[Hyperparameters, float], _: Workers, report: Callable[[_News], None]
        ) -> tuple[Trial, Array]:
            (hyper, penalty), problem = entry, self.problem(entry[0], holding_out=True)

            def trial_at(x: Array, iterations: int = 0) -> Trial:
                losses = self._losses(hyper, problem.predict(x))
                return self._trial(hyper, losses, iterations, penalty / math.sqrt(max(losses.size, 1)))

            cut = partial(_while_hopeful, trial_at, to_beat) if to_beat else iter
            x, iterations = self._fit(problem, hyper, near, report, cut)
            return trial_at(x, iterations), x

        found = list(self.fft.workers.each(task, penalised, self._tell))
        self.trials += [trial for trial, _ in found]
        return found

    def _tell(self, news: _News) -> None:
        if self.progress:
            self.progress(*news)

    def cut_short(self, trial: Trial) -> bool:
        """Whether a trial's solve was stopped before it had settled."""
        return trial.iterations >= self._most_iterations(trial.hyper)

    def _most_iterations(self, hyper: Hyperparameters) -> int:
        return _TRIAL[self.frames[0].signal.ndim] if hyper.rules.knee else hyper.rules.max_iterations // 20

    def by_rule(self, rule: str, hyper: Hyperparameters) -> Hyperparameters:
        """The hyperparameters at the alpha that one of the classic rules chooses."""
        if rule == "l-curve":
            return self._by_corner(hyper)
        problem = self.problem(hyper)

        def fit(hyper: Hyperparameters, near: Array | None) -> tuple[Trial, Array]:
            x, iterations = self._fit(problem, hyper, near, self._tell)
            return self._record(hyper, np.array([_CLASSIC[rule](problem, hyper, x)]), iterations), x

        found = walk(fit, hyper)
        return self._at_unit_misfit(fit, found) if rule == "discrepancy" else found.hyper

    def _at_unit_misfit(self, fit: Fit, found: Walk) -> Hyperparameters:
        """Bisect between the neighbours of the best trial: no parabola fits the score at its zero."""
        hyper, x, factor = found.best.hyper, found.x, STEP
        for _ in range(4):
            factor = math.sqrt(factor)
            too_smooth = scores.chi_square(self.problem(hyper), x) > 1
            hyper = hyper.weighted(hyper.alpha / factor if too_smooth else hyper.alpha * factor)
            _, x = fit(hyper, x)
        return hyper

    def best_iteration(self, hyper: Hyperparameters, most: int) -> int:
        """The iteration at which a solver with no prior best predicts the held-out pixels."""
        best, check = Trial(hyper, np.array([np.inf]), 1), 1
        problem = self.problem(hyper, holding_out=True)
        for count, iterate in enumerate(itertools.islice(problem.iterates(hyper), most + 1)):
            if count not in (check, most):
                continue
            check = math.ceil(1.2 * check)
            trial = self._record(hyper, self._losses(hyper, problem.predict(iterate.x)), count)
            self._tell(("choosing the iterations", Record(count, *(None,) * 5, self.fft.count, 0.0)))
            best = min(best, trial, key=lambda trial: trial.score)
            if count >= 2 * best.iterations + 5:
                break
        return best.iterations

    def _by_corner(self, first: Hyperparameters) -> Hyperparameters:
        problem = self.problem(first)
        candidates = [first.weighted(first.alpha * STEP**k) for k in range(5, -8, -1)]
        x, rows = None, []
        for hyper in candidates:
            x, iterations = self._fit(problem, hyper, x, self._tell)
            penalty = problem.objective(hyper).prior.value(x.reshape(-1, *problem.grid.shape)[0])
            rows.append((scores.chi_square(problem, x), penalty, iterations))
        misfits, penalties, counts = zip(*rows[::-1], strict=True)
        trials = map(self._record, candidates[::-1], np.c_[scores.corner_scores(misfits, penalties)], counts)
        return min(trials, key=lambda trial: trial.score).hyper

    def _trial(self, hyper: Hyperparameters, losses: Array, iterations: int, penalty: float = 0.0) -> Trial:
        return Trial(hyper, losses, iterations, max(self.block - 1, 1), penalty)

    def _record(self, hyper: Hyperparameters, losses: Array, iterations: int) -> Trial:
        self.trials.append(self._trial(hyper, losses, iterations))
        return self.trials[-1]

    def _losses(self, hyper: Hyperparameters, predictions: Sequence[Array]) -> Array:
        problem = self.problem(hyper, holding_out=True)
        losses = cross_validation.losses(self.frames, self._masks[1], predictions)
        if self._emphasis is None:
            self._emphasis = cross_validation.emphasis(
                self.frames, self._masks[1], problem.predict(problem.smoothed)
            )
            if hyper.prior in DEFAULT_PRIORS:
                self._emphasis *= cross_validation.trust(self._masks[1], losses)
        return np.asarray(losses * self._emphasis)

    def _fit(
        self,
        problem: Problem,
        hyper: Hyperparameters,
        near: Array | None,
        report: Callable[[_News], None],
        cut: Callable[[Iterator[Iterate]], Iterator[Iterate]] = iter,
    ) -> tuple[Array, int]:
        """A loose solve: predictions settle long before the object does."""
        rules = hyper.rules
        rules = replace(
            rules,
            step=3 * rules.step,
            settled=(1 if rules.knee else 5) * rules.settled,
            patience=1 if rules.settled else rules.patience,
            max_iterations=self._most_iterations(hyper),
        )
        solution = problem.minimise(
            hyper, rules, near, observe=lambda record: report((f"trying {hyper.prior}", record)), cut=cut
        )
        return solution.x, solution.history[-1].iteration


def _while_hopeful(
    trial_at: Callable[[Array], Trial], to_beat: Trial, iterates: Iterator[Iterate]
) -> Iterator[Iterate]:
    """End the iterates if, at the pace of its last few, their score would not catch up."""
    gaps = []
    for count, iterate in enumerate(iterates):
        yield iterate
        if count in _GLANCES:
            gaps.append((trial_at(iterate.x).score - to_beat.score) * math.sqrt(to_beat.losses.size))
            if len(gaps) > 1 and gaps[-1] > _CLOSE + _PATIENCE * max(gaps[-2] - gaps[-1], 0):
                return
