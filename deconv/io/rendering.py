"""How restored images differ from those of their file, beyond their values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from deconv.arrays import Sliceable


@dataclass(frozen=True)
class Rendering:
    """The planes are by the index of their science image, and have the shape of its restored pixels."""

    upsample: int = 1
    resolution: float | None = None
    """The FWHM of the beam, in the input's pixels."""
    errors: Mapping[int, Sliceable] = field(default_factory=dict)
    masks: Mapping[int, Sliceable] = field(default_factory=dict)


PLAIN = Rendering()
