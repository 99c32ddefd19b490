"""What a file holds, whatever its format."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any, Protocol

from deconv.arrays import Shape, Sliceable


class Role(Enum):
    """What an image in a file stands for."""

    SCIENCE = "science"
    ERROR = "standard deviations"
    VARIANCE = "variances"
    INVERSE_VARIANCE = "inverse variances"
    WEIGHT = "weights"
    MASK = "mask"
    OTHER = "other"


UNCERTAINTIES = (Role.ERROR, Role.VARIANCE, Role.INVERSE_VARIANCE, Role.WEIGHT)
"""In order of preference."""


@dataclass(frozen=True)
class Facts:
    """What a header says. None is what it does not say."""

    unit: str | None = None
    """BUNIT."""
    pixel_scale: float | None = None
    """Arcseconds a pixel."""
    oversample: float | None = None
    """Of a PSF: its pixels per detector pixel."""
    spacing: Mapping[str, float] = field(default_factory=dict)
    """Of a microscope's image: micrometres a pixel along X, Y and Z."""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """Every keyword in capitals, with those that it inherits from the primary header."""
    primary: Mapping[str, Any] = field(default_factory=dict)
    """The keywords of the primary header, inherited or not."""
    origin: Mapping[str, float] = field(default_factory=dict)
    """Of a microscope's image: the pixel at which X, Y and Z are zero."""

    @property
    def all_keywords(self) -> Mapping[str, Any]:
        """For what names the whole observation, such as its filter, whatever the image inherits."""
        return ChainMap(self.keywords, self.primary)  # type: ignore[arg-type]


class Arrangement(Protocol):
    """A way from the pixels of a file to those that are restored, and back."""

    def apply(self, stored: Sliceable) -> Sliceable: ...

    def undo(self, pixels: Sliceable) -> Sliceable: ...


@dataclass(frozen=True)
class Image:
    """One array of a file: an HDU, or a series of a TIFF."""

    index: int
    """Its place in the file."""
    name: str
    version: int
    pixels: Sliceable
    """True values. Unscaled integers keep their type, so that the bits of a mask survive."""
    axes: str
    """A letter an axis: Y, X, Z, T (time), C (channel), S (colour sample) or Q (not stated)."""
    role: Role = Role.SCIENCE
    facts: Facts = Facts()
    opacity: tuple[int, ...] = ()
    """The colour samples that hold opacity rather than light."""
    arrangement: Arrangement | None = None
    stored: "Image | None" = None
    """The image as the file has it, if that is in another arrangement."""

    @property
    def shape(self) -> Shape:
        return self.pixels.shape

    @property
    def label(self) -> str:
        """Its name as users write it: SCI,2."""
        return f"{self.name},{self.version}" if self.name else str(self.index)


@dataclass(frozen=True)
class Frame:
    """An open file. Its pixels can be read until the block that opened it ends."""

    path: Path
    images: list[Image]
    native: object
    """What the writer of the same format needs to carry everything else over."""
    warnings: list[str] = field(default_factory=list)

    @property
    def science(self) -> list[Image]:
        """The images to restore."""
        return [image for image in self.images if image.role is Role.SCIENCE]

    def named(self, text: str) -> list[Image]:
        """The images that answer to NAME, NAME,VERSION or an index."""
        wanted = ",".join(word.strip() for word in text.upper().split(","))
        return [image for image in self.images if wanted in (image.name, image.label, str(image.index))]
