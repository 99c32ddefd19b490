"""The starting wavefronts: Zernike modes fitted from coarse to fine, with the object eliminated.

At low spatial frequencies a transfer function depends only on phase differences over short distances, which
are small, so the fit there has few local minima. The band and the modes therefore widen together. Each ring
of frequencies is weighted by what the fit leaves unexplained in it, so that a frame which lags does not
mislead the rest.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.modal.marginal import Band, Evidence, Marginal
from deconv.diversity.modes import Modes
from deconv.optics.zernike import mode_count
from deconv.solvers.driver import Record, Rules, drive
from deconv.solvers.lbfgs import lbfgs
from deconv.solvers.problem import Bounds

HIGHEST_ORDER = 20
Rung = tuple[float, int]
"""The share of the diffraction limit that is used, and the highest radial order."""
TOP: Rung = (1.0, HIGHEST_ORDER)
LADDER: Sequence[Rung] = ((0.1, 5), (0.15, 8), (0.2, 11), (0.3, 14), (0.45, 17), (0.65, 20), TOP, TOP)

_RULES = Rules(max_iterations=20)
_MEMORY = 20
_MODEL_ERROR = 0.01
"""The share of a ring's power that is never expected to fit: tapered edges, and the modes left out."""
_FILLS = 8
_FREER = 50.0
_FIRST_SPREAD = 15.0
_LEAST_SPREAD = 0.05


@dataclass(frozen=True)
class ModalFit:
    """The unknowns of each frame, as `Marginal` takes them, and how well they do."""

    x: Array
    spread: float
    """(D / r0)^(5/3)."""


