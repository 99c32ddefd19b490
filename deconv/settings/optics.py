"""Settings for the telescope, and for the unknown wavefronts of `deconv blind`."""

from typing import Annotated, Literal

from pydantic import Field

from deconv.settings.base import Auto, Count, NonNegative, Positive, Section


class Optics(Section):
    """The pupil and phase that make the PSF when psf.source is null."""

    pupil: str | None = None
    """Amplitude file; null: an annulus."""
    obstruction: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Inner diameter of the annulus over its outer diameter."""
    phase: str | None = None
    """Phase or optical path file."""
    phase_unit: Literal["auto", "rad", "waves", "nm", "um", "m"] = "auto"
    """Unit of the phase file; auto: its BUNIT, else rad."""
    zernike: dict[Count, float] = Field(default_factory=dict)
    """Aberrations as {Noll index: radians rms}."""
    diameter: str | None = None
    """Outer diameter with its unit, such as "2.4 m"."""
    wavelength: str | None = None
    """Wavelength with its unit, such as "525 nm"."""
    pixel_scale: str | None = None
    """Angle of a pixel, such as "0.055 arcsec"; null: from the WCS."""
    sampling: Positive | None = None
    """Pixels per lambda/D, in place of the three above; with none of them, 2."""


class Diversity(Section):
    """The known aberration of each channel, for `deconv blind`."""

    defocus: list[float] | None = None
    """Defocus of each channel, in waves peak-to-valley."""
    phase: list[str | None] | None = None
    """A phase file for each channel; null for a channel that has none."""


class Turbulence(Section):
    """The von Karman prior on the phase, for `deconv blind`."""

    r0: Auto | Positive | str = "auto"
    """Fried parameter: a number in pupil diameters, or a length such as "15 cm"; auto: the strength of
    each radial order, from the frames."""
    outer_scale: Auto | Positive | str = "auto"
    """Outer scale, given as r0 is; auto: 20 diameters."""
    weight: Auto | NonNegative = "auto"
    """Multiplies the prior on the phase; auto: 1, at which it is the turbulence's own probability."""


class Blind(Section):
    """How `deconv blind` finds the wavefronts."""

    patch: Auto | Count | None = "auto"
    """The side, in pixels, of the overlapping patches that each get their own wavefronts; null: one for the
    whole field; auto: one if distant patches agree, else patches of 48 lambda/D."""
    start: Literal["zernike", "zero"] = "zernike"
    """zernike: fit modes from coarse to fine first; zero: start from flat wavefronts."""
    restarts: Annotated[int, Field(ge=0)] = 24
    """The most times that a frame which fits badly is started afresh."""
    hessian: Literal["exact", "gauss-newton"] = "exact"
    """gprncgtr, projected-newton: the second derivatives."""
    preconditioner: Literal["data", "prior"] = "data"
    """data: the curvature of the data and the priors; prior: that of the priors alone."""
