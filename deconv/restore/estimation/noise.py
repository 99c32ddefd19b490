"""The noise law, from the settings, the header and the pixels, in that order of precedence."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.restore.estimation.pixel_noise import Scatter
from deconv.restore.types import Observation
from deconv.settings.schema import Noise
from deconv.solvers.protocols import NoiseModel

_AGREE = 1.3
"""A header is believed if its variance is within this factor of what the pixels show."""
_MAP_AGREE = 2.0


@dataclass(frozen=True)
class NoiseLaw:
    """variance = floor x (the variance map, or 1) + slope x (level - pivot). The slope is 1 / gain."""

    model: NoiseModel
    floor: float
    slope: float = 0.0
    pivot: float = 0.0
    mapped: bool = False
    correlation: float = 1.0
    """The variance of a pixel over what differences of neighbours suggest; 1 for white noise."""
    noiseless: bool = False
    """The pixels show no noise at all, and the floor is only a rounding level."""
    area: float = 1.0
    """The sum of the noise's autocorrelation: over how many pixels it is shared."""
    smooth: bool = False
    """The noise is as smooth as the PSF, as in a map made with a beam."""

    def variance(self, level: Array | float, variance_map: Array | float | None = None) -> Any:
        """At a level in image units. Below the pivot it falls no further than to a quarter."""
        base = self.floor * (variance_map if self.mapped and variance_map is not None else 1.0)
        if not self.slope:
            return base
        return np.maximum(base + np.float64(self.slope) * (level - self.pivot), base / 4 + self.slope**2 / 4)

    @property
    def empty_level(self) -> float:
        """The level at which no photon is left: the detector's bias, if it has no read noise."""
        return self.pivot - self.floor / self.slope if self.slope and not self.mapped else -np.inf

    @property
    def redundancy(self) -> float:
        """Roughly how many pixels share one sample of the noise, so how much more slowly it averages down."""
        return min(math.sqrt(self.correlation), 4.0)

    def describe(self) -> dict[str, Any]:
        """For the summary."""
        facts: dict[str, Any] = {"model": self.model}
        if self.slope:
            facts["gain"] = 1 / self.slope
        if self.mapped:
            facts["variance_factor"] = self.floor
        elif self.slope:
            facts["read_noise"] = math.sqrt(max(0.0, -self.empty_level) / self.slope)
            if self.empty_level > 1e-6 * abs(self.pivot):
                facts["bias"] = self.empty_level
        else:
            facts["sigma"] = math.sqrt(self.floor)
        if self.correlation > 1:
            facts |= {"correlated": True, "correlated_pixels": self.area}
        return facts


def choose_noise(
    observation: Observation, scatter: Scatter, noise: Noise, need: NoiseModel | None, peak: float
) -> tuple[NoiseLaw, str, list[str]]:
    """The law, where it came from, and warnings. `need` is the only model that the solver takes, if any."""
    shared = scatter.correlation
    law = NoiseLaw(
        "gaussian", 0.0, correlation=shared.excess, area=shared.area, smooth=bool(shared.smooth_variance)
    )
    if noise.sigma != "auto":
        return replace(law, floor=noise.sigma**2), "settings", []
    warnings: list[str] = []
    mapped = observation.variance is not None
    law = replace(law, floor=scatter.floor, pivot=scatter.pivot, mapped=mapped)
    rounding = (1e-6 * (max(abs(peak), abs(scatter.pivot)) or 1.0)) ** 2
    if not mapped and scatter.floor + scatter.slope * (peak - scatter.pivot) <= rounding:
        law = replace(law, floor=1e2 * rounding, noiseless=True)
    slope, source = _photon_slope(observation, scatter, noise, law.noiseless, warnings)
    if mapped:
        law = replace(law, floor=_map_factor(observation, scatter, warnings))
        source = observation.variance_source + (f", gain from {source}" if slope else "")
    elif not law.noiseless:
        law = replace(law, floor=max(law.floor, rounding))
    if slope:
        law = replace(law, model="poisson", slope=slope)
        law, source = _with_read_noise(law, source, observation, noise)
    wanted = need if noise.model == "auto" else noise.model
    if wanted == "poisson" and not slope:
        law = replace(law, model="poisson", slope=_nominal_slope(law, scatter, peak))
        law, source = _with_read_noise(law, f"{source}, with a nominal gain", observation, noise)
    elif wanted == "gaussian":
        law = replace(law, model="gaussian")
    return law, source, warnings


