"""The wavefront of a frame whose object is known, by projections between the pupil and the focus.

The method is Luke's relaxed averaged alternating reflections. It does not descend, and so it leaves local
minima that hold any descent. It needs a bright object with detail at all scales.
"""

import numpy as np

from deconv.arrays import Array
from deconv.diversity.imaging import Light
from deconv.diversity.modal.marginal import Evidence
from deconv.diversity.modal.relaxation import unwrapped
from deconv.diversity.modal.search import WavefrontSearch

_RELAXATIONS = [0.85] * 130 + [0.5] * 20


def retrieve(
    search: WavefrontSearch, held: Evidence, noise: Array, x: Array, start: Array, phase_variance: float
) -> Array:
    """New unknowns for the frames of `held`, from the unknowns `start`. Those that they have now are x."""
    modes, imager, trims = search.modes, search.modes.imager, search.trims
    wanted = np.maximum(_measured_psfs(search, held, noise, x), 0)
    known = imager.light(modes.exponent(x[:, :trims], search.channels)).pupil
    focal = imager.light(modes.exponent(start, search.channels)).focal

    def pupil_field(values: Array) -> Array:
        return np.asarray((imager.unfocus(values) * known).sum(axis=1).conj())

    for relaxation in _RELAXATIONS:
        gains = np.sqrt(wanted / (imager.psfs(Light(known, focal)) + 1e-20))
        fitting = focal * imager.binning_adjoint(gains)
        field = pupil_field(2 * fitting - focal)
        field *= 1 / (np.abs(field) + 1e-20)
        focal += imager.focused(known * field[:, None]).focal
        focal *= relaxation
        focal += (1 - 2 * relaxation) * fitting
    field = pupil_field(fitting)
    return np.hstack([x[:, :trims], unwrapped(modes, field / (np.abs(field).mean() or 1.0), phase_variance)])


def _measured_psfs(search: WavefrontSearch, held: Evidence, noise: Array, x: Array) -> Array:
    """Those of x, corrected by Wiener's filter wherever the object lets the images tell."""
    band, imager, otfs = search.spectra.band, search.modes.imager, search.transfer(x)
    objects, power = (held.pull / held.precision)[:, None, None], band.ring_mean(np.abs(otfs) ** 2)
    pull = (objects.conj() * (held.data - otfs * objects)).sum(axis=0)
    change = pull / ((np.abs(objects) ** 2).sum(axis=0) + (noise / (power + 1e-30) + 1 / held.precision) / 2)
    return np.asarray(search.psfs(x) + imager.fft.inverse(band.put(change, imager.size), imager.shape))
