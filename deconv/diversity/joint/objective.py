"""Bardsley's objective in the object and the phases, with weights and free edges.

J = sum w (s[phi_t + theta_k] * f + b - d)^2 / 2 + alpha |f - level|^2 / 2 + sum_t phi_t' C phi_t / 2

Each image also has four trims: its log flux, its shift along y and x, and its offset b.
"""

import math
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.blocks import dot
from deconv.diversity.imaging import Light
from deconv.diversity.modes import PhasePrior
from deconv.solvers.protocols import Point

TRIM_UNITS = np.array([0.02, 0.02, 0.02, 0.1])
"""What one unit of each trim stands for, so that it stiffens J about as a pixel of the phase does."""
_TRIM_SIGMAS = np.array([0.5, 2.0, 2.0, 1e4])


@dataclass(frozen=True)
class Priors:
    """The two regularisers."""

    alpha: float
    level: float
    """What the object tends to where the data say nothing."""
    unit: float
    """The object's unknowns are in multiples of this, so that they stiffen J about as the phase's do."""
    phase: Array
    """The eigenvalues of C."""


@dataclass(frozen=True)
class Unknowns:
    """Views of the three parts of a flat vector."""

    objects: Array
    """(P, y, x)."""
    phases: Array
    """(T, y, x)."""
    trims: Array
    """(T, K, 4)."""

    def flat(self) -> Array:
        return np.concatenate(
            [a.ravel() for a in (self.objects, self.phases, self.trims)], dtype=self.objects.dtype
        )


@dataclass(frozen=True)
class State:
    """What an evaluation keeps for Hessian products."""

    light: Light
    otfs: Array
    spectra: Array
    """Of the objects, as (P, 1, 1, y, x)."""
    forces: Array
    """The transforms of w (model - d)."""
    wishes: Array
    """The gradient for each PSF."""
    slope: Array
    """The gradient for each exponent."""


