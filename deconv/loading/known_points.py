"""From `prior.known_points` to places in a part's own pixels."""

from collections.abc import Callable, Sequence

import numpy as np

from deconv.arrays import Array, Shape
from deconv.errors import InputError
from deconv.io.frame import Frame, Image
from deconv.io.point_table import PointTable, read_point_table
from deconv.io.sky import site_of, sky_of
from deconv.loading.companions import Index
from deconv.restore.types import KnownPoints
from deconv.settings.files import place_of, split_extension


def points_on(frame: Frame, image: Image, index: Index, entries: Sequence[str]) -> KnownPoints:
    """For one part of an image."""
    pitch, offset = site_of(image, index)
    shape = tuple(pitch * image.shape[image.axes.index(letter)] for letter in "YX")

    def to_pixels(degrees: Array) -> Array | None:
        sky = sky_of(frame, image)
        return None if sky is None or sky.frame is None else sky.pixels(degrees)

    found = known_points(entries, shape, to_pixels)
    return KnownPoints((found.places - offset) / pitch, found.ids)


def known_points(
    entries: Sequence[str], shape: Shape, to_pixels: Callable[[Array], Array | None]
) -> KnownPoints:
    """Those that lie on a frame of this shape. `to_pixels` takes (n, 2) right ascensions and declinations to
    y and x, and gives None if the frame has no WCS.
    """
    places, ids = [], []
    for entry in entries:
        if place := place_of(entry):
            table = PointTable(np.array([place[::-1]]), None, [""])
        else:
            table = read_point_table(*split_extension(entry))
        # The pixels of a table that has both may be those of another frame.
        found = None if table.sky is None else to_pixels(table.sky)
        if (found := table.pixels if found is None else found) is None:
            raise InputError(f"{entry} has ra and dec, and the frame no celestial WCS; give x and y")
        if not (
            inside := np.all(np.abs(found - (np.array(shape) - 1) / 2) <= np.array(shape) / 2, axis=1)
        ).any():
            raise InputError(
                f"no place in {entry} lies on the frame, whose x goes from 0 to {shape[1] - 1} and y to "
                f"{shape[0] - 1}; check --points"
            )
        places.append(found[inside])
        ids += [name for name, is_on in zip(table.ids, inside, strict=True) if is_on]
    return KnownPoints(np.concatenate(places), tuple(ids))
