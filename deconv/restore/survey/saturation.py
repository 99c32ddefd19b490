"""The level at which a frame is clipped."""

from collections.abc import Sequence

import numpy as np

from deconv.restore.survey.noise import NoiseLaw
from deconv.restore.survey.overview import Overview
from deconv.restore.survey.patch import Patch
from deconv.restore.types import Choice

_FULL_SCALES = [2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16)]


def find_saturation(
    overview: Overview, patches: Sequence[Patch], law: NoiseLaw, header: Choice | None
) -> Choice | None:
    """The level at which the frame is clipped: where the brightest pixels pile up, or the header's."""
    peak, typical = overview.peak, float(np.nanmedian(overview.means))
    sigma = float(np.sqrt(law.variance(peak, np.nanmedian(overview.variances))))
    if header is not None and typical + 10 * sigma < header.value <= peak:
        return header
    if law.noiseless or peak <= np.nanmin(overview.means) + 10 * sigma:
        return None
    near = sum(np.count_nonzero((p.data < peak) & (p.data > peak - sigma)) for p in patches)
    at_peak = sum(np.count_nonzero(p.data == peak) for p in patches)
    if peak in _FULL_SCALES or (overview.at_peak >= 5 and at_peak > 2 * near):
        return Choice(peak, "pixels")
    return None
