"""Objects to observe. Each is non-negative, has a sum of 1, and scales with the frame."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from deconv.arrays import Array, Shape


def binary_star(
    shape: Shape, separation: float | None = None, ratio: float = 0.5, angle: float = 37.0
) -> Array:
    """A star on the middle pixel and a companion `ratio` times as bright.

    The companion lies `separation` pixels away (by default a twelfth of the frame), `angle` degrees from
    the x axis towards the y axis. Between pixels, its light is shared so that its centroid is exact.
    """
    separation = min(shape) / 12 if separation is None else separation
    direction = np.array([math.sin(math.radians(angle)), math.cos(math.radians(angle))])
    middle = np.array(shape) // 2
    return _points(shape, np.array([middle, middle + separation * direction]), np.array([1.0, ratio]))


def star_field(shape: Shape, count: int | None = None, seed: int = 0) -> Array:
    """Stars at random places (by default one for 400 pixels), over five magnitudes, most of them faint."""
    rng = np.random.default_rng(seed)
    count = max(3, math.prod(shape) // 400) if count is None else count
    places = rng.uniform(0, np.array(shape) - 1, (count, 2))
    return _points(shape, places, rng.uniform(0.1, 1, count) ** -2)


def satellite(shape: Shape, angle: float = 25.0) -> Array:
    """A spacecraft on an empty sky: a shaded hull, two ribbed panels, a dish, a mast and a glint."""
    parts = 4
    y, x = np.meshgrid(
        *(((np.arange(n * parts) + 0.5) / parts - n / 2) / min(shape) for n in shape), indexing="ij"
    )
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    along, across = x * cos + y * sin, y * cos - x * sin
    image = np.zeros(along.shape)

    def paint(where: Array, brightness: Array | float) -> None:
        np.copyto(image, brightness, where=where)

    paint((abs(along) < 0.28) & (abs(across) < 0.006), 0.5)
    panels = (abs(abs(along) - 0.19) < 0.10) & (abs(across) < 0.055)
    ribs = ((abs(along) - 0.09) % 0.05 < 0.008) | (abs(across) < 0.004)
    paint(panels, np.where(ribs, 0.15, 0.45 + 0.4 * along))
    paint((abs(along) < 0.005) & (abs(across - 0.15) < 0.09), 0.6)
    hull = (abs(along) < 0.05) & (abs(across) < 0.12)
    paint(hull, 0.35 + 0.65 * np.sqrt(np.clip(1 - (along / 0.05) ** 2, 0, 1)))
    paint(hull & (abs(across - 0.04) < 0.012), 0.25)
    dish = np.hypot(along / 0.06, (across + 0.16) / 0.04)
    paint(dish < 1, 0.3 + 0.5 * dish**2)
    paint(np.hypot(along, across - 0.24) < 0.012, 1.5)
    binned = image.reshape(shape[0], parts, shape[1], parts).sum(axis=(1, 3))
    return np.asarray(binned / binned.sum())


def surface(shape: Shape, contrast: float = 0.15, seed: int = 0) -> Array:
    """Bright cells subtracted by dark lanes, like solar granulation, out to every edge."""
    rng = np.random.default_rng(seed)
    lanes = np.abs(ndimage.gaussian_filter(rng.normal(size=shape), 4.0))
    texture = np.tanh(lanes / lanes.mean())
    image = np.maximum(1 + contrast * (texture - texture.mean()) / texture.std(), 0)
    return np.asarray(image / image.sum())


SCENES: dict[str, Callable[[Shape, int], Array]] = {
    "binary": lambda shape, seed: binary_star(shape),
    "stars": lambda shape, seed: star_field(shape, seed=seed),
    "satellite": lambda shape, seed: satellite(shape),
    "surface": lambda shape, seed: surface(shape, seed=seed),
}
"""Each scene by name, from its shape and a seed."""


def _points(shape: Shape, places: Array, fluxes: Array) -> Array:
    """Point sources, each shared among its four nearest pixels."""
    rows, columns = (np.maximum(1 - abs(np.arange(n) - places[:, [axis]]), 0) for axis, n in enumerate(shape))
    image = (rows.T * fluxes) @ columns
    return np.asarray(image / image.sum())