class PhaseDiversity:
    """J on P patches of T frames in K channels. Every transform is one batch over all of them."""

    def __init__(
        self,
        turbulence: PhasePrior,
        data: Array,
        weight: Array,
        priors: Priors,
        *,
        trust: Array | None = None,
        offsets: bool = True,
        exact: bool = True,
    ) -> None:
        """`data` and `weight` are (P, T, K, y, x), no larger than the imager's grid.

        `trust` scales the weight of each frequency of each frame's residual, as (T, 1) half spectra.
        Without `offsets`, b is zero. Without `exact`, the Hessian is Gauss-Newton's.
        """
        self.turbulence, self.priors, self.exact = turbulence, priors, exact
        self.imager = imager = turbulence.imager
        self.fft, self.workers = imager.fft, imager.fft.workers
        self.data, self.weight = imager.padded(data), imager.padded(weight)
        self.trust, self._root = trust, np.sqrt(self.weight)
        self.pixels = int(np.count_nonzero(weight))
        patches, frames, channels = data.shape[:3]
        self.shapes = [(patches, *imager.shape), (frames, *turbulence.shape), (frames, channels, 4)]
        self.trim_units = np.tile(TRIM_UNITS, (frames, channels, 1)).astype(imager.dtype)
        self.trim_stiffness = (self.trim_units / _TRIM_SIGMAS).astype(imager.dtype) ** 2
        # The first channel's shift is the phase's tilt, and the first image fixes the object's flux and sky.
        self.trim_units[:, 0, 1:3] = self.trim_units[0, 0] = 0
        self.trim_units[..., 3] *= offsets
        self.trim_stiffness[self.trim_units == 0] = 1
        self.object_stiffness = priors.alpha * priors.unit**2

    def split(self, x: Array) -> Unknowns:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return Unknowns(
            *(part.reshape(shape) for part, shape in zip(np.split(x, ends[:-1]), self.shapes, strict=True))
        )

    def trims(self, unknowns: Unknowns) -> Array:
        """(T, K, 4): log flux, the shifts in pixels, and the offset."""
        return np.asarray(unknowns.trims * self.trim_units)

    def light(self, unknowns: Unknowns) -> Light:
        """The amplitudes of every image."""
        return self.imager.light(self._exponent(unknowns))

    def residual(self, x: Array) -> tuple[Array, Light, Array, Array]:
        """model - d, and the amplitudes, transfer functions and object spectra that make it."""
        unknowns = self.split(x)
        light = self.light(unknowns)
        otfs, spectra = self.fft.forward(self.imager.psfs(light)), self._spectra(unknowns)
        residual = self._images(otfs * spectra, unknowns)
        residual -= self.data
        return residual, light, otfs, spectra

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        residual, light, otfs, spectra = self.residual(x)
        force = self.weigh(residual)
        misfit = dot(force, residual)
        gradient, state = self.back(force, light, otfs, spectra)
        departure = x.copy()
        self.split(departure).objects[...] -= self.priors.level / self.priors.unit
        tension = self.prior_product(departure)
        return Point(
            x, (misfit + dot(tension, departure)) / 2, gradient + tension, misfit / self.pixels, state
        )

    def weigh(self, images: Array) -> Array:
        """The inverse covariance of the residuals, applied to images."""
        if self.trust is None:
            return np.asarray(self.weight * images)
        return self.colour(self._root * images, 1)

    def colour(self, white: Array, power: float = 0.5) -> Array:
        """Turns white noise of unit variance into noise whose covariance is that inverse."""
        if self.trust is not None:
            white = self.fft.inverse(self.fft.forward(white) * self.trust**power, self.imager.shape)
        return np.asarray(self._root * white)

    def back(self, force: Array, light: Light, otfs: Array, spectra: Array) -> tuple[Array, State]:
        """The transpose of the model's Jacobian, applied to images."""
        forces = self.fft.forward(force)
        wishes = self._over_patches(forces * spectra.conj())
        slope = self.imager.pull(light, wishes)
        state = State(light, otfs, spectra, forces, wishes, slope)
        return self._gather(forces * otfs.conj(), slope, forces), state

    def hessian_product(self, point: Point, v: Array) -> Array:
        state: State = point.state
        imager, step = self.imager, self.split(v)
        exponent = self._exponent(step)
        light, psfs = imager.change(state.light, exponent)
        otfs, spectra = self.fft.forward(psfs), self._spectra(step)
        force = self.weigh(self._images(otfs * state.spectra + state.otfs * spectra, step))
        if not self.exact:
            return np.asarray(
                self.back(force, state.light, state.otfs, state.spectra)[0] + self.prior_product(v)
            )
        # The product rule on each step of `back`: the second term of each sum is what Gauss-Newton drops.
        forces = self.fft.forward(force)
        wishes = self._over_patches(forces * state.spectra.conj() + state.forces * spectra.conj())
        focal = (
            imager.binning_adjoint(wishes) * state.light.focal
            + imager.binning_adjoint(state.wishes) * light.focal
        )
        slope = state.light.pupil * imager.unfocus(focal) + exponent * state.slope
        objects = forces * state.otfs.conj() + state.forces * otfs.conj()
        return np.asarray(self._gather(objects, slope, forces) + self.prior_product(v))

    def prior_product(self, v: Array) -> Array:
        """The Hessian of the regularisers, applied to v."""
        step = self.split(v)
        phases = self.turbulence.filter(step.phases, self.priors.phase)
        return Unknowns(self.object_stiffness * step.objects, phases, self.trim_stiffness * step.trims).flat()

    def _exponent(self, unknowns: Unknowns) -> Array:
        return self.imager.exponent(self.turbulence.on_pupil(unknowns.phases), self.trims(unknowns)[..., :3])

    def _spectra(self, unknowns: Unknowns) -> Array:
        return self.fft.forward(unknowns.objects * self.priors.unit)[:, None, None]

    def _images(self, spectra: Array, unknowns: Unknowns) -> Array:
        spectra[..., 0, 0] += self.trims(unknowns)[..., 3] * self.imager.size**2
        return self.fft.inverse(spectra, self.imager.shape)

    def _over_patches(self, spectra: Array) -> Array:
        return self.fft.inverse(spectra[0] if len(spectra) == 1 else spectra.sum(axis=0), self.imager.shape)

    def _gather(self, objects: Array, slope: Array, forces: Array) -> Array:
        """One vector from each image's spectrum of the object's part, slope of the exponent and force."""
        phases, trims = self.imager.exponent_adjoint(slope)
        offsets = forces[..., 0, :1].real.sum(axis=0)
        return Unknowns(
            self.fft.inverse(objects.sum(axis=(1, 2)), self.imager.shape) * self.priors.unit,
            self.turbulence.embed(phases),
            np.concatenate([trims, offsets], axis=-1) * self.trim_units,
        ).flat()
