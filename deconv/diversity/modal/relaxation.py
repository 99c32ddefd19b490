"""A way out of local minima: let the amplitude in the pupil vary for a while.

A phase that is wrong over a spot must pass through worse values to come right. A complex field can go
straight there, through zero. Its slopes then give the phase back without any jumps of a whole turn.
"""

from itertools import islice

import numpy as np
import scipy.fft

from deconv.arrays import Array
from deconv.diversity.modal.descent import quasi_newton
from deconv.diversity.modal.marginal import Marginal
from deconv.diversity.modes import PhaseModes
from deconv.solvers.protocols import Point

_STEPS = 40
_CYCLES = 10.0
"""Changes of the field are smooth beyond this many cycles per diameter."""
_FLATNESS = 0.1
"""The weight of the amplitude's departure from the pupil's."""
_RIDGE = 0.1


class Relaxed:
    """`Marginal` in the complex factors 1 + filter(z) that multiply the pupils of some wavefronts."""

    def __init__(self, objective: Marginal, x: Array) -> None:
        self.objective, self.prior, imager = objective, objective.modes.prior, objective.imager
        self._pupils = imager.light(objective.modes.exponent(x, objective.channels)).pupil
        axis = scipy.fft.fftfreq(imager.grid.size) * imager.grid.diameter / _CYCLES
        gains = 1 / (1 + axis[:, None] ** 2 + axis**2)
        self._gains = (gains / np.sqrt(np.mean(gains**2))).astype(imager.dtype)
        self.start = np.zeros((len(x), imager.grid.size, 2 * imager.grid.size), imager.dtype)

    def factors(self, z: Array) -> Array:
        """On the lit samples."""
        return np.asarray(1 + self.prior.on_pupil(self._filter(z.view(self._pupils.dtype))))

    def at(self, z: Array) -> Point:
        objective, imager, factors = self.objective, self.objective.imager, self.factors(z)
        light = imager.focused(self._pupils * factors[:, None])
        value, _, _, slope = objective.of_light(light)
        weights = imager.binning_adjoint(objective.psf_weights(slope))
        pull = (self._pupils * imager.unfocus(weights * light.focal)).sum(axis=1).conj()
        uneven = np.abs(factors) ** 2 - 1
        gradient = self._filter(self.prior.embed(pull + _FLATNESS * uneven * factors)).view(z.dtype) + z / 2
        return Point(z, value + float(_FLATNESS * np.vdot(uneven, uneven) + np.vdot(z, z)) / 4, gradient)

    def _filter(self, values: Array) -> Array:
        fft = self.objective.imager.fft
        return fft.complex(fft.complex(values) * self._gains, inverse=True)


def relax(objective: Marginal, x: Array, phase_variance: float) -> Array:
    """The unknowns x with new weights for their modes, which want polishing."""
    relaxed, modes, trims = Relaxed(objective, x), objective.modes, 3 * objective.channels
    point = relaxed.at(relaxed.start)
    first = 3 / (float(np.linalg.norm(point.gradient)) or 1.0)
    for iterate in islice(quasi_newton(relaxed.at, point, lambda v: v * first), _STEPS):
        z = iterate.x
    fields = relaxed.factors(z) * np.exp(1j * x[:, trims:] @ modes.lit)
    return np.hstack([x[:, :trims], unwrapped(modes, fields, phase_variance)])


def unwrapped(modes: PhaseModes, fields: Array, phase_variance: float) -> Array:
    """The weights whose wavefronts have the slopes of these fields, most of all where those are bright."""
    lit, size = modes.imager.lit, modes.imager.grid.size
    here, there = np.tile(np.arange(lit.size), 2), np.concatenate([lit + 1, lit + size])
    inside = np.isin(there, lit)
    here, there = here[inside], np.searchsorted(lit, there[inside])
    slopes, ridge = modes.lit[:, there] - modes.lit[:, here], np.eye(len(modes.lit)) * _RIDGE / phase_variance
    weights = []
    for turns in fields[:, there] * fields[:, here].conj():
        trust = np.minimum(np.abs(turns), 1).astype(slopes.dtype)
        rows = slopes * trust
        weights.append(
            np.linalg.solve(rows @ rows.T + ridge, rows @ (trust * np.angle(turns)).astype(rows.dtype))
        )
    return np.array(weights)
