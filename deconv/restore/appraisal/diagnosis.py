"""Warnings for the harm that is left: where it is, its likely cause, and what to do."""

import math
from collections.abc import Iterator, Sequence

from deconv.points.refinement import Refined
from deconv.restore.appraisal.residuals import Spot, Tally

_NAMED = 3
"""Places in a warning."""
_KEPT = 0.9
"""The share of the light that a result should hold."""
_MANY_OUTLIERS = 0.01
_BEYOND_REPAIR = 0.3
"""The share of a source's light up to which a fit with model errors gives back what it misses."""
_POOR = 2.0
"""A reduced chi-square."""


def diagnose(tally: Tally, noiseless: bool, psf: Refined, is_whole: bool, is_joint: bool) -> Iterator[str]:
    """For one frame. `is_whole` says that no light can have gone to another tile."""
    seen, kept = tally.light
    if is_whole and seen > 20 * math.sqrt(tally.pixels) and kept < _KEPT * seen:
        yield (
            f"the result holds {kept / seen:.0%} of the light above the background; the rest was put "
            "down to sources outside the frame or the bounds. "
            "If there are none, check the PSF or set boundary: periodic"
        )
    if tally.clipped:
        yield (
            f"{sum(size for size, _ in tally.clipped):.0f} saturated pixels, at {_places(tally.clipped)}, "
            "give only a lower bound; the flux there is a guess, so measure it on a shorter exposure"
        )
    if tally.glares:
        yield (
            f"the star at {_places(tally.glares)} is so far over the full well that its flux is rough, and "
            f"faint sources within {max(tally.glares)[0]:.0f} pixels of it may be missing; "
            "measure there on a shorter exposure"
        )
    if tally.outliers > _MANY_OUTLIERS * max(tally.pixels, 1) and not psf.is_confirmed:
        yield (
            f"{tally.outliers} pixels were too sharp for the PSF and were left out as outliers; "
            "if they are stars, the PSF is too wide (see noise.outliers)"
        )
    if not noiseless:
        yield from _of_the_image(tally, psf, is_joint)


def _of_the_image(tally: Tally, psf: Refined, is_joint: bool) -> Iterator[str]:
    cure = (
        "If it is saturated, give noise.saturation; else mask it"
        if psf.is_tried
        else "Try psf.refine: true, or --psf stars"
    )
    if misses := [spot for spot in tally.misses if spot[0] > _BEYOND_REPAIR * psf.is_tried]:
        cause = (
            "the frames differ there, as when something moves or changes. Fit them one by one, or use "
            "deconv series"
            if is_joint and psf.is_confirmed
            else f"the PSF may be wrong for that source. {cure}"
        )
        yield (
            f"the model misses up to {max(misses)[0]:.0%} of the light at {_places(misses)}, "
            f"and fluxes there may be off by as much: {cause}"
        )
    # Under a PSF that stars have confirmed, only what never came through it is too sharp, as a meteor is.
    if tally.rims or (tally.pressed and not psf.is_confirmed):
        yield _ringing(tally, psf)
    elif tally.moats:
        yield (
            f"the result has a dark ring or gap, up to {max(tally.moats)[0]:.0f} sigma deep, beside the "
            f"source at {_places(tally.moats)}, where the frame has none. Unless the scene has such a gap, "
            "the PSF is wrong for that source: do not measure faint light near it, and use --resolution to "
            "soften it"
        )
    if tally.worms:
        yield (
            f"the quiet parts of the result, as at {_places(tally.worms)}, are about as rough as the "
            "frame's, or rougher. Unless that is the scene's own texture, the noise was put too low: give "
            "noise.sigma, or raise prior.smoothness"
        )
    if (chi2 := tally.square / max(tally.pixels, 1)) > _POOR:
        yield (
            f"the fit is poor (reduced chi-square {chi2:.3g} or more): "
            "check the PSF, the background and the noise"
        )


def _ringing(tally: Tally, psf: Refined) -> str:
    sign = (
        f"its edges have a bright rim, {max(tally.rims)[0]:.0%} of their height, and a groove inside it, as "
        f"at {_places(tally.rims)}"
        if tally.rims
        else f"it is pressed against its lower bound beside its features, as at {_places(tally.pressed)}"
    )
    cure = "Give a narrower one" if psf.is_tried else "Set psf.refine: true or give a narrower one"
    return (
        f"the result rings: {sign}. The PSF is probably too wide, or has too much light in its halo. "
        f"{cure}, or use --resolution to soften the result"
    )


def _places(spots: Sequence[Spot]) -> str:
    """The worst, as x and y from 0."""
    named = ", ".join(
        " ".join(map("{}={}".format, "xyz", place[::-1])) for _, place in sorted(spots)[::-1][:_NAMED]
    )
    return named + (f" and {len(spots) - _NAMED} more places" if len(spots) > _NAMED else "")
