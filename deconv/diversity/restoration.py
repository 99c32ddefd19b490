"""The object behind frames whose blurs have been found."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv.arrays import Array, Mask, whole
from deconv.diversity.blurs import Blurs
from deconv.diversity.filters import regridded
from deconv.diversity.frames.stack import Stack
from deconv.diversity.modal.completion import Completion
from deconv.psf.kernel import Kernel
from deconv.restore.plan import make_plan
from deconv.restore.run import restore
from deconv.restore.types import Choice, Observation, Progress, Result
from deconv.settings.schema import Settings
from deconv.settings.solver import Solver, Stop

_STEPS = 30
_NEGLIGIBLE = 0.02
"""A pixel with less than this share of the usual weight counts as missing."""


def leaves_the_object_open(settings: Settings) -> bool:
    """Whether the user has said nothing of the object that Wiener's filter would pass over."""
    default = Settings()
    return all(
        getattr(settings, key) == getattr(default, key) for key in ("prior", "constraints", "boundary")
    )


def by_wiener(stack: Stack, blurs: Blurs, used: Mask, groups: int = 1) -> Result:
    """The mean of the object's posterior, under the Gaussian model that gave the wavefronts.

    If the results of several `groups` of frames will be averaged, each takes only its share of the prior.
    """
    spectra, (ny, nx) = blurs.search.spectra, stack.signal.shape[2:]
    imager = spectra.imager
    psfs = blurs.psfs
    otfs = spectra.of(regridded(psfs, imager.shape))
    evidence = spectra.likeliest(otfs)
    precision = spectra.sure_precision(evidence, otfs) / groups

    signal, weight = stack.signal[used], stack.weight[used]
    good = weight > _NEGLIGIBLE * np.median(weight, axis=(2, 3), keepdims=True)
    completion = Completion(signal, good, imager.sampling, imager.fft)
    model = spectra.wiener(completion, psfs[used], evidence.variance[used], precision)
    spectrum = completion.solve(model, _STEPS)
    residual = completion.residuals(model, spectrum)[0, 0, :ny, :nx] * np.sqrt(weight[0, 0])
    scene = imager.fft.inverse(spectrum, completion.shape)[:ny, :nx].astype(float)

    fluxes = stack.fluxes[used, 0] / stack.fluxes[used, 0].mean()
    scene = scene * np.mean(fluxes * psfs[used, 0].sum(axis=(1, 2))) + np.mean(
        fluxes * completion.levels()[:, 0]
    )
    back = stack.shifts[used][0, 0]
    ignored = ~_moved(good[0, 0], back, False)
    return Result(
        (np.maximum(scene, 0) * stack.unit + stack.sky).astype(signal.dtype),
        [],
        True,
        "stationary",
        {
            "prior": Choice("spectrum", "the object's own power, from the frames"),
            "alpha": Choice(1.0, "that power as it is"),
        },
        residual=np.where(ignored, np.nan, _moved(residual, back, 0)),
        ignored=ignored,
    )


def _moved(image: Array, shift: Array, fill: Any) -> Array:
    padded = np.pad(image, np.abs(shift).max(), constant_values=fill)
    y, x = np.abs(shift).max() - shift
    return padded[y : y + image.shape[0], x : x + image.shape[1]]


@dataclass(frozen=True)
class Originals:
    """The frames of a stack with their own pixels and noise laws, and the settings to restore them by."""

    frames: list[list[Observation]]
    aligned: bool
    """They have been moved by the stack's shifts."""
    settings: Settings

    def restore(
        self,
        stack: Stack,
        psfs: Array,
        offsets: Array,
        used: Mask,
        consistent: bool,
        threads: int | None,
        progress: Progress | None,
    ) -> Result:
        """As `deconv run --joint` does. Each PSF has its frame's flux, and `offsets` are in image units."""
        frames = [
            replace(one, background=_sky(one) + offsets[t, k], psf=Kernel(psfs[t, k]))
            for t in np.flatnonzero(used)
            for k, one in enumerate(self.frames[t])
        ]
        given = self.settings
        known = {
            "noise": given.noise.model_copy(update={"saturation": None, "outliers": False}),
            "psf": given.psf.model_copy(update={"refine": False}),
            "joint": given.joint.model_copy(update={"align": "none"}),
            "background": "the fit",
            "solver": Solver(),
            "stop": Stop(max_seconds=given.stop.max_seconds),
        }
        method = restore if consistent or given.prior.name == "auto" else _by_the_sharpest
        result = method(frames, given.model_copy(update=known), threads=threads, progress=progress)
        lift = stack.sky + offsets[used, 0].mean() - _sky(frames[0])
        return replace(result, image=(result.image + lift).astype(result.image.dtype))


def _sky(observation: Observation) -> Array:
    assert observation.background is not None
    return observation.background[whole(observation.data.shape)]


def _by_the_sharpest(
    frames: list[Observation], settings: Settings, *, threads: int | None, progress: Progress | None
) -> Result:
    """Frames that contradict one another would swamp the rule for alpha, so it sees the sharpest alone."""
    sharpest = max(frames, key=lambda frame: np.sum(frame.psf.values**2) / frame.psf.values.sum() ** 2)
    plan = make_plan([sharpest], settings, threads=threads, progress=progress, tiled=False)
    chosen: dict[str, Any] = {
        key: plan.choices[key].value for key in ("alpha", "delta", "grain") if key in plan.choices
    }
    prior = settings.prior.model_copy(update={"grain": 0.0, **chosen})
    result = restore(frames, settings.model_copy(update={"prior": prior}), threads=threads, progress=progress)
    return replace(
        result, choices=result.choices | plan.choices, trials=plan.trials, ffts=result.ffts + plan.ffts
    )
