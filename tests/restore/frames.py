"""Small frames with known truth."""

import numpy as np
from scipy import ndimage, signal

from deconv.psf.models import gaussian

PSF = gaussian(3.0)
QUICK = {"prior": {"name": "relative", "alpha": 3e-3}}


def blurred(scene, psf=PSF):
    return np.maximum(signal.fftconvolve(scene, psf, "same"), 0)


def noisy(mean, seed=0, read_noise=3.0, gain=1.0):
    rng = np.random.default_rng(seed)
    return (rng.poisson(mean * gain) + rng.normal(0, read_noise, mean.shape)) / gain


def stars(shape=(64, 64), places=((20, 24), (44, 40)), flux=3e4):
    scene = np.zeros(shape)
    for place in places:
        scene[place] = flux
    return scene


def clouds(shape=(96, 96), seed=0, peak=3e3):
    """Smooth clumps on empty sky."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2.5)
    return peak * np.maximum(field / field.max() - 0.1, 0) ** 1.5


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)
