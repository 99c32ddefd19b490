"""A frame as the search for its place sees it: one plane, with its noise and its PSF."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from deconv.arrays import Array, Mask, Shape
from deconv.psf.detail import centred, core_width
from deconv.restore.frames.weighted import WeightedFrame

_WIDEST = 40
"""Pixels from the PSF's origin past which its wings are left out."""


@dataclass(frozen=True)
class Picture:
    """Pixels that are not good hold what their neighbours suggest."""

    signal: Array
    variance: Array
    """As if neighbours shared none of their noise."""
    good: Mask
    psf: Array
    corner: Shape

    @classmethod
    def of(cls, frame: WeightedFrame) -> "Picture":
        """A volume is averaged along its depth."""
        planes = (-1, *frame.signal.shape[-2:])
        count = frame.good.reshape(planes).sum(axis=0)
        good, count = count > 0.8 * count.max(), np.maximum(count, 1).astype(np.float32)
        signal = frame.signal.reshape(planes).sum(axis=0, dtype=np.float32) / count
        variance = np.where(frame.good, frame.variance_at(frame.signal), 0).reshape(planes).sum(axis=0)
        variance = (variance * frame.redundancy / count**2).astype(np.float32)
        if good.any() and not good.all():
            cover = scipy.ndimage.gaussian_filter(good.astype(np.float32), 1)
            signal = np.where(good, signal, scipy.ndimage.gaussian_filter(signal * good, 1) / (cover + 1e-4))
            variance = np.where(good, variance, np.median(variance[good]))
        psf = frame.psf.mean.reshape(-1, *frame.psf.shape[-2:]).sum(axis=0)
        return cls(signal, variance, good, centred(psf, min(max(psf.shape) // 2, _WIDEST)), frame.corner[-2:])

    @cached_property
    def width(self) -> float:
        return core_width(self.psf)


def features(picture: Picture, width: float) -> Array:
    """The detail of about this width, over its noise. It is compressed, so that many sources have a say."""
    good = picture.good.astype(np.float32)
    near, far = (
        scipy.ndimage.gaussian_filter(picture.signal * good, sigma)
        / (scipy.ndimage.gaussian_filter(good, sigma) + 1e-6)
        for sigma in (width / 2, 1.5 * width)
    )
    level = float(np.median(picture.variance[picture.good])) if picture.good.any() else 0.0
    # The two Gaussians' difference passes 0.71 of the noise power that the narrower one does.
    noise = np.sqrt(0.71 * level / (np.pi * width**2)) or 1.0
    return np.asarray(3 * np.arcsinh((near - far) * good / (3 * noise)), np.float32)
