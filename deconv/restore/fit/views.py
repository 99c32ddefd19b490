"""Where each frame lies on the object's grid, and its term of the objective."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from deconv.arrays import Array, Region, Shape
from deconv.blocks import lined_up
from deconv.model.blur import Blur, Grid, Operator
from deconv.model.fft import FFT, quickest_length
from deconv.model.grain import widen
from deconv.model.likelihood import Gaussian, Likelihood, Poisson
from deconv.model.varying_blur import VaryingBlur
from deconv.model.warp import WarpedBlur
from deconv.psf.detail import on_finer_pixels
from deconv.psf.kernel import Kernel
from deconv.restore.frames.weighted import WeightedFrame

_FAINT = 1e-3
"""The share of the PSF's peak below which its wings may join the two margins of a tight grid."""
_UNIFORM = 0.03
"""On a tight grid, the change of the PSF that extended light need not follow."""


def finer(shape: Shape, factor: int) -> Shape:
    """A shape with so many times the pixels along y and x."""
    return (*shape[:-2], shape[-2] * factor, shape[-1] * factor)


def finer_region(region: Region, factor: int) -> Region:
    """The same for a region."""
    return (*region[:-2], *(slice(factor * s.start, factor * s.stop) for s in region[-2:]))


def grid_shape(frame: Shape, psfs: Sequence[Kernel], upsample: int, periodic: bool, tight: bool) -> Shape:
    """Of a grid that holds a frame under any of the PSFs.

    On a tight grid no light of the frame wraps round either, but the margins of opposite edges are shared.
    """
    spans = np.max([_span(psf, np.array(frame)) if tight else np.array(psf.shape) for psf in psfs], axis=0)
    # Interpolation between frames needs a few pixels of its own.
    margins = np.maximum(finer(tuple((spans - 1).tolist()), upsample), 4 * (len(psfs) > 1 and tight))
    shape = Grid.around(finer(frame, upsample), tuple((margins + 1).tolist()), periodic).shape
    return (*shape[:-1], quickest_length(shape[-1])) if tight else shape


def lay_grid(frames: Sequence[WeightedFrame], upsample: int, periodic: bool, tight: bool) -> Grid:
    """A grid that holds any of the frames, with the first one's place on it."""
    largest = tuple(np.max([frame.signal.shape for frame in frames], axis=0).tolist())
    shape = grid_shape(largest, [frame.psf for frame in frames], upsample, periodic, tight)
    return Grid.centred(shape, finer(frames[0].signal.shape, upsample))


