"""What may lie on each side of the limb in a sector, as covariances. Lengths are in widths of the edge.

On the bright side the light goes as a power of the depth, times a surface that wanders. On a sphere the
cosine of the angle of emission goes as the root of the depth, so that power is half the law's.
"""

import copy
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.limb.sectors import DEPTH, Sectors

_NODES = np.concatenate([2 * np.linspace(0, 1, 12, endpoint=False) ** 2, np.arange(2, DEPTH + 2.5, 1 / 3)])
STEPS = np.append(0, (_NODES[1:] + _NODES[:-1]) / 2)
"""The depths at which the light steps from its value at one node to that at the next."""
LOG_DEPTH = np.log((_NODES + _NODES[1] / 3) / 2)
_LAW = np.array([3.0, 0.3, 0.15])
"""Standard deviations, over the sector's level, of a polynomial that multiplies the power."""
_ANCHOR = 10
"""The node from which the surface wanders."""
_POWERS = {True: (0.15, 0.25, 0.08), False: (0.0, 0.02, 0.02)}
"""By whether the bright side is a sphere: the usual power, its standard deviation, and that among sectors."""
_TEXTURE, _LEAST_TEXTURE = 0.2, 0.02
_UNEVEN, _LEAST_UNEVEN = 0.1, 0.01
"""The share of the blurred light by which the PSF differs between directions."""
_ROUGH = 0.007
"""The share by which a bin may miss, through where its pixels happen to lie."""
_POOLED = 2
"""How many measurements of its own a sector's scatter needs to count as much as that of all."""
_KNOWN_SKY = 1e-6
"""The standard deviation of a sky that is given, over the level of the disc."""
_BEYOND = 0.5
"""The distance from which light may be the scene's own, as of rings, moons or a corona."""
_STRAY = (4, 50.0)
"""Squares of the sigmas from which a bin there is too bright, or too dark, to be believed."""


@dataclass(frozen=True)
class Scatter:
    """The sizes of what the fit integrates out."""

    texture: Array
    """How far each sector's surface wanders, over its level."""
    power: Array
    """The standard deviation of each sector's power."""
    uneven: float
    stray: Array
    """The variance of the scene's own light in each bin."""


@dataclass(frozen=True)
class Residuals:
    """Of one fit. With C the covariance of a sector, y its data and G its response to each unit of
    surface:"""

    amounts: Array
    """G' C^-1 y."""
    shares: Array
    """The diagonal of G' C^-1 G: how far the data fix each amount."""
    left: Array
    """y less the surface."""


class Scene:
    """Of all sectors."""

    def __init__(self, sectors: Sectors, is_sphere: bool, free_sky: bool) -> None:
        self._sectors, distance = sectors, sectors.distance
        self.known = np.isfinite(sectors.noise)
        self.zero = float(np.quantile(sectors.light[self.known], 0.02)) if free_sky else 0.0
        self.usual_power, self.power_sigma, self._among = _POWERS[is_sphere]
        light = np.maximum(sectors.light - self.zero, 0) * self.known
        self.level = np.maximum((light * (distance > -2.5)).max(axis=1), 1e-3 * light.max() + 1e-30)
        self.sky_sigma = float(np.median(self.level)) * (1.0 if free_sky else _KNOWN_SKY)
        # Along a curved edge the blur is the same as along a straight one, for light times the root of
        # radius.
        self.bend = self.known / np.sqrt(np.maximum(1 + sectors.curvature[:, None] * distance, 0.2))
        self._unbend = np.sqrt(np.maximum(1 - sectors.curvature[:, None] * _NODES, 0.1))
        along = (_NODES / 2) ** (0.5 if is_sphere else 1.0)
        rough = np.tri(len(along), len(along) - 1, -1) * np.sqrt(np.diff(along))
        rough -= rough[_ANCHOR]
        self._basis = np.hstack([_LAW * np.vander(along - 1, len(_LAW), increasing=True), rough])
        self._blur = self.known * np.minimum(np.abs(distance) + 0.2, 1)
        self._blur *= [
            np.interp(np.abs(d), d[k], v[k]) for d, v, k in zip(distance, light, self.known, strict=True)
        ]
        logs, sides = np.log(np.abs(distance) + 0.5), np.sign(distance) * self._blur
        self._uneven = np.exp(-np.abs(logs[..., None] - logs[:, None]))
        self._uneven *= np.maximum(sides[..., None] * sides[:, None], 0)
        self._noise = np.where(self.known, sectors.noise + np.square(_ROUGH * light), 1)

    def with_sky(self, sky: float) -> "Scene":
        """The same, on a sky that is known."""
        scene = copy.copy(self)
        scene.zero, scene.sky_sigma = sky, _KNOWN_SKY * float(np.median(self.level))
        return scene

    def first_scatter(self) -> Scatter:
        """Loose enough for a PSF that is far off."""
        count, stray = len(self.level), np.square(0.3 * self._blur) * (self._sectors.distance > _BEYOND)
        return Scatter(np.full(count, _TEXTURE), np.full(count, self._among), _UNEVEN, stray)

    def surfaces(self, powers: Array, scatter: Scatter) -> Array:
        """(sector, node, unit): the light of each unit of surface, whose amount is standard normal."""
        law = np.exp(powers[:, None] * LOG_DEPTH) * self._unbend * self.level[:, None]
        surfaces = law[..., None] * self._basis
        surfaces[..., len(_LAW) :] *= scatter.texture[:, None, None]
        return np.asarray(surfaces)

    def noise(self, scatter: Scatter) -> Array:
        """The covariance of all else in each sector."""
        diagonal = (self._noise + scatter.stray)[..., None] * np.eye(self._noise.shape[1])
        return np.asarray(scatter.uneven**2 * self._uneven + diagonal)

    def rescaled(self, scatter: Scatter, fit: Residuals, powers: Array) -> Scatter:
        """One step toward the sizes of highest marginal likelihood, each held to the others of its kind."""
        squares = np.square(fit.amounts[:, len(_LAW) :]).sum(axis=1) * scatter.texture**2
        counts = fit.shares[:, len(_LAW) :].sum(axis=1)
        usual = np.maximum(np.median(squares / np.maximum(counts, 1e-3)), _LEAST_TEXTURE**2)
        # What all sectors share is for the PSF to explain.
        is_lit = (self._sectors.distance > _BEYOND) & (np.square(_UNEVEN * self._blur) > self._noise)
        shares, has_lit = (
            np.where(is_lit, fit.left / np.maximum(self._blur, 1e-30), np.nan),
            is_lit.any(axis=0),
        )
        gaps = np.abs(shares[:, has_lit] - np.nanmedian(shares[:, has_lit], axis=0))[is_lit[:, has_lit]]
        uneven = float(np.median(gaps)) / 0.675 if gaps.size else _UNEVEN
        variance = self._noise + np.square(max(uneven, _LEAST_UNEVEN, scatter.uneven / 2) * self._blur)
        excess, limit = np.square(fit.left), np.where(fit.left > 0, *_STRAY)
        return Scatter(
            np.sqrt((squares + _POOLED * usual) / (counts + _POOLED)),
            np.sqrt((3 * self._among**2 + np.square(powers - np.median(powers))) / 4),
            float(np.clip(max(uneven, scatter.uneven / 2), _LEAST_UNEVEN, 3 * _UNEVEN)),
            excess**2 / (excess + limit * variance) * self.known * (self._sectors.distance > _BEYOND),
        )
