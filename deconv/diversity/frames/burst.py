"""Every frame measured once and put by, so that any region of any of them can be taken up again."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deconv.arrays import Array, Mask, Region, Shape, extent, whole
from deconv.diversity.filters import mended, smooth
from deconv.diversity.frames.alignment import align, brightnesses, cut, warps
from deconv.diversity.frames.past_cutoff import find_spikes, has_room, hidden_noise, lost_noise
from deconv.diversity.frames.spool import Spool
from deconv.diversity.frames.stack import Stack
from deconv.errors import InputError
from deconv.optics.diffraction import optical_kernel
from deconv.restore.estimation.findings import estimate_frame
from deconv.restore.frames.weighted import Reading, prepare_frame, sky_over
from deconv.restore.types import Choice, Observation
from deconv.settings.optics import Optics
from deconv.settings.schema import Settings

_SIGNAL, _WEIGHT, _SKY = range(3)
_AGREE, _ALIKE = 0.12, 0.02
_EVEN = 12.0
"""The kurtosis of a scene's fine detail up to which a Gaussian describes it. That of a Gaussian is 3."""


@dataclass(frozen=True)
class _Plane:
    spool: Spool
    index: tuple[int, ...]

    @property
    def shape(self) -> Shape:
        return self.spool.array.shape[-2:]

    def __getitem__(self, region: Region) -> Array:
        return self.spool[(*self.index, *region)]