def _photon_slope(
    observation: Observation, scatter: Scatter, noise: Noise, noiseless: bool, warnings: list[str]
) -> tuple[float, str]:
    """1 / gain, or 0 if the frame shows no photon noise."""
    if noise.gain != "auto":
        return 1 / noise.gain, "settings"
    if noiseless:
        return 0.0, "pixels"
    measured = scatter.slope if scatter.slope > 3 * scatter.slope_error else 0.0
    if observation.variance is not None:
        # A map that holds the sources' photon noise leaves no slope. One that holds only the sky's does.
        return measured, "pixels"
    hints = [hint for hint in observation.gains if hint.value > 0]
    for hint in hints:
        if scatter.allows(1 / hint.value, _AGREE):
            return 1 / hint.value, hint.source
    if not measured or scatter.leak > measured / 2:
        measured = _likely_slope(scatter)
    elif 0 < scatter.floor < measured * scatter.pivot and scatter.allows(scatter.floor / scatter.pivot):
        # A steeper slope would mean a bias, below which nothing could lie. The pixels do not prove one.
        measured = scatter.floor / scatter.pivot
    # Resampling and stacking change the gain, and leave the header as it was.
    if hints and scatter.correlation.excess == 1:
        seen = f"a gain of {1 / measured:.3g}" if measured else "no photon noise"
        warnings.append(
            f"{hints[0].source} gives {hints[0].value:.4g}, but the pixels show {seen}; trusting the pixels"
        )
    return measured, "pixels"


def _likely_slope(scatter: Scatter) -> float:
    """For a frame with too few bright pixels to prove a slope. Denying one would make their noise look like
    misfit, so the sky's noise is taken for photon noise if the pixels allow that.
    """
    of_sky = scatter.floor / scatter.pivot if scatter.pivot > 0 else 0.0
    if of_sky and scatter.allows(of_sky) and scatter.slope_error < np.inf:
        return of_sky
    if scatter.leak > scatter.slope_error / 2:  # Undersampled stars hide their own noise.
        return max(scatter.slope, scatter.leak)
    return scatter.slope if scatter.slope > 1.5 * scatter.slope_error else 0.0


def _map_factor(observation: Observation, scatter: Scatter, warnings: list[str]) -> float:
    if observation.variance_is_relative:
        return scatter.floor or 1.0
    if scatter.floor <= 1e-12 or 1 / _MAP_AGREE <= scatter.floor <= _MAP_AGREE:
        return 1.0
    warnings.append(
        f"the pixels scatter {math.sqrt(scatter.floor):.3g} times as much as {observation.variance_source} "
        "says; it was scaled to match"
    )
    return scatter.floor


def _with_read_noise(
    law: NoiseLaw, source: str, observation: Observation, noise: Noise
) -> tuple[NoiseLaw, str]:
    if noise.read_noise != "auto":
        return replace(law, floor=(noise.read_noise * law.slope) ** 2, pivot=0.0, mapped=False), source
    if (hint := observation.read_noise) and not law.mapped:
        stated = replace(law, floor=(hint.value * law.slope) ** 2, pivot=0.0)
        if 1 / _AGREE <= stated.variance(law.pivot) / law.floor <= _AGREE:
            return stated, f"{source}, {hint.source}"
    if source.endswith("pixels") or law.mapped:
        return law, source
    return law, f"{source}, read noise from the pixels"


def _nominal_slope(law: NoiseLaw, scatter: Scatter, peak: float) -> float:
    """For a Poisson model of a frame with even noise: the sky becomes 25 counts, five sigma above zero."""
    if law.mapped:
        return max(scatter.slope, 1e-3 * (peak - law.pivot)) or 1.0
    return math.sqrt(law.floor) / 5
