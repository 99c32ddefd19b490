"""What a header says of the pixels and the detector, in all its spellings.

These are hints. Headers mislead, so the gains are checked against the variance in the pixels before use.
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from deconv.io.frame import Facts

Keywords = Mapping[str, Any]
Hint = tuple[float, str]
"""A value and its source."""

_GAINS = (
    "EGAIN",
    r"ESO DET (CHIP\d* )?OUT\d* CONAD",
    "ATODGN[A-D]?|ATODGAIN",
    "GAIN",
    "GAIN[A-D]",
    "CCDGAIN",
)
_INVERSE_GAIN = r"ESO DET (CHIP\d* )?OUT\d* GAIN"
_READ_NOISES = (
    "RDNOISE",
    "READNOIS",
    "READNSE[A-D]?",
    "RON",
    "RDNOISE[A-D]",
    r"ESO DET (CHIP\d* )?OUT\d* RON",
)
_EXPOSURES = ("EXPTIME", "XPOSURE", "EFFEXPTM", "EXPOSURE")
_ELECTRONS = re.compile(r"(?i)\s*(electrons?|e-?|photons?|ph)\s*($|/|per |s)")
_RATE = re.compile(r"(?i)(/|per)\s*s(ec(ond)?)?\b|\bs\s*(\*\*|\^)?\(?-1|^cps$")
_PER_AREA = re.compile(
    r"(?i)(?<![a-z])(sr|sterad\w*|beam|bm|arcsec\w*|arcmin\w*|deg\w*|mas|rayleighs?|kelvin|i/f)(?![a-z])"
    r"|''|\"|(?-i:^[mu]?K(?![A-Za-z])|^k?R$)"
)
"""Units with a solid angle in them, brightness temperatures, and others of radiance."""
_ARCSEC = {"deg": 3600.0, "degree": 3600.0, "degrees": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}
_LONGITUDE = re.compile(r"RA--|RA$|.LON|..LN")
_LATITUDE = re.compile(r"DEC-|DEC$|.LAT|..LT")
_HARMLESS = re.compile(
    r"(HIERARCH )?MP_(DETECTED.*|NOT_DEBLENDED|BRIGHT_OBJECT|FAKE.*|INJECTED.*|INEXACT_PSF|CLIPPED|REJECTED"
    r"|SENSOR_EDGE|CROSSTALK)"
)
"""Rubin's mask planes that describe the scene or the processing, and leave the pixel's value good."""


def facts_of(keywords: Keywords, own: Keywords | None = None) -> Facts:
    """The facts in a FITS header. `own` is the part of it that is not inherited."""
    unit = keywords.get("BUNIT")
    return Facts(
        unit=unit.strip() or None if isinstance(unit, str) else None,
        pixel_scale=_pixel_scale(own or {}) or _pixel_scale(keywords),
        oversample=_oversample(keywords),
        keywords=keywords,
    )


def gains(facts: Facts) -> list[Hint]:
    """Electrons per image unit, the most credible first."""
    found = [(1.0, "header BUNIT")] if _ELECTRONS.match(facts.unit or "") else []
    found += _hints(facts.keywords, _GAINS)
    found += [(1 / value, f"1 / {source}") for value, source in _hints(facts.keywords, (_INVERSE_GAIN,))]
    if _RATE.search(facts.unit or "") and (exposure := _first(facts.keywords, _EXPOSURES)):
        seconds, key = exposure[0], exposure[1].removeprefix("header ")
        found = [(value * seconds, f"{source} x {key}") for value, source in found] + found
    distinct: dict[float, str] = {}
    for value, source in found:
        if math.isfinite(value) and value > 0:
            distinct.setdefault(value, source)
    return list(distinct.items())


def exposure(keywords: Keywords) -> float | None:
    """In seconds."""
    stated = _first(keywords, _EXPOSURES)
    return stated[0] if stated else None


def read_noise(facts: Facts) -> Hint | None:
    """In electrons."""
    return _first(facts.keywords, _READ_NOISES)


def saturation(facts: Facts) -> Hint | None:
    """The level at which the detector stops responding. It is in counts, so it says nothing of a rate."""
    if _RATE.search(facts.unit or ""):
        return None
    return _first(facts.keywords, ("SATURATE", "SATURAT[A-D]", "SATLEVEL", "MAXLIN"))


def is_per_area(facts: Facts) -> bool:
    """Whether the values are a surface brightness, which does not depend on the size of the pixels."""
    return bool(_PER_AREA.search(facts.unit or ""))


def bad_bits(facts: Facts) -> int:
    """The bits of a mask that mean bad; -1 is all of them."""
    if facts.all_keywords.get("TELESCOP") == "JWST":
        return 1  # DO_NOT_USE; the other flags are for information.
    bits = [facts.keywords[key] for key in facts.keywords if _HARMLESS.fullmatch(key)]
    return ~sum({1 << bit for bit in bits if type(bit) is int and 0 <= bit < 63})


def number(keywords: Keywords, key: str) -> float | None:
    """A keyword's value as a finite number, even if it was written in quotes."""
    value = keywords.get(key)
    try:
        return (
            None
            if value is None or isinstance(value, bool) or not math.isfinite(float(value))
            else float(value)
        )
    except ValueError:
        return None


