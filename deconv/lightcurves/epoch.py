"""One frame measured against the scene."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deconv.arrays import Array, whole
from deconv.errors import InputError
from deconv.filters import box_max, box_min
from deconv.lightcurves import quality, transients
from deconv.lightcurves.coadd import Layer, layer_of
from deconv.lightcurves.forced import Forced
from deconv.lightcurves.placing import follow_stars, place_roughly
from deconv.lightcurves.quality import Conditions
from deconv.lightcurves.scene import Scene
from deconv.model.fft import FFT
from deconv.points import catalog
from deconv.points.detection import core_radius
from deconv.points.refinement import Refined
from deconv.points.sources import nearest_pixels, places_of
from deconv.psf.correction import Correction, Stars
from deconv.psf.detail import centred, difference, normalised, radii
from deconv.psf.kernel import Kernel
from deconv.psf.models import fwhm_of
from deconv.psf.stars import stars_kernel
from deconv.restore.calibration.limbs import on_limb
from deconv.restore.estimation.background import Sky
from deconv.restore.estimation.findings import Estimates, estimate_frame
from deconv.restore.fit.subtraction import detection_image
from deconv.restore.frames.alignment import Alignment
from deconv.restore.frames.weighted import Reading, WeightedFrame, prepare_frame
from deconv.restore.types import Observation
from deconv.settings.schema import Settings

READING = np.dtype([("point", "i4"), ("flux", "f8"), ("flux_err", "f8"), ("chi2", "f4"), ("flags", "i2")])
"""A point in a frame: its row in the scene, and its flux in the first frame's units."""
_APERTURE = 2.0
"""The radius in FWHM within which the light of frames is compared."""
_TURNS, _SETTLED = 4, 0.01
"""The most corrections of the PSF, and the change in the 2-norm that ends them."""
_REACH = 4.0
"""Widths out to which the PSF is corrected pixel by pixel. Its wings follow."""
_VARIES = 0.025
"""The misfit from which the PSF may vary over the field. Less is left to the comparison stars."""
_PIXELS = 70_000
"""In the cut-outs of the stars that correct the PSF."""
_OTHER_SEEING = 0.87
"""The ratio of widths from which a PSF is that of another frame."""
_PEAK_ERROR = 0.015
"""The share of a star's peak by which any pixel of its core may miss the model."""
_MOVED = 0.05
"""Pixels from which the extended light is laid anew."""
_FEWEST_PIXELS = 0.05
"""The share of a frame, or of the scene, that the two must have in common."""


@dataclass(frozen=True)
class Epoch:
    """What a frame showed."""

    status: str
    """`quality.OK`, or why it was left out."""
    conditions: Conditions | None = None
    readings: Array = field(default_factory=lambda: np.zeros(0, READING))
    sightings: Array = field(default_factory=lambda: np.zeros(0, transients.SIGHTING))
    """Of sources that the scene lacks."""
    layer: Layer | None = None
    """What it adds to a better scene, if that was asked for."""
    warnings: tuple[str, ...] = ()
    mapping: Array | None = None
    """As `Alignment` has it."""


