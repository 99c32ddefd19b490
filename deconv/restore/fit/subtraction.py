"""Takes the points out of frames, and leaves the extended light to the solver."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Mask
from deconv.filters import box_max
from deconv.model.fft import FFT
from deconv.points.catalog import flags_of
from deconv.points.detection import DetectionImage
from deconv.points.drawing import deposit
from deconv.points.fit import Fit
from deconv.points.halos import wing_corrections
from deconv.points.neighbours import has_near, pairs_within
from deconv.points.population import LISTED, as_drawn
from deconv.points.search import ROUNDS, Beliefs, Search
from deconv.points.seeds import seed
from deconv.points.sources import SOURCE, places_of
from deconv.psf.detail import core_width
from deconv.psf.kernel import Kernel
from deconv.restore.fit import model_error
from deconv.restore.frames.weighted import WeightedFrame

_WIDEST = 24.0
"""Under a wider PSF, in pixels, a point gains nothing from lying between them."""
_STAR_SHARES = {True: 0.4, False: 0.02}
"""Expected among the sources, by whether the brightest compact ones are stars."""
_BEST_PSF = 0.008
"""The share of a point's light that even a well measured PSF puts in the wrong pixels."""
_ON_DISC = 0.25
"""The share of the highest smooth light from which a place is on the disc."""
_SURE = 0.99
"""The probability from which a source is left out as a cosmic ray."""


@dataclass(frozen=True)
class Listing:
    """How points are looked for."""

    tolerance: float
    """The share by which the width of a star may differ from the PSF's."""
    misfit: float
    """The share of a bright star's light that the PSF usually misses."""
    signed: bool = False
    starry: bool = True
    rejects: bool = False
    """The PSF is so well known that a source which is much narrower is a cosmic ray."""
    extended: bool = True
    """False if the frame holds only points on a smooth sky."""
    known: Array | None = None
    """(n, 2) places in the whole frame that hold a point."""


@dataclass(frozen=True)
class Portion:
    """One frame and its points. The errors are how far each pixel may miss the model through the PSF."""

    whole: WeightedFrame
    light: Array | float = 0.0
    """Of the points."""
    point_error: Array | float = 0.0
    extended_error: Array | float = 0.0
    sky: Array | None = None
    """If there is no extended light: the smooth light that was fitted with the points."""

    @cached_property
    def rest(self) -> WeightedFrame:
        """What is left for the extended light to explain."""
        if not np.ndim(self.extended_error):
            return self.whole
        return self.whole.less(
            self.light, np.sqrt(np.square(self.point_error) + np.square(self.extended_error))
        )


@dataclass(frozen=True)
class StarSubtracted:
    """Frames and their points."""

    portions: list[Portion]
    points: Array
    flags: Array
    """Of each point, as the catalogue has them."""

    @property
    def rests(self) -> list[WeightedFrame]:
        return [portion.rest for portion in self.portions]


def can_hold_points(psf: Kernel, shape: tuple[int, ...]) -> bool:
    """Whether the frame is a plane on which a point can be told from its surroundings."""
    return len(shape) == 2 and core_width(psf.mean) <= min(_WIDEST, min(shape) / 4)


def detection_image(
    frame: WeightedFrame, fft: FFT, locate: Callable[[Array], Array] | None = None
) -> DetectionImage:
    """`locate` takes the frame's pixels to those of the whole field, if its corner does not."""
    return DetectionImage(
        frame.signal.astype(np.float32, copy=False),
        frame.variance_at,
        frame.good,
        frame.clipped,
        frame.psf,
        frame.field,
        locate or (lambda pixels: pixels + frame.corner),
        fft,
        frame.matrix,
        frame.bend,
        # Noise that is nearly as smooth as the PSF is partly filtered out with the PSF's own detail.
        1 + (frame.redundancy - 1) / (1 + frame.redundancy * float(np.sum(np.square(frame.psf.mean)))),
    )


