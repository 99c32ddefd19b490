"""From fitted modes to the joint problem: its starting point, and the weights of its priors."""

from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.diversity.filters import frequencies, mended, wrapped
from deconv.diversity.frames.cutouts import Cutouts
from deconv.diversity.imaging import Imager
from deconv.diversity.joint.objective import PhaseDiversity, Unknowns
from deconv.diversity.modes import PhasePrior

_POSITIVE_STEPS = 60


@dataclass(frozen=True)
class Guess:
    """A first value of every unknown, in the stack's units."""

    objects: Array
    phases: Array
    trims: Array
    """(T, K, 4): log flux, dy, dx and offset."""

    def vector(self, objective: PhaseDiversity) -> Array:
        """As the unknowns of an objective."""
        units = objective.trim_units
        trims = np.divide(self.trims, units, out=np.zeros_like(self.trims), where=units > 0)
        return Unknowns(self.objects / objective.priors.unit, self.phases, trims).flat()


def first_guess(turbulence: PhasePrior, cutouts: Cutouts, phases: Array, trims: Array) -> Guess:
    """The wavefronts and (T, K, 3) trims as given, and the object by Wiener's filter through them."""
    imager, fft = turbulence.imager, turbulence.imager.fft
    trims, sampling = trims.copy(), imager.sampling
    trims[..., 0] -= trims[0, 0, 0]
    otfs = _transfer(turbulence, phases, trims)
    good = cutouts.weight > 0
    images = np.empty((*good.shape[:3], *imager.shape), imager.dtype)
    noise = np.zeros(good.shape[:3])
    for index in np.ndindex(good.shape[:3]):
        images[index] = wrapped(mended(cutouts.signal[index], good[index], sampling), imager.shape)
        noise[index] = np.sum(1 / cutouts.weight[index][good[index]])
    spectra = fft.forward(images)

    means = spectra[..., 0, 0].real.mean(axis=0) / imager.size**2
    offsets = means - otfs[..., 0, 0].real * means[0, 0]
    spectra[..., 0, 0] -= offsets * imager.size**2
    weights = 1 / np.maximum(noise.mean(axis=0), 1e-30)[..., None, None]
    passed = (weights * np.abs(otfs) ** 2).sum(axis=(0, 1))
    pull = (weights * otfs.conj() * spectra).sum(axis=(1, 2))
    rings = np.round(frequencies(imager.shape) * imager.size)

    def by_ring(values: Array) -> Array:
        return np.asarray(np.bincount(rings.astype(int).ravel(), values.ravel())[rings.astype(int)])

    # The mean of |pull|^2 is power x passed^2 + passed. Past 0.9 of the limit, edges would pass for signal.
    power = np.maximum(by_ring((np.abs(pull) ** 2).mean(axis=0) - passed), 0) / (by_ring(passed**2) + 1e-300)
    power *= rings * sampling < 0.9 * imager.size
    spectrum = pull * power / (passed * power + 1) * passed / (passed + 1e-5 * passed[0, 0])
    objects = fft.inverse(spectrum.astype(imager.complex), imager.shape)
    return Guess(
        objects,
        phases.astype(imager.dtype),
        np.concatenate([trims, offsets[..., None]], axis=-1, dtype=imager.dtype),
    )


def made_positive(guess: Guess, turbulence: PhasePrior, cutouts: Cutouts) -> Guess:
    """The guess with an object that is non-negative and still fits.

    Merely clipping Wiener's ripples would add a pedestal, and the first joint steps would spoil the
    wavefronts to make up for it. Multiplicative steps with momentum, at fixed wavefronts, take it away.
    """
    imager, fft = turbulence.imager, turbulence.imager.fft
    otfs = _transfer(turbulence, guess.phases, guess.trims[..., :3])
    weight = imager.padded(cutouts.weight)

    def seen(images: Array) -> Array:
        return fft.inverse((fft.forward(weight * images) * otfs.conj()).sum(axis=(1, 2)), imager.shape)

    wanted = seen(imager.padded(cutouts.signal - guess.trims[..., 3, None, None]))
    least = 1e-9 * np.abs(guess.objects).max() + 1e-20
    objects = ahead = np.maximum(guess.objects, 1e5 * least)
    for step in range(_POSITIVE_STEPS):
        given = seen(fft.inverse(fft.forward(ahead)[:, None, None] * otfs, imager.shape))
        slack = 1e-5 * given.max() + 1e-20
        previous, objects = (
            objects,
            np.maximum(ahead * ((wanted + slack) / (np.abs(given) + slack)).clip(0.1, 3), least),
        )
        ahead = objects * (objects / previous).clip(0.1, 2) ** (step / (step + 3))
    return replace(guess, objects=np.where(objects > 10 * least, objects, 0))


def _transfer(turbulence: PhasePrior, phases: Array, trims: Array) -> Array:
    imager = turbulence.imager
    return imager.fft.forward(imager.psfs(imager.light(imager.exponent(turbulence.on_pupil(phases), trims))))


def brightness(objects: Array, level: float) -> float:
    """The rms departure from a level, over the part of the object that departs from it."""
    squares = np.square(objects - level, dtype=np.float64)
    return float(np.sqrt(np.sum(squares**2) / max(squares.sum(), 1e-300))) or 1.0


def matched_unit(cutouts: Cutouts, imager: Imager) -> float:
    """The unit in which a pixel of the object has about the curvature of a sample of the phase.

    Steepest descent, and so the gradient projection of the Newton methods, is hopeless without it.
    """
    weight, signal = cutouts.weight.astype(np.float64), cutouts.signal
    structure = np.sum(weight * (signal - signal.mean(axis=(-2, -1), keepdims=True)) ** 2)
    of_phase = structure / (signal.shape[1] * imager.lit.size)
    return float(np.sqrt(of_phase / weight.mean(axis=(0, 3, 4)).sum()))
