"""What one frame says of itself: its noise, its sky and its saturation level."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Region, whole
from deconv.restore.estimation.background import Sky, dark_cells, estimate_sky
from deconv.restore.estimation.bad_pixels import BadPixels
from deconv.restore.estimation.dark import without_dark_defects
from deconv.restore.estimation.noise import NoiseLaw, choose_noise
from deconv.restore.estimation.overview import Overview, take_overview
from deconv.restore.estimation.pixel_noise import measure_scatter
from deconv.restore.estimation.saturation import find_saturation
from deconv.restore.types import Choice, Observation
from deconv.settings.schema import Settings
from deconv.solvers.table import METHODS

_SAMPLE = 400_000
"""A frame with more pixels has its noise measured on patches."""


@dataclass(frozen=True)
class Estimates:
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
    bad_pixels: BadPixels
    peak: float = math.inf
    """The highest pixel, if stars may be saturated; else infinite."""


def estimate_frame(
    observation: Observation, settings: Settings, overview: Overview | None = None, *, is_local: bool = False
) -> Estimates:
    """Estimate whatever the settings leave open. If the bound `is_local`, it gives way under dark features,
    and the sky need not.
    """
    observation.check()
    overview = overview or take_overview(observation)
    if overview.bad_pixels.dead and not settings.noise.outliers:
        overview = take_overview(observation, replace(overview.bad_pixels, dead=()))
    patches = [overview.bad_pixels.read(observation, region) for region in _noise_regions(overview)]
    unit = max(abs(overview.peak), float(np.nanmax(np.abs(overview.means)))) or 1.0
    scatter = measure_scatter(patches, observation.psf.mean, unit, observation.has_beam)
    method = METHODS.get(settings.solver.name)
    need = method.noise[0] if method and len(method.noise) == 1 else None
    law, source, warnings = choose_noise(observation, scatter, settings.noise, need, overview.peak)
    choices = {"noise": Choice(law.describe(), source)}
    if settings.noise.outliers and not law.noiseless and (dark := dark_cells(overview, law)).any():
        overview = without_dark_defects(overview, observation, law, dark)
    bad_pixels = overview.bad_pixels
    if bad_pixels.sites:
        warnings.append(
            "the pixels have a pattern of two by two, which was evened out; if the frame is a raw colour "
            "mosaic, give its header BAYERPAT to keep the colours"
        )
    if masked := overview.masked + sum(int(blot.sum()) for _, blot in bad_pixels.blots):
        choices["left out"] = Choice(masked, f"pixels: {bad_pixels.describe()}")

    sky = None
    if observation.background is not None:
        level = float(np.nanmedian(observation.background[patches[0].region]))
        choices["background"] = Choice(level, f"median of {settings.background}")
    else:
        if isinstance(settings.background, float | int):
            sky, source = Sky(settings.background), "settings"
        else:
            sky, source = estimate_sky(overview, law, is_local)
        level = sky.level
        choices["background"] = Choice(level, source)

    if settings.noise.saturation == "auto":
        saturation = find_saturation(observation, overview, patches, law)
    else:
        saturation = (
            None if settings.noise.saturation is None else Choice(settings.noise.saturation, "settings")
        )
    if saturation:
        choices["saturation"] = saturation
    sigma = math.sqrt(law.variance(max(level, scatter.pivot), np.nanmedian(overview.variances)))
    mean = max(float(np.nanmean(overview.means)) - level, 0.0)
    return Estimates(
        law,
        sky,
        saturation.value if saturation else None,
        sigma,
        mean,
        choices,
        warnings,
        bad_pixels,
        overview.peak - level if settings.noise.saturation == "auto" and not law.noiseless else math.inf,
    )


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
