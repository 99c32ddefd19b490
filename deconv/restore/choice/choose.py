"""Fills in what the settings leave open of a recipe."""

import math
from dataclasses import replace

import numpy as np

from deconv.arrays import Array
from deconv.model.priors import PRIORS
from deconv.restore.choice.alpha_search import MAX_STEPS, Trial, Walk, walk
from deconv.restore.choice.recipes import usual_grain
from deconv.restore.choice.search import Search
from deconv.restore.problem import Recipe
from deconv.settings.schema import Prior
from deconv.settings.solver import Stop
from deconv.solvers.driver import Rules
from deconv.solvers.table import METHODS

_USUAL = [("hessian", 1.0, 0.7, 0.0), ("edges", 12.0, 1.7, 2.0), ("hessian", 300.0, 6.0, 5.0)]
"""A prior, its delta over the noise, its usual alpha, and how surprising the three are."""
_SPREAD = 0.5
"""Of the log of the best alpha about the usual one."""
_SCATTER = 0.25
"""Of the difference of two recipes' losses on one pixel."""


def choose(search: Search, recipe: Recipe, given: Prior, stop: Stop) -> tuple[Recipe, Rules, dict[str, str]]:
    """The recipe, its stopping rules, and where its prior, alpha and delta came from."""
    reasons = {
        "prior": "default",
        "alpha": "settings",
        "delta": "noise" if given.delta == "auto" else "settings",
    }
    if recipe.prior == "none":
        reasons["alpha"] = "no prior"
    elif isinstance(given.alpha, str):
        reasons["alpha"] = "cv" if given.alpha == "auto" else given.alpha
        if reasons["alpha"] != "cv":
            recipe = search.by_rule(given.alpha, recipe)
        elif PRIORS[recipe.prior].multilevel:
            recipe = _best_scale(search, recipe, given)
            reasons |= {"delta": "cv"} if given.delta == "auto" else {}
            reasons["prior"] = "cv"
        else:
            # Without a smooth layer to weigh, the score of `two-part` stays level however large alpha grows.
            steps = 3 if PRIORS[recipe.prior].has_points else MAX_STEPS
            recipe = walk(search.validate, recipe, steps=steps).recipe
        recipe = recipe.weighted(recipe.alpha * given.smoothness)
    method = METHODS[recipe.solver.name]
    rules = recipe.rules.overridden(stop)
    if method.stops_early and not recipe.alpha and rules.iterations is None and rules.discrepancy is None:
        rules = replace(rules, planned=search.best_iteration(recipe, rules.max_iterations))
    return recipe, rules, reasons


def _best_scale(search: Search, recipe: Recipe, given: Prior) -> Recipe:
    """The prior, delta and alpha of lowest score.

    Hidden pixels say little about the finest detail, and a PSF that is a little wrong can sway them. So the score
    adds to their loss a toll for the surprise of the recipe, in units of the scatter of that loss.
    """
    rows = [row for row in _USUAL if given.name in ("auto", row[0])]
    if (first := search.frames[0]).signal.ndim == 3 and given.name != "edges":
        # In a volume the data leave so much open that a small delta gathers the light into spikes.
        delta = max(6 * float(np.quantile(first.signal, 0.995)), 30.0)
        rows = [("hessian", delta, 0.04 * math.sqrt(delta), 0.0)]
    if given.delta != "auto":
        rows = [min(rows, key=lambda row: abs(math.log(row[1] / recipe.delta)))]
    best: Walk | None = None
    for name, delta, alpha, surprise in rows:
        # Noise that neighbours share averages down more slowly.
        usual = replace(
            recipe, prior=name, alpha=alpha * search.law.area ** (1 if search.law.smooth else 0.5)
        )
        usual = replace(usual, delta=delta) if given.delta == "auto" else usual
        usual = replace(usual, grain=usual_grain(name, search.frames)) if given.grain == "auto" else usual
        if search.law.smooth:
            return usual  # Its noise predicts hidden pixels as well as any scene does.

        def fit(
            tried: Recipe, near: Array | None, usual: Recipe = usual, surprise: float = surprise
        ) -> tuple[Trial, Array]:
            return search.validate(
                tried,
                near,
                _SCATTER * (surprise + (math.log(tried.alpha / usual.alpha) / _SPREAD) ** 2 / 2),
            )

        found = walk(fit, usual, best and best.x, best.best.score if best else math.inf, steps=1)
        best = found if best is None or found.best.score < best.best.score else best
    assert best is not None
    return best.recipe
