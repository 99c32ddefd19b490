"""Turns a raw star into a PSF: no gaps, no sky, no noise-only margin, no negative pixels.

Each step first looks for its fault, so a clean PSF passes through untouched.
"""

from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Shape
from deconv.errors import InputError

_MAD = 1.4826
"""Standard deviation of a Gaussian over its median absolute deviation."""
_DARK = "the PSF has no positive flux above its sky; it must be bright on a dark field"
_SMALLEST_STAMP = 49
"""Pixels below which there is no outskirt in which to measure a sky or a noise."""


@dataclass(frozen=True)
class Cleaned:
    """A non-negative PSF on the pixels that it came on."""

    values: Array
    notes: tuple[str, ...]
    measured: bool
    """It had a sky or noise, so it is a cut-out of a star, wherever the star happened to fall."""


def clean(values: Array) -> Cleaned:
    """Remove whatever in `values` is not the star's own light."""
    notes = []
    missing = ~np.isfinite(values)
    if missing.any():
        values = _filled(values, missing)
        notes.append(f"filled {missing.sum()} missing pixels from their neighbours")
    if values.max() <= 0 and values.mean() <= np.median(values):
        raise InputError(_DARK)
    measured = False
    if values.size >= _SMALLEST_STAMP:
        radius = distances(values.shape, _star_position(values))
        _require_a_star(values)
        if sky := _sky(values, radius):
            values = values - sky
            notes.append(f"subtracted a sky level of {sky:.4g}")
        noisy = -values[values < 0].sum() > 1e-4 * values[values > 0].sum()
        noise = robust_sigma(values[radius >= np.quantile(radius, 0.5)]) if noisy else 0.0
        measured = bool(sky or noise)
        if noise:
            values, spikes = _without_spikes(values, radius, noise)
            if spikes:
                notes.append(f"removed {spikes} hot pixels")
            reach = _reach(values, radius, noise)
            if reach < radius.max():
                values = values * (radius < reach)
                notes.append(f"trimmed it at a radius of {reach:.0f} pixels, beyond which it is noise")
    if values.sum() <= 0:
        raise InputError(_DARK)
    if negative := np.count_nonzero(values < -1e-9 * values.max()):
        notes.append(f"evened out {negative} negative pixels with their neighbours")
    return Cleaned(non_negative(values), tuple(notes), measured)


def non_negative(values: Array) -> Array:
    """Pay off negative pixels from ever wider neighbourhoods. Clipping them would add a false halo."""
    negligible = 1e-7 * np.abs(values).sum()
    inside = values != 0
    for width in np.repeat([3, 5, 9, 17, 33], 3):
        debt = np.minimum(values, 0)
        if -debt.sum() <= negligible:
            break
        from scipy.ndimage import uniform_filter

        share = np.maximum(uniform_filter(inside.astype(float), width, mode="constant"), 1e-12)
        values = values - debt + inside * uniform_filter(debt / share, width, mode="constant")
    return np.asarray(np.maximum(values, 0))


def distances(shape: Shape, origin: Array) -> Array:
    """The distance of every pixel from a point."""
    axes = np.indices(shape, sparse=True)
    return np.asarray(np.sqrt(sum((axis - at) ** 2 for axis, at in zip(axes, origin, strict=True))))


def robust_sigma(values: Array) -> float:
    """A standard deviation that outliers do not move."""
    return float(_MAD * np.median(np.abs(values - np.median(values))))


def _filled(values: Array, missing: Array) -> Array:
    """Harmonic interpolation, started from the nearest good pixel."""
    from scipy.ndimage import distance_transform_edt, uniform_filter

    filled = values[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))]
    for _ in range(8):
        filled[missing] = uniform_filter(filled, 3, mode="nearest")[missing]
    return np.asarray(filled)


def _star_position(values: Array) -> Array:
    """The brightest place by the median of three along each axis, which no hot pixel can win."""
    smooth = values
    for axis in range(values.ndim):
        before, after = np.roll(smooth, 1, axis), np.roll(smooth, -1, axis)
        smooth = np.clip(smooth, np.minimum(before, after), np.maximum(before, after))
    outskirts = np.median(smooth) + 5 * robust_sigma(smooth)
    # A star inside one pixel does not survive the median either.
    chosen = smooth if smooth.max() > outskirts else values
    return np.array(np.unravel_index(np.argmax(chosen), values.shape))


def _require_a_star(values: Array) -> None:
    # Pixel-to-pixel scatter that accounts for the whole range is blank sky, not a wide PSF.
    grain = min(robust_sigma(np.diff(values, axis=a).ravel()) for a, n in enumerate(values.shape) if n > 1)
    if values.size > 400 and values.max() - np.median(values) < 3.5 * grain and robust_sigma(values) < grain:
        raise InputError("the PSF shows no star above its noise; give a brighter one, or moffat:FWHM")


def _sky(values: Array, radius: Array) -> float:
    """The level that the outskirts settle on; 0 if they keep falling, as the wings of a PSF do."""
    near_from, near_to, far_from = np.quantile(radius, [0.12, 0.3, 0.75])
    near, far = (radius >= near_from) & (radius <= near_to), radius >= far_from
    inner, outer = float(np.median(values[near])), float(np.median(values[far]))
    noise = robust_sigma(values[far])
    if abs(outer) <= 3 * noise / np.sqrt(far.sum()) or abs(outer) * values.size < 1e-4 * values.sum():
        return 0.0
    if outer > 0:
        # Twice as far out, wings are at least four times as faint.
        falling = inner > 2 * outer
        # A box, a disc or a truncated Gaussian fills its array.
        broad = np.mean(values - outer >= (values.max() - outer) / 2) > 0.12
        # A sky lies under every pixel; the light cone of a microscope does not.
        grain = robust_sigma(np.diff(values).ravel()) if values.shape[-1] > 1 else noise
        patchy = np.mean(values < min(outer / 2, outer - 4 * grain)) > 0.05
        if falling or broad or patchy:
            return 0.0
    # What still falls off between the two rings is wing, taken to go as r^-3.
    ratio = float(np.median(radius[far]) / np.median(radius[near]))
    return outer - max(inner - outer, 0.0) / (ratio**3 - 1)


def _without_spikes(values: Array, radius: Array, noise: float) -> tuple[Array, int]:
    from scipy.ndimage import median_filter

    typical = median_filter(values, 3, mode="nearest")
    spikes = (np.abs(values - typical) > 8 * noise + 5 * np.abs(typical)) & (radius > 2)
    return np.where(spikes, typical, values), int(spikes.sum())


def _reach(values: Array, radius: Array, noise: float) -> float:
    """The radius of the first two rings running that hold noise alone."""
    edges = [0.0, 3.0]
    while edges[-1] <= radius.max():
        edges.append(max(edges[-1] + 1, 1.15 * edges[-1]))
    ring = np.digitize(radius, edges).ravel() - 1
    count = np.maximum(np.bincount(ring), 1)
    # Clipped, so that another star in a ring does not pass for wings.
    clipped = np.clip(values.ravel() / noise, -3, 3)
    empty = (np.bincount(ring, clipped) < 2 * np.sqrt(count)) & (np.bincount(ring, clipped**2) < 3 * count)
    ends = np.flatnonzero(empty[1:-1] & empty[2:])
    return edges[ends[0] + 2] if ends.size else np.inf
