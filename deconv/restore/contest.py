"""Chooses among priors, and the grain, by how well each predicts hidden pixels."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deconv.model.priors import PRIORS
from deconv.restore import hidden
from deconv.restore.problem import Recipe
from deconv.restore.search import Search
from deconv.restore.walk import STEP, Walk, vertex, walk

_SIGNIFICANT = 1.0
"""Standard errors by which a recipe must beat a plainer one."""
_NEGLIGIBLE = 0.005
"""A misfit that chance may give."""
_GRAINS = (1.0, 1.45, 1.9, 2.6, 3.6)


def cross_validate(search: Search, candidates: Sequence[Recipe]) -> Recipe:
    """The candidate, at its best alpha, that best predicts the hidden pixels. Ties go to the first."""
    settings = search.settings
    walks: dict[str, Walk] = {}
    # `log` goes first because its alpha has no unit and depends least on the scene.
    for recipe in sorted(candidates, key=lambda recipe: recipe.prior != "log"):
        leader = min(walks.values(), key=_score, default=None)
        result = walk(search.validate, _first_guess(search, recipe, leader), leader)
        if (
            not leader
            and len(candidates) > 1
            and settings.prior.grain == "auto"
            and search.frames[0].support is None
        ):
            result = _with_grain(search, result)
        if not (leader and PRIORS[recipe.prior].has_points) or _better_on_sources(search, result, leader):
            walks[recipe.prior] = result
    top = min(walks.values(), key=_score)
    if (toll := _misfit(search, top)) > _NEGLIGIBLE:
        # Hidden pixels reward an object that soaks up the errors of the PSF, which it does as rings and
        # speckle. So gains that are small beside the misfit do not count, for a prior or for an alpha.
        close = next(result for result in walks.values() if _score(result) <= _score(top) + toll)
        return walk(search.validate, close.recipe, toll=toll).recipe
    # With correlated noise a tie goes to `log`, which keeps the sky smoothest.
    ranked = walks.values() if search.block > 1 else [walks[r.prior] for r in candidates if r.prior in walks]
    return next(result for result in ranked if not top.best.beats(result.best, _SIGNIFICANT)).recipe


def _score(result: Walk) -> float:
    return result.best.score


def _first_guess(search: Search, recipe: Recipe, leader: Walk | None) -> Recipe:
    """Half a step above the alpha that charges the leader's solution as the leader does."""
    if leader is None or PRIORS[recipe.prior].has_points:
        return recipe
    problem = search.problem(leader.best.recipe, hiding=True)
    scenes = (problem.object(leader.x)[problem.grid.frame], problem.scene(leader.x))
    priors = (problem.objective(r).prior for r in (leader.recipe, recipe))
    theirs, ours = (
        prior.value(np.ascontiguousarray(scene)) - prior.value(np.zeros_like(scene))
        for prior, scene in zip(priors, scenes, strict=True)
    )
    if min(theirs, ours) <= 0:
        return recipe
    return recipe.weighted(leader.recipe.alpha * math.sqrt(STEP) * theirs / ours)


def _with_grain(search: Search, plain: Walk) -> Walk:
    """Coarsen the grain while the score falls. A grain does some of the smoothing, so alpha falls with it."""

    def grained(recipe: Recipe, grain: float) -> Recipe:
        return replace(recipe, grain=grain, alpha=recipe.alpha / (1 + grain**2 / 5))

    trials, x = [plain.best], plain.x
    for grain in _GRAINS:
        trial, step = search.validate(grained(plain.best.recipe, grain), x)
        trials.append(trial)
        if trial.score >= trials[-2].score:
            break
        x = step
    best = min(range(len(trials)), key=lambda i: trials[i].score)
    if not trials[best].beats(plain.best, _SIGNIFICANT):
        return plain
    grain, around = trials[best].recipe.grain, trials[best - 1 : best + 2]
    if len(around) == 3:
        grain = math.sqrt(vertex([t.recipe.grain**2 for t in around], [t.score for t in around]))
    return Walk(trials[best], x, grained(plain.recipe, grain))


def _better_on_sources(search: Search, points: Walk, leader: Walk) -> bool:
    """Whether a layer of points wins where the light is, and not only by leaving the sky smoother.

    It puts a faint star that lies between pixels into one of them, and that shows only on the stars.
    """
    light = np.concatenate([np.maximum(search.level[mask], 0) for mask in search.hidden])
    ours, theirs = (replace(w.best, losses=w.best.losses * light) for w in (points, leader))
    return ours.beats(theirs, _SIGNIFICANT)


def _misfit(search: Search, result: Walk) -> float:
    """What noise cannot explain on the pixels that were fitted: the wild losses, and a high mean."""
    fitted = search.problem(result.best.recipe, hiding=True)
    losses = hidden.losses(fitted.frames, [frame.good for frame in fitted.frames], fitted.predict(result.x))
    if not losses.size:
        return 0.0
    return float(np.maximum(losses - 12, 0).mean() / 2 + 2 * max(losses.mean() - 1.5, 0))
