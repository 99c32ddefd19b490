"""How far a blind restoration can be trusted, in words."""

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.instrument import Instrument

GOOD, _POOR = 0.12, 0.25
"""Misfits. Between them a fit is fair, as for real frames, unless it is much worse than another frame's."""
FAINT = 0.2
"""Frames need signal out to this share of the diffraction limit."""
_ALIASED = 1.7
_SOFT = 0.15


def judge(misfits: Array, usual: Array | float = 0.0) -> tuple[Mask, Mask]:
    """The frames whose fit is poor, and those that the object is restored from.

    `usual` is each frame's misfit in the other patches of the field.
    """
    best = float(misfits.min())
    poor = misfits > np.clip(2 * np.maximum(best, usual), GOOD, _POOR)
    return poor, ~poor | (misfits <= 1.5 * best)


def grade(misfits: Array, poor: Mask) -> str:
    """good, fair or poor."""
    return "poor" if poor.any() else "good" if misfits.max() <= GOOD else "fair"


def doubts(instrument: Instrument, reach: float, softness: float) -> list[str]:
    """What the data cannot determine, however well they are fitted."""
    found = []
    if not instrument.is_diverse:
        found.append(
            "with no diversity, a blur that all frames share cannot be told from the object, so the "
            "contrast is uncertain, and the sign of each wavefront's even part is unknown; "
            "add a defocused channel"
        )
    if instrument.sampling < _ALIASED:
        found.append(
            f"at {instrument.sampling:.3g} pixels per lambda/D the frames are aliased, which the model "
            "of the object leaves out; the wavefronts are approximate"
        )
    if reach < FAINT:
        found.append(
            f"the frames show detail only to {reach:.0%} of the diffraction limit, too little to measure "
            "the wavefronts by; they are mostly a guess"
        )
    elif softness > _SOFT:
        found.append(
            "the frames cannot show how much light fine aberrations scatter, and little is assumed; "
            f"the true contrast may be up to {min(softness, 9.99):.0%} higher"
        )
    return found


def complaints(misfits: Array, poor: Mask, used: Mask, where: str = "") -> list[str]:
    """What is wrong with the fit. `where` says in which patches, if there are patches."""
    left = f"up to {misfits.max():.0%} of the signal is unexplained{where}"
    causes = "check the sampling, the pupil and the diversity" + (", or lower blind.patch" if where else "")
    if not poor.any():
        fair = f"the fit is only fair: {left}; unless the scene changed between exposures, {causes}"
        return [fair] if misfits.max() > GOOD else []
    if poor.all():
        return [f"the fit is poor: {left}, so do not trust the result; {causes}"]
    text = f"the fit is poor in {_named(poor)} (counted from 0): {left}"
    there = " there" if where else ""
    return [text if used.all() else f"{text}; the object is restored{there} without {_named(~used)}"]


def _named(frames: Mask) -> str:
    return f"frame{'s' * int(frames.sum() > 1)} {', '.join(map(str, np.flatnonzero(frames)))}"