def _span(psf: Kernel, frame: Array) -> Array:
    mean = psf.mean
    bright = np.abs(np.argwhere(mean >= _FAINT * mean.max()) - np.array(mean.shape) // 2).max(axis=0)
    reach = np.minimum(np.array(mean.shape) // 2, frame - 1)
    return np.asarray(np.minimum(np.maximum(reach, np.minimum(2 * bright, frame // 2 + 16)) + 1, mean.shape))


class View:
    """A frame on a grid of the object's shape. With finer pixels, only one in each of the frame's
    has weight.
    """

    def __init__(
        self,
        frame: WeightedFrame,
        grid: Grid,
        fft: FFT,
        upsample: int,
        grain: float,
        one_sided: bool,
        tight: bool,
    ) -> None:
        """If `one_sided`, the model must reach the level of clipped pixels."""
        self.frame, self._factor, self._fft = frame, upsample, fft
        self._grid, self._tight = grid, tight
        self._own = Grid.centred(grid.shape, finer(frame.signal.shape, upsample))
        *depth, rows, columns = self._own.frame
        self._pixels = (*depth, *(slice(s.start + upsample // 2, s.stop, upsample) for s in (rows, columns)))
        self._gain = 1 / frame.slope if frame.model == "poisson" else 1.0
        blur = self._blur(grain, tight)
        if frame.matrix is not None:
            blur = WarpedBlur(blur, partial(self._to_object, frame.matrix), *grid.shape[-2:])
        self.term = self._term(blur, one_sided and frame.bounded is not None)

    def predict(self, x: Array) -> Array:
        """The signal that an object gives."""
        return np.asarray(self.term.forward(x)[self._pixels] / self._gain)

    def gathered(self, values: Array) -> Array:
        """A plane of the frame, as each pixel of the object meets it through the PSF."""
        embedded = self._embedded(values)
        return np.asarray(self.term.adjoint(embedded, embedded) / self._gain)

    def with_squared_psf(self) -> "View":
        """The view through a PSF that weighs each pixel by what it can tell of a point."""
        squared = Kernel(np.square(self.frame.psf.mean) / np.sum(np.square(self.frame.psf.mean)))
        return View(
            replace(self.frame, psf=squared), self._grid, self._fft, self._factor, 0.0, False, self._tight
        )

    def _embedded(self, values: Array, fill: float = 0.0) -> Array:
        grid = lined_up(self._own.shape, self.frame.signal.dtype)
        if fill:
            grid.fill(fill)
        grid[self._pixels] = values
        return grid

    def _blur(self, grain: float, tight: bool) -> Operator:
        frame, factor, shape = self.frame, self._factor, self._own.shape
        kernel = frame.psf if factor == 1 else on_finer_pixels(frame.psf, factor)
        psf = widen(kernel.values, grain * factor, frame.signal.ndim)
        if tight:
            # What reaches further than across the grid would wrap round, and falls on no pixel of the frame.
            spare = zip(psf.shape[-len(shape) :], shape, finer(frame.signal.shape, factor), strict=True)
            reaches = [(n // 2, min(n // 2, max(g - f, g // 2))) for n, g, f in spare]
            psf = psf[
                (slice(None),) * (psf.ndim - len(shape)) + tuple(slice(m - r, m + r + 1) for m, r in reaches)
            ]
        psf = (psf * self._gain).astype(frame.signal.dtype)
        if kernel.grid is None:
            return Blur(psf, shape, self._fft, self._own.frame[0] if tight else None)
        corner = tuple(factor * c - s.start for c, s in zip(frame.corner, self._own.frame, strict=True))
        blur = VaryingBlur(
            psf, shape, corner, finer(frame.field, factor), self._fft, _UNIFORM if tight else 0.0
        )
        return blur if blur.varies else blur.mean

    def _to_object(self, matrix: Array, pixels: Array) -> Array:
        """From this view's grid to the object's, given the map from the first frame's pixels to this
        one's."""
        ours, theirs = (
            np.array([s.start for s in grid.frame[-2:]]) + (self._factor - 1) / 2
            for grid in (self._own, self._grid)
        )
        back = np.linalg.inv(matrix[:, :2]).T
        places = ((pixels - ours) / self._factor - matrix[:, 2]) @ back
        if self.frame.bend:
            places -= self.frame.bend(places) @ back
        return np.asarray(self._factor * places + theirs)

    def _term(self, blur: Operator, one_sided: bool) -> Likelihood:
        frame, embed, gain, workers = self.frame, self._embedded, self._gain, self._fft.workers
        signal, good = frame.with_bounds() if one_sided else (frame.signal, frame.good)
        variance = frame.variance
        if one_sided and frame.bounded is not None:
            # Detectors are not linear near their limit.
            variance = variance + frame.bounded * np.square(0.03 * np.asarray(frame.ceiling, signal.dtype))
        term: Likelihood
        if frame.model == "gaussian":
            term = Gaussian(blur, embed(signal), embed(good / np.asarray(variance, signal.dtype)), workers)
        else:
            # A Poisson term works in counts. An offset below the FFT's rounding would let their mean reach
            # zero.
            data = signal * gain
            least = 8 * float(np.finfo(data.dtype).eps) * max(float(data.max()), 1.0)
            offset = np.maximum(variance * gain**2, least).astype(data.dtype)
            np.maximum(data, -offset, out=data)
            term = Poisson(
                blur, embed(data), embed(good), embed(np.where(good, data + offset, 1), 1), workers
            )
        if one_sided and frame.bounded is not None:
            term.clipped = np.flatnonzero(embed(frame.bounded))
        return term
