"""How the halo differs between directions, as wind and the outline of a mirror make it do.

Under the right PSF, the restored sky round a disc is level. The PSF is multiplied by 1 plus a sum of
harmonics of the angle, each in a ring, and their sizes are those that best level it.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from deconv.arrays import Array
from deconv.limb.locating import Sighting
from deconv.limb.pictures import binned, filled, inland, places
from deconv.psf.cleaning import robust_sigma

_SIZES = {0: 0.05, 1: 0.1, 2: 0.2, 3: 0.05, 4: 0.05}
"""The standard deviation of the harmonic of each order."""
_FIRST_RING, _RING_RATIO = 1.8, 2.0
"""The radius of the first ring, in widths of the edge, and the ratio of each to the last."""
_SAMPLED = 1.8
"""Pixels across the edge after binning."""
_BEAM, _CLEAR = 1.2, 1.3
"""In widths: the FWHM to which the picture is restored, and the distance from which that leaves it dark."""
_PASSED = 0.01
"""The transfer below which a frequency is not restored."""
_LEAST_MISFIT = 0.005
"""The share of the blurred light that no such PSF will explain."""
_STRAY = 3.0
"""Sigmas at which a pixel counts a quarter, as it may hold light of its own."""
_TURNS = 8
_MOST = 0.7
"""The largest share by which the halo is changed."""


def with_uneven_halo(psf: Array, light: Array, variance: Array, sighting: Sighting) -> Array:
    """`light` is the sighting's region, less its sky. The PSF is unchanged unless the disc lies within it."""
    factor = max(round(sighting.limb.width / _SAMPLED), 1)
    limb = sighting.limb.moved(1 / factor, -(factor - 1) * (0.5 + 0.5j) / factor)
    light, variance = binned(light, factor), binned(variance, factor) / factor**2
    distance = limb.ellipse.nearest(places(light.shape))[1] / limb.width
    is_dark = (distance > _CLEAR) & ~np.isnan(light) & inland(light.shape)
    if (
        min(distance[[0, -1]].min(), distance[:, [0, -1]].min()) < 0
        or is_dark.sum() < (distance < 0).sum() / 4
    ):
        return psf
    reach = min(len(psf) / 2 / (factor * sighting.factor), limb.ellipse.major) / limb.width
    rings = _FIRST_RING * _RING_RATIO ** np.arange(max(math.log(reach / _FIRST_RING, _RING_RATIO), 1))
    coarse = _coarser(psf, factor * sighting.factor)
    left, *slopes = (plane[is_dark] for plane in _restored(filled(light), coarse, rings, limb.width))
    # Misfits are shared over about their distance from the limb, and noise over the beam.
    pixels = np.square(limb.width * distance[is_dark])
    sizes = _regress(left, np.column_stack(slopes), np.abs(light[is_dark]), variance[is_dark], pixels)
    shapes = _harmonics(len(psf) // 2, rings * sighting.in_frame.width)
    change = sum(size * shape for size, shape in zip(sizes, shapes, strict=True))
    uneven = psf * (1 + np.clip(change, -_MOST, _MOST))
    return np.asarray(uneven / uneven.sum())


def _harmonics(radius: int, rings: Array) -> Iterator[Array]:
    """Each at its usual size. The last ring goes on to the edge."""
    y, x = np.indices((2 * radius + 1,) * 2, np.float32) - np.float32(radius)
    distance = np.maximum(np.hypot(y, x), 1e-3)
    logs, turn = np.log(distance), (x + 1j * y) / distance
    knots = np.log(np.append(rings[0] / _RING_RATIO, rings))
    windows = [np.interp(logs, knots, unit).astype(np.float32) for unit in np.eye(len(knots))[1:]]
    for order, size in _SIZES.items():
        wave = size * turn**order
        yield from (window * part for window in windows for part in (wave.real, wave.imag)[: order + 1])


def _coarser(psf: Array, factor: int) -> Array:
    """On pixels so many times as large, about the same centre."""
    radius = math.ceil(len(psf) // 2 / factor)
    gaps = np.abs(factor * np.arange(-radius, radius + 1)[:, None] - (np.arange(len(psf)) - len(psf) // 2))
    overlaps = np.clip((factor + 1) / 2 - gaps, 0, 1)
    return np.asarray(overlaps @ psf @ overlaps.T, np.float32)


def _restored(light: Array, psf: Array, rings: Array, width: float) -> Iterator[Array]:
    """The picture through an inverse filter, and then what each harmonic in the PSF would take from it."""
    radius, fft = len(psf) // 2, scipy.fft
    shape = [fft.next_fast_len(max(3 * n // 2, len(psf)), True) for n in light.shape]
    pads = [((m - n) // 2, (m - n + 1) // 2) for m, n in zip(shape, light.shape, strict=True)]
    own = tuple(slice(before, before + n) for (before, _), n in zip(pads, light.shape, strict=True))
    down, across = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    centring = np.exp(2j * np.pi * radius * (down + across)).astype(np.complex64)
    beam = np.exp(-np.square(np.pi * _BEAM * width) * (down**2 + across**2) / math.log(16)).astype(np.float32)
    transfer = fft.rfft2(psf, shape) * centring
    inverse = transfer.conj() / (np.square(np.abs(transfer)) + _PASSED**2)
    scene = fft.rfft2(np.pad(light.astype(np.float32), pads, "edge")) * inverse * beam
    yield fft.irfft2(scene, shape)[own]
    scene *= inverse * centring
    for harmonic in _harmonics(radius, rings * width):
        yield fft.irfft2(scene * fft.rfft2(psf * harmonic, shape), shape)[own]


def _regress(left: Array, slopes: Array, light: Array, noise: Array, pixels: Array) -> Array:
    """The sizes, each of standard normal prior. The less of the light they explain, the less they follow it.

    A misfit is a share of the `light`, and is common to so many `pixels`.
    """
    design = np.column_stack([slopes, np.ones(len(left))]).astype(float)
    prior, found = np.diag(np.append(np.ones(slopes.shape[1]), 1e-6)), np.zeros(design.shape[1])
    is_lit = light >= np.quantile(light, 0.7)
    for _ in range(_TURNS):
        gaps = left - design @ found
        misfit = np.square(max(robust_sigma((gaps / (light + 1e-30))[is_lit]), _LEAST_MISFIT) * light)
        # The scene may add light, but cannot take any away.
        excess = np.square(np.maximum(gaps, 0) / _STRAY) / (misfit + noise)
        weights = 1 / (misfit * pixels + noise) / np.square(1 + excess)
        weighted = design.T * weights
        found = np.linalg.solve(weighted @ design + prior, weighted @ left)
    return found[:-1]
