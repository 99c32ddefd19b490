"""What sets each method apart from the others that reach the same minimiser."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from deconv.solvers.cg import Inner, NewtonSystem
from deconv.solvers.driver import Rules, drive
from deconv.solvers.gprncgtr import gprncgtr
from deconv.solvers.projected_newton import projected_newton
from deconv.solvers.protocols import Bounds, Point
from deconv.solvers.wiener import wiener
from tests.solvers.problems import LEVEL, SHAPE, SKY, Problem, error


@pytest.mark.parametrize("frames", [1, 2])
@pytest.mark.parametrize("name", ["rl", "smart"])
def test_multiplicative_methods_match_their_dense_rescaled_block_form(name, frames):
    problem = Problem("poisson", "none", frames=frames)
    blocks = [(blur[weight > 0], counts[weight > 0]) for blur, counts, weight in problem.observations()]
    total = sum(blur.sum(axis=0) for blur, _ in blocks)
    x = np.full(total.size, LEVEL)
    for _ in range(20):
        for blur, counts in blocks:
            share, ratio = blur.sum(axis=0) / total, counts / (blur @ x + SKY)
            if name == "rl":
                x = x * (1 - share / share.max()) + x * (blur.T @ ratio) / (share.max() * total)
            else:
                x = x * np.exp(blur.T @ np.log(ratio) / (share.max() * total))
    assert error(problem.solve(name, Rules(iterations=20)).x.ravel(), x) < 1e-10


def test_cq_stops_inside_the_band_round_the_data():
    problem = Problem("gaussian", "none", frames=1)
    x = problem.solve("cq", sigmas=2).x.ravel()
    ((blur, counts, weight),) = problem.observations()
    assert np.abs((blur @ x + SKY - counts) * np.sqrt(weight)).max() == pytest.approx(2, abs=1e-3)
    assert x.min() >= 0


def test_wiener_needs_one_step_when_the_problem_is_circulant():
    objective = Problem("gaussian", "laplacian", "free", frames=1).objective(periodic=True)
    history = drive(wiener(objective, np.zeros(SHAPE)), Bounds(), Rules(iterations=1)).history
    assert history[1].projected_gradient < 1e-12 * history[0].projected_gradient


def test_the_barrier_never_touches_a_bound():
    assert Problem("poisson", "identity").solve("barrier", Rules(iterations=15)).x.min() > 0


@pytest.mark.parametrize("solver", [gprncgtr, projected_newton])
@pytest.mark.parametrize("upper", [np.inf, 0.8])
def test_a_non_convex_objective_is_brought_to_a_kkt_point(solver, upper):
    valley = SimpleNamespace(
        at=lambda x: Point(x, rosen(x), rosen_der(x)), hessian_product=lambda p, v: rosen_hess_prod(p.x, v)
    )
    bounds = Bounds(-2.0, upper)
    iterates = solver(valley, bounds, np.array([0, 0.7, -1.2, 0.7, 0, 0.5]), Inner(preconditioner=False))
    solution = drive(iterates, bounds, Rules(max_iterations=200, gradient=1e-9))
    assert solution.reason == "gradient"
    assert np.diff([record.objective for record in solution.history]).max() < 1e-10


@pytest.mark.parametrize("lowest", [0.1, -3])
def test_steihaug_toint_stops_on_the_boundary_of_the_preconditioner_norm(lowest):
    hessian, metric = np.linspace(lowest, 5, 12), np.linspace(2, 1, 12)
    system = NewtonSystem(np.ones(12), lambda v: hessian * v, lambda r: r / metric)
    step = system.solve(Inner(), radius=8)
    assert step.length == pytest.approx(8)
    assert step.s @ (metric * step.s) == pytest.approx(64)
    assert step.decrease == pytest.approx(-step.s.sum() - step.s @ (hessian * step.s) / 2)
