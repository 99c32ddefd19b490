"""Every choice for a frame, made once, so that its tiles all solve the same problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from deconv.arrays import Region
from deconv.blocks import Workers, one_blas_thread
from deconv.errors import InputError
from deconv.model.fft import FFT
from deconv.restore.choice.alpha_search import Trial
from deconv.restore.choice.contest import cross_validate
from deconv.restore.choice.recipes import check_settings, first_recipe, prior_names
from deconv.restore.choice.sample import sample_regions
from deconv.restore.choice.search import Search
from deconv.restore.frame import Frame, prepare_frame, side_by_side
from deconv.restore.problem import Recipe
from deconv.restore.residuals import pedestal
from deconv.restore.survey.findings import Survey, survey
from deconv.restore.survey.overview import take_overview
from deconv.restore.types import Choice, Observation, Progress
from deconv.settings.schema import Settings
from deconv.solvers.driver import Rules
from deconv.solvers.table import METHODS

__all__ = ["Plan", "check_settings", "make_plan"]

_CORRELATED_BLOCK = 4


@dataclass(frozen=True)
class Plan:
    """What the final solve needs, and the record of how it was chosen."""

    surveys: list[Survey]
    unit: float
    """The noise of the first frame's sky, which the solve takes as 1."""
    recipe: Recipe
    rules: Rules
    choices: dict[str, Choice]
    trials: list[dict[str, Any]]
    ffts: int
    pedestal: float | None = None
    """The correction of the sky for every tile; None if the solve should find its own."""

    def frames(self, observations: Sequence[Observation], settings: Settings, region: Region) -> list[Frame]:
        """A region of each observation, ready to fit."""
        pairs = zip(observations, self.surveys, strict=True)
        return [
            prepare_frame(observation, found, settings, self.unit, region) for observation, found in pairs
        ]


@one_blas_thread()
def make_plan(
    observations: Sequence[Observation],
    settings: Settings,
    *,
    threads: int | None = None,
    progress: Progress | None = None,
    tiled: bool = True,
) -> Plan:
    """Survey the frames and choose a recipe, reading only a part of a large frame at a time."""
    check_settings(settings)
    if len({tuple(observation.data.shape) for observation in observations}) > 1:
        shapes = ", ".join(str(observation.data.shape) for observation in observations)
        raise InputError(f"joint frames must have one shape, but these have {shapes}")
    for observation in observations:
        observation.check()
    overviews = [take_overview(observation) for observation in observations]
    surveys = [
        survey(o, settings, overview, alone=len(observations) == 1)
        for o, overview in zip(observations, overviews, strict=True)
    ]
    unit, fft = surveys[0].sigma, FFT(Workers(threads), settings.fft)
    regions = sample_regions(overviews[0], observations[0].psf)
    sample = [
        side_by_side([prepare_frame(observation, found, settings, unit, region) for region in regions])
        for observation, found in zip(observations, surveys, strict=True)
    ]
    whole = len(regions) == 1 and sample[0].signal.shape == tuple(observations[0].data.shape)
    block = _CORRELATED_BLOCK if any(found.law.correlation > 1 for found in surveys) else 1
    search = Search(
        sample,
        settings if whole else settings.model_copy(update={"boundary": "free"}),
        unit,
        fft,
        block,
        progress,
    )
    recipe, rules, choices = _choose(search, settings, surveys[0].mean / unit)
    shift = None
    if tiled and settings.background == "auto":
        problem = search.problem(recipe)
        shift = pedestal(sample, problem.predict(problem.minimise(recipe, rules).x))
    trials = [
        _row(trial, unit)
        for trial in sorted(search.trials, key=lambda t: (t.recipe.prior, t.recipe.grain, t.recipe.alpha))
    ]
    return Plan(surveys, unit, recipe, rules, choices | surveys[0].choices, trials, fft.count, shift)


def _choose(search: Search, settings: Settings, level: float) -> tuple[Recipe, Rules, dict[str, Choice]]:
    given, unit = settings.prior, search.unit
    candidates = [first_recipe(name, settings, search.frames, unit, level) for name in prior_names(settings)]
    recipe, source = candidates[0], "settings"
    if recipe.prior == "none":
        source = "no prior"
    elif isinstance(given.alpha, str):
        source = "cv" if given.alpha == "auto" else given.alpha
        recipe = cross_validate(search, candidates) if source == "cv" else search.by_rule(source, recipe)
        recipe = recipe.weighted(recipe.alpha * given.smoothness)
    choices = {
        "solver": Choice(recipe.solver, "default" if settings.solver.name == "auto" else "settings"),
        "prior": Choice(
            recipe.prior, "cv" if len(candidates) > 1 else "default" if given.name == "auto" else "settings"
        ),
        "alpha": Choice(recipe.image_alpha(unit), source),
    }
    if recipe.has_delta:
        choices["delta"] = Choice(recipe.delta * unit, "noise" if given.delta == "auto" else "settings")
    for key in ("grain", "calm"):
        if value := getattr(recipe, key):
            choices[key] = Choice(value, "cv" if getattr(given, key) == "auto" else "settings")
    method = METHODS[recipe.solver]
    rules = method.rules.overridden(settings.stop)
    if method.stops_early and not recipe.alpha and rules.iterations is None and rules.discrepancy is None:
        rules = replace(rules, planned=search.best_iteration(recipe, rules.max_iterations))
        choices["stop"] = Choice(rules.planned, "cv")
    return recipe, rules, choices


def _row(trial: Trial, unit: float) -> dict[str, Any]:
    recipe = trial.recipe
    return {
        "prior": recipe.prior,
        "alpha": recipe.image_alpha(unit),
        "grain": recipe.grain,
        "calm": recipe.calm,
        "score": trial.score,
        "iterations": trial.iterations,
    }
