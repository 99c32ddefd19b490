"""A frame as the search for its place sees it: one plane, with its noise and its PSF."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from deconv.arrays import Array, Mask, Region, Shape
from deconv.errors import InputError
from deconv.psf.detail import centred, core_width
from deconv.restore.frames.alignment import Alignment
from deconv.restore.frames.weighted import WeightedFrame

_WIDEST = 40
"""Pixels from the PSF's origin past which its wings are left out."""
_ANTI_ALIAS = 0.6
"""The sigma, in coarse pixels, under which a point's sum varies with its place by only 0.3%."""


@dataclass(frozen=True)
class Picture:
    """Values are in multiples of its own noise, so that nothing depends on the frame's units."""

    signal: Array
    """A clipped pixel holds its lower bound, and others that are not good what their neighbours suggest."""
    variance: Array
    """As if neighbours shared none of their noise."""
    good: Mask
    shown: Mask
    """The good pixels and the clipped ones."""
    psf: Array
    corner: Shape
    unit: float
    """Its noise, in the units of the frame that it was made from."""
    pitch: int = 1
    """It has every so many of the frame's pixels."""

    @classmethod
    def of(cls, frame: WeightedFrame, zoom: float = 1.0) -> "Picture":
        """A volume is averaged along its depth. The other picture's pixels are `zoom` times as wide."""
        planes, (values, is_known) = (-1, *frame.signal.shape[-2:]), frame.with_bounds()
        measured, count = (mask.reshape(planes).sum(axis=0) for mask in (frame.good, is_known))
        good, shown = measured > 0.8 * count.max(), count > 0.8 * count.max()
        count = np.maximum(count, 1).astype(np.float32)
        variance = np.where(is_known, frame.variance_at(values.astype(np.float64)), 0).astype(np.float64)
        variance = variance.reshape(planes).sum(axis=0) * frame.redundancy / count**2
        level = float(np.median(variance[good])) if good.any() else 1.0
        # Among the denormal numbers, a thousand steps still give the noise well enough.
        if not 1e3 * float(np.finfo(values.dtype).smallest_subnormal) < level < math.inf:
            raise InputError(
                "its units are too far from those of the first for float32; set precision: float64"
            )
        signal = (values.reshape(planes).sum(axis=0) / count / math.sqrt(level)).astype(np.float32)
        if shown.any() and not shown.all():
            cover = scipy.ndimage.gaussian_filter(shown.astype(np.float32), 1)
            filled = scipy.ndimage.gaussian_filter(signal * shown, 1) / (cover + 1e-4)
            signal = np.where(shown, signal, filled)
        variance = np.where(shown, variance / level, 1).astype(np.float32)
        psf = frame.psf.mean.reshape(-1, *frame.psf.shape[-2:]).sum(axis=0)
        psf = centred(psf, min(max(psf.shape) // 2, round(_WIDEST * max(zoom, 1))))
        picture = cls(signal, variance, good, shown, psf, frame.corner[-2:], math.sqrt(level))
        return picture._coarser(zoom) if zoom > 1.1 else picture

    @cached_property
    def width(self) -> float:
        return core_width(self.psf)

    def seen_from(self, region: Region, found: Alignment) -> Array:
        """(2, 3): from a region of the first frame to this picture."""
        return found.linear(region, self.corner) / self.pitch

    def pixels_of(self, places: Array, found: Alignment) -> Array:
        """The same with any distortion, for (n, 2) places of the whole first frame."""
        return np.asarray((found.at(places) - self.corner[-2:]) / self.pitch)

    def _coarser(self, zoom: float) -> "Picture":
        """Without the detail that pixels so much wider would alias, and on fewer pixels."""
        sigma, pitch = _ANTI_ALIAS * math.sqrt(zoom**2 - 1), int(zoom)

        def smoothed(values: Array, mode: str = "nearest") -> Array:
            rows = scipy.ndimage.gaussian_filter1d(values.astype(np.float32), sigma, 0, mode=mode)[::pitch]
            return np.array(scipy.ndimage.gaussian_filter1d(rows, sigma, 1, mode=mode)[:, ::pitch])

        radius = pitch * math.ceil((len(self.psf) // 2 + 3 * sigma) / pitch)
        shown = smoothed(self.shown) > 0.5
        # A few clipped pixels may hide most of a star.
        good = shown & (smoothed(self.shown & ~self.good) < 1e-3)
        return replace(
            self,
            signal=smoothed(self.signal),
            variance=smoothed(self.variance) / pitch**2,
            good=good,
            shown=shown,
            psf=smoothed(centred(self.psf, radius), "constant") * pitch**2,
            pitch=pitch,
        )


def features(picture: Picture, width: float) -> Array:
    """The detail of about this width, over its noise. It is compressed, so that many sources have a say."""
    shown = picture.shown.astype(np.float32)
    near, far = (
        scipy.ndimage.gaussian_filter(picture.signal * shown, sigma)
        / (scipy.ndimage.gaussian_filter(shown, sigma) + 1e-6)
        for sigma in (width / 2, 1.5 * width)
    )
    # The two Gaussians' difference passes 0.71 of the noise power that the narrower one does.
    noise = math.sqrt(0.71 / math.pi) / (width * picture.pitch)
    return np.asarray(3 * np.arcsinh((near - far) * shown / (3 * noise)), np.float32)
