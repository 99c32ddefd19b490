"""The frames made comparable: one noise unit, one flux, and aligned to the nearest pixel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy import ndimage, signal

from deconv.arrays import Array, whole
from deconv.diversity.filters import mended, smooth
from deconv.diversity.frames.past_cutoff import find_spikes, has_room, hidden_noise, lost_noise
from deconv.diversity.instrument import Instrument
from deconv.errors import InputError
from deconv.optics.diffraction import optical_kernel
from deconv.restore.frame import Reading, prepare_frame, sky_over
from deconv.restore.survey.findings import survey
from deconv.restore.types import Choice, Observation
from deconv.settings.files import with_value
from deconv.settings.optics import Optics
from deconv.settings.schema import Settings

_COARSE = 2.0
"""The Gaussian width, in lambda/D, at which speckles are gone and frames look alike."""
_AGREE = 0.12
_ALIGNED_ON = 1024
"""The largest side of the region on which shifts are measured."""


@dataclass(frozen=True)
class Stack:
    """T frames in K channels. An image is `signal` x `unit` x its flux + its sky, moved by its shift."""

    signal: Array
    """(T, K, y, x); 0 where the weight is."""
    weight: Array
    """The inverse variance of `signal`."""
    unit: float
    fluxes: Array
    """(T, K), a first estimate."""
    fluxes_known: bool
    """They are exact, being the mean levels of a scene that fills the field."""
    shifts: Array
    """(T, K, 2), in whole pixels."""
    originals: list[list[Observation]]
    """The frames where they were, each with the sky that was taken off and the pixels that were left out."""
    dark: bool
    """Much of the scene is empty sky, so that non-negativity constrains it."""
    choices: dict[str, Choice]
    warnings: list[str]


def build_stack(
    observations: Sequence[Sequence[Observation]], settings: Settings, instrument: Instrument
) -> Stack:
    """Measure the noise, sky, flux and shift of each of observations[t][k]."""
    count = (len(observations), len(observations[0]))
    shape, sampling = observations[0][0].data.shape, instrument.sampling
    # Noise and defects are told from the scene by how sharp it can be, which is as sharp as a perfect star.
    sharpest = optical_kernel(Optics(sampling=sampling), (33, 33))
    signals, weights = np.zeros((2, *count, *shape), settings.precision)
    levels, unit = np.zeros(count), 0.0
    originals = [list(frame) for frame in observations]
    choices: dict[str, Choice] = {}
    warnings: list[str] = []
    by_band = settings.noise.outliers and has_room(sampling)
    preparing = with_value(settings, ("noise", "outliers"), False) if by_band else settings
    for t, k in np.ndindex(count):
        observation = replace(observations[t][k], psf=sharpest)
        try:
            found = survey(observation, settings, alone=False)
        except InputError as error:
            raise InputError(f"frame {t} of channel {k}: {error}") from None
        unit = unit or max(found.sigma, 1e-4 * found.mean)
        frame = prepare_frame(
            observation, found, Reading(unit, settings.precision, preparing.noise.outliers), whole(shape)
        )
        if by_band:
            frame = frame.without(find_spikes(frame, sampling))
        signals[t, k] = frame.signal
        # Weights from each pixel's own value would favour the pixels that noise has lowered.
        variance = frame.variance_at(smooth(frame.signal, frame.good, sampling / 2))
        stated = settings.noise.sigma != "auto" or settings.noise.gain != "auto"
        excess = 1.0 if stated else hidden_noise(frame, variance, sampling)
        weights[t, k] = frame.good / np.maximum(excess * variance, (frame.slope / 2) ** 2)
        levels[t, k] = found.choices["background"].value
        sky = np.broadcast_to(sky_over(observation, found, whole(shape)), shape)
        originals[t][k] = replace(observation, bad=~frame.good, background=sky)
        if excess > 1:
            lost = unit * lost_noise(shape, excess, seed=t * count[1] + k) * np.sqrt(variance)
            originals[t][k] = replace(originals[t][k], data=observation.data[whole(shape)] + lost)
        if t == 0:
            law = found.choices["noise"]
            if excess > 1:
                law = replace(law, source=f"{law.source}; variance x {excess:.3g}, since it was resampled")
            choices["noise" if k == 0 else f"noise of channel {k}"] = law
            choices.setdefault("background", found.choices["background"])
            warnings += [f"channel {k}: {warning}" for warning in found.warnings]

    low, third, high = np.quantile(smooth(signals[0, 0], weights[0, 0] > 0, sampling), [0.02, 0.3, 0.999])
    dark = bool(third - low < 0.15 * (high - low))
    if not dark and settings.background == "auto":
        # How far the sharp scene goes below its blurred image is not known yet, so leave it room.
        lift = np.where(levels > 0, levels / unit, 2 * (high - low))
        signals += lift[..., None, None] * (weights > 0)
        for t, k in np.ndindex(count):
            originals[t][k] = above(originals[t][k], -float(lift[t, k]) * unit)
        level = float(levels[0, 0] - lift[0, 0] * unit)
        choices["background"] = Choice(level, "pixels, below a scene with no empty sky")

    shifts = _align(signals, weights, sampling)
    for t, k in np.ndindex(count):
        signals[t, k], weights[t, k] = (moved(a[t, k], -shifts[t, k]) for a in (signals, weights))
    contrasts, means = _brightnesses(signals, weights, sampling)
    # The means are far more precise, but only the contrasts can show that no image has an offset.
    known = not dark and bool(np.allclose(means, contrasts, rtol=_AGREE, atol=0))
    fluxes = means if known else contrasts
    signals /= fluxes[..., None, None]
    weights *= fluxes[..., None, None] ** 2
    return Stack(signals, weights, unit, fluxes, known, shifts, originals, dark, choices, warnings)


def above(observation: Observation, rise: float) -> Observation:
    """One of a stack's originals with its sky raised."""
    assert observation.background is not None
    return replace(observation, background=observation.background[whole(observation.data.shape)] + rise)


