"""PSFs from a formula: `gaussian:FWHM` and `moffat:FWHM[,BETA]`, in pixels."""

import math
from collections.abc import Callable

import numpy as np

from deconv.arrays import Array
from deconv.errors import InputError, SettingsError
from deconv.filters import ZEROS, b_spline, spline_matrix
from deconv.model.grain import FWHM_PER_SIGMA
from deconv.psf.kernel import Kernel

DEFAULT_BETA = 2.5
_WIDEST = 500.0
"""The largest FWHM, in pixels."""
_FORMS = {"gaussian": "gaussian:FWHM", "moffat": "moffat:FWHM or moffat:FWHM,BETA"}


def is_model(source: str) -> bool:
    """Whether a PSF source names a formula rather than a file."""
    return source.partition(":")[0].strip().lower() in _FORMS


def model_kernel(source: str) -> Kernel:
    """The PSF that a source such as "moffat:3.2,2.5" names."""
    name, _, rest = (part.strip() for part in source.lower().partition(":"))
    try:
        numbers = [float(word) for word in rest.split(",")]
    except ValueError:
        numbers = []
    if not 1 <= len(numbers) <= (2 if name == "moffat" else 1):
        raise SettingsError(f"psf.source {source!r}: write {_FORMS[name]}, in pixels, such as {name}:3.2")
    if not 0 < numbers[0] <= _WIDEST:
        raise SettingsError(f"psf.source {source!r}: the FWHM must be above 0 and at most {_WIDEST:g} pixels")
    if name == "gaussian":
        return Kernel(gaussian(numbers[0]), notes=(f"a Gaussian of FWHM {numbers[0]:g} pixels",))
    fwhm, beta = [*numbers, DEFAULT_BETA][:2]
    if not 1 < beta < math.inf:
        raise SettingsError(f"psf.source {source!r}: BETA must be above 1, or the flux is infinite")
    return Kernel(moffat(fwhm, beta), notes=(f"a Moffat profile of FWHM {fwhm:g} pixels and beta {beta:g}",))


def gaussian(fwhm: float) -> Array:
    """A round Gaussian of unit sum, out to five sigma."""
    sigma = fwhm / FWHM_PER_SIGMA
    return _sampled(lambda r2: np.exp(-r2 / (2 * sigma**2)), 5 * sigma)


def beam_kernel(axes: Array) -> Kernel:
    """The Gaussian whose major and minor FWHM are the columns of `axes`, in pixels along y and x."""
    major, minor = np.linalg.norm(axes, axis=0)
    if not 0.1 < min(major, minor) <= max(major, minor) <= _WIDEST:
        raise InputError(
            f"by BMAJ and BMIN, in degrees, its beam is {major:.3g} x {minor:.3g} pixels, which is not "
            "credible; mend the header, or give --psf"
        )
    reach = np.ceil(5 * np.linalg.norm(axes, axis=1) / FWHM_PER_SIGMA).astype(int)
    offsets = np.indices(2 * reach + 1) - reach[:, None, None]
    in_sigmas = np.tensordot(np.linalg.inv(axes) * FWHM_PER_SIGMA, offsets, 1)
    values = np.exp(-0.5 * np.sum(in_sigmas**2, axis=0))
    return Kernel(values / values.sum(), notes=(f"the header's beam, FWHM {major:.3g} x {minor:.3g} pixels",))


def moffat(fwhm: float, beta: float = DEFAULT_BETA) -> Array:
    """A Moffat profile of unit sum, out to 99.9% of its flux or ten times its FWHM."""
    core = fwhm / (2 * math.sqrt(math.expm1(math.log(2) / beta)))
    reach = core * math.sqrt(math.expm1(min(math.log(1000) / (beta - 1), 50)))
    return _sampled(lambda r2: (1 + r2 / core**2) ** -beta, min(reach, 10 * fwhm, 3 * _WIDEST))


def fwhm_of(psf: Array) -> float:
    """The diameter of the disc as large as the part of a PSF above half its peak, in pixels.

    A volume is measured in its brightest plane.
    """
    if psf.ndim == 3:
        psf = psf[np.argmax(psf.max(axis=(1, 2)))]
    y, x = np.unravel_index(np.argmax(psf), psf.shape)
    bright = np.argwhere(psf >= psf.max() / 2)
    reach = int(np.abs(bright - (y, x)).max()) + 3
    core = np.pad(psf, reach)[y : y + 2 * reach + 1, x : x + 2 * reach + 1]
    factor = max(1, 100 // reach) | 1
    # Cubic splines, with zeros all round.
    n, places = len(core) + 2 * ZEROS, (np.arange(factor * len(core)) + 0.5) / factor - 0.5 + ZEROS
    matrix = b_spline(places[:, None] - np.arange(n), 3) @ spline_matrix(n, 3)[:, ZEROS:-ZEROS]
    fine = matrix @ core @ matrix.T
    return 2 * math.sqrt(np.count_nonzero(fine >= fine.max() / 2) / math.pi) / factor


def _sampled(profile: Callable[[Array], Array], reach: float) -> Array:
    # At pixel centres: a FWHM measured on a frame already includes the width of its pixels.
    squares = np.arange(-math.ceil(reach), math.ceil(reach) + 1.0) ** 2
    values = profile(squares[:, None] + squares)
    return np.asarray(values / values.sum())
