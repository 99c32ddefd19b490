"""Changes the list of sources while that lowers the objective by more than their prices.

Each round adds a point at every peak of the residual, fits all sources together, drops those that do not pay
their price, and lets the rest become extended, points again, or pairs.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from deconv.arrays import Array, Mask
from deconv.points import confusion, normal, population
from deconv.points.fit import Fit, within_range
from deconv.points.measure import measure
from deconv.points.neighbours import has_near, nearest, pairs_within
from deconv.points.population import DEFECT, STAR
from deconv.points.sources import SHAPE, columns, is_certain, new_sources, places_of, stretch_of

ROUNDS = 12
LISTED = 0.15
"""The probability of being a star from which a source is a point."""
DEBUG = None


@dataclass(frozen=True)
class Beliefs:
    """What is known of a frame's sources before any is looked at."""

    tolerance: float
    """How much the log size of a star may differ from the PSF's."""
    star_share: float = 0.5
    """Among the sources. If it is 1, the frame has no extended light."""
    signed: bool = False
    """Sources may be negative."""


class Search:
    def __init__(self, fit: Fit, beliefs: Beliefs) -> None:
        self.fit, self.beliefs = fit, beliefs
        first = fit.images[0]
        corner = tuple(np.round(first.locate(np.zeros((1, 2)))[0]).astype(int).tolist())
        self._boxes = confusion.Boxes(fit.shape, corner, fit.width)
        self._ratios = confusion.band_ratios(first, self._boxes.step)
        self._confusion = self._density = self._boxes.density(np.zeros((0, 2)), np.zeros(0))
        self.posteriors = self._priors = np.zeros((0, 6))

    def run(self, rounds: int = ROUNDS, least: float = 0.0) -> None:
        fit, failed = self.fit, np.zeros((0, 2))
        for turn in range(rounds):
            before, born = len(fit.sources), self.peaks(least)
            born = born[~has_near(places_of(born), failed, 0.3 * fit.width)]
            fit.exchange(np.zeros(0, int), born)
            self.settle()
            fit.reweigh()
            changed = self.judge()
            lost = ~has_near(places_of(born), columns(fit.sources, ("home_y", "home_x")), 1e-3)
            failed = places_of(born[lost])
            if DEBUG:
                DEBUG(self, turn, len(born), changed)
            if abs(len(fit.sources) - before) + changed <= 0.015 * before:
                break
        self.settle()
        fit.reweigh()
        self.judge(False)

    def shapes(self, least: float, most: int) -> Array:
        """So many of the highest peaks above `least` sigma, each fitted with a shape of its own."""
        fit, born = self.fit, self.peaks(least)
        fit.exchange(np.zeros(0, int), born[np.argsort(-np.abs(born["flux"]), kind="stable")[:most]])
        fit.step()
        fit.reweigh()
        fit.sources["is_extended"] = True
        fit.step()
        self._descend(np.flatnonzero(fit.step() > 0.3), 4)
        measure(fit)
        return np.asarray(fit.sources[fit.sources["snr"] > 4])

    def settle(self) -> None:
        """Fit all, and then those that still move."""
        fit = self.fit
        if (gains := fit.step()).sum() > 0.5 * len(gains):
            gains = fit.step()
        self._descend(np.flatnonzero(gains > 1), 2)

    def _descend(self, which: Array, steps: int) -> None:
        for _ in range(steps):
            if not which.size:
                return
            which = which[self.fit.step(which) > 0.3]

    def peaks(self, least: float) -> Array:
        """New points, where the residual has peaks that may pay their price."""
        fit, boxes = self.fit, self._boxes
        significance, errors = self._significance(fit.in_sigmas())
        self._measure_confusion(significance)
        before, fit.confusion = fit.confusion, boxes.on_pixels(self._confusion)
        ratio = np.sqrt((1 + before) / (1 + fit.confusion))
        limit = boxes.on_pixels(0.9 * np.sqrt(self._price(self._density))) / ratio
        limit = np.maximum(limit, least / np.sqrt(1 + before)) if least else limit
        heights = np.abs(significance) if self.beliefs.signed else significance
        pixels, offsets = _maxima(heights, limit)
        born = new_sources(pixels + offsets, (significance * errors)[tuple(pixels.T)])
        return np.asarray(born[~has_near(places_of(born), places_of(fit.sources), 0.35 * fit.width)])

    def _significance(self, planes: list[Array]) -> tuple[Array, Array]:
        """Of a further point at each pixel, and the standard error of its flux."""
        fit, sums = self.fit, np.zeros((2, *self.fit.shape), np.float32)
        for image, residual, noise in zip(fit.images, planes, fit.noises, strict=True):
            gain = np.float32(image.contrast) / noise
            if len(fit.images) == 1:
                return image.filtered(residual) * image.good, 1 / gain
            for total, plane in zip(sums, (image.filtered(residual) * gain, gain**2), strict=True):
                plane *= image.good
                total += plane if image.matrix is None else scipy.ndimage.affine_transform(plane, image.matrix, output_shape=fit.shape, order=1)
        errors = 1 / np.sqrt(np.maximum(sums[1], 1e-30))
        return sums[0] * errors, errors

    def _measure_confusion(self, significance: Array) -> None:
        if self.beliefs.star_share == 1:
            return
        boxes, (noise, stars, extended) = self._boxes, self._ratios
        fit, sources = self.fit, self.fit.sources
        others = sources[sources["p_star"] < 0.6]
        planes = fit.with_sources(others, others["flux"] * (1 - others["p_star"] / 0.6))
        unlisted = self._significance(planes)[0] if len(sources) else significance
        bands = significance, unlisted, confusion.finer(unlisted, boxes.step) * (unlisted != 0)
        left, middle, fine = (boxes.mean_squares(band) * (1 + self._confusion) for band in bands)
        lumps = np.maximum(middle - 1, 0)
        a, b = boxes.smoothed((fine - noise) / (middle + 1), 1.5), boxes.smoothed((middle - 1) / (middle + 1), 1.5)
        white = (a / np.maximum(b, 0.05) - extended) / (stars - extended)
        self.white, self.lumps = white, lumps
        crowding = self._density * self.fit.width**2
        share = np.clip((white - 0.15) / 0.5, 0, 1) * crowding**2 / (crowding**2 + 0.01**2)
        self._confusion = np.maximum(np.maximum(left - 1.3, 0.3 * (middle - 1.5)), 0) * (1 - share)

    def _price(self, density: Array) -> Array:
        """The chi-square that a source must gain, among so many stars a pixel."""
        crowding = density * self.fit.width**2
        return np.asarray(np.maximum(2 * np.log(120 / (crowding + 2e-3)) - 0.0, 8))

    def judge(self, splits: bool = True) -> int:
        """Drop, reshape and split. Gives how many sources changed their kind."""
        fit = self.fit
        measure(fit)
        self._prune()
        sources = fit.sources
        self.is_defect = np.zeros(0, bool)
        if not len(sources):
            return 0
        if self.beliefs.star_share == 1:
            self.posteriors = self._priors = np.tile(np.eye(6)[STAR], (len(sources), 1))
        else:
            self.posteriors, self._priors = population.classify(sources, fit.width, self.beliefs.tolerance, self.beliefs.star_share, self._boxes.at(self._density, places_of(sources)) * fit.width**2)
        sources["p_star"] = self.posteriors[:, STAR]
        self.is_defect = self.posteriors[:, DEFECT] > 0.99
        self._density = self._boxes.density(places_of(sources), sources["p_star"] * self._priors[:, STAR])
        clear = np.hypot(sources["log_size"] / sources["size_err"], np.hypot(sources["shear1"], sources["shear2"]) / sources["shear_err"])
        is_extended = (sources["p_star"] < LISTED) & (sources["is_extended"] | (clear > 2.5))
        which = np.flatnonzero(is_extended != sources["is_extended"])
        new = sources[which]
        new["is_extended"] = is_extended[which]
        new["flux"] /= 1 + new["size"] / 2
        shapes = within_range(2 * np.clip(columns(new, ("log_size", "shear1", "shear2")), -0.2, 0.4)) * new["is_extended"][:, None]
        for name, values in zip(SHAPE, shapes.T, strict=True):
            new[name] = values
        new["flux"] *= 1 + new["size"] / 2
        fit.update(which, new)
        self._descend(which, 4)
        if not splits:
            return len(which)
        fit.sources["shear1"][which] = 0
        fit.sources["shear2"][which] = 0
        return len(which) + self._split()

    def _prune(self) -> None:
        fit, sources = self.fit, self.fit.sources
        places, margin = places_of(sources), 0.8 * fit.width + sources["hole"][:, None]
        price = np.sqrt(self._price(self._boxes.at(self._density, places)))
        # Of a source beyond the edge only a wing is seen, which any flux would fit.
        lost = np.any((places < -0.5 - margin) | (places > np.array(fit.shape) - 0.5 + margin), axis=1)
        weak = np.flatnonzero((sources["snr"] < price) & ~is_certain(sources))
        # Two close sources may each be weak only because the other could stand in for it.
        first, second, _ = pairs_within(places[weak], places[weak], 0.9 * fit.width)
        sizes = np.abs(sources["flux"][weak])
        gone = np.zeros(len(sources), bool)
        gone[np.delete(weak, first[(sizes[first] > sizes[second]) | ((sizes[first] == sizes[second]) & (first < second))])] = True
        gone |= lost & (sources["known"] < 0)
        if not gone.any():
            return
        dropped, kept = sources[gone], np.flatnonzero(~gone)
        heirs = nearest(places[gone], places[kept], 1, 0.7 * fit.width)[:, 0]
        dropped, heirs = dropped[heirs < len(kept)], kept[heirs[heirs < len(kept)]]
        heirs, once = np.unique(heirs, return_index=True)
        dropped, merged = dropped[once], sources[heirs]
        alike = (dropped["flux"] * merged["flux"] > 0) & ~dropped["is_extended"]
        share = alike * dropped["flux"] / (merged["flux"] + alike * dropped["flux"])
        for name in "yx":
            merged[name] += share * (dropped[name] - merged[name])
        merged["flux"] /= 1 - share
        fit.update(heirs, merged)
        fit.exchange(gone, sources[:0])
        bereft = has_near(places_of(fit.sources), places[gone], 1.2 * fit.width)
        self._descend(np.flatnonzero(bereft), 1)

    def _split(self) -> int:
        """Try extended sources as two points, and keep the more probable."""
        fit, sources = self.fit, self.fit.sources
        shear = np.hypot(sources["shear1"], sources["shear2"])
        # A pair is drawn out along one axis, and as narrow as the PSF across it.
        slack = 0.25 * shear + 2.5 * np.hypot(sources["size_err"], self.beliefs.tolerance)
        is_long = (shear > 2.5 * np.hypot(sources["shear_err"], self.beliefs.tolerance)) & (sources["log_size"] > 0.3 * shear)
        which = np.flatnonzero(is_long & (sources["log_size"] - shear < slack) & (sources["trials"] < 2) & ~is_certain(sources))
        if not which.size:
            return 0
        sources["trials"][which] += 1
        old = sources[which]
        windows = fit.linearised(which, np.zeros(0, int)).slopes
        before = normal.pulls_of(windows, fit.in_sigmas())[1]
        before -= ~old["is_extended"] * ((old["log_size"] / old["size_err"]) ** 2 + (shear[which] / old["shear_err"]) ** 2)
        angle = np.arctan2(old["shear2"], old["shear1"]) / 2
        gap = np.sqrt(np.minimum(4 * shear[which] * (1 + old["size"]), 8)) * 0.38 * fit.width
        steps = gap[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
        pairs = new_sources(np.vstack([places_of(old) + steps, places_of(old) - steps]), np.tile(old["flux"] / 2, 2))
        pairs["trials"] = np.tile(old["trials"], 2)
        stars = self._priors[which, STAR]
        fit.exchange(which, pairs)
        members = np.arange(len(fit.sources) - len(pairs), len(fit.sources))
        for _ in range(4):
            fit.step(members)
        after = normal.pulls_of(windows, fit.in_sigmas())[1]
        pixels = np.prod(windows.windows[..., 2:4] - windows.windows[..., :2], axis=-1).sum(axis=0)
        clutter = 1 + np.maximum(np.minimum(before, after) - pixels - 2 * np.sqrt(2 * pixels), 0) / 12
        companions = 0.02 + 3 * fit.width**2 * self._boxes.at(self._density, places_of(old))
        odds = (before - after) / (2 * clutter) + np.log(stars * companions / (0.1 * (1 - stars) + 1e-3))
        fit.exchange(members[np.tile(odds <= 0, 2)], old[odds <= 0])
        return int(np.count_nonzero(odds > 0))


def _maxima(image: Array, least: Array) -> tuple[Array, Array]:
    """(n, 2) pixels that are above `least` and their eight neighbours, and the way from each to its top."""
    rows, columns = np.divmod(np.flatnonzero(image > least), image.shape[1])
    padded, stride = np.pad(image, 1), image.shape[1] + 2
    places = (rows + 1) * stride + columns + 1
    for dy, dx in np.ndindex(3, 3):
        places = places[padded.take(places) >= padded.take(places + (dy - 1) * stride + dx - 1)]
    before, top, after = (padded.take(places[:, None] + np.array([k * stride, k])) for k in (-1, 0, 1))
    offsets = (after - before) / np.maximum(4 * top - 2 * (before + after), 1e-6)
    return np.column_stack(np.divmod(places, stride)) - 1, offsets
