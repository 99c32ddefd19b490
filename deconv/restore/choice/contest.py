"""Chooses among priors, and the grain, by how well each predicts hidden pixels."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deconv.arrays import Array
from deconv.model.grain import soften
from deconv.model.priors import PRIORS
from deconv.restore.choice import hidden
from deconv.restore.choice.alpha_search import MAX_STEPS, STEP, Walk, walk
from deconv.restore.choice.search import Search
from deconv.restore.problem import Recipe

_SIGNIFICANT = 1.0
"""Standard errors by which a recipe must beat a plainer one."""
_FOR_EDGES = 2.5
"""The same for `smooth-tv`, whose terraces also cost more in the object than in the prediction."""
_DECISIVE = 3.5
"""The same for `log` with an alpha below 1. It then gathers any compact source into a spike, which hidden
pixels hardly show, so it must be clear that the scene is one of points."""
_BRIGHT = 15.0
"""Sigmas in the peak pixel of a star whose place the data fix to a small part of a pixel."""
_VERY_BRIGHT = 100.0
_NEGLIGIBLE = 0.005
"""A misfit that chance may give."""
_UNFIT = 8.0
"""A mean loss so high that the PSF or the noise law is wrong, and no prior will mend it."""
_SMOOTHEST = 50.0
"""The largest alpha to which a misfit may raise `log`."""
_CALM = 0.03
"""The weight that brings the sky's noise in the object down to about that in the frame."""
_SHORT_WALK = 3
_GLANCE = 16
"""Iterations."""
_GRAINS = (1.0, 1.35, 1.65, 1.9, 2.3, 2.9, 3.6)


def cross_validate(search: Search, candidates: Sequence[Recipe]) -> Recipe:
    """The candidate, at its best alpha, that best predicts the hidden pixels. Ties go to the first."""
    # `log` goes first because its alpha has no unit and depends least on the scene.
    first, *rivals = sorted(candidates, key=lambda recipe: recipe.prior != "log")
    glance = _glance(search, first, None, 3 * _GLANCE)
    if first.prior == "log" and _fitted_losses(search, glance).mean() > _UNFIT:
        return _cautious(search, [glance]).recipe
    # Without a smooth layer to weigh, the score of `two-part` stays level however large alpha grows.
    steps = _SHORT_WALK if PRIORS[first.prior].has_points else MAX_STEPS
    opening = walk(search.validate, first, glance.x, steps=steps)
    if not rivals:
        return _cautious(search, [opening]).recipe
    walks = [_with_grain(search, opening) if first.prior == "log" else opening]
    saturated = any(frame.saturated for frame in search.frames)
    for recipe in rivals:
        leader = min(walks, key=_score)
        if not PRIORS[recipe.prior].has_points:
            walks.append(_challenge(search, recipe, leader))
        elif saturated or _has_bright_points(search, leader):
            layered = walk(search.validate, recipe, leader.x, leader.best, steps=_SHORT_WALK)
            if saturated:
                # No hidden pixel can test the core of a clipped star, and only points restore its flux.
                walks.insert(0, layered)
            elif _needs_layers(search, layered):
                walks.append(layered)
    if (cautious := _cautious(search, walks)) is not min(walks, key=_score):
        return cautious.recipe
    # With correlated noise a tie still goes to `log`, which keeps the sky smoothest.
    if not saturated and search.block == 1:
        order = [recipe.prior for recipe in candidates]
        walks.sort(key=lambda result: order.index(result.recipe.prior))
    chosen = _judge(search, walks)
    if chosen.recipe.prior == "relative":
        chosen = _with_grain(search, chosen)
    return _with_calm(search, chosen) if PRIORS[chosen.recipe.prior].convex else chosen.recipe


def _judge(search: Search, walks: list[Walk]) -> Walk:
    """The first walk that the best does not beat. Two priors must win by more to count as the best."""
    top = min(walks, key=_score)
    if (
        top.recipe.prior == "log"
        and top.recipe.alpha < 1
        and search.block == 1
        and not _unresolved(search, top)
    ):
        convex = [result for result in walks if PRIORS[result.recipe.prior].convex]
        if not all(top.best.beats(result.best, _DECISIVE) for result in convex):
            return _judge(search, convex)
    rest = [result for result in walks if result is not top]
    if top.recipe.prior == "smooth-tv" and not top.best.beats(min(rest, key=_score).best, _FOR_EDGES):
        return _judge(search, rest)
    return next(result for result in walks if not top.best.beats(result.best, _SIGNIFICANT))


def _with_calm(search: Search, plain: Walk) -> Recipe:
    """Smooth the faint parts further, if hidden pixels are then predicted better."""
    if search.settings.prior.calm == "auto":
        trial, _ = search.validate(replace(plain.best.recipe, calm=_CALM), plain.x)
        if trial.beats(plain.best, _SIGNIFICANT):
            return replace(plain.recipe, calm=_CALM)
    return plain.recipe


