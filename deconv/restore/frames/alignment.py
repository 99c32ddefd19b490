"""Where each of several frames lies against the first, and how its flux scale and sky compare."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Region, Shape, whole
from deconv.errors import InputError
from deconv.restore.frames.weighted import WeightedFrame
from deconv.restore.types import Observation

_POWERS = [(i, n - i) for n in range(4) for i in range(n, -1, -1)]
"""Of y and x in a mapping: 1, y, x, and on to the cubes."""
_ALIKE = 1.1
"""A zoom that the margins of the estimates of memory cover."""
_STRAIGHT = 0.003
"""Pixels of distortion."""


@dataclass(frozen=True)
class Alignment:
    """One frame against the first."""

    mapping: Array | None = None
    """(2, 10): y and x on this frame as cubics of those on the first; None if they are the same."""
    scale: float = 1.0
    """This frame's values over the first one's, for one surface brightness."""
    sky: float = 0.0
    """What is left of its sky after its estimate, in the first frame's noise."""
    warning: str = ""
    """A warning, if the pixels could not confirm this place."""

    def at(self, places: Array) -> Array:
        """Where this frame shows (n, 2) places of the first."""
        return places if self.mapping is None else np.asarray(_terms(places) @ self.mapping.T)

    def on_pixels(self, shape: Shape) -> Array:
        """(2, y, x): the same for every pixel of a first frame of this shape."""
        table = np.zeros((2, 4, 4))
        table[:, *np.transpose(_POWERS)] = np.eye(2, 10, 1) if self.mapping is None else self.mapping
        rows, columns = (np.vander(np.arange(float(n)), 4, increasing=True) for n in shape)
        return np.asarray(rows @ table @ columns.T)

    def inverse(self, shape: Shape) -> "Alignment":
        """From this frame's pixels to those of a first frame of this shape."""
        here = lattice(whole(shape), 9)
        return self if self.mapping is None else Alignment(_fitted(self.at(here), here))

    def linear(self, region: Region, corner: Shape) -> Array:
        """(2, 3): from a region of the first frame to the part of this one that begins at `corner`."""
        here = lattice(region)
        design = np.c_[here - here[0], np.ones(len(here))]
        return np.asarray(np.linalg.lstsq(design, self.at(here) - corner[-2:], rcond=None)[0].T)

    def over(self, region: Region, shape: Shape) -> tuple[Region, Array | None] | None:
        """The part of a frame of this shape that shows a region of the first, and the linear map between the
        two. None if there is no such part.
        """
        if self.mapping is None:
            return region, None
        there = self.at(lattice(region))
        low, high = (
            np.maximum(np.floor(there.min(axis=0)), 0),
            np.minimum(np.ceil(there.max(axis=0)) + 1, shape[-2:]),
        )
        if np.any(high - low < 4):
            return None
        matrix = self.linear(region, tuple(low))
        return (*region[:-2], *(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))), matrix

    def bend(self, region: Region, part: Region, matrix: Array) -> Callable[[Array], Array] | None:
        """`WeightedFrame.bend` for what `over` gave; None if it is too small to matter."""
        ours, theirs = (np.array([s.start for s in box[-2:]]) for box in (region, part))

        def bend(places: Array) -> Array:
            return np.asarray(self.at(places + ours) - theirs - places @ matrix[:, :2].T - matrix[:, 2])

        return bend if np.abs(bend(lattice(region, 4) - ours)).max() > _STRAIGHT else None

    def describe(self, shape: Shape) -> dict[str, float]:
        """For the summary: at the middle of the first frame."""
        middle = (np.array(shape[-2:]) - 1) / 2
        at, down, right = self.at(middle + np.array([[0, 0], [1, 0], [0, 1]]))
        area = abs(float(np.linalg.det([down - at, right - at])))
        facts = {
            "dy": at[0] - middle[0],
            "dx": at[1] - middle[1],
            "rotation": math.degrees(math.atan2(*(right - at))),
            "pixel_scale": area**-0.5,
        }
        return {name: round(float(value), 4) + 0.0 for name, value in facts.items()} | {
            "flux_scale": self.scale * area
        }


def zoom_of(observations: Sequence[Observation]) -> float:
    """How many times as long a side the part of any frame has that shows a square of the first."""
    first = whole(observations[0].data.shape)
    maps = (Alignment(o.mapping).linear(first, (0, 0)) for o in observations if o.mapping is not None)
    zoom = max((float(np.abs(matrix[:, :2]).sum(axis=1).max()) for matrix in maps), default=1.0)
    return zoom if zoom > _ALIKE else 1.0


def fit_mapping(transform: Callable[[Array], Array], shape: Shape) -> Array:
    """The mapping closest to a function from (n, 2) pixels of a frame of this shape to those of another."""
    here = lattice(whole(shape), 9)
    if not np.isfinite(there := transform(here)).all():
        raise InputError("by their WCS the frames do not overlap; check them, or set joint.align: pixels")
    return _fitted(here, there)


def _fitted(here: Array, there: Array) -> Array:
    terms = _terms(here)
    sizes = np.maximum(np.abs(terms).max(axis=0), 1)
    return np.asarray(np.linalg.lstsq(terms / sizes, there, rcond=None)[0].T / sizes)


def inside(frame: WeightedFrame, first: Shape) -> WeightedFrame:
    """The frame without the pixels that show nothing of the first frame's region, which has this shape."""
    if frame.matrix is None:
        return frame
    back = np.linalg.inv(np.vstack([frame.matrix, [0, 0, 1]]))
    rows, columns = np.ogrid[: frame.signal.shape[-2], : frame.signal.shape[-1]]
    gaps = [
        np.abs(m[0] * rows + m[1] * columns + m[2] - (n - 1) / 2) - n / 2
        for m, n in zip(back, first[-2:], strict=False)
    ]
    outside = np.maximum(*gaps) > 0.5
    return replace(
        frame.without(outside), bounded=None if frame.bounded is None else frame.bounded & ~outside
    )


def lattice(region: Region, count: int = 3) -> Array:
    """(count^2, 2) places spread over a region, from corner to corner."""
    axes = (np.linspace(s.start, max(s.stop - 1, s.start + 1), count) for s in region[-2:])
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def _terms(places: Array) -> Array:
    return np.column_stack([places[:, 0] ** i * places[:, 1] ** j for i, j in _POWERS])
