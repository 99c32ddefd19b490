"""Several solvers on one problem."""

import csv
import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from deconv.errors import InputError, SettingsError
from deconv.io.atomic import Staging
from deconv.io.formats import split_name
from deconv.jobs.outcome import Tell
from deconv.loading import templates
from deconv.loading.job import Job
from deconv.loading.parts import Part, open_inputs
from deconv.model.priors import PRIORS
from deconv.outputs.overwrite import check_replaceable
from deconv.report import plots
from deconv.report.log import write_log
from deconv.report.text import brief, cell
from deconv.restore.choice.checks import check_settings
from deconv.restore.plan import Plan, make_plan
from deconv.restore.resolved import resolve
from deconv.restore.run import solve
from deconv.restore.types import Result
from deconv.settings.files import with_value
from deconv.settings.schema import Settings
from deconv.settings.solver import Solver
from deconv.solvers.driver import Record
from deconv.solvers.table import METHODS

Row = dict[str, Any]
_SECONDS = 60.0
"""What a solver gets unless the settings say otherwise."""


def entrants(texts: Sequence[str], settings: Settings) -> dict[str, Solver]:
    """The solvers in texts such as "lbfgs,gprncg:preconditioner=false", each under its own words."""
    found = {}
    for label in filter(None, (word.strip().lower() for text in texts for word in text.split(","))):
        name, *pairs = label.split(":")
        if name not in METHODS:
            raise SettingsError(f"--solver: there is no solver {name!r}; use {', '.join(METHODS)}")
        parameters = {key: value for key, _, value in (pair.partition("=") for pair in pairs)}
        try:
            found[label] = Solver.model_validate({**dict(settings.solver), **parameters, "name": name})
        except ValidationError as error:
            first = error.errors()[0]
            raise SettingsError(f"--solver {label}: {first['loc'][0]}: {first['msg']}") from None
    return found


def compare_file(
    frame: Path,
    output: str | None,
    settings: Settings,
    solvers: dict[str, Solver],
    truth: Path | None,
    number: int,
    overwrite: bool,
    tell: Tell,
) -> list[Row]:
    """Compare the solvers on one part of a file. Writes the table, the log and the plots."""
    settings = _common_problem(templates.absolute(settings), list(solvers.values()))
    table, log, picture = paths = _paths(frame, output)
    with open_inputs(Job((frame.absolute(),), (settings,), table, truth and truth.absolute())) as inputs:
        part = next(itertools.islice(inputs.parts(), number - 1, None), None)
        if part is None:
            raise InputError(f"{frame} has fewer than {number} parts; `deconv info` lists them")
        check_replaceable(paths, part.settings, [frame, *filter(None, [truth])], overwrite)
        results = dict(_race(part, solvers, tell))
    rows = [_row(label, result) for label, result in results.items()]
    histories = {label: result.history for label, result in results.items()}
    with Staging() as staging:
        with staging.add(table).open("w", newline="", encoding="utf-8") as file:
            lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
            csv.writer(file, lineterminator="\n").writerows(lines)
        write_log(staging.add(log), list(histories.items()))
        staging.add(picture).write_bytes(plots.comparison(histories))
    tell(f"wrote {table}, {log.name} and {picture.name}")
    return rows


def _common_problem(settings: Settings, solvers: Sequence[Solver]) -> Settings:
    """The settings with what is `auto` narrowed to what every solver accepts. Refuses what none can."""
    methods = [METHODS[solver.name] for solver in solvers]
    models = [model for model in ("gaussian", "poisson") if all(model in m.noise for m in methods)]
    if not models:
        needs = ", ".join(
            f"{s.name} needs {m.noise[0]}" for s, m in zip(solvers, methods, strict=True) if not m.noise[1:]
        )
        raise SettingsError(f"--solver: no noise model suits them all ({needs}); compare them in two runs")
    if len(models) == 1 and settings.noise.model == "auto":
        settings = with_value(settings, ("noise", "model"), models[0])
    with_prior = [solver for solver in solvers if not METHODS[solver.name].stops_early]
    if with_prior or not solvers:
        # lbfgs accepts priors that no other solver does, so it never has the say.
        rivals = [solver for solver in with_prior if solver.name != "lbfgs"] or [Solver(name="gp")]
        strictest = min(rivals, key=lambda solver: len(METHODS[solver.name].forms))
        settings = with_value(settings, ("prior", "name"), resolve(_using(settings, strictest)).prior)
    for solver in solvers:
        check_settings(_using(settings, solver))
    return settings