def _cautious(search: Search, walks: Sequence[Walk]) -> Walk:
    """The best of the walks, unless even that leaves a misfit.

    Hidden pixels reward an object that soaks up the errors of the PSF, which it does as rings and speckle.
    So gains that are small beside the misfit do not count, for a prior or for an alpha.
    """
    top = min(walks, key=_score)
    if (toll := _misfit(search, top)) <= _NEGLIGIBLE:
        return top
    # Points keep their flux at any alpha, so `two-part` is not given up for a plainer prior.
    ranked = [top] if PRIORS[top.recipe.prior].has_points else walks
    close = next(result for result in ranked if _score(result) <= _score(top) + toll)
    # A misfit can dwarf every gain, and must not smooth the object away.
    steps = 2 if close.recipe.degree else round(math.log(_SMOOTHEST / close.recipe.alpha, STEP))
    return walk(search.validate, close.recipe, close.x, toll=toll, steps=steps) if steps > 0 else close


def _score(result: Walk) -> float:
    return result.best.score


def _glance(search: Search, recipe: Recipe, near: Array | None, iterations: int) -> Walk:
    """A few iterations, which are no trial of the recipe yet."""
    trial, x = search.validate(recipe, near, iterations)
    search.trials.pop()
    return Walk(trial, x, recipe)


def _challenge(search: Search, recipe: Recipe, leader: Walk) -> Walk:
    """Leaving the leader's solution, a wrong prior soon shows itself."""
    glance = _glance(search, _first_guess(search, recipe, leader), leader.x, _GLANCE)
    if glance.best.is_hopeless(leader.best):
        search.trials.append(glance.best)
        return glance
    return walk(search.validate, glance.recipe, glance.x, leader.best, steps=_SHORT_WALK)


def _first_guess(search: Search, recipe: Recipe, leader: Walk) -> Recipe:
    """Half a step above the alpha that charges the leader's solution as the leader does."""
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
    """If any grain helps, the coarsest that does as well as the best. Alpha falls as the grain grows."""
    if search.settings.prior.grain != "auto" or search.frames[0].support is not None:
        return plain

    def grained(recipe: Recipe, grain: float) -> Recipe:
        return replace(recipe, grain=grain, alpha=recipe.alpha / (1 + grain**2 / 5))

    best = coarsest = plain
    for grain in _GRAINS:
        trial, x = search.validate(grained(plain.best.recipe, grain), coarsest.x)
        if best.best.beats(trial, 0 if best is plain else _SIGNIFICANT):
            break
        coarsest = Walk(trial, x, grained(plain.recipe, grain))
        best = min(best, coarsest, key=_score)
    return replace(best, recipe=coarsest.recipe) if best.best.beats(plain.best, _SIGNIFICANT) else plain


def _unresolved(search: Search, result: Walk) -> bool:
    """Whether even the finest grain fits clearly worse, as it does for bright stars."""
    grained = [trial for trial in search.trials if trial.recipe.grain == _GRAINS[0]]
    return any(result.best.beats(trial, 2) and trial.score > 1.01 * _score(result) for trial in grained)


def _has_bright_points(search: Search, leader: Walk) -> bool:
    """Whether the leader's object has bright, compact peaks. A layer of points is of no use without them,
    and it would put each faint star that lies between pixels into one of them.
    """
    problem = search.problem(leader.best.recipe, hiding=True)
    scene = leader.x
    excess = scene - 2 * soften(scene, 3.0, scene.ndim)
    return bool((excess * problem.precision > _BRIGHT).any())


def _needs_layers(search: Search, layered: Walk) -> bool:
    """Whether there is a smooth object under the points, or else the points are very bright.

    A bare field of stars scores well for its flat sky alone, while faint stars are drawn into one pixel.
    """
    problem, (smooth, points) = search.problem(layered.best.recipe, hiding=True), layered.x
    power = np.square(points, dtype=np.float64)
    typical = (power * points * problem.precision).sum() / (power.sum() or 1)
    return bool(np.std(smooth[problem.grid.frame]) > 1 or typical > _VERY_BRIGHT)


def _fitted_losses(search: Search, result: Walk) -> Array:
    fitted = search.problem(result.best.recipe, hiding=True)
    losses = hidden.losses(fitted.frames, [frame.good for frame in fitted.frames], fitted.predict(result.x))
    return losses if losses.size else np.zeros(1)


def _misfit(search: Search, result: Walk) -> float:
    """What noise cannot explain on the pixels that were fitted: the wild losses, and a high mean."""
    losses = _fitted_losses(search, result)
    return float(np.maximum(losses - 12, 0).mean() / 2 + 2 * max(losses.mean() - 1.5, 0))
