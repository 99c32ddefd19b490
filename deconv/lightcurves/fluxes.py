"""The fluxes of blended points at fixed places.

Freeing every flux would make each blend far noisier than it need be, and holding the neighbours would let one
that varies spoil the rest. So each point is measured with its own flux free, and each neighbour held to its
usual flux as firmly as its record, and this frame, allow.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from deconv.arrays import Array
from deconv.points import normal, stamps
from deconv.points.detection import DetectionImage
from deconv.points.neighbours import nearest, touching
from deconv.points.sources import places_of
from deconv.psf.kernel import FINE

_NEIGHBOURS = 6
_CHANGED = 3.0
"""Standard errors from which a point is taken to have changed in this frame."""
_HEIGHTS, _NEAREST = (30.0, 1000.0), 1.1
"""Between these peaks, in sigmas of the sky, a window grows from so many widths to the whole stamp."""
_ROUNDS = 4
_ENOUGH = 0.01
"""Standard errors by which a solution may be off."""
_ROUNDING = 1e-5
"""The damping that keeps sums in float32 positive definite."""


class Windows:
    """The slopes over sigma of each point along its flux, and along its place for each unit of flux."""

    def __init__(self, image: DetectionImage, points: Array, weight: Array) -> None:
        self.places = places_of(points)
        heights = np.abs(points["flux"]) * image.central.max() / math.sqrt(image.sky_variance)
        radii = np.interp(
            np.log(heights + 1), np.log(_HEIGHTS), (_NEAREST * image.width + 0.7, image.stamp_radius - 1)
        )
        self.radii = np.round(radii + 1.5 * points["hole"]).astype(int)
        corners = np.round(self.places).astype(int)
        boxes = np.hstack([corners - self.radii[:, None], corners + self.radii[:, None] + 1])
        self.slopes = normal.lay_windows(np.clip(boxes, 0, np.tile(weight.shape, 2))[None])
        moves = np.tile(-FINE * np.eye(2, dtype=np.float32), (len(points), 1, 1))
        placed = image.placed(points, np.ones(len(points)), image.width)
        stamps.linearise(placed, moves, self.slopes.windows[0], weight, self.slopes.values)

    def moments(self, plane: Array) -> tuple[Array, Array, Array, Array]:
        """As `normal.moments_of`, for a plane in sigmas."""
        return normal.moments_of(self.slopes, [plane])

    def matrix(self, diagonal: Array) -> "scipy.sparse.csr_matrix":
        """The normal matrix of the fluxes."""
        pairs, every = touching(self.places, 1.2 * self.radii), np.arange(len(diagonal))
        shared = normal.blocks_of(self.slopes, pairs)[:, 0, 0]
        at = np.concatenate([pairs, pairs[:, ::-1], np.column_stack([every, every])]).T
        values = np.concatenate([shared, shared, diagonal * (1 + _ROUNDING)])
        return scipy.sparse.csr_matrix((values, at), (len(every),) * 2)


@dataclass(frozen=True)
class Fluxes:
    fitted: Array
    """With every point held: the best model of the frame."""
    free: Array
    """Each with its own flux free."""
    precisions: Array
    """Of those."""


def solve_fluxes(
    windows: Windows, own: Array, pulls: Array, now: Array, usual: Array, swings: Array
) -> Fluxes:
    """`own` and `pulls` are the precisions and the pulls of the fluxes as they are `now`. A point strays from
    its `usual` flux by about its swing, but may stray by any amount.
    """
    matrix, count = windows.matrix(own), len(now)
    near = nearest(windows.places, windows.places, _NEIGHBOURS + 1, windows.radii + 2.0)
    near[near == np.arange(count)[:, None]] = count
    is_real, near = near < count, near % count
    shared = _entries(matrix, np.arange(count)[:, None], near) * is_real
    among = _entries(matrix, near[:, :, None], near[:, None]) * (is_real[:, :, None] & is_real[:, None])
    pull, variances = pulls + matrix @ (now - usual), swings**2
    units, gaps = np.sqrt(own + 1 / variances), now - usual
    scaled = scipy.sparse.diags(1 / units) @ matrix @ scipy.sparse.diags(1 / units)
    for _ in range(_ROUNDS):
        held = scaled + scipy.sparse.diags(1 / variances / units**2)
        steps, _ = scipy.sparse.linalg.cg(
            held,
            pull / units,
            gaps * units,
            rtol=0,
            atol=_ENOUGH * math.sqrt(count),
            maxiter=200,
            M=scipy.sparse.diags(1 / held.diagonal()),
        )
        gaps = steps / units
        blocks = among + np.eye(near.shape[1]) / variances[near][:, None]
        taken = np.sum(shared * np.linalg.solve(blocks, shared[..., None])[..., 0], axis=1)
        precisions = np.maximum(own - taken, _ROUNDING * own + 1e-30)
        free = gaps + (pull - matrix @ gaps) / precisions
        pulled = free**2 / (1 / precisions + swings**2)
        # Of a blend, the point that explains a change best is freed first.
        is_first = pulled >= np.max((pulled * (variances == swings**2))[near] * is_real, axis=1)
        if not (is_new := (pulled > _CHANGED**2) & is_first & (variances == swings**2)).any():
            break
        variances = variances + is_new * 4 * free**2
    return Fluxes(usual + gaps, usual + free, precisions)


def _entries(matrix: "scipy.sparse.csr_matrix", rows: Array, columns: Array) -> Array:
    rows, columns = np.broadcast_arrays(rows, columns)
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