class Burst:
    """The noise, sky, flux and shift of each of observations[t][k]."""

    def __init__(
        self,
        observations: Sequence[Sequence[Observation]],
        settings: Settings,
        sampling: float,
        scratch: Path | None = None,
    ) -> None:
        """`settings` are for the estimates of noise and sky. A long burst is kept in a file under
        `scratch`."""
        self._observations, self.sampling = observations, sampling
        self.count = count = (len(observations), len(observations[0]))
        self.shape: Shape = tuple(observations[0][0].data.shape)
        self._spool = Spool((*count, 3, *self.shape), settings.precision, scratch)
        self._levels, self._excess, self._lifts = np.zeros((3, *count))
        self.unit = 0.0
        self.finite = np.zeros(self.shape, bool)
        """The pixels at which some frame has a value."""
        self.choices: dict[str, Choice] = {}
        self.warnings: list[str] = []
        # Noise and defects are told from the scene by how sharp it can be: as sharp as a perfect star.
        sharpest = optical_kernel(Optics(sampling=sampling), (33, 33))
        for t, k in np.ndindex(count):
            try:
                self._measure(t, k, replace(observations[t][k], psf=sharpest), settings)
            except InputError as error:
                raise InputError(f"frame {t} of channel {k}: {error}") from None

        self.shifts = np.zeros((*count, 2), int)
        image, good = self._read(0, 0)
        coarse = smooth(image, good, sampling)
        low, third, high = np.quantile(coarse, [0.02, 0.3, 0.999])
        self.dark = bool(third - low < 0.15 * (high - low))
        squares = np.square((mended(image, good, sampling) - coarse)[good], dtype=float)
        self.even = not self.dark and bool(np.mean(squares**2) < _EVEN * np.mean(squares) ** 2)
        """The scene has detail everywhere, and no stars that stand out."""
        if not self.dark and settings.background == "auto":
            # How far the sharp scene goes below its blurred image is not known yet, so leave it room.
            self._lifts = np.where(self._levels > 0, self._levels / self.unit, 2 * (high - low))
            level = float(self._levels[0, 0] - self._lifts[0, 0] * self.unit)
            self.choices["background"] = Choice(level, "pixels, below a scene with no empty sky")

        self.shifts = align(self._read, count, sampling)
        contrasts, means = brightnesses(self._read, count, sampling)
        # The means are far more precise, but only the contrasts can show that no image has an offset.
        # Blur lowers those too, so they need not agree as well if the means are all alike.
        tolerance = _AGREE if np.ptp(means) > _ALIKE else 2.5 * _AGREE
        self.fluxes_known = not self.dark and bool(np.allclose(means, contrasts, rtol=tolerance, atol=0))
        self.fluxes = means if self.fluxes_known else contrasts

    def stack(self, region: Region, frames: Array, follow: bool = False) -> Stack:
        """A region of some frames. To `follow` is to align them again, on this region."""
        shifts, drift = self.shifts[frames], self.shifts[:, 0].mean(axis=0)
        signal, weight = self._cuts(region, frames, shifts)
        if follow and (local := warps(signal[:, 0], weight[:, 0] > 0, self.sampling)).any():
            shifts, drift = shifts + local[:, None], drift + local.mean(axis=0)
            signal, weight = self._cuts(region, frames, shifts)
        fluxes = self.fluxes[frames]
        signal /= fluxes[..., None, None]
        weight *= fluxes[..., None, None] ** 2
        sky = sum(self._sky(t, 0, region, np.zeros(2, int)) for t in frames) / len(frames)
        return Stack(
            signal, weight, self.unit, np.asarray(sky), fluxes, self.fluxes_known, shifts, drift, self.dark
        )

    def originals(self, region: Region, frames: Array, shifts: Array) -> list[list[Observation]]:
        """The frames' own pixels in a region moved by (T, K, 2) shifts, with their skies and defects."""
        return [
            [self._original(t, k, region, shift) for k, shift in enumerate(row)]
            for t, row in zip(frames.tolist(), shifts, strict=True)
        ]

    def _measure(self, t: int, k: int, observation: Observation, settings: Settings) -> None:
        sampling, everything = self.sampling, whole(self.shape)
        by_band = settings.noise.outliers and has_room(sampling)
        found = estimate_frame(observation, settings)
        self.unit = self.unit or max(found.sigma, 1e-4 * found.mean)
        reading = Reading(self.unit, settings.precision, settings.noise.outliers and not by_band)
        frame = prepare_frame(observation, found, reading, everything)
        if by_band:
            frame = frame.without(find_spikes(frame, sampling))
        # Weights from each pixel's own value would favour the pixels that noise has lowered.
        variance = frame.variance_at(smooth(frame.signal, frame.good, sampling / 2))
        stated = settings.noise.sigma != "auto" or settings.noise.gain != "auto"
        excess = self._excess[t, k] = 1.0 if stated else hidden_noise(frame, variance, sampling)
        level = self._levels[t, k] = found.choices["background"].value
        self._spool[t, k, _SIGNAL] = frame.signal
        self._spool[t, k, _WEIGHT] = frame.good / np.maximum(excess * variance, (frame.slope / 2) ** 2)
        self._spool[t, k, _SKY] = (sky_over(observation, found, everything) - level) / self.unit
        self.finite |= frame.finite
        if t == 0:
            law = found.choices["noise"]
            if excess > 1:
                law = replace(law, source=f"{law.source}; variance x {excess:.3g}, since it was resampled")
            self.choices["noise" if k == 0 else f"noise of channel {k}"] = law
            self.choices.setdefault("background", found.choices["background"])
            self.warnings += [f"channel {k}: {warning}" for warning in found.warnings]

    def _cut(self, t: int, k: int, region: Region, shift: Array) -> tuple[Array, Array]:
        signal, weight = (cut(_Plane(self._spool, (t, k, i)), region, shift, 0.0) for i in (_SIGNAL, _WEIGHT))
        return signal + (weight > 0) * signal.dtype.type(self._lifts[t, k]), weight

    def _cuts(self, region: Region, frames: Array, shifts: Array) -> Array:
        planes = np.empty((2, *shifts.shape[:2], *extent(region)), self._spool.array.dtype)
        for place, k in np.ndindex(shifts.shape[:2]):
            planes[:, place, k] = self._cut(int(frames[place]), k, region, shifts[place, k])
        return planes

    def _read(self, t: int, k: int) -> tuple[Array, Mask]:
        signal, weight = self._cut(t, k, whole(self.shape), self.shifts[t, k])
        return signal, weight > 0

    def _sky(self, t: int, k: int, region: Region, shift: Array) -> Array:
        varying = cut(_Plane(self._spool, (t, k, _SKY)), region, shift, None).astype(float)
        return np.asarray((varying - self._lifts[t, k]) * self.unit + self._levels[t, k])

    def _original(self, t: int, k: int, region: Region, shift: Array) -> Observation:
        observation, weight = self._observations[t][k], self._cut(t, k, region, shift)[1]
        take = partial(cut, region=region, shift=shift)
        planes: dict[str, Any] = {
            field.name: take(plane, fill=np.nan if field.name == "data" else None)
            for field in fields(observation)
            if field.name != "psf"
            and tuple(getattr(plane := getattr(observation, field.name), "shape", ())) == self.shape
        }
        if (excess := self._excess[t, k]) > 1:
            sigma = self.unit * np.sqrt(np.divide(1 / excess, weight, out=0 * weight, where=weight > 0))
            planes["data"] = planes["data"] + sigma * lost_noise(weight.shape, excess, t * self.count[1] + k)
        planes |= {"bad": weight == 0, "background": self._sky(t, k, region, shift), "overscan": ()}
        return replace(observation, **planes)
