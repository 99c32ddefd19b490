"""From the settings to the recipes worth trying, and what cannot work at all."""

from collections.abc import Sequence

import numpy as np

from deconv.errors import SettingsError
from deconv.model.priors import PRIORS
from deconv.psf.detail import core_width
from deconv.restore.fit.problem import Recipe
from deconv.restore.frames.weighted import WeightedFrame
from deconv.settings.schema import Settings
from deconv.solvers.table import METHODS, choose_solver

_FALLBACK = ("relative", "laplacian", "tv")
"""What `auto` means where `hessian` is ruled out: the first of these that works."""
_DELTA = {"entropy": 0.1, "edges": 12.0}
"""The automatic delta over the noise of the sky, where it is not 1."""
_GUESS = {"two-part": 10.0, "smooth-tv": 0.5}
"""Where the best alpha usually lies, against the general first guess."""


def check_settings(settings: Settings) -> None:
    """Refuse, before any computing, settings that cannot work together."""
    noise, method = settings.noise, METHODS.get(settings.solver.name)
    model = "gaussian" if noise.sigma != "auto" else None if noise.model == "auto" else noise.model
    name = prior_name(settings)
    choose_solver(settings.solver.name, PRIORS[name].form, model)
    if PRIORS[name].needs_positive and not _positive(settings):
        raise SettingsError(f"prior.name: {name} needs constraints.lower of 0 or more; try laplacian or tv")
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
    if lists_points(settings) and not _allows_points(settings):
        raise SettingsError(
            "points would pass constraints.upper or support; drop those, or --catalog and prior.points"
        )
    if (settings.prior.known_points or settings.prior.extended is False) and not lists_points(settings):
        raise SettingsError(
            "--points and prior.extended: false need the points, which prior.points: false turns off"
        )
    if settings.output.catalog and not lists_points(settings):
        raise SettingsError(
            "--catalog lists the points, which prior.points: false turns off; drop one of them"
        )
    if settings.solver.name == "wiener" and settings.output.upsample > 1:
        raise SettingsError("solver.name: wiener cannot work on finer pixels; use cgls or lbfgs")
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


def prior_name(settings: Settings) -> str:
    """The prior that the settings stand for."""
    method, prior = METHODS.get(settings.solver.name), settings.prior
    if prior.name != "auto":
        return prior.name
    if method and method.stops_early:
        return "none"
    if (
        prior.calm in ("auto", 0)
        and prior.alpha in ("auto", "cv")
        and settings.solver.name in ("auto", "lbfgs")
    ):
        return "hessian"

    def usable(name: str) -> bool:
        accepted = method is None or PRIORS[name].form in method.forms
        return accepted and (_positive(settings) or not PRIORS[name].needs_positive)

    return next(filter(usable, _FALLBACK), _FALLBACK[0])


def refines(settings: Settings) -> bool:
    """Whether the PSF is to be corrected on the frame."""
    if settings.psf.refine == "auto":
        return settings.prior.name == "auto" and settings.solver.name == "auto"
    return bool(settings.psf.refine)


def lists_points(settings: Settings) -> bool:
    """Whether points are to be fitted apart from the extended light."""
    if settings.prior.points == "auto":
        wanted = PRIORS[prior_name(settings)].multilevel and (
            settings.prior.grain in ("auto", 0) or settings.prior.name != "auto"
        )
        wanted |= settings.output.resolution is not None
        asked = (
            settings.output.catalog or bool(settings.prior.known_points) or settings.prior.extended is False
        )
        return asked or (wanted and _allows_points(settings))
    return bool(settings.prior.points)


def has_local_floor(settings: Settings) -> bool:
    """Whether the settings leave it to the frame how far below the background the object may go."""
    limits = settings.constraints
    is_bounded = limits.lower is not None and ("lower" in limits.model_fields_set or limits.lower != 0)
    return not is_bounded and settings.background == "auto"


def first_recipe(settings: Settings, frames: Sequence[WeightedFrame], unit: float, level: float) -> Recipe:
    """The recipe with the alpha of the settings, or with a first guess at it."""
    name, prior, limits = prior_name(settings), settings.prior, settings.constraints
    solver = choose_solver(settings.solver.name, PRIORS[name].form, frames[0].model)
    recipe = Recipe(
        settings.solver.model_copy(update={"name": solver}),
        name,
        delta=_DELTA.get(name, 1.0) if prior.delta == "auto" else prior.delta / unit,
        p=prior.p if name == "tpv" else 1.0,
        level=level,
        calm=0.0 if prior.calm == "auto" else prior.calm,
        grain=usual_grain(name, frames) if prior.grain == "auto" else prior.grain,
        threshold=prior.threshold,
        lower=-np.inf if limits.lower is None else limits.lower / unit,
        upper=np.inf if limits.upper is None else limits.upper / unit,
        periodic=settings.boundary == "periodic",
        upsample=settings.output.upsample,
        local_floor=has_local_floor(settings),
    )
    if name == "none":
        return recipe
    if not isinstance(prior.alpha, str):
        return recipe.weighted(prior.alpha * unit**recipe.degree)
    if not recipe.degree:
        return recipe.weighted(0.6 if PRIORS[name].multilevel else 2.0)
    # The prior's slope should about match the noise in the misfit's slope, where the signal is.
    frame = frames[0]
    signal = np.abs(frame.signal[frame.good], dtype=np.float64)
    typical = max(float(signal @ signal / (signal.sum() or 1)), 1.0)
    variance = float(np.median(frame.variance_at(np.array(typical))))
    slope = np.sqrt(len(frames) * np.sum(np.square(frame.psf.mean, dtype=np.float64)) / variance)
    return recipe.weighted(_GUESS.get(name, 1.0) * float(slope) * typical ** (1 - recipe.degree))


def usual_grain(name: str, frames: Sequence[WeightedFrame]) -> float:
    """`hessian` leaves creases a pixel wide, of which the data say nothing. A grain well under the PSF evens
    them.
    """
    if name != "hessian" or frames[0].signal.ndim != 2 or frames[0].support is not None:
        return 0.0
    return round(min(*(0.35 * core_width(frame.psf.mean) for frame in frames), 1.3), 1)


def _allows_points(settings: Settings) -> bool:
    limits = settings.constraints
    return limits.upper is None and not limits.support


def _positive(settings: Settings) -> bool:
    method, lower = METHODS.get(settings.solver.name), settings.constraints.lower
    return lower is not None and lower >= 0 and (method is None or method.bounded)


def _only_positive(settings: Settings) -> bool:
    return settings.constraints.lower == 0 and settings.constraints.upper is None


def _takes_calm(name: str, settings: Settings) -> bool:
    kind = PRIORS[name]
    return (
        kind.form in ("quadratic", "smooth")
        and not (kind.has_points or kind.multilevel)
        and settings.solver.name in ("auto", "lbfgs")
    )
