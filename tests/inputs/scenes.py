"""Frames with a known truth, and what the tests of inputs read from a run."""

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from tests.cli.tools import BLUR, QUICK, SIGMA, deconv, summary

SOLVE = ("--prior", "relative", "--alpha", "3e-3", "--iterations", "60")


def starry(side=64, sky=1000.0, seed=0):
    """The truth, and a noisy frame of it."""
    rng = np.random.default_rng(seed)
    truth = np.full((side, side), sky)
    for y, x in ((0.3, 0.3), (0.35, 0.7), (0.7, 0.4), (0.65, 0.72)):
        truth[int(y * side), int(x * side)] += rng.uniform(2e4, 6e4)
    data = rng.poisson(gaussian_filter(truth, SIGMA)) + rng.normal(0, 3, truth.shape)
    return truth, data.astype(np.float32)


def spot(sigma, side=15):
    """A Gaussian of unit sum about the middle of its array; `sigma` is one width, or one for each axis."""
    sigmas = np.atleast_1d(sigma) if np.ndim(sigma) else (sigma, sigma)
    offsets = np.indices((side,) * len(sigmas)) - (side - 1) / 2
    values = np.exp(-0.5 * sum((at / s) ** 2 for at, s in zip(offsets, sigmas, strict=True)))
    return (values / values.sum()).astype(np.float32)


def width(values, axis=-1):
    """The standard deviation of a PSF along an axis."""
    profile = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1).sum(axis=1)
    at = np.arange(len(profile))
    return float(np.sqrt(np.cov(at, aweights=profile, ddof=0)))


def run(name, *more, psf=BLUR, solve=QUICK, output="out.fits"):
    """Restore a file, and give its summary."""
    deconv("run", name, *psf, *solve, *more, "-o", output, "--overwrite")
    return summary(output)


def restored(name, *more, **options):
    """Restore a file to FITS, and give the image and the choices for its first part."""
    record = run(name, *more, **options)
    return fits.getdata("out.fits").astype(float), record["results"][0]["choices"]


def used_psf(*arguments):
    """The PSF as it is read, before the frame refines it."""
    deconv("psf", *arguments, "--set", "psf.refine=false", "-o", "used.fits", "--overwrite")
    return fits.getdata("used.fits").astype(float)


def extensions(name, images, primary=None):
    """Write a file of (name, pixels, cards)."""
    hdus = [fits.ImageHDU(data, fits.Header(cards), name=label) for label, data, cards in images]
    fits.HDUList([primary or fits.PrimaryHDU(), *hdus]).writeto(name, overwrite=True)
