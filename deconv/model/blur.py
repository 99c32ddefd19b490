"""The blur operator, by FFT, on a grid that holds the frame."""

import threading
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from deconv.arrays import Array, Region, Shape
from deconv.blocks import BLOCK, lined_up
from deconv.compiled import compiled
from deconv.model.fft import FFT, fast_length


@dataclass(frozen=True)
class Grid:
    """Where the object lives, and where the frame lies on it."""

    shape: Shape
    frame: Region

    @classmethod
    def around(cls, frame: Shape, psf: Shape, periodic: bool) -> "Grid":
        """With free edges the grid is so much larger that no light wraps round into the frame."""
        shape = frame if periodic else tuple(fast_length(n + p - 1) for n, p in zip(frame, psf, strict=True))
        return cls.centred(shape, frame)

    @classmethod
    def centred(cls, shape: Shape, frame: Shape) -> "Grid":
        """A grid of this shape with the frame in its middle."""
        return cls(
            shape, tuple(slice((g - n) // 2, (g - n) // 2 + n) for g, n in zip(shape, frame, strict=True))
        )

    @property
    def margins(self) -> list[tuple[int, int]]:
        """The pixels before and after the frame along each axis."""
        return [(s.start, n - s.stop) for s, n in zip(self.frame, self.shape, strict=True)]

    def embed(self, values: Array, dtype: np.dtype[np.generic], fill: float = 0.0) -> Array:
        """A frame's values on the grid."""
        grid = np.full(self.shape, fill, dtype)
        grid[self.frame] = values
        return grid


class Operator(Protocol):
    """A blur from the grid to the grid. `out` may be the input."""

    transfer: Array

    def forward(self, x: Array, out: Array | None = None) -> Array: ...

    def adjoint(self, y: Array, out: Array | None = None) -> Array: ...


def transfer_function(psf: Array, shape: Shape, fft: FFT) -> Array:
    """The half spectrum of a PSF whose origin is at n//2. What does not fit the grid wraps round."""
    wrapped = np.zeros(shape, psf.dtype)
    places = np.ix_(*((np.arange(p) - p // 2) % n for p, n in zip(psf.shape, shape, strict=True)))
    np.add.at(wrapped, places, psf)
    return fft.forward(wrapped, len(shape))


class Blur:
    """Circular convolution with one PSF, in the precision of that PSF."""

    def __init__(self, psf: Array, shape: Shape, fft: FFT, seen: slice | None = None) -> None:
        """If only some rows are `seen`, S x may be wrong in the others, and y must be zero there."""
        self._seen = seen
        self.transfer = transfer_function(psf, shape, fft)
        self._own = threading.local()  # Trials on several threads share one blur.
        self._fft = fft

    def forward(self, x: Array, out: Array | None = None) -> Array:
        """S x."""
        return self._filter(x, out, conjugate=False)

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """S' y."""
        return self._filter(y, out, conjugate=True)

    def _filter(self, x: Array, out: Array | None, conjugate: bool) -> Array:
        given, wanted = (self._seen, None) if conjugate else (None, self._seen)
        if not hasattr(self._own, "spectrum"):
            self._own.spectrum = lined_up(self.transfer.shape, self.transfer.dtype)
        half = self._fft.forward(x, x.ndim, self._own.spectrum, given)
        spectrum, transfer = half.reshape(-1), self.transfer.reshape(-1)
        self._fft.workers.map(
            lambda part: _multiply(spectrum[part], transfer[part], conjugate), transfer.size, BLOCK // 2
        )
        return self._fft.inverse(half, x.shape, out, wanted)


@compiled
def _multiply(values: Array, factors: Array, conjugate: bool) -> None:
    for i in range(values.size):
        values[i] *= factors[i].conjugate() if conjugate else factors[i]
