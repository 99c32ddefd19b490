"""A PSF that is ready for the blur operator."""

from dataclasses import dataclass

from deconv.arrays import Array, Shape

FINE = 4


@dataclass(frozen=True)
class Kernel:
    """A non-negative PSF of unit sum on the frame's pixels, with its origin at index n//2 of each axis.

    When `grid` is (ny, nx), `values` has the shape (ny, nx, y, x): one PSF for the centre of each cell.

    Attributes
    ----------
    values : ndarray
        The share of a point's light in each pixel.
    grid : tuple of int or None
        The cells along y and x, if the PSF varies over the field.
    notes : tuple of str
        Where it came from and what was done to it.
    mean : ndarray
        One PSF that stands for the whole field.
    """

    values: Array
    grid: tuple[int, int] | None = None
    notes: tuple[str, ...] = ()
    """Where it came from and what was done to it, in plain words."""
    fine: Array | None = None
    """The same at `FINE` places a pixel along y and x, if its source knows the detail between pixels.

    Each entry is what a whole pixel centred there would collect, so the sum is `FINE`^2, less the light of
    any wings that lie beyond it. Its sides are odd, its origin is in the middle, and it has the leading axes
    of `values`. Volumes have none.
    """
    is_guess: bool = False
    """It has only the width of the frame's stars, and the rest is still to be measured on them."""
    on_limb: bool = False
    """It is a guess that only stands in until the PSF has been measured on a limb."""
    misfit: float = 0.0
    """The share of a point's light that it is known to put in the wrong pixels, through how it was made."""

    @property
    def shape(self) -> Shape:
        """The shape of one PSF."""
        return self.values.shape[2:] if self.grid else self.values.shape

    @property
    def mean(self) -> Array:
        """One PSF that stands for the whole field."""
        return self.values.mean(axis=(0, 1)) if self.grid else self.values
