"""Where each image lies, and how bright it is, beside the others."""

from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy import ndimage, signal

from deconv.arrays import Array, Mask, Region, Shape, Sliceable, extent
from deconv.diversity.filters import mended, smooth
from deconv.errors import InputError

Read = Callable[[int, int], tuple[Array, Mask]]
"""Gives frame t of channel k, and its good pixels."""

_COARSE = 2.0
"""The Gaussian width, in lambda/D, at which speckles are gone and frames look alike."""
_ALIGNED_ON = 1024
"""The largest side of the region on which shifts are measured."""
_ALIKE = 0.7
"""The correlation from which a patch's own shift is believed."""


class Matcher:
    """Finds whole-pixel shifts from one image, by cross-correlation."""

    def __init__(self, image: Array, good: Mask, sampling: float) -> None:
        self._region = tuple(
            slice(max(0, (n - _ALIGNED_ON) // 2), (n + _ALIGNED_ON) // 2) for n in image.shape
        )
        self._shape, self._width = np.array(image[self._region].shape), _COARSE * sampling
        self._window = np.outer(*(signal.windows.tukey(n, 0.2) for n in self._shape))
        self._padded = [scipy.fft.next_fast_len(int(n + n // 3), real=True) for n in self._shape]
        self._reference = self._spectrum(image, good).conj()

    def __call__(self, image: Array, good: Mask) -> tuple[Array, float]:
        """The shift, and the correlation there."""
        reach = self._shape // 3
        match = scipy.fft.irfft2(self._spectrum(image, good) * self._reference, self._padded)
        near = np.roll(match, reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
        return np.unravel_index(near.argmax(), near.shape) - reach, float(near.max())

    def _spectrum(self, image: Array, good: Mask) -> Array:
        image, good = image[self._region], good[self._region]
        detail = (smooth(image, good, self._width) - smooth(image, good, 4 * self._width)) * self._window
        return np.asarray(scipy.fft.rfft2(detail / (np.linalg.norm(detail) or 1.0), self._padded))


def align(read: Read, count: Shape, sampling: float) -> Array:
    """The (T, K, 2) shift of each image from the mean place of the first channel."""
    match = Matcher(*read(0, 0), sampling)
    shifts = np.reshape([match(*read(t, k))[0] for t, k in np.ndindex(count)], (*count, 2))
    # Channels rarely move apart, and coma alone moves a correlation's peak by a pixel.
    apart = shifts - shifts[:, :1]
    usual = np.fix(np.median(apart, axis=0)).astype(int)
    shifts = shifts[:, :1] + np.where(np.abs(apart - usual) <= sampling / 2 + 0.1, usual, apart)
    return np.asarray(shifts - np.round(shifts[:, 0].mean(axis=0)).astype(int))


def warps(images: Array, good: Mask, sampling: float) -> Array:
    """The (T, 2) shifts that are left in a patch of aligned frames; none if it shows too little to tell."""
    match = Matcher(images[0], good[0], sampling)
    shifts, likeness = map(np.array, zip(*map(match, images, good), strict=True))
    if not (sure := likeness > _ALIKE).any():
        return np.zeros_like(shifts)
    return np.asarray((shifts - np.round(shifts[sure].mean(axis=0)).astype(int)) * sure[:, None])


def fine_shift(image: Array, reference: Array, sampling: float) -> Array:
    """How far an image lies from a like one, to a small part of a pixel."""
    good = np.isfinite(image) & np.isfinite(reference)
    window = np.outer(*map(np.hanning, image.shape))
    first, second = (
        scipy.fft.fft2((np.where(good, a, 0) - a.mean(where=good)) * good * window)
        for a in (image, reference)
    )
    waves = 2 * np.pi * np.reshape(np.meshgrid(*map(scipy.fft.fftfreq, image.shape), indexing="ij"), (2, -1))
    squares = (waves**2).sum(axis=0)
    cross = (first * second.conj()).ravel() * squares * np.exp(-squares * sampling**2)
    peak = np.unravel_index(scipy.fft.ifft2(cross.reshape(image.shape)).real.argmax(), image.shape)
    half = np.array(image.shape) // 2
    shift = (peak + half) % image.shape - half
    for _ in range(4):
        turned = cross * np.exp(1j * shift @ waves)
        shift = shift - np.linalg.lstsq((waves * turned.real) @ waves.T, waves @ turned.imag)[0].clip(
            -0.5, 0.5
        )
    return np.asarray(shift)


def brightnesses(read: Read, count: Shape, sampling: float) -> tuple[Array, Array]:
    """Each image's contrast at scales that blur leaves alone, and its mean, over the first channel's."""
    # Each image keeps its own small gaps, but all lose what any has lost to a shift or a wide gap.
    common = np.ones_like(read(0, 0)[1])
    for t, k in np.ndindex(count):
        common &= ndimage.uniform_filter(read(t, k)[1].astype(np.float32), 9) > 0.3
    if not common.any():
        raise InputError("the frames have no part of the field in common; check that they show one scene")
    width = min(8 * _COARSE * sampling, min(common.shape) / 8)
    contrasts, means = np.zeros((2, *count))
    for t, k in np.ndindex(count):
        image = mended(*read(t, k), sampling)
        contrasts[t, k], means[t, k] = (
            smooth(image, common, width)[common].std(),
            image[common].mean(dtype=float),
        )
        if not contrasts[t, k] > 1e-6 * abs(means[t, k]):
            raise InputError(
                f"frame {t} of channel {k} is blank, so it says nothing of the blur; leave it out"
            )
    return contrasts / contrasts[:, 0].mean(), means / (means[:, 0].mean() or 1.0)


def cut(plane: Sliceable, region: Region, shift: Array, fill: float | None) -> Array:
    """A region of a plane, moved by whole pixels. Beyond the plane it has `fill`, or the nearest value."""
    starts = np.array([s.start for s in region]) + shift
    size, shape = np.array(extent(region)), np.array(plane.shape)
    low, high = np.clip(starts, 0, shape - 1), np.clip(starts + size, 1, shape)
    values = np.asarray(plane[tuple(map(slice, low.tolist(), high.tolist()))])
    for axis, (start, n) in enumerate(zip(starts - low, size, strict=True)):
        places = np.arange(start, start + n)
        if (beyond := (places < 0) | (places >= values.shape[axis])).any():
            values = values.take(places, axis, mode="clip")
            if fill is not None:
                values = np.where(np.expand_dims(beyond, 1 - axis), fill, values)
    return values
