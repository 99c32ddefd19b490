"""What is known of the optics, from the settings and the images that they name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from deconv.arrays import Array
from deconv.errors import SettingsError
from deconv.optics import units
from deconv.optics.diffraction import known_phase
from deconv.optics.pupil import Aperture, PupilGrid
from deconv.optics.zernike import defocus
from deconv.settings.optics import Diversity, Optics

PhaseImage = tuple[Array, str | None]
"""The pixels of a phase file, and its BUNIT."""


@dataclass(frozen=True)
class Instrument:
    """A pupil, its sampling, and the channels behind it."""

    aperture: Aperture
    sampling: float
    """Pixels per lambda/D."""
    diversity: Sequence[Callable[[PupilGrid], Array]]
    """Draws the known phase of each channel, in radians."""
    sampling_source: str = "settings"

    @property
    def is_diverse(self) -> bool:
        """Whether any two channels differ by more than a shift."""
        grid = PupilGrid(32, 32)
        lit = self.aperture.amplitude(grid) > 0.5
        y, x = (values[lit] for values in grid.points)
        phases = np.array([draw(grid)[lit] for draw in self.diversity])
        apart, plane = (phases - phases[0]).T, np.stack([np.ones_like(y), y, x], axis=1)
        return bool((apart - plane @ np.linalg.lstsq(plane, apart)[0]).std(axis=0).max() > 0.05)


def check_diversity(diversity: Diversity, channels: int) -> None:
    """Raise SettingsError unless there is one known aberration for each channel."""
    for name, values in diversity:
        if values is not None and len(values) != channels:
            raise SettingsError(
                f"diversity.{name} has {len(values)} values for {channels} channel{'s' * (channels != 1)}; "
                "give one value for each channel, in their order"
            )
    if channels > 1 and diversity.defocus is None and diversity.phase is None:
        raise SettingsError(
            "the channels need their known aberrations; give each one's defocus in waves peak-to-valley, "
            "as in --set 'diversity.defocus=[0, 1]', or phase files in diversity.phase"
        )


def describe_instrument(
    optics: Optics,
    diversity: Diversity,
    channels: int,
    *,
    pupil: Array | None = None,
    phase: PhaseImage | None = None,
    channel_phases: Sequence[PhaseImage | None] | None = None,
    pixel_scale: float | None = None,
) -> Instrument:
    """The keywords are the images that optics.pupil, optics.phase and diversity.phase name, and the frames'
    pixel scale in arcseconds. The phase of `optics` is a known part of every channel.
    """
    check_diversity(diversity, channels)
    sampling, source = units.sampling(optics, pixel_scale)
    aperture = Aperture(optics.obstruction, pupil)

    def radians(image: PhaseImage | None) -> Array | None:
        return None if image is None else image[0] * units.radians_per_unit(optics, image[1])[0]

    pairs = zip(diversity.defocus or [0.0] * channels, channel_phases or [None] * channels, strict=True)
    return Instrument(
        aperture,
        sampling,
        [partial(_draw, optics, aperture, waves, radians(phase), radians(own)) for waves, own in pairs],
        source,
    )


def _draw(
    optics: Optics, aperture: Aperture, waves: float, common: Array | None, own: Array | None, grid: PupilGrid
) -> Array:
    total = known_phase(optics, aperture, grid, common) + defocus(waves, *grid.points)
    return np.asarray(total if own is None else total + aperture.phase(own, grid))
