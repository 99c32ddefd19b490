"""Scenes on the frame's own pixels, for timing and for scores in the 2-norm. `suite` has the harder ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from deconv.arrays import Array

SIDE = 192
MARGIN = 32
Scene = Callable[[np.random.Generator, int], Array]


@dataclass(frozen=True)
class Problem:
    """Data in electrons: Poisson(psf * truth + sky) + read noise."""

    name: str
    data: Array
    psf: Array
    truth: Array
    sky: float
    read_noise: float

    def error(self, image: Array) -> float:
        """Of an image that includes the sky."""
        return float(np.linalg.norm(image - self.sky - self.truth) / np.linalg.norm(self.truth))


def moffat(fwhm: float, size: int, beta: float = 3.0) -> Array:
    y, x = np.ogrid[:size, :size]
    square = (y - size // 2) ** 2 + (x - size // 2) ** 2
    psf = (1 + 4 * (2 ** (1 / beta) - 1) * square / fwhm**2) ** -beta
    return psf / psf.sum()


def gaussian(*fwhm: float) -> Array:
    axes = np.meshgrid(*(np.arange(-int(2 * w), int(2 * w) + 1) / w for w in fwhm), indexing="ij")
    psf = 0.5 ** (4 * sum(axis**2 for axis in axes))
    return psf / psf.sum()


def airy(sampling: float, size: int) -> Array:
    """With some astigmatism and a central obstruction."""
    y, x = np.meshgrid(*[np.fft.fftfreq(256) * 2 * sampling] * 2, indexing="ij")
    radius = np.hypot(y, x)
    field = ((radius <= 1) & (radius > 0.25)) * np.exp(1.2j * (x**2 - y**2))
    first = 128 - size // 2
    psf = np.fft.fftshift(np.abs(np.fft.fft2(field)) ** 2)[first : first + size, first : first + size]
    return psf / psf.sum()


def texture(rng: np.random.Generator, n: int, slope: float, largest: float) -> Array:
    """Noise of unit variance with a power-law spectrum."""
    k = np.hypot(*np.meshgrid(np.fft.fftfreq(n), np.fft.rfftfreq(n), indexing="ij"))
    field = np.fft.irfft2(
        np.fft.rfft2(rng.normal(size=(n, n))) * (k**2 + largest**-2) ** (-slope / 4), (n, n)
    )
    return (field - field.mean()) / field.std()


def stars(density: float, decades: float = 2.5, centred: bool = True) -> Scene:
    """Points with fluxes up to 1, at the centres of pixels or shared among four."""

    def draw(rng: np.random.Generator, n: int) -> Array:
        count, scene = int(density * n * n), np.zeros((n + 1, n + 1))
        (y, x), flux = rng.integers(n, size=(2, count)), 10 ** (-decades * rng.random(count) ** 0.7)
        v, u = np.zeros((2, count)) if centred else rng.random((2, count))
        for dy, dx in np.ndindex(2, 2):
            np.add.at(scene, (y + dy, x + dx), flux * (v if dy else 1 - v) * (u if dx else 1 - u))
        return scene[:n, :n]

    return draw


def galaxy(rng: np.random.Generator, n: int, centre: Array, radius: float, index: float, arms: bool) -> Array:
    """A Sersic profile of peak about 1, with clumpy spiral arms if asked."""
    y, x = np.mgrid[:n, :n] - np.reshape(centre, (2, 1, 1))
    turn, flat = rng.uniform(0, np.pi), rng.uniform(0.45, 0.95)
    u, v = x * np.cos(turn) + y * np.sin(turn), (y * np.cos(turn) - x * np.sin(turn)) / flat
    r = np.sqrt(u**2 + v**2 + 0.5)
    light = np.exp(-(2 * index - 1 / 3) * ((r / radius) ** (1 / index) - (0.7 / radius) ** (1 / index)))
    if arms:
        wave = np.cos(2 * np.arctan2(v, u) - 5 * np.log(r)) * np.tanh(2 * r / radius)
        light *= np.exp(0.7 * wave + 0.25 * texture(rng, n, 3, 20))
    return light


def galaxies(rng: np.random.Generator, n: int) -> Array:
    scene = np.zeros((n, n))
    for _ in range(n * n // 1800):
        radius = 2.5 * 8 ** rng.random() ** 2
        disc = rng.random() < 0.6
        shape = galaxy(rng, n, rng.uniform(0, n, 2), radius, 1.0 if disc else 2.5, disc)
        scene += 10 ** rng.uniform(-1.3, 0) * shape
    return scene


def spiral(rng: np.random.Generator, n: int) -> Array:
    return galaxy(rng, n, np.full(2, n / 2), n / 5, 1.0, True)


def stars_on_galaxy(rng: np.random.Generator, n: int) -> Array:
    return spiral(rng, n) + 150 * stars(0.0008, 1.5)(rng, n)


def planet(rng: np.random.Generator, n: int) -> Array:
    """A banded, limb-darkened disc and two moons."""
    y, x = (np.mgrid[:n, :n] - n / 2) / (0.27 * n)
    edge = np.clip((1 - np.hypot(y / 0.93, x)) * 0.27 * n + 0.5, 0, 1)
    limb = np.maximum(1 - (y / 0.93) ** 2 - x**2, 0.02) ** 0.2
    bands = (
        1 + 0.2 * np.tanh(2 * np.sin(13 * y + 0.5 * texture(rng, n, 3.5, 30))) + 0.05 * texture(rng, n, 3, 15)
    )
    moons = sum(np.clip(2.5 - 0.27 * n * np.hypot(y - a, x - b), 0, 1) for a, b in ((0.2, 1.2), (-1.1, -0.7)))
    return edge * limb * bands + moons


def granulation(rng: np.random.Generator, n: int) -> Array:
    """Bright cells between dark lanes, at a contrast of about 12%."""
    lanes = np.tanh(2 * np.abs(texture(rng, n, 8, 14)))
    return 0.7 + 0.4 * lanes + 0.03 * texture(rng, n, 3, 30)


def nebula(rng: np.random.Generator, n: int) -> Array:
    return np.exp(0.9 * texture(rng, n, 3.4, 80)) / 5


def cells(rng: np.random.Generator, n: int) -> Array:
    """Membranes, textured nuclei and vesicles."""
    y, x = np.mgrid[:n, :n] + 2 * np.stack([texture(rng, n, 6, 40) for _ in range(2)])
    scene = np.zeros((n, n))
    for _ in range(n * n // 4000):
        r = np.hypot(*(np.stack([y, x]) - rng.uniform(0, n, (2, 1, 1)))) - rng.uniform(14, 26)
        inside = 1 / (1 + np.exp(np.minimum(2 * r, 50)))
        scene += (
            0.6 * np.exp(-(r**2) / 2) + 0.15 * inside + 0.5 * (r < -11) * np.exp(0.3 * texture(rng, n, 3, 8))
        )
        scene += 12 * inside * ndimage.gaussian_filter(stars(0.006, 0.7)(rng, n), 0.9)
    return scene


def photograph(name: str) -> Scene:
    """The middle of one of scikit-image's sample pictures."""

    def draw(rng: np.random.Generator, n: int) -> Array:
        from skimage import data

        picture = getattr(data, name)() / 255
        picture = picture.mean(axis=2) if picture.ndim == 3 else picture
        if name == "hubble_deep_field":
            picture = np.maximum(ndimage.gaussian_filter(picture, 0.6) - np.median(picture), 0) ** 1.5
        y, x = ((side - n) // 2 for side in picture.shape)
        return picture[y : y + n, x : x + n]

    return draw


def filaments(rng: np.random.Generator, n: int) -> Array:
    """A stack of fibres and hollow spheres."""
    shape = (n // 2, n, n)
    scene = np.zeros(shape)
    for _ in range(14):
        heading = rng.normal(size=3) + np.cumsum(rng.normal(0, 0.06, (300, 3)), axis=0)
        path = rng.random(3) * shape + np.cumsum(
            0.3 * heading / np.linalg.norm(heading, axis=1)[:, None], axis=0
        )
        np.add.at(scene, tuple((path.astype(int) % shape).T), 1.0)
    for _ in range(5):
        offsets = np.indices(shape) - (rng.random(3) * shape).reshape(3, 1, 1, 1)
        scene += 0.4 * np.exp(-((np.linalg.norm(offsets, axis=0) - rng.uniform(4, 9)) ** 2))
    return ndimage.gaussian_filter(scene, 0.7)


def observe(
    name: str, scene: Array, psf: Array, sky: float, read_noise: float, margin: int, rng: np.random.Generator
) -> Problem:
    inner = tuple(slice(margin, n - margin) for n in scene.shape)
    mean = np.maximum(signal.fftconvolve(scene, psf, "same")[inner], 0) + sky
    data = rng.poisson(mean) + rng.normal(0, read_noise, mean.shape)
    return Problem(name, data.astype(np.float32), psf, scene[inner], sky, read_noise)


# name: scene, its scale in photons, PSF, sky, read noise
TUNING = {
    "sparse stars": (stars(0.002), 2e5, moffat(4, 33), 100, 5),
    "crowded stars, faint": (stars(0.03, centred=False), 5e3, gaussian(3, 3), 20, 3),
    "galaxies": (galaxies, 3e3, moffat(3.5, 33), 200, 5),
    "stars on a galaxy": (stars_on_galaxy, 1e3, moffat(4, 33), 50, 4),
    "planet, wide PSF": (planet, 2e4, moffat(8, 63, 2.5), 20, 8),
    "granulation": (granulation, 3e4, airy(3, 41), 0, 10),
    "cells, faint": (cells, 40, gaussian(3.5, 3.5), 2, 1),
    "photograph": (photograph("camera"), 3e3, gaussian(4, 4), 10, 3),
    "nebula, faint": (nebula, 100, moffat(6, 49), 30, 3),
}
HELD_OUT = {
    "sparse stars, faint": (stars(0.001, 2, centred=False), 1e4, airy(2.5, 41), 30, 4),
    "crowded stars": (stars(0.02), 1e5, moffat(5, 41), 300, 6),
    "deep field": (photograph("hubble_deep_field"), 2e3, moffat(4.5, 41), 100, 4),
    "galaxies, faint, wide PSF": (galaxies, 400, moffat(7, 55), 40, 3),
    "stars on a galaxy, bright": (stars_on_galaxy, 1e4, gaussian(3, 3), 200, 5),
    "planet, faint": (planet, 300, airy(4, 51), 5, 2),
    "lunar surface": (photograph("moon"), 2e4, moffat(4, 33), 0, 5),
    "cells, bright": (cells, 3e3, airy(3, 41), 50, 2),
    "3-D stack": (filaments, 400, gaussian(5, 3, 3), 10, 2),
}


def make(name: str, seed: int = 0, side: int = SIDE) -> Problem:
    """One problem of either half of the suite."""
    draw, photons, psf, sky, read_noise = (TUNING | HELD_OUT)[name]
    rng = np.random.default_rng([seed, *name.encode()])
    side, margin = (side, MARGIN) if psf.ndim == 2 else (side // 3, 8)
    return observe(name, photons * draw(rng, side + 2 * margin), psf, sky, read_noise, margin, rng)


def widefield() -> Problem:
    """A stack of 48 x 96 x 96 under the 95 x 127 x 127 PSF of a water objective, with light from
    outside it.
    """
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256, 0.1)] * 2))
    depths = 0.25 * (np.arange(95) - 47)[:, None, None]
    pupil = (k <= 1.2 / 0.52) * np.exp(
        2j * np.pi * depths * np.sqrt(np.maximum((1.33 / 0.52) ** 2 - k**2, 0))
    )
    psf = np.fft.fftshift(np.abs(np.fft.ifft2(pupil)) ** 2, axes=(1, 2))[:, 65:192, 65:192]
    rng, inside = np.random.default_rng(0), np.s_[4:52, 8:104, 8:104]
    whole = observe("widefield", 3e4 * filaments(rng, 112), psf / psf.sum(), 100, 3, 0, rng)
    return Problem(
        whole.name, whole.data[inside], whole.psf, whole.truth[inside], whole.sky, whole.read_noise
    )
