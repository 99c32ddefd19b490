"""Frames for `blind` that owe nothing to deconv's optics: HCIPy forms the PSFs, and each scene is drawn and
blurred on a grid twice as fine as the pixels, and wider than the frame, then binned and cut.
"""

from dataclasses import dataclass
from functools import cache

import hcipy
import numpy as np
import scipy.fft
from scipy import ndimage, spatial

from deconv.simulate.scenes import binary_star, satellite

FINE = 2
SAMPLING = 2
"""Pixels per lambda/D."""
REACH = 64
"""Of a PSF from its middle, in pixels."""
_PUPIL = 128
_READ_NOISE = 3.0


@dataclass(frozen=True)
class Made:
    """Frames with their truth."""

    channels: np.ndarray
    """(K, T, y, x)."""
    truth: np.ndarray
    psfs: np.ndarray
    """(T, K, y, x), binned; those of the left edge if they vary."""


def _smooth(side, rng):
    """Soft clouds with nothing near the diffraction limit."""
    clouds = ndimage.gaussian_filter(rng.normal(size=(side, side)), 2.5 * FINE, mode="wrap")
    return np.exp(0.15 * clouds / clouds.std())


def _cells(side, rng):
    """Granulation: bright cells with a cusp in every lane."""
    lanes = np.abs(ndimage.gaussian_filter(rng.normal(size=(side, side)), 4.0 * FINE, mode="wrap"))
    texture = np.tanh(lanes / lanes.mean())
    return 1 + 0.15 * (texture - texture.mean()) / texture.std()


