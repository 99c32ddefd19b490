"""Light curves against what noise allows, and against peers: python -m benchmarks.series [PART...]"""

import numpy as np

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
