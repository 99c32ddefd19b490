"""Cross-validation: fit without some pixels, and score how well they are predicted."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from deconv.arrays import Array, Mask
from deconv.restore.frames.weighted import WeightedFrame

_HELD_OUT = 2
"""Of every nine."""
_SHORE = 2
_BOX, _FAILING = 12, 2.2
_HUBER = 16.0
"""Past this square of a residual in sigma the loss grows linearly, so a missed defect decides nothing."""


def hold_out(frames: Sequence[WeightedFrame], block: int) -> tuple[list[Mask], list[Mask]]:
    """A fixed share of each frame's good pixels, in squares of side `block`, and those of them to score.

    The rim of a square shares noise with the pixels round it, so only the inside is scored.
    """
    rng = np.random.default_rng(0)
    inside = np.pad(np.ones((block - 2,) * 2, bool), 1) if block > 2 else np.ones((block, block), bool)
    held_out, scored = [], []
    for frame in frames:
        *depth, ny, nx = frame.good.shape
        # The same number in each 3 x 3 of squares: random picks would leave holes that no PSF bridges.
        boxes = (*depth, -(-ny // (3 * block)), -(-nx // (3 * block)))
        chosen = (rng.random((*boxes, 9)).argsort() < _HELD_OUT).reshape(*boxes, 3, 3)
        squares = np.swapaxes(chosen, -3, -2).reshape(*depth, 3 * boxes[-2], 3 * boxes[-1])
        held_out.append(np.kron(squares, np.ones_like(inside))[..., :ny, :nx] & _inland(frame))
        scored.append(np.kron(squares, inside)[..., :ny, :nx] & held_out[-1])
    return held_out, scored


def _inland(frame: WeightedFrame) -> Mask:
    """The good pixels away from edges and holes. Those beside one would be extrapolated, which tests
    something else, and their large errors would drown the rest.
    """
    inland = frame.good
    for axis in range(inland.ndim):
        if inland.shape[axis] >= 8 * _SHORE:
            padding = [(_SHORE, _SHORE) if a == axis else (0, 0) for a in range(inland.ndim)]
            inland = np.asarray(sliding_window_view(np.pad(inland, padding), 2 * _SHORE + 1, axis).all(-1))
    return inland if np.count_nonzero(inland) > np.count_nonzero(frame.good) / 4 else frame.good


def emphasis(frames: Sequence[WeightedFrame], held_out: Sequence[Mask], levels: Sequence[Array]) -> Array:
    """A weight for each loss: the noise at each frame's level, over its mean.

    In sigmas alone the wide sky outvotes the sources that the user is after. In image units alone a few
    bright pixels decide. This is halfway.
    """
    growth = [
        np.broadcast_to(f.variance_at(level) / f.variance_at(0 * level), m.shape)[m]
        for f, m, level in zip(frames, held_out, levels, strict=True)
    ]
    weight: Array = np.sqrt(np.concatenate(growth))
    return weight / weight.mean() if weight.size else weight


def trust(held_out: Sequence[Mask], usual: Array) -> Array:
    """A weight for each loss, given those of a usual candidate: low where that fails far more than elsewhere.

    Such a place holds something that the model lacks, and has no say in the choice for the rest of the frame.
    """
    boxes, first = [], 0
    for mask in held_out:
        cells = tuple(-(-n // _BOX) for n in mask.shape)
        boxes.append(first + np.ravel_multi_index([index // _BOX for index in np.nonzero(mask)], cells))
        first += math.prod(cells)
    box = np.concatenate(boxes)
    means = (np.bincount(box, usual) / np.maximum(np.bincount(box), 1))[box]
    return (
        np.asarray(1 / (1 + (means / (_FAILING * max(np.quantile(means, 0.3), 1))) ** 6))
        if box.size
        else usual
    )


def losses(frames: Sequence[WeightedFrame], held_out: Sequence[Mask], predictions: Sequence[Array]) -> Array:
    """The deviance of each held-out pixel, which averages about 1 for a perfect prediction."""
    parts = []
    for frame, mask, prediction in zip(frames, held_out, predictions, strict=True):
        data, mean = frame.signal[mask].astype(np.float64), prediction[mask].astype(np.float64)
        variance = frame.variance[mask] if isinstance(frame.variance, np.ndarray) else frame.variance
        if frame.model == "gaussian":
            parts.append((data - mean) ** 2 / variance)
        else:
            offset = variance / frame.slope**2
            z, u = (
                np.maximum(data / frame.slope + offset, 1e-12),
                np.maximum(mean / frame.slope + offset, 1e-2),
            )
            parts.append(2 * (u - z + z * np.log(z / u)))
    loss = np.concatenate(parts)
    return np.where(loss < _HUBER, loss, 2 * np.sqrt(_HUBER * np.abs(loss)) - _HUBER)
