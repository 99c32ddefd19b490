"""A region of an observation, read into memory."""

from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Mask, Region, whole
from deconv.restore.types import Observation


@dataclass(frozen=True)
class Patch:
    """`data` is NaN wherever the input, its mask or its variance map gives a pixel no weight."""

    data: Array
    variance: Array | None
    finite: Mask
    """Where the input itself has a value."""
    region: Region
    unlit: Mask | None = None
    """Overscan and filled areas, which go to the output as they came."""
    masked: int = 0
    """How many pixels that the input calls good were left out."""


def read_patch(observation: Observation, region: Region | None = None) -> Patch:
    """Read a region, or the whole frame."""
    region = region or whole(observation.data.shape)
    raw = np.asarray(observation.data[region])
    data = np.array(raw, np.result_type(raw.dtype.newbyteorder("="), np.float32), order="C")
    finite = np.isfinite(data)
    good = finite.copy()
    if observation.bad is not None:
        good &= ~np.asarray(observation.bad[region], bool)
    variance = None
    if observation.variance is not None:
        variance = np.array(observation.variance[region], np.float64)
        known = np.isfinite(variance) & (variance > 0)
        variance[~known] = np.nan
        good &= known
    if not good.all():
        data[~good] = np.nan
    return Patch(data, variance, finite, region)
