"""Scenes and PSFs drawn `FINE` times finer than the frame, by formulas that deconv does not use.

Lengths are in the frame's pixels. A scene is a surface brightness, in photons a frame pixel.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from benchmarks.scenes import texture
from deconv.arrays import Array

FINE = 3
Sky = Callable[[np.random.Generator, int], Array]
Optics = Callable[[float, float], Array]
"""The fine PSF, given a factor on its width and one on its wings."""


def binned(fine: Array, by: int = FINE) -> Array:
    """Sums over squares in the last two axes."""
    *depth, ny, nx = fine.shape
    return fine.reshape(*depth, ny // by, by, nx // by, by).sum(axis=(-3, -1))


def _axes(side: int) -> Array:
    return (np.indices((side * FINE,) * 2) - (side * FINE - 1) / 2) / FINE


def _from_transfer(transfer: Callable[[Array, Array], Array], side: int) -> Array:
    v, u = np.meshgrid(*[np.fft.fftfreq(3 * side * FINE, 1 / FINE)] * 2, indexing="ij")
    psf = np.fft.fftshift(np.fft.ifft2(transfer(v, u)).real)[
        side * FINE : -side * FINE, side * FINE : -side * FINE
    ]
    return np.maximum(psf, 0) / np.maximum(psf, 0).sum()


def seeing(fwhm: float, side: int = 41) -> Optics:
    """Kolmogorov's long exposure, a little drawn out by guiding, with a halo of scattered light."""

    def psf(width: float = 1.0, wings: float = 1.0) -> Array:
        def transfer(v: Array, u: Array) -> Array:
            k = width * fwhm * np.hypot(0.95 * (0.8 * v + 0.6 * u), 1.05 * (0.8 * u - 0.6 * v))
            return np.exp(-3.58 * k ** (5 / 3)) * (1 - 0.07 * wings * (1 - np.exp(-14 * k)))

        return _from_transfer(transfer, side)

    return psf


def lumpy(fwhm: float, side: int = 33) -> Optics:
    """Three elliptical Gaussians that do not share a centre, as coma and a poor focus make."""

    def psf(width: float = 1.0, wings: float = 1.0) -> Array:
        y, x = _axes(side) * 2.355 / (fwhm * width)
        parts = [(0.7, 0.02, 0.0, 0.9, 0.97), (0.22, -0.06, 0.0, 1.6, 1.45), (0.08 * wings, 0, 0, 3.2, 3.4)]
        values = sum(
            a / (s * t) * np.exp(-(((y - v) / s) ** 2 + ((x - u) / t) ** 2) / 2) for a, v, u, s, t in parts
        )
        return values / values.sum()

    return psf


def diffraction(sampling: float, side: int = 41) -> Optics:
    """An obstructed pupil with vanes and astigmatism, at so many pixels per lambda / D."""

    def psf(width: float = 1.0, wings: float = 1.0) -> Array:
        n = 3 * side * FINE
        y, x = np.meshgrid(*[np.fft.fftfreq(n) * 2 * sampling * width * FINE] * 2, indexing="ij")
        radius, step = np.hypot(y, x), x[0, 1]
        pupil = np.clip((1 - radius) / step + 0.5, 0, 1) * np.clip(
            (radius - 0.25 * wings**0.4) / step + 0.5, 0, 1
        )
        pupil *= np.clip(np.minimum(np.abs(x - y), np.abs(x + y)) / step + 0.3, 0, 1)
        values = np.fft.fftshift(np.abs(np.fft.fft2(pupil * np.exp(0.9j * (x**2 - y**2)))) ** 2)
        values = values[side * FINE : -side * FINE, side * FINE : -side * FINE]
        return values / values.sum()

    return psf


def clouds(rng: np.random.Generator, side: int, slope: float, largest: float) -> Array:
    return texture(rng, side * FINE, slope, largest * FINE)


def stars(density: float, brightest: float, decades: float) -> Sky:
    """So many a pixel, each on one fine pixel; the faint ones are the commonest."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        count, scene = int(density * side**2), np.zeros((side * FINE,) * 2)
        fluxes = brightest * 10 ** (-decades * rng.random(count) ** 0.55)
        np.add.at(scene, tuple(rng.integers(side * FINE, size=(2, count))), fluxes * FINE**2)
        return scene

    return draw


def cluster(density: float, brightest: float) -> Sky:
    """So many stars a pixel, over four decades, with counts that rise as the 0.7th power of 1 / flux."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        count, scene = int(density * side**2), np.zeros((side * FINE,) * 2)
        fluxes = brightest * (1 + (1e4**0.7 - 1) * rng.random(count)) ** (-1 / 0.7)
        np.add.at(scene, tuple(rng.integers(side * FINE, size=(2, count))), fluxes * FINE**2)
        return scene

    return draw


def _galaxy(
    rng: np.random.Generator, y: Array, x: Array, radius: float, index: float, arms: Array | None
) -> Array:
    """A Sersic profile that is 1 at a third of its radius."""
    turn, flat = rng.uniform(0, np.pi), rng.uniform(0.35, 0.95)
    u, v = x * np.cos(turn) + y * np.sin(turn), (y * np.cos(turn) - x * np.sin(turn)) / flat
    r = np.sqrt(u**2 + v**2 + 0.04) / radius
    light = np.exp(-(2 * index - 1 / 3) * (r ** (1 / index) - 3 ** (-1 / index)))
    if arms is not None:
        light *= np.exp(0.6 * np.cos(2 * np.arctan2(v, u) - 4 * np.log(r)) * np.tanh(2 * r) + 0.3 * arms)
    return light


