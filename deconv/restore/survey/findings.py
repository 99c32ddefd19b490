"""What one frame says of itself: its noise, its sky and its saturation level."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Region, whole
from deconv.restore.survey.background import Sky, estimate_sky
from deconv.restore.survey.defects import find_outliers, find_saturation
from deconv.restore.survey.noise import NoiseLaw, choose_noise
from deconv.restore.survey.overview import Overview, take_overview
from deconv.restore.survey.patch import read_patch
from deconv.restore.survey.pixel_noise import measure_scatter
from deconv.restore.types import Choice, Observation
from deconv.settings.schema import Settings
from deconv.solvers.table import METHODS

_PITS = 200
_SAMPLE = 400_000
"""A frame with more pixels has its noise measured on patches."""


@dataclass(frozen=True)
class Survey:
    """Everything that is estimated once for a whole frame."""

    law: NoiseLaw
    sky: Sky | None
    """None when a file gives the background."""
    saturation: float | None
    sigma: float
    """The noise of the faint parts of the frame."""
    mean: float
    """The mean of the frame above the sky."""
    choices: dict[str, Choice]
    warnings: list[str]


def survey(observation: Observation, settings: Settings, overview: Overview | None = None) -> Survey:
    """Estimate whatever the settings leave open."""
    observation.check()
    overview = overview or take_overview(observation)
    patches = [read_patch(observation, region) for region in _noise_regions(overview)]
    unit = max(abs(overview.peak), float(np.nanmax(np.abs(overview.means)))) or 1.0
    scatter = measure_scatter(patches, observation.psf.mean, unit)
    method = METHODS.get(settings.solver.name)
    need = method.noise[0] if method and len(method.noise) == 1 else None
    law, source, warnings = choose_noise(observation, scatter, settings.noise, need, overview.peak)
    choices = {"noise": Choice(law.describe(), source)}

    sky = None
    if observation.background is not None:
        level = float(np.nanmedian(observation.background[patches[0].region]))
        choices["background"] = Choice(level, f"median of {settings.background}")
    else:
        if isinstance(settings.background, float | int):
            sky, source = Sky(settings.background), "settings"
        else:
            sky, source = estimate_sky(
                _without_pits(overview, observation, law) if settings.noise.outliers else overview, law
            )
        level = sky.level
        choices["background"] = Choice(level, source)

    if settings.noise.saturation == "auto":
        saturation = find_saturation(overview, patches, law, observation.saturation)
    else:
        saturation = (
            None if settings.noise.saturation is None else Choice(settings.noise.saturation, "settings")
        )
    if saturation:
        choices["saturation"] = saturation
    sigma = math.sqrt(law.variance(max(level, scatter.pivot), np.nanmedian(overview.variances)))
    mean = max(float(np.nanmean(overview.means)) - level, 0.0)
    return Survey(law, sky, saturation.value if saturation else None, sigma, mean, choices, warnings)


def _without_pits(overview: Overview, observation: Observation, law: NoiseLaw) -> Overview:
    """The overview without the darkest cells, if they owe that to cold pixels and not to the scene."""
    means = overview.means.copy()
    size = tuple(side + 8 for side in overview.cell)
    for cell in np.argsort(overview.lows, axis=None)[
        : min(_PITS, np.count_nonzero(~np.isnan(means)) // 2)
    ].tolist():
        patch = read_patch(observation, overview.around(cell, size))
        found = find_outliers(patch, law, observation.psf.mean)
        if overview.lows.flat[cell] not in patch.data[found]:
            break
        means.flat[cell] = np.nan
    return replace(overview, means=means)


def _noise_regions(overview: Overview) -> list[Region]:
    """The whole frame, or patches that span its levels from the faintest to the brightest."""
    if math.prod(overview.shape) <= _SAMPLE:
        return [whole(overview.shape)]
    size = (96, 96) if len(overview.shape) == 2 else (4, 48, 48)
    excess = overview.means - np.nanmin(overview.means)
    brightest = overview.around(int(np.nanargmax(overview.means)), size)
    ranked = np.argsort(overview.means, axis=None)[: np.count_nonzero(~np.isnan(excess))]
    even = [
        overview.around(int(ranked[int(share * ranked.size)]), size) for share in np.arange(0.03, 1, 0.08)
    ]
    return [*even, brightest, *overview.pick((excess / (np.nanmax(excess) or 1)) ** 2, size, 8)]
