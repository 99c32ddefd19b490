"""The settings that cannot work together."""

from deconv.errors import SettingsError
from deconv.model.priors import PRIORS
from deconv.restore.resolved import DEFAULT_PRIORS, allows_points, is_positive, resolve
from deconv.settings.schema import Settings
from deconv.solvers.table import METHODS, choose_solver


def check_settings(settings: Settings) -> None:
    """Refuse, before any computing, settings that cannot work together."""
    noise, method = settings.noise, METHODS.get(settings.solver.name)
    model = "gaussian" if noise.sigma != "auto" else None if noise.model == "auto" else noise.model
    setup = resolve(settings)
    name = setup.prior
    choose_solver(settings.solver.name, PRIORS[name].form, model)
    if PRIORS[name].needs_positive and not is_positive(settings):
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
    if setup.points and not allows_points(settings):
        raise SettingsError(
            "points would pass constraints.upper or support; drop those, or --catalog and prior.points"
        )
    if (settings.prior.known_points or settings.prior.extended is False) and not setup.points:
        raise SettingsError(
            "--points and prior.extended: false need the points, which prior.points: false turns off"
        )
    if settings.output.catalog and not setup.points:
        raise SettingsError(
            "--catalog lists the points, which prior.points: false turns off; drop one of them"
        )
    if settings.solver.name == "wiener" and settings.output.upsample > 1:
        raise SettingsError("solver.name: wiener cannot work on finer pixels; use cgls or lbfgs")
    if method and method.multiplicative and not is_positive(settings):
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


def _only_positive(settings: Settings) -> bool:
    return settings.constraints.lower == 0 and settings.constraints.upper is None


def _takes_calm(name: str, settings: Settings) -> bool:
    kind = PRIORS[name]
    return (
        kind.form in ("quadratic", "smooth")
        and not (kind.has_points or name in DEFAULT_PRIORS)
        and settings.solver.name in ("auto", "lbfgs")
    )
