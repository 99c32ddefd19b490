"""Every solver on every problem that it accepts."""

from dataclasses import replace
from itertools import product
from typing import get_args

import numpy as np
import pytest

from deconv.errors import SettingsError
from deconv.model.priors import PRIORS
from deconv.settings.solver import SolverName
from deconv.solvers.driver import Rules
from deconv.solvers.table import METHODS, choose_solver
from tests.solvers.problems import ALPHAS, LEVEL, SHAPE, Problem, by_scipy, error

NOISES = ("gaussian", "poisson")


def accepted(name):
    method = METHODS[name]
    for noise, prior in product(method.noise, PRIORS):
        if PRIORS[prior].form not in method.forms or prior == "tpv" or PRIORS[prior].has_points:
            continue
        if not PRIORS[prior].convex and name != "lbfgs":
            continue
        limits = ["positive", "box"] if method.bounded else ["free"]
        if method.bounded and noise == "gaussian" and not PRIORS[prior].needs_positive:
            limits.append("free")
        # The block forms end in a cycle near the minimiser, so they are held to it on one frame.
        yield from (Problem(noise, prior, limit, 1 if method.multiplicative else 2) for limit in limits)


CASES = [
    pytest.param(name, problem, id=f"{name}-{problem.noise}-{problem.prior}-{problem.limits}")
    for name in METHODS
    for problem in accepted(name)
]


def reference(name, problem):
    return by_scipy(problem.smart_cost, problem.box) if name == "smart" else problem.minimiser()


def kkt_violation(name, problem, x):
    """The longest move of a proximal gradient step of unit length; zero exactly at a KKT point."""
    x = x.ravel()
    if name == "smart":
        target = x - problem.smart_cost(x)[1]
    elif problem.prior == "l1":
        target = x - replace(problem, prior="none").gradient(x)
        target -= np.clip(target, -ALPHAS["l1"], ALPHAS["l1"])
    else:
        target = x - problem.gradient(x)
    return np.abs(np.clip(target, *problem.box) - x).max()


@pytest.mark.parametrize(("name", "problem"), CASES)
def test_a_solver_finds_the_minimiser(name, problem):
    solution = problem.solve(name, sigmas=0)
    x, best = solution.x, reference(name, problem)
    assert error(x, best) < 1e-3
    assert np.array_equal(x, problem.bounds.project(x))
    if problem.prior == "tv":
        # No gradient: 0 is a subgradient exactly if no feasible point is lower.
        assert problem.cost(x) <= problem.cost(problem.bounds.project(best)) * (1 + 1e-6)
    else:
        assert kkt_violation(name, problem, x) < 1e-3 * kkt_violation(name, problem, np.full(SHAPE, LEVEL))
    if name != "smart":
        assert solution.history[-1].objective == pytest.approx(problem.cost(x), rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(("name", "problem"), [case for case in CASES if case.values[1].limits != "box"])
def test_the_default_rules_stop_near_it_in_float32(name, problem):
    solution = problem.solve(name, METHODS[name].rules, np.float32, sigmas=0)
    assert solution.x.dtype == np.float32
    assert solution.converged
    assert error(solution.x, reference(name, problem)) < 5e-3


@pytest.mark.parametrize("name", ["gpcg", "gpcg-fm", "gprncg", "gprncgtr", "projected-newton"])
def test_newton_methods_need_no_preconditioner(name):
    problem = Problem("gaussian", "laplacian", "box")
    assert error(problem.solve(name, preconditioner=False).x, problem.minimiser()) < 1e-3


@pytest.mark.parametrize(("noise", "limits"), list(product(NOISES, ["positive", "box"])))
def test_tpv_lowers_its_objective_from_the_tv_solution(noise, limits):
    problem = Problem(noise, "tpv", limits)
    start = problem.bounds.project(replace(problem, prior="tv").minimiser())
    solution = problem.solve("chambolle-pock", Rules(iterations=800), start=start)
    assert problem.cost(solution.x) < 0.98 * problem.cost(start)
    assert solution.history[-1].objective == pytest.approx(problem.cost(solution.x))


def test_the_settings_name_every_solver():
    assert get_args(SolverName) == ("auto", *METHODS)


@pytest.mark.parametrize(("prior", "noise"), list(product(PRIORS, NOISES)))
def test_auto_finds_a_solver(prior, noise):
    method = METHODS[choose_solver("auto", PRIORS[prior].form, noise)]
    assert PRIORS[prior].form in method.forms
    assert noise in method.noise
    assert method.bounded


def test_a_refusal_names_the_obstacle_and_the_solvers_that_can():
    with pytest.raises(SettingsError, match=r"lbfgs cannot work with the tv prior; use chambolle-pock$"):
        choose_solver("lbfgs", "tv", None)
    with pytest.raises(SettingsError, match=r"gpcg cannot work with poisson noise; use lbfgs, gp, gprncg"):
        choose_solver("gpcg", "quadratic", "poisson")
