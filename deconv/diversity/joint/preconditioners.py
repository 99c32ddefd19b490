"""Stand-ins for the Hessian of the joint objective, and the forms in which the solvers take it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from deconv.arrays import Array, Mask
from deconv.diversity.joint.objective import PhaseDiversity, State, Unknowns
from deconv.diversity.joint.start import brightness
from deconv.solvers.protocols import Operator, Point

_PROBES = 4
_FAINT = 1e-3
"""Object pixels below this share of the brightness are scaled as if they had it."""


@dataclass(frozen=True)
class BlockHessian:
    """A block-diagonal Hessian: circulant for each phase, diagonal for the trims, either for the object."""

    objective: PhaseDiversity
    phases: Array
    trims: Array
    objects: Array | float
    object_spectrum: Array | None = None
    """When given, the object's block is sqrt(objects) x this circulant x sqrt(objects)."""

    def solve(self, v: Array) -> Array:
        """The inverse, applied to v."""
        parts = self.objective.split(v)
        root = self.objects**0.5
        phases = self.objective.turbulence.filter(parts.phases, 1 / self.phases)
        return Unknowns(
            self.filter_objects(parts.objects / root, -1) / root, phases, parts.trims / self.trims
        ).flat()

    def filter_objects(self, objects: Array, power: float) -> Array:
        """A power of the object's circulant, applied to objects."""
        if self.object_spectrum is None:
            return objects
        fft = self.objective.fft
        return fft.inverse(fft.forward(objects) * self.object_spectrum**power, objects.shape[1:])

    def diagonal(self) -> Array:
        """The diagonal, as a flat vector."""
        objects = self.objects * (1 if self.object_spectrum is None else self.object_spectrum.mean())
        parts = (objects, self.phases.mean(), self.trims)
        dtype = self.objective.imager.dtype
        return Unknowns(
            *(np.full(s, p, dtype) for s, p in zip(self.objective.shapes, parts, strict=True))
        ).flat()


def of_priors(objective: PhaseDiversity) -> BlockHessian:
    """The paper's preconditioner: the Hessian of the regularisers. The trims go with the loosest phases."""
    phases = objective.priors.phase
    if not phases.any():
        phases = np.ones_like(phases)
    return BlockHessian(
        objective,
        phases,
        np.full_like(objective.trim_stiffness, phases.min()),
        objective.object_stiffness or 1.0,
    )


def of_data(objective: PhaseDiversity, point: Point, bounded: bool) -> BlockHessian:
    """The regularisers' Hessian plus the data's. `bounded` says that much of the object is on its bound.

    The Gauss-Newton matrix is the covariance of the gradient that pure noise gives, so a few draws of noise
    measure its spectrum for the phase and its diagonal for the trims.
    """
    state: State = point.state
    rng, fft, imager = np.random.default_rng(0), objective.fft, objective.imager
    power, trims = 0.0, 0.0
    for _ in range(_PROBES):
        noise = objective.colour(rng.standard_normal(objective.weight.shape, imager.dtype))
        gradient = objective.split(objective.back(noise, state.light, state.otfs, state.spectra)[0])
        power = power + (np.abs(fft.forward(gradient.phases)) ** 2).mean(axis=0) / (_PROBES * imager.lit.size)
        trims = trims + (gradient.trims**2).mean(axis=0) / _PROBES
    rings = np.round(objective.turbulence.frequency).astype(int).clip(1) - 1
    profile = np.bincount(rings.ravel(), np.ravel(power)) / np.maximum(np.bincount(rings.ravel()), 1)
    phases = (profile[rings] + 1e-4 * profile.max()).astype(imager.dtype) + objective.priors.phase
    trims = trims * (objective.trim_units > 0) + objective.trim_stiffness
    scale = objective.priors.unit**2

    def seen(images: Array) -> Array:
        """The sum over images of S' applied to each."""
        return scale * fft.inverse((fft.forward(images) * state.otfs.conj()).sum(axis=(1, 2)), imager.shape)

    if bounded:
        # The diagonal that majorises S'WS at this object, as in Daube-Witherspoon and Muehllehner's update.
        objects = np.maximum(objective.split(point.x).objects, 0)
        objects = (
            ndimage.uniform_filter(objects, (1, 3, 3)) / 2 + objects / 2 + _FAINT * brightness(objects, 0.0)
        )
        blurred = fft.inverse(fft.forward(objects)[:, None, None] * state.otfs, imager.shape)
        diagonal = np.abs(seen(objective.weight * blurred)) / objects
        floor = objective.object_stiffness + 1e-6 * diagonal.mean()
        return BlockHessian(objective, phases, trims, diagonal + floor)
    weight = objective.weight.sum(axis=(0, 3, 4)) / np.count_nonzero(objective.weight, axis=(0, 3, 4)).clip(1)
    passed = np.abs(state.otfs) ** 2 * (1 if objective.trust is None else objective.trust)
    spectrum = scale * np.tensordot(weight.astype(imager.dtype), passed, 2)
    cover = np.maximum(seen(objective.weight) / (scale * float(weight.sum())), 0.01)
    return BlockHessian(
        objective, phases, trims, cover, spectrum + objective.object_stiffness + 1e-7 * spectrum[0, 0]
    )


