"""All frames as one image with one PSF, gathered a frame at a time.

What is averaged is what each frame leaves of the scene. The scene is then put back through the mean PSF, so
edges, masks and a PSF that varies leave no seams.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from deconv.arrays import Array, whole
from deconv.filters import box_max, box_mean, interpolate
from deconv.lightcurves.forced import Forced
from deconv.lightcurves.hot_pixels import is_lone
from deconv.lightcurves.scene import Scene, light_of
from deconv.model.fft import FFT
from deconv.points.refinement import correction_radius
from deconv.psf.detail import centred, detailed, normalised
from deconv.psf.kernel import FINE, Kernel

_SHARPNESS = 4
"""A frame's weight goes as its width to minus this power. 2 would find the faintest stars, and more parts
blends better."""
_STRAY = 5.0
"""Sigmas from which a frame's excess is a trail or a cosmic ray."""


@dataclass(frozen=True)
class Layer:
    """One frame on the scene's pixels and in its units."""

    weight: float
    residual: Array
    variance: Array
    """0 where the frame has no good pixel."""
    clipped: Array
    psf: Kernel
    rows: Array
    """Of the points that it shows."""
    fluxes: Array
    """Those that were subtracted."""
    moments: Array
    """(n, 2): how far each one's light lay from its place, times its flux."""
    moment_variances: Array


def layer_of(fit: Forced) -> Layer:
    scene, residual, good = fit.scene, fit.residual(), fit.good
    # Only light that is too much is left out: what the scene has wrongly must be denied by every frame.
    sigmas = residual * fit.smooth_weight
    if scene.usual:
        good = good & ~box_max((sigmas > _STRAY) | (3 * box_mean(sigmas, 3) > _STRAY), 3)
    else:  # The first scene lacks much that is real.
        good = good & ~((sigmas > _STRAY) & is_lone(sigmas, 1.5))
    newcomers = fit.points[fit.count :]
    residual = residual + fit.own_light + light_of(newcomers[newcomers["flux"] < 0], fit.image)
    at = fit.placed.on_pixels(scene.shape)
    gain = np.float32(fit.area / fit.scale)

    def picked(plane: Array) -> Array:
        return np.asarray(scipy.ndimage.map_coordinates(plane, at, order=0, mode="grid-constant"))

    residual = scipy.ndimage.map_coordinates(residual * good, at, mode="mirror")
    linear = fit.placed.linear(whole(scene.shape), (0, 0))[:, :2]
    moments, variances = fit.offsets() if len(fit.points) else (np.zeros((0, 2)), np.zeros(0))
    own, gains = slice(fit.count), fit.gains.each
    return Layer(
        fit.scale**2 / fit.area / (fit.image.width / math.sqrt(fit.area)) ** _SHARPNESS / fit.image.shared,
        residual * gain,
        picked((fit.noise * good).astype(np.float32)) * gain**2,
        np.zeros(scene.shape, bool) if fit.frame.clipped is None else picked(fit.frame.clipped),
        _turned(fit.image.psf, linear, max(scene.psf.shape) // 2, correction_radius(fit.image.width)),
        fit.rows,
        fit.points["flux"][own] / gains,
        moments[own] @ np.linalg.inv(linear).T / gains[:, None],
        variances[own] / gains**2 / fit.area,
    )


def _turned(psf: Kernel, linear: Array, reach: int, radius: int) -> Kernel:
    """The mean PSF on the scene's pixels, out to `reach`, with its detail out to `radius`."""
    zoom = math.sqrt(abs(np.linalg.det(linear)))
    mean = Kernel(
        psf.mean, fine=psf.fine.mean(axis=(0, 1)) if psf.grid and psf.fine is not None else psf.fine
    )

    def warped(plane: Array, half: int, order: int) -> Array:
        offsets = np.moveaxis(np.indices((2 * half + 1,) * 2), 0, -1) - half
        return np.asarray(
            np.maximum(interpolate(plane, offsets @ linear.T + len(plane) // 2, order), 0) * zoom**2
        )

    radius = min(round(radius / zoom), reach)
    values = warped(centred(mean.values, max(mean.shape) // 2), reach, 1)
    fine = warped(detailed(mean, math.ceil(radius * zoom) + 1), FINE * radius, 3)
    values[(slice(reach - radius, reach + radius + 1),) * 2] = fine[::FINE, ::FINE]
    whole_fine = detailed(Kernel(values, fine=fine), min(reach, 24))
    return Kernel(values, fine=whole_fine)


@dataclass(frozen=True)
class Stack:
    """In the scene's units, with its sky."""

    data: Array
    """NaN where no frame had a good pixel."""
    variance: Array
    psf: Kernel
    saturation: float | None


class Coadd:
    def __init__(self, scene: Scene) -> None:
        self._scene, self._total = scene, 0.0
        self._weights, self._sums, self._variances, self._clipped = np.zeros((4, *scene.shape))
        self._psf: list[Array | float] = [0.0, 0.0]
        self._fluxes = np.zeros((2, len(scene.points)))

    def add(self, layer: Layer) -> None:
        weights = layer.weight * (layer.variance > 0)
        self._weights += weights
        self._sums += weights * layer.residual
        self._variances += layer.weight**2 * layer.variance
        self._clipped += layer.weight * layer.clipped
        self._total += layer.weight
        assert layer.psf.fine is not None
        self._psf = [
            self._psf[0] + layer.weight * layer.psf.values,
            self._psf[1] + layer.weight * layer.psf.fine,
        ]
        self._fluxes[0, layer.rows] += layer.weight
        self._fluxes[1, layer.rows] += layer.weight * layer.fluxes

    def stack(self, fft: FFT) -> Stack:
        values, fine = (np.asarray(sums) / self._total for sums in self._psf)
        psf, points = normalised(Kernel(values, fine=fine)), self._scene.points.copy()
        weights, sums = self._fluxes
        np.divide(sums, weights, out=points["flux"], where=weights > 0)
        weights = np.where(self._weights > 0, self._weights, np.nan)
        data = (
            replace(self._scene, points=points).seen_through(psf, fft)
            + self._scene.sky
            + self._sums / weights
        )
        # What most frames clip stays clipped, at a level above all the rest.
        is_clipped = self._clipped > 3 * self._weights
        level = 1.1 * float(np.max(np.abs(data), where=~is_clipped & np.isfinite(data), initial=0))
        variance = self._variances / weights**2
        variance[is_clipped] = np.nanmax(variance)
        return Stack(np.where(is_clipped, level, data), variance, psf, level if is_clipped.any() else None)
