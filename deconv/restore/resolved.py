"""The settings, resolved into a plain record of what will run. No other code says what `auto` turns on."""

from dataclasses import dataclass
from typing import Literal

from deconv.model.priors import PRIORS
from deconv.settings.schema import Settings
from deconv.solvers.table import METHODS, choose_solver

DEFAULT_PRIORS = ("hessian", "edges")
"""Those that `auto` chooses between. They weigh asinh(object), and so depend only on nearby pixels, have an
alpha without a unit, and take values of either sign."""
_CLASSIC_PRIORS = ("relative", "laplacian", "tv")
"""What `auto` means where those are ruled out: the first of these that works."""
_NUMERIC_ALPHA = "a number for alpha"

Stopping = Literal[
    "points", "iterations", "tolerances", "cross-validation", "asinh change", "relative change"
]


@dataclass(frozen=True)
class Setup:
    """What will run."""

    prior: str
    """If the settings leave it open, cross-validation may still put `edges` in the place of `hessian`."""
    solver: str
    points: bool
    """Stars are fitted apart from the extended light."""
    refinement: bool
    """The PSF is corrected on the frame."""
    cells: bool
    """A large plane is solved in cells, and the grid has tight margins."""
    local_floor: bool
    """The frame decides how far below the background the object may go."""
    signed: bool
    """A map with sources of both signs loses its lower bound."""
    stopping: Stopping

    def describe(self) -> dict[str, str]:
        """For the summary, which gives the prior and the solver lines of their own."""
        switches = {"points": self.points, "refinement": self.refinement, "cells": self.cells}
        return {name: "on" if on else "off" for name, on in switches.items()} | {"stopping": self.stopping}


def resolve(settings: Settings) -> Setup:
    """It refuses nothing: `choice.checks` does that."""
    prior, given, limits = _prior(settings), settings.solver.name, settings.constraints
    solver = choose_solver(given, PRIORS[prior].form, None) if given == "auto" else given
    is_default = prior in DEFAULT_PRIORS
    is_bounded = limits.lower is not None and ("lower" in limits.model_fields_set or limits.lower != 0)
    local_floor = not is_bounded and settings.background == "auto"
    refine = settings.psf.refine
    return Setup(
        prior,
        solver,
        points=_points(settings, is_default),
        refinement=(is_default or settings.prior.name == given == "auto") if refine == "auto" else refine,
        cells=is_default and settings.boundary == "free",
        local_floor=local_floor,
        signed=is_default and local_floor,
        stopping=_stopping(settings, prior, solver),
    )


def turned_off(settings: Settings, setup: Setup) -> tuple[str, str] | None:
    """What a setting has taken from the default run beside its own matter; then why, and how to keep it."""
    prior, is_default = settings.prior, setup.prior in DEFAULT_PRIORS
    cures = {}
    if prior.points == "auto" and not setup.points:
        cures["points"] = "--set prior.points=true" if allows_points(settings) else ""
    if settings.psf.refine == "auto" and not setup.refinement:
        cures["PSF refinement"] = "--set psf.refine=true"
    lost, flags = list(cures), " ".join(filter(None, cures.values()))
    cure = f"to keep {' and '.join(name for name in cures if cures[name])}, add {flags}" if flags else ""
    if is_default:
        cause = "prior.grain" if allows_points(settings) else "constraints.upper or support"
    elif prior.name != "auto":
        cause = f"the prior {prior.name}"
    else:
        cause, lost = str(_against_default_priors(settings)), ["the hessian prior", *lost]
        if cause == _NUMERIC_ALPHA:
            cure = "add --prior hessian if that alpha is from a default run"
    if prior.smoothness != 1 and not isinstance(prior.alpha, str):
        cause, lost = cause if lost else _NUMERIC_ALPHA, [*lost, "prior.smoothness"]
    return (", ".join(lost), f"by {cause}; {cure or 'drop that setting to undo this'}") if lost else None


def allows_points(settings: Settings) -> bool:
    """Points cannot keep to an upper bound or a support."""
    return settings.constraints.upper is None and not settings.constraints.support


def is_positive(settings: Settings) -> bool:
    """Whether the object will be kept from going below the background."""
    method, lower = METHODS.get(settings.solver.name), settings.constraints.lower
    return lower is not None and lower >= 0 and (method is None or method.bounded)


def _prior(settings: Settings) -> str:
    method = METHODS.get(settings.solver.name)
    if settings.prior.name != "auto":
        return settings.prior.name
    if method and method.stops_early:
        return "none"
    if not _against_default_priors(settings):
        return DEFAULT_PRIORS[0]

    def usable(name: str) -> bool:
        accepted = method is None or PRIORS[name].form in method.forms
        return accepted and (is_positive(settings) or not PRIORS[name].needs_positive)

    return next(filter(usable, _CLASSIC_PRIORS), _CLASSIC_PRIORS[0])


def _against_default_priors(settings: Settings) -> str | None:
    """The setting that makes `prior.name: auto` a classic prior. Stored settings rely on these rules."""
    prior = settings.prior
    if settings.solver.name not in ("auto", "lbfgs"):
        return f"the solver {settings.solver.name}"
    if prior.calm not in ("auto", 0):
        return "prior.calm"
    if prior.alpha not in ("auto", "cv"):
        return f"the rule {prior.alpha}" if isinstance(prior.alpha, str) else _NUMERIC_ALPHA
    return None


def _points(settings: Settings, is_default: bool) -> bool:
    prior = settings.prior
    if prior.points != "auto":
        return prior.points
    if settings.output.catalog or prior.known_points or prior.extended is False:
        return True
    wanted = is_default and (prior.grain in ("auto", 0) or prior.name != "auto")
    return (wanted or settings.output.resolution is not None) and allows_points(settings)


def _stopping(settings: Settings, prior: str, solver: str) -> Stopping:
    stop = settings.stop
    if settings.prior.extended is False:
        return "points"
    if stop.iterations is not None:
        return "iterations"
    has_prior = prior != "none" and settings.prior.alpha != 0
    if METHODS[solver].stops_early and stop.discrepancy is None and not has_prior:
        return "cross-validation"
    if (stop.gradient, stop.step, stop.objective) != ("auto",) * 3:
        return "tolerances"
    return "asinh change" if prior in DEFAULT_PRIORS else "relative change"