def subtract_points(frames: Sequence[WeightedFrame], listing: Listing | None, fft: FFT) -> StarSubtracted:
    """Find and subtract the points. Round each, the variance grows by what the PSF may have left of it, so
    that the extended layer digs no ring there and the choice of alpha does not hear of it.
    """
    if listing is None or not frames[0].good.any():
        return StarSubtracted([_whole(frame, fft) for frame in frames], np.zeros(0, SOURCE), np.zeros(0, int))
    fit = _searched(frames, listing, fft)
    is_point = (fit.sources["p_star"] >= LISTED) & ~fit.sources["is_extended"]
    if frames[0].psf.misfit and listing.extended and not listing.starry:
        is_point &= (fit.sources["known"] >= 0) | ~_is_on_disc(fit)
    points, others = fit.sources[is_point], fit.sources[~is_point]
    hits = others[(others["p_defect"] > _SURE) & listing.rejects & (len(frames) == 1)]
    # What a fit leaves beside a star is sharp too.
    hits = hits[~has_near(places_of(hits), places_of(points), 2 * fit.width)]
    portions, drawn = [], as_drawn(points)
    stars = drawn.compress(drawn["hole"] > 0)
    planes = zip(
        frames,
        fit.images,
        fit.light(drawn, drawn["flux"]),
        fit.light(stars, stars["flux"]),
        fit.smooth_light(),
        strict=True,
    )
    for frame, image, light, of_stars, smooth in planes:
        if stars.size:
            light += wing_corrections(image, stars, of_stars)
        errors = (
            model_error.of_points(image, drawn, listing.misfit, model_error.under_sources(fit, light)),
            model_error.of_the_rest(image, light, others, max(listing.misfit, frame.psf.misfit)),
        )
        portions.append(
            Portion(
                _without(_unbounded(frame, image, points), hits, image.width),
                light,
                *errors,
                None if listing.extended else smooth,
            )
        )
    return StarSubtracted(portions, points, flags_of(points, fit.sources, fit.images, fit.width))


def _is_on_disc(fit: Fit) -> Mask:
    """Where a PSF from a limb cannot tell a point from a small cloud."""
    smooth = next(iter(fit.smooth_light()))
    pixels = np.clip(np.rint(places_of(fit.sources)).astype(int), 0, np.array(smooth.shape) - 1)
    return np.asarray(smooth[tuple(pixels.T)] > _ON_DISC * smooth.max())


def _whole(frame: WeightedFrame, fft: FFT) -> Portion:
    """A frame in which no points are looked for."""
    if not frame.psf.misfit or not frame.good.any():
        return Portion(frame)
    image, nothing = detection_image(frame, fft), np.zeros(frame.signal.shape, np.float32)
    return Portion(
        frame, nothing, 0.0, model_error.of_the_rest(image, nothing, np.zeros(0, SOURCE), frame.psf.misfit)
    )


def _searched(frames: Sequence[WeightedFrame], listing: Listing, fft: FFT) -> Fit:
    images = [detection_image(frame, fft) for frame in frames]
    fit = Fit(images, frames[0].signal.shape, math.hypot(_BEST_PSF, listing.misfit), not listing.extended)
    seed(fit, None if listing.known is None else listing.known - frames[0].corner)
    is_starry = listing.starry or not listing.extended
    share = _STAR_SHARES[is_starry] if listing.extended else 1.0
    # Later rounds are for stars beside stars.
    Search(fit, Beliefs(listing.tolerance, share, listing.signed)).run(
        ROUNDS if is_starry or listing.known is not None else 1
    )
    return fit


def _unbounded(frame: WeightedFrame, image: DetectionImage, points: Array) -> WeightedFrame:
    """The pixels that a star has saturated ask nothing of the extended light."""
    if frame.bounded is None:
        return frame
    stars, pixels, bounded = points[points["hole"] > 0], np.argwhere(frame.bounded), frame.bounded.copy()
    reaches = 6 * stars["hole"] + 3 * image.width
    bounded[tuple(pixels[pairs_within(image.pixels_of(places_of(stars)), pixels, reaches)[1]].T)] = False
    return replace(frame, bounded=bounded if bounded.any() else None)


def _without(frame: WeightedFrame, hits: Array, width: float) -> WeightedFrame:
    if not hits.size:
        return frame
    pixels = deposit(places_of(hits), np.ones(len(hits)), frame.signal.shape) > 0.05
    for _ in range(max(round(width / 2), 1)):
        pixels = box_max(pixels, (1, 3)) | box_max(pixels, (3, 1))
    return frame.rejecting(pixels)
