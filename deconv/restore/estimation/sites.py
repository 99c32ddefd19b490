"""A pattern that repeats every two pixels, as in a colour mosaic whose header does not say that it is one.

It would pass for noise, and hide every faint source. Its colours cannot be known, so it is evened out.
"""

from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array, Region
from deconv.filters import box_mean
from deconv.restore.estimation.robust import deviation, median

_CLEAR = 1.0
"""The range of the sites' levels, in sigmas of a pixel, from which they differ."""
_FEWEST = 200
"""Pixels of each site that it takes to show its level, or its response to light."""


@dataclass(frozen=True)
class Sites:
    """(2, 2): each one's offset from the mean sky, and its response over the mean."""

    offsets: Array
    responses: Array
    sky: float

    def even_out(self, data: Array, region: Region) -> None:
        """The pixels of a region."""
        for y, x in np.ndindex(2, 2):
            site = data[..., (y - region[-2].start) % 2 :: 2, (x - region[-1].start) % 2 :: 2]
            site[...] = (site - self.sky - self.offsets[y, x]) / self.responses[y, x] + self.sky


def find_sites(data: Array) -> Sites | None:
    """In a plane that begins at an even row and column, with NaN for its bad pixels."""
    data = data[: len(data) // 2 * 2, : data.shape[1] // 2 * 2]
    planes = np.array([data[y::2, x::2] for y, x in np.ndindex(2, 2)], float)
    if np.count_nonzero(~np.isnan(planes.sum(axis=0))) < _FEWEST or min(planes.shape[1:]) < 4:
        return None
    # Against the mean of the pixels round it, which a slope of the scene does not move.
    around = box_mean(box_mean(np.pad(data.astype(float), 1, "reflect"), 2), 2)[2:, 2:]
    offsets = np.array([median((data - around)[y::2, x::2].ravel()) for y, x in np.ndindex(2, 2)])
    noise = float(deviation(np.diff(planes, 2, axis=2).ravel())) / np.sqrt(6)
    if not noise or not np.ptp(offsets) > _CLEAR * noise:
        return None
    sky, offsets = float(median(around.ravel())), offsets - offsets.mean()
    is_lit = (around > sky + 5 * noise) & (around < (sky + np.nanmax(data)) / 2)
    lights = [
        (plane - sky - offset)[is_lit[y::2, x::2]]
        for plane, offset, (y, x) in zip(planes, offsets, np.ndindex(2, 2), strict=True)
    ]
    responses = np.ones(4)
    if min(map(len, lights)) > _FEWEST:
        responses = np.array(
            [
                np.mean(light / (around - sky)[y::2, x::2][is_lit[y::2, x::2]])
                for light, (y, x) in zip(lights, np.ndindex(2, 2), strict=True)
            ]
        )
    return Sites(offsets.reshape(2, 2), np.maximum(responses / responses.mean(), 0.1).reshape(2, 2), sky)
