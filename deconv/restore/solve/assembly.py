"""Joins the pieces of a region into one result."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from deconv.arrays import Array, Region, extent
from deconv.points.catalog import merged
from deconv.restore.appraisal.residuals import Tally
from deconv.restore.cells import Tile, blend
from deconv.restore.estimation.findings import Estimates
from deconv.restore.fit.render import enlarged
from deconv.restore.fit.views import finer, finer_region
from deconv.restore.frames.weighted import unlit_pixels
from deconv.restore.regions import within
from deconv.restore.solve.piece import Ending, Piece
from deconv.restore.types import Observation, Result
from deconv.solvers.driver import Record


class Assembly:
    """The planes of a region, and the counts of the cells that have been added to them."""

    def __init__(self, region: Region, upsample: int) -> None:
        self.region, self.factor = region, upsample
        self.tallies: dict[int, Tally] = {}
        """By the number of the frame, from 1."""
        self._planes: dict[str, Array] = {}
        self._tables: list[Array] = []
        self._endings: list[Ending] = []

    def add(self, cell: Tile, piece: Piece) -> None:
        """Cells must come in the same order each time, for the same rounding."""
        reach, weights = blend(cell, self.region, self.factor)
        for name, part in (("image", reach), ("errors", reach), ("mask", cell.inner)):
            if (values := getattr(piece, name)) is not None:
                self._put(name, values, cell, part, self.factor, weights if part is reach else None)
        for name in ("residual", "seen", "finite"):
            self._put(name, getattr(piece, name), cell, cell.inner, 1, None)
        for tally in piece.tallies:
            self.tallies[tally.number] = (
                self.tallies[tally.number] + tally if tally.number in self.tallies else tally
            )
        self._tables.append(piece.catalog)
        self._endings.append(piece.ending)

    def _put(
        self, name: str, values: Array, cell: Tile, part: Region, factor: int, weights: Array | None
    ) -> None:
        if name not in self._planes:
            self._planes[name] = np.zeros(finer(extent(self.region), factor), values.dtype)
        values = values[finer_region(within(part, cell.outer), factor)]
        self._planes[name][finer_region(within(part, self.region), factor)] += (
            values if weights is None else values * weights
        )

    @cached_property
    def catalog(self) -> Array:
        return merged(self._tables)

    @property
    def shift(self) -> float:
        """The mean correction of the sky."""
        return float(
            np.average([e.shift for e in self._endings], weights=[e.pixels + 1e-30 for e in self._endings])
        )

    def result(self, first: Observation, estimates: Estimates, seconds: float) -> Result:
        """With no choices yet, and no warning but that of a solve which did not converge."""
        image, errors, mask = self._planes["image"], self._planes.get("errors"), self._planes.get("mask")
        blank = enlarged(~self._planes["finite"], self.factor)
        if (unlit := unlit_pixels(first, estimates, self.region)) is not None:
            copied = enlarged(unlit & ~self._planes["seen"], self.factor)
            np.copyto(
                image,
                enlarged(np.asarray(first.data[self.region]), self.factor),
                where=copied,
                casting="unsafe",
            )
        for plane in (image,) if errors is None else (image, errors):
            plane[blank] = np.nan
            if self.factor > 1 and not first.per_area:
                plane /= self.factor**2
        last = max(self._endings, key=lambda ending: (not ending.converged, len(ending.history)))
        return Result(
            image,
            _one_history(self._endings, seconds) if len(self._endings) > 1 else last.history,
            last.converged,
            last.reason,
            warnings=[]
            if last.converged
            else [f"the solver did not converge: it reached stop.{last.reason}"],
            residual=self._planes["residual"],
            ignored=np.isnan(self._planes["residual"]),
            ffts=sum(ending.ffts for ending in self._endings),
            seconds=seconds,
            errors=errors,
            mask=None if mask is None else mask | blank,
            catalog=self.catalog,
        )


def _one_history(endings: Sequence[Ending], seconds: float) -> list[Record]:
    """The cells' logs as that of one solve which took so long. A cell that has stopped stays as it ended."""
    pixels, truths = [e.pixels + 1e-30 for e in endings], [e.truth_square + 1e-30 for e in endings]
    total, records = sum(ending.history[-1].seconds for ending in endings) or 1.0, []
    for iteration in range(max(len(ending.history) for ending in endings)):
        now = [ending.history[min(iteration, len(ending.history) - 1)] for ending in endings]
        records.append(
            Record(
                iteration,
                sum(record.objective or 0.0 for record in now),
                _mean([record.chi2 for record in now], pixels, 1),
                math.hypot(*(record.projected_gradient or 0.0 for record in now)),
                _mean([record.step for record in now], pixels, 2),
                _mean([record.active_fraction for record in now], pixels, 1),
                sum(record.ffts for record in now),
                seconds * sum(record.seconds for record in now) / total,
                _mean([record.error for record in now], truths, 2),
            )
        )
    return records


def _mean(values: Sequence[float | None], weights: Sequence[float], power: int) -> float | None:
    known = [
        (value**power, weight) for value, weight in zip(values, weights, strict=True) if value is not None
    ]
    return float((sum(v * w for v, w in known) / sum(w for _, w in known)) ** (1 / power)) if known else None
