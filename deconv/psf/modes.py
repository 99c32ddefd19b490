"""The smooth ways in which a PSF may differ from the one given, each scaled to a like prior probability."""

import math

import numpy as np

from deconv.arrays import Array
from deconv.filters import gaussian
from deconv.psf.detail import centred, ring_means, round_off
from deconv.psf.kernel import FINE

GROUPS = ("width", "round", "lopsided", "oval", "lobed", "rings", "halo")
"""Each group of modes has one strength, which the stars decide."""
_HARMONICS = ((0, 12), (1, 5), (2, 6), (3, 4), (4, 4))
"""Turns round the centre, and how many radial profiles go with each."""
_LOCAL = (3, 2, 2, 2, 0)
"""How many of those, cut off at the core's edge, may also differ from star to star."""
_LOPSIDED = 1.6
"""The most by which an error that is not round may outgrow that of the core."""
_HALOS = ((0.16, 1.5), (0.016, 1.1))
"""Scattered light falls as the second to third power of the radius, whatever the core does. These are the
heights and the exponents of two Moffat wings, by which the near wing sets the far one."""
_PIXEL = 0.6
"""Pixels. A PSF as they collect it has no finer cusp. Few stars fall where they would show one, so it
could grow unchecked."""
_KNOTS = 48
_STEPS = 64
"""In a pixel, at which functions of the radius are tabulated."""
_RINGS, _RING_STEP = 32, 0.25
"""Narrow rings, such as diffraction makes: how many, and how far apart in widths."""


class Modes:
    """Three changes of width, and smooth radial profiles times harmonics, rings and halos. The last `local`
    modes are confined to the core, and describe how the PSF changes over the field.
    """

    def __init__(self, values: Array, fine: Array, width: float, core: float) -> None:
        """`values` and `fine` are the given PSF, and `core` the radius to which the local modes reach."""
        self._planes = with_slopes(fine).astype(np.float32)
        reach = len(fine) // 2 // FINE
        knots = np.linspace(0, math.asinh(2 * reach / width), _KNOTS)
        self._ring_means = _log_envelope(values, fine, width)
        self.reach = round(self._ring_means[0][-1])
        """In pixels: where they have all faded to nothing, so that no square edge shows."""
        # Each mode is a function of the radius times one of the planes of `at`.
        radius = np.arange(_STEPS * (self.reach + 1) + 1) / _STEPS
        envelope, near = self.envelope(radius), np.clip((core - radius) / width, 0, 1)
        softened = np.hypot(radius, _PIXEL) - _PIXEL
        depth, common, local = np.arcsinh(2 * softened / width), [], []
        for kind in range(3):
            common.append((kind, np.ones(radius.size)))
            local.append((kind, near))
        for (turns, count), kept in zip(_HARMONICS, _LOCAL, strict=True):
            profiles = [envelope * np.interp(depth, knots, one) for one in _profiles(knots, turns)[:count]]
            for kind in (2 + 2 * turns, 3 + 2 * turns) if turns else (3,):
                common += [(kind, profile) for profile in profiles]
                local += [(kind, near * profile) for profile in profiles[:kept]]
        steps = softened / (_RING_STEP * width)
        common += [(3, envelope * (1 - np.abs(steps - ring)).clip(0, np.inf)) for ring in range(_RINGS)]
        spread = 1 + 1.3 * (radius / width) ** 2
        outside = fine.max() * (1 - 1 / spread) ** 2 * round_off(radius, self.reach + 1)
        common += [(3, height * spread**-power * outside) for height, power in _HALOS]
        self._kinds = np.array([kind for kind, _ in common + local])
        self._radial = np.array([profile for _, profile in common + local], np.float32)
        self._radial[np.abs(self._radial) < 1e-20] = 0  # Products that underflow are slow.
        self.groups = np.concatenate(
            [
                [0] * 3,
                *([min(turns + 1, 4)] * count * (2 if turns else 1) for turns, count in _HARMONICS),
                [5] * _RINGS,
                [6] * len(_HALOS),
            ]
        )
        self.local = len(local)

    def envelope(self, radius: Array) -> Array:
        """The PSF's mean on a ring, or more where a real one could have more."""
        return np.asarray(np.exp(np.interp(radius, *self._ring_means, right=-np.inf)))

    def star(self, rows: Array, columns: Array) -> Array:
        """The given PSF and its two slopes at these offsets."""
        return sampled(self._planes, rows, columns)

    def at(self, rows: Array, columns: Array, amounts: Array | None = None) -> Array:
        """Every mode at these offsets, the local ones last; or with (n, modes) amounts, n sums of them."""
        rows, columns = (offsets.astype(np.float32) for offsets in np.broadcast_arrays(rows, columns))
        radius = np.sqrt(rows * rows + columns * columns)
        psf, by_y, by_x = self.star(rows, columns)
        planes = [
            -(2 * psf + rows * by_y + columns * by_x),
            columns * by_x - rows * by_y,
            -columns * by_y - rows * by_x,
            np.ones_like(radius),
        ]
        cosine, sine = np.array([columns, rows]) / radius.clip(1e-6, np.inf)
        planes += [cosine, sine]
        for _ in _HARMONICS[2:]:
            planes += [planes[-2] * cosine - planes[-1] * sine, planes[-1] * cosine + planes[-2] * sine]
        steps = (_STEPS * radius + 0.5).astype(int)
        if amounts is None:
            return np.asarray(
                self._radial.take(steps, 1, mode="clip") * np.array(planes).take(self._kinds, 0)
            )
        total = np.zeros((len(amounts), *radius.shape), np.float32)
        for kind, plane in enumerate(planes):
            if (own := amounts * (self._kinds == kind)).any():
                total += (own.astype(np.float32) @ self._radial).take(steps, 1, mode="clip") * plane
        return total


