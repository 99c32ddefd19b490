"""Takes the points out of frames, and leaves the extended light to the solver."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deconv.arrays import Array
from deconv.filters import box_max, box_mean, interpolate
from deconv.model.fft import FFT
from deconv.points.catalog import flags_of
from deconv.points.detection import DetectionImage
from deconv.points.drawing import deposit
from deconv.points.fit import Fit
from deconv.points.neighbours import has_near
from deconv.points.population import LISTED
from deconv.points.search import ROUNDS, Beliefs, Search
from deconv.points.seeds import seed
from deconv.points.sources import SOURCE, places_of
from deconv.psf.detail import core_width
from deconv.psf.kernel import Kernel
from deconv.restore.fit.problem import Problem
from deconv.restore.fit.render import fine_places
from deconv.restore.frames.weighted import WeightedFrame

_WIDEST = 24.0
"""Under a wider PSF, in pixels, a point gains nothing from lying between them."""
_LEAST_DOUBT, _MOST_DOUBT = 0.03, 0.3
"""The share of a point's light that the model may put in the wrong pixels."""
_ROUGH_DOUBT, _KNOT_DOUBT = 0.02, 0.1
"""The same for the fine features of the extended light, and at most for a source that is nearly a point."""
_NEARLY = 0.2
"""The `grow` of such a source."""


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
    """One frame, parted. The doubts are how far each pixel may miss the model through errors of the PSF."""

    whole: WeightedFrame
    light: Array | float = 0.0
    """Of the points."""
    point_doubt: Array | float = 0.0
    extended_doubt: Array | float = 0.0
    sky: Array | None = None
    """If there is no extended light: the smooth light that was fitted with the points."""

    @cached_property
    def rest(self) -> WeightedFrame:
        """What is left for the extended light to explain."""
        if not np.ndim(self.extended_doubt):
            return self.whole
        return self.whole.less(
            self.light, np.sqrt(np.square(self.point_doubt) + np.square(self.extended_doubt))
        )


@dataclass(frozen=True)
class Parted:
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


def detection_image(frame: WeightedFrame, fft: FFT, locate: Callable[[Array], Array] | None = None) -> DetectionImage:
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
        frame.redundancy,
    )


def take_points(
    frames: Sequence[WeightedFrame], listing: Listing | None, fft: FFT, measure: bool = False
) -> Parted:
    """Find and subtract the points. Round each, the variance grows by what the PSF may have left of it, so
    that the extended layer digs no ring there and the choice of alpha does not hear of it. The errors of the
    points are fit to publish only if it is to `measure` them.
    """
    if listing is None or not frames[0].good.any():
        return Parted([Portion(frame) for frame in frames], np.zeros(0, SOURCE), np.zeros(0, int))
    images = [detection_image(frame, fft) for frame in frames]
    fit = Fit(images, frames[0].signal.shape, math.hypot(0.008, 0.5 * listing.misfit), not listing.extended)
    seed(fit, None if listing.known is None else listing.known - frames[0].corner)
    share = 1.0 if not listing.extended else 0.4 if listing.starry else 0.02
    search = Search(fit, Beliefs(listing.tolerance, share, listing.signed))
    search.run(ROUNDS if share >= 0.4 else 2)
    sources = fit.sources
    is_point = (sources["p_star"] >= LISTED) & ~sources["is_extended"]
    points, others = sources[is_point], sources[~is_point]
    sharp = sources[sources["p_defect"] > 0.99] if listing.rejects and len(frames) == 1 else others[:0]
    if sharp.size and points.size:
        # What a fit leaves beside a star is sharp too.
        sharp = sharp[~has_near(places_of(sharp), places_of(points), 2 * fit.width)]
    # A knot or a nucleus that is nearly a point suffers nearly as much from the PSF's errors.
    nearly = np.exp(-np.square(np.maximum(others["log_size"], 0) / _NEARLY))
    portions, drawn = [], as_drawn(points)
    for frame, image, light in zip(frames, images, fit.light(points, drawn["flux"]), strict=True):
        rough = (_ROUGH_DOUBT + 3 * listing.misfit) * _roughness(image, frame.signal - light)
        knots, on_points = np.zeros((2, *frame.signal.shape), np.float32)
        image.add_model_error(places_of(others), 0.5 * nearly * np.minimum(_misplaced(others), _KNOT_DOUBT * np.abs(others["flux"])), knots)
        image.add_model_error(places_of(points), 0.6 * _misplaced(drawn), on_points)
        portions.append(
            Portion(_without(frame, sharp, image.width), light, np.sqrt(on_points), np.maximum(rough, np.sqrt(knots)))
        )
    if not listing.extended:
        portions = [replace(portion, sky=sky) for portion, sky in zip(portions, fit.smooth_light(), strict=True)]
    return Parted(portions, points, flags_of(points, sources, images, fit.width))


