"""The optics of `deconv blind`, with the files that its settings name."""

from collections.abc import Mapping

from deconv import io
from deconv.arrays import Array
from deconv.diversity.instrument import Instrument, PhaseImage, describe_instrument
from deconv.settings.schema import Settings


def load_instrument(
    settings: Settings,
    channels: int,
    pixel_scale: float | None = None,
    arrays: Mapping[str, Array] | None = None,
) -> Instrument:
    """`pixel_scale` is the frames' own, in arcseconds. `arrays` stand in for the files of their names."""

    def read(name: str | None, extension: str) -> PhaseImage | None:
        if name is None:
            return None
        if arrays and name in arrays:
            return arrays[name], None
        pixels, facts = io.read_image(name, prefer=extension)
        return pixels, facts.unit

    optics, diversity = settings.optics, settings.diversity
    pupil = read(optics.pupil, "PUPIL")
    return describe_instrument(
        optics,
        diversity,
        channels,
        pupil=pupil[0] if pupil else None,
        phase=read(optics.phase, "PHASE"),
        channel_phases=[read(name, "PHASE") for name in diversity.phase or ()],
        pixel_scale=pixel_scale,
    )