def measure_epoch(
    observation: Observation, exposure: float | None, scene: Scene, settings: Settings, fft: FFT, adds: bool
) -> Epoch:
    """If it `adds` to the scene, the result has a layer. Raises InputError if it cannot be laid on it."""
    corrects = observation.psf.is_guess or settings.psf.refine is not False
    own = own_psf(observation) if corrects else None
    if own and is_sharper(own, observation.psf):
        observation, own = replace(observation, psf=own), None
    found = estimate_frame(observation, settings, is_local=True)
    # A sky that varies would take a different share of a galaxy in each frame.
    found = replace(found, sky=found.sky and Sky(found.sky.level))
    reading = Reading(found.sigma, "float32", settings.noise.outliers)
    if observation.psf.on_limb:
        limb = on_limb(observation, found, Refined(observation.psf), reading, True)
        observation = replace(observation, psf=limb.refined.kernel) if limb else observation
    frame = prepare_frame(observation, found, reading, whole(observation.data.shape))
    if settings.noise.outliers and scene.hot is not None and scene.hot.shape == frame.good.shape:
        frame = frame.without(scene.hot)
    how = settings.joint.align
    start = _first_place(frame, observation, scene, how, fft)
    fit = Forced(frame, scene, start, fft)
    if fit.good.sum() < _FEWEST_PIXELS * min(fit.good.size, fit.area * scene.extended.size):
        raise InputError(f"{quality.ELSEWHERE}: it has next to nothing in common with the scene")
    if how == "none":
        fit.hold_scale(scene.unit / found.sigma)
    if not fit.scale > 0:
        raise InputError("cloudy: the scene does not show in it")
    fit.cycle()
    if own:
        _try_psf(fit, own)
    _match(fit, start if how in ("auto", "pixels") else None, corrects)
    if scene.usual:
        # Until then the scene is one frame's, and what it lacks is no news.
        transients.add_newcomers(fit)
        if len(fit.points) > fit.count:
            fit.cycle()
    fit.rejects = settings.noise.outliers
    fit.cycle()
    if (fit.weight < 0.5 * fit.smooth_weight).any():
        fit.cycle()
    conditions = _conditions(fit, found, exposure)
    if (status := quality.judge(conditions, scene.usual)) != quality.OK:
        return Epoch(status, conditions)
    warnings = found.warnings + [quality.NO_COMPARISON] * (fit.is_scaled and not fit.is_compared)
    layer = layer_of(fit) if adds else None
    return Epoch(
        status,
        conditions,
        _readings(fit),
        transients.sightings_of(fit),
        layer,
        tuple(warnings),
        fit.placed.mapping,
    )


def _first_place(
    frame: WeightedFrame, observation: Observation, scene: Scene, how: str, fft: FFT
) -> Alignment:
    if how == "none" and frame.signal.shape != scene.shape:
        raise InputError(f"its shape is not {scene.shape}, as joint.align: none needs")
    if how == "wcs" and observation.mapping is None:
        raise InputError("it or the first has no celestial WCS; set joint.align: pixels")
    if how in ("none", "wcs"):
        return Alignment(observation.mapping)
    return place_roughly(frame, detection_image(frame, fft), scene, observation.mapping)


def own_psf(observation: Observation) -> Kernel | None:
    """One PSF may be given for a whole night. This is the guess from the frame's stars, if it is far from
    that."""
    if observation.psf.is_guess:
        return None
    pixels = np.array(observation.data[whole(observation.data.shape)], float)
    if observation.bad is not None:
        pixels[observation.bad[whole(pixels.shape)] != 0] = np.nan
    try:
        guess = stars_kernel(pixels, observation.saturation.value if observation.saturation else None)
    except InputError:
        return None
    return guess if is_sharper(guess, observation.psf) or is_sharper(observation.psf, guess) else None


def is_sharper(one: Kernel, other: Kernel) -> bool:
    return fwhm_of(one.mean) < _OTHER_SEEING * fwhm_of(other.mean)


def _try_psf(fit: Forced, psf: Kernel) -> None:
    """Keep it if it suits the scene's stars far better. It may be a galaxy's."""
    fit.measure_misfit()
    given, before = fit.image.psf, fit.misfit
    fit.use(psf)
    fit.cycle()
    fit.measure_misfit()
    if fit.misfit > 0.7 * before:
        fit.use(given)
        fit.cycle()


