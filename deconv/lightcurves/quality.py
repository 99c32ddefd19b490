"""The conditions under which a frame was taken, and whether they are too poor to use it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array
from deconv.lightcurves.scene import Usual

OK, ELSEWHERE = "ok", "another field"
NO_COMPARISON = (
    "fewer than two stars could be compared, so the flux scale comes from all the light of the scene, and a "
    "change in a source that outshines the rest is lost; take a wider field, or set joint.align: none if the "
    "frames share their pixels and flux scale"
)
_CLOUD, _SHALLOW = 0.25, 0.5
"""A frame is cloudy below these shares of the usual transparency and of the usual signal-to-noise ratio."""
_TRAIL = 1.8
"""Its stars are trailed from so many times the usual ratio of their axes."""
_ODD = 4.0
"""From so many times the usual misfit or scatter, something is wrong with it,"""
_HARMLESS_MISFIT, _HARMLESS_FLOOR = 0.2, 0.05
"""unless that is less than these."""
_OUTLINE = 0.25
"""The share of a PSF's peak above which its axes are measured."""


@dataclass(frozen=True)
class Conditions:
    """The first six are columns of the table of frames."""

    fwhm: float
    sky: float
    flux_scale: float
    dx: float
    dy: float
    rotation: float
    exposure: float
    """Seconds, or NaN."""
    depth: float
    """A unit of the scene's light, over the noise of the sky."""
    elongation: float
    misfit: float
    """The share of a bright star's light that is put in the wrong pixels."""
    floor: float
    """The share by which the fluxes of bright steady stars scatter."""


def elongation_of(psf: Array) -> float:
    """The long axis of its core over the short one."""
    weights = np.maximum(psf - _OUTLINE * psf.max(), 0)
    moments = np.cov(np.argwhere(weights).T, aweights=weights[weights > 0], bias=True) + np.eye(2) / 12
    short, long = np.linalg.eigvalsh(moments)
    return math.sqrt(long / short)


def usual_of(frames: Sequence[Conditions]) -> Usual:
    rates = [one.flux_scale / one.exposure for one in frames if one.exposure > 0]
    names = ("flux_scale", "depth", "elongation", "misfit", "floor")
    medians = (float(np.median([getattr(one, name) for one in frames])) for name in names)
    return Usual(float(np.median(rates)) if rates else math.nan, *medians)


def judge(frame: Conditions, usual: Usual | None) -> str:
    """`OK`, or the reason to leave it out."""
    if usual is None:
        return OK
    clear = frame.flux_scale / frame.exposure / usual.rate
    clear = clear if math.isfinite(clear) else frame.flux_scale / usual.flux_scale
    if frame.elongation > _TRAIL * usual.elongation:
        return f"trailed: its stars are {frame.elongation:.1f} times as long as they are wide"
    if clear < _CLOUD and frame.depth < _SHALLOW * usual.depth:
        return f"cloudy: it has {clear:.0%} of the usual transparency"
    if frame.misfit > max(_HARMLESS_MISFIT, _ODD * usual.misfit):
        return f"trailed or doubled: no PSF suits its stars, which leave {frame.misfit:.0%} of their light"
    if frame.floor > max(_HARMLESS_FLOOR, _ODD * usual.floor):
        return f"cloudy in patches: its steady stars scatter by {frame.floor:.0%}"
    return OK
