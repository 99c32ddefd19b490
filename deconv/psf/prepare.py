"""Any array that a user calls a PSF, made ready for the blur operator."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.psf.centring import find_origin, is_wrapped, middle, resample
from deconv.psf.cleaning import Cleaned, clean, non_negative
from deconv.psf.kernel import Kernel
from deconv.psf.sampling import fine_detail

_OVERSAMPLED = 1.2
"""From this factor on, a PSF knows more of the detail between pixels than interpolation would."""
_NO_FLUX = 1e-8
"""The share of the flux below which a margin counts as empty."""


def prepare_kernel(
    values: ArrayLike,
    *,
    centre: str | Sequence[float] = "auto",
    oversample: float = 1.0,
    grid: tuple[int, int] | None = None,
    trusted: bool = False,
    integrated: bool = False,
    depth_step: float = 1.0,
) -> Kernel:
    """Clean, centre, bin, trim and normalise a 2-D or 3-D PSF. The notes of the result say what was done.

    `centre` is "auto", "middle" (index n//2) or an index of each axis. `oversample` is the number of PSF
    pixels across an image pixel. With `grid`, `values` holds ny * nx PSFs, row by row. A `trusted` PSF is
    known to be computed, so no sky or noise is looked for in it. An `integrated` one includes the pixel's
    response, so it is sampled and not binned. `depth_step` is the number of PSF planes to one of the image.
    """
    members = _members(np.asarray(np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)), grid)
    notes = []
    if centre == "auto" and all(is_wrapped(member) for member in members):
        members = np.fft.fftshift(members, axes=range(1, members.ndim))
        notes.append("moved its origin from the corner to the middle")
    cleaned = [_cleaned(member, trusted, integrated) for member in members]
    origins = _origins(cleaned, centre)
    pairs = list(zip(cleaned, origins, strict=True))
    placed = [resample(c.values, origin, oversample, integrated, depth_step) for c, origin in pairs]
    stack = _trimmed([psf / psf.sum() for psf in placed])

    for index, (one, origin) in enumerate(pairs):
        said = [*one.notes]
        if np.any(origin != middle(one.values)):
            said.append(f"centred it on ({', '.join(f'{round(at, 2):g}' for at in origin)})")
        if said and grid:
            said = [f"PSF {index} of the grid: {', '.join(said)}"]
        notes += said
    if oversample != 1:
        notes.append(f"{'sampled' if integrated else 'binned'} it by {oversample:.4g} to the image's pixels")
    if depth_step != 1 and stack.ndim == 4:
        notes.append(f"resampled it by {depth_step:.4g} to the image's planes")
    fine = None
    if oversample >= _OVERSAMPLED and stack.ndim == 3:
        reach = max(stack.shape[1:]) // 2
        fine = np.array([fine_detail(c.values, origin, oversample, integrated, reach) for c, origin in pairs])
        fine = fine.reshape(*(grid or ()), *fine.shape[1:])
    return Kernel(stack.reshape(*(grid or ()), *stack.shape[1:]), grid, tuple(notes), fine)


def _members(values: Array, grid: tuple[int, int] | None) -> Array:
    """The PSFs along a first axis."""
    shape = values.shape
    if grid:
        count = grid[0] * grid[1]
        if values.ndim < 2 or values.size != count * shape[-2] * shape[-1]:
            raise InputError(
                f"psf.grid {list(grid)} needs a cube of {count} PSFs, but the PSF has the shape {shape}"
            )
        return values.reshape(count, *shape[-2:])
    if values.ndim > 2:
        values = values.reshape(*(n for n in shape[:-2] if n != 1), *shape[-2:])
    if values.ndim not in (2, 3) or values.size == 0:
        raise InputError(f"the PSF has the shape {shape}; it needs two axes, or three for a volume")
    return values[np.newaxis]


def _cleaned(values: Array, trusted: bool, integrated: bool) -> Cleaned:
    if not np.any(values[np.isfinite(values)]):
        raise InputError("the PSF holds only zeros or missing pixels; check the file and its extension")
    if trusted and np.all(values >= 0) and np.isfinite(values).all():
        return Cleaned(values, (), measured=False)
    if trusted and integrated and np.isfinite(values).all() and values.sum() > 0:
        return Cleaned(non_negative(values), (), measured=False)  # A fit to stars has noise, but no sky.
    return clean(values)


def _origins(cleaned: list[Cleaned], centre: str | Sequence[float]) -> list[Array]:
    first = cleaned[0].values
    if centre == "auto":
        # Computed PSFs of one grid share an origin: their offsets from each other are part of the blur.
        shared = find_origin(np.mean([c.values / c.values.sum() for c in cleaned], axis=0), False)
        return [find_origin(c.values, True) if c.measured else shared for c in cleaned]
    origin = middle(first) if centre == "middle" else np.array(centre, float)
    if origin.shape != (first.ndim,) or np.any((origin < 0) | (origin > np.array(first.shape) - 1)):
        raise InputError(f"psf.centre {list(centre)} is not an index into a PSF of the shape {first.shape}")
    return [origin] * len(cleaned)


def _trimmed(psfs: list[Array]) -> Array:
    """PSFs of odd sizes as one stack of unit sums, less the margins that hold no flux."""
    shape = np.max([psf.shape for psf in psfs], axis=0)
    stack = np.array([np.pad(psf, [(gap // 2,) * 2 for gap in shape - psf.shape]) for psf in psfs])
    for axis, n in enumerate(shape, 1):
        profile = stack.sum(axis=tuple(a for a in range(stack.ndim) if a != axis))
        before = n // 2 - np.count_nonzero(np.cumsum(profile) < _NO_FLUX)
        after = n // 2 - np.count_nonzero(np.cumsum(profile[::-1]) < _NO_FLUX)
        # An even length has one more pixel before its origin than after.
        before, after = max(before, after), max(before - 1, after)
        stack = stack.take(range(n // 2 - before, n // 2 + after + 1), axis)
    return np.asarray(stack / stack.sum(axis=tuple(range(1, stack.ndim)), keepdims=True))
