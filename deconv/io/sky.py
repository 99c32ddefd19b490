"""Between an image's pixels and the sky, by its WCS."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.io.arrange import Mosaic
from deconv.io.fits.cards import conforming, keyword
from deconv.io.fits.read import ASTROPY, FitsLayout, pixel_axes
from deconv.io.frame import Frame, Image
from deconv.io.hints import pixel_steps, sky_axes

_EQUATORIAL = ("icrs", "fk5", "fk4", "fk4noeterms")


@dataclass(frozen=True)
class SkyPlaces:
    """Places are (n, 2) y and x in the file's pixels, from 0."""

    wcs: Any
    x_first: bool

    def coordinates(self, places: Array) -> tuple[Array, Array, str]:
        """RA and declination in degrees, and their system: the header's, if that is equatorial."""
        with _quiet():
            found = self._on_sky(places)
            found = found if found.frame.name in _EQUATORIAL else found.icrs
        equinox = f" {found.equinox}" if found.frame.name != "icrs" else ""
        return found.ra.deg, found.dec.deg, found.frame.name.upper() + equinox

    def pixels(self, degrees: Array) -> Array:
        """The inverse of `coordinates`, for (n, 2) right ascensions and declinations."""
        from astropy.coordinates import SkyCoord

        with _quiet():
            own = self._on_sky(np.zeros((1, 2))).frame
            frame = own.replicate_without_data() if own.name in _EQUATORIAL else "icrs"
            pixels = np.column_stack(self.wcs.world_to_pixel(SkyCoord(*degrees.T, unit="deg", frame=frame)))
        return pixels[:, ::-1] if self.x_first else pixels

    def onto(self, other: "SkyPlaces", places: Array) -> Array:
        """Where another image shows these places; NaN where its projection does not reach."""
        with _quiet():
            pixels = np.column_stack(other.wcs.world_to_pixel(self._on_sky(places)))
        return pixels[:, ::-1] if other.x_first else pixels

    def _on_sky(self, places: Array) -> Any:
        return self.wcs.pixel_to_world(*(places[:, ::-1] if self.x_first else places).T)


def sky_of(frame: Frame, image: Image) -> SkyPlaces | None:
    """None if the header does not put Y and X on the sky. Raises InputError for a broken WCS."""
    keywords, axes = image.facts.keywords, pixel_axes(image)
    on_sky = sorted(sky_axes(keywords) or ())
    if not isinstance(frame.native, FitsLayout) or on_sky != sorted(axes) or not pixel_steps(keywords):
        return None
    from astropy.io import fits
    from astropy.wcs import WCS
    from astropy.wcs.utils import wcs_to_celestial_frame

    own = frame.native.headers[image.index]
    inherited = [
        c for c in frame.native.hdus[0].header.cards if keyword(c) in keywords and keyword(c) not in own
    ]
    try:
        with _quiet(), ExitStack() as stack:
            has_tables = any(re.match("CPDIS|D2IM", key) for key in keywords)
            file = stack.enter_context(fits.open(frame.path, memmap=False)) if has_tables else None
            header = fits.Header.fromstring("".join(conforming([*own.cards, *inherited])))
            wcs = WCS(header, file, naxis=on_sky if len((image.stored or image).shape) > 2 else None)
            wcs = wcs if wcs.naxis == 2 else wcs.sub(on_sky)
            wcs_to_celestial_frame(wcs)
    except (ValueError, KeyError, MemoryError) as error:  # wcslib reports some bad cards as a lack of memory.
        raise InputError(
            f"the WCS of {frame.path.name} cannot be used ({' '.join(str(error).split())})"
        ) from None
    return SkyPlaces(wcs, axes[0] < axes[1])


def site_of(image: Image, index: tuple[int | None, ...]) -> tuple[int, Array]:
    """Pixel p of a part is pixel pitch p + offset of the file: the pitch, and the offset along y and x."""
    if isinstance(image.arrangement, Mosaic):
        return 2, np.array(divmod(index[0] or 0, 2))
    return 1, np.zeros(2, int)


@contextmanager
def _quiet() -> Iterator[None]:
    with ASTROPY, warnings.catch_warnings(action="ignore"):
        yield
