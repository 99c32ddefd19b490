"""From the settings to the recipes worth trying, and what cannot work at all."""

from collections.abc import Sequence

import numpy as np

from deconv.errors import SettingsError
from deconv.model.priors import PRIORS
from deconv.restore.frame import Frame
from deconv.restore.problem import Recipe
from deconv.settings.schema import Settings
from deconv.solvers.table import METHODS, choose_solver

_AUTO = ("relative", "curvature", "log", "smooth-tv", "two-part")
"""The priors that `auto` tries, the plainest first."""
_FALLBACK = ("relative", "laplacian", "tv")
"""For a solver or bounds that rule those out, the first of these that works."""
_DELTA = {"entropy": 0.1}
"""The automatic delta over the noise of the sky, where it is not 1."""
_GUESS = {"two-part": 10.0, "smooth-tv": 0.5}
"""Where the best alpha usually lies, against the general first guess."""


def check_settings(settings: Settings) -> None:
    """Refuse, before any computing, settings that cannot work together."""
    noise, method = settings.noise, METHODS.get(settings.solver.name)
    model = "gaussian" if noise.sigma != "auto" else None if noise.model == "auto" else noise.model
    for name in prior_names(settings):
        choose_solver(settings.solver.name, PRIORS[name].form, model)
        if PRIORS[name].needs_positive and not _positive(settings):
            raise SettingsError(
                f"prior.name: {name} needs constraints.lower of 0 or more; try laplacian or tv"
            )
        if not PRIORS[name].convex and settings.solver.name not in ("auto", "lbfgs"):
            raise SettingsError(
                f"solver.name: {settings.solver.name} cannot work with the {name} prior; use lbfgs"
            )
        if settings.prior.calm not in ("auto", 0) and not _takes_calm(name, settings):
            raise SettingsError(
                "prior.calm needs the solver lbfgs, and prior.name set to a smooth prior of one layer"
            )
        if PRIORS[name].has_points and not _only_positive(settings):
            raise SettingsError(f"prior.name: {name} takes no bound but constraints.lower: 0; try relative")
        if settings.prior.alpha in ("gcv", "upre") and (
            PRIORS[name].form in ("tv", "tpv") or not PRIORS[name].convex
        ):
            raise SettingsError(
                f"prior.alpha: {settings.prior.alpha} needs a positive Hessian, which {name} lacks; "
                "use cv, discrepancy or l-curve"
            )
    if method and method.multiplicative and not _positive(settings):
        raise SettingsError(
            f"solver.name: {settings.solver.name} needs constraints.lower of 0 or more; try lbfgs"
        )
    limits = settings.constraints
    if limits.support and settings.prior.grain not in ("auto", 0):
        raise SettingsError("prior.grain would spread the object past constraints.support; give only one")
    if method and not method.bounded and (limits.lower or limits.upper is not None or limits.support):
        raise SettingsError(
            f"solver.name: {settings.solver.name} cannot keep to constraints; try gpcg or lbfgs"
        )


def prior_names(settings: Settings) -> list[str]:
    """The priors in the running. Only hidden pixels can rank priors, so any other alpha leaves one."""
    method = METHODS.get(settings.solver.name)
    if settings.prior.name != "auto":
        return [settings.prior.name]
    if method and method.stops_early:
        return ["none"]

    def usable(name: str) -> bool:
        accepted = method is None or PRIORS[name].form in method.forms
        accepted &= _only_positive(settings) or not PRIORS[name].has_points
        return accepted and (_positive(settings) or not PRIORS[name].needs_positive)

    ranked = settings.prior.alpha in ("auto", "cv") and settings.solver.name in ("auto", "lbfgs")
    if ranked:
        return list(filter(usable, _AUTO))
    return [next(filter(usable, _FALLBACK), _FALLBACK[0])]


def first_recipe(name: str, settings: Settings, frames: Sequence[Frame], unit: float, level: float) -> Recipe:
    """A prior's recipe with the alpha of the settings or with a first guess at it."""
    prior, kind = settings.prior, PRIORS[name]
    recipe = Recipe(
        choose_solver(settings.solver.name, kind.form, frames[0].model),
        name,
        delta=_DELTA.get(name, 1.0) if prior.delta == "auto" else prior.delta / unit,
        p=prior.p if name == "tpv" else 1.0,
        level=level,
        calm=0.0 if prior.calm == "auto" else prior.calm,
        grain=0.0 if prior.grain == "auto" else prior.grain,
    )
    if name == "none":
        return recipe
    if not isinstance(prior.alpha, str):
        return recipe.weighted(prior.alpha * unit**recipe.degree)
    if not recipe.degree:
        return recipe.weighted(2.0)
    # The prior's slope should about match the noise in the misfit's slope, where the signal is.
    frame = frames[0]
    signal = np.abs(frame.signal[frame.good], dtype=np.float64)
    typical = max(float(signal @ signal / (signal.sum() or 1)), 1.0)
    variance = float(np.median(frame.variance_at(np.array(typical))))
    slope = np.sqrt(len(frames) * np.sum(np.square(frame.psf.mean, dtype=np.float64)) / variance)
    return recipe.weighted(_GUESS.get(name, 1.0) * float(slope) * typical ** (1 - recipe.degree))


def _positive(settings: Settings) -> bool:
    method, lower = METHODS.get(settings.solver.name), settings.constraints.lower
    return lower is not None and lower >= 0 and (method is None or method.bounded)


def _only_positive(settings: Settings) -> bool:
    return settings.constraints.lower == 0 and settings.constraints.upper is None


def _takes_calm(name: str, settings: Settings) -> bool:
    kind = PRIORS[name]
    return (
        kind.form in ("quadratic", "smooth")
        and not kind.has_points
        and settings.solver.name in ("auto", "lbfgs")
    )
