"""From a scene and a PSF to a noisy frame."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from deconv.arrays import Array


@dataclass(frozen=True)
class Camera:
    """The noise of a frame whose unit is the electron."""

    photons: float = 1e6
    """The object's light in one frame."""
    read_noise: float = 3.0
    background: float = 0.0
    percent: float | None = None
    """White Gaussian noise with this share of the blurred object's 2-norm, in place of the other kinds."""

    def sigma(self, blurred: Array) -> float:
        """The standard deviation of the Gaussian part of the noise."""
        if self.percent is None:
            return self.read_noise
        return self.percent / 100 * float(np.sqrt(np.mean(blurred**2)))

    def expose(self, blurred: Array, rng: np.random.Generator) -> Array:
        """The frames that the camera records of a blurred object."""
        light = np.maximum(blurred + self.background, 0)
        counts = rng.poisson(light) if self.percent is None else light
        return np.asarray(counts + rng.normal(0, self.sigma(blurred), light.shape))


def convolve(scene: Array, psf: Array, periodic: bool = False) -> Array:
    """The scene through a PSF whose origin is at n//2. Past its edges the scene is mirrored or wraps."""
    margins = [(n - 1 - n // 2, n // 2) for n in psf.shape]
    if periodic:
        padded = np.pad(scene, margins, "wrap")
    else:
        # A compact object has no mirror image: only what touches the edge goes on past it.
        touches = any(
            np.take(scene, [0, -1], axis).mean() > 0.01 * scene.mean() for axis in range(scene.ndim)
        )
        padded = np.pad(scene, margins, "symmetric") if touches else np.pad(scene, margins)
    return np.asarray(signal.fftconvolve(padded, psf, "valid"))
