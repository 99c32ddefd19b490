"""The frames as the compiled fits see them, and the drawing of a source from the spline of its stamp."""

import math
from typing import Any, NamedTuple

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.points.sources import EXTENDED, POINT
from deconv.psf.kernel import FINE


class Scene(NamedTuple):
    """The frames, padded to one shape. Each has a leading axis over them."""

    residual: Array
    """The data less every source."""
    weight: Array
    """1 / sigma."""
    maps: Array
    """(2, 3): from a source's place to the frame's pixels."""
    directory: Array
    """For each stamp, where its spline begins in `splines`, and its side."""
    splines: Array


@inlined
def basis(place: float, side: int) -> tuple[int, Any, Any]:
    """For an offset in pixels from a spline's middle: the first of four knots, their weights and their
    slopes.
    """
    place = place * FINE + side // 2
    knot = math.floor(place)
    t, s, rate = place - knot, 1 - place + knot, FINE / 2
    weights = (s * s * s / 6, 2 / 3 - t * t * (1 + s) / 2, 2 / 3 - s * s * (1 + t) / 2, t * t * t / 6)
    return knot - 1, weights, (-rate * s * s, rate * t * (3 * t - 4), rate * s * (4 - 3 * s), rate * t * t)


@inlined
def spline_at(
    splines: Array, start: int, side: int, along_y: Any, along_x: Any
) -> tuple[float, float, float]:
    """A cubic B-spline and its slopes."""
    (row, down, falls), (column, across, rises) = along_y, along_x
    value = by_y = by_x = 0.0
    if 0 <= row < side - 3 and 0 <= column < side - 3:
        for k in range(4):
            at = start + (row + k) * side + column
            a, b = splines[np.uint64(at)], splines[np.uint64(at + 1)]
            c, d = splines[np.uint64(at + 2)], splines[np.uint64(at + 3)]
            line = across[0] * a + across[1] * b + across[2] * c + across[3] * d
            value += down[k] * line
            by_y += falls[k] * line
            by_x += down[k] * (rises[0] * a + rises[1] * b + rises[2] * c + rises[3] * d)
    return value, by_y, by_x


@inlined
def stepped(basis: Any, pixels: int) -> Any:
    """Whole pixels further on, the weights are the same."""
    return basis[0] + FINE * pixels, basis[1], basis[2]


@inlined
def mapped(m: Array, frame: int, y: float, x: float) -> tuple[float, float]:
    return m[frame, 0, 0] * y + m[frame, 0, 1] * x + m[frame, 0, 2], m[frame, 1, 0] * y + m[
        frame, 1, 1
    ] * x + m[frame, 1, 2]


@compiled
def draw(scene: Scene, sources: Array, sign: float) -> None:
    """Add sign times each source to the residual."""
    for k in range(len(sources)):
        draw_one(scene, sources[k], sign)


@compiled
def draw_one(scene: Scene, source: Any, sign: float) -> None:
    shrink, plus, cross = math.exp(-source.grow), source.plus, source.cross
    height, images, splines = sign * source.flux * shrink * shrink, scene.residual, scene.splines
    for frame in range(len(images) if source.kind >= POINT else 0):
        start, side = scene.directory[frame, source.stamp, 0], scene.directory[frame, source.stamp, 1]
        y, x = mapped(scene.maps, frame, source.y, source.x)
        reach = side // 2 / FINE * (1 + math.hypot(plus, cross)) / shrink
        at_y, at_x = basis(-y, side), basis(-x, side)
        for row in range(max(math.ceil(y - reach), 0), min(int(y + reach) + 1, images.shape[1])):
            span = math.sqrt(max(reach * reach - (row - y) * (row - y), 0.0))
            for column in range(max(math.ceil(x - span), 0), min(int(x + span) + 1, images.shape[2])):
                along_y, along_x = stepped(at_y, row), stepped(at_x, column)
                if source.kind == EXTENDED:
                    v, u = shrink * (row - y), shrink * (column - x)
                    along_y, along_x = (
                        basis(v - plus * v - cross * u, side),
                        basis(u + plus * u - cross * v, side),
                    )
                images[frame, row, column] += height * spline_at(splines, start, side, along_y, along_x)[0]