def _match(fit: Forced, start: Alignment | None, corrects: bool) -> None:
    """Correct the frame's place, unless it has no `start`, and its PSF, in turn with the fluxes."""
    if not fit.count:
        fit.measure_misfit()
        return
    width, laid = fit.image.width, fit.placed
    radius = math.ceil(max(_REACH * width, 12))
    correction = Correction(fit.image.psf, fit.good.shape, radius, 1.1 * core_radius(width) + width / 2)
    change = math.inf
    for turn in range(_TURNS + 1):
        if start is not None:
            _follow(fit, start)
            if np.abs(fit.placed.at(places_of(fit.listed)) - laid.at(places_of(fit.listed))).max() > _MOVED:
                fit.lay(laid := fit.placed)
            else:
                fit.redraw()
        fit.cycle()
        fit.measure_misfit()
        stars = fit.stars(_PIXELS // (2 * radius + 1) ** 2)
        if turn == _TURNS or (turn and not (corrects and stars.size)) or not change:
            break
        if not (corrects and stars.size):
            continue
        cut_outs, is_last = _cut_outs(fit, stars, radius), change < _SETTLED or turn == _TURNS - 1
        if not is_last:
            correction.fit_modes(
                cut_outs,
                fit.image.fft.workers,
                may_vary=correction.varies or (turn > 0 and fit.misfit > _VARIES),
            )
        elif len(stars) < 3 or not correction.fit_detail(cut_outs):
            break
        if correction.is_empty:
            break
        psf: Kernel = normalised(correction.kernel())
        change = 0.0 if is_last else difference(psf.mean, fit.image.psf.mean) + 1e-9
        fit.use(psf)


def _follow(fit: Forced, start: Alignment) -> None:
    moments, variances = fit.offsets()
    fluxes = fit.points["flux"]
    used = (fluxes > 0) & (variances < (0.15 * fit.image.width * fluxes) ** 2) & fit.is_whole()
    if used.any():
        found = places_of(fit.points[used]) + moments[used] / fluxes[used, None]
        errors = variances[used] / fluxes[used] ** 2
        fit.move(
            follow_stars(start, fit.scene.shape, places_of(fit.listed[used]), found, errors, fit.image.width)
        )


def _cut_outs(fit: Forced, stars: Array, radius: int) -> Stars:
    residual, places = fit.residual(), places_of(fit.points[stars])
    peaks = box_max(np.maximum(fit.image.signal - residual, 0), 2 * round(fit.image.width / 2) + 1)
    weight = fit.good / np.sqrt(fit.noise + np.square(_PEAK_ERROR * peaks))
    rows, columns = np.round(places).astype(int).T
    residuals, weights = (
        sliding_window_view(np.pad(plane, radius + 2), (2 * radius + 1,) * 2)[rows + 2, columns + 2]
        for plane in (residual, weight)
    )
    return Stars(residuals, weights, places - np.round(places), fit.points["flux"][stars], places)


def _conditions(fit: Forced, found: Estimates, exposure: float | None) -> Conditions:
    placed, psf = fit.placed.describe(fit.scene.shape), fit.image.psf.mean
    sky = found.choices["background"].value + found.sigma * float(np.mean(fit.background.sky, where=fit.good))
    # A frame's few stars leave its far wings open, and with them the sum of its PSF.
    reach = _APERTURE * fwhm_of(psf)
    inside = float(
        np.vdot(centred(psf, math.ceil(reach)), np.clip(reach + 0.5 - radii(math.ceil(reach)), 0, 1))
    )
    return Conditions(
        fwhm_of(psf),
        sky,
        inside * fit.scale * found.sigma / fit.scene.unit / fit.scene.first_scale,
        placed["dx"],
        placed["dy"],
        placed["rotation"],
        exposure or math.nan,
        fit.scale,
        quality.elongation_of(psf),
        fit.misfit,
        fit.scatter.floor,
    )


def _readings(fit: Forced) -> Array:
    points, shape, width = fit.points[: fit.count], np.array(fit.good.shape), fit.image.width
    places, gains = places_of(points), fit.gains.each / fit.scene.unit
    readings = np.zeros(fit.count, READING)
    readings["point"], readings["chi2"] = fit.rows, fit.chi2[: fit.count]
    readings["flux"] = fit.fluxes.free[: fit.count] / gains + fit.listed["rest"] * fit.scene.unit
    readings["flux_err"] = fit.errors / gains
    margins, is_saturated = np.minimum(places, shape - 1 - places).min(axis=1), points["hole"] > 0
    at = nearest_pixels(places, fit.good.shape)
    has_core = box_min(fit.weight > 0.5 * fit.smooth_weight, 2 * math.ceil(width / 2) + 1)[at]
    readings["flags"] = (
        (fit.listed["flags"] & (catalog.BLENDED | catalog.KNOWN))
        + catalog.SATURATED * is_saturated
        + catalog.EDGE * (margins < 1.5 * width)
        + catalog.MASKED * (~has_core & ~is_saturated)
    )
    has_pixels = box_max(fit.good, 2 * math.ceil(width) + 1)[at] | is_saturated
    return np.asarray(readings[(margins >= -0.5) & has_pixels & (fit.fluxes.precisions[: fit.count] > 1e-20)])
