"""Settings for the solver and for when it stops."""

from typing import Literal

from deconv.settings.base import Auto, Count, NonNegative, Positive, Section

SolverName = Literal[
    "auto",
    "lbfgs",
    "gp",
    "gpcg",
    "gpcg-fm",
    "gprncg",
    "gprncgtr",
    "projected-newton",
    "barrier",
    "sgp",
    "fista",
    "chambolle-pock",
    "rl",
    "smart",
    "landweber",
    "cq",
    "cgls",
    "wiener",
]


class Solver(Section):
    """The method that minimises the objective, and its own parameters."""

    name: SolverName = "auto"
    """The method; auto picks one from the form of the problem."""
    memory: Count = 3
    """lbfgs: how many past steps it keeps; half as many, rounded up, with two-part. Left unset, hessian
    and edges keep 2."""
    preconditioner: bool = True
    """gpcg, gpcg-fm, gprncg, gprncgtr, projected-newton: precondition the conjugate gradients."""
    cg_iterations: Count = 30
    """The same solvers and barrier: the most conjugate-gradient iterations for one Newton step."""
    sigmas: NonNegative = 1.0
    """cq: the blurred object must lie within this many standard deviations of the data."""


class Stop(Section):
    """When to stop. The first rule that is met ends the solve; 0 turns a tolerance off."""

    iterations: Count | None = None
    """Run exactly this many iterations, whatever the other rules say."""
    max_iterations: Auto | Count = "auto"
    """Give up after this many iterations."""
    max_seconds: Positive | None = None
    """Give up after this much time in the final solve."""
    gradient: Auto | NonNegative = "auto"
    """Norm of the projected gradient over its first value."""
    step: Auto | NonNegative = "auto"
    """Relative change of the object in one iteration."""
    objective: Auto | NonNegative = "auto"
    """Relative decrease of the objective in one iteration."""
    discrepancy: NonNegative | None = None
    """Stop once the reduced chi-square is at most this."""
