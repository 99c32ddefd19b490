"""Cards outside the WCS whose values depend on the size of a pixel: lengths, levels and zero points."""

import math
import re

from deconv.io.fits.cards import comment_of
from deconv.io.hints import Keywords

_PER_PIXEL = r"(?i)(arc ?sec\w*|asec|arcmin|mas|deg\w*|\"|'') ?(/|per) ?pix"
_IN_PIXELS = r"(?i)(\[|\(|in |, )pix(els?)?\b"
_OF_A_SOLID_ANGLE = r"(?i)arcsec|surface"

_SIDE = re.compile(
    r"(.* )?(PIXELSCL|PIXSCALE?|PIXSCAL[12]|PXSCAL[12]|SECPIX[12]?)|[XY]PIXSZ|[XY]PIXELSZ|PIXSIZE[12]?"
)
_AREA = re.compile(r"PIXAR_(SR|A2)|PIXAREA|OMEGAPIX")
_PIXEL_COUNT = re.compile(r"[AB]_DMAX|(CP|D2IM)ERR\d?[A-Z]?|CNPIX[12]|IMAGE[WH]|R_SUN|SOLAR_R")
_WIDTH = re.compile(r".*(FWHM|SEEING|HFR|HFD).*")
"""A length in pixels, where the comment says so."""
_PER_COUNT = re.compile(r"PHOTMJSR|PHOTUJA2|FLUXCONV")
"""The surface brightness that gives one count in a pixel, whatever the image's own unit."""
_LEVEL = re.compile(
    r"SATURATE|SATURAT[A-D]|SATLEVEL|MAXLIN|SKY(LEVEL|LEV|BRITE|VAL|ADU)|(MDRIZ|AV)SKY|BACK(GND|GRND|MEAN)"
)
_ZERO_POINT = re.compile(
    r"(FPA\.|L1|SEXMG|MAG_?|M|PHOT_?|AB_?)?(ZPT?|ZEROP(T|NT|OINT))(_?(AB|VEGA|ST|MAG))?|MAGZEROP?|Z(ERO)?MAG"
)
_FLUX_OF_A_UNIT = re.compile(r"PHOTF(LAM|NU)|PHTFLAM[12]|NMGY|E?GAIN|GAIN[A-D]")
_UNITS_OF_A_FLUX = re.compile(r"FLUXMAG0(ERR)?")


def on_finer_pixels(keywords: Keywords, key: str, value: float, factor: int, per_area: bool) -> float | None:
    """None if the card does not depend on the pixels. Values `per_area` stay, and others keep their sum."""
    comment, area = comment_of(keywords, key), factor**2
    level, total = (1.0, area) if per_area else (1 / area, 1.0)
    # With PHOTFLAM, HST's PHOTZPT is a constant of the magnitude system.
    if _ZERO_POINT.fullmatch(key) and not (key == "PHOTZPT" and value < 0):
        return value + 2.5 * math.log10(level if re.search(_OF_A_SOLID_ANGLE, comment) else total)
    is_width = _WIDTH.fullmatch(key) and re.search(_IN_PIXELS, comment)
    gains = (
        (_SIDE.fullmatch(key) or re.search(_PER_PIXEL, comment), 1 / factor),
        (_AREA.fullmatch(key), 1 / area),
        (_PIXEL_COUNT.fullmatch(key) or is_width, factor),
        (_PER_COUNT.fullmatch(key), area),
        (_LEVEL.fullmatch(key), level),
        (_FLUX_OF_A_UNIT.fullmatch(key), 1 / total),
        (_UNITS_OF_A_FLUX.fullmatch(key), total),
    )
    return next((value * gain for applies, gain in gains if applies), None)
