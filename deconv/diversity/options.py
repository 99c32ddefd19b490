"""What the parts of a blind restoration need of the settings."""

from dataclasses import dataclass
from typing import Self

from deconv.diversity.joint.solve import solver_name
from deconv.optics.units import in_diameters
from deconv.settings.schema import Settings
from deconv.settings.solver import Solver, Stop

_OUTER_SCALE = 20.0


@dataclass(frozen=True)
class SearchOptions:
    """For the fit of the modes. None is left to the data, or to the default."""

    phase_variance: float | None = None
    """In units of that at D = r0, so (D / r0)^(5/3)."""
    given_outer_scale: float | None = None
    weight: float | None = None
    restarts: int = 24
    from_zero: bool = False

    @property
    def outer_scale(self) -> float:
        """In diameters."""
        return self.given_outer_scale or _OUTER_SCALE

    @classmethod
    def of(cls, settings: Settings) -> Self:
        given = settings.turbulence
        r0, outer_scale = (
            None if value == "auto" else in_diameters(f"turbulence.{key}", value, settings.optics)
            for key, value in (("r0", given.r0), ("outer_scale", given.outer_scale))
        )
        return cls(
            r0 ** (-5 / 3) if r0 else None,
            outer_scale,
            None if given.weight == "auto" else given.weight,
            settings.blind.restarts,
            settings.blind.start == "zero",
        )


@dataclass(frozen=True)
class JointOptions:
    """For the joint solve."""

    solver: Solver
    stop: Stop
    asked_for: bool
    """It runs even where it would not help."""
    exact: bool
    by_data: bool
    alpha: float | None
    """Of the identity prior, in image units."""
    offsets: bool

    @classmethod
    def of(cls, settings: Settings) -> Self:
        solver_name(settings.solver)
        prior, blind = settings.prior, settings.blind
        return cls(
            settings.solver,
            settings.stop,
            settings.solver.name != "auto" or blind.start == "zero",
            blind.hessian == "exact",
            blind.preconditioner == "data",
            prior.alpha if prior.name == "identity" and isinstance(prior.alpha, float) else None,
            settings.background == "auto",
        )
