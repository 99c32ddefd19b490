"""Whether a frame's light lies in plateaus, as on a planet or a surface, or in peaks, as in galaxies.

Held-out pixels tell these apart poorly, since a galaxy drawn in steps predicts them as well as a smooth one.
"""

import numpy as np

from deconv.filters import box_mean
from deconv.restore.frames.weighted import WeightedFrame

_SHARES = (0.4, 0.9)
"""Of the light, from the faintest pixels up."""


def flatness(frame: WeightedFrame) -> float:
    """The ratio of the levels that so much of the light lies below: 0.8 for a planet, 0.5 for one Gaussian,
    and 0.1 to 0.4 for galaxies.
    """
    signal, good = frame.with_bounds()
    levels = np.sort(box_mean(signal, (3, 3))[good])
    if not levels.size:
        return 0.5
    # The features of a surface may all be dark.
    if np.sum((levels - levels[levels.size // 2]) ** 3, dtype=float) < 0:
        levels = -levels[::-1]
    levels -= levels[levels.size // 10]
    if not (levels := levels[levels > 1]).size:
        return 0.5
    light = np.cumsum(levels, dtype=float)
    low, high = levels[np.searchsorted(light, np.array(_SHARES) * light[-1])]
    return float(low / high)
