"""Dark spots on a frame that has a sky: defects, which are left out, or features, which stay."""

import math
from dataclasses import replace

import numpy as np

from deconv.arrays import Array, Mask, Region, extent
from deconv.restore.estimation.noise import NoiseLaw
from deconv.restore.estimation.outliers import find_outliers
from deconv.restore.estimation.overview import Overview
from deconv.restore.estimation.robust import deviation
from deconv.restore.estimation.sharpness import core_shoulder, edge_share
from deconv.restore.regions import widened, within
from deconv.restore.types import Observation

_PITS = 100
_MOST_BLOTS = 50
_LARGEST = 1 << 21
"""Pixels in the box about one dark spot."""


def spots(cells: Mask, overview: Overview) -> list[tuple[Region, Region]]:
    """The box about each group of these cells, in cells and in pixels."""
    from scipy import ndimage

    labels, _ = ndimage.label(cells, np.ones((3,) * cells.ndim))
    sizes = list(zip(overview.cell, cells.shape, overview.shape, strict=True))
    return [
        (
            box,
            tuple(
                slice(s.start * side, n if s.stop == count else s.stop * side)
                for s, (side, count, n) in zip(box, sizes, strict=True)
            ),
        )
        for box in ndimage.find_objects(labels)
    ]


def without_dark_defects(overview: Overview, observation: Observation, law: NoiseLaw, dark: Mask) -> Overview:
    """The overview without the cells that are `dark` by a defect, and with the blots among its bad pixels."""
    means, psf = overview.means.copy(), observation.psf.mean
    blots: list[tuple[Region, Mask]] = []
    groups = spots(dark, overview)
    groups.sort(key=lambda group: np.nanmin(overview.lows[group[0]]))
    features = 0
    for cells, spot in groups[:_PITS]:
        region = widened(spot, 8, overview.shape)
        if math.prod(extent(region)) > _LARGEST:
            continue
        patch = overview.bad_pixels.read(observation, region)
        inside = within(spot, region)
        level = float(np.nanquantile(patch.data, 0.75))
        sigma = math.sqrt(law.variance(level, np.nanmedian(overview.variances[cells])))
        found = find_outliers(patch, law, psf) | _lone(patch.data, sigma, psf)
        rest = np.where(found, np.nan, patch.data)
        blot = _blot(patch.data, inside, sigma, psf) if len(blots) < _MOST_BLOTS else None
        if blot is not None and np.count_nonzero(blot & ~found):
            blots.append((region, blot))
        elif not found[inside].any() or np.nanmin(rest[inside], initial=np.inf) <= np.nanmin(
            overview.lows[cells]
        ):
            features += 1
            if features > 8:  # The scene itself is full of dark features.
                break
            continue
        means[cells][dark[cells]] = np.nan
    if np.isnan(means).all():
        return overview
    return replace(overview, means=means, bad_pixels=replace(overview.bad_pixels, blots=tuple(blots)))


def _lone(data: Array, sigma: float, psf: Array) -> Mask:
    """Low pixels whose neighbours are not low. Though too weak for outliers, they are not the scene."""
    from scipy import ndimage

    depth = np.nan_to_num(np.nanmedian(data) - data)
    around = ndimage.median_filter(depth, 3, axes=(-2, -1))
    return np.asarray((depth > 3 * sigma) & (around < 0.3 * core_shoulder(psf, -1) ** 2 * depth))


def _blot(data: Array, inside: Region, sigma: float, psf: Array) -> Mask | None:
    """The pixels of a dark patch, if it drops to its floor faster than the blur allows."""
    from scipy import ndimage

    around = data.copy()
    around[inside] = np.nan
    if np.isnan(around).all():
        return None
    level, sigma = float(np.nanmedian(around)), max(sigma, float(deviation(around.ravel())))
    lowered = level - data[inside][data[inside] < level - 3 * sigma]
    if lowered.size < 4 or (depth := float(np.median(lowered))) < 4.5 * sigma:
        return None
    blot = data < level - depth / 2
    labels, _ = ndimage.label(blot)
    blot &= np.bincount(labels.ravel())[labels] >= 4
    for axis in (-2, -1):
        edge = np.diff(blot, axis=axis)
        jumps = np.abs(np.diff(data, axis=axis))[edge]
        jumps = jumps[~np.isnan(jumps)]
        if not jumps.size:
            continue
        full = level - float(np.quantile(data[blot], 0.25))
        if np.median(jumps) < max(0.75, min(2 * edge_share(psf, axis), 1.5)) * full:
            return None
    return np.asarray(ndimage.binary_fill_holes(blot)) if blot.any() else None
