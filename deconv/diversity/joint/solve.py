"""The joint solve for the object and the pixel-wise phases."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.diversity.joint.objective import PhaseDiversity
from deconv.diversity.joint.preconditioners import BlockHessian, Preconditioned, Whitened, of_data, of_priors
from deconv.errors import SettingsError
from deconv.settings.solver import Solver, Stop
from deconv.solvers.cg import Inner
from deconv.solvers.driver import Record, Rules, Solution, drive
from deconv.solvers.gprncgtr import gprncgtr
from deconv.solvers.lbfgs import lbfgs
from deconv.solvers.projected_newton import projected_newton
from deconv.solvers.protocols import Bounds, Point

_NEWTON = {"gprncgtr": gprncgtr, "projected-newton": projected_newton}
_NEWTON_RULES = Rules(max_iterations=300, objective=2e-5)
_QUASI_NEWTON_RULES = Rules(max_iterations=2000, objective=3e-5, patience=10)
_NEGLIGIBLE = 0.3
"""J is a log probability, so a gain below this means nothing, however small J is."""
_MEMORY = 10


def solver_name(solver: Solver) -> str:
    """The solver that the settings ask for, if it can minimise this objective."""
    name = "lbfgs" if solver.name == "auto" else solver.name
    if name != "lbfgs" and name not in _NEWTON:
        raise SettingsError(
            f"solver.name: {name} cannot work with an unknown blur; use lbfgs, {', '.join(_NEWTON)}"
        )
    return name


@dataclass(frozen=True)
class JointSolve:
    """An objective with its starting point."""

    objective: PhaseDiversity
    start: Array
    dark: bool
    """Much of the object is zero."""

    def solve(
        self,
        solver: Solver,
        stop: Stop,
        by_data: bool = True,
        error: Callable[[Array], float] | None = None,
        observe: Callable[[Record], None] | None = None,
    ) -> Solution:
        """Minimise over a non-negative object. `error` is told of each iterate's unknowns.

        The preconditioner is the priors' curvature, and `by_data` adds the data's.
        """
        objective, name = self.objective, solver_name(solver)
        lower = np.full_like(self.start, -np.inf)
        objective.split(lower).objects[...] = 0
        bounds = Bounds(lower)
        start = bounds.project(self.start)
        first = objective.at(start)
        rules = _NEWTON_RULES if name in _NEWTON else _QUASI_NEWTON_RULES
        rules = replace(rules, objective=max(rules.objective, _NEGLIGIBLE / (first.value or 1.0))).overridden(
            stop
        )

        def curvature_at(point: Point) -> BlockHessian:
            return of_data(objective, point, self.dark) if by_data else of_priors(objective)

        def ffts() -> int:
            return objective.fft.count

        if name in _NEWTON:
            inner = Inner(solver.preconditioner, solver.cg_iterations)
            iterates = _NEWTON[name](Preconditioned(objective, curvature_at), bounds, start, inner)
            return drive(iterates, bounds, rules, ffts, error, observe)

        curvature = curvature_at(first)
        del first
        white = Whitened(objective, curvature, start)
        if curvature.object_spectrum is not None:
            # The scene has no empty sky, so it lies clear of its bound.
            bounds = Bounds()
        memory = solver.memory if "memory" in solver.model_fields_set else _MEMORY
        solution = drive(
            lbfgs(white, bounds, white.start, memory),
            bounds,
            rules,
            ffts,
            None if error is None else lambda z: error(white.unknowns(z)),
            observe,
        )
        return replace(solution, x=white.unknowns(solution.x))