def as_drawn(points: Array) -> Array:
    """With the share of each one's flux that the image has as a point. The rest is extended light."""
    points = points.copy()
    points["flux"] *= np.clip((points["p_star"] - LISTED) / (0.6 - LISTED), 0, 1)
    return points


def _roughness(image: DetectionImage, light: Array) -> Array:
    """Round each pixel, the size of the features that are about as fine as the PSF."""
    cover = 1 if image.good.all() else np.maximum(image.smoothed(image.good), 1e-2)
    fine = np.square(light - image.smoothed(light * image.good) / cover)
    # The noise has such features too.
    fine -= 2 * image.shared * image.variance_at(box_mean(image.signal, 3))
    return np.sqrt(np.maximum(image.smoothed(fine * image.good), 0))


def _misplaced(sources: Array) -> Array:
    """The flux of each that the model may put in the wrong pixels."""
    shares = np.hypot(_LEAST_DOUBT, sources["misfit"]) + 0.1 * (sources["hole"] > 0)
    return np.asarray(np.minimum(shares, _MOST_DOUBT) * np.abs(sources["flux"]))


def _without(frame: WeightedFrame, sharp: Array, width: float) -> WeightedFrame:
    if not sharp.size:
        return frame
    hits = deposit(places_of(sharp), np.ones(len(sharp)), frame.signal.shape) > 0.05
    for _ in range(max(round(width / 2), 1)):
        hits = box_max(hits, (1, 3)) | box_max(hits, (3, 1))
    return frame.rejecting(hits)


def settle_accounts(
    problem: Problem, x: Array, predictions: Sequence[Array], parted: Parted
) -> tuple[Array, Array]:
    """The extended light and the points, each with the light that its own doubt has let the fit leave out.

    Doubt should keep a misfit from shaping the object, and should not lose its flux. So what the residuals
    hold where doubt outweighs noise goes back, by one step of Richardson-Lucy.
    """
    points, portions = parted.points.copy(), parted.portions
    if not np.ndim(portions[0].extended_doubt) or x.shape != problem.grid.shape:
        return x, points
    # Even where the object is dark, light must have somewhere to go.
    room = np.abs(x) + problem.views[0].gathered(np.asarray(portions[0].extended_doubt))
    gains = np.zeros((3, *problem.grid.shape), problem.dtype)
    for view, portion, prediction in zip(problem.views, portions, predictions, strict=True):
        rest = portion.rest
        left = (rest.signal - prediction) * rest.good / rest.variance_at(prediction)
        shares = (portion.extended_doubt, view.predict(room)), (portion.point_doubt, portion.light)
        for gain, (doubt, light), least in zip(gains, shares, (0.0, 0.3), strict=False):
            gain += view.gathered(
                left * np.square(doubt) * light / (np.square(light) + np.square(least * doubt) + 1e-2)
            )
        gains[2] += view.gathered(np.ones_like(rest.good))
    gains = np.maximum(gains[:2] / np.maximum(gains[2], 1 / problem.upsample**2), -0.5)
    places = fine_places(points, problem.upsample) + [s.start for s in problem.grid.frame]
    points["flux"] *= 1 + np.minimum(interpolate(gains[1], np.clip(places, 0, np.array(x.shape) - 1), 1), 1)
    return x + room * gains[0], points
