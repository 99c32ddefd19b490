"""Discs, and the PSFs that they are seen through, drawn as `skies` draws its scenes."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from benchmarks.scenes import texture
from benchmarks.skies import FINE, Optics, Sky, clouds, diffraction, seeing
from deconv.arrays import Array

Law = Callable[[Array, Array], Array]
"""The brightness, from the cosines of the angles of incidence and of emission."""


def power(exponent: float) -> Law:
    return lambda sun, _: sun**exponent * (sun > 0)


def minnaert(k: float) -> Law:
    return lambda sun, view: sun**k * np.maximum(view, 0.03) ** (k - 1)


def lommel_seeliger(sun: Array, view: Array) -> Array:
    return 2 * sun / (sun + view + 1e-9)


def linear(darkening: float) -> Law:
    """As the Sun's. Below zero, it is a haze that brightens the limb."""
    return lambda _, view: 1 - darkening * (1 - view)


def adaptive(sampling: float, strehl: float, halo: float, side: int = 161) -> Optics:
    """A diffraction core on a halo of this FWHM. The second factor is on the Strehl ratio."""

    def psf(width: float = 1.0, better: float = 1.0) -> Array:
        core, rest = diffraction(sampling, side)(width, 1), seeing(halo, side)(width, 1)
        return better * strehl * core + (1 - better * strehl) * rest

    return psf


def _places(side: int, centre: tuple[float, float], turn: float) -> tuple[Array, Array]:
    y, x = (np.indices((side * FINE,) * 2) - (side * FINE - 1) / 2) / FINE - np.reshape(centre, (2, 1, 1))
    return y * np.cos(turn) - x * np.sin(turn), x * np.cos(turn) + y * np.sin(turn)


def globe(
    level: float,
    radius: float,
    law: Law,
    phase: float = 0.0,
    flattening: float = 0.0,
    bands: float = 0.15,
    mottle: float = 0.06,
    storms: int = 0,
    centre: tuple[float, float] = (1.3, -2.6),
) -> Sky:
    """A sphere at a phase angle in degrees, with markings that the limb foreshortens."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        y, x = _places(side, centre, rng.uniform(0, 2 * np.pi))
        y, x = y / (radius * (1 - flattening)), x / radius
        view = np.sqrt(np.maximum(1 - x**2 - y**2, 0))
        sun = np.maximum(view * np.cos(np.radians(phase)) + x * np.sin(np.radians(phase)), 0)
        n = min(round(6 * radius), 1024)
        latitude, longitude = np.arcsin(np.clip(y, -1, 1)), np.arctan2(x, view)

        def markings(slope: float) -> Array:
            places = [n * latitude / np.pi, n * longitude / np.pi]
            return ndimage.map_coordinates(texture(rng, n, slope, n / 6), places, order=1, mode="grid-wrap")

        albedo = 1 + bands * np.tanh(2 * np.sin(9 * latitude + 0.5 * markings(3.5) + rng.uniform(0, 6)))
        albedo *= np.exp(mottle * markings(2.7))
        for north, east in rng.uniform(-1.1, 1.1, (storms, 2)):
            spot = ((latitude - north) / 0.035) ** 2 + ((longitude - east) / 0.12) ** 2
            albedo += rng.uniform(1, 4) * np.exp(-spot / 2)
        return level * (view > 0) * law(sun, view) * albedo

    return draw


def ringed(level: float, radius: float, opening: float) -> Sky:
    """An oblate globe behind and before rings that have a gap."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        y, x = _places(side, (0.4, 0.8), rng.uniform(0, np.pi))
        view = np.sqrt(np.maximum(1 - (x / radius) ** 2 - (y / (0.9 * radius)) ** 2, 0))
        body = view**0.6 * (1 + 0.1 * np.sin(11 * y / radius) + 0.03 * clouds(rng, side, 3, 15))
        r = np.hypot(x, y / opening) / radius
        rings = np.select([r < 1.24, r < 1.53, r < 1.95, r < 2.03, r < 2.27], [0, 0.12, 0.9, 0.08, 0.55], 0)
        return level * np.where((rings > 0.2) & (y > 0) | (view == 0), rings, body)

    return draw


def moons(level: float, *places: tuple[float, float, float]) -> Sky:
    """Small discs, each at a y and an x, with its radius."""
    return lambda _, side: level * sum(np.hypot(*_places(side, (y, x), 0)) < r for y, x, r in places)


def streamers(level: float, radius: float, height: float) -> Sky:
    """A corona round a disc."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        y, x = _places(side, (1.3, -2.6), rng.uniform(0, np.pi))
        r, angle = np.hypot(y, x), np.arctan2(y, x)
        rays = np.maximum(np.cos(2 * angle) + 0.5 * np.sin(7 * angle), 0) ** 2
        return level * (r > radius) * rays * np.exp(-np.maximum(r - radius, 0) / height)

    return draw


def transit(behind: Sky, radius: float) -> Sky:
    """A black disc before a scene."""
    return lambda rng, side: behind(rng, side) * (np.hypot(*_places(side, (-11.2, 7.7), 0)) > radius)
