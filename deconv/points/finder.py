"""Lists the sources of a field: find peaks in what is left, fit them, and look again."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from deconv.arrays import Array, Shape
from deconv.filters import median
from deconv.points.fitting import bench_for
from deconv.points.judging import SHARP, THRESHOLD, Beliefs, sweep
from deconv.points.neighbours import nearest, pairs_within
from deconv.points.plate import Plate, point_fluxes
from deconv.points.scene import Scene, draw
from deconv.points.sources import EXTENDED, GONE, POINT, SOURCE, new_sources, places_of
from deconv.points.splines import RUN, new_sampler

ROUNDS = 7
_NEIGHBOURS = 9
_BENEFIT = 0.7
"""Added to the log of the odds of a point: a star that is left blurred does more harm than a faint galaxy
that is drawn too small."""
_SUSPICION = -3.0
"""In its place, where none of the brightest sources was a star."""
_WING_ERROR = 0.2
"""The share by which the wings of a good PSF may be off."""
_RAREST = -2.5
"""However many galaxies or knots there are, a star is never less likely than this."""
_CROWDED = (0.065, 0.11)
"""Points in a square of the PSF's width. With fewer, boldness would break a galaxy up into stars."""
_CLEAR = 3.8
"""A peak must stand this far out of the scene's own bumps."""


