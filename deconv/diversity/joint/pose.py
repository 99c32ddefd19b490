"""From a stack of frames to their wavefronts: the search, the joint problem, and the verdict on the fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.filters import frequencies
from deconv.diversity.frames.cutouts import Cutouts, choose_cutouts
from deconv.diversity.frames.stack import Stack
from deconv.diversity.imaging import Imager
from deconv.diversity.instrument import Instrument
from deconv.diversity.joint.objective import PhaseDiversity, Priors
from deconv.diversity.joint.solve import Joint
from deconv.diversity.joint.start import brightness, first_guess, made_positive, matched_unit
from deconv.diversity.modal.marginal import Band
from deconv.diversity.modal.restarts import attainable, first_fit, restart_stuck, restart_warily
from deconv.diversity.modal.search import HIGHEST_ORDER, LADDER, ModalFit, WavefrontSearch
from deconv.diversity.modes import Modes, PhasePrior
from deconv.model.fft import FFT, fast_length
from deconv.optics.units import in_diameters
from deconv.restore.types import Choice
from deconv.settings.schema import Settings
from deconv.solvers.driver import Record

_OUTER_SCALE = 20.0
_MARGIN = 16
"""The least room, in lambda/D, for the scene beyond two opposite edges together."""
_NOISE_DOUBT = 0.1
"""The variance of the noise is known no better than this."""
_FAILED = 0.12
"""The misfit above which the modes have failed to explain a frame."""
_CAUTION = 15.0
"""The weight of the phase's prior when a scene that fills the field fails in every frame. What is left is
then an error of the model, which is alike in neighbouring frequencies and does not average out like noise."""
_ALPHA = 0.01
"""The object's prior over the inverse square of its brightness. At 1, the prior's own pull towards a smoother
object would be paid for with PSFs that are too sharp."""


@dataclass(frozen=True)
class JointProblem:
    """The joint problem, and what was found on the way to it."""

    joint: Joint
    patches: Cutouts
    search: WavefrontSearch
    choices: dict[str, Choice]
    caution: float
    """How many times the objective overstates what the data say of the wavefronts."""

    def misfits(self, x: Array) -> Array:
        """The rms share of each frame's signal that no object can explain through the PSFs of x.

        The joint residual overstates it for stars between pixels, which non-negative pixels cannot draw. The
        residual with the object eliminated overstates it for scenes that the taper cuts. So it is the lesser.
        """
        search, objective, (ny, nx) = self.search, self.joint.objective, self.patches.shape
        imager, count = search.imager, search.frames * search.channels
        residual, light, _, _ = objective.residual(x)
        images, _ = replace(self.patches, signal=residual[..., :ny, :nx]).tapered(imager.sampling)
        spectra = search.band.take(imager.fft.forward(imager.padded(images)))
        # The object takes up one image's worth of whatever is wrong.
        power = search.band.ring_mean((np.abs(spectra) ** 2).mean(axis=0)) * count / (count - 1)
        joint = np.sqrt(np.maximum(search.misfit(power - _NOISE_DOUBT * search.noise), 0))
        kept = np.fft.fftfreq(imager.size, 1 / imager.size).round().astype(int)
        psfs = objective.imager.psfs(light).take(kept, axis=-2).take(kept, axis=-1)
        return np.asarray(
            np.minimum(joint, search.freed().misfits(search.band.take(imager.fft.forward(psfs))))
        )


def pose(
    stack: Stack,
    instrument: Instrument,
    settings: Settings,
    fft: FFT,
    observe: Callable[[Record], None] | None = None,
) -> JointProblem:
    """Choose the patches, find a start, and weigh the priors."""
    sampling, given = instrument.sampling, settings.turbulence
    r0, outer_scale = (
        None if value == "auto" else in_diameters(f"turbulence.{key}", value, settings.optics)
        for key, value in (("r0", given.r0), ("outer_scale", given.outer_scale))
    )
    patches = choose_cutouts(stack, sampling)
    side = max(patches.shape)
    order = int(np.clip(side / sampling / 3, 5, HIGHEST_ORDER))

    def modes_on(size: int) -> Modes:
        imager = Imager(instrument, fast_length(size), fft, stack.signal.dtype.type)
        return Modes(PhasePrior(imager, outer_scale or _OUTER_SCALE), order)

    modes = modes_on(side)
    band = Band(modes.imager.size, sampling)
    search = WavefrontSearch(
        modes,
        band,
        *patches.tapered(sampling),
        holes=patches.holes,
        spread=r0 ** (-5 / 3) if r0 else None,
        fluxes_known=stack.fluxes_known,
        observe=observe,
    )
    search, fit, start = _search(search, settings)
    failed = np.zeros(search.frames, bool)
    if settings.blind.start == "zernike":
        failed = search.misfits(search.transfer(fit.x)) > max(_FAILED, 1.5 * attainable(search, fit))
    weight = (
        Choice(1.0, "the turbulence's own") if given.weight == "auto" else Choice(given.weight, "settings")
    )
    wary = given.weight == "auto" and failed.all() and not stack.dark
    if wary:
        weight = Choice(_CAUTION, "raised, since the frames hold more than the model explains")
        fit = restart_warily(search, _CAUTION)
    if patches.filled:
        modes = modes_on(side + math.ceil(max(_MARGIN * sampling, side / 8)))

    trims, weights = np.split(fit.x, [search.trims], axis=1)
    phases = np.tensordot(weights.astype(modes.whole.dtype), modes.whole, 1)
    phases -= _mean_tilt(modes.prior, phases, stack.shifts[:, 0])
    guess = first_guess(modes.prior, patches, phases, trims.reshape(search.frames, -1, 3))
    if stack.dark:
        guess = made_positive(guess, modes.prior, patches)
    level = 0.0 if stack.dark else float(guess.objects.mean())
    alpha = _ALPHA / brightness(guess.objects, level) ** 2
    if settings.prior.name == "identity" and isinstance(settings.prior.alpha, float):
        alpha, level = settings.prior.alpha * stack.unit**2, 0.0
    stiffness = (weight.value / (fit.spread * modes.prior.spectrum)).astype(modes.imager.dtype)
    objective = PhaseDiversity(
        modes.prior,
        patches.signal,
        patches.weight,
        Priors(alpha, level, matched_unit(patches, modes.imager), stiffness),
        trust=_trust(search, fit, failed, modes.imager, stack.dark),
        offsets=settings.background == "auto" and not stack.fluxes_known,
        exact=settings.blind.hessian == "exact",
    )
    regions = "; ".join(", ".join(f"{s.start}:{s.stop}" for s in region) for region in patches.regions)
    whole = patches.shape == stack.signal.shape[2:]
    choices = {
        "patches": Choice("the whole field" if whole else regions, "size" if whole else "the most detail"),
        "start": start,
        "D/r0": Choice(fit.spread**0.6, "settings" if r0 else "the fitted modes"),
        "outer scale": Choice(
            outer_scale or _OUTER_SCALE, f"{'settings' if outer_scale else 'assumed'}, diameters"
        ),
        "phase weight": weight,
        "joint alpha": Choice(alpha / stack.unit**2, "identity prior of the joint solve"),
    }
    return JointProblem(
        Joint(objective, guess.vector(objective), stack.dark),
        patches,
        search,
        choices,
        _CAUTION if wary else 1.0,
    )


def _mean_tilt(turbulence: PhasePrior, phases: Array, shifts: Array) -> Array:
    """The tilt that the frames share. Only the object's place can take it, and without it the object lies at
    the mean of its places in the first channel.
    """
    imager = turbulence.imager
    weight = imager.amplitude.ravel()[imager.lit]
    plane = np.vstack([imager.ramps, np.ones_like(weight)]) * weight
    shift = np.linalg.lstsq(plane.T, turbulence.on_pupil(phases).mean(axis=0) * weight)[0][:2] + shifts.mean(
        axis=0
    )
    # Outside the pupil the tilt turns back, since the grid is periodic.
    axis = imager.grid.axis
    edge = axis[-1] + (axis[1] - axis[0]) / 2
    folded = np.interp(axis, [-edge, -1, 1, edge], [0, -1, 1, 0]) * -math.pi / imager.sampling
    return np.asarray(shift[0] * folded[:, None] + shift[1] * folded, phases.dtype)


def _trust(search: WavefrontSearch, fit: ModalFit, failed: Mask, imager: Imager, dark: bool) -> Array | None:
    """The weight of each frequency of each frame, where it should not be 1.

    A scene that changed between the channels leaves far more than noise at low frequencies. At full weight
    the pixel-wise phases would tear themselves apart to explain it. So frames that the fitted modes fail to
    explain are trusted only as far as their residual allows. And an object that no empty sky holds in check
    can take up the noise wherever the wavefronts let it, so frequencies without signal are then left out.
    """
    trust = np.ones((search.frames, search.band.radius.size))
    if failed.any():
        excess = (search.weigh(search.transfer(fit.x)).variance / search.noise).mean(axis=1)
        trust[failed] /= excess[failed]
    if not dark:
        signal = np.maximum((search.power / search.noise - 1).mean(axis=(0, 1)), 0)
        trust *= np.maximum((signal / (signal + 1)) ** 2, 1e-4)
    if np.all(trust == 1):
        return None
    rings = search.band.starts
    radii, radius = (
        search.band.ring_mean(search.band.radius)[rings],
        frequencies(imager.shape) * imager.sampling,
    )
    return np.exp([[np.interp(radius, radii, np.log(row[rings]))] for row in trust]).astype(imager.dtype)


def _search(search: WavefrontSearch, settings: Settings) -> tuple[WavefrontSearch, ModalFit, Choice]:
    rng = np.random.default_rng(0)
    if settings.blind.start == "zero":
        # The modes then serve only to measure the turbulence, for the weight of its prior.
        flat = search.flat(rng)
        spread = search.given_spread or search.freed().climb(flat, LADDER[:5]).spread
        return search, ModalFit(np.zeros_like(flat.x), spread), Choice("zero", "settings")
    search, fit = first_fit(search, rng)
    fit, tried = restart_stuck(search, fit, settings.blind.restarts, rng)
    return (
        search,
        fit,
        Choice("zernike", f"{len(search.modes.lit)} modes, {tried} restart{'s' * (tried != 1)}"),
    )
