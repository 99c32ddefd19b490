"""What the `output` settings ask of a job's files, before the solve and after it."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.io.arrange import Mosaic
from deconv.io.atomic import Staging
from deconv.io.beam import has_beam, is_per_beam
from deconv.io.fits.finer import check_rescalable
from deconv.io.fits.frame_units import stale_extensions
from deconv.io.formats import output_format
from deconv.io.frame import Frame
from deconv.io.rendering import Rendering
from deconv.io.sky import SkyPlaces, site_of, sky_of
from deconv.io.star_list import PartStars, write_star_list
from deconv.io.write import write_frame
from deconv.loading.parts import Part
from deconv.outputs.records import CATALOG, ERRORS, MASK, beside, products
from deconv.settings.schema import Output


def check_output(frame: Frame, output: Output, name: Path) -> list[str]:
    """Raise InputError if the frame cannot be written as asked. Gives what the user should know if it can."""
    is_fits = output_format(name) == "fits"
    for image in frame.science if output.upsample > 1 else ():
        if isinstance(image.arrangement, Mosaic):
            raise InputError(
                "a colour mosaic cannot be put on finer pixels and stay a mosaic; drop --upsample, or "
                "split it into colour planes first"
            )
        if is_fits:
            check_rescalable(image.facts.keywords)
    warnings = list(_of_units(frame) if output.resolution else ())
    if is_fits and output.upsample > 1 and (stale := stale_extensions(frame)):
        warnings.append(
            f"the WCS in {', '.join(stale)} holds only for the input's pixels, so INPUT_ was put "
            "before the name; use the WCS in the header"
        )
    return list(dict.fromkeys(warnings))


def _of_units(frame: Frame) -> Iterator[str]:
    for facts in (image.facts for image in frame.science if is_per_beam(image.facts)):
        if not has_beam(facts.keywords):
            yield (
                f"the header does not state the input's beam, so {facts.unit} still means that one, and "
                "not that of --resolution; give the input BMAJ and BMIN to have the values converted"
            )


class StarList:
    """The points of a file's parts."""

    def __init__(self, frame: Frame, warn: Callable[[str], None]) -> None:
        self.parts: list[PartStars] = []
        self._skies: dict[int, SkyPlaces | None] = {}
        for image in frame.science:
            try:
                sky = sky_of(frame, image)
                self._skies[image.index] = sky if sky and sky.frame is not None else None
            except InputError as error:
                warn(f"{error}, so the catalogue has no ra and dec for it")

    def add(self, part: Part, rows: Array) -> None:
        """`rows` are in the part's own pixels."""
        (pitch, offsets), rows = site_of(part.image, part.index), rows.copy()
        for name, offset in zip("yx", offsets, strict=True):
            rows[name] = pitch * rows[name] + offset
            rows[f"{name}_err"] *= pitch
        self.parts.append(PartStars(part.name, rows, self._skies.get(part.image.index)))


def stage_products(
    staging: Staging,
    name: Path,
    output: Output,
    frame: Frame,
    rendering: Rendering,
    stars: Sequence[PartStars],
) -> dict[str, Path]:
    """Write the files that go beside the output `name`. Gives where each lies for now, by its suffix."""
    staged = {suffix: staging.add(beside(name, suffix)) for suffix in products(name, output)}
    for suffix, planes, meaning in (
        (ERRORS, rendering.errors, "one standard error of each pixel"),
        (MASK, rendering.masks, "1 where the data did not constrain the pixel"),
    ):
        if suffix in staged:
            history = [f"deconv: {meaning} of {name.name}"]
            write_frame(
                staged[suffix], beside(name, suffix), frame, planes, history, Rendering(output.upsample)
            )
    if CATALOG in staged:
        units = ", ".join(dict.fromkeys(image.facts.unit for image in frame.science if image.facts.unit))
        facts = {"input": frame.path.name} | ({"input_unit": units} if units else {})
        write_star_list(staged[CATALOG], stars, facts)
    return staged
