"""A region of a frame made ready to fit: the sky taken off, and every doubtful pixel at weight zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Mask, Region, Shape
from deconv.psf.kernel import Kernel
from deconv.restore.survey.findings import Survey
from deconv.restore.survey.outliers import find_outliers
from deconv.restore.types import Observation
from deconv.settings.schema import Settings
from deconv.solvers.problem import NoiseModel


@dataclass(frozen=True)
class Frame:
    """Values are in multiples of one unit near the noise, so that float32 holds any frame."""

    signal: Array
    """The data less the sky; 0 at pixels that are not good."""
    variance: Array | float
    """gaussian: of each pixel. poisson: of a pixel with no signal."""
    slope: float
    """poisson: what a unit of signal adds to the variance."""
    model: NoiseModel
    good: Mask
    finite: Mask
    support: Mask | None
    psf: Kernel
    corner: Shape
    field: Shape
    """The shape of the whole frame, in which this region begins at `corner`."""
    redundancy: float = 1.0
    """How many pixels share one sample of the noise."""
    outliers: int = 0
    saturated: int = 0

    def without(self, hidden: Mask) -> "Frame":
        """The frame with more pixels at weight zero."""
        return replace(self, signal=self.signal * ~hidden, good=self.good & ~hidden)

    def variance_at(self, signal: Array) -> Array | float:
        """The variance of pixels whose mean signal is given."""
        if self.model == "gaussian":
            return self.variance
        return np.asarray(self.variance + self.slope * np.maximum(signal, self.slope / 4))


def sky_over(
    observation: Observation, survey: Survey, region: Region, blurred: bool = False
) -> Array | float:
    """The background in image units: under the object, or `blurred` as the frame has it."""
    if survey.sky is not None:
        return survey.sky.over(region, blurred)
    assert observation.background is not None
    return np.asarray(observation.background[region], np.float64)


def copy_unlit(image: Array, observation: Observation, survey: Survey, region: Region, seen: Mask) -> None:
    """Give overscan and filled areas the values that they came with, where no frame has `seen` the scene."""
    if survey.screen.fills or survey.screen.overscan:
        unlit = survey.screen.read(observation, region).unlit
        assert unlit is not None
        np.copyto(image, observation.data[region], where=unlit & ~seen, casting="unsafe")


def prepare_frame(
    observation: Observation, survey: Survey, settings: Settings, unit: float, region: Region
) -> Frame:
    """Read a region and put it in multiples of `unit`."""
    patch, law, dtype = survey.screen.read(observation, region), survey.law, np.dtype(settings.precision)
    sky = sky_over(observation, survey, region, blurred=True)
    good = ~np.isnan(patch.data) & np.isfinite(sky)
    saturated = outliers = 0
    if settings.noise.outliers:
        found = find_outliers(patch, law, observation.psf.mean)
        good &= ~found
        outliers = int(np.count_nonzero(found))
    if survey.saturation is not None:
        clipped = good & (patch.data >= survey.saturation)
        good &= ~clipped
        saturated = int(np.count_nonzero(clipped))
    signal = patch.data.astype(np.result_type(patch.data, dtype), copy=False)
    signal -= sky
    signal[~good] = 0
    signal /= unit
    if law.model == "poisson":
        variance = law.floor * (patch.variance if law.mapped and patch.variance is not None else 1.0)
        variance = np.maximum(variance + law.slope * (sky - law.pivot), 0)
    elif law.slope:
        # Weights from each pixel's own value would favour the pixels that noise has lowered.
        variance = law.variance(_neighbourhood(signal, good) * np.float64(unit) + sky, patch.variance)
    else:
        variance = law.variance(0.0, patch.variance)
    variance = variance / unit**2
    return Frame(
        signal.astype(dtype, copy=False),
        np.where(good, variance, 1).astype(dtype) if np.ndim(variance) else float(variance),
        law.slope / unit,
        law.model,
        good,
        patch.finite,
        None if observation.support is None else np.nan_to_num(observation.support[region]) != 0,
        observation.psf,
        tuple(s.start for s in region),
        observation.data.shape,
        law.redundancy,
        outliers,
        saturated,
    )


def side_by_side(frames: Sequence[Frame]) -> Frame:
    """Patches of one frame as one, with gaps of weight zero so wide that they share no light."""
    first = frames[0]
    if len(frames) == 1:
        return first
    gap = [(0, 0)] * first.signal.ndim
    gap[-2] = (0, first.psf.shape[-2])

    def join(planes: Sequence[Array | float | None], fill: float) -> Array:
        padded = [np.pad(np.asarray(plane), gap, constant_values=fill) for plane in planes[:-1]]
        return np.concatenate([*padded, np.asarray(planes[-1])], axis=-2)

    return replace(
        first,
        saturated=sum(f.saturated for f in frames),
        signal=join([f.signal for f in frames], 0),
        variance=join([f.variance for f in frames], 1) if np.ndim(first.variance) else first.variance,
        good=join([f.good for f in frames], False),
        finite=join([f.finite for f in frames], False),
        support=None if first.support is None else join([f.support for f in frames], True),
    )


def _neighbourhood(signal: Array, good: Mask) -> Array:
    from scipy.ndimage import uniform_filter

    return np.asarray(
        uniform_filter(signal, 3) / np.maximum(uniform_filter(good.astype(signal.dtype), 3), 1e-3)
    )
