"""How restored images differ from those of their file, beyond their values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from deconv.arrays import Sliceable
from deconv.io.times import Times


@dataclass(frozen=True)
class Rendering:
    """The planes are by the index of their science image, and have the shape of its restored pixels."""

    upsample: int = 1
    resolution: float | None = None
    """The FWHM of the beam, in the input's pixels."""
    errors: Mapping[int, Sliceable] = field(default_factory=dict)
    masks: Mapping[int, Sliceable] = field(default_factory=dict)
    joined: Mapping[int, Sequence[Times | None]] = field(default_factory=dict)
    """For an image that several frames went into, the times of each."""


PLAIN = Rendering()