def _using(settings: Settings, solver: Solver) -> Settings:
    """The settings for one solver. One that stops early runs without a prior that it cannot take."""
    settings = settings.model_copy(update={"solver": solver})
    method, prior = METHODS.get(solver.name), PRIORS.get(settings.prior.name)
    if method and prior and method.stops_early and prior.form not in method.forms:
        return with_value(settings, ("prior", "name"), "none")
    return settings


def _race(part: Part, solvers: dict[str, Solver], tell: Tell) -> Iterator[tuple[str, Result]]:
    def stops_early(solver: Solver) -> bool:
        return METHODS[solver.name].stops_early and resolve(_using(part.settings, solver)).prior == "none"

    shared = None
    if not solvers or not all(map(stops_early, solvers.values())):
        # Without bounds the best alpha is far larger, so then it must be chosen without them.
        bounded = not solvers or any(METHODS[solver.name].bounded for solver in solvers.values())
        chooser = Solver() if bounded else next(s for s in solvers.values() if not stops_early(s))
        shared = make_plan(part.observations, _using(part.settings, chooser), tiled=False)
        said = (f"{key} {brief(shared.choices[key].value)}" for key in ("prior", "alpha", "noise"))
        tell(f"{part.name}: {'; '.join(said)}")
        solvers = solvers or _suited(shared, part)
    for label, solver in solvers.items():
        tell(f"running {label}")
        settings = _using(part.settings, solver)
        if shared is None or stops_early(solver):
            plan = make_plan(part.observations, settings, tiled=False)
        else:
            hyper = replace(shared.hyper, solver=solver)
            plan = replace(shared, hyper=hyper, rules=hyper.rules.overridden(settings.stop))
        limit = plan.rules.max_seconds or _SECONDS
        yield label, _timed(part, replace(plan, rules=replace(plan.rules, max_seconds=limit)), settings)


def _suited(plan: Plan, part: Part) -> dict[str, Solver]:
    """The solvers that minimise exactly this objective within its bounds."""
    corner = tuple(slice(0, min(n, 16)) for n in part.shape)
    model = plan.frames(part.observations, corner)[0].model
    names = [name for name, m in METHODS.items() if model in m.noise and m.bounded and not m.stops_early]
    suited = {}
    for name, solver in entrants(names, part.settings).items():
        with suppress(SettingsError):
            check_settings(_using(with_value(part.settings, ("prior", "alpha"), 1.0), solver))
            suited[name] = solver
    return suited


def _timed(part: Part, plan: Plan, settings: Settings) -> Result:
    """Solve on one thread, with processor time in the log: other work on the machine does not show in it."""
    clock: list[float] = []

    def note(_stage: str, _record: Record) -> None:
        clock.append(time.process_time())

    result = solve(part.observations, plan, settings, truth=part.truth, threads=1, progress=note)
    first = result.history[0].seconds
    history = [replace(r, seconds=first + at - clock[0]) for r, at in zip(result.history, clock, strict=True)]
    return replace(result, history=history)


def _row(label: str, result: Result) -> Row:
    first, last = result.history[0], result.history[-1]
    slope = last.projected_gradient
    return {
        "solver": label,
        "prior": result.choices["prior"].value,
        "iterations": last.iteration,
        "ffts": last.ffts,
        "seconds": last.seconds,
        "objective": last.objective,
        "chi2": last.chi2,
        "projected_gradient": slope and slope / (first.projected_gradient or 1.0),
        "error": last.error,
        "converged": result.converged,
        "reason": result.reason,
    }


def _paths(frame: Path, output: str | None) -> list[Path]:
    stem = frame.with_name(split_name(frame.name)[0] + ".compare")
    if output and (output.endswith("/") or Path(output).is_dir()):
        stem = Path(output, stem.name)
    elif output:
        stem = Path(output.removesuffix(".csv").removesuffix(".png"))
    return [stem.with_name(stem.name + suffix) for suffix in (".csv", ".log.csv", ".png")]
