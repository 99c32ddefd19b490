"""Lengths, angles and phases as users write them."""

import math

import astropy.units as u

from deconv.errors import InputError, SettingsError
from deconv.settings.optics import Optics

NYQUIST = 2.0
"""Pixels per lambda/D at which the PSF is just fully sampled."""
_SAMPLINGS = (0.05, 200.0)
"""Outside this range a unit has surely slipped."""
_EXAMPLES = {"m": '"2.4 m" or "525 nm"', "rad": '"0.055 arcsec"'}


def quantity(key: str, text: str, unit: str) -> float:
    """A positive value with its unit, such as "525 nm", as a number of `unit` ("m" or "rad")."""
    try:
        given = u.Quantity(text.replace("µ", "u").replace("μ", "u"))
        value = float((given * u.pix if u.pix in given.unit.bases else given).to_value(unit))
    except (TypeError, ValueError):
        value = math.nan
    if not 0 < value < math.inf:
        raise SettingsError(f"{key}: {text!r} is not a positive value with a unit, such as {_EXAMPLES[unit]}")
    return value


def sampling(optics: Optics, pixel_scale: float | None = None) -> tuple[float, str]:
    """Pixels per lambda/D, and where that came from. `pixel_scale` is the frame's own, in arcseconds."""
    if optics.sampling is not None:
        return optics.sampling, "settings"
    if optics.pixel_scale is None and (optics.diameter is None or optics.wavelength is None):
        # A wavelength alone serves a path in nm, and a diameter alone an r0 in cm.
        return NYQUIST, "assumed"
    if optics.diameter is None or optics.wavelength is None:
        raise SettingsError("optics.pixel_scale needs optics.diameter and optics.wavelength beside it")
    if optics.pixel_scale is not None:
        pixel, source = quantity("optics.pixel_scale", optics.pixel_scale, "rad"), "optics.pixel_scale"
    elif pixel_scale:
        pixel, source = math.radians(pixel_scale / 3600), "the WCS"
    else:
        raise InputError("the header gives no pixel scale; set optics.pixel_scale or optics.sampling")
    wavelength = quantity("optics.wavelength", optics.wavelength, "m")
    value = wavelength / (quantity("optics.diameter", optics.diameter, "m") * pixel)
    if not _SAMPLINGS[0] <= value <= _SAMPLINGS[1]:
        raise SettingsError(
            f"the optics give {value:.3g} pixels per lambda/D; "
            "check the units of optics.diameter, optics.wavelength and optics.pixel_scale"
        )
    return value, f"the diameter, the wavelength and {source}"


def radians_per_unit(optics: Optics, header_unit: str | None) -> tuple[float, str]:
    """The factor that turns a phase file into radians, and the name of the unit that it is in."""
    name = (header_unit or "").strip() if optics.phase_unit == "auto" else optics.phase_unit
    name = (
        name.lower().replace("µ", "u").replace("μ", "u").replace("metre", "meter").removesuffix("s") or "rad"
    )
    if name in ("wave", "lambda"):
        return 2 * math.pi, "waves"
    unit = u.Unit(name, parse_strict="silent")
    if unit.is_equivalent(u.rad):
        return float(unit.to(u.rad)), name
    if not unit.is_equivalent(u.m):
        raise SettingsError(f"the phase file's BUNIT, {header_unit!r}, is not known; set optics.phase_unit")
    if optics.wavelength is None:
        raise SettingsError(f"a phase file in {name} needs optics.wavelength")
    return 2 * math.pi * float(unit.to(u.m)) / quantity("optics.wavelength", optics.wavelength, "m"), name


def in_diameters(key: str, length: float | str, optics: Optics) -> float:
    """A length as a fraction of the pupil's diameter. A bare number already is one."""
    if not isinstance(length, str):
        return length
    if optics.diameter is None:
        raise SettingsError(f"{key} with a unit needs optics.diameter; a bare number is in pupil diameters")
    return quantity(key, length, "m") / quantity("optics.diameter", optics.diameter, "m")