def _sharp(side, rng):
    """Flat polygons with hard edges."""
    count = (side // (18 * FINE)) ** 2
    places = np.indices((side, side)).reshape(2, -1).T
    nearest = spatial.KDTree(rng.uniform(0, side, (count, 2))).query(places)[1]
    return rng.uniform(0.74, 1.26, count)[nearest].reshape(side, side)


FILLED = {"smooth": _smooth, "cells": _cells, "sharp": _sharp}
ON_SKY = {"satellite": (satellite, 2e7), "binary": (binary_star, 1e6)}


def draw(scene, side, rng, level):
    """Photons on the fine grid, with a margin of `REACH` pixels."""
    if scene in FILLED:
        return FILLED[scene](FINE * (side + 2 * REACH), rng) * level / FINE**2
    shape, photons = ON_SKY[scene]
    return np.pad(shape((FINE * side,) * 2) * photons, FINE * REACH)


@cache
def _telescope():
    grid = hcipy.make_pupil_grid(_PUPIL)
    pupil = hcipy.evaluate_supersampled(hcipy.make_circular_aperture(1), grid, 4)
    focal = hcipy.make_uniform_grid([2 * REACH * FINE] * 2, [2 * REACH / SAMPLING] * 2, has_center=True)
    modes = np.array(list(hcipy.make_zernike_basis(15, 1, grid, radial_cutoff=False)))
    return grid, pupil, hcipy.FraunhoferPropagator(grid, focal), modes


def wavefronts(strength, count, rng):
    """Phases through turbulence of this D/r0; or for "static", one of twelve low modes and 1 rad rms."""
    grid, _, _, modes = _telescope()
    if strength == "static":
        return np.tile(rng.normal(0, 12**-0.5, 12) @ modes[3:], (count, 1))
    integrated = hcipy.Cn_squared_from_fried_parameter(1 / strength, 1)
    layers = (
        hcipy.FiniteAtmosphericLayer(grid, integrated, 20, seed=int(rng.integers(2**31)))
        for _ in range(count)
    )
    return np.array([layer.phase_for(1) for layer in layers])


def _centred(phases):
    """No method can tell the tilt that all frames share from the scene's place."""
    _, pupil, _, modes = _telescope()
    plane = np.linalg.lstsq((modes[:3] * pupil).T, phases.mean(axis=0) * pupil)[0]
    return phases - plane @ modes[:3]


def _psf(phase, waves):
    grid, pupil, propagate, _ = _telescope()
    field = pupil * np.exp(1j * (phase + 8 * np.pi * waves * (grid.x**2 + grid.y**2)))
    power = np.asarray(propagate(hcipy.Wavefront(field, 1)).power.shaped)
    return (power / power.sum()).astype(np.float32)


def _binned(image):
    *lead, ny, nx = image.shape
    return image.reshape(*lead, ny // FINE, FINE, nx // FINE, FINE).sum(axis=(-3, -1))


def changing_pair(seed, change, strength, side=256):
    """A focused and a defocused frame like those of a solar telescope, between which the scene changes.

    The wavefront is twelve low modes of 1.3 rad rms, plus turbulence of this D/r0. At 0.2 of the diffraction
    limit the two scenes differ by about `change` of their amplitude, and by more beyond.
    """
    rng, width, edge = np.random.default_rng(seed), FINE * (side + 2 * REACH), FINE * REACH
    radius = np.hypot(scipy.fft.fftfreq(width)[:, None], scipy.fft.rfftfreq(width)) * FINE * SAMPLING
    spectrum = np.exp(-((radius / 0.6) ** 2)) / np.sqrt(1 + (radius / 0.075) ** 5)
    first, fresh = (scipy.fft.rfft2(rng.normal(size=(width, width))) for _ in range(2))
    kept = np.exp(-(change**2) / 2 * (radius / 0.2) ** 1.5)
    fields = scipy.fft.irfft2(spectrum * [first, kept * first + np.sqrt(1 - kept**2) * fresh])
    scenes = np.exp(0.25 * fields / fields[0].std())
    scenes = 1 + 0.13 * (scenes - scenes.mean(axis=(1, 2), keepdims=True)) / scenes[0].std()
    phase = rng.normal(0, np.repeat([0.6, 0.35, 0.2], [3, 4, 5])) @ _telescope()[3][3:]
    phase = _centred(phase + wavefronts(strength, 1, rng) if strength else phase[None])[0]
    psfs = np.array([_psf(phase, waves) for waves in (0, 1)])
    blurred = scipy.fft.irfft2(scipy.fft.rfft2(scenes) * scipy.fft.rfft2(psfs, (width, width)))
    frames = _binned(blurred[:, 2 * edge :, 2 * edge :]) / FINE**2 + rng.normal(0, 1.8e-3, (2, side, side))
    return Made(frames[:, None], _binned(scenes[0, edge:-edge, edge:-edge]) / FINE**2, _binned(psfs)[None])


def observe(scene, strength, seed, *, side=128, frames=4, waves=(0, 1), level=4e4, steps=1):
    """`level` is the photons in a pixel of a scene that fills the field.

    With several `steps`, the wavefronts turn through that many into independent ones, tilt and all, from the
    left edge to the right.
    """
    rng = np.random.default_rng(seed)
    fine = draw(scene, side, rng, level).astype(np.float32)
    left = _centred(wavefronts(strength, frames, rng))
    right = _centred(wavefronts(strength, frames, rng)) if steps > 1 else left
    edge, width = FINE * REACH, FINE * side
    images = np.zeros((frames, len(waves), width, width), np.float32)
    position = np.linspace(0, steps - 1, width)
    for step, angle in enumerate(np.linspace(0, np.pi / 2, steps)):
        phases = np.cos(angle) * left + np.sin(angle) * right
        psfs = np.array([[_psf(phase, defocus) for defocus in waves] for phase in phases])
        if not step:
            kept = _binned(psfs)
        share = np.maximum(1 - abs(position - step), 0)
        first, last = np.flatnonzero(share)[[0, -1]] + [0, 1]
        strip = fine[:, first : last + 2 * edge]
        shape = [scipy.fft.next_fast_len(n, real=True) for n in strip.shape]
        blurred = scipy.fft.irfft2(scipy.fft.rfft2(strip, shape) * scipy.fft.rfft2(psfs, shape), shape)
        valid = blurred[..., 2 * edge : 2 * edge + width, 2 * edge : 2 * edge + last - first]
        images[..., first:last] += valid * share[first:last]
    mean = np.maximum(_binned(images), 0)
    data = rng.poisson(mean) + rng.normal(0, _READ_NOISE, mean.shape)
    return Made(data.swapaxes(0, 1), _binned(fine[edge:-edge, edge:-edge]), kept)