def moved(image: Array, shift: Array) -> Array:
    """An image moved by whole pixels, with zeros where it has none."""
    return np.asarray(ndimage.shift(image, shift, order=0)) if shift.any() else image


def _align(signals: Array, weights: Array, sampling: float) -> Array:
    """The shift of each image from the mean place of the first channel, by cross-correlation."""
    region = tuple(slice(max(0, (n - _ALIGNED_ON) // 2), (n + _ALIGNED_ON) // 2) for n in signals.shape[2:])
    shape = np.array(signals[0, 0][region].shape)
    window = np.outer(*(signal.windows.tukey(n, 0.2) for n in shape))
    padded = [scipy.fft.next_fast_len(int(n + n // 3), real=True) for n in shape]

    def spectrum(t: int, k: int) -> Array:
        image, good = signals[t, k][region], weights[t, k][region] > 0
        detail = smooth(image, good, _COARSE * sampling) - smooth(image, good, 4 * _COARSE * sampling)
        return np.asarray(scipy.fft.rfft2(detail * window, padded))

    reference, reach = spectrum(0, 0).conj(), shape // 3
    shifts = np.zeros((*signals.shape[:2], 2), int)
    for t, k in np.ndindex(signals.shape[:2]):
        match = np.roll(scipy.fft.irfft2(spectrum(t, k) * reference, padded), reach, (0, 1))
        near = match[: 2 * reach[0] + 1, : 2 * reach[1] + 1]
        shifts[t, k] = np.unravel_index(near.argmax(), near.shape) - reach
    # Channels rarely move apart, and coma alone moves a correlation's peak by a pixel.
    apart = shifts - shifts[:, :1]
    usual = np.fix(np.median(apart, axis=0)).astype(int)
    shifts = shifts[:, :1] + np.where(np.abs(apart - usual) <= sampling / 2 + 0.1, usual, apart)
    return np.asarray(shifts - np.round(shifts[:, 0].mean(axis=0)).astype(int))


def _brightnesses(signals: Array, weights: Array, sampling: float) -> tuple[Array, Array]:
    """Each image's contrast at scales that blur leaves alone, and its mean, over the first channel's."""
    width = min(8 * _COARSE * sampling, min(signals.shape[2:]) / 8)
    # Each image keeps its own small gaps, but all lose what any has lost to a shift or a wide gap.
    good = weights > 0
    common = np.all(
        [ndimage.uniform_filter(g.astype(float), 9) > 0.3 for g in good.reshape(-1, *good.shape[2:])], 0
    )
    if not common.any():
        raise InputError("the frames have no part of the field in common; check that they show one scene")
    contrasts, means = np.zeros((2, *signals.shape[:2]))
    for t, k in np.ndindex(means.shape):
        image = mended(signals[t, k], good[t, k], sampling)
        contrasts[t, k], means[t, k] = (
            smooth(image, common, width)[common].std(),
            image[common].mean(dtype=float),
        )
        if not contrasts[t, k] > 1e-6 * abs(means[t, k]):
            raise InputError(
                f"frame {t} of channel {k} is blank, so it says nothing of the blur; leave it out"
            )
    return contrasts / contrasts[:, 0].mean(), means / (means[:, 0].mean() or 1.0)
