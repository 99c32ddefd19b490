"""From a stack of frames to their wavefronts: the search, the joint problem, and the verdict on the fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array
from deconv.blind.eliminated import Band
from deconv.blind.imaging import Imager
from deconv.blind.instrument import Instrument
from deconv.blind.joint import Joint
from deconv.blind.objective import PhaseDiversity, Priors
from deconv.blind.patches import Patches, choose_patches
from deconv.blind.prior import Modes, PhasePrior
from deconv.blind.restarts import restart_stuck
from deconv.blind.search import HIGHEST_ORDER, LADDER, Fit, Search
from deconv.blind.stack import Stack
from deconv.blind.start import brightness, first_guess, made_positive
from deconv.model.fft import FFT, fast_length
from deconv.optics.units import in_diameters
from deconv.restore.types import Choice
from deconv.settings.schema import Settings
from deconv.solvers.driver import Record

_OUTER_SCALE = 20.0
_MARGIN = 16
"""The least room, in lambda/D, for the scene beyond two opposite edges together."""
_ALPHA = 0.03
"""The object's prior over the inverse square of its brightness. At 1, the prior's own pull towards a smoother
object would be paid for with PSFs that are too sharp."""


@dataclass(frozen=True)
class Problem:
    """The joint problem, and what was found on the way to it."""

    joint: Joint
    patches: Patches
    search: Search
    choices: dict[str, Choice]

    def misfits(self, x: Array) -> Array:
        """The rms share of each frame's signal that the unknowns leave unexplained."""
        search, (ny, nx) = self.search, self.patches.shape
        residual = self.joint.objective.residual(x)[0][..., :ny, :nx]
        images, _ = replace(self.patches, signal=residual).tapered(search.imager.sampling)
        spectra = search.band.take(search.imager.fft.forward(search.imager.padded(images)))
        # The object takes up one image's worth of whatever is wrong.
        count = search.frames * search.channels
        power = search.band.ring_mean((np.abs(spectra) ** 2).mean(axis=0)) * count / (count - 1)
        return np.asarray(np.sqrt(np.maximum(search.misfit(power), 0)))


def pose(
    stack: Stack,
    instrument: Instrument,
    settings: Settings,
    fft: FFT,
    observe: Callable[[Record], None] | None = None,
) -> Problem:
    """Choose the patches, find a start, and weigh the priors."""
    sampling, given = instrument.sampling, settings.turbulence
    r0, outer_scale = (
        None if value == "auto" else in_diameters(f"turbulence.{key}", value, settings.optics)
        for key, value in (("r0", given.r0), ("outer_scale", given.outer_scale))
    )
    patches = choose_patches(stack, sampling)
    side = max(patches.shape)
    order = int(np.clip(side / sampling / 3, 5, HIGHEST_ORDER))

    def modes_on(size: int) -> Modes:
        imager = Imager(instrument, fast_length(size), fft, stack.signal.dtype.type)
        return Modes(PhasePrior(imager, outer_scale or _OUTER_SCALE), order)

    modes = modes_on(side)
    band = Band(modes.imager.size, sampling)
    search = Search(modes, band, *patches.tapered(sampling), r0 ** (-5 / 3) if r0 else None, observe)
    fit, start = _search(search, settings)
    if patches.filled:
        modes = modes_on(side + math.ceil(max(_MARGIN * sampling, side / 8)))

    trims, weights = np.split(fit.x, [search.trims], axis=1)
    phases = np.tensordot(weights.astype(modes.whole.dtype), modes.whole, 1)
    guess = first_guess(modes.prior, patches, phases, trims.reshape(search.frames, -1, 3))
    if stack.dark:
        guess = made_positive(guess, modes.prior, patches)
    level = 0.0 if stack.dark else float(guess.objects.mean())
    scale = brightness(guess.objects, level)
    alpha = _ALPHA / scale**2
    if settings.prior.name == "identity" and isinstance(settings.prior.alpha, float):
        alpha, level = settings.prior.alpha * stack.unit**2, 0.0
    weight = 1.0 if given.weight == "auto" else given.weight
    stiffness = (weight / (fit.spread * modes.prior.spectrum)).astype(modes.imager.dtype)
    objective = PhaseDiversity(
        modes.prior,
        patches.signal,
        patches.weight,
        Priors(alpha, level, scale, stiffness),
        offsets=settings.background == "auto",
        exact=settings.blind.hessian == "exact",
    )
    regions = "; ".join(", ".join(f"{s.start}:{s.stop}" for s in region) for region in patches.regions)
    whole = patches.shape == stack.signal.shape[2:]
    choices = {
        "patches": Choice("the whole field" if whole else regions, "size" if whole else "the most detail"),
        "start": start,
        "D/r0": Choice(fit.spread**0.6, "settings" if r0 else "Zernike modes 4 to 21"),
        "outer scale": Choice(
            outer_scale or _OUTER_SCALE, f"{'settings' if outer_scale else 'assumed'}, diameters"
        ),
        "phase weight": Choice(weight, "the turbulence's own" if given.weight == "auto" else "settings"),
        "joint alpha": Choice(alpha / stack.unit**2, "identity prior of the joint solve"),
    }
    return Problem(Joint(objective, guess.vector(objective), stack.dark), patches, search, choices)


def _search(search: Search, settings: Settings) -> tuple[Fit, Choice]:
    rng = np.random.default_rng(0)
    fit = search.flat(rng)
    if settings.blind.start == "zero":
        # The modes then serve only to measure the turbulence, for the weight of its prior.
        spread = search.given_spread or search.climb(fit, LADDER[:5]).spread
        return Fit(np.zeros_like(fit.x), spread), Choice("zero", "settings")
    fit, tried = restart_stuck(search, search.climb(fit, LADDER), settings.blind.restarts, rng)
    return fit, Choice("zernike", f"{len(search.modes.lit)} modes, {tried} restart{'s' * (tried != 1)}")
