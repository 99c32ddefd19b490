"""What the frames say of each point, summed a frame at a time."""

import numpy as np

from deconv.arrays import Array, Mask

_SIGMAS = 5.0
"""Standard errors of its reduced chi-square from which a point varies beyond doubt."""
UNKNOWN_SWING = 0.03
"""The share of its flux by which a point is expected to stray, until frames show otherwise."""
_UNKNOWN_FRAMES = 0.3
"""That counts as much as so many frames."""


class Statistics:
    """Of the light curves. Fluxes are counted from a `level` near each, so that the sums keep their
    digits."""

    def __init__(self, level: Array, unit: float) -> None:
        self._level, self._unit = level, unit
        self._plain, self._weighted = np.zeros((2, 3, len(level)))

    def add(self, readings: Array) -> None:
        rows = readings["point"]
        gaps, weights = (
            (readings["flux"] - self._level[rows]) / self._unit,
            (self._unit / readings["flux_err"]) ** 2,
        )
        powers = np.array([np.ones(len(rows)), gaps, gaps**2])
        self._plain[:, rows] += powers
        self._weighted[:, rows] += weights * powers

    @property
    def frames(self) -> Array:
        return np.asarray(self._plain[0].astype(int))

    @property
    def scatter(self) -> Array:
        """The standard deviation; NaN with fewer than two frames."""
        return np.asarray(self._unit * np.sqrt(self._mean_square(self._plain)))

    @property
    def variability(self) -> Array:
        """The reduced chi-square about a constant."""
        return self._mean_square(self._weighted)

    @property
    def error(self) -> Array:
        """That of a usual frame."""
        return np.asarray(self._unit * np.sqrt(_ratio(self._plain[0], self._weighted[0])))

    @property
    def mean(self) -> Array:
        """Weighted as far as the point is steady. Weights would favour the faint phases of a variable."""
        plain, weighted = (np.nan_to_num(_ratio(sums[1], sums[0])) for sums in (self._plain, self._weighted))
        steady = 1 / np.fmax(self.variability, 1)
        return np.asarray(self._level + self._unit * (steady * weighted + (1 - steady) * plain))

    @property
    def swing(self) -> Array:
        """How far each strays beyond its errors."""
        count = np.maximum(self.frames - 1, 0)
        excess = np.nan_to_num((self.variability - 1 - np.sqrt(2 / np.maximum(count, 1))) * self.error**2)
        squares = count * np.maximum(excess, 0) + _UNKNOWN_FRAMES * (UNKNOWN_SWING * self.mean) ** 2
        return np.asarray(np.sqrt(squares / (count + _UNKNOWN_FRAMES)))

    @property
    def varies(self) -> Mask:
        return np.asarray(self.variability > 2 + _SIGMAS * np.sqrt(2 / np.maximum(self.frames - 1, 1)))

    def _mean_square(self, sums: Array) -> Array:
        return _ratio(np.maximum(sums[2] - _ratio(sums[1] ** 2, sums[0]), 0), self._plain[0] - 1)


class Offsets:
    """Where the light that changes lies against each point. Whatever is wrong with the steady light round it
    has no say in that.
    """

    def __init__(self, count: int) -> None:
        self._of_fluxes, self._of_moments = np.zeros((3, count)), np.zeros((2, count, 2))

    def add(self, rows: Array, fluxes: Array, moments: Array, variances: Array) -> None:
        powers = np.array([np.ones(len(rows)), fluxes, fluxes**2]) / variances
        self._of_fluxes[:, rows] += powers
        self._of_moments[:, rows] += powers[:2, :, None] * moments

    def fitted(self) -> tuple[Array, Array]:
        """(n, 2) slopes of the moments against the fluxes, and their variances."""
        (weights, fluxes, squares), (moments, products) = self._of_fluxes, self._of_moments
        mean = np.nan_to_num(_ratio(fluxes, weights))
        precisions = np.maximum(squares - mean * fluxes, 0) + 1e-6
        return (products - mean[:, None] * moments) / precisions[:, None], 1 / precisions


def _ratio(above: Array, below: Array) -> Array:
    return np.asarray(np.divide(above, below, out=np.full(len(above), np.nan), where=below > 0))
