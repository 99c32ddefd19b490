"""From fitted modes to the joint problem, and from its solution to the PSFs and the misfits."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from deconv.arrays import Array, Mask
from deconv.diversity.filters import frequencies
from deconv.diversity.frames.stack import Stack
from deconv.diversity.imaging import Imager
from deconv.diversity.joint.objective import PhaseDiversity, Priors
from deconv.diversity.joint.preconditioners import of_data
from deconv.diversity.joint.solve import JointSolve
from deconv.diversity.joint.start import brightness, first_guess, made_positive, matched_unit
from deconv.diversity.modal.completion import MARGIN
from deconv.diversity.modal.restarts import attainable
from deconv.diversity.modal.search import ModalFit, WavefrontSearch
from deconv.diversity.modal.spectra import NOISE_ERROR
from deconv.diversity.modal.strengths import at_frequency
from deconv.diversity.modes import PhaseModes, PhasePrior
from deconv.diversity.options import JointOptions
from deconv.model.fft import fast_length

_FAILED, _FAILED_IN_THE_DARK = 0.12, 0.2
"""The misfit above which the modes have failed to explain a frame. A Gaussian object suits stars less."""
_ALPHA = 0.01
"""The object's prior over the inverse square of its brightness. At 1, the prior's own pull towards a smoother
object would be paid for with PSFs that are too sharp."""


@dataclass(frozen=True)
class JointProblem:
    """The joint problem, and the search that led to it."""

    joint: JointSolve
    search: WavefrontSearch
    modes: PhaseModes
    """The search's, on the grid of the joint problem."""

    def misfits(self, x: Array) -> Array:
        """The rms share of each frame's signal that no object can explain through the PSFs of x.

        The joint residual overstates it for stars between pixels, which non-negative pixels cannot draw. The
        residual with the object eliminated overstates it for scenes that the taper cuts. So it is the lesser.
        """
        spectra, objective = self.search.spectra, self.joint.objective
        imager, count, (ny, nx) = spectra.imager, spectra.noise.size, spectra.cutouts.shape
        residual, light, _, _ = objective.residual(x)
        images, _ = replace(spectra.cutouts, signal=residual[..., :ny, :nx]).tapered(imager.sampling)
        # The object takes up one image's worth of whatever is wrong.
        power = spectra.band.ring_mean((np.abs(spectra.of(images)) ** 2).mean(axis=0)) * count / (count - 1)
        joint = np.sqrt(np.maximum(spectra.misfit(power - NOISE_ERROR * spectra.noise), 0))
        kept = np.fft.fftfreq(imager.size, 1 / imager.size).round().astype(int)
        psfs = objective.imager.psfs(light).take(kept, axis=-2).take(kept, axis=-1)
        return np.asarray(np.minimum(joint, spectra.misfits(spectra.of(psfs), marginal=False)))

    def expected_psfs(self, x: Array) -> Array:
        """The (T, K) PSFs on the objective's grid, averaged over the wavefronts that the data allow.

        The best wavefront lacks the fine ripples that are too weak to measure, and so its PSF lacks their
        halo. Ripples with the covariance c(r) multiply the mean transfer function by exp(c(r) - c(0)). That
        covariance is the inverse of the curvature.
        """
        objective = self.joint.objective
        imager, point = objective.imager, objective.at(x)
        otfs = point.state.otfs
        if objective.priors.phase.any():
            posterior = 1 / of_data(objective, point, bounded=False).phases
            covariance = scipy.fft.irfft2(posterior)[0, : imager.grid.size // 2]
            lag = frequencies(imager.shape) * imager.size
            otfs *= np.exp(np.interp(lag, np.arange(covariance.size), covariance) - covariance[0])
        return np.maximum(objective.fft.inverse(otfs, imager.shape), 0)


def pose(
    stack: Stack,
    search: WavefrontSearch,
    fit: ModalFit,
    inverse_variances: Array,
    offcentre: Array,
    options: JointOptions,
    sound: Mask | bool = False,
) -> JointProblem:
    """`inverse_variances` weigh the phase's prior in each radial order. `offcentre` is the shift that all
    wavefronts are to lose. `sound` are the frames that an earlier joint solve has explained.
    """
    modes, cutouts = search.modes, search.spectra.cutouts
    imager, side = modes.imager, max(cutouts.shape)
    failed = search.misfits(fit.x) > max(
        _FAILED_IN_THE_DARK if stack.dark else _FAILED, 1.5 * attainable(search, fit)
    )
    # Flat wavefronts have not been fitted, so they have not failed either.
    failed &= fit.x.any() & np.logical_not(sound)
    if cutouts.filled:
        size = fast_length(side + math.ceil(max(MARGIN * imager.sampling, side / 8)))
        imager = Imager(imager.instrument, size, imager.fft, imager.dtype)
        modes = PhaseModes(PhasePrior(imager, modes.prior.outer_scale), int(modes.orders[-1]))

    trims, weights = np.split(fit.x, [search.trims], axis=1)
    phases = np.tensordot(weights.astype(imager.dtype), modes.whole, 1) - _tilt(imager, offcentre)
    guess = first_guess(modes.prior, cutouts, phases, trims.reshape(search.frames, -1, 3))
    if stack.dark:
        guess = made_positive(guess, modes.prior, cutouts)
    if options.alpha is None:
        level = 0.0 if stack.dark else float(guess.objects.mean())
        alpha = _ALPHA / brightness(guess.objects, level) ** 2
    else:
        alpha, level = options.alpha * stack.unit**2, 0.0
    stiffness = np.zeros_like(modes.prior.spectrum, imager.dtype)
    if inverse_variances.all():
        stiffness += at_frequency(inverse_variances, modes.prior.frequency) / modes.prior.spectrum
    objective = PhaseDiversity(
        modes.prior,
        cutouts.signal,
        cutouts.weight,
        Priors(alpha, level, matched_unit(cutouts, imager), stiffness),
        trust=_trust(search, fit.x, failed, imager, stack.dark),
        offsets=options.offsets and not stack.fluxes_known,
        exact=options.exact,
    )
    return JointProblem(JointSolve(objective, guess.vector(objective), stack.dark), search, modes)


def _tilt(imager: Imager, shift: Array) -> Array:
    """The phase that shifts a PSF. Outside the pupil it turns back, since the grid is periodic."""
    axis = imager.grid.axis
    edge = axis[-1] + (axis[1] - axis[0]) / 2
    folded = np.interp(axis, [-edge, -1, 1, edge], [0, -1, 1, 0]) * -math.pi / imager.sampling
    return np.asarray(shift[0] * folded[:, None] + shift[1] * folded, imager.dtype)


def _trust(search: WavefrontSearch, x: Array, failed: Mask, imager: Imager, dark: bool) -> Array | None:
    """The weight of each frequency of each frame, where it should not be 1.

    A scene that changed between the channels leaves far more than noise at low frequencies. At full weight
    the pixel-wise phases would tear themselves apart to explain it. So frames that the fitted modes fail to
    explain are trusted only as far as their residual allows. And an object that no empty sky holds in check
    can take up the noise wherever the wavefronts let it, so frequencies without signal are then left out.
    """
    spectra, band = search.spectra, search.spectra.band
    trust = np.ones((search.frames, band.radius.size))
    if failed.any():
        excess = (search.weigh(search.transfer(x)).variance / spectra.noise).mean(axis=1)
        trust[failed] /= excess[failed]
    if not dark:
        signal = np.maximum((spectra.power / spectra.noise - 1).mean(axis=(0, 1)), 0)
        trust *= np.maximum((signal / (signal + 1)) ** 2, 1e-4)
    return None if np.all(trust == 1) else band.over(trust[:, None], imager.shape).astype(imager.dtype)
