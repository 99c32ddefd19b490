"""From wavefronts to PSFs on one periodic grid, and the derivatives of that map.

Everything that changes an image's PSF is a term of one complex exponent on the lit samples of the pupil:
the frame's phase and the image's shift are its imaginary part, and the image's flux is its real part.
"""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from deconv.arrays import Array
from deconv.diversity.instrument import Instrument
from deconv.model.fft import FFT, fast_length
from deconv.optics.pupil import PupilGrid
from deconv.optics.units import NYQUIST

_NEARLY = 1.85
"""From here up to Nyquist so little is aliased that a filter can stand for binning from a finer grid."""
_PIXEL = np.array([0.05, 0.9, 0.05])
_ROOM = 1.2
"""The phase's grid over the pupil's diameter. Its prior is periodic, and must not tie opposite rims."""


@dataclass(frozen=True)
class Light:
    """The complex amplitudes of a (T, K) batch of images."""

    pupil: Array
    """On the lit samples."""
    focal: Array


class Imager:
    """Forms PSFs of `size` by `size` pixels, with the origin at index 0."""

    def __init__(self, instrument: Instrument, size: int, fft: FFT, dtype: type[np.floating] = np.float32):
        self.size, self.fft, self.dtype = size, fft, dtype
        self.shape, self.instrument, self.sampling = (size, size), instrument, instrument.sampling
        self.complex = np.result_type(dtype, np.complex64)
        self.parts = 1 if instrument.sampling >= _NEARLY else math.ceil(NYQUIST / instrument.sampling)
        """Samples of the PSF along a pixel's side."""
        self._filtered = _NEARLY <= instrument.sampling < NYQUIST
        diameter = size / instrument.sampling
        self.fine = size * self.parts
        self.grid = PupilGrid(min(fast_length(math.ceil(_ROOM * diameter) + 2), self.fine), diameter)
        self.amplitude = instrument.aperture.amplitude(self.grid)
        self.lit = np.flatnonzero(self.amplitude)
        rows, columns = np.divmod(self.lit, self.grid.size)
        self._places = rows * self.fine + columns
        self.y, self.x = (values.ravel()[self.lit] for values in self.grid.points)
        self.ramps = (-math.pi / instrument.sampling * np.array([self.y, self.x])).astype(dtype)
        """The phases that move a PSF by one pixel along y and along x."""
        known = np.array([draw(self.grid).ravel()[self.lit] for draw in instrument.diversity])
        centring = self.ramps.sum(axis=0) * (self.parts - 1) / (2 * self.parts)
        amplitude = self.amplitude.ravel()[self.lit]
        scale = self.fine / np.linalg.norm(amplitude)
        self._known = (scale * amplitude * np.exp(1j * (known + centring))).astype(self.complex)

    def up_to(self, cutoff: float) -> "Imager":
        """A cheaper imager whose PSFs, but for `pixel_filter`, have the same transform up to a share of the
        diffraction limit. That is the pupil's autocorrelation, and short lags need little room round it.
        """
        if self.parts > 1:
            return self
        needed = fast_length(math.ceil((1 + cutoff) * self.grid.diameter) + 2)
        size, other = min(max(needed, self.grid.size), self.size), copy(self)
        other.size = other.fine = size
        other.shape, other._filtered = (size, size), False
        rows, columns = np.divmod(self.lit, self.grid.size)
        other._places, other._known = rows * size + columns, self._known * (size / self.size)
        return other

    def pixel_filter(self) -> Array | None:
        """The half spectrum of the filter that stands for binning, if there is one."""
        if not self._filtered:
            return None
        point = self.padded(np.ones((1, 1)))
        return np.asarray(self.fft.forward(self._over_pixel(point)).real)

    def padded(self, images: Array) -> Array:
        """Images in the first rows and columns of the grid, with zeros beyond."""
        grid = np.zeros((*images.shape[:-2], *self.shape), self.dtype)
        grid[..., : images.shape[-2], : images.shape[-1]] = images
        return grid

    def exponent(self, phases: Array, trims: Array) -> Array:
        """The exponent of each image, from phases (T, lit) and trims (T, K, 3): log flux, dy and dx."""
        out = np.empty((*trims.shape[:2], self.lit.size), self.complex)
        out.real = trims[..., :1] / 2
        out.imag = phases[:, None] + trims[..., 1:].astype(self.dtype) @ self.ramps
        return out

    def exponent_adjoint(self, slope: Array) -> tuple[Array, Array]:
        """The gradients for phases and trims, given that a change dX is worth Re sum(slope dX)."""
        turn = -slope.imag
        flux = slope.real.sum(axis=-1, keepdims=True) / 2
        return turn.sum(axis=1), np.concatenate([flux, turn @ self.ramps.T], axis=-1)

    def light(self, exponent: Array) -> Light:
        """The amplitudes in the pupil and at the focus."""
        pupil, angle = np.empty_like(exponent), np.ascontiguousarray(exponent.imag)
        pupil.real, pupil.imag = np.cos(angle), np.sin(angle)
        pupil *= self._known
        # Capped, so that a wild trial step is merely bad and not infinite.
        pupil *= np.exp(np.minimum(exponent.real[..., :1], 5))
        return self.focused(pupil)

    def focused(self, pupil: Array) -> Light:
        """The light of these amplitudes on the lit samples."""
        return Light(pupil, self._focus(pupil))

    def psfs(self, light: Light) -> Array:
        """|h|^2, summed over each pixel. The sum of a PSF is its image's flux."""
        return self._bin(light.focal, light.focal)

    def change(self, light: Light, exponent: Array) -> tuple[Light, Array]:
        """The first-order change of the amplitudes and of the PSFs with a change of the exponent."""
        change = self.focused(light.pupil * exponent)
        return change, 2 * self._bin(light.focal, change.focal)

    def pull(self, light: Light, weights: Array) -> Array:
        """The slope, for `exponent_adjoint`, of sum(weights * psfs)."""
        return np.asarray(light.pupil * self.unfocus(self.binning_adjoint(weights) * light.focal))

    def binning_adjoint(self, weights: Array) -> Array:
        """The adjoint of summing over each pixel."""
        return (
            self._over_pixel(weights)
            if self.parts == 1
            else weights.repeat(self.parts, -1).repeat(self.parts, -2)
        )

    def unfocus(self, focal: Array) -> Array:
        """Twice the conjugate of the adjoint of focusing. `focal` is destroyed."""
        spectrum = self.fft.complex(focal, out=focal).reshape(*focal.shape[:-2], -1)
        return np.asarray(spectrum.take(self._places, axis=-1).conj() * (2 / self.fine**2))

    def _over_pixel(self, values: Array) -> Array:
        for axis in (-2, -1) if self._filtered else ():
            values = ndimage.correlate1d(values, _PIXEL, axis, mode="wrap")
        return values

    def _focus(self, pupil: Array) -> Array:
        field = np.zeros((*pupil.shape[:-1], self.fine**2), self.complex)
        field[..., self._places] = pupil
        field = field.reshape(*pupil.shape[:-1], self.fine, self.fine)
        return self.fft.complex(field, inverse=True, out=field)

    def _bin(self, a: Array, b: Array) -> Array:
        """Re(conj(a) b), summed over each pixel."""
        products = a.view(self.dtype) * b.view(self.dtype)
        fine = products[..., ::2] + products[..., 1::2]
        if self.parts == 1:
            return self._over_pixel(fine)
        step = self.parts
        return np.asarray(sum(fine[..., i::step, j::step] for i, j in np.ndindex(step, step)))