class Preconditioned:
    """The objective as a Newton solver takes it. The curvature is measured afresh for each step."""

    def __init__(self, objective: PhaseDiversity, measure: Callable[[Point], BlockHessian]) -> None:
        self.workers, self.at = objective.workers, objective.at
        self.hessian_product, self._measure = objective.hessian_product, measure
        self._last: tuple[Point, BlockHessian] | None = None

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        return 1 / self._curvature(point).diagonal()

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        curvature = self._curvature(point)
        return lambda v: curvature.solve(v * free) * free

    def _curvature(self, point: Point) -> BlockHessian:
        if self._last is None or self._last[0] is not point:
            self._last = point, self._measure(point)
        return self._last[1]


class Whitened:
    """The objective in variables whose curvature is diagonal, for a solver that can only scale them.

    x = origin + L z, where L filters the phases, and the object too if its curvature is circulant. An object
    that is filtered cannot be bounded; one that is not is its own variable.
    """

    def __init__(self, objective: PhaseDiversity, curvature: BlockHessian, origin: Array) -> None:
        self.objective, self.curvature, self.workers = objective, curvature, objective.workers
        self.origin, self.start = origin.copy(), np.zeros_like(origin)
        self._gains = curvature.phases**-0.5
        self._root = curvature.objects**0.5 if curvature.object_spectrum is not None else 1.0
        if curvature.object_spectrum is None:
            objective.split(self.start).objects[...] = objective.split(origin).objects
            objective.split(self.origin).objects[...] = 0
        self._scaling = np.ones_like(origin)
        parts = objective.split(self._scaling)
        parts.trims[...] /= curvature.trims
        parts.objects[...] *= self._root**2 / curvature.objects

    def unknowns(self, z: Array) -> Array:
        """The x that z stands for."""
        return np.asarray(self.origin + self._apply(z, transposed=False))

    def at(self, x: Array, recycle: Point | None = None) -> Point:
        point = self.objective.at(self.unknowns(x))
        return Point(x, point.value, self._apply(point.gradient, transposed=True), point.chi2, point)

    def hessian_product(self, point: Point, v: Array) -> Array:
        product = self.objective.hessian_product(point.state, self._apply(v, transposed=False))
        return self._apply(product, transposed=True)

    def scaling(self, point: Point, out: Array | None = None) -> Array:
        return self._scaling

    def preconditioner(self, point: Point, free: Mask) -> Operator:
        return lambda v: v * self._scaling * free

    def _apply(self, v: Array, transposed: bool) -> Array:
        parts = self.objective.split(v)
        objects = self.curvature.filter_objects(parts.objects / (self._root if transposed else 1), -0.5)
        phases = self.objective.turbulence.filter(parts.phases, self._gains)
        return Unknowns(objects / (1 if transposed else self._root), phases, parts.trims).flat()
