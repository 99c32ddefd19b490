"""What the residuals say of a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from deconv.arrays import Array, Mask, Region, Shape
from deconv.psf.detail import core_width
from deconv.restore.frames.weighted import WeightedFrame

_HARM = 0.12
"""The share of a source's light that the model may miss without a warning."""
_CLEAR = 8.0
"""The mean square of the residuals, in sigmas, from which a block misses the model."""
_NAMED = 3
"""Places in a warning."""

Spot = tuple[float, Shape]
"""How much, and at which pixel of the whole frame."""


@dataclass(frozen=True)
class Tally:
    """The counts by which one frame's fit is judged. Those of regions add up."""

    number: int
    pixels: int
    outliers: int
    clipped: int
    square: float
    """The sum of the squared residuals, in sigmas, with none counted as more than 3."""
    misses: list[Spot]
    clipped_at: list[Spot]
    contrast: float
    light: Array = field(default_factory=lambda: np.zeros(2))
    """Above the background: in the good pixels, and in the result there."""

    def with_light(self, frame: WeightedFrame, scene: Array, own: Region) -> "Tally":
        lit = frame.good if frame.clipped is None else frame.good | frame.clipped
        sums = [np.sum(values[own], dtype=np.float64, where=lit[own]) for values in (frame.signal, scene)]
        return replace(self, light=np.array(sums))

    def __add__(self, other: "Tally") -> "Tally":
        names = ("pixels", "outliers", "clipped", "square", "misses", "clipped_at", "light")
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        return replace(self, contrast=max(self.contrast, other.contrast), **sums)


def pedestal(frame: WeightedFrame, prediction: Array) -> float:
    """The weighted mean of the data less the model.

    A lower bound keeps the positive half of the sky's noise and drops the rest. Adding this to the
    background takes that flux out again.
    """
    weight = frame.good / np.asarray(frame.variance_at(prediction), prediction.dtype)
    total = weight.sum(dtype=np.float64)
    weight *= frame.signal - prediction
    return float(weight.sum(dtype=np.float64) / total) if total else 0.0


def in_sigmas(frame: WeightedFrame, prediction: Array) -> Array:
    """(data - model) / sigma; NaN where the weight is zero."""
    residual = frame.signal - prediction
    residual /= np.sqrt(frame.variance_at(prediction))
    residual[~frame.good] = np.nan
    return np.asarray(residual, frame.signal.dtype)


def take_tally(frame: WeightedFrame, model: Array, own: Region) -> Tally:
    """Over a part of the region; over all of a frame that has other pixels."""
    own = own if frame.matrix is None else tuple(slice(0, n) for n in frame.signal.shape)
    corner = tuple(c + s.start for c, s in zip(frame.corner, own, strict=True))
    good, signal, model = frame.good[own], frame.signal[own], model[own]
    variance = np.broadcast_to(frame.variance_at(frame.signal), frame.signal.shape)[own]
    left = np.square((signal - model) * good)
    sigmas = left / variance
    clipped = np.zeros(0, bool) if frame.clipped is None else frame.clipped[own]
    return Tally(
        frame.number,
        int(np.count_nonzero(good)),
        round(frame.outliers * good.size / frame.good.size),
        int(np.count_nonzero(clipped)),
        float(np.minimum(sigmas, 9).sum(dtype=np.float64)),
        _misses(frame, sigmas, left, signal, corner),
        _patches(clipped, corner),
        float((signal / np.sqrt(variance)).max()),
    )


def _misses(frame: WeightedFrame, sigmas: Array, left: Array, signal: Array, corner: Shape) -> list[Spot]:
    """The places where residuals stand clear of the noise, and are a large share of the light round them."""
    if not (wild := sigmas > 25).any():
        return []
    psf = frame.psf.mean
    half, spots = math.ceil(core_width(psf[len(psf) // 2] if psf.ndim == 3 else psf)), []
    places, steps = np.argwhere(wild), np.arange(6 * half + 1)
    boxes = (np.abs(steps[:, None] - steps) <= half).astype(float)
    taken = np.zeros(signal.shape, bool)
    for place in places[np.argsort(-left[wild], kind="stable")[:3000]].tolist():
        if taken[tuple(place)]:
            continue
        near, far = (tuple(slice(max(i - r, 0), i + r + 1) for i in place) for r in (half, 3 * half))
        taken[far] = True
        # On the flank of a source, the light to compare with is at its peak.
        around = np.square(signal[far], dtype=np.float64)
        for _ in range(around.ndim):
            around = around.transpose(*range(1, around.ndim), 0) @ boxes[: len(around), : len(around)]
        share = math.sqrt(left[near].sum(dtype=np.float64) / (around.max() or 1))
        if share > _HARM and sigmas[near].mean() > _CLEAR:
            spots.append((share, tuple(c + i for c, i in zip(corner, place, strict=True))))
    return spots


def _patches(clipped: Mask, corner: Shape) -> list[Spot]:
    if not clipped.any():
        return []
    boxes = scipy.ndimage.find_objects(scipy.ndimage.label(clipped, np.ones((3,) * clipped.ndim))[0])
    return [
        (
            float(clipped[box].sum()),
            tuple(c + (s.start + s.stop - 1) // 2 for c, s in zip(corner, box, strict=True)),
        )
        for box in boxes
    ]


def diagnose(tally: Tally, noiseless: bool, refined: bool, whole: bool) -> list[str]:
    """Warnings in plain words. `refined` says that the PSF was tried on the stars, `whole` that no light can
    have gone to another tile.
    """
    warnings, (seen, kept) = [], tally.light
    if whole and seen > 20 * math.sqrt(tally.pixels) and kept < 0.9 * seen:
        warnings.append(
            f"the result holds {kept / seen:.0%} of the light above the background; the rest was put "
            "down to sources outside the frame or the bounds. "
            "If there are none, check the PSF or set boundary: periodic"
        )
    if tally.clipped:
        warnings.append(
            f"{tally.clipped} saturated pixels, at {_places(tally.clipped_at)}, give only a lower bound; "
            "the flux there comes from the wings and may be off by 10% or more, "
            "so measure it on a shorter exposure"
        )
    if tally.outliers > 0.01 * max(tally.pixels, 1):
        warnings.append(
            f"{tally.outliers} pixels were too sharp for the PSF and were left out as outliers; "
            "if they are stars, the PSF is too wide (see noise.outliers)"
        )
    if noiseless:
        return warnings
    if tally.misses:
        cure = (
            "If it is saturated, give noise.saturation; else mask it"
            if refined
            else "Try psf.refine: true, or --psf stars"
        )
        warnings.append(
            f"the model misses up to {min(max(tally.misses)[0], 1):.0%} of the light at "
            f"{_places(tally.misses)}, and fluxes there may be off by as much: "
            f"the PSF may be wrong for that source. {cure}"
        )
    if (chi2 := tally.square / max(tally.pixels, 1)) > 2:
        warnings.append(
            f"the fit is poor (reduced chi-square {chi2:.3g} or more): "
            "check the PSF, the background and the noise"
        )
    return warnings


def _places(spots: Sequence[Spot]) -> str:
    """The worst, as x and y from 0."""
    named = ", ".join(
        " ".join(map("{}={}".format, "xyz", place[::-1])) for _, place in sorted(spots)[::-1][:_NAMED]
    )
    return named + (f" and {len(spots) - _NAMED} more places" if len(spots) > _NAMED else "")
