"""The starting wavefronts: modes fitted from coarse to fine, with the object integrated out.

At low spatial frequencies a transfer function depends only on phase differences over short distances, which
are small, so the fit there has few local minima. The band and the modes therefore widen together. Each ring
of frequencies is weighted by what the fit leaves unexplained in it, so that a frame which lags does not
mislead the rest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.diversity.modal.descent import quasi_newton
from deconv.diversity.modal.marginal import Evidence, Marginal
from deconv.diversity.modal.spectra import Spectra
from deconv.diversity.modes import PhaseModes
from deconv.optics.zernike import mode_count
from deconv.solvers.driver import Record, Rules, Solution, drive
from deconv.solvers.protocols import Bounds

HIGHEST_ORDER = 20
Stage = tuple[float, int]
"""Of a continuation schedule: the share of the diffraction limit that is used, and the highest radial
order."""
TOP: Stage = (1.0, HIGHEST_ORDER)
SCHEDULE: Sequence[Stage] = ((0.1, 5), (0.15, 8), (0.2, 11), (0.3, 14), (0.45, 17), (0.65, 20), TOP)
WIDE_SCHEDULE: Sequence[Stage] = ((0.2, 4), (0.25, 6), (0.3, 9), (0.45, 14), (0.5, 20), TOP)
"""With fewer modes for each band: safer for a smooth scene, but lost in strong turbulence."""

_UNTAPER = (0.2, 0.45, 1.0)
_ITERATIONS = 40
_NEGLIGIBLE = 0.05
"""A gain in the log probability of a frame."""
_FIRST_VARIANCE = 15.0
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True)
class ModalFit:
    """The unknowns of each frame, as `Marginal` takes them, and the strength of the turbulence."""

    x: Array
    phase_variance: float
    """In units of that at D = r0, so (D / r0)^(5/3)."""


@dataclass(frozen=True)
class WavefrontSearch:
    """The steps by which wavefronts are fitted to spectra."""

    modes: PhaseModes
    spectra: Spectra
    given_variance: float | None = None
    fluxes_known: bool = False
    dark: bool = False
    observe: Callable[[Record], None] | None = None
    marginal: bool = True
    weight: float = 1.0
    """Of the prior on the phase."""

    @property
    def frames(self) -> int:
        return len(self.spectra.noise)

    @property
    def channels(self) -> int:
        return int(self.spectra.noise.shape[1])

    @property
    def trims(self) -> int:
        """Where the weights of the modes begin in a row of unknowns."""
        return 3 * self.channels

    def freed(self) -> "WavefrontSearch":
        """The search with next to no prior on the object.

        The prior takes the object's power to be the same in every direction. That helps with faint scenes,
        but with few frames it can put the fringes of a binary, or the streaks of a mast, into the wavefronts.
        """
        return replace(self, marginal=False)

    def flat(self, rng: np.random.Generator) -> ModalFit:
        """All but flat wavefronts. Without diversity, exactly flat ones are a saddle point."""
        x = np.zeros((self.frames, self.trims + len(self.modes.lit)))
        x[:, self.trims + 2 : self.trims + 5] = rng.normal(0, 0.3, (self.frames, 3))
        return ModalFit(x, self.given_variance or _FIRST_VARIANCE)

    def adopt(self, fit: ModalFit) -> ModalFit:
        """A fit from another search, which may have more or fewer modes."""
        width = self.trims + len(self.modes.lit)
        return replace(fit, x=np.pad(fit.x, [(0, 0), (0, width)])[:, :width])

    def climb(self, fit: ModalFit, stages: Sequence[Stage]) -> ModalFit:
        """Fit every frame, and the strength of the turbulence, at each stage in turn."""
        for cutoff, order in stages:
            x = self.descend(fit.x, self.weigh(self.transfer(fit.x), cutoff), order, fit.phase_variance)
            x = self.normalised(x)
            if cutoff in _UNTAPER:
                self.spectra.untaper(self.psfs(x))
            fit = ModalFit(x, self.phase_variance_of(x) if cutoff >= 0.3 else fit.phase_variance)
        return fit

    def normalised(self, x: Array) -> Array:
        """Without the flux that the frames have in common, which the object takes."""
        x = x.copy()
        x[:, 0 : self.trims : 3] -= x[:, 0 : self.trims : 3].mean()
        return x

    def phase_variance_of(self, x: Array) -> float:
        """From orders 2 to 5: alignment has removed the tilts, and the prior shrinks the higher orders."""
        weights = x[:, self.trims + 2 : self.trims + 20]
        return self.given_variance or max(float(np.mean(weights**2)), _LEAST_VARIANCE)

    def descend(
        self, x: Array, evidence: Evidence, order: int, phase_variance: float, steps: int = _ITERATIONS
    ) -> Array:
        """A few quasi-Newton steps in the modes up to `order`; the others become zero."""
        return self.solve(x, evidence, order, phase_variance, Rules(steps, patience=2)).x

    def solve(
        self,
        x: Array,
        evidence: Evidence,
        order: int,
        phase_variance: float,
        rules: Rules,
        error: Callable[[Array], float] | None = None,
    ) -> Solution:
        """Fine modes are held more stiffly than turbulence has them, lest they imitate coarse ones."""
        start = x[:, : self.trims + mode_count(order) - 1]
        orders = self.modes.orders[: start.shape[1] - self.trims]
        objective = self.objective(
            evidence, np.diag(np.maximum(orders / 3, 1) * self.weight / phase_variance)
        )
        point = objective.at(start)
        scaling = 1 / (objective.curvature(point) + objective.stiffness.diagonal())

        def padded(found: Array) -> Array:
            return np.pad(found, [(0, 0), (0, x.shape[1] - start.shape[1])])

        solution = drive(
            quasi_newton(objective.at, point, lambda v: v * scaling),
            Bounds(),
            replace(rules, objective=rules.objective or _NEGLIGIBLE * len(x) / (point.value or 1.0)),
            lambda: self.modes.imager.fft.count,
            error and (lambda found: error(padded(found))),
            self.observe,
        )
        return replace(solution, x=padded(solution.x))

    def objective(self, evidence: Evidence, stiffness: Array) -> Marginal:
        """With this inverse prior covariance of the modes."""
        return Marginal(self.modes, self.spectra.band, evidence, stiffness, self.fluxes_known)

    def psfs(self, x: Array) -> Array:
        """With the origin at index 0."""
        return self.modes.psfs(x, self.channels)

    def transfer(self, x: Array) -> Array:
        """The transfer functions on the whole band."""
        return self.spectra.band.take(self.modes.imager.fft.forward(self.psfs(x)))

    def weigh(self, otfs: Array, cutoff: float = 1.0) -> Evidence:
        return self.spectra.weigh(otfs, cutoff, self.marginal)

    def misfits(self, x: Array) -> Array:
        """The rms share of each frame's signal that no object explains through these wavefronts."""
        return self.spectra.misfits(self.transfer(x), self.marginal)
