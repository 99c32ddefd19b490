"""The smooth ways in which a PSF may differ from the one given, each scaled to a like prior probability."""

import math

import numpy as np

from deconv.arrays import Array
from deconv.filters import gaussian
from deconv.psf.detail import centred, radii, round_off
from deconv.psf.kernel import FINE

GROUPS = ("width", "round", "lopsided", "oval", "lobed", "rings")
"""Each group of modes has one strength, which the stars decide."""
_HARMONICS = ((0, 12), (1, 5), (2, 6), (3, 4), (4, 4))
"""Turns round the centre, and how many radial profiles go with each."""
_LOCAL = (3, 2, 2, 2, 0)
"""How many of those, cut off at the core's edge, may also differ from star to star."""
_LOPSIDED = 1.6
"""The most by which an error that is not round may outgrow that of the core."""
_KNOTS = 48
_RINGS, _RING_STEP = 32, 0.25
"""Narrow rings, such as diffraction makes: how many, and how far apart in widths."""


class Modes:
    """Three changes of width, and smooth radial profiles times harmonics, and rings. The last `local` modes
    are confined to the core, and describe how the PSF changes over the field.
    """

    def __init__(self, values: Array, fine: Array, width: float, core: float) -> None:
        """`values` and `fine` are the given PSF, and `core` the radius to which the local modes reach."""
        self._planes, self._width, self._core = with_slopes(fine), width, core
        reach = len(fine) // 2 // FINE
        self._knots = np.linspace(0, self._depth(np.array(reach)), _KNOTS)
        self._ring_means = _ring_means(values, fine, width)
        self.reach = round(self._ring_means[0][-1])
        """In pixels: where they have all faded to nothing, so that no square edge shows."""
        # Errors are a few times larger in the wings than in the core, and change slowly with the radius.
        gaps = np.abs(self._knots[:, None] - self._knots)
        size = np.sqrt(1 + (self._knots / 1.2) ** 3)
        self._profiles = []
        for turns, count in _HARMONICS:
            scale = (np.minimum(size, _LOPSIDED) if turns else size) * np.tanh(self._knots) ** min(turns, 2)
            covariance = np.outer(scale, scale) * (1 + 1.7 * gaps) * np.exp(-1.7 * gaps)
            power, shapes = np.linalg.eigh(covariance)
            self._profiles.append((shapes * np.sqrt(np.maximum(power, 0))).T[::-1][:count])
        self.groups = np.concatenate(
            [
                [0] * 3,
                *([min(turns + 1, 4)] * count * (2 if turns else 1) for turns, count in _HARMONICS),
                [5] * _RINGS,
            ]
        )
        self.local = 3 + sum(count * (2 if turns else 1) for turns, count in enumerate(_LOCAL))

    def envelope(self, radius: Array) -> Array:
        """The PSF's mean on a ring, or more where a real one could have more."""
        return np.asarray(np.exp(np.interp(radius, *self._ring_means, right=-np.inf)))

    def star(self, rows: Array, columns: Array) -> Array:
        """The given PSF and its two slopes at these offsets."""
        return sampled(self._planes, rows, columns)

    def at(self, rows: Array, columns: Array, amounts: Array | None = None) -> Array:
        """Every mode at these offsets, the local ones last; or with (n, modes) amounts, n sums of them."""
        rows, columns = (offsets.astype(np.float32) for offsets in np.broadcast_arrays(rows, columns))
        radius = np.hypot(rows, columns)
        psf, by_y, by_x = self.star(rows, columns).astype(np.float32)
        widths = [
            -(2 * psf + rows * by_y + columns * by_x),
            columns * by_x - rows * by_y,
            -columns * by_y - rows * by_x,
        ]
        envelope, near = (
            self.envelope(radius).astype(np.float32),
            np.clip((self._core - radius) / self._width, 0, 1),
        )
        knot = np.minimum(self._depth(radius) / self._knots[1], _KNOTS - 1.001)
        below, share = knot.astype(int), (knot % 1).astype(np.float32)
        turn = (columns + 1j * rows) / np.maximum(radius, 1e-6)
        count = len(self.groups) + self.local
        amounts = np.eye(count, dtype=np.float32) if amounts is None else amounts.astype(np.float32)
        total, first = np.zeros((len(amounts), *radius.shape), np.float32), 0
        for window, counts in ((np.float32(1), [n for _, n in _HARMONICS]), (near, _LOCAL)):
            parts = [(np.ones((1, _KNOTS)), plane) for plane in widths]
            for turns, (profiles, n) in enumerate(zip(self._profiles, counts, strict=True)):
                wave = turn**turns
                parts += [
                    (profiles[:n], envelope * part) for part in (wave.real, wave.imag)[: 2 if turns else 1]
                ]
            for profiles, plane in parts:
                mine, first = amounts[:, first : first + len(profiles)], first + len(profiles)
                used = mine.any(axis=1)
                table = (mine[used] @ profiles).astype(np.float32)
                total[used] += (table[:, below] * (1 - share) + table[:, below + 1] * share) * (
                    plane * window
                )
            if window is not near:
                mine, first = amounts[:, first : first + _RINGS], first + _RINGS
                step = np.minimum(radius / (_RING_STEP * self._width), _RINGS)
                table, inner, part = (
                    np.pad(mine, [(0, 0), (0, 2)]),
                    step.astype(int),
                    (step % 1).astype(np.float32),
                )
                used = mine.any(axis=1)
                total[used] += (
                    table[used][:, inner] * (1 - part) + table[used][:, inner + 1] * part
                ) * envelope
        return total

    def _depth(self, radius: Array) -> Array:
        return np.asarray(np.arcsinh(2 * radius / self._width))


def with_slopes(fine: Array) -> Array:
    """A PSF's detail, and its slopes along y and x."""
    return np.array([fine, *(FINE * slope for slope in np.gradient(fine))])


def sampled(planes: Array, rows: Array, columns: Array) -> Array:
    """Planes of detail at their nearest entries to these offsets, and zero past them."""
    side = planes.shape[-1]
    y, x = (np.round(FINE * offsets).astype(int) + side // 2 for offsets in (rows, columns))
    inside = (y >= 0) & (y < side) & (x >= 0) & (x < side)
    return np.asarray(planes[:, y * inside, x * inside] * inside)


def _ring_means(values: Array, fine: Array, width: float) -> tuple[Array, Array]:
    """Radii, and the log of the envelope at each."""
    reach = len(fine) // 2 // FINE
    far = max(math.ceil(1.45 * reach), max(values.shape) // 2)
    rings = np.round(radii(reach, FINE) * FINE).astype(int).ravel()
    inner = (np.bincount(rings, fine.ravel()) / np.bincount(rings))[: FINE * reach]
    rings = np.round(radii(far)).astype(int).ravel()
    outer = (np.bincount(rings, centred(values, far).ravel()) / np.bincount(rings))[reach : far + 1]
    radius = np.concatenate([np.arange(FINE * reach) / FINE, np.arange(reach, far + 1)])
    # A PSF that is given without wings may well have them.
    spread = 1 + 1.3 * (radius / width) ** 2
    usual = inner.max() * (0.4 * spread**-2.3 + 0.012 * spread**-1.5) * round_off(radius, 1.45 * reach)
    means = np.maximum(gaussian(np.concatenate([inner, outer]), 1.0), usual)
    return radius, np.log(np.maximum(means * round_off(radius, far + 1), 1e-30))