def _hints(keywords: Keywords, patterns: tuple[str, ...]) -> Iterator[Hint]:
    """The positive value under each spelling. Amplifiers that have one each are averaged."""
    any_of = re.compile("|".join(patterns))
    keys = [key for key in keywords if any_of.fullmatch(key)]
    for pattern in patterns:
        values = {key: number(keywords, key) for key in keys if re.fullmatch(pattern, key)}
        usable = {key: value for key, value in values.items() if value and value > 0}
        if usable:
            yield sum(value / len(usable) for value in usable.values()), f"header {', '.join(usable)}"


def _first(keywords: Keywords, patterns: tuple[str, ...]) -> Hint | None:
    return next(_hints(keywords, patterns), None)


def sky_axes(keywords: Keywords) -> tuple[int, int] | None:
    """The numbers of the longitude's and the latitude's axis, if the header has both."""
    kinds = {axis: str(keywords.get(f"CTYPE{axis}")) for axis in range(1, 8) if f"CTYPE{axis}" in keywords}
    east, north = ([a for a, kind in kinds.items() if word.match(kind)] for word in (_LONGITUDE, _LATITUDE))
    return (east[0], north[0]) if east and north else None


def pixel_steps(keywords: Keywords) -> tuple[tuple[float, float], ...] | None:
    """Arcseconds to the east, and to the north, for a step along x and one along y."""
    on_sky = sky_axes(keywords)
    world = on_sky or (1, 2)
    unit = _ARCSEC.get(str(keywords.get(f"CUNIT{world[0]}") or ("deg" if on_sky else "")).strip().lower())
    places = [(i, j) for i in world for j in sorted(world)]
    if any(f"CD{i}_{j}" in keywords for i, j in places):
        a, b, c, d = (number(keywords, f"CD{i}_{j}") or 0.0 for i, j in places)
    else:
        size = {i: number(keywords, f"CDELT{i}") or 1.0 for i in world}
        if any(f"PC{i}_{j}" in keywords for i, j in places):
            given = [number(keywords, f"PC{i}_{j}") for i, j in places]
            a, b, c, d = (
                size[i] * (i == j if v is None else v) for v, (i, j) in zip(given, places, strict=True)
            )
        else:
            turn = math.radians(number(keywords, f"CROTA{world[1]}") or 0)
            sines = {world: -math.sin(turn), world[::-1]: math.sin(turn)}
            a, b, c, d = (size[j] * sines.get((i, j), math.cos(turn)) for i, j in places)
    area = abs(a * d - b * c)
    # Pixels of exactly one degree are what software writes when it has no coordinates.
    if unit and 0 < area < math.inf and not (unit == 3600 and math.isclose(area, 1)):
        return (unit * a, unit * b), (unit * c, unit * d)
    stated = _first(keywords, ("PIXELSCL", "PIXSCALE", "PIXSCAL1", "SECPIX"))
    return ((-stated[0], 0.0), (0.0, stated[0])) if stated else None


def _pixel_scale(keywords: Keywords) -> float | None:
    """The square root of a pixel's area on the sky, in arcseconds."""
    if (steps := pixel_steps(keywords)) is None:
        return None
    (a, b), (c, d) = steps
    return math.sqrt(abs(a * d - b * c))


def _oversample(keywords: Keywords) -> float | None:
    """POPPY's OVERSAMP is that of its transforms and DET_SAMP that of the image, until it bins the image."""
    if number(keywords, "OVERSAMP") == 1 or keywords.get("EXTNAME") in ("DET_SAMP", "DET_DIST"):
        return 1.0
    stated = _first(keywords, ("DET_SAMP", "OVERSAMP"))
    return stated[0] if stated else None
