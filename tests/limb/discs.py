"""Small frames of discs, drawn finer than their pixels."""

import numpy as np
from scipy import signal

from benchmarks.planets import globe, power
from benchmarks.skies import FINE, binned, seeing

SKY, SIDE = 30.0, 96
SEEING = seeing(3.5, 41)
GIBBOUS = globe(5e3, 30, power(0.7), 35)


def observe(draw=GIBBOUS, psf=None, side=SIDE):
    """The frame and its truth, both with the sky."""
    rng = np.random.default_rng(0)
    scene, inner = draw(rng, side + 32), (slice(16, -16),) * 2
    mean = binned(signal.fftconvolve(scene, SEEING(1, 1) if psf is None else psf, "same"))[inner] / FINE**2
    return rng.poisson(np.maximum(mean, 0) + SKY).astype(np.float32), binned(scene)[inner] / FINE**2 + SKY


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth - SKY)
