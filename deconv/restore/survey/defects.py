"""Pixels that the blur cannot explain: saturated ones, hot and cold ones, and cosmic rays."""

import itertools
from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array, Mask, Shape
from deconv.restore.survey.noise import NoiseLaw
from deconv.restore.survey.overview import Overview
from deconv.restore.survey.patch import Patch
from deconv.restore.types import Choice

_SIGMAS = 5.0
_SAFETY = 0.55
"""The allowed ratio of shoulder to peak is raised to a power and cut by this, so that stars are safe even
from a PSF that is given twice too wide."""
_REACH = 3
_OFFSETS = [(k * dy, k * dx) for k in (1, 2) for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1))]
_RING = [o for o in itertools.product((-_REACH, 0, _REACH), repeat=2) if any(o)]
_FULL_SCALES = [2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16)]


def find_saturation(
    overview: Overview, patches: Sequence[Patch], law: NoiseLaw, header: Choice | None
) -> Choice | None:
    """The level at which the frame is clipped: where the brightest pixels pile up, or the header's."""
    peak, typical = overview.peak, float(np.nanmedian(overview.means))
    sigma = float(np.sqrt(law.variance(peak, np.nanmedian(overview.variances))))
    if header is not None and typical + 10 * sigma < header.value <= peak:
        return header
    if law.noiseless or peak <= np.nanmin(overview.means) + 10 * sigma:
        return None
    near = sum(np.count_nonzero((p.data < peak) & (p.data > peak - sigma)) for p in patches)
    at_peak = sum(np.count_nonzero(p.data == peak) for p in patches)
    if peak in _FULL_SCALES or (overview.at_peak >= 5 and at_peak > 2 * near):
        return Choice(peak, "pixels")
    return None


def find_outliers(patch: Patch, law: NoiseLaw, psf: Array) -> Mask:
    """Peaks and pits whose shoulders are lower, in some direction, than any blurred scene could have them."""
    found = np.zeros(patch.data.shape, bool)
    if law.noiseless:
        return found
    padded = np.pad(
        patch.data, [(0, 0)] * (patch.data.ndim - 2) + [(_REACH, _REACH)] * 2, constant_values=np.nan
    )
    where = _suspects(patch, padded, law)

    def at(dy: int, dx: int) -> Array:
        return np.asarray(padded[(*where[:-2], where[-2] + _REACH + dy, where[-1] + _REACH + dx)], np.float64)

    centre, base = at(0, 0), np.fmin.reduce([at(*offset) for offset in _RING])
    variance_map = None if patch.variance is None else patch.variance[where]
    guilty = np.zeros(centre.shape, bool)
    for offset in _OFFSETS:
        least = _SAFETY * min(_least_shoulder(psf, offset), 0.9) ** (1 + max(map(abs, offset)))
        ahead, behind = at(*offset), at(-offset[0], -offset[1])
        shoulder = (ahead + behind) / 2
        variance = law.variance(np.fmax(centre, shoulder), variance_map)
        margin = _SIGMAS * np.sqrt(variance * (least**2 + 0.5))
        for sign in (1, -1):
            height = sign * (centre - base)
            guilty |= least * height - np.maximum(sign * (shoulder - base), 0) > margin
    found[where] = guilty
    return found


def _suspects(patch: Patch, padded: Array, law: NoiseLaw) -> tuple[Array, ...]:
    """The pixels that stand well off those two steps away, as index arrays."""
    ny, nx = patch.data.shape[-2:]
    typical = None if patch.variance is None else patch.variance
    limit = 2 * _SIGMAS * np.sqrt(law.variance(law.pivot, typical))
    suspect = np.zeros(patch.data.shape, bool)
    for dy, dx in ((0, 2), (2, 0)):
        ahead, behind = (padded[..., _REACH + s * dy :, _REACH + s * dx :][..., :ny, :nx] for s in (1, -1))
        bend = ahead + behind
        bend -= patch.data
        bend -= patch.data
        suspect |= np.abs(bend, bend) > limit
    return np.nonzero(suspect)


def _least_shoulder(psf: Array, offset: Shape) -> float:
    """The lowest ratio, over the part of the PSF that stands clear of its noise, of shoulders to centre."""
    padded = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(2, 2)] * 2)
    shoulder = sum(np.roll(padded, (s * offset[0], s * offset[1]), (-2, -1)) for s in (1, -1)) / 2
    clear = padded >= min(max(5e-3 * psf.max(), 10 * float(np.median(psf[..., 0, :]))), psf.max())
    return float((np.asarray(shoulder)[clear] / padded[clear]).min())
