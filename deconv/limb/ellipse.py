"""The outline of a disc, and conics through points of known direction. A place is x + iy."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array

_FLATTEST = 0.1
"""The least ratio of the axes, as of rings that are nearly edge on."""


@dataclass(frozen=True)
class Ellipse:
    """Its points are centre + turn (major cos u + i minor sin u), for the eccentric anomaly u."""

    centre: complex
    major: float
    minor: float
    turn: complex

    @property
    def radius(self) -> float:
        """Of the circle that has its area."""
        return math.sqrt(self.major * self.minor)

    def moved(self, factor: float, shift: complex) -> "Ellipse":
        """On other pixels, where a place p is factor p + shift."""
        return replace(
            self, centre=factor * self.centre + shift, major=factor * self.major, minor=factor * self.minor
        )

    def at(self, anomaly: Array) -> tuple[Array, Array, Array]:
        """The places, the outward normals and the curvatures."""
        cos, sin = np.cos(anomaly), np.sin(anomaly)
        normal = self.minor * cos + 1j * self.major * sin
        speed = np.abs(normal)
        places = self.centre + self.turn * (self.major * cos + 1j * self.minor * sin)
        return places, self.turn * normal / speed, self.major * self.minor / speed**3

    def spaced(self, step: float, near: Array) -> Array:
        """Anomalies about so far apart along the arc: all round, or over twice the arc that holds some
        places.
        """
        directions = np.exp(1j * self.nearest(near)[0])
        middle = np.angle(directions.sum())
        half = min(2 * float(np.abs(np.angle(directions * np.exp(-1j * middle))).max()), math.pi)
        anomalies = middle + np.linspace(-half, half, 721)
        lengths = np.append(0, np.cumsum(np.abs(np.diff(self.at(anomalies)[0]))))
        count = max(round(lengths[-1] / step), 1)
        return np.asarray(np.interp((np.arange(count) + 0.5) * lengths[-1] / count, lengths, anomalies))

    def nearest(self, places: Array) -> tuple[Array, Array]:
        """The anomaly of the nearest point to each place, and the distance, which is negative inside."""
        own, a, b = (places - self.centre) / self.turn, self.major, self.minor
        x, y = np.abs(own.real) + 1e-9, np.abs(own.imag) + 1e-9
        # From within, the first guess lies across the long axis: toward its end the steps would stall.
        cos, sin = x / a, np.maximum(y / b, np.sqrt(np.maximum(1 - np.square(x / a), 0)))
        for _ in range(3):
            length = np.sqrt(cos * cos + sin * sin)
            cos, sin = cos / length, sin / length
            # The next point lies on the circle of curvature at this one, in line with the place.
            cx, cy = (a - b * b / a) * cos * cos * cos, (b - a * a / b) * sin * sin * sin
            share = np.sqrt(((a * cos - cx) ** 2 + (b * sin - cy) ** 2) / ((x - cx) ** 2 + (y - cy) ** 2))
            cos, sin = (np.maximum(c + share * (p - c), 1e-9) / n for c, p, n in ((cx, x, a), (cy, y, b)))
        anomaly = np.arctan2(np.copysign(sin, own.imag), np.copysign(cos, own.real))
        length = np.sqrt(cos * cos + sin * sin)
        distance = np.sqrt((x - a * cos / length) ** 2 + (y - b * sin / length) ** 2)
        return anomaly, np.where((x / a) ** 2 + (y / b) ** 2 < 1, -distance, distance)


def conics(places: Array, normals: Array, weights: Array, roundness: Array, lever: float) -> Array:
    """For each row of points, the five c of |p|^2 + c0 (x^2 - y^2) + 2 c1 x y + c2 x + c3 y + c4 = 0.

    `roundness` is the weight that holds c0 and c1 to zero. An error of a radian in a normal counts as one of
    `lever` pixels in a place.
    """
    along = 1j * normals * lever
    square, slope = places**2, 2 * places * along
    rows = np.concatenate(
        [
            np.stack([square.real, square.imag, places.real, places.imag, np.ones(places.shape)], axis=-1),
            np.stack([slope.real, slope.imag, along.real, along.imag, np.zeros(places.shape)], axis=-1),
        ],
        axis=-2,
    )
    wanted = -np.concatenate([np.abs(square), 2 * (places.conj() * along).real], axis=-1)
    weighted = (rows * np.concatenate([weights, weights], axis=-1)[..., None]).swapaxes(-1, -2)
    normal = weighted @ rows + roundness[..., None, None] * np.diag([1.0, 1, 0, 0, 0])
    normal += (1e-12 * normal + 1e-12) * np.eye(5)
    return np.asarray(np.linalg.solve(normal, weighted @ wanted[..., None])[..., 0])


def offsets(conic: Array, places: Array) -> tuple[Array, Array]:
    """For each conic, the distance of each place to first order, and the outward normal there."""
    shear, tilt = (conic[..., k, None] + 1j * conic[..., k + 1, None] for k in (0, 2))
    half = places + shear * places.conj()
    slope = 2 * half + tilt
    size = np.abs(slope) + 1e-9
    return ((places.conj() * (half + tilt)).real + conic[..., 4, None]) / size, slope / size


def as_ellipse(conic: Array) -> Ellipse | None:
    """None if the conic is something else."""
    shear, tilt = complex(*conic[:2]), complex(*conic[2:4])
    if not 1 - abs(shear) > _FLATTEST**2 * (1 + abs(shear)):
        return None
    centre = (shear * tilt.conjugate() - tilt) / (2 * (1 - abs(shear) ** 2))
    if (square := -(centre.conjugate() * tilt).real / 2 - conic[4]) <= 0:
        return None
    major, minor = (math.sqrt(square / (1 + sign * abs(shear))) for sign in (-1, 1))
    return Ellipse(centre, major, minor, complex(1j * np.exp(0.5j * np.angle(shear))))
