"""The solvers by name, and the problems that each accepts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from deconv.arrays import Array
from deconv.errors import SettingsError
from deconv.settings.solver import Solver
from deconv.solvers.driver import Rules
from deconv.solvers.lbfgs import lbfgs
from deconv.solvers.problem import Bounds, Composite, Form, Iterate, NoiseModel
from deconv.solvers.rl import richardson_lucy

SMOOTH: tuple[Form, ...] = ("none", "quadratic", "smooth")


@dataclass(frozen=True)
class Method:
    """A solver and what it can be given."""

    run: Callable[[Composite, Bounds, Array, Solver], Iterator[Iterate]]
    forms: tuple[Form, ...] = SMOOTH
    noise: tuple[NoiseModel, ...] = ("gaussian", "poisson")
    rules: Rules = Rules(max_iterations=2000, step=1e-4)  # noqa: RUF009
    """What `auto` means in the stop settings."""
    stops_early: bool = False
    """It takes no prior; the number of iterations regularises, and is chosen on hidden pixels."""
    multiplicative: bool = False
    """It needs a positive start, and a lower bound of at least zero."""
    bounded: bool = True
    """It keeps to bounds. One that does not is given none."""


METHODS: dict[str, Method] = {
    "lbfgs": Method(lambda j, b, x, s: lbfgs(j, b, x, s.memory)),
    "rl": Method(
        lambda j, b, x, s: richardson_lucy(j, b, x),
        ("none",),
        ("poisson",),
        stops_early=True,
        multiplicative=True,
    ),
}


def choose_solver(name: str, form: Form, noise: NoiseModel | None) -> str:
    """The solver for a problem; `auto` takes the first that accepts it. None is a noise model still open."""
    able = [key for key, m in METHODS.items() if form in m.forms and (noise is None or noise in m.noise)]
    if name == "auto":
        return able[0]
    if name not in able:
        raise SettingsError(f"solver.name: {name} cannot solve this problem; use one of {', '.join(able)}")
    return name
