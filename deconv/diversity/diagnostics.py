"""How far a blind restoration can be trusted, in words."""

import numpy as np

from deconv.arrays import Array, Mask
from deconv.diversity.instrument import Instrument

GOOD, _POOR = 0.12, 0.25
"""Misfits. Between them a fit is fair, as for real frames, unless it is much worse than another frame's."""
_WHOLE_FIELD, _ONE_PATCH = 0.09, 0.17
"""With patches, the most for a good mean over them all, and for the worst. Simulated fields that come out
within 13% have a mean of up to 0.08, and those over 20% off from 0.095."""
_DRIFT = 0.5
"""What counts of the misfit from a wavefront's change across a patch. That error differs from frame to frame,
and is largest at the edges, which the blending of patches leaves out."""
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


def discounted(misfits: Array, drifts: Array) -> Array:
    """Misfits as they bear on the object, if the change of the wavefronts across a patch makes `drifts`."""
    return np.asarray(np.sqrt(np.maximum(misfits**2 - (1 - _DRIFT**2) * np.square(drifts), 0)))


def only_fair(misfits: Array) -> Mask:
    """Of discounted misfits for each patch and frame, those that deserve a warning.

    One of them alone is too rough a measure, so a frame counts over the field, and a patch over its frames.
    """
    squares, counted = np.nan_to_num(misfits) ** 2, np.isfinite(misfits)
    if len(misfits) > 1 and squares.sum() > counted.sum() * _WHOLE_FIELD**2:
        return np.asarray(squares > _WHOLE_FIELD**2)
    frames, patches = (
        squares.sum(axis=0) > counted.sum(axis=0) * GOOD**2,
        squares.mean(axis=1) > _ONE_PATCH**2,
    )
    return np.asarray((frames | patches[:, None]) & (squares > GOOD**2))


def ambiguities(instrument: Instrument, reach: float, softness: float) -> list[str]:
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


def complaints(misfits: Array, is_fair: bool, poor: Mask, used: Mask, where: str = "") -> list[str]:
    """What is wrong with the fit. `where` says in which patches, if there are patches."""
    left = f"up to {misfits.max():.0%} of the signal is unexplained{where}"
    causes = "check the sampling, the pupil and the diversity" + (", or lower blind.patch" if where else "")
    if not poor.any():
        fair = f"the fit is only fair: {left}; unless the scene changed between exposures, {causes}"
        return [fair] if is_fair else []
    if poor.all():
        return [f"the fit is poor: {left}, so do not trust the result; {causes}"]
    text = f"the fit is poor in {_named(poor)} (counted from 0): {left}"
    there = " there" if where else ""
    return [text if used.all() else f"{text}; the object is restored{there} without {_named(~used)}"]


def _named(frames: Mask) -> str:
    return f"frame{'s' * int(frames.sum() > 1)} {', '.join(map(str, np.flatnonzero(frames)))}"
