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
    frame: Any
    """Astropy's frame of the coordinates. None if they are not fixed among the stars, as on the Sun or a
    planet, or cannot be converted to RA and declination."""

    def coordinates(self, places: Array) -> tuple[Array, Array, str]:
        """RA and declination in degrees, and their system: the header's, if that is equatorial.

        It needs a `frame`.
        """
        with _quiet():
            found = self._on_sky(places)
            found = found if found.frame.name in _EQUATORIAL else found.icrs
        equinox = f" {found.equinox}" if found.frame.name != "icrs" else ""
        return found.ra.deg, found.dec.deg, found.frame.name.upper() + equinox

    def pixels(self, degrees: Array) -> Array:
        """The inverse of `coordinates`, for (n, 2) right ascensions and declinations."""
        from astropy.coordinates import SkyCoord

        with _quiet():
            frame = self.frame if self.frame.name in _EQUATORIAL else "icrs"
            return self._showing(SkyCoord(*degrees.T, unit="deg", frame=frame))

    def reaches(self, other: "SkyPlaces") -> bool:
        """Whether the two have one system of coordinates, or two that can be converted."""
        return self._system == other._system or (self.frame is not None and other.frame is not None)

    def onto(self, other: "SkyPlaces", places: Array) -> Array:
        """Where an image that this `reaches` shows these places; NaN where its projection has none."""
        with _quiet():
            if self._system == other._system:
                return other._places(*self._angles(places))
            return other._showing(self._on_sky(places))

    @property
    def _order(self) -> int:
        """-1 if the latitude's axis comes first."""
        return -1 if self.wcs.wcs.lat == 0 else 1

    @property
    def _system(self) -> tuple[object, ...]:
        own = self.wcs.wcs
        return *(kind[:4] for kind in list(own.ctype)[:: self._order]), own.radesys, str(own.equinox)

    def _angles(self, places: Array) -> tuple[Array, ...]:
        """Longitude and latitude."""
        world = self.wcs.pixel_to_world_values(*(places[:, ::-1] if self.x_first else places).T)
        return tuple(world[:: self._order])

    def _places(self, *angles: Array) -> Array:
        pixels = np.column_stack(self.wcs.world_to_pixel_values(*angles[:: self._order]))
        return pixels[:, ::-1] if self.x_first else pixels

    def _showing(self, coordinates: Any) -> Array:
        """The places of a `SkyCoord` in any frame."""
        there = coordinates.transform_to(self.frame, merge_attributes=False).spherical
        return self._places(there.lon.deg, there.lat.deg)

    def _on_sky(self, places: Array) -> Any:
        from astropy.coordinates import SkyCoord

        return SkyCoord(*self._angles(places), unit="deg", frame=self.frame)


def sky_of(frame: Frame, image: Image) -> SkyPlaces | None:
    """None if the header does not put Y and X on the sky. Raises InputError for a broken WCS."""
    keywords, axes = image.facts.keywords, pixel_axes(image)
    on_sky = sorted(sky_axes(keywords) or ())
    if not isinstance(frame.native, FitsLayout) or on_sky != sorted(axes) or not pixel_steps(keywords):
        return None
    from astropy.io import fits
    from astropy.wcs import WCS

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
            wcs.wcs.set()
            celestial = _celestial_frame(wcs)
    except (ValueError, KeyError, MemoryError) as error:  # wcslib reports some bad cards as a lack of memory.
        raise InputError(
            f"the WCS of {frame.path.name} cannot be used ({' '.join(str(error).split())})"
        ) from None
    return SkyPlaces(wcs, axes[0] < axes[1], celestial)


def _celestial_frame(wcs: Any) -> Any:
    """Astropy's own choice goes by RADESYS, and so takes ecliptic coordinates for equatorial ones."""
    from astropy import coordinates
    from astropy.time import Time
    from astropy.wcs.utils import wcs_to_celestial_frame

    kind, system, equinox = wcs.wcs.lngtyp, wcs.wcs.radesys, wcs.wcs.equinox
    if kind == "RA" and system in ("ICRS", "FK5", "FK4", "FK4-NO-E"):
        return wcs_to_celestial_frame(wcs)
    if kind == "ELON" and system in ("ICRS", "FK5"):
        epoch = Time(equinox if np.isfinite(equinox) else 2000.0, format="jyear", scale="tt")
        return coordinates.BarycentricMeanEcliptic(equinox=epoch)
    return {"GLON": coordinates.Galactic(), "SLON": coordinates.Supergalactic()}.get(kind)


def site_of(image: Image, index: tuple[int | None, ...]) -> tuple[int, Array]:
    """Pixel p of a part is pixel pitch p + offset of the file: the pitch, and the offset along y and x."""
    if isinstance(image.arrangement, Mosaic):
        return 2, np.array(divmod(index[0] or 0, 2))
    return 1, np.zeros(2, int)


@contextmanager
def _quiet() -> Iterator[None]:
    with ASTROPY, warnings.catch_warnings(action="ignore"):
        yield
