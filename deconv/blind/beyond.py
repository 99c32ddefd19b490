"""What a frame shows beyond the diffraction limit, where no scene can reach: defects, and the noise alone."""

import numpy as np
import scipy.fft
from scipy import ndimage, signal

from deconv.arrays import Array, Mask
from deconv.blind.filters import frequencies, mended
from deconv.restore.frame import Frame

_LEAST_SHARE = 0.02
"""With fewer of its frequencies beyond the limit, a frame is too coarsely sampled to tell anything by them."""
_COLOURED = 1.5
_MOST = 30.0


def too_sharp(frame: Frame, suspects: Mask, sampling: float) -> Mask:
    """The suspects that have power beyond the limit, as a speckle never does."""
    shape = frame.signal.shape
    beyond = np.clip((frequencies(shape) * sampling - 1) / 0.1, 0, 1)
    if not suspects.any() or beyond.mean() < _LEAST_SHARE:
        return suspects
    image = mended(frame.signal, frame.good, sampling)
    response = scipy.fft.irfft2(scipy.fft.rfft2(image) * beyond, shape)
    variance = frame.variance_at(ndimage.uniform_filter(image, 3)) * np.mean(beyond**2)
    return np.asarray(suspects & (response**2 > 25 * variance))


def hidden_noise(frame: Frame, variance: Array | float, sampling: float) -> float:
    """How many times `variance` the noise is at the frequencies that carry the scene.

    Resampling, as in aligning one channel to another, damps the noise between neighbouring pixels, where it
    is measured. Its power then rises towards the limit, and is taken to go on rising as a Gaussian does.
    """
    shape = frame.signal.shape
    frequency = frequencies(shape)
    beyond = frequency * sampling > 1.02
    if beyond.mean() < _LEAST_SHARE or beyond.sum() < 400:
        return 1.0
    window = np.outer(*(signal.windows.hann(n) for n in shape))
    image = mended(frame.signal, frame.good, sampling)
    power = np.abs(scipy.fft.rfft2((image - image.mean()) * window)) ** 2 / np.sum(variance * window**2)
    near, far = np.quantile(frequency[beyond], [0.25, 0.75])
    inner, outer = power[beyond & (frequency <= near)].mean(), power[frequency >= far].mean()
    if inner <= _COLOURED * max(outer, 1):
        return 1.0
    return float(min(inner ** (0.5 / (0.5 - min(near**2, 0.3))), max(_MOST, inner)))
