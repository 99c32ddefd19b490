"""Von Karman turbulence. Lengths are in pupil diameters."""

import math

import numpy as np
import scipy.fft

from deconv.arrays import Array
from deconv.optics.pupil import PupilGrid

_SUBHARMONICS = 12
"""Levels of waves, each three times as long as the last, that stand for scales beyond the screen."""


def von_karman(frequency: Array, r0: float, outer_scale: float) -> Array:
    """The power spectrum of the phase, in rad^2 per unit area of frequency (cycles per unit length)."""
    return np.asarray(0.023 * r0 ** (-5 / 3) * (frequency**2 + outer_scale**-2) ** (-11 / 6))


def phase_screen(grid: PupilGrid, r0: float, outer_scale: float, rng: np.random.Generator) -> Array:
    """One random wavefront in radians, tilt included, with a mean of zero over the grid."""
    size = scipy.fft.next_fast_len(2 * grid.size)

    def draw(frequencies: Array, spacing: float) -> Array:
        """Random amplitudes for a square lattice of frequencies, with none at its origin."""
        radius = np.hypot(frequencies[:, None], frequencies)
        power = von_karman(np.where(radius > 0, radius, np.inf), r0, outer_scale)
        return np.asarray(np.sqrt(power) * spacing * (rng.normal(size=(*power.shape, 2)) @ [1, 1j]))

    spacing = grid.diameter / size
    frequencies = scipy.fft.fftfreq(size, 1 / grid.diameter)
    screen = scipy.fft.fft2(draw(frequencies, spacing)).real[: grid.size, : grid.size]
    for _ in range(_SUBHARMONICS):
        spacing /= 3
        frequencies = spacing * np.array([-1.0, 0.0, 1.0])
        waves = np.exp(1j * math.pi * np.outer(grid.axis, frequencies))
        screen = screen + (waves @ draw(frequencies, spacing) @ waves.T).real
    return np.asarray(screen - screen.mean())
