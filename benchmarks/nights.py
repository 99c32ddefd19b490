"""Series of frames, drawn finer than their pixels with PSFs that deconv does not use, and their truth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.fft

from deconv.arrays import Array

_FINE, _MARGIN = 3, 24


@dataclass(frozen=True)
class Sky:
    """One frame's conditions."""

    fwhm: float = 3.2
    transparency: float = 1.0
    level: float = 300.0
    shift: tuple[float, float] = (0.0, 0.0)
    turn: float = 0.0
    """Radians."""
    trail: tuple[float, float] = (0.0, 0.0)
    stretch: tuple[float, float] = (0.0, 0.0)
    """Two shears."""

    def transfer(self, v: Array, u: Array) -> Array:
        """Kolmogorov's long exposure with a halo, at cycles a pixel."""
        plus, cross = self.stretch
        k = self.fwhm * np.hypot((1 + plus) * v + cross * u, (1 - plus) * u + cross * v)
        seeing = np.exp(-3.58 * k ** (5 / 3)) * (1 - 0.05 * (1 - np.exp(-14 * k)))
        return seeing * np.sinc(self.trail[0] * v + self.trail[1] * u)


@dataclass(frozen=True)
class Night:
    shape: tuple[int, int]
    places: Array
    """(n, 2) in the first frame."""
    fluxes: Array
    """(frame, n)."""
    skies: list[Sky]
    light: Callable[[Array, Array], Array] | None = None
    """The surface brightness of extended light at y and x."""
    flat: Array | float = 1.0
    hot: Array | float = 0.0
    seed: int = 0
    read_noise: float = field(default=5.0)

    def places_in(self, sky: Sky) -> Array:
        middle = (np.array(self.shape) - 1) / 2
        return (self.places - middle) @ _turn(sky.turn).T + middle + sky.shift

    def clean(self, sky: Sky, fluxes: Array, has_light: bool = True) -> Array:
        """With no sky and no noise."""
        sides = [scipy.fft.next_fast_len(n + 2 * _MARGIN) for n in self.shape]
        fine, first = np.zeros([_FINE * n for n in sides], np.float32), -_MARGIN - (_FINE - 1) / 2 / _FINE
        if self.light and has_light:
            middle = (np.array(self.shape) - 1) / 2
            at = np.moveaxis(np.indices(fine.shape), 0, -1) / _FINE + first
            fine += (
                self.light(*np.moveaxis((at - middle - sky.shift) @ _turn(sky.turn) + middle, -1, 0))
                / _FINE**2
            )
        at = _FINE * (self.places_in(sky) - first)
        on = np.all((at > 2) & (at < np.array(fine.shape) - 3), axis=1)
        corner, t = np.floor(at[on]).astype(int) - 1, at[on] % 1
        # Cubic shares keep a star's place and width, wherever it falls between the fine pixels.
        shares = (
            np.array(
                [
                    -t * (t - 1) * (t - 2),
                    3 * (t * t - 1) * (t - 2),
                    -3 * t * (t + 1) * (t - 2),
                    t * (t * t - 1),
                ]
            )
            / 6
        )
        for y, x in np.ndindex(4, 4):
            np.add.at(
                fine, tuple((corner + np.array([y, x])).T), fluxes[on] * shares[y, :, 0] * shares[x, :, 1]
            )
        v, u = (
            f(n, 1 / _FINE).astype(np.float32)
            for f, n in zip((np.fft.fftfreq, np.fft.rfftfreq), fine.shape, strict=True)
        )
        fine = scipy.fft.irfft2(
            scipy.fft.rfft2(fine) * sky.transfer(v[:, None], u).astype(np.float32), fine.shape
        )
        pixels = fine.reshape(sides[0], _FINE, sides[1], _FINE).sum(axis=(1, 3), dtype=float)
        return sky.transparency * pixels[_MARGIN : _MARGIN + self.shape[0], _MARGIN : _MARGIN + self.shape[1]]

    def frames(self) -> Iterator[Array]:
        for number, (sky, fluxes) in enumerate(zip(self.skies, self.fluxes, strict=True)):
            rng = np.random.default_rng([self.seed, number])
            mean = (self.clean(sky, fluxes) + sky.level) * self.flat + self.hot
            yield (rng.poisson(mean.clip(0)) + rng.normal(0, self.read_noise, self.shape)).astype(np.float32)

    def limits(self, star: int) -> Array:
        """The error of one star's flux in each frame, to someone who knows all else."""
        alone = np.arange(len(self.places)) == star
        return np.array(
            [
                np.sum(
                    self.clean(sky, 1.0 * alone, False) ** 2
                    / (self.clean(sky, fluxes) + sky.level + self.read_noise**2)
                )
                ** -0.5
                for sky, fluxes in zip(self.skies, self.fluxes, strict=True)
            ]
        )


