"""What the residuals say of a fit."""

import math
from collections.abc import Sequence

import numpy as np

from deconv.arrays import Array
from deconv.restore.frame import Frame


def pedestal(frames: Sequence[Frame], predictions: Sequence[Array]) -> float:
    """The weighted mean of the data less the model.

    A lower bound keeps the positive half of the sky's noise and drops the rest. Adding this to the
    background takes that flux out again.
    """
    frame, prediction = frames[0], predictions[0]
    weight = frame.good / np.asarray(frame.variance_at(prediction), prediction.dtype)
    total = weight.sum(dtype=np.float64)
    weight *= frame.signal - prediction
    return float(weight.sum(dtype=np.float64) / total) if total else 0.0


def in_sigmas(frame: Frame, prediction: Array) -> Array:
    """(data - model) / sigma; NaN where the weight is zero."""
    residual = frame.signal - prediction
    residual /= np.sqrt(frame.variance_at(prediction))
    residual[~frame.good] = np.nan
    return np.asarray(residual)


def lost_light(frame: Frame, scene: Array) -> list[str]:
    """A warning if much of the light was put down to sources outside the frame."""
    seen, kept = (
        float(np.sum(values, dtype=np.float64, where=frame.good)) for values in (frame.signal, scene)
    )
    if seen <= 20 * math.sqrt(frame.signal.size) or kept >= 0.9 * seen:
        return []
    return [
        f"the result holds {kept / seen:.0%} of the light above the background; the rest was put down to "
        "sources outside the frame or the bounds. If there are none, check the PSF or set boundary: periodic"
    ]


def diagnose(residual: Array, frame: Frame, noiseless: bool) -> list[str]:
    """Warnings in plain words."""
    warnings = []
    pixels = max(int(np.count_nonzero(frame.good)), 1)
    if frame.saturated:
        warnings.append(
            f"{frame.saturated} saturated pixels were left out; those sources are fitted by their wings"
        )
    if frame.outliers > 0.01 * pixels:
        warnings.append(
            f"{frame.outliers} pixels were too sharp for the PSF and were left out as outliers; "
            "if they are stars, the PSF is too wide (see noise.outliers)"
        )
    if noiseless:
        return warnings
    square = np.nan_to_num(residual) ** 2
    chi2 = float(square.sum(dtype=np.float64)) / pixels
    wild = square > 25
    on_sources = np.count_nonzero(frame.signal[wild] > 10)
    if on_sources >= 10 and on_sources > 1e-3 * np.count_nonzero(frame.signal > 10):
        warnings.append(
            f"{on_sources} pixels on bright sources miss the model by more than 5 sigma: "
            "the PSF may be wrong or too wide, so check it before measuring those sources"
        )
    elif chi2 > 2:
        warnings.append(
            f"the fit is poor (reduced chi-square {chi2:.3g}): check the PSF, the background and the noise"
        )
    return warnings
