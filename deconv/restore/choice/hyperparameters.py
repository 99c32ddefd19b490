"""The hyperparameters that the settings give, and first guesses at the rest."""

from collections.abc import Sequence

import numpy as np

from deconv.model.priors import PRIORS
from deconv.psf.detail import core_width
from deconv.restore.fit.problem import Hyperparameters
from deconv.restore.frames.weighted import WeightedFrame
from deconv.restore.resolved import DEFAULT_PRIORS, Setup
from deconv.settings.schema import Settings
from deconv.solvers.table import choose_solver

_DELTA = {"entropy": 0.1, "edges": 12.0}
"""The automatic delta over the noise of the sky, where it is not 1."""
_GUESS = {"two-part": 10.0, "smooth-tv": 0.5}
"""Where the best alpha usually lies, against the general first guess."""


def first_hyperparameters(
    settings: Settings, setup: Setup, frames: Sequence[WeightedFrame], unit: float, level: float
) -> Hyperparameters:
    """The hyperparameters with the alpha of the settings, or with a first guess at it."""
    name, prior, limits = setup.prior, settings.prior, settings.constraints
    solver = choose_solver(setup.solver, PRIORS[name].form, frames[0].model)
    hyper = Hyperparameters(
        settings.solver.model_copy(update={"name": solver}),
        name,
        delta=_DELTA.get(name, 1.0) if prior.delta == "auto" else prior.delta / unit,
        p=prior.p if name == "tpv" else 1.0,
        level=level,
        calm=0.0 if prior.calm == "auto" else prior.calm,
        grain=usual_grain(name, frames) if prior.grain == "auto" else prior.grain,
        threshold=prior.threshold,
        lower=-np.inf if limits.lower is None else limits.lower / unit,
        upper=np.inf if limits.upper is None else limits.upper / unit,
        periodic=settings.boundary == "periodic",
        upsample=settings.output.upsample,
        local_floor=setup.local_floor,
        is_local=setup.cells,
        settles_in_asinh=name in DEFAULT_PRIORS,
    )
    if name == "none":
        return hyper
    if not isinstance(prior.alpha, str):
        return hyper.weighted(prior.alpha * unit**hyper.degree)
    if not hyper.degree:
        return hyper.weighted(0.6 if name in DEFAULT_PRIORS else 2.0)
    # The prior's slope should about match the noise in the misfit's slope, where the signal is.
    frame = frames[0]
    signal = np.abs(frame.signal[frame.good], dtype=np.float64)
    typical = max(float(signal @ signal / (signal.sum() or 1)), 1.0)
    variance = float(np.median(frame.variance_at(np.array(typical))))
    slope = np.sqrt(len(frames) * np.sum(np.square(frame.psf.mean, dtype=np.float64)) / variance)
    return hyper.weighted(_GUESS.get(name, 1.0) * float(slope) * typical ** (1 - hyper.degree))


def usual_grain(name: str, frames: Sequence[WeightedFrame]) -> float:
    """`hessian` leaves creases a pixel wide, of which the data say nothing. A grain well under the PSF evens
    them.
    """
    if name != "hessian" or frames[0].signal.ndim != 2 or frames[0].support is not None:
        return 0.0
    return round(min(*(0.35 * core_width(frame.psf.mean) for frame in frames), 1.3), 1)
