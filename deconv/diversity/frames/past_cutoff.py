"""What a frame shows beyond the diffraction limit, where no scene can reach: defects, and the noise alone."""

import numpy as np
import scipy.fft
from scipy import ndimage

from deconv.arrays import Array, Mask, Shape
from deconv.diversity.filters import frequencies, mended
from deconv.filters import MEDIAN_SQUARE
from deconv.restore.frames.weighted import WeightedFrame

_LEAST_SHARE = 0.02
_SIGMAS = 7.0
_PASSES = 6
_COLOURED = 1.5
_MOST = 30.0


def has_room(sampling: float) -> bool:
    """Whether enough frequencies lie beyond the limit to tell anything by them."""
    return bool(np.mean(frequencies((64, 64)) * sampling > 1.05) > _LEAST_SHARE)


def find_spikes(frame: WeightedFrame, sampling: float) -> Mask:
    """Hot pixels and cosmic rays. A speckle may be as narrow, but it has no power beyond the limit."""
    gains = np.clip((_cosine_frequencies(frame.signal.shape) * sampling - 1) / 0.1, 0, 1)
    image, clear = mended(frame.signal, frame.good, sampling), _clear(frame.good, 2)
    variance = frame.variance_at(ndimage.uniform_filter(image, 3)) * np.mean(gains**2)
    found = np.zeros(image.shape, bool)
    for _ in range(_PASSES):
        response = _filtered(image, gains)
        size = np.abs(response)
        # A spike rings, so each pass takes away only the strongest in every neighbourhood.
        spikes = clear & (size**2 > _SIGMAS**2 * variance) & (size == ndimage.maximum_filter(size, 25))
        if not spikes.any():
            break
        found |= spikes
        image = image - spikes * response / gains.mean()
    return found


def hidden_noise(frame: WeightedFrame, variance: Array | float, sampling: float) -> float:
    """How many times `variance` the noise is at the frequencies that carry the scene.

    Resampling, as in aligning one channel to another, damps the noise between neighbouring pixels, where it
    is measured. Its power then rises towards the limit, and is taken to go on rising, somewhat faster than a
    Gaussian would, as it does for bilinear interpolation.
    """
    frequency, clear = _cosine_frequencies(frame.signal.shape), _clear(frame.good, 4)
    beyond = frequency * sampling > 1.02
    if beyond.sum() < 800 or clear.mean() < 0.2:
        return 1.0
    image = mended(frame.signal, frame.good, sampling)
    near, far = np.quantile(frequency[beyond], [0.25, 0.75])

    def power(band: Mask) -> float:
        # Gaps leak into the band and raise the mean; the noise of bright stars rings and raises the median.
        squares, expected = _filtered(image, band) ** 2, np.broadcast_to(variance, image.shape) * band.mean()
        return float(
            min(np.median((squares / expected)[clear]) / MEDIAN_SQUARE, squares.sum() / expected.sum())
        )

    inner, outer = power(beyond & (frequency <= near)), power(frequency >= far)
    # A resampled frame is quieter than its law at the highest frequencies. One that is louder has a leak.
    if inner <= _COLOURED * max(outer, 1) or outer > _COLOURED:
        return 1.0
    return float(min(inner ** (0.5 / (0.5 - min(1.2 * near**2, 0.34))), max(_MOST, inner)))


def lost_noise(shape: Shape, excess: float, seed: int) -> Array:
    """Noise that fills in what resampling damped, in units of the measured noise.

    Damped noise can be predicted from a pixel's neighbours, so cross-validation would take it for the scene.
    Filled in, it is white again, and the low frequencies that carry the scene get next to none.
    """
    missing = excess - excess ** (1 - 2 * frequencies(shape) ** 2)
    white = scipy.fft.rfft2(np.random.default_rng(seed).standard_normal(shape))
    return np.asarray(scipy.fft.irfft2(white * np.sqrt(np.maximum(missing, 0)), shape))


def _cosine_frequencies(shape: Shape) -> Array:
    return np.asarray(np.hypot(np.arange(shape[0])[:, None] / shape[0], np.arange(shape[1]) / shape[1]) / 2)


def _filtered(image: Array, gains: Array) -> Array:
    """By the cosine transform, to which the edges of a frame are no steps."""
    return np.asarray(scipy.fft.idctn(scipy.fft.dctn(image.astype(np.float64)) * gains))


def _clear(good: Mask, reach: int) -> Mask:
    """The pixels with no gap or edge nearby."""
    return np.asarray(ndimage.minimum_filter(good, 2 * reach + 1, mode="constant", cval=False))
