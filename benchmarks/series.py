"""Light curves against what noise allows, and against peers: python -m benchmarks.series [PART...]"""

import numpy as np
from scipy import ndimage

import deconv
from benchmarks import nights
from deconv.arrays import Array


def curve(result: deconv.SeriesResult, place: Array) -> tuple[Array, Array, Array]:
    """The frames, fluxes and errors of the point nearest to y and x."""
    stars = result.stars
    rows = result.curves[
        result.curves["id"] == stars["id"][np.argmin(np.hypot(stars["y"] - place[0], stars["x"] - place[1]))]
    ]
    return np.array(rows["frame"]), np.array(rows["flux"]), np.array(rows["flux_err"])


def against_noise(night: nights.Night, result: deconv.SeriesResult, star: int) -> tuple[float, float]:
    """A star's scatter about the truth over the least that noise allows, and the spread of its pulls. One
    offset and one scale are not counted, since no light curve can show them.
    """
    frames, fluxes, errors = curve(result, night.places[star])
    truth, limits = night.fluxes[frames, star], night.limits(star)[frames]
    gaps = fluxes - np.polyval(np.polyfit(truth, fluxes, 1, w=1 / limits), truth)
    free = len(frames) - 2
    return float(np.sqrt(np.sum((gaps / limits) ** 2) / free)), float(
        np.sqrt(np.sum((gaps / errors) ** 2) / free)
    )


def event_scatter(times: Array, fluxes: Array) -> float:
    """About a quartic, over the range."""
    times = times - times.mean()
    left = fluxes - np.polyval(np.polyfit(times, fluxes, 4), times)
    return float(np.std(left, ddof=5) / np.ptp(fluxes))


def by_apertures(night: nights.Night, frames: list[Array]) -> Array:
    """Each star's scatter over its flux, through the one aperture that is best for the night, against the sum
    of the other stars. The apertures lie on the true places, and hot pixels that stand alone are mended
    first.
    """
    radii, y, x = np.arange(2.0, 8.1, 0.5), *np.indices((29, 29)) - 14
    sums = np.zeros((len(frames), len(night.places), len(radii)))
    for own, frame, sky in zip(sums, frames, night.skies, strict=True):
        padded = np.pad(frame, 14, "edge")
        for k, place in enumerate(night.places_in(sky)):
            row, column = np.round(place).astype(int)
            cut, gaps = (
                padded[row : row + 29, column : column + 29],
                np.hypot(y + row - place[0], x + column - place[1]),
            )
            cut = cut - np.median(cut[(gaps > 9) & (gaps < 14)])
            usual = ndimage.median_filter(cut, 3)
            cut = np.where((gaps > 2.5) & (cut > 3 * usual + 5 * np.sqrt(sky.level)), usual, cut)
            own[k] = np.sum(cut * np.clip(radii[:, None, None] - gaps + 0.5, 0, 1), axis=(1, 2))
    curves = sums / (sums.sum(axis=1, keepdims=True) - sums)
    scatters = np.std(curves, axis=0, ddof=1) / curves.mean(axis=0)
    return scatters[:, np.argmin(np.median(scatters, axis=0))]
