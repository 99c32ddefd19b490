"""Counted Fourier transforms over the last axes of an array, from ducc0 or SciPy."""

import itertools
import math
import threading
from collections.abc import Callable

import numpy as np

from deconv.arrays import Array, Shape
from deconv.blocks import Workers

_PER_THREAD = 1 << 16
"""Elements below which waking another thread costs more than it saves."""
_SHARED, _BLOCKS = 2 * _PER_THREAD, 16
_COUNTING = threading.Lock()


def fast_length(n: int) -> int:
    """The smallest even length of at least n with no prime factor above 11 (1 stays 1)."""
    # Such a length divides a high enough power of 2 x 3 x 5 x 7 x 11.
    return 1 if n == 1 else next(m for m in itertools.count(n + n % 2, 2) if pow(2310, 64, m) == 0)


def quickest_length(n: int) -> int:
    """The same, or a little more if that has no factor above 5, which is quicker along the last axis."""
    least = fast_length(n)
    return next((m for m in range(least, int(1.05 * least) + 1, 2) if pow(30, 64, m) == 0), least)


class FFT:
    """Transforms of the last `ndim` axes. Leading axes are a batch, and each of its members counts as one.

    Forward transforms are plain sums; inverse ones divide by the number of elements.
    """

    def __init__(self, workers: Workers | None = None, library: str = "ducc0") -> None:
        self.workers = workers or Workers()
        self.count = 0
        self._ducc = library == "ducc0"
        if self._ducc:
            import ducc0.fft as transforms
        else:
            import scipy.fft as transforms
        self._library = transforms

    def forward(self, x: Array, ndim: int = 2, out: Array | None = None, rows: slice | None = None) -> Array:
        """Real array to half spectrum. If it is zero but for some `rows`, saying so may save time."""
        axes, threads = self._begin(x, ndim)
        if self._shares(x.shape, ndim):
            return self._forward_in_blocks(x, out, rows or slice(0, len(x)))
        if self._ducc:
            return np.asarray(self._library.r2c(x, axes=axes, out=out, nthreads=threads))
        return _into(out, self._library.rfftn(x, axes=axes, workers=threads))

    def inverse(
        self, spectrum: Array, shape: Shape, out: Array | None = None, rows: slice | None = None
    ) -> Array:
        """Half spectrum to a real array whose last axes have `shape`. The spectrum is destroyed. If only some
        `rows` are wanted, the others may come out as zeros.
        """
        axes, threads = self._begin(spectrum, len(shape))
        if self._shares((*spectrum.shape[: -len(shape)], *shape), len(shape)):
            return self._inverse_in_blocks(spectrum, shape, out, rows or slice(0, shape[0]))
        if self._ducc:
            options = {"lastsize": shape[-1], "forward": False, "inorm": 2, "allow_overwriting_input": True}
            return np.asarray(self._library.c2r(spectrum, axes=axes, out=out, nthreads=threads, **options))
        return _into(out, self._library.irfftn(spectrum, shape, axes, overwrite_x=True, workers=threads))

    def complex(self, x: Array, inverse: bool = False, out: Array | None = None) -> Array:
        """The 2-D transform of a complex array; `out` may be `x`."""
        axes, threads = self._begin(x, 2)
        if self._ducc:
            options = {"forward": not inverse, "inorm": 2 if inverse else 0}
            return np.asarray(self._library.c2c(x, axes=axes, out=out, nthreads=threads, **options))
        return _into(
            out, (self._library.ifftn if inverse else self._library.fftn)(x, axes=axes, workers=threads)
        )

    def _shares(self, shape: Shape, ndim: int) -> bool:
        return (
            self._ducc
            and not self.workers.is_single
            and 1 < ndim == len(shape)
            and math.prod(shape) >= _SHARED
        )

    def _forward_in_blocks(self, x: Array, out: Array | None, rows: slice) -> Array:
        """ducc0's rounding depends on how it shares out the lines. These blocks are the same for
        any threads.
        """
        shape, later = (*x.shape[:-1], x.shape[-1] // 2 + 1), tuple(range(1, x.ndim))
        spectrum = np.empty(shape, np.result_type(x, np.complex64)) if out is None else out
        spectrum[: rows.start] = spectrum[rows.stop :] = 0
        real, half = x[rows], spectrum[rows]
        self._by_blocks(lambda some: self._library.r2c(real[some], axes=later, out=half[some]), real.shape, 0)
        self._along_first_axis(spectrum, forward=True)
        return spectrum

    def _inverse_in_blocks(self, spectrum: Array, shape: Shape, out: Array | None, rows: slice) -> Array:
        x, later = np.empty(shape, spectrum.real.dtype) if out is None else out, tuple(range(1, len(shape)))
        options = {"lastsize": shape[-1], "forward": False, "inorm": 2, "allow_overwriting_input": True}
        self._along_first_axis(spectrum, forward=False)
        x[: rows.start] = x[rows.stop :] = 0
        real, half = x[rows], spectrum[rows]
        self._by_blocks(
            lambda some: self._library.c2r(half[some], axes=later, out=real[some], **options), real.shape, 0
        )
        return x

    def _along_first_axis(self, spectrum: Array, forward: bool) -> None:
        def transform(columns: slice) -> None:
            block = spectrum[:, columns]
            self._library.c2c(block, axes=(0,), out=block, forward=forward, inorm=0 if forward else 2)

        self._by_blocks(transform, spectrum.shape, 1)

    def _by_blocks(self, task: Callable[[slice], object], shape: Shape, axis: int) -> None:
        # Lines are transformed several at a time, and those left over one by one.
        group = 8 if len(shape) == 2 else 1
        groups = -(-shape[axis] // group)
        self.workers.map(
            lambda part: task(slice(group * part.start, group * part.stop)), groups, -(-groups // _BLOCKS)
        )

    def _begin(self, x: Array, ndim: int) -> tuple[Shape, int]:
        with _COUNTING:
            self.count += math.prod(x.shape[:-ndim])
        return tuple(range(x.ndim - ndim, x.ndim)), max(1, min(self.workers.threads, x.size // _PER_THREAD))


def _into(out: Array | None, result: Array) -> Array:
    if out is None:
        return result
    out[...] = result
    return out
