"""Fills in what the settings leave open of the hyperparameters."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deconv.arrays import Array
from deconv.model.priors import PRIORS
from deconv.restore.choice.alpha_search import MAX_STEPS, STEP, Trial, walk
from deconv.restore.choice.flatness import flatness
from deconv.restore.choice.hyperparameters import usual_grain
from deconv.restore.choice.search import Search
from deconv.restore.fit.problem import Hyperparameters
from deconv.restore.resolved import DEFAULT_PRIORS, Setup
from deconv.settings.schema import Prior
from deconv.settings.solver import Stop
from deconv.solvers.driver import Rules

_USUAL = [("hessian", 1.0, 0.7, 0.0), ("edges", 12.0, 1.7, 2.0), ("hessian", 300.0, 6.0, 5.0)]
"""A prior, its delta over the noise, its usual alpha, and minus the log of the prior probability of the
three."""
_LOG_ALPHA_SIGMA = 0.5
"""Of the log of the best alpha about the usual one."""
_HOPELESS = 20.0
"""Minus the log prior from which a candidate is not tried."""
_FLAT, _PEAKED = 0.56, 130.0
"""Below this flatness, a candidate for limbs or surfaces is less probable by so much for each unit."""
_PLATEAU = (0.6, 0.95)
"""The range of flatness over which `edges` becomes as probable as `hessian`."""
_SCATTER = 0.25
"""Of the difference of two candidates' losses on one pixel."""


def choose(
    search: Search, hyper: Hyperparameters, setup: Setup, given: Prior, stop: Stop, stars: int
) -> tuple[Hyperparameters, Rules, dict[str, str]]:
    """The hyperparameters, the stopping rules, and where the prior, alpha and delta came from.

    The PSF was tried on so many `stars`.
    """
    reasons = {
        "prior": "default",
        "alpha": "settings",
        "delta": "noise" if given.delta == "auto" else "settings",
    }
    if hyper.prior == "none":
        reasons["alpha"] = "no prior"
    elif isinstance(given.alpha, str):
        reasons["alpha"] = "cv" if given.alpha == "auto" else given.alpha
        if reasons["alpha"] != "cv":
            hyper = search.by_rule(given.alpha, hyper)
        elif hyper.prior in DEFAULT_PRIORS:
            hyper = _best_scale(search, hyper, given, stars)
            reasons["alpha"] = "default: the noise is too smooth to cross-validate"
            reasons |= dict.fromkeys(_varied(search.trials), "cv")
        else:
            # Without a smooth layer to weigh, the score of `two-part` stays level however large alpha grows.
            steps = 3 if PRIORS[hyper.prior].has_points else MAX_STEPS
            hyper = walk(search.validate, hyper, steps=steps).hyper
        hyper = hyper.weighted(hyper.alpha * given.smoothness)
    rules = hyper.rules.overridden(stop)
    if setup.stopping == "cross-validation":
        rules = replace(rules, planned=search.best_iteration(hyper, rules.max_iterations))
    return hyper, rules, reasons


def _varied(trials: Sequence[Trial]) -> list[str]:
    """The hyperparameters of which more than one value was tried."""
    names = ("prior", "alpha", "delta")
    return [name for name in names if len({getattr(trial.hyper, name) for trial in trials}) > 1]


def _best_scale(search: Search, hyper: Hyperparameters, given: Prior, stars: int) -> Hyperparameters:
    """The prior, delta and alpha of lowest score: first among the usual candidates, then along alpha.

    Held-out pixels say little about the finest detail, and a PSF that is a little wrong can sway them. So the
    score adds to their loss minus the log prior of the hyperparameters, in units of the scatter of that loss.
    """
    # A field of stars is seldom a surface, though what is left of its crowds may look like one.
    flat = flatness(search.frames[0])
    peaked, share = _PEAKED * max(_FLAT - flat, 0), float(np.interp(flat, _PLATEAU, (1, 0)))
    usual = [
        (r, cost and cost * (share if r.prior == "edges" else 1) * (1 + stars / 3) + peaked)
        for r, cost in _usual_candidates(search, hyper, given)
    ]
    usual = usual[:1] + [pair for pair in usual[1:] if pair[1] < _HOPELESS]
    if search.law.smooth:
        return usual[0][0]  # Its noise predicts held-out pixels as well as any scene does.
    penalised = [(candidate, _SCATTER * neg_log_prior) for candidate, neg_log_prior in usual]
    tried = search.validate_each(penalised[:1], None)
    tried += search.validate_each(penalised[1:], tried[0][1], tried[0][0])
    leader, x = min(tried, key=lambda pair: pair[0].score)
    penalty = next(penalty for candidate, penalty in penalised if candidate is leader.hyper)
    step_penalty = _SCATTER * (math.log(STEP) / _LOG_ALPHA_SIGMA) ** 2 / 2 * math.sqrt(1 + stars / 3)
    # A trial that was cut short goes on as long as its neighbours will, which start from where it is now.
    more = [(leader.hyper, penalty)] if search.cut_short(leader) else []
    # The trials of a plane are too small to share out, so they run side by side. A volume may need only one.
    if x.ndim == 2:
        more += [
            (leader.hyper.weighted(leader.hyper.alpha * STEP**k), penalty + step_penalty) for k in (1, -1)
        ]
    done = {pair[0].hyper.alpha: pair for pair in [(leader, x), *search.validate_each(more, x)]}

    def fit(candidate: Hyperparameters, _: Array | None) -> tuple[Trial, Array]:
        return done.get(candidate.alpha) or search.validate(candidate, x, penalty + step_penalty)

    return walk(fit, leader.hyper, steps=1).hyper


def _usual_candidates(
    search: Search, hyper: Hyperparameters, given: Prior
) -> list[tuple[Hyperparameters, float]]:
    """Those that the settings allow, each with minus its log prior."""
    rows = [row for row in _USUAL if given.name in ("auto", row[0])]
    if (first := search.frames[0]).signal.ndim == 3 and given.name != "edges":
        # In a volume the data leave so much open that a small delta gathers the light into spikes.
        # It follows the object's brightness, which is the data's times what the PSF takes from a small
        # feature.
        dilution = max(0.4 / float(np.linalg.norm(first.psf.mean)), 6.0)
        delta = max(dilution * float(np.quantile(first.signal, 0.995)), 100.0)
        rows = [("hessian", delta, 0.04 * math.sqrt(delta), 0.0)]
    if given.delta != "auto":
        name, _, alpha, _ = min(rows, key=lambda row: abs(math.log(row[1] / hyper.delta)))
        rows = [(name, hyper.delta, alpha, 0.0)]
    # Noise that neighbours share averages down more slowly.
    shared = search.law.area ** (1 if search.law.smooth else 0.5)
    grains = {
        row[0]: usual_grain(row[0], search.frames) if given.grain == "auto" else given.grain for row in rows
    }
    return [
        (replace(hyper, prior=name, delta=delta, alpha=alpha * shared, grain=grains[name]), neg_log_prior)
        for name, delta, alpha, neg_log_prior in rows
    ]