def _turn(angle: float) -> Array:
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def weather(
    rng: np.random.Generator, count: int, seeing: tuple[float, float] = (2.8, 5.0), drift: float = 3.0
) -> list[Sky]:
    """The first frame is clear, and lies where the scene does."""
    return [
        Sky(
            rng.uniform(*seeing),
            rng.uniform(0.6, 1) if number else 1.0,
            rng.uniform(200, 500),
            tuple(rng.uniform(-drift, drift, 2) * bool(number)),
            stretch=tuple(rng.normal(0, 0.03, 2)),
        )
        for number in range(count)
    ]


def field_stars(
    rng: np.random.Generator, shape: tuple[int, int], count: int, fluxes: tuple[float, float]
) -> tuple[Array, Array]:
    """Their places, and fluxes of which the faint ones are the commonest."""
    return rng.uniform(0, 1, (count, 2)) * (np.array(shape) - 1), fluxes[0] * (
        fluxes[1] / fluxes[0]
    ) ** rng.random(count) ** 1.6


def host(
    place: tuple[float, float], flux: float, radius: float = 6.0, index: float = 2.0
) -> Callable[[Array, Array], Array]:
    """An inclined Sersic galaxy with a nucleus that the seeing hides."""

    def profile(y: Array, x: Array) -> Array:
        r = np.sqrt((0.8 * y + 0.6 * x) ** 2 + ((0.8 * x - 0.6 * y) / 0.65) ** 2 + 0.1) / radius
        return np.exp(-(2 * index - 1 / 3) * r ** (1 / index))

    total = profile(*np.mgrid[-80:80:0.25, -80:80:0.25]).sum() / 16
    return lambda y, x: flux / total * profile(y - place[0], x - place[1])


def blends(seed: int, count: int = 30, side: int = 160, index: float = 2.0) -> Night:
    """Star 0 is a supernova 5 pixels from the centre of a bright host, and star 1 a variable 3 pixels from
    star 2, which is three times as bright.
    """
    rng = np.random.default_rng(seed)
    centre, pair = np.array([0.35, 0.4]) * side + rng.random(2), np.array([0.72, 0.65]) * side + rng.random(2)
    places, fluxes = field_stars(rng, (side, side), side**2 // 700, (2e3, 3e5))
    free = np.minimum(np.hypot(*(places - centre).T), np.hypot(*(places - pair).T)) > 16
    ways = [_turn(rng.uniform(0, 7))[0] for _ in range(2)]
    places = np.vstack([centre + 5 * ways[0], pair, pair + 3 * ways[1], places[free]])
    fluxes, age = (
        np.tile(np.concatenate([[0, 2e4, 6e4], fluxes[free]]), (count, 1)),
        np.maximum(np.arange(count) / count - 0.3, 0) / 0.15,
    )
    fluxes[:, 0] = 2e4 * age * np.exp(1 - age)
    fluxes[:, 1] *= 1 + 0.3 * np.sin(np.arange(count) * 0.9)
    return Night(
        (side, side), places, fluxes, weather(rng, count), host(tuple(centre), 8e5, index=index), seed=seed
    )


def amateur(seed: int, count: int = 30, side: int = 256) -> Night:
    """Bright stars that are far apart, undersampled and trailed, with hot pixels and no flat."""
    rng = np.random.default_rng(seed)
    cells = np.argwhere(np.ones((side // 48,) * 2))
    places = 48 * cells + 32 + rng.uniform(-6, 6, cells.shape)
    fluxes = np.tile(np.geomspace(2e4, 3e5, len(places))[rng.permutation(len(places))], (count, 1))
    y, x = np.indices((side, side)) / side - 0.5
    flat = (1 - 0.5 * (y * y + x * x)) * rng.normal(1, 0.01, y.shape)
    hot = (rng.random(y.shape) < 0.002) * 10 ** rng.uniform(2, 3.7, y.shape)
    skies = [
        Sky(
            rng.uniform(1.3, 2.0),
            rng.uniform(0.7, 1) if number else 1.0,
            rng.uniform(400, 700),
            tuple(np.array([6, -9]) * number / count + rng.normal(0, 0.7, 2) * bool(number)),
            trail=tuple(rng.normal(0, (0.5, 1.6))),
        )
        for number in range(count)
    ]
    return Night((side, side), places, fluxes, skies, None, flat, hot, seed, 10.0)


def survey_field(seed: int, count: int = 150) -> Night:
    """1000 stars on 650 x 500 pixels."""
    rng = np.random.default_rng(seed)
    places, fluxes = field_stars(rng, (500, 650), 1000, (1.5e3, 3e5))
    return Night((500, 650), places, np.tile(fluxes, (count, 1)), weather(rng, count, drift=8), seed=seed)
