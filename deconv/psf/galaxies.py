"""What small galaxies say of a PSF: it is narrower than the short axis of every one of them.

The smallest may be so nearly points that they pass for stars. But stars are round, or share their neighbours'
shear, whereas each galaxy has its own.
"""

from dataclasses import dataclass

import numpy as np

from deconv.arrays import Array

_HIT = -0.3
"""The log size below which a source is a cosmic ray."""
_MEASURED, _SMALL, _FEWEST = 0.06, 0.08, 3
"""The sources that are judged: their largest error in log size, how much wider than the second narrowest
they may be, and how many are needed."""
_ROUND, _ALIKE = 0.015, 0.02
"""The shear of a star, and how much its log size may exceed that of the second narrowest source."""
_UNLIKE, _NOISY = 0.012, 0.5
"""The usual difference in shear between neighbours from which they are not stars, beyond what noise makes:
so many of their errors in log size."""
_WIDER = 0.2
"""The least share of the sources that are clearly larger than the small ones, in a field of galaxies."""
_OWN = 0.07
"""By how much, in the log, the second shortest axis among some dozens of galaxies usually exceeds the PSF."""
_MOSTLY = 0.4
"""The share of the small sources from which the round ones are stars."""
_BY_CHANCE = 0.15
"""The largest share of well measured galaxies that are round and of one size."""


@dataclass(frozen=True)
class Ceiling:
    """The widest that the PSF should be."""

    log_size: float
    """Against the PSF that the shapes were measured with."""
    is_of_stars: bool
    """It was set by a few stars among the galaxies."""


def find_ceiling(shapes: Array, errors: Array, places: Array) -> Ceiling | None:
    """From (n, 3) log sizes and shears, their standard errors, and (n, 2) places. None unless the frame is a
    field of small galaxies.
    """
    shapes, errors, places = (values[shapes[:, 0] > _HIT] for values in (shapes, errors, places))
    if len(shapes) < _FEWEST:
        return None
    sizes, shears = shapes[:, 0], shapes[:, 1] + 1j * shapes[:, 2]
    # The second, so that no one blend or defect decides.
    least = np.sort(sizes + errors)[1]
    small = np.flatnonzero((sizes < least + _SMALL) & (errors < _MEASURED))
    if np.mean(sizes > least + _SMALL + 2 * errors) < _WIDER:
        return None
    stars = small[(np.abs(shears[small]) < _ROUND) & (sizes[small] < least + _ALIKE)]
    if len(stars) > 1 and len(stars) >= _MOSTLY * len(small):
        return Ceiling(float(np.median(sizes[stars])), True)
    rounds = sizes[(errors < _MEASURED) & (np.abs(shears) < _ROUND)]
    alike = np.count_nonzero(np.abs(rounds[:, None] - rounds) < _ALIKE, axis=1).max(initial=0)
    if len(small) < _FEWEST or alike > 1 + _BY_CHANCE * np.count_nonzero(errors < _MEASURED):
        return None
    gaps = np.linalg.norm(places[small, None] - places[small], axis=-1) + np.diag(np.full(len(small), np.inf))
    log_size = float(np.sort(sizes - np.abs(shears) + 1.5 * errors)[1]) - _OWN
    next_to = small[gaps.argmin(axis=1)]
    noise = _NOISY * np.hypot(errors[small], errors[next_to])
    is_unlike = np.median(np.abs(shears[small] - shears[next_to]) - noise) > _UNLIKE
    return Ceiling(log_size, False) if is_unlike else None
