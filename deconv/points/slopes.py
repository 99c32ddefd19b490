"""The slopes of one frame's model along the fluxes, places and shapes of sources."""

import numpy as np

from deconv.arrays import Array
from deconv.points import stamps
from deconv.points.detection import DetectionImage
from deconv.points.normal import Slopes
from deconv.points.sources import SHAPE, columns
from deconv.points.stamps import Placed
from deconv.psf.kernel import FINE


def fill_slopes(
    image: DetectionImage,
    placed: Placed,
    sources: Array,
    shaped: Array,
    to_frame: Array,
    slopes: Slopes,
    weight: Array,
) -> None:
    """`to_frame` takes the sources' shapes to the frame's."""
    (windows, values), count = slopes, len(sources)
    (a, b), (c, d) = image.linear
    # From the warp's yy, xx and xy to the four entries of the frame's matrix, transposed, times the warp.
    turned = np.array([[a, 0, b, 0], [0, c, 0, d], [c, a, d, b]])
    moves = (placed.warps * (-FINE * placed.heights * sources["flux"])[:, None]) @ turned
    stamps.linearise(placed, moves.reshape(-1, 2, 2).astype(np.float32), windows, weight, values)
    if shaped.size:
        # A change of shape moves the light at each offset, which the slopes along the place tell.
        # All points have the same, which is the first here.
        is_extended = sources["is_extended"][shaped]
        shapes = np.vstack([np.zeros(3), columns(sources.take(shaped[is_extended]), SHAPE)])
        of_height, of_offsets = stamps.shape_slopes(shapes @ to_frame.T)
        of_offsets = of_offsets.swapaxes(2, 3).reshape(-1, 2) @ -np.linalg.inv(image.linear).T
        mixes = np.dstack([of_height, of_offsets.reshape(-1, 3, 4)])
        mixes = mixes if image.matrix is None and to_frame[0, 0] == 1 else to_frame.T @ mixes
        mixes = mixes.astype(np.float32).take(np.cumsum(is_extended) * is_extended, 0)
        mixes[..., 0] *= sources["flux"][shaped, None]
        stamps.linearise_shapes(
            placed.centres[shaped],
            mixes,
            windows.take(shaped, 0),
            windows[count:, 4].copy(),
            values,
        )