class Finder:
    """The sources that one or more frames show, with places in the pixels of a region of this shape."""

    def __init__(
        self,
        plates: Sequence[Plate],
        shape: Shape,
        tolerance: float,
        signed: bool = False,
        starry: bool = True,
    ) -> None:
        """`tolerance` is the share by which the width of a star may differ from the PSF's. If `signed`,
        sources may be negative. `starry` says that the frame is known to have stars.
        """
        self.plates, self.shape, self.tolerance, self.signed = plates, shape, tolerance, signed
        self.sources = np.zeros(0, SOURCE)
        self._residual = np.zeros(
            (len(plates), *np.max([p.signal.shape for p in plates], axis=0)), np.float32
        )
        self._weight = np.zeros_like(self._residual)
        for plate, weight in zip(plates, self._weight, strict=True):
            weight[_own(plate)] = plate.weight
        self._splines: dict[tuple[int, ...], list[Array]] = {}
        self._wings: list[Array | float] = []
        self._bias = _BENEFIT if starry else _SUSPICION
        self._odds = min(self._bias, 0.0)

    @property
    def width(self) -> float:
        """Of the sharpest PSF, in the region's pixels."""
        return min(p.width / math.sqrt(abs(np.linalg.det(p.matrix[:, :2]))) for p in self.plates)

    @property
    def points(self) -> Array:
        """The sources that are points."""
        return np.asarray(self.sources[self.sources["kind"] == POINT])

    @property
    def _crowd(self) -> float:
        """How surely the scene's clutter is stars, by how close the listed ones stand."""
        count = np.count_nonzero(self.sources["kind"] == POINT)
        return float(np.interp(count * self.width**2 / math.prod(self.shape), _CROWDED, (0, 1)))

    def search(
        self,
        rounds: int = ROUNDS,
        least: float = 0.9 * THRESHOLD,
        odds: float | None = None,
        most: int | None = None,
        outshone: float = _WING_ERROR,
    ) -> None:
        """Add the peaks above `least` standard errors, the `most` brightest in each round, until few are new.

        Odds of a point that are given are not estimated, and no source is then split.
        """
        if not self.sources.size:
            self.sources = self._clipped_cores()
            self._start_afresh()
        tried = np.zeros(self.shape, bool)
        for _ in range(rounds):
            flux, error = point_fluxes(self.plates, self.residuals(), self.shape)
            confusion = _confusion(flux, self.width) * np.float32(1 - 0.65 * self._crowd)
            significance = (np.abs(flux) if self.signed else flux) / error
            peaks = _peaks(significance, np.maximum(least, _CLEAR * confusion / error))
            # A peak that came to nothing would come to nothing again.
            peaks = peaks[~tried[tuple(peaks.T)]]
            peaks = peaks[np.argsort(-np.abs(flux[tuple(peaks.T)]), kind="stable")[:most]]
            tried[tuple(peaks.T)] = True
            new = new_sources(peaks)
            new["flux"] = flux[tuple(peaks.T)]
            before = np.count_nonzero(self.sources["kind"] >= POINT)
            self.sources = np.concatenate([self.sources, new])
            now = confusion[
                tuple(np.clip(places_of(self.sources).astype(int), 0, np.array(self.shape) - 1).T)
            ]
            was, least_error = self.sources["confusion"], np.abs(self.sources["flux"]) / 50
            self.sources["stale"] |= (
                (now < 0.6 * was)
                & (was > least_error)
                & (self.sources["kind"] == EXTENDED)
                & (self.sources["grow"] < 0.4 + self._crowd)
            )
            self.sources["confusion"] = np.where(self.sources["stale"], now, was)
            self.settle(odds)
            if len(self.sources) - before <= (0.1 - 0.07 * self._crowd) * before:
                break
        self.drop_outshone(outshone)
        self.settle(odds)

    def settle(self, odds: float | None = None) -> None:
        """Fit the sources whose surroundings have changed."""
        for _ in range(2):
            stale, count = np.count_nonzero(self.sources["stale"]), len(self.sources)
            if not stale:
                return
            scene, places = self._scene(self._residual), places_of(self.sources)
            near = nearest(places, places, _NEIGHBOURS, 2.5 * self.width + 1)
            order = np.lexsort((-np.abs(self.sources["flux"]), -self.sources["hole"]))
            room = np.concatenate([self.sources, np.zeros(stale if odds is None else 0, SOURCE)])
            beliefs = Beliefs(
                *map(float, (self.width, self.tolerance, self._odds if odds is None else odds, self._crowd))
            )
            bench = bench_for(scene, self.width, self.sources["hole"].max())
            room = room[: int(sweep(scene, bench, room, count, order, near, beliefs))]
            self.sources = room[room["kind"] != GONE]
            if odds is None:
                self._weigh_kinds()

    def drop_outshone(self, share: float) -> None:
        """Forget the sources that are lower than this share of a brighter point's wing, whose errors they may
        be.
        """
        sources, plate = self.sources, self.plates[0]
        sizes = np.abs(sources["flux"]) * np.exp(-2 * sources["grow"])
        bright = np.flatnonzero((sources["kind"] == POINT) & (sizes > 30 * sizes.min(initial=np.inf)))
        if not bright.size:
            return
        wing = plate.wing_profile()[: round(16 * plate.width)] / plate.central.max()
        reach = wing.size - 1
        # The further out, the less is known of a wing.
        wing *= np.clip(np.arange(wing.size) / (2 * plate.width), 1, max(1.2 / share, 1))
        places = places_of(sources)
        stars, others, gaps = pairs_within(places[bright], places, reach)
        under = share * sizes[bright[stars]] * np.interp(gaps, np.arange(wing.size), wing)
        is_gone = np.zeros(len(sources), bool)
        is_gone[others[(sizes[others] < under) & (gaps > 0.8 * plate.width)]] = True
        draw(self._scene(self._residual), sources[is_gone], 1.0)
        sources["stale"][bright[stars[is_gone[others] & (gaps < 2.5 * plate.width)]]] = True
        self.sources = sources[~is_gone]

    def refit(self) -> None:
        """Fit every source again, as after a change of PSF."""
        self._splines.clear()
        self.sources["stamp"], self.sources["stale"] = -1, True
        self._start_afresh()
        self.settle()

    def residuals(self) -> list[Array]:
        """Each frame less every source."""
        self._renew_wings()
        return [image[_own(plate)] for plate, image in zip(self.plates, self._residual, strict=True)]

    def light(self) -> list[Array]:
        """What the points put on each frame."""
        images = np.zeros_like(self._residual)
        self._renew_wings()
        draw(self._scene(images), self.points, 1.0)
        return [
            image[_own(p)] + wings for p, image, wings in zip(self.plates, images, self._wings, strict=True)
        ]

    def _weigh_kinds(self) -> None:
        """The share of points among the sources, by expectation and maximisation."""
        odds = np.clip(self.sources["odds"], -30, 30)
        share, against = 0.5, np.exp(-odds)
        for _ in range(20):
            share = (np.sum(1 / (1 + against * ((1 - share) / share))) + 1) / (odds.size + 2)
        self._odds = max(math.log(share / (1 - share)), _RAREST) + self._bias
        flips = (odds + self._odds > 0) != (self.sources["kind"] == POINT)
        self.sources["stale"] |= flips & (self.sources["grow"] >= SHARP)

    def _start_afresh(self) -> None:
        for plate, image in zip(self.plates, self._residual, strict=True):
            image[_own(plate)] = plate.signal
        draw(self._scene(self._residual), self.sources, -1.0)
        self._wings = [0.0] * len(self.plates)
        self._renew_wings()

    def _renew_wings(self) -> None:
        """The fits keep the stamps in the residual up to date, but not the light beyond them."""
        points = self.points
        sizes = [(size, some) for size in (0, 1) if (some := points[(points["hole"] > 0) == size]).size]
        for number, (plate, image) in enumerate(zip(self.plates, self._residual, strict=True)):
            wings = sum((plate.wings(places_of(some), some["flux"], size) for size, some in sizes), 0.0)
            image[_own(plate)] += self._wings[number] - wings
            self._wings[number] = wings

    def _scene(self, images: Array) -> Scene:
        """With a stamp for each source that has none. Sources whose PSFs are alike share one."""
        bare = np.flatnonzero(self.sources["stamp"] < 0)
        spacing = np.minimum(min(plate.spacing for plate in self.plates), self.shape)
        counts = np.round(self.shape / spacing)
        cells = np.clip(places_of(self.sources[bare]) * counts // self.shape, 0, counts - 1)
        keys = np.column_stack([cells, self.sources["hole"][bare] > 0]).astype(int)
        _, firsts, which = np.unique(keys @ (2 * self.shape[1], 2, 1), return_index=True, return_inverse=True)
        distinct = keys[firsts]
        for key in map(tuple, distinct.tolist()):
            if key not in self._splines:
                place = (np.array(key[:2]) + 0.5) * self.shape / counts
                self._splines[key] = [plate.spline(place, key[2]) for plate in self.plates]
        numbers = {key: number for number, key in enumerate(self._splines)}
        self.sources["stamp"][bare] = np.array([numbers[tuple(k)] for k in distinct.tolist()], int)[which]
        tables = [splines[frame] for frame in range(len(self.plates)) for splines in self._splines.values()]
        sides = np.array([len(table) for table in tables], np.int64)
        directory = np.column_stack([np.cumsum(sides**2) - sides**2, sides]).reshape(len(self.plates), -1, 2)
        flat = np.concatenate([np.zeros(0, np.float32), *(table.ravel() for table in tables)])
        maps = np.array([plate.matrix for plate in self.plates])
        return Scene(images, self._weight, maps, directory, flat, new_sampler(), np.zeros(RUN, np.int64))

    def _clipped_cores(self) -> Array:
        """A candidate in the middle of each patch of the first frame's clipped pixels."""
        clipped = self.plates[0].clipped
        if clipped is None:
            return self.sources
        # The deepest pixels are on the star, and not on the trail of its spilt charge.
        depth = scipy.ndimage.distance_transform_edt(clipped)
        labels, _ = scipy.ndimage.label(clipped)
        places, holes = [], []
        for number, box in enumerate(scipy.ndimage.find_objects(labels), 1):
            own = depth[box] * (labels[box] == number)
            places.append(np.argwhere(own >= 0.8 * own.max()).mean(axis=0) + [s.start for s in box])
            holes.append(own.max())
        cores = new_sources(np.array(places))
        cores["hole"] = holes
        return np.asarray(cores[cores["hole"] < 5 * self.width])


def _own(plate: Plate) -> tuple[slice, ...]:
    return tuple(map(slice, plate.signal.shape))


def _confusion(flux: Array, width: float) -> Array:
    """The scatter of the flux about each pixel, in a way that ignores isolated sources."""
    step = max(1, round(width / 2))
    side = max(8, round(7 * width / step))
    sample = np.abs(flux[::step, ::step])
    sample = np.pad(sample, [(0, -n % side) for n in sample.shape], "symmetric")
    boxes = sample.reshape(len(sample) // side, side, -1, side).swapaxes(1, 2).reshape(-1, side * side)
    scatter = (median(boxes) / 0.675).reshape(len(sample) // side, -1)
    # A box's own estimate is a little noisy.
    scatter = (0.9 * scatter).astype(np.float32)
    rows, columns = (
        np.maximum(
            1 - np.abs(np.clip((np.arange(n) + 0.5) / (side * step) - 0.5, 0, m - 1)[:, None] - np.arange(m)),
            0,
        )
        for n, m in zip(flux.shape, scatter.shape, strict=True)
    )
    return np.asarray(rows.astype(np.float32) @ scatter @ columns.T.astype(np.float32))


def _peaks(image: Array, least: Array) -> Array:
    """(n, 2) indices of the pixels that are above `least` and their eight neighbours."""
    rows, columns = np.divmod(np.flatnonzero(image > least), image.shape[1])
    padded, places = (
        np.pad(image, 1, constant_values=-np.inf),
        (rows + 1) * (image.shape[1] + 2) + columns + 1,
    )
    for dy, dx in np.ndindex(3, 3):
        places = places[padded.take(places) >= padded.take(places + (dy - 1) * padded.shape[1] + dx - 1)]
    return np.asarray(np.column_stack(np.divmod(places, padded.shape[1])) - 1)
