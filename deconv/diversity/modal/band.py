"""The spatial frequencies that a telescope passes."""

import numpy as np
import scipy.fft

from deconv.arrays import Array, Shape
from deconv.diversity.filters import frequencies


class Band:
    """The frequencies of a half spectrum that the telescope passes, sorted from low to high, in rings."""

    def __init__(self, size: int, sampling: float, rings: int = 32) -> None:
        fy, fx = np.meshgrid(scipy.fft.fftfreq(size), scipy.fft.rfftfreq(size), indexing="ij")
        radius = (np.hypot(fy, fx) * sampling).ravel()
        # One of each conjugate pair. The mean is left out: it is lost in the background.
        unique = (((fx > 0) | (fy > 0)) & (fx < 0.5) & (fy > -0.5)).ravel()
        chosen = np.flatnonzero(unique & (radius < 1))
        self.index = chosen[np.argsort(radius[chosen], kind="stable")]
        self.radius = radius[self.index]
        """As a share of the diffraction limit."""
        self.size, self.sampling = size, sampling
        width = max(1 / rings, 2 * sampling / size)
        self.starts = np.unique(np.searchsorted(self.radius, np.arange(0, self.radius[-1], width)))
        self.starts = np.delete(self.starts, 1)
        self._indices = {size: self.index}

    def count(self, cutoff: float) -> int:
        """How many frequencies the whole rings up to `cutoff` hold."""
        ends = np.append(self.starts[1:], self.index.size)
        return int(ends[min(int(np.searchsorted(self.radius[ends - 1], cutoff)), ends.size - 1)])

    def take(self, spectra: Array, count: int | None = None) -> Array:
        """The lowest `count` frequencies of half spectra, which need only be large enough to hold those."""
        index = self._index_on(spectra.shape[-2])[:count]
        return spectra.reshape(*spectra.shape[:-2], -1).take(index, axis=-1)

    def put(self, values: Array, size: int) -> Array:
        """Half spectra of real images, `size` across, that hold `values` and zero elsewhere."""
        flat = np.zeros((*values.shape[:-1], size * (size // 2 + 1)), values.dtype)
        flat[..., self._index_on(size)[: values.shape[-1]]] = values
        spectra = flat.reshape(*values.shape[:-1], size, size // 2 + 1)
        spectra[..., : size // 2 : -1, 0] = spectra[..., 1 : size // 2, 0].conj()
        return spectra

    def _index_on(self, size: int) -> Array:
        if size not in self._indices:
            rows, columns = np.divmod(self.index, self.size // 2 + 1)
            rows = np.where(rows > self.size // 2, rows - self.size + size, rows)
            self._indices[size] = rows * (size // 2 + 1) + columns
        return self._indices[size]

    def over(self, values: Array, shape: Shape, sampling: float | None = None) -> Array:
        """The ring means of positive values, drawn smoothly on the half spectra of any grid."""
        starts = self.starts[self.starts < values.shape[-1]]
        radii, radius = self.ring_mean(self.radius)[starts], frequencies(shape) * (sampling or self.sampling)
        rows = np.log(self.ring_mean(values)[..., starts]).reshape(-1, radii.size)
        drawn = [np.exp(np.interp(radius, radii, row).astype(values.dtype)) for row in rows]
        return np.reshape(drawn, (*values.shape[:-1], *radius.shape))

    def ring_mean(self, values: Array) -> Array:
        """Each value replaced by the mean of its ring."""
        starts = self.starts[self.starts < values.shape[-1]]
        sizes = np.diff(starts, append=values.shape[-1])
        return np.repeat(
            np.add.reduceat(values, starts, axis=-1) / sizes.astype(values.dtype), sizes, axis=-1
        )