def galaxies(peak: float, density: float = 1e-3) -> Sky:
    """Discs and spheroids, most of them small and faint."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        (y, x), knots, scene = _axes(side), clouds(rng, side, 3, 15), np.zeros((side * FINE,) * 2)
        for _ in range(int(density * side**2)):
            radius, disc, (v, u) = (
                1.5 * 10 ** rng.random() ** 2,
                rng.random() < 0.6,
                rng.uniform(-0.5, 0.5, 2) * side,
            )
            near = np.ix_(np.abs(y[:, 0] - v) < 12 * radius, np.abs(x[0] - u) < 12 * radius)
            shape = _galaxy(
                rng, y[near] - v, x[near] - u, radius, 1 if disc else 3, knots[near] if disc else None
            )
            scene[near] += peak * 10 ** rng.uniform(-1.6, 0) * shape
        return scene

    return draw


def small_galaxies(brightest: float, density: float, decades: float = 1.5) -> Sky:
    """With half-light radii of 0.7 to 3 pixels, and fluxes that are drawn as those of `stars` are."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        (y, x), scene = _axes(side), np.zeros((side * FINE,) * 2)
        for _ in range(int(density * side**2)):
            radius, (v, u) = 0.7 * 4.3 ** rng.random(), rng.uniform(-0.5, 0.5, 2) * side
            near = np.ix_(np.abs(y[:, 0] - v) < 10 * radius, np.abs(x[0] - u) < 10 * radius)
            shape = _galaxy(rng, y[near] - v, x[near] - u, radius, rng.choice([1, 1, 2.5]), None)
            scene[near] += brightest * 10 ** (-decades * rng.random() ** 0.55) * FINE**2 * shape / shape.sum()
        return scene

    return draw


def spiral(peak: float) -> Sky:
    """A disc that fills the frame, with a bulge and slightly resolved knots."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        y, x = _axes(side)
        disc = _galaxy(rng, y, x, side / 6, 1, clouds(rng, side, 3, 20))
        knots = ndimage.gaussian_filter(stars(0.002, 60, 1)(rng, side), 1.1 * FINE)
        return peak * (disc * (1 + knots) + 2 * _galaxy(rng, y - 0.2, x, side / 40, 3, None))

    return draw


def nebula(level: float) -> Sky:
    return lambda rng, side: level * np.exp(0.9 * clouds(rng, side, 3.4, 80))


def planet(level: float) -> Sky:
    """A banded, limb-darkened disc and two moons."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        y, x = _axes(side) / (0.27 * side)
        inside = 1 - (y / 0.93) ** 2 - x**2
        bands = 1 + 0.2 * np.tanh(2 * np.sin(13 * y + 0.5 * clouds(rng, side, 3.5, 30)))
        disc = (inside > 0) * np.maximum(inside, 0.02) ** 0.2 * (bands + 0.05 * clouds(rng, side, 3, 15))
        moons = sum(0.27 * side * np.hypot(y - v, x - u) < 2 for v, u in ((0.2, 1.2), (-1.1, -0.7)))
        return level * (disc + moons)

    return draw


def granulation(level: float) -> Sky:
    """Bright cells between dark lanes, at a contrast of about 12%."""
    return lambda rng, side: (
        level * (0.7 + 0.4 * np.tanh(2 * np.abs(clouds(rng, side, 8, 14))) + 0.03 * clouds(rng, side, 3, 30))
    )


def cells(level: float) -> Sky:
    """Membranes, textured nuclei and vesicles."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        places = _axes(side) + 2 * np.stack([clouds(rng, side, 6, 40) for _ in range(2)])
        chromatin = np.exp(0.3 * clouds(rng, side, 3, 8))
        vesicles = ndimage.gaussian_filter(stars(0.006, 12, 0.7)(rng, side), 0.9 * FINE)
        scene = np.zeros(vesicles.shape)
        for _ in range(side**2 // 4000):
            r = np.hypot(*(places - rng.uniform(-0.5, 0.5, (2, 1, 1)) * side)) - rng.uniform(14, 26)
            scene += 0.6 * np.exp(-(r**2) / 2) + (r < 0) * (0.15 + vesicles) + 0.5 * (r < -11) * chromatin
        return level * scene

    return draw


def photograph(name: str, level: float) -> Sky:
    """One of scikit-image's sample pictures, mirrored where it is too small."""

    def draw(rng: np.random.Generator, side: int) -> Array:
        from skimage import data

        picture = getattr(data, name)() / 255
        picture = picture.mean(axis=2) if picture.ndim == 3 else picture
        if name == "hubble_deep_field":
            picture = np.maximum(ndimage.gaussian_filter(picture, 1) - 1.3 * np.median(picture), 0) ** 1.5
        picture = np.pad(picture, side, "reflect")
        y, x = ((n - side * FINE) // 2 for n in picture.shape)
        return level * picture[y : y + side * FINE, x : x + side * FINE]

    return draw


def together(*skies: Sky) -> Sky:
    return lambda rng, side: sum(sky(rng, side) for sky in skies)