class WavefrontSearch:
    """The spectra of the frames, and the steps by which wavefronts are fitted to them."""

    def __init__(
        self,
        modes: Modes,
        band: Band,
        images: Array,
        noise: Array,
        *,
        holes: Mask | None = None,
        spread: float | None = None,
        fluxes_known: bool = False,
        observe: Callable[[Record], None] | None = None,
    ) -> None:
        """`images` are (P, T, K) tapered patches, and `noise` is the variance of a term of their transforms.

        `holes` are the pixels that are only guessed. `spread` is estimated unless it is given.
        """
        self.modes, self.band, self.observe = modes, band, observe
        self.imager = imager = modes.imager
        self.data = band.take(imager.fft.forward(imager.padded(images)))
        self.noise = noise[..., None].astype(imager.dtype)
        self.power = band.ring_mean((np.abs(self.data) ** 2).mean(axis=0))
        self._holes = imager.padded(holes) if holes is not None and holes.any() else None
        self.marginal = True
        self.given_spread, self.fluxes_known = spread, fluxes_known
        self.frames, self.channels = noise.shape
        self.trims = 3 * self.channels
        """Where the weights of the modes begin in a row of unknowns."""

    def freed(self) -> "WavefrontSearch":
        """The search with next to no prior on the object, as in Gonsalves's metric.

        The prior takes the object's power to be the same in every direction. That helps with faint scenes,
        but with few frames it can put the fringes of a binary, or the streaks of a mast, into the wavefronts.
        """
        other = copy(self)
        other.marginal = False
        return other

    def flat(self, rng: np.random.Generator) -> ModalFit:
        """All but flat wavefronts. Without diversity, exactly flat ones are a saddle point."""
        x = np.zeros((self.frames, self.trims + len(self.modes.lit)))
        x[:, self.trims + 2 : self.trims + 5] = rng.normal(0, 0.3, (self.frames, 3))
        return ModalFit(x, self.given_spread or _FIRST_SPREAD)

    def reach(self, least: float) -> float:
        """The share of the diffraction limit out to which the signal's power is `least` times the noise's."""
        seen = (self.power / self.noise - 1).mean(axis=(0, 1)) > least
        return 1.0 if seen.all() else float(self.band.radius[seen.argmin()])

    def climb(self, fit: ModalFit, rungs: Sequence[Rung]) -> ModalFit:
        """Fit every frame, and the strength of the turbulence, on each rung in turn."""
        for cutoff, order in rungs:
            x = self.descend(fit.x, self.weigh(self.transfer(fit.x), cutoff), order, fit.spread)
            # The object takes the flux that the frames have in common.
            x[:, 0 : self.trims : 3] -= x[:, 0 : self.trims : 3].mean()
            if cutoff >= 0.3:
                self._fill_holes(x)
            fit = ModalFit(x, self.spread_of(x) if cutoff >= 0.3 else fit.spread)
        return fit

    def _fill_holes(self, x: Array) -> None:
        """Move the guessed pixels towards what the other images, through these wavefronts, make of them."""
        if self._holes is None:
            return
        otfs, fft = self.transfer(x), self.imager.fft
        evidence = self.weigh(otfs)
        for _ in range(_FILLS):
            residual = otfs * evidence.best_object(otfs)[0][:, None, None] - self.data
            change = fft.inverse(self.band.put(residual), self.imager.shape) * self._holes
            # In place, so that the evidence, and every copy of this search, has the better guess.
            self.data += self.band.take(fft.forward(change))

    def spread_of(self, x: Array) -> float:
        """From orders 2 to 5: alignment has removed the tilts, and the prior shrinks the higher orders."""
        weights = x[:, self.trims + 2 : self.trims + 20]
        return self.given_spread or max(float(np.mean(weights**2)), _LEAST_SPREAD)

    def descend(self, x: Array, evidence: Evidence, order: int, spread: float) -> Array:
        """A few quasi-Newton steps in the modes up to `order`; the others become zero."""
        start = x[:, : self.trims + mode_count(order) - 1].copy()
        objective = Marginal(self.modes, self.band, evidence, spread, self.fluxes_known)
        iterates = lbfgs(objective, Bounds(), start, _MEMORY)
        solution = drive(iterates, Bounds(), _RULES, lambda: self.imager.fft.count, observe=self.observe)
        return np.pad(solution.x, [(0, 0), (0, x.shape[1] - start.shape[1])])

    def transfer(self, x: Array) -> Array:
        """The transfer functions on the whole band."""
        return self.band.take(self.imager.fft.forward(self.imager.psfs(self.modes.light(x, self.channels))))

    def weigh(self, otfs: Array, cutoff: float = 1.0) -> Evidence:
        """The evidence up to a cutoff, with the object's power and the variances that suit these S."""
        count = self.band.count(cutoff)
        otfs, data, power = (a[..., :count] for a in (otfs, self.data, self.power))
        signal = np.maximum(power - self.noise, 0.05 * self.noise).sum(axis=(0, 1))
        passed = self.band.ring_mean((np.abs(otfs) ** 2).sum(axis=(0, 1)))
        if not self.marginal:
            # Only where there is signal: elsewhere so free an object would take up the noise.
            signal = signal * (1 + _FREER * (signal / (signal + 3 * self.noise.sum())) ** 2)
        nothing = np.zeros_like(data[:, 0, 0])
        evidence = Evidence(data, power + self.noise, passed / signal + 1e-30, nothing, self.marginal)
        return self.reweigh(evidence, otfs, np.ones(self.frames, bool))

    def reweigh(self, evidence: Evidence, otfs: Array, frames: Mask) -> Evidence:
        """The variances that the residuals of these frames call for, by expectation maximisation."""
        noise, power = self.noise[frames], self.power[frames, :, : otfs.shape[-1]]
        for _ in range(3):
            # Pooled over the channels, lest the object fit one image exactly and its variance collapse.
            excess = (self.unfitted(evidence, otfs, evidence.variance) / noise).mean(axis=1, keepdims=True)
            evidence = replace(evidence, variance=np.maximum(excess, 1) * noise + _MODEL_ERROR * power)
        return evidence

    def unfitted(self, evidence: Evidence, otfs: Array, variance: Array) -> Array:
        """Each image's residual power in each ring, plus the share of `variance` that the object took up."""
        spectrum, precision = evidence.best_object(otfs)
        power = (np.abs(otfs * spectrum[:, None, None] - evidence.data) ** 2).mean(axis=0)
        return self.band.ring_mean(power + variance * np.abs(otfs) ** 2 / (evidence.variance * precision))

    def misfits(self, otfs: Array) -> Array:
        """The rms share of each frame's signal that no object explains through these transfer functions."""
        power = self.unfitted(self.weigh(otfs), otfs, self.noise)
        return np.asarray(np.sqrt(np.maximum(self.misfit(power), 0)))

    def misfit(self, residual_power: Array, frames: Mask | slice = slice(None)) -> Array:
        """For each frame, the share of its signal's power that a fit leaves, over the rings that have signal.

        Every such ring counts alike, so the root of this is near the relative error of the frame's PSFs.
        Noise can make it a little negative.
        """
        power, noise = self.power[frames], self.noise[frames]
        signal = np.maximum(power - noise, 0)
        # Inverse radius evens out the number of frequencies in each ring.
        weight = (signal / (signal + 3 * noise)) ** 2 / (signal + noise) / self.band.radius
        left = (weight * (residual_power - noise)).sum(axis=(1, 2))
        return np.asarray(left / np.maximum((weight * signal).sum(axis=(1, 2)), 1e-30))