def _profiles(knots: Array, turns: int) -> Array:
    """The principal components of the errors that have so many turns, at knots in the asinh of the radius."""
    # Errors are a few times larger in the wings than in the core, and change slowly with the radius.
    gaps, size = np.abs(knots[:, None] - knots), np.sqrt(1 + (knots / 1.2) ** 3)
    scale = (np.minimum(size, _LOPSIDED) if turns else size) * np.tanh(knots) ** min(turns, 2)
    power, shapes = np.linalg.eigh(np.outer(scale, scale) * (1 + 1.7 * gaps) * np.exp(-1.7 * gaps))
    return np.asarray((shapes * np.sqrt(np.maximum(power, 0))).T[::-1])


def with_slopes(fine: Array) -> Array:
    """A PSF's detail, and its slopes along y and x."""
    return np.array([fine, *(FINE * slope for slope in np.gradient(fine))])


def sampled(planes: Array, rows: Array, columns: Array) -> Array:
    """Planes of detail at their nearest entries to these offsets, and zero past them."""
    side = planes.shape[-1]
    y, x = (np.round(FINE * offsets).astype(int) + side // 2 for offsets in (rows, columns))
    inside = (y >= 0) & (y < side) & (x >= 0) & (x < side)
    return np.asarray(planes.reshape(len(planes), -1).take((y * side + x) * inside, 1) * inside)


def _log_envelope(values: Array, fine: Array, width: float) -> tuple[Array, Array]:
    """Radii, and the log of the envelope at each."""
    reach = len(fine) // 2 // FINE
    far = max(math.ceil(1.45 * reach), max(values.shape) // 2)
    inner, outer = ring_means(fine)[: FINE * reach], ring_means(centred(values, far))[reach : far + 1]
    radius = np.concatenate([np.arange(FINE * reach) / FINE, np.arange(reach, far + 1)])
    # A PSF that is given without wings may well have them.
    spread = 1 + 1.3 * (radius / width) ** 2
    usual = inner.max() * (0.4 * spread**-2.3 + 0.012 * spread**-1.5) * round_off(radius, 1.45 * reach)
    means = np.maximum(gaussian(np.concatenate([inner, outer]), 1.0), usual)
    return radius, np.log(np.maximum(means * round_off(radius, far + 1), 1e-30))
