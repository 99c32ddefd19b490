"""Whether files can be fitted together, and where their WCS puts each against the first."""

from collections.abc import Sequence

from deconv.arrays import Array, Shape
from deconv.errors import InputError
from deconv.io.arrange import Mosaic
from deconv.io.frame import Frame, Image
from deconv.io.sky import site_of, sky_of
from deconv.io.times import Times, times_of
from deconv.loading.companions import Index
from deconv.restore.frames.alignment import fit_mapping


def check_joinable(first: Frame, other: Frame) -> None:
    """Raise InputError unless the two are cut into the same parts. They may differ along Y and X."""
    if list(map(_layout, first.science)) != list(map(_layout, other.science)):
        ours, theirs = (", ".join(map(_described, frame.science)) for frame in (first, other))
        raise InputError(
            f"{other.path} has the shape {theirs} and {first.path.name} {ours}; --joint needs the same "
            "images, planes and colours in each file, and only their sizes along y and x may differ"
        )


def joined_times(frames: Sequence[Frame]) -> dict[int, list[Times | None]]:
    """For each science image of the first of several frames, when it and its fellows were exposed."""
    sets = zip(*(frame.science for frame in frames), strict=True) if len(frames) > 1 else ()
    return {images[0].index: [times_of(image.facts.all_keywords) for image in images] for images in sets}


def _layout(image: Image) -> tuple[list[int | None], str]:
    lengths = [None if letter in "YX" else n for letter, n in zip(image.axes, image.shape, strict=True)]
    return lengths, image.arrangement.colours if isinstance(image.arrangement, Mosaic) else ""


def _described(image: Image) -> str:
    return f"{(image.stored or image).shape} {_layout(image)[1]}".strip()


def wcs_mapping(
    first: tuple[Frame, Image], other: tuple[Frame, Image], index: Index, shape: Shape
) -> Array | None:
    """`Observation.mapping` for the part at `index`, whose shape in the first frame is given."""
    try:
        ours, theirs = sky_of(*first), sky_of(*other)
    except InputError as error:
        raise InputError(f"{error}; mend it, or set joint.align: pixels") from None
    if ours is None or theirs is None or not ours.reaches(theirs):
        return None
    pitch, offset = site_of(first[1], index)
    try:
        return fit_mapping(
            lambda places: (ours.onto(theirs, pitch * places + offset) - offset) / pitch, shape
        )
    except InputError as error:
        raise InputError(f"{other[0].path.name}: {error}") from None
