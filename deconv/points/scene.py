"""The frames as the compiled fits see them, and the drawing of a source from the spline of its stamp."""

import math
from typing import Any, NamedTuple

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled, inlined
from deconv.points.sources import POINT
from deconv.points.splines import RUN, Sampler, rounded_up, sample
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
    sampler: Sampler
    pixels: Array
    """Room for the flat indices of a run of pixels."""


@inlined
def mapped(m: Array, frame: int, y: float, x: float) -> tuple[float, float]:
    row = m[frame, 0, 0] * y + m[frame, 0, 1] * x + m[frame, 0, 2]
    return row, m[frame, 1, 0] * y + m[frame, 1, 1] * x + m[frame, 1, 2]


@compiled
def sample_shaped(
    scene: Scene, frame: int, stamp: int, shrink: float, plus: float, cross: float, count: int
) -> None:
    """Sample a stamp that is made narrower and sheared, at the offsets in the scene's sampler."""
    v, u, straight = scene.sampler.v, scene.sampler.u, np.float32(shrink)
    even, odd = np.float32(shrink * plus), np.float32(shrink * cross)
    for i in range(rounded_up(count)):
        v[i], u[i] = (straight - even) * v[i] - odd * u[i], (straight + even) * u[i] - odd * v[i]
    start, side = scene.directory[frame, stamp, 0], scene.directory[frame, stamp, 1]
    sample(scene.splines[start:], side, scene.sampler, count)


@compiled
def draw(scene: Scene, sources: Array, sign: float) -> None:
    """Add sign times each source to the residual."""
    for k in range(len(sources)):
        draw_one(scene, sources[k], sign)


@compiled
def draw_one(scene: Scene, source: Any, sign: float) -> None:
    shrink, (frames, ny, nx) = math.exp(-source.grow), scene.residual.shape
    v, u, pixels = scene.sampler.v, scene.sampler.u, scene.pixels
    for frame in range(frames if source.kind >= POINT else 0):
        (y, x), count = mapped(scene.maps, frame, source.y, source.x), 0
        reach = scene.directory[frame, source.stamp, 1] // 2 / FINE
        reach *= (1 + math.hypot(source.plus, source.cross)) / shrink
        for row in range(max(math.ceil(y - reach), 0), min(int(y + reach) + 1, ny)):
            span = math.sqrt(max(reach * reach - (row - y) * (row - y), 0.0))
            for column in range(max(math.ceil(x - span), 0), min(int(x + span) + 1, nx)):
                at = np.uint64(count)
                v[at], u[at], pixels[at] = row - y, column - x, (frame * ny + row) * nx + column
                count += 1
                if count == RUN:
                    _draw_run(scene, frame, source, sign, shrink, count)
                    count = 0
        _draw_run(scene, frame, source, sign, shrink, count)


@compiled
def _draw_run(scene: Scene, frame: int, source: Any, sign: float, shrink: float, count: int) -> None:
    sample_shaped(scene, frame, source.stamp, shrink, source.plus, source.cross, count)
    height, images = sign * source.flux * shrink * shrink, scene.residual.flat
    for i in range(count):
        images[scene.pixels[i]] += height * scene.sampler.value[i]
